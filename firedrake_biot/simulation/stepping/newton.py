"""Newton's method for a step, through PETSc's SNES."""

import warnings
import weakref
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import Protocol

import numpy as np
import ufl
from firedrake import DirichletBC, Function, assemble
from firedrake.petsc import PETSc
from firedrake.solving_utils import SNESReasons
from petsctools import OptionsManager

from firedrake_biot._compat import used_options
from firedrake_biot.errors import ConvergenceError
from firedrake_biot.model.nonlinear import LawError
from firedrake_biot.simulation.constraints.arithmetic import coefficients_of
from firedrake_biot.simulation.constraints.freedoms import Freedoms, Span
from firedrake_biot.simulation.stepping.predictor import Predictor
from firedrake_biot.simulation.stepping.step_system import NOT_FINITE, Settings
from firedrake_biot.solvers.configuration import Configuration, newton_parameters, warn_of_unused
from firedrake_biot.solvers.fallback import find_remedy
from firedrake_biot.solvers.krylov.upkeep import Upkeep
from firedrake_biot.solvers.operator.system import BiotSystem
from firedrake_biot.solvers.petsc.cleanup import free_retired, retire
from firedrake_biot.solvers.petsc.shells import shell_matrix
from firedrake_biot.solvers.refusals import explained, suspects

# In units of the rounding error of the residual: where to stop, and what to accept if it stalls.
_CONVERGED, _ACCEPTABLE = 4, 1e3
_LIFTING_TOLERANCE = 1e-5
_PATIENCE = 8  # iterations with no new least residual, after which Newton's method is circling


class NewtonError(ConvergenceError):
    """Newton's method failed, as it may not in a shorter step."""


class NonlinearStep(Protocol):
    """The equations of a step, in the coordinates of its `freedoms`."""

    freedoms: Freedoms

    def move(self, coordinates: np.ndarray) -> np.ndarray:
        """Set the state, and return its residual."""

    def linearise(self) -> None:
        """Take the Jacobian at the present state."""

    def jacobian_action(self, coordinates: np.ndarray) -> np.ndarray:
        """Apply that Jacobian."""

    def lifting(self) -> np.ndarray | None:
        """If the displacement's boundary values have changed, the Jacobian's action on that."""

    def lift(self, coordinates: np.ndarray) -> None:
        """Count the coordinates from the new boundary values, and a change in the rest."""

    def symmetric_tangent(self) -> AbstractContextManager[None]:
        """Make the linear form as near to the Jacobian as it can be, for a while."""

    def rounding(self) -> float:
        """The rounding error of the present residual."""


class _Callbacks:
    """What PETSc calls. It does not keep the solver alive."""

    def __init__(self, newton: "Newton") -> None:
        self._newton = weakref.proxy(newton)

    def residual(self, snes: PETSc.SNES, x: PETSc.Vec, f: PETSc.Vec) -> None:
        f.array_w[:] = self._newton.residual(x.array_r)

    def jacobian(self, snes: PETSc.SNES, x: PETSc.Vec, J: PETSc.Mat, P: PETSc.Mat) -> None:
        self._newton.linearise(x.array_r)
        J.assemble()

    def mult(self, mat: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array_w[:] = self._newton.jacobian_action(x.array_r)

    def setUp(self, petsc_object: PETSc.PC | PETSc.Mat) -> None:
        if isinstance(petsc_object, PETSc.PC):
            self._newton.keep_preconditioner_fit()

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array_w[:] = self._newton.step.freedoms.precondition(x.array_r, self._newton.cycle)

    def view(self, petsc_object: PETSc.PC | PETSc.Mat, viewer: PETSc.Viewer) -> None:
        if isinstance(petsc_object, PETSc.PC):
            self._newton.pc.view(viewer)


class _CircleBreaker:
    """A monitor that stops Newton's method once it has ceased to gain."""

    _least, _reached_at = np.inf, 0

    def __call__(self, snes: PETSc.SNES, iteration: int, norm: float) -> None:
        if iteration == 0 or norm < self._least:
            self._least, self._reached_at = norm, iteration
        elif iteration - self._reached_at >= _PATIENCE and not snes.reason:
            snes.reason = PETSc.SNES.ConvergedReason.DIVERGED_LOCAL_MIN


class Newton:
    """A SNES with the exact Jacobian, preconditioned by the preset's solver for a linear form.

    Attributes
    ----------
    fixed_rows
        The positions of the fixed unknowns in the owned part of a vector.
    """

    def __init__(
        self,
        form: ufl.Form,
        bcs: Sequence[DirichletBC],
        null_modes: Sequence[Function],
        settings: Settings,
    ) -> None:
        self._form, self._bcs, self._null_modes, self._settings = form, bcs, null_modes, settings
        self._space = form.arguments()[0].function_space()
        self._system = BiotSystem(form, bcs, {})
        self.fixed_rows = self._system.fixed_rows
        self._predictor = Predictor(self._space.comm)
        self._visited: np.ndarray | None = None
        self._other_jacobian: Callable[[np.ndarray], np.ndarray] | None = None
        changed = settings.configuration.changed
        self._unchecked = frozenset(key for key in changed if not key.startswith("scaled_"))
        self._configure(settings.configuration)

    @property
    def ksp(self) -> PETSc.KSP:
        """The Krylov solver."""
        return self.snes.ksp

    def solve(self, step: NonlinearStep, dt: float) -> int:
        """Solve, and return all the Krylov iterations. After an error the state is undefined."""
        settings = self._settings
        self._begin(step, dt)
        if not (self._converges() or self._converges_strictly()):
            self._fall_back()
        warn_of_unused(self._unchecked - used_options(self._manager), settings.prefix)
        self._unchecked = frozenset()
        settings.newton_iterations = max(settings.newton_iterations, self._newton_iterations)
        return self._spent

    def solve_linear(
        self,
        step: NonlinearStep,
        dt: float,
        action: Callable[[np.ndarray], np.ndarray],
        rhs: np.ndarray,
    ) -> np.ndarray:
        """Solve with some other Jacobian of the step, such as the transpose."""
        self._begin(step, dt)
        self._is_sound, self._other_jacobian = False, action
        try:
            self.snes.getJacobian()[0].assemble()
            with explained(self._settings.prefix, self._options), self._manager.inserted_options():
                solution = self._solve_krylov(rhs, self.snes.rtol)
        finally:
            self._other_jacobian = None
        self._is_sound = True
        self._note_krylov_solve()
        if self.ksp.reason < 0:
            raise ConvergenceError(
                f"A solve for a derivative stopped after {self.ksp.its} iterations. Raise "
                f"-{self._settings.prefix}ksp_max_it, or try -{self._settings.prefix}preset direct."
            )
        return solution

    def jacobian_action(self, coordinates: np.ndarray) -> np.ndarray:
        """Apply the Jacobian that is being solved with."""
        return (self._other_jacobian or self.step.jacobian_action)(coordinates)

    def _begin(self, step: NonlinearStep, dt: float) -> None:
        if not self._is_sound or self._options is not self._settings.configuration:
            self._configure(self._settings.configuration)
        self.step, self._dt, self._spent = weakref.proxy(step), dt, 0

    def _solve_krylov(self, rhs: np.ndarray, tolerance: float) -> np.ndarray:
        """Solve to a tolerance of our own, and not that which Newton's method would choose."""
        snes, ksp, (vector, solution) = self.snes, self.ksp, self.ksp.getOperators()[0].createVecs()
        rtol, forcing, vector.array_w[:] = ksp.rtol, snes.getUseEW(), rhs
        snes.setUseEW(False)
        ksp.rtol, ksp.atol = tolerance, self._own_ksp_atol
        ksp.solve(vector, solution)
        ksp.rtol = rtol
        snes.setUseEW(forcing)
        return solution.array_r.copy()

    def _configure(self, options: Configuration) -> None:
        comm, prefix = self._space.comm, self._settings.prefix
        self._is_sound, self._options = False, options
        self._unchecked &= options.changed
        free_retired(comm)
        parameters = newton_parameters(options)
        self._manager = OptionsManager(parameters, prefix)
        self._matrix_type, self._matrix, self._upkeep = parameters["mat_type"], None, Upkeep()
        self._follows_lag = "snes_lag_preconditioner" in parameters

        callbacks, size = _Callbacks(self), len(coefficients_of(Function(self._space)))
        self.snes, jacobian = PETSc.SNES().create(comm=comm), shell_matrix(callbacks, size, comm)
        self._x, self._rhs, self._solution = (jacobian.createVecLeft() for _ in range(3))
        self.snes.setFunction(callbacks.residual, jacobian.createVecLeft())
        self.snes.setJacobian(callbacks.jacobian, jacobian)
        self._may_retry = not any(key.startswith("snes_linesearch") for key in options.changed)
        if self._may_retry:
            self.snes.setMonitor(_CircleBreaker())
        with explained(prefix, options):
            self._manager.set_from_options(self.snes)
        self.pc, scaled = self.ksp.getPC(), PETSc.PC().createPython(callbacks, comm=comm)
        self.ksp.setPC(scaled)
        self.ksp.setOperators(jacobian)
        self.ksp.setConvergenceHistory(reset=True)
        self._own_atol, self._own_ksp_atol = self.snes.atol, self.ksp.atol
        weakref.finalize(self, retire, self.pc, comm).atexit = False
        self._is_sound = True

    def _converges(self) -> bool:
        """Try to solve from the origin of the coordinates."""
        snes, step, x = self.snes, self.step, self._x
        self._is_sound, self._fault, self._stalled, self._newton_iterations = False, "", False, 0
        x.set(0)
        self._visit(x.array_r)  # a fault here is the user's own, and no line search can help
        if not np.isfinite(reference := self._norm(self._residual)):
            self._is_sound = True
            raise ConvergenceError(NOT_FINITE)
        with explained(self._settings.prefix, self._options), self._manager.inserted_options():
            if (lifting := step.lifting()) is not None:
                reference = self._lift(self._residual + lifting)
            elif self._predictor.changes:
                step.linearise()
                guess = self._predictor.guess(step.freedoms, self.residual, step.jacobian_action)
                x.array_w[:] = guess
                self.residual(guess)
            target = max(self._own_atol, snes.rtol * reference, _CONVERGED * step.rounding())
            snes.atol, self.ksp.atol = target, max(self._own_ksp_atol, 0.3 * target)
            snes.solve(None, x)
            self._spent += snes.getLinearSolveIterations()
            self._newton_iterations += snes.its
            remainder = self._norm(self.residual(x.array_r))
        self._is_sound = True
        PETSc.garbage_cleanup(self._space.comm)
        self._stalled = self.ksp.reason < 0
        has_converged = bool(snes.reason > 0 or remainder <= _ACCEPTABLE * step.rounding())
        if has_converged:
            self._predictor.changes.append(step.freedoms.change_at(x.array_r))
        else:
            self._predictor.changes.clear()
        return has_converged

    def _converges_strictly(self) -> bool:
        """Try again, with no step raising the residual. That is slower, but never circles."""
        options, key = self._options, "snes_linesearch_alpha"
        if self._stalled or not self._may_retry:
            return False
        self._configure(replace(options, parameters=options.parameters | {key: 1e-4}))
        return self._converges()

    def _lift(self, residual: np.ndarray) -> float:
        """Spread new boundary values into the body, or they would crush the cells beside them."""
        self.snes.computeJacobian(self._x, *self.snes.getJacobian()[:2])
        self.step.lift(self._solve_krylov(-residual, _LIFTING_TOLERANCE))
        self._spent, self._newton_iterations = self._spent + self.ksp.its, 1
        self._visited = None
        return self._norm(residual)

    def _fall_back(self) -> None:
        """Mend a failure for good if the multigrid was the cause, or else say why it failed."""
        settings, remedy = self._settings, None
        if self._stalled and self._options.may_fall_back:
            remedy = find_remedy(settings.configuration, self._space, settings.prefix)
        if remedy is not None:
            self._configure(remedy.configuration)
            if self._converges():
                settings.configuration = remedy.configuration
                message = f"Multigrid stalled. From now on the solver {remedy.description}."
                warnings.warn(message, stacklevel=2)
                return
        raise NewtonError(
            f"Newton's method stopped after {self.snes.its} iterations "
            f"({SNESReasons.get(self.snes.reason)}).{self._fault} The state and the time are "
            "unchanged. Take shorter steps, raise the loads gradually with a LoadTable, or watch "
            f"-{settings.prefix}snes_monitor.{suspects(settings.prefix, self._options)}"
        )

    def _norm(self, vector: np.ndarray) -> float:
        return self._space.comm.allreduce(vector @ vector) ** 0.5

    def _visit(self, coordinates: np.ndarray) -> None:
        self._visited = None
        self._residual = self.step.move(coordinates)
        self._visited = coordinates.copy()

    def residual(self, coordinates: np.ndarray) -> np.ndarray:
        """The residual. Where a law fails it is infinite, so that the line search steps back."""
        is_known = self._visited is not None and np.array_equal(coordinates, self._visited)
        if self._space.comm.allreduce(int(not is_known)):
            try:
                self._visit(coordinates)
            except LawError as error:
                self._fault = f" On the way it met this. {error}"
                return np.full_like(coordinates, np.inf)
        return self._residual

    def linearise(self, coordinates: np.ndarray) -> None:
        """Take the Jacobian, and take note of how the last Krylov solve went."""
        self.residual(coordinates)
        self.step.linearise()
        self._note_krylov_solve()

    def _note_krylov_solve(self) -> None:
        self._upkeep.record(self.ksp.getConvergenceHistory())
        self.ksp.setConvergenceHistory(reset=True)

    def keep_preconditioner_fit(self) -> None:
        """Set up again if that would pay, or whenever PETSc asks if the user has set a lag."""
        if not (self._follows_lag or self._upkeep.is_due(self._dt)):
            return
        with self.step.symmetric_tangent():
            self._matrix = assemble(
                self._form, bcs=self._bcs, mat_type=self._matrix_type, tensor=self._matrix
            )
            matrix = self._matrix.petscmat  # type: ignore[attr-defined]
            if not self._upkeep.has_set_up:
                self._system.attach(matrix)
                self._null_space = self._create_null_space()
                if self._null_space is not None:
                    matrix.setNullSpace(self._null_space)
                self.pc.setOperators(matrix)
            matrix.assemble()
            self.pc.setUp()
        self._upkeep.restart(self._dt)
        context = self.pc.getPythonContext() if self.pc.getType() == "python" else None
        self._settings.levels = getattr(context, "level_sizes", ())

    def _create_null_space(self) -> PETSc.NullSpace | None:
        if not self._null_modes:
            return None
        comm, modes = self._space.comm, [coefficients_of(mode) for mode in self._null_modes]
        vectors = [self._x.duplicate() for _ in modes]
        for vector, row in zip(vectors, Span(comm, modes, len(modes[0])).rows, strict=True):
            vector.array_w[:] = row
        return PETSc.NullSpace().create(vectors=vectors, comm=comm)

    def cycle(self, residual: np.ndarray) -> np.ndarray:
        """Apply the preset's preconditioner."""
        self._rhs.array_w[:] = residual
        if self._null_space is not None:
            self._null_space.remove(self._rhs)
        self.pc.apply(self._rhs, self._solution)
        if self._null_space is not None:
            self._null_space.remove(self._solution)
        return self._solution.array_r
