"""Dense maps that solve on small sets of unknowns, and the compiled sweep that applies them."""

import weakref
from collections.abc import Callable

import numpy as np

from firedrake_biot.solvers.kernels import PADDING, TILE, Kernels, Record

PRECISIONS = ("auto", "half", "single", "double")
PRECISION_CODES = {"double": 0, "single": 1, "half": 2}  # as the kernels have them
# Beyond these, single precision costs iterations: the condition of a star, and lambda / mu.
CONDITION_LIMIT, LAME_LIMIT = 2e7, 20
# The cycle on a mesh that nobody refined gains less in an iteration, and so hides more rounding.
UNREFINED_CONDITION_LIMITS = {2: 1e11, 3: 5e9}
CACHE_BYTES = 2**24  # maps that are larger than this stream from memory


def _aligned(count: int, dtype: type) -> np.ndarray:
    """An empty array that starts on a cache line."""
    size = np.dtype(dtype).itemsize
    padded: np.ndarray = np.empty(count + 64 // size, dtype)
    return padded[-padded.ctypes.data % 64 // size :][:count]


def padded(counts: np.ndarray) -> np.ndarray:
    """Round up some counts of rows, as the kernels do."""
    return -(-counts // PADDING) * PADDING


class Neighbourhoods:
    """Sets of unknowns to solve on, each with the halo that it couples to: the kernels' `Stars`.

    Parameters
    ----------
    cells
        The first three members of that struct.
    size
        Of a local vector.
    most_dofs
        Room for all the sets and their halos.
    """

    def __init__(self, cells: tuple[np.ndarray, ...], size: int, most_dofs: int) -> None:
        self.count, self.size = len(cells[0]) - 1, size
        self.dof_start = np.empty(self.count + 1, np.int64)
        self.dofs = np.empty(most_dofs, np.int32)
        self.inner_count = np.empty(self.count, np.int32)
        self.record = Record(*cells, self.dof_start, self.dofs, self.inner_count)
        self._memory = np.empty(0, np.uint8)
        self._borrower: Callable[[], object] = lambda: None

    def _finish(self) -> None:
        """Call this when a kernel has listed the unknowns."""
        self.dofs = self.dofs[: self.dof_start[-1]]
        self.rows = padded(self.inner_count.astype(np.int64))
        self.most_rows = int(self.rows.max(initial=PADDING))

    def lend_memory(self, borrower: object, size: int) -> np.ndarray:
        """Return some bytes: if it can, those of a dropped borrower, as fresh pages are slow."""
        if self._borrower() not in (None, borrower) or not size <= len(self._memory) <= 2 * size:
            self._memory = _aligned(size, np.uint8)
        self._borrower = weakref.ref(borrower)
        return self._memory[:size]

    def map_bytes(self, chosen: np.ndarray, precision: str) -> np.ndarray:
        """The sizes of the inverses, and those of the couplings, of some of the sets."""
        inner, rows = self.inner_count[chosen].astype(np.int64), self.rows[chosen]
        halo = np.diff(self.dof_start)[chosen] - inner
        if precision == "double":
            return 8 * rows * np.array([inner, halo])
        tiles = -(-inner // TILE)
        triangles = TILE**2 * tiles * (tiles + 1) // 2
        if precision == "single":
            return 4 * np.array([triangles, rows * halo])
        return 4 * np.array([triangles, rows + padded(halo) + rows * ((halo + 1) // 2)])


class Maps:
    """The maps of some `Neighbourhoods`. Call `build` first.

    Parameters
    ----------
    models, model_of
        The sets that have a map of their own, and for each set which of those maps it uses.

    Attributes
    ----------
    distinct
        How many maps there are.
    precision, dtype
        The precision in force, which is never "auto", and the type of the solution in a sweep.
    """

    def __init__(
        self, kernels: Kernels, stars: Neighbourhoods, models: np.ndarray, model_of: np.ndarray
    ) -> None:
        self.stars, self._kernels, self._models, self._model_of = stars, kernels, models, model_of
        self.distinct = len(models)

    def build(
        self, cells: Record | None, sparse: Record | None, precision: str, limit: float
    ) -> bool:
        """Build this rank's maps, for the sum of the operator on some cells and a sparse matrix.

        Give up, and return False, if a condition exceeds `limit`.
        """
        stars, models, self.precision = self.stars, self._models, precision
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
        place, worst = np.full(stars.size, -1, np.int32), np.ones(1)
        self._kernels(
            "build_maps",
            cells,
            stars.record,
            sparse,
            models,
            len(models),
            self._maps,
            PRECISION_CODES[precision],
            limit,
            place,
            work,
            worst,
        )
        return worst[0] <= limit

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
        """Return a function that does some solves of a `SweepOrder`. No `rhs` means the last one.

        With `change`, x stays as it is, and the stars' updates are added to `change`.
        """
        sweep = self._kernels.bind(
            "sweep",
            *(PRECISION_CODES[self.precision], self.stars.record, self.stars.most_rows, self._maps),
            *(self.nbytes > CACHE_BYTES, rhs, self._partial, x, change),
        )
        return lambda solves: sweep(solves, len(solves))
