"""Dense maps that solve on the stars of vertices, shared among congruent stars."""

import sys
import weakref
from collections.abc import Callable

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI
from scipy.sparse import csr_array

from firedrake_biot.solvers.kernels import PADDING, TILE, Record, sparse_record
from firedrake_biot.solvers.layout import Layout, hash_rows
from firedrake_biot.solvers.operators import CondensedOperator

PRECISIONS = ("auto", "half", "single", "double")
PRECISION_CODES = {"double": 0, "single": 1, "half": 2}  # as the kernels have them
# Beyond these, single precision costs iterations: the condition of a star, and lambda / mu.
_CONDITION_LIMIT, _LAME_LIMIT = 2e7, 20
# The cycle on a mesh that nobody refined gains less in an iteration, and so hides more rounding.
_UNREFINED_CONDITION_LIMITS = {2: 1e11, 3: 5e9}
_CACHE_BYTES = 2**24  # maps that are larger than this stream from memory


def _aligned(count: int, dtype: type) -> np.ndarray:
    """An empty array that starts on a cache line."""
    size = np.dtype(dtype).itemsize
    padded: np.ndarray = np.empty(count + 64 // size, dtype)
    return padded[-padded.ctypes.data % 64 // size :][:count]


def padded(counts: np.ndarray) -> np.ndarray:
    """Round up some counts of rows, as the kernels do."""
    return -(-counts // PADDING) * PADDING


def inverse_bytes(counts: np.ndarray, precision: str) -> np.ndarray:
    """The sizes of the inverses of matrices with some counts of rows."""
    if precision == "double":
        return 8 * padded(counts) * counts
    tiles = -(-counts // TILE)
    return 4 * TILE**2 * tiles * (tiles + 1) // 2


class Stars:
    """The cells and the free unknowns around each of some vertices, in a congruent order."""

    @PETSc.Log.EventDecorator("BiotStars")
    def __init__(self, layout: Layout, fixed: np.ndarray, centres: np.ndarray) -> None:
        self.count = len(centres)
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
        self.rows = padded(self.inner_count.astype(np.int64))
        self.most_rows = int(self.rows.max(initial=PADDING))
        self._memory = np.empty(0, np.uint8)
        self._borrower: Callable[[], object] = lambda: None

    def lend_memory(self, borrower: object, size: int) -> np.ndarray:
        """Return some bytes: if it can, those of a dropped borrower, as fresh pages are slow."""
        if self._borrower() not in (None, borrower) or not size <= len(self._memory) <= 2 * size:
            self._memory = _aligned(size, np.uint8)
        self._borrower = weakref.ref(borrower)
        return self._memory[:size]

    def map_bytes(self, chosen: np.ndarray, precision: str) -> np.ndarray:
        """The sizes of the inverses, and those of the couplings, of some stars."""
        inner, rows = self.inner_count[chosen].astype(np.int64), self.rows[chosen]
        halo = np.diff(self.dof_start)[chosen] - inner
        if precision == "half":
            couplings = 4 * (rows + padded(halo) + rows * ((halo + 1) // 2))
        else:
            couplings = (8 if precision == "double" else 4) * rows * halo
        return np.array([inverse_bytes(inner, precision), couplings])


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
        self._model_of = np.searchsorted(models, first)[kind]
        self.distinct = len(models)

        limit = sys.float_info.max / 2  # only stars that cannot be rounded at all exceed this
        if precision == "auto":
            precision, limit = self._lowest_precision(operator, models), _CONDITION_LIMIT
            if not operator.layout.is_refined:
                limit = _UNREFINED_CONDITION_LIMITS[operator.layout.dim]
        if precision == "double" or not self._build(operator, models, precision, limit):
            self._build(operator, models, "double", sys.float_info.max)

    def _lowest_precision(self, operator: CondensedOperator, models: np.ndarray) -> str:
        if operator.largest_lame_ratio() > _LAME_LIMIT:
            return "double"
        layout, size = operator.layout, self.stars.map_bytes(models, "single").sum()
        # Half precision can cost an iteration, which only the large maps of 3D repay.
        streams = layout.dim == 3 and layout.comm.allreduce(size, MPI.MAX) > _CACHE_BYTES
        return "half" if streams else "single"

    def _build(
        self, operator: CondensedOperator, models: np.ndarray, precision: str, limit: float
    ) -> bool:
        """Build the maps. Give up, and return False, if a star's condition exceeds `limit`."""
        stars, self.precision = self.stars, precision
        self.dtype = np.float64 if precision == "double" else np.float32
        sizes = stars.map_bytes(models, precision)
        starts = (np.cumsum(sizes, axis=1) - sizes).T.take(self._model_of, axis=0)
        partial_sizes = np.dtype(self.dtype).itemsize * stars.rows
        starts = np.column_stack([starts, np.cumsum(partial_sizes) - partial_sizes])
        *splits, total = np.cumsum([*sizes.sum(axis=1), partial_sizes.sum()])  # on cache lines
        memory = stars.lend_memory(self, total)
        self._inverses, self._couplings, self._partial = np.split(memory, splits)
        self._maps = Record(starts, self._inverses, self._couplings)
        work = _aligned(stars.most_rows * np.diff(stars.dof_start).max(initial=0), np.float64)
        place, worst = np.full(operator.layout.size, -1, np.int32), np.ones(1)
        self._kernels(
            "build_maps",
            *(operator.cells, self.stars.record, sparse_record(operator.local_extra)),
            *(
                models,
                len(models),
                self._maps,
                PRECISION_CODES[precision],
                limit,
                place,
                work,
                worst,
            ),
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
        return self._couplings.nbytes + self.stars.dofs.nbytes + self._partial.nbytes

    def relaxation(
        self, rhs: np.ndarray | None, x: np.ndarray, change: np.ndarray | None = None
    ) -> Callable[[np.ndarray], None]:
        """Return a function that does some solves of a `Schedule`. No `rhs` means the last one.

        With `change`, x stays as it is, and the stars' updates are added to `change`.
        """
        sweep = self._kernels.bind(
            "sweep",
            *(PRECISION_CODES[self.precision], self.stars.record, self.stars.most_rows, self._maps),
            *(self.nbytes > _CACHE_BYTES, rhs, self._partial, x, change),
        )
        return lambda solves: sweep(solves, len(solves))
