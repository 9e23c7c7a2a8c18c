"""Dense maps that solve on the stars of vertices, shared among congruent stars."""

import numpy as np
from firedrake.petsc import PETSc
from scipy.sparse import csr_array

from firedrake_biot.solvers.kernels import C_TYPES, PADDING, Record, sparse_record
from firedrake_biot.solvers.layout import Layout, hash_rows
from firedrake_biot.solvers.operators import CondensedOperator

PRECISIONS = ("auto", *C_TYPES)
# The condition of a star beyond which each precision costs iterations.
_LIMITS = {"single": 1e5, "mixed": 5e6}
_DTYPES = {"float": np.float32, "double": np.float64}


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
    precision
        The precision in force, which is never "auto".
    """

    @PETSc.Log.EventDecorator("BiotMaps")
    def __init__(self, operator: CondensedOperator, stars: Stars, precision: str) -> None:
        self.stars, self._kernels = stars, operator.layout.kernels
        _, first, kind = np.unique(self._keys(operator), return_index=True, return_inverse=True)
        # In the order of first use, maps that are not shared stream through the memory.
        models = np.sort(first).astype(np.int32)
        columns = np.array([stars.inner_count, np.diff(stars.dof_start) - stars.inner_count])
        self._sizes = sizes = stars.rows[models] * columns[:, models]
        starts = np.cumsum(sizes).reshape(sizes.shape) - sizes
        self._map_start = starts.T.take(np.searchsorted(models, first)[kind], axis=0)
        self.distinct = len(models)

        self._row_start = np.concatenate([[0], np.cumsum(stars.rows)])
        if precision == "auto":
            # Shared maps come from the cache, where mixed precision is slower than double.
            cheap = "single" if 4 * self.distinct < stars.count else "mixed"
            condition = self._build(operator, models, cheap, _LIMITS[cheap])
            precision = "single" if condition <= _LIMITS["single"] else cheap
            if condition > _LIMITS[cheap]:
                self._build(operator, models, precision := "double")
        else:
            self._build(operator, models, precision)
        self.precision = precision
        self._particular = _aligned(self._row_start[-1], _DTYPES[C_TYPES[precision][1]])

    def _build(
        self,
        operator: CondensedOperator,
        models: np.ndarray,
        precision: str,
        limit: float = np.finfo(float).max,
    ) -> float:
        """Build the maps, unless a star's condition exceeds `limit`, and return the worst."""
        stored, extra = C_TYPES[precision][0], operator.local_extra
        self._maps = _aligned(self._sizes.sum(), _DTYPES[stored])
        work = _aligned(self._sizes.sum(axis=0).max(initial=0), np.float64)
        place, worst = np.full(operator.layout.size, -1, np.int32), np.ones(1)
        self._kernels(
            "build_maps",
            *(operator.cells, self.stars.record, None if extra is None else sparse_record(extra)),
            *(models, len(models), self._map_start, stored == "float", limit),
            *(place, work, self._maps, worst),
        )
        return worst[0]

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
        return self._maps.nbytes

    @property
    def traffic(self) -> int:
        """The bytes of maps, indices and partial solutions that a repeated sweep reads."""
        couplings = self._sizes[1].sum() * self._maps.itemsize
        return int(couplings + self.stars.dofs.nbytes + self._particular.nbytes)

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
            *(self.stars.record, int(first), int(end), self._maps, self._map_start),
            *(rhs, self._particular[self._row_start[first] :], x, change),
        )
