"""A smooth material, cut into terraces so that congruent stars can share their maps.

Only the preconditioner sees them. An error of a few percent in a coefficient costs it little.
"""

import numpy as np
from mpi4py import MPI

from firedrake_biot.solvers.operator.cellwise import CellOperator, with_other_dt
from firedrake_biot.solvers.operator.layout import Layout
from firedrake_biot.solvers.smoothing.stars import cell_keys

_MANY_MAPS = 20_000  # fewer are quickly built, and terraces would leave most of them different
_LEAST_SAVING = 2  # in the count of maps


class Terraces:
    """Rounds the tables of a cycle's levels, for as long as the material stays the same.

    Neighbouring terraces differ by the fraction `step`. There are none unless the finest mesh has
    many different stars, of which they would leave far fewer.
    """

    def __init__(self, finest: CellOperator, step: float) -> None:
        layout, self.step = finest.layout, step
        self._table: np.ndarray | None = None
        if step and not finest.stored and _is_large(layout):
            if (count := _count_maps(layout, finest.properties)) >= _MANY_MAPS:
                table = self.coarser(layout, finest.properties)
                table["storage"] = _rounded(layout, table["storage"], step)
                if _LEAST_SAVING * _count_maps(layout, table) <= count:
                    self._table, self._dt = table, finest.dt
        if self._table is None:
            self.step = 0

    def finest(self, operator: CellOperator) -> np.ndarray:
        """Return a `property_table` of its own for the finest operator, at any dt."""
        if self._table is None:
            return operator.properties.copy()
        return with_other_dt(self._table, self._dt, operator.dt)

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
