"""When a Krylov method has done enough, and when it should give up."""

from math import inf, log10
from typing import NamedTuple

import numpy as np
from firedrake.petsc import PETSc

from firedrake_biot.solvers.operator.system import BiotSystem

# The rate of convergence is judged over this many iterations, once twice as many have passed.
_WINDOW = 25


def has_stalled(norms: list[float], target: float, iterations_left: int) -> bool:
    """Say whether the residual would miss a target, if it went on falling as it has of late."""
    if len(norms) <= 2 * _WINDOW or norms[-1] <= target:
        return False
    reduction = min(norms[-1] / norms[-1 - _WINDOW], 1)
    return norms[-1] * reduction ** (iterations_left / _WINDOW) > target


def is_misled(norms: list[float], unaided_iterations: int) -> bool:
    """Say whether a solve from a guess is clearly slower than those from none.

    In very permeable layers, a guess can leave a small residual that the cycle greatly magnifies.
    """
    is_on_a_plateau = norms[-1] > 0.1 * norms[0]
    return len(norms) > (unaided_iterations + 5) * (1 if is_on_a_plateau else 3)


def fair_reference(system: BiotSystem, state: PETSc.Vec, residual: PETSc.Vec) -> float:
    """A norm for `ksp_rtol` to multiply, such that each field is right for its own size.

    Cycles improve all the fields alike, but a guess may fit only the one that swamps the norm, as
    the flow does in a very long step. The state and the residual are those of the guess, scaled.
    """
    ends = np.cumsum([V.dof_dset.size * V.dof_dset.cdim for V in system.space])[:-1]
    squares = [[part @ part for part in np.split(each.array_r, ends)] for each in (state, residual)]
    sizes, misfits = system.mesh.comm.allreduce(np.array(squares)) ** 0.5
    margin = (sizes[misfits > 0] / misfits[misfits > 0]).min(initial=inf)
    return max(margin, 1) * np.linalg.norm(misfits) if margin < inf else inf


def decades_above(norm: float, target: float) -> float:
    """How far a residual is above a target, as far as double precision can tell."""
    return log10(norm / max(target, 1e-16 * norm)) if target < norm < inf else 0.0


class Goal(NamedTuple):
    """The norm that `ksp_rtol` multiplies, the norm to reach, and that of rounding."""

    reference: float
    target: float
    rounding: float

    @classmethod
    def of(cls, ksp: PETSc.KSP, reference: float, rounding: float) -> "Goal":
        return cls(reference, max(ksp.rtol * reference, ksp.atol, rounding), rounding)
