"""Dense maps that solve on the stars of vertices, shared among congruent stars."""

import sys

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI
from scipy.sparse import csr_array

from firedrake_biot.solvers.kernels import PADDING, Record, sparse_record
from firedrake_biot.solvers.layout import Layout, hash_rows
from firedrake_biot.solvers.operators import CondensedOperator

PRECISIONS = ("auto", "single", "double")
# Beyond these, single precision costs iterations: the condition of a star, and lambda / mu.
_CONDITION_LIMIT, _LAME_LIMIT = 2e7, 20


def _aligned(count: int, dtype: type) -> np.ndarray:
    """An empty array that starts on a cache line."""
    size = np.dtype(dtype).itemsize
    padded: np.ndarray = np.empty(count + 64 // size, dtype)
    return padded[-padded.ctypes.data % 64 // size :][:count]


class Stars:
    """The cells and the free unknowns around each of some vertices, in a congruent order."""

    @PETSc.Log.EventDecorator("BiotStars")
    def __init__(self, layout: Layout, fixed: np.ndarray, centres: np.ndarray) -> None:
        self.centres, self.count = centres, len(centres)
        by_shape = np.argsort(layout.shape_keys, kind="stable").astype(np.int32)
        corners = layout.vertices[by_shape].T.ravel()
        entries = (np.ones(len(corners), np.int8), (corners, np.arange(len(corners))))
        around = csr_array(entries, shape=(len(layout.coordinates), len(corners)))[centres]
        corner, position = np.divmod(around.indices, max(len(by_shape), 1))

        self.dof_start = np.empty(self.count + 1, np.int64)
        self.dofs = np.empty(around.nnz * layout.dofs.shape[1], np.int32)
        self.inner_count = np.empty(self.count, np.int32)
        self.hashes = np.empty(self.count, np.uint64)
        cells = (around.indptr.astype(np.int32), by_shape[position], corner.astype(np.int8))
        self.record = Record(*cells, self.dof_start, self.dofs, self.inner_count)
        geometry = Record(layout.vertices, layout.dofs)
        place = np.full(layout.size, -1, np.int32)
        layout.kernels("number_stars", geometry, self.record, self.count, fixed, place, self.hashes)
        self.dofs = self.dofs[: self.dof_start[-1]]
        self.rows = -(-self.inner_count.astype(np.int64) // PADDING) * PADDING


class StarMaps:
    """The maps of some stars for one operator.

    Attributes
    ----------
    distinct
        How many maps there are.
    precision, dtype
        The precision in force, which is never "auto", and the type of the solution in a sweep.
    """

    @PETSc.Log.EventDecorator("BiotMaps")
    def __init__(self, operator: CondensedOperator, stars: Stars, precision: str) -> None:
        self.stars, self._kernels = stars, operator.layout.kernels
        _, first, kind = np.unique(self._keys(operator), return_index=True, return_inverse=True)
        # In the order of first use, maps that are not shared stream through the memory.
        models = np.sort(first).astype(np.int32)
        columns = np.array([stars.inner_count, np.diff(stars.dof_start) - stars.inner_count])
        self._sizes = sizes = stars.rows[models] * columns[:, models]
        starts = np.cumsum(sizes, axis=1) - sizes
        self._map_start = starts.T.take(np.searchsorted(models, first)[kind], axis=0)
        self.distinct = len(models)

        self._row_start = np.concatenate([[0], np.cumsum(stars.rows)])
        single, limit = precision == "single", sys.float_info.max
        if precision == "auto":
            single, limit = operator.largest_lame_ratio() <= _LAME_LIMIT, _CONDITION_LIMIT
        if not (single and self._build(operator, models, "single", limit)):
            self._build(operator, models, "double", sys.float_info.max)

    def _build(
        self, operator: CondensedOperator, models: np.ndarray, precision: str, limit: float
    ) -> bool:
        """Build the maps. Give up, and return False, if a star's condition exceeds `limit`."""
        self.precision, single = precision, precision == "single"
        self.dtype = real = np.float32 if single else np.float64
        self._inverses = _aligned(self._sizes[0].sum(), np.float64)
        self._couplings = _aligned(self._sizes[1].sum(), real)
        self._particular = _aligned(self._row_start[-1], real)
        self._maps = Record(self._map_start, self._inverses, self._couplings)
        work = _aligned(self._sizes.sum(axis=0).max(initial=0), np.float64)
        place, worst = np.full(operator.layout.size, -1, np.int32), np.ones(1)
        self._kernels(
            "build_maps",
            *(operator.cells, self.stars.record, sparse_record(operator.local_extra)),
            *(models, len(models), self._maps, single, limit, place, work, worst),
        )
        # Ranks exchange the solution in this precision, so they must agree on it.
        return operator.layout.comm.allreduce(worst[0] <= limit, MPI.LAND)

    def _keys(self, operator: CondensedOperator) -> np.ndarray:
        """A hash of each star, equal for stars whose maps agree to about single precision."""
        layout, stars = operator.layout, self.stars
        cell_keys = hash_rows(operator.properties.view(np.uint64) >> np.uint64(30))
        cell_keys += layout.shape_keys * np.uint64(0x9E3779B97F4A7C15)
        if (extra := operator.local_extra) is not None:
            special = np.flatnonzero((np.diff(extra.indptr) > 0)[layout.dofs].any(axis=1))
            cell_keys[special] += special.astype(np.uint64) + np.uint64(1)
        keys = stars.hashes.copy()
        self._kernels("hash_stars", stars.record, stars.count, cell_keys, keys)
        return keys

    @property
    def nbytes(self) -> int:
        """The size of the maps."""
        return self._inverses.nbytes + self._couplings.nbytes

    @property
    def traffic(self) -> int:
        """The bytes of maps, indices and partial solutions that a repeated sweep reads."""
        return self._couplings.nbytes + self.stars.dofs.nbytes + self._particular.nbytes

    def sweep(
        self,
        first: int,
        end: int,
        rhs: np.ndarray | None,
        x: np.ndarray,
        change: np.ndarray | None = None,
    ) -> None:
        """Solve on a range of stars in turn. With no `rhs`, it is the same as last time.

        With `change`, x stays as it is, and the stars' updates are added to `change`.
        """
        self._kernels(
            f"sweep_{self.precision}",
            *(self.stars.record, int(first), int(end), self._maps),
            *(rhs, self._particular[self._row_start[first] :], x, change),
        )
