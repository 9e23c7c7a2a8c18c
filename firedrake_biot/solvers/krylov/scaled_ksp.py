"""A Krylov method whose stopping test does not depend on the user's units."""

import warnings
from math import inf

import numpy as np
from firedrake import dmhooks
from firedrake.petsc import PETSc

from firedrake_biot.solvers.krylov.corrections import Corrections
from firedrake_biot.solvers.krylov.lag import Lagging
from firedrake_biot.solvers.krylov.stopping import (
    Goal,
    decades_above,
    fair_reference,
    has_stalled,
    is_misled,
)
from firedrake_biot.solvers.krylov.weights import Weighted, residual_weights
from firedrake_biot.solvers.operator.system import BiotSystem
from firedrake_biot.solvers.petsc.cleanup import free_retired, retire
from firedrake_biot.solvers.petsc.database import Options, describe
from firedrake_biot.solvers.petsc.shells import shell_matrix

# A residual this much smaller than the rounding error of its own evaluation holds no information.
_ROUNDING = 0.01 * np.finfo(float).eps
# Up to this many times that, it may be noise that a singular system cannot remove, and no failure.
_NOISE = 1e3
_REASONS = PETSc.KSP.ConvergedReason
# The methods that allow the preconditioner to change from one iteration to the next.
_FLEXIBLE = frozenset(
    "fgmres pipefgmres gcr pipegcr fcg pipefcg fbcgs fbcgsr richardson preonly none".split()
)
# With the preconditioner on the right, PETSc's BiCGStab and its kin mishandle a starting guess.
_TAKES_A_GUESS = ("gmres", "gcr", "richardson")
_MEMORY = 32  # vectors, which take a tenth to a fifth of a large solver's memory


def needs_linear_preconditioner(options: Options) -> bool:
    """Say whether the Krylov method under a prefix is one that is not flexible."""
    method = options.text("ksp_type", "fgmres")
    if method == "python":
        method = options.text("scaled_ksp_type", "fgmres")
    return method not in _FLEXIBLE


class ScaledKSP:
    """Run a Krylov method on the system scaled by `residual_weights`.

    The three residuals have different units, so in SI a Euclidean norm sees only the forces. The
    tolerances, the monitors and the count of iterations of this KSP keep their usual meaning, in
    the scaled norm. It also stops when the residual is far below the rounding error of the state.
    If the true residual belies the method's estimate, the method starts again from there. If that
    does not help, the solve counts as diverged. One that fails from the guess of `ksp_memory`, or
    on levels that were built for another dt, is tried once more without.

    PETSc options
    -------------
    ksp_scaling : "diagonal" (default) or "none"
        "none" is the Euclidean norm.
    ksp_memory : 32 for the preset "multigrid" in the scaled norm, or else 0
        Keep up to this many vectors that span the earlier solutions, and start from the best
        combination of them. They outlive a change of dt, of the loads and of the material.
    scaled_ksp_type, scaled_ksp_gmres_restart, ...
        The method inside: FGMRES with a restart of 200 by default. Its tolerances and its
        `scaled_ksp_max_it` go over this KSP's own.

    Attributes
    ----------
    gives_up_early
        Whether to stop as soon as the rate of convergence is too slow for `ksp_max_it`.
    """

    def __init__(self) -> None:
        self._inner: PETSc.KSP | None = None
        self._scaling = "diagonal"
        self._source: object = None
        self._guess: PETSc.Vec | None = None
        self._unaided_iterations = 0  # the most that a solve has taken with no guess from memory
        self.gives_up_early = False

    def setFromOptions(self, ksp: PETSc.KSP) -> None:
        options = Options(ksp)
        self._scaling = options.choice("ksp_scaling", ("diagonal", "none"))
        self._preset = options.text("preset", "none")
        method = options.text("scaled_ksp_type", "fgmres")
        takes_a_guess = method.endswith(_TAKES_A_GUESS)
        # In a norm that misses the fluid, a guess that fits the forces can be far off.
        remembers = self._preset == "multigrid" and self._scaling != "none" and takes_a_guess
        self._memory = int(options.number("ksp_memory", _MEMORY * remembers))
        if self._memory and not takes_a_guess:
            self._memory = 0
            warnings.warn(
                f"-{options.prefix}ksp_memory is ignored: {method} cannot start from a guess here.",
                stacklevel=2,
            )
        self._least_iterations = options.number("ksp_min_it", 0)
        self._refers_to_guess = any(
            options.flag(f"ksp_converged_use_{kind}_residual_norm", False)
            for kind in ("initial", "min_initial")
        )
        # This KSP decides when the method inside stops, so it takes over that method's tolerances.
        ksp.setTolerances(
            rtol=options.number("scaled_ksp_rtol", ksp.rtol),
            atol=options.number("scaled_ksp_atol", ksp.atol),
            divtol=options.number("scaled_ksp_divtol", ksp.divtol),
            max_it=int(options.number("scaled_ksp_max_it", ksp.max_it)),
        )
        ksp.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)
        ksp.setPCSide(PETSc.PC.Side.RIGHT)

    def setUp(self, ksp: PETSc.KSP) -> None:
        self._comm = BiotSystem.of(ksp).mesh.comm
        free_retired(self._comm)

    def destroy(self, ksp: PETSc.KSP) -> None:
        if self._inner is not None:
            retire(self, self._comm)

    def _create_inner(self, ksp: PETSc.KSP) -> PETSc.KSP:
        matrix, _ = ksp.getOperators()
        self._scaled = Weighted(matrix, ksp.getPC())
        inner = PETSc.KSP().create(comm=ksp.comm)
        inner.incrementTabLevel(1, parent=ksp)
        inner.setOptionsPrefix((ksp.getOptionsPrefix() or "") + "scaled_")
        inner.setOperators(shell_matrix(self._scaled, matrix.getLocalSize()[0], ksp.comm))
        inner.setType("fgmres")
        inner.setGMRESRestart(200)
        inner.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)
        inner.pc.setType("python")
        inner.pc.setPythonContext(self._scaled)
        self._corrections = Corrections(matrix, self._memory)
        # A good preconditioner gives nearly dependent directions, so one classical pass of
        # Gram-Schmidt stalls. In a short solve, the modified one is quicker than two.
        options = Options(inner)
        is_classical = any(map(options.has_any, ("ksp_orthogonalization_cgs", "ksp_gmres_c")))
        defaults = {
            "ksp_orthogonalization": "cgs" if is_classical else "mgs",
            "ksp_orthogonalization_cgs_refinement_type": "refine_ifneeded",
        }
        with options.defaults(defaults):
            inner.setFromOptions()
        self._scaled.weighs_solution = (inner.getType(), inner.pc.getType()) != ("fgmres", "python")
        return inner

    def _follow_operator(self, ksp: PETSc.KSP, inner: PETSc.KSP, system: BiotSystem) -> None:
        """Bring the weights up to date, and use the quick operator where it is the true one."""
        matrix, pmat = ksp.getOperators()
        matrix_free = pmat.getType() == "python" and len(system.space) > 1
        source = system.operator() if matrix_free else pmat.stateGet()
        if source == self._source:
            return
        scaled = self._scaled
        is_quick = matrix_free and system.is_exact and matrix == pmat
        if is_quick:
            scaled.matrix = shell_matrix(source, matrix.getLocalSize()[0], ksp.comm)
        if self._scaling == "none":
            scaled.weights.set(1)
        else:
            scaled.weights = residual_weights(system, pmat)
        scaled.weights.copy(scaled.inverse)
        scaled.inverse.reciprocal()
        self._source = source
        if not is_quick and matrix.getType() == "python":
            self._corrections.forget()  # a product with a form can cost as much as a cycle
        is_linear_in_dt = is_quick and source.extra is None and source.dt > 0
        operator = source if is_linear_in_dt else None
        self._corrections.follow(scaled.matrix, scaled.weights, operator, system.revision)

    def _scaled_state(self, ksp: PETSc.KSP, system: BiotSystem) -> PETSc.Vec:
        """The free part of the state from which Firedrake will subtract the solution, or zero."""
        context = dmhooks.get_appctx(ksp.getDM()) if ksp.getDM().handle else None
        scaled = self._scaled.inverse.duplicate()
        if context is not None and self._scaling != "none":
            with context.appctx["state"].dat.vec_ro as state:
                if state.getSize() == scaled.getSize():
                    scaled.pointwiseMult(state, self._scaled.inverse)
        scaled.array_w[system.fixed_rows] = 0
        return scaled

    @PETSc.Log.EventDecorator("BiotKrylov")
    def solve(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        system = BiotSystem.of(ksp)
        inner = self._inner = self._inner or self._create_inner(ksp)
        self._follow_operator(ksp, inner, system)
        state = self._scaled_state(ksp, system)
        rounding = _ROUNDING * state.norm()

        # The scaled system is for the correction to what the caller gave.
        guessed = ksp.getInitialGuessNonzero()
        unscaled, residual, reference = self._start(b, x if guessed else None)
        goal = first_goal = Goal.of(ksp, reference, rounding)
        context = ksp.pc.getPythonContext() if ksp.pc.getType() == "python" else None
        self._lagging = context if isinstance(context, Lagging) else None
        given, ksp.its = self._guess, 0
        if (recalled := self._recall(unscaled, residual)) is not None:
            self._scaled.work.pointwiseMult(self._guess, self._scaled.inverse)
            state.axpy(-1, self._scaled.work)
            fair = fair_reference(system, state, recalled)
            first_goal = Goal.of(ksp, min(reference, fair), rounding)
        ksp.setInitialGuessNonzero(False)
        try:
            self._prepare(ksp, recalled or residual, first_goal)
            self._iterate(
                ksp, recalled or residual, x, first_goal, is_recalled=recalled is not None
            )
            if ksp.reason > 0:
                return
            self._corrections.forget()
            if reference <= _NOISE * rounding:
                x.set(0)
                ksp.reason = _REASONS.CONVERGED_ATOL
            elif self._prepare(ksp, residual, goal) or recalled is not None:
                self._guess, self._remembers = given, False
                self._iterate(ksp, residual, x, goal, is_recalled=False)
        finally:
            inner.setConvergenceTest(None)
            ksp.setInitialGuessNonzero(guessed)

    def _prepare(self, ksp: PETSc.KSP, residual: PETSc.Vec, goal: Goal) -> bool:
        """Let the preconditioner set up again for a residual, and say whether it did."""
        decades = decades_above(residual.norm(), goal.target)
        return self._lagging is not None and self._lagging.before_solve(ksp.pc, decades)

    def _iterate(
        self, ksp: PETSc.KSP, residual: PETSc.Vec, x: PETSc.Vec, goal: Goal, is_recalled: bool
    ) -> None:
        """Go from the guess, which has some residual, to the solution. Add to `ksp.its`."""
        inner, first, start = self._inner, ksp.its, residual.norm()
        assert inner is not None
        earlier, last, before = first, first + ksp.max_it, max(start, goal.reference)
        norms: list[float] = []

        def converged(_: PETSc.KSP, iteration: int, norm: float) -> int:
            ksp.its, ksp.norm = earlier + iteration, norm
            ksp.logConvergenceHistory(norm)
            ksp.monitor(ksp.its, norm)
            if ksp.its == first:
                ksp.callConvergenceTest(0, goal.reference)  # whatever the guess
            reason = ksp.callConvergenceTest(max(ksp.its, 1), norm)
            is_noise = norm <= goal.rounding and (ksp.its >= self._least_iterations or not norm)
            if reason or is_noise:
                return reason or _REASONS.CONVERGED_ATOL
            norms.append(norm)
            if self.gives_up_early and has_stalled(norms, goal.target, last - ksp.its):
                return _REASONS.DIVERGED_MAX_IT
            if is_recalled and is_misled(norms, self._unaided_iterations):
                return _REASONS.DIVERGED_MAX_IT
            return _REASONS.ITERATING

        inner.setConvergenceTest(converged)
        while True:
            inner.setTolerances(max_it=last - earlier)
            inner.solve(residual, x)
            earlier += inner.its
            ksp.its, ksp.reason = earlier, inner.reason
            remainder = self._finish(inner, residual, x, ksp.rtol * goal.reference)
            if remainder is None:
                break
            if not (remainder.norm() < 1e-3 * before and earlier < last):
                ksp.reason = _REASONS.DIVERGED_BREAKDOWN
                break
            residual, before, self._guess = remainder, remainder.norm(), x.copy()
        if not is_recalled and ksp.reason > 0:
            self._unaided_iterations = max(self._unaided_iterations, earlier - first)
        if self._lagging is not None:
            self._lagging.after_solve(earlier - first, decades_above(start, ksp.norm))

    def _start(self, b: PETSc.Vec, guess: PETSc.Vec | None) -> tuple[PETSc.Vec, PETSc.Vec, float]:
        """Keep a guess if it beats zero.

        Return the residual, the same scaled, and the norm that rtol multiplies.
        """
        self._guess, residual = None, b.duplicate()
        residual.pointwiseMult(b, self._scaled.weights)
        reference = residual.norm()
        if guess is None or not (better := self._residual(residual, guess)).norm() < reference:
            return b, residual, reference
        self._guess = guess.copy()
        if self._refers_to_guess:
            reference = better.norm()
        return better * self._scaled.inverse, better, reference

    def _recall(self, unscaled: PETSc.Vec, residual: PETSc.Vec) -> PETSc.Vec | None:
        """Improve the guess from earlier solutions if they help, and return its true residual."""
        norm = residual.norm()
        self._remembers = self._memory > 0 and 0 < norm < inf
        if not self._remembers or (guess := self._corrections.guess(unscaled, norm)) is None:
            return None
        if not (better := self._residual(residual, guess)).norm() < norm:
            return None
        self._guess = guess if self._guess is None else self._guess + guess
        return better

    def _residual(self, before: PETSc.Vec, correction: PETSc.Vec) -> PETSc.Vec:
        """What a correction leaves of a scaled residual. Its unscaled image is left in `work`."""
        scaled, after = self._scaled, before.duplicate()
        scaled.matrix.mult(correction, scaled.work)
        after.pointwiseMult(scaled.work, scaled.weights)
        after.aypx(-1, before)
        return after

    def _finish(
        self, inner: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec, tolerance: float
    ) -> PETSc.Vec | None:
        """Turn what the method inside has found into the solution.

        Return the true residual if it is far above the estimate, as near a singularity.
        """
        claims = inner.reason in (_REASONS.CONVERGED_RTOL, _REASONS.CONVERGED_ATOL)
        is_checked = claims and self._scaling != "none"  # unscaled, rounding is of unknown size
        remainder = None
        self._scaled.unscale(x)
        if inner.its and inner.reason > 0 and (is_checked or self._remembers):
            residual = self._residual(b, x)
            if self._remembers:
                self._corrections.add(x, self._scaled.work)
            excess = residual.norm() - 10 * max(inner.norm, tolerance)
            if is_checked and not (excess <= 0 or excess <= self._rounding(b, x)):
                remainder = residual
        self._add_guess(x)
        return remainder

    def _rounding(self, b: PETSc.Vec, x: PETSc.Vec) -> float:
        """The most of a correction's true residual that can be put down to rounding."""
        return min(1e3 * np.finfo(float).eps * (x * self._scaled.inverse).norm(), 1e-3 * b.norm())

    def _add_guess(self, x: PETSc.Vec) -> None:
        if self._guess is not None:
            x.axpy(1, self._guess)

    def buildSolution(self, ksp: PETSc.KSP, x: PETSc.Vec) -> None:
        if self._inner is None or self._inner.reason:
            ksp.getSolution().copy(x)
        else:
            self._inner.buildSolution(x)
            self._scaled.unscale(x)
            self._add_guess(x)

    def view(self, ksp: PETSc.KSP, viewer: PETSc.Viewer) -> None:
        describe(
            viewer,
            f"preset: {self._preset}",
            f"ksp_scaling: {self._scaling}",
            f"ksp_memory: {self._memory}",
        )
        if self._inner is not None:
            self._inner.view(viewer)
