"""Dense maps that solve on small sets of unknowns, and the compiled sweep that applies them."""

import sys
import weakref
from collections.abc import Callable

import numpy as np
from mpi4py import MPI

from firedrake_biot.solvers.kernels import Kernels, Record

PRECISIONS = ("auto", "half", "single", "double")
# Beyond these, rounding costs iterations: the condition of a star, and lambda / G.
_SINGLE_LIMIT, LAME_LIMIT = 2e7, 20
_HALF_LIMITS = {2: 3e5, 3: 2e6}  # by dimension. At ten times these, a sweep can blow up.
# The cycle on a mesh that nobody refined gains less in an iteration, and so hides more rounding.
_UNREFINED_SINGLE_LIMITS = {2: 1e11, 3: 1.5e10}
CACHE_BYTES = 2**24  # maps that are larger than this stream from memory


def condition_limits(asked: str, lowest: str, dim: int, is_refined: bool) -> dict[str, float]:
    """The rounded precisions to try in turn, each with the most condition that it may have.

    For "auto" they start from the `lowest`.
    """
    if asked != "auto":
        # Only stars that cannot be rounded at all exceed this.
        return {} if asked == "double" else {asked: sys.float_info.max / 2}
    limits = {"half": _HALF_LIMITS[dim]} if lowest == "half" else {}
    if lowest != "double":
        limits["single"] = _SINGLE_LIMIT if is_refined else _UNREFINED_SINGLE_LIMITS[dim]
    return limits


def _aligned(count: int, dtype: type) -> np.ndarray:
    """An empty array that starts on a cache line."""
    size = np.dtype(dtype).itemsize
    padded: np.ndarray = np.empty(count + 64 // size, dtype)
    return padded[-padded.ctypes.data % 64 // size :][:count]


def padded(kernels: Kernels, counts: np.ndarray) -> np.ndarray:
    """Round up some counts of rows, as the kernels do."""
    padding = kernels.declared.constants["PADDING"]
    return -(-counts.astype(np.int64) // padding) * padding


class Neighbourhoods:
    """Sets of unknowns to solve on, each with the halo that it couples to, as the kernels' record.

    `size` is that of a local vector, and `dofs` may have room to spare.
    """

    def __init__(
        self,
        kernels: Kernels,
        size: int,
        dof_start: np.ndarray,
        dofs: np.ndarray,
        inner_count: np.ndarray,
    ) -> None:
        self.kernels, self.count, self.dofs = kernels, len(inner_count), dofs[: dof_start[-1]]
        self.size = size
        self.record = kernels.record(
            "Neighbourhoods",
            size=size,
            most_rows=padded(kernels, inner_count).max(initial=1),
            most_dofs=np.diff(dof_start).max(initial=0),
            dof_start=dof_start,
            dofs=self.dofs,
            inner_count=inner_count,
        )
        self._memory = np.empty(0, np.uint8)
        self._borrower: Callable[[], object] = lambda: None

    def lend_memory(self, borrower: object, size: int) -> np.ndarray:
        """Return some bytes: if it can, those of a dropped borrower, as fresh pages are slow."""
        if self._borrower() not in (None, borrower) or not size <= len(self._memory) <= 2 * size:
            self._memory = _aligned(size, np.uint8)
        self._borrower = weakref.ref(borrower)
        return self._memory[:size]

    def map_bytes(self, precision: str) -> np.ndarray:
        """The kernels' `MapBytes` of each set."""
        declared = self.kernels.declared
        sizes, code = np.empty(self.count, declared.dtypes["MapBytes"]), precision.upper()
        self.kernels.measure_maps(sets=self.record, precision=declared.constants[code], sizes=sizes)
        return sizes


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
    condition
        The largest of this rank's sets.
    """

    def __init__(self, sets: Neighbourhoods, models: np.ndarray, model_of: np.ndarray) -> None:
        self.sets, self._models, self._model_of = sets, models, model_of
        self.distinct = len(models)

    def round(self, limits: dict[str, float], comm: MPI.Comm, **operator: Record | None) -> bool:
        """Build in the first of some `condition_limits` that holds, and say whether any did.

        Ranks exchange the solution in that precision, so they must agree on it.
        """
        return any(
            comm.allreduce(self.build(precision, limit, **operator), MPI.LAND)
            for precision, limit in limits.items()
        )

    def build(self, precision: str, limit: float, **operator: Record | None) -> bool:
        """Build this rank's maps, for an operator as the kernel `build_maps` takes it.

        Give up, and return False, if a condition exceeds `limit`.
        """
        sets, kernels, self.precision = self.sets, self.sets.kernels, precision
        self.dtype = np.float64 if precision == "double" else np.float32
        sizes = sets.map_bytes(precision)
        start, totals = np.empty_like(sizes), []
        for part in ("inverse", "coupling"):
            distinct = sizes[part][self._models]
            start[part] = (np.cumsum(distinct) - distinct)[self._model_of]
            totals.append(distinct.sum())
        start["partial"] = np.cumsum(sizes["partial"]) - sizes["partial"]
        *splits, total = np.cumsum([*totals, sizes["partial"].sum()])  # on cache lines
        inverses, couplings, partials = np.split(sets.lend_memory(self, total), splits)
        self._maps = kernels.record(
            "Maps",
            sets=sets.record,
            precision=kernels.declared.constants[precision.upper()],
            sizes=sizes,
            start=start,
            inverses=inverses,
            couplings=couplings,
            partials=partials,
        )
        work = _aligned(sets.record.most_rows * sets.record.most_dofs, np.float64)
        build = kernels.build_maps
        self.condition = build(
            maps=self._maps, chosen=self._models, limit=limit, work=work, **operator
        )
        return self.condition <= limit

    @property
    def nbytes(self) -> int:
        """The size of the maps."""
        return self._maps.inverses.nbytes + self._maps.couplings.nbytes

    @property
    def traffic(self) -> int:
        """The bytes of maps, indices and partial solutions that a repeated sweep reads."""
        return self._maps.couplings.nbytes + self.sets.dofs.nbytes + self._maps.partials.nbytes

    def relaxation(
        self,
        rhs: np.ndarray | None,
        x: np.ndarray,
        factor: float = 1,
        change: np.ndarray | None = None,
    ) -> Callable[[np.ndarray], None]:
        """Return a function that does some solves of a `SweepOrder`. No `rhs` means the last one.

        Each update is `factor` times the exact one. With `change`, it goes there and x stays.
        """
        kernels = self.sets.kernels
        streams = self.nbytes > CACHE_BYTES and 2 * self.distinct > self.sets.count
        kernel = kernels.sweep_double if self.precision == "double" else kernels.sweep_rounded
        sweep = kernel.bind(
            maps=self._maps, streams=streams, rhs=rhs, factor=factor, x=x, change=change
        )
        return lambda solves: sweep(solves=solves)
