"""The stars of vertices, and their maps, which congruent stars share."""

import sys

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from firedrake_biot._sparse import membership
from firedrake_biot.solvers.operator.cellwise import CondensedOperator
from firedrake_biot.solvers.operator.layout import Layout, as_columns, hash_rows
from firedrake_biot.solvers.smoothing import maps
from firedrake_biot.solvers.smoothing.maps import Maps, Neighbourhoods


class Stars(Neighbourhoods):
    """The cells and the free unknowns around each of some vertices, in a congruent order.

    With `starts`, the stars from each of those places in `centres` to the next are merged.
    """

    @PETSc.Log.EventDecorator("BiotStars")
    def __init__(
        self,
        layout: Layout,
        fixed: np.ndarray,
        centres: np.ndarray,
        starts: np.ndarray | None = None,
    ) -> None:
        by_shape = np.argsort(layout.shape_keys, kind="stable").astype(np.int32)
        corners = layout.vertices[by_shape].T.ravel()
        around = membership(corners, len(layout.coordinates))[centres]
        corner, position = np.divmod(around.indices, max(len(by_shape), 1))
        cell_start = around.indptr if starts is None else around.indptr[starts]
        count = len(cell_start) - 1

        self.around = layout.kernels.record(
            "Stars",
            count=count,
            cell_count=len(layout.dofs),
            cell_start=cell_start.astype(np.int32),
            cell=by_shape[position],
            corner=corner.astype(np.int8),
        )
        start, inner_count = np.empty(count + 1, np.int64), np.empty(count, np.int32)
        dofs = np.empty(around.nnz * layout.dofs.shape[1], np.int32)
        self.hashes = np.empty(count, np.uint64)
        layout.kernels.number_stars(
            stars=self.around,
            fixed=fixed,
            cell_dofs=layout.dofs,
            dof_start=start,
            listed=dofs,
            inner_count=inner_count,
            hashes=self.hashes,
        )
        super().__init__(layout.kernels, layout.size, start, dofs, inner_count)


class StarMaps(Maps):
    """The maps of some stars for one operator."""

    @PETSc.Log.EventDecorator("BiotMaps")
    def __init__(self, operator: CondensedOperator, stars: Stars, precision: str) -> None:
        layout = operator.layout
        _, first, kind = np.unique(_keys(operator, stars), return_index=True, return_inverse=True)
        # In the order of first use, maps that are not shared stream through the memory.
        models = np.sort(first).astype(np.int32)
        super().__init__(stars, models, np.searchsorted(models, first)[kind])

        lowest = self._lowest_precision(operator, models)
        limits = maps.condition_limits(precision, lowest, layout.dim, layout.is_refined)
        extra = layout.kernels.sparse(operator.local_extra)
        records = {"cells": operator.cells, "stars": stars.around, "extra": extra}
        if not self.round(limits, layout.comm, **records):
            self.build("double", sys.float_info.max, **records)

    def _lowest_precision(self, operator: CondensedOperator, models: np.ndarray) -> str:
        if operator.largest_lame_ratio() > maps.LAME_LIMIT:
            return "double"
        layout, sizes = operator.layout, self.sets.map_bytes("single")[models]
        size = sizes["inverse"].sum() + sizes["coupling"].sum()
        streams = layout.comm.allreduce(size, MPI.MAX) > maps.CACHE_BYTES
        # Half precision can cost an iteration, which a refined 2D mesh does not repay.
        return "half" if streams and (layout.dim == 3 or not layout.is_refined) else "single"


def cell_keys(layout: Layout, table: np.ndarray) -> np.ndarray:
    """A hash of each cell's shape and its row of a `property_table`, to about single precision."""
    keys = hash_rows(as_columns(table).view(np.uint64) >> np.uint64(30))
    return keys + layout.shape_keys * np.uint64(0x9E3779B97F4A7C15)


def _keys(operator: CondensedOperator, stars: Stars) -> np.ndarray:
    """A hash of each star, equal for stars whose maps agree to about single precision."""
    layout = operator.layout
    of_cells = cell_keys(layout, operator.properties)
    if operator.stored:
        of_cells += operator.stored.keys
    if (extra := operator.local_extra) is not None:
        special = np.flatnonzero((np.diff(extra.indptr) > 0)[layout.dofs].any(axis=1))
        of_cells[special] += special.astype(np.uint64) + np.uint64(1)
    keys = stars.hashes.copy()
    layout.kernels.hash_stars(stars=stars.around, cell_keys=of_cells, hashes=keys)
    return keys
