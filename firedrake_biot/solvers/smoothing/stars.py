"""The stars of vertices, and their maps, which congruent stars share."""

import sys

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI
from scipy.sparse import csr_array

from firedrake_biot.solvers.kernels import Record, sparse_record
from firedrake_biot.solvers.operator.closed_form import CondensedOperator
from firedrake_biot.solvers.operator.layout import Layout, hash_rows
from firedrake_biot.solvers.smoothing.maps import (
    CACHE_BYTES,
    CONDITION_LIMIT,
    LAME_LIMIT,
    UNREFINED_CONDITION_LIMITS,
    Maps,
    Neighbourhoods,
)


class Stars(Neighbourhoods):
    """The cells and the free unknowns around each of some vertices, in a congruent order."""

    @PETSc.Log.EventDecorator("BiotStars")
    def __init__(self, layout: Layout, fixed: np.ndarray, centres: np.ndarray) -> None:
        by_shape = np.argsort(layout.shape_keys, kind="stable").astype(np.int32)
        corners = layout.vertices[by_shape].T.ravel()
        entries = (np.ones(len(corners), np.int8), (corners, np.arange(len(corners))))
        around = csr_array(entries, shape=(len(layout.coordinates), len(corners)))[centres]
        corner, position = np.divmod(around.indices, max(len(by_shape), 1))

        cells = (around.indptr.astype(np.int32), by_shape[position], corner.astype(np.int8))
        super().__init__(cells, layout.size, around.nnz * layout.dofs.shape[1])
        self.hashes = np.empty(self.count, np.uint64)
        geometry = Record(layout.vertices, layout.dofs)
        place = np.full(layout.size, -1, np.int32)
        layout.kernels("number_stars", geometry, self.record, self.count, fixed, place, self.hashes)
        self._finish()


class StarMaps(Maps):
    """The maps of some stars for one operator."""

    @PETSc.Log.EventDecorator("BiotMaps")
    def __init__(self, operator: CondensedOperator, stars: Stars, precision: str) -> None:
        layout = operator.layout
        _, first, kind = np.unique(_keys(operator, stars), return_index=True, return_inverse=True)
        # In the order of first use, maps that are not shared stream through the memory.
        models = np.sort(first).astype(np.int32)
        super().__init__(layout.kernels, stars, models, np.searchsorted(models, first)[kind])

        limit = sys.float_info.max / 2  # only stars that cannot be rounded at all exceed this
        if precision == "auto":
            precision = self._lowest_precision(operator, models)
            limit = CONDITION_LIMIT if layout.is_refined else UNREFINED_CONDITION_LIMITS[layout.dim]
        terms = operator.cells, sparse_record(operator.local_extra)
        is_rounded = precision != "double" and self.build(*terms, precision, limit)
        # Ranks exchange the solution in this precision, so they must agree on it.
        if not layout.comm.allreduce(is_rounded, MPI.LAND):
            self.build(*terms, "double", sys.float_info.max)

    def _lowest_precision(self, operator: CondensedOperator, models: np.ndarray) -> str:
        if operator.largest_lame_ratio() > LAME_LIMIT:
            return "double"
        layout, size = operator.layout, self.stars.map_bytes(models, "single").sum()
        # Half precision can cost an iteration, which only the large maps of 3D repay.
        streams = layout.dim == 3 and layout.comm.allreduce(size, MPI.MAX) > CACHE_BYTES
        return "half" if streams else "single"


def _keys(operator: CondensedOperator, stars: Stars) -> np.ndarray:
    """A hash of each star, equal for stars whose maps agree to about single precision."""
    layout = operator.layout
    cell_keys = hash_rows(operator.properties.view(np.uint64) >> np.uint64(30))
    cell_keys += layout.shape_keys * np.uint64(0x9E3779B97F4A7C15)
    if (extra := operator.local_extra) is not None:
        special = np.flatnonzero((np.diff(extra.indptr) > 0)[layout.dofs].any(axis=1))
        cell_keys[special] += special.astype(np.uint64) + np.uint64(1)
    keys = stars.hashes.copy()
    layout.kernels("hash_stars", stars.record, stars.count, cell_keys, keys)
    return keys
