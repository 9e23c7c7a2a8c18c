"""Sweeps over the patches of a level with a sparse matrix."""

import numpy as np
from firedrake.petsc import PETSc

from firedrake_biot.solvers.operator.sparse_level import SparseOperator
from firedrake_biot.solvers.smoothing.bands import BandFactors
from firedrake_biot.solvers.smoothing.maps import LAME_LIMIT, Maps, Neighbourhoods, condition_limits

_RUN = 32  # patches that stay together in every sweep
# By dimension, the runs between one sweep and the next. A short lag keeps the maps in the cache.
# In 3D it would cost iterations, since few of a patch's neighbours are that near.
_LAGS = {2: 1, 3: 32}


def _interleaved(patches: np.ndarray, sweeps: int, lag: int, renews: bool) -> np.ndarray:
    """The solves of some sweeps, each a little behind the one before. See `SweepOrder.stages`."""
    solves = np.tile(patches, (sweeps, 1))
    if renews:
        solves[:1] = ~solves[:1]
    times = np.arange(len(patches)) // _RUN + lag * np.arange(sweeps)[:, None]
    return solves.take(np.argsort(times, axis=None, kind="stable"))


class PatchSweeps:
    """Sweeps over the patches of a `SparseOperator`.

    With rounded maps they are those of the stars. In double precision the couplings would be many
    times the size of the matrix, so then a solve takes its residual from the matrix.

    Attributes
    ----------
    precision
        That in force, which is never "auto".
    """

    @PETSc.Log.EventDecorator("BiotPatches")
    def __init__(self, operator: SparseOperator, precision: str) -> None:
        self._operator, self.count = operator, operator.patches.shape[0]
        start, dofs = operator.patches.indptr.astype(np.int32), operator.patches.indices
        self._sets = {"count": self.count, "start": start, "dofs": dofs.astype(np.int32)}
        self._rhs_state: tuple[int, int] | None = None
        # The coarsest solve leaves a large part in a null space, which rounding would spill.
        is_delicate = operator.is_singular or operator.lame_ratio > LAME_LIMIT
        # In 3D, maps take longer to build than they save, and more memory than the matrix.
        lowest = "double" if is_delicate or operator.kernels.dim == 3 else "half"
        limits = condition_limits(precision, lowest, operator.kernels.dim, is_refined=False)
        self._maps = self._round(limits) if limits else None
        self._solver = self._maps or self._factorise()
        self.precision = self._maps.precision if self._maps else "double"
        self.nbytes = self._solver.nbytes

    def _round(self, limits: dict[str, float]) -> Maps | None:
        operator, kernels = self._operator, self._operator.kernels
        matrix, more = operator.records
        patches = kernels.record("Patches", matrix=matrix, more=more, **self._sets)
        lengths = 1 + np.diff(operator.terms[0].indptr) + np.diff(operator.terms[1].indptr)
        dofs = np.empty(lengths[patches.dofs].sum(), np.int32)
        start, each = np.empty(self.count + 1, np.int64), np.arange(self.count, dtype=np.int32)
        kernels.number_patches(patches=patches, dof_start=start, listed=dofs)
        sets = Neighbourhoods(kernels, operator.local.size, start, dofs, np.diff(patches.start))
        maps = Maps(sets, each, each)
        return maps if maps.round(limits, operator.comm, extra=matrix, more=more) else None

    def _factorise(self) -> BandFactors:
        operator, (matrix, more) = self._operator, self._operator.records
        bands = operator.kernels.record(
            "Bands", size=operator.local.size, matrix=matrix, more=more, **self._sets
        )
        return BandFactors(operator.kernels, bands)

    @PETSc.Log.EventDecorator("BiotPatchSweep")
    def relax(self, b: PETSc.Vec, x: PETSc.Vec, sweeps: int, factor: float) -> None:
        """Improve x, for the right-hand side b."""
        operator, local, maps = self._operator, self._operator.local, self._maps
        rhs = local.with_ghosts(b.array_r, local.ghosts).copy()
        solution = local.with_ghosts(x.array_r, local.ghosts).astype(maps.dtype if maps else float)
        renews = maps is not None and (b.id, b.stateGet()) != self._rhs_state
        relax = self._solver.relaxation(rhs, solution, factor)
        for patches in operator.stages:
            solves = _interleaved(patches, sweeps, _LAGS[operator.kernels.dim], renews)
            before = solution[local.owned :].copy()
            relax(solves)
            solution[local.owned :] -= before
            local.combine(solution)
        if sweeps:
            self._rhs_state = (b.id, b.stateGet())
        x.array_w[:] = solution[: local.owned]
