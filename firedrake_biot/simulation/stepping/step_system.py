"""The linear solve of one time step."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import ufl
from firedrake import (
    Cofunction,
    DirichletBC,
    Function,
    LinearVariationalProblem,
    LinearVariationalSolver,
    MixedVectorSpaceBasis,
    VectorSpaceBasis,
    action,
)
from firedrake.exceptions import ConvergenceError as FiredrakeConvergenceError
from firedrake.petsc import PETSc
from firedrake.solving_utils import KSPReasons

from firedrake_biot._compat import used_options
from firedrake_biot.errors import ConvergenceError
from firedrake_biot.model.forms import StepForm
from firedrake_biot.model.spaces import FIELDS, Space, mesh_of
from firedrake_biot.model.values import ChangeDetector
from firedrake_biot.simulation.constraints.pressure_modes import PressureModes
from firedrake_biot.solvers.configuration import Configuration, warn_of_unused
from firedrake_biot.solvers.fallback import find_remedy
from firedrake_biot.solvers.krylov.weights import residual_weights
from firedrake_biot.solvers.levels.sizes import LevelSize
from firedrake_biot.solvers.operator.system import BiotSystem
from firedrake_biot.solvers.petsc.factorisation import describe_failure
from firedrake_biot.solvers.refusals import explained, suspects

_REASONS = PETSc.KSP.ConvergedReason
_STALLS = (_REASONS.DIVERGED_MAX_IT, _REASONS.DIVERGED_BREAKDOWN)
NOT_FINITE = (
    "The step has a load, a boundary value or a starting state that is NaN or infinite somewhere. "
    "Check the expressions at this time."
)


@dataclass
class Settings:
    """What all the systems of one solver share.

    Attributes
    ----------
    configuration
        The options in force. A remedy for a stall replaces them.
    levels
        Those of the last solve, if there has been one.
    newton_iterations
        The most that a solve has taken since this was set to zero.
    """

    prefix: str
    configuration: Configuration
    levels: Sequence[LevelSize] | None = None
    newton_iterations: int = 0

    @property
    def preset(self) -> str:
        """The name of the preset in force."""
        return self.configuration.parameters["preset"]


class StepSystem:
    """A stock Firedrake solver for a step, which sets up only when the operator has changed.

    It corrects `state`, so the tolerance is relative to the residual of the state that it finds.
    """

    def __init__(
        self,
        form: StepForm,
        loads: Cofunction,
        state: Function,
        previous: Function,
        bcs: Sequence[DirichletBC],
        settings: Settings,
        nullspace: MixedVectorSpaceBasis | None,
    ) -> None:
        mesh = mesh_of(state.function_space())
        self.prefix, self._settings = settings.prefix, settings
        self._state, self._bcs = state, bcs
        self._form, self._loads, self._previous = form, loads, previous
        self._nullspace = nullspace
        self._unchecked = settings.configuration.changed
        self._configure(settings.configuration)
        terms = [integral.integrand() for integral in form.linearisation.integrals()]
        self._operator = ChangeDetector([*terms, mesh.coordinates], mesh.comm)

    @property
    def snes(self) -> PETSc.SNES:
        """The solver around the Krylov one."""
        return self._solver.snes

    @property
    def ksp(self) -> PETSc.KSP:
        """The Krylov solver."""
        return self.snes.ksp

    def solve(self) -> int:
        """Solve, and return the count of iterations. After an error the state is undefined."""
        # An exception that passes through PETSc leaves vectors locked and set-ups half done.
        if not self._is_sound or self._options is not self._settings.configuration:
            self._configure(self._settings.configuration)
        iterations = self.ksp.its if self._converges() else self._fall_back()
        warn_of_unused(self._unchecked - used_options(self._solver), self.prefix)
        self._unchecked = frozenset()
        return iterations

    def _configure(self, options: Configuration) -> None:
        self._is_sound = False
        self._options, self.parameters = options, options.parameters
        self._unchecked &= options.changed
        self._problem = self._create_problem()
        self._solver, self._is_sound = self._create_solver(), True

    def _converges(self) -> bool:
        """Try to solve. If that fails, the state is still the one to start from."""
        self._is_sound, has_converged = False, True
        if self._operator.changed():
            self._solver.invalidate_jacobian()
        if self._options.may_fall_back:
            is_last_resort = self._options.is_strengthened or not self._may_fall_back()
            self.ksp.getPythonContext().gives_up_early = not is_last_resort
        try:
            with explained(self.prefix, self._options):
                self._solver.solve()
        except FiredrakeConvergenceError:
            self._operator.forget()
            has_converged = False
        self._is_sound, pc = True, self.ksp.pc
        context = pc.getPythonContext() if pc.getType() == "python" else None
        # A step with nothing to solve sets nothing up.
        if getattr(context, "initialized", True):
            self._settings.levels = getattr(context, "level_sizes", ())
        return has_converged

    def _may_fall_back(self) -> bool:
        """A user can set the limit of iterations on the KSP too."""
        return self._options.may_fall_back and self.ksp.max_it == self.parameters["ksp_max_it"]

    def _fall_back(self) -> int:
        """Mend a failed solve for good and return all its iterations, or else say why it failed."""
        spent, remedy = self.ksp.its, None
        # Any failure but a stall is laid at the door of the user's options, if there are some.
        is_ours = self.ksp.reason in _STALLS or not self._options.changed
        if self._may_fall_back() and is_ours and self._has_finite_data():
            remedy = find_remedy(self._options, self._problem.u.function_space(), self.prefix)
        if remedy is None:
            raise ConvergenceError(self._diagnose())
        stall, levels = f"Multigrid stalled after {spent} iterations", self._settings.levels
        self._configure(remedy.configuration)
        if not self._converges():
            self._settings.levels = levels
            raise ConvergenceError(
                f"{stall}, and it is no help if the solver {remedy.description}. {self._diagnose()}"
            )
        self._settings.configuration = remedy.configuration
        warnings.warn(f"{stall}. From now on the solver {remedy.description}.", stacklevel=2)
        return spent + self.ksp.its

    def _has_finite_data(self) -> bool:
        return bool(self.ksp.reason and np.isfinite(self.ksp.getRhs().norm()))

    def _create_problem(self) -> LinearVariationalProblem:
        # Firedrake would spend a twentieth of a small first step on a residual and an adjoint of
        # the form, which nothing uses. So the form goes in afterwards.
        form, state = self._form.linearisation, self._state
        stand_in = ufl.ZeroBaseForm(form.arguments())
        problem = LinearVariationalProblem(
            stand_in, self._loads, state, bcs=self._bcs, constant_jacobian=True
        )
        problem.J = form
        return problem

    def _create_solver(self) -> LinearVariationalSolver:
        problem, system = self._problem, BiotSystem(self._problem.J, self._problem.bcs, {})
        add_step = None
        if self.parameters.get("mat_type") == "matfree" and system.is_exact:
            # Our kernel is quicker than the form's action, which takes long to compile in 3D too.
            extra = 0 if system.extra_form is None else action(system.extra_form, problem.u)
            problem.F = -self._loads + extra

            start = self._previous  # a closure over self would keep the solver alive

            def add_step(state: PETSc.Vec, residual: PETSc.Vec) -> None:
                system.operator().add_step(state, start, residual)

        else:
            problem.F = self._form.internal(problem.u, self._previous) - self._loads

        with explained(self.prefix, self._options):
            solver = LinearVariationalSolver(
                problem,
                solver_parameters=self.parameters,
                options_prefix=self.prefix,
                nullspace=self._nullspace,
                transpose_nullspace=self._nullspace,
                post_function_callback=add_step,
            )
        system.attach(solver.snes.getJacobian()[1])
        return solver

    def _diagnose(self) -> str:
        ksp, own = self.ksp, suspects(self.prefix, self._options)
        if not self._has_finite_data():
            return NOT_FINITE
        if failure := describe_failure(ksp.pc):
            return f"{failure} The state and the time are unchanged.{own}"
        # Firedrake drops a correction that has not converged, but the Krylov solver still has it.
        residual = Cofunction(self._problem.u.function_space().dual())
        matrix, preconditioning_matrix = ksp.getOperators()
        weights = residual_weights(BiotSystem.of(ksp), preconditioning_matrix)
        with residual.dat.vec_wo as vector:
            matrix.mult(ksp.getSolution(), vector)
            vector.aypx(-1, ksp.getRhs())
            vector.pointwiseMult(vector, weights)
        norms = (f"{name} {part.norm:.2e}" for name, part in zip(FIELDS, residual.dat, strict=True))
        return (
            f"The solve stopped after {ksp.its} iterations ({KSPReasons.get(ksp.reason)}), with "
            f"scaled residuals: {', '.join(norms)}. The state and the time are unchanged. Check "
            f"that the conditions hold the body, watch -{self.prefix}ksp_monitor, raise "
            f"-{self.prefix}ksp_max_it, or try -{self.prefix}preset direct.{own}"
        )


def solver_basis(
    Z: Space, rigid: Sequence[Function], pressure: PressureModes | None
) -> MixedVectorSpaceBasis | None:
    """Return the null space as Firedrake's solvers take it."""
    if not rigid and pressure is None:
        return None
    bases = list(Z)
    for field, modes in [(0, rigid), (2, [] if pressure is None else pressure.modes)]:
        if modes:
            vectors = [mode.subfunctions[field].copy(deepcopy=True) for mode in modes]
            bases[field] = VectorSpaceBasis(vectors, comm=Z.comm)
            bases[field].orthonormalize()
    return MixedVectorSpaceBasis(Z, bases)
