"""Sweeps over the patches of a stored level."""

import sys

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from firedrake_biot.solvers.kernels import Record
from firedrake_biot.solvers.operator.stored import StoredOperator
from firedrake_biot.solvers.smoothing.maps import (
    LAME_LIMIT,
    UNREFINED_CONDITION_LIMITS,
    Maps,
    Neighbourhoods,
    padded,
)


class Patches(Neighbourhoods):
    """The patches of a `StoredOperator`, with the unknowns that their rows read."""

    def __init__(self, operator: StoredOperator) -> None:
        start, dofs = operator.patch_start, operator.patch_dofs
        no_cells = (np.zeros_like(start), np.empty(0, np.int32), np.empty(0, np.int8))
        room = len(dofs) + np.diff(operator.rows.indptr)[dofs].sum()
        super().__init__(no_cells, operator.local.size, room)
        place = np.full(self.size, -1, np.int32)
        operator.kernels(
            "number_patches", operator.record, start, dofs, self.record, self.count, place
        )
        self._finish()


class PatchSweeps:
    """Sweeps over the patches of a `StoredOperator`.

    With rounded maps they are those of the stars. In double precision the couplings would be many
    times the size of the matrix, so then a solve takes its residual from the matrix.

    Attributes
    ----------
    precision
        That in force, which is never "auto".
    """

    @PETSc.Log.EventDecorator("BiotPatches")
    def __init__(self, operator: StoredOperator, precision: str) -> None:
        self._operator, self.count = operator, len(operator.patch_start) - 1
        self._rhs_state: tuple[int, int] | None = None
        limit = sys.float_info.max / 2
        if precision == "auto":
            precision = "double" if operator.lame_ratio > LAME_LIMIT else "half"
            limit = UNREFINED_CONDITION_LIMITS[operator.kernels.dim]
        self._maps = None if precision == "double" else self._round(precision, limit)
        if self._maps is None:
            self._invert()
        else:
            self.precision, self.nbytes = precision, self._maps.nbytes

    def _round(self, precision: str, limit: float) -> Maps | None:
        operator, each = self._operator, np.arange(self.count, dtype=np.int32)
        maps = Maps(operator.kernels, Patches(operator), each, each)
        is_built = maps.build(None, operator.record, precision, limit)
        return maps if operator.comm.allreduce(is_built, MPI.LAND) else None

    def _invert(self) -> None:
        operator, sizes = self._operator, np.diff(self._operator.patch_start).astype(np.int64)
        entries = padded(sizes) * sizes
        starts, inverses = np.cumsum(entries) - entries, np.empty(entries.sum())
        self.precision, self.nbytes = "double", inverses.nbytes
        self._inverses = Record(operator.patch_start, operator.patch_dofs, starts, inverses)
        place = np.full(operator.local.size, -1, np.int32)
        operator.kernels("invert_patches", operator.record, self._inverses, self.count, place)

    @PETSc.Log.EventDecorator("BiotPatchSweep")
    def relax(self, b: PETSc.Vec, x: PETSc.Vec, sweeps: int) -> None:
        """Improve x, for the right-hand side b."""
        operator, local, maps = self._operator, self._operator.local, self._maps
        rhs = local.with_ghosts(b.array_r, local.ghosts).copy()
        solution = local.with_ghosts(x.array_r, local.ghosts).astype(maps.dtype if maps else float)
        renews = (b.id, b.stateGet()) != self._rhs_state
        for _ in range(sweeps):
            for patches in operator.stages:
                before = solution[local.owned :].copy()
                if maps is None:
                    terms = operator.record, self._inverses, rhs, solution
                    operator.kernels("sweep_patches", *terms, patches, len(patches))
                else:
                    maps.relaxation(rhs, solution)(~patches if renews else patches)
                solution[local.owned :] -= before
                local.combine(solution)
            self._rhs_state, renews = (b.id, b.stateGet()), False
        x.array_w[:] = solution[: local.owned]
