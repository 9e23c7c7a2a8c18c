"""A smooth material, cut into terraces so that congruent stars can share their maps.

Only the preconditioner sees them. An error of a few percent in a coefficient costs it little.
"""

import numpy as np
from mpi4py import MPI

from firedrake_biot.solvers.operator.cellwise import CellOperator
from firedrake_biot.solvers.operator.layout import Layout
from firedrake_biot.solvers.smoothing.stars import cell_keys

_MANY_MAPS = 10_000  # fewer are quickly built, and in 2D they stay in the cache
_LEAST_SAVING = 2  # in the count of maps


class Terraces:
    """Rounds the tables of a cycle's levels, for as long as the finest has one material.

    Neighbouring terraces differ by the fraction `step`. There are none unless the finest mesh has
    many different stars, of which they would leave far fewer.
    """

    def __init__(self, finest: CellOperator, step: float) -> None:
        layout, table = finest.layout, finest.properties
        self.step = 0.0 if finest.stored or not _is_large(layout) else step
        if self.step:
            count = _count_maps(layout, table)
            most = count / _LEAST_SAVING
            if count < _MANY_MAPS or _count_maps(layout, self.finest(layout, table)) > most:
                self.step = 0.0

    def finest(self, layout: Layout, table: np.ndarray) -> np.ndarray:
        """Round a `property_table`."""
        if self.step:
            table = self.coarser(layout, table)
            table["storage"] = _rounded(layout, table["storage"], self.step)
        return table

    def coarser(self, layout: Layout, table: np.ndarray) -> np.ndarray:
        """Round all but the storage, which must stay the mean of the children's."""
        if not (self.step and _is_large(layout)):
            return table
        table, dim, step = table.copy(), layout.dim, self.step
        bulk_ratio = table["lame"] / table["shear"] + 2 / dim  # positive, as lambda need not be
        table["shear"] = _rounded(layout, table["shear"], step)
        table["lame"] = table["shear"] * (_rounded(layout, bulk_ratio, step) - 2 / dim)
        trace = np.einsum("cii->c", table["resistivity"])[:, None, None]
        table["resistivity"] = table["resistivity"] / trace * _rounded(layout, trace, step)
        return table


def _is_large(layout: Layout) -> bool:
    return layout.comm.allreduce(layout.vertex_count) >= _MANY_MAPS


def _rounded(layout: Layout, values: np.ndarray, step: float) -> np.ndarray:
    """The nearest of the largest value over powers of 1 + step, so that units play no part."""
    largest, ratio = layout.comm.allreduce(values.max(initial=0), MPI.MAX) or 1, np.log1p(step)
    with np.errstate(divide="ignore"):  # zero stays zero
        return largest * np.exp(ratio * np.rint(np.log(values / largest) / ratio))


def _count_maps(layout: Layout, table: np.ndarray) -> int:
    """About how many maps the ranks would build in all."""
    keys, sums = cell_keys(layout, table), np.zeros(len(layout.coordinates), np.uint64)
    for corner, vertices in enumerate(layout.vertices.T):
        np.add.at(sums, vertices, keys ^ (keys >> np.uint64(29 + corner)))
    return layout.comm.allreduce(len(np.unique(sums[: layout.vertex_count])))
