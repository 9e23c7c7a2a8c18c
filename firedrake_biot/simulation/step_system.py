"""The linear solve of one time step."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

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
from firedrake_biot.errors import BiotError, ConvergenceError
from firedrake_biot.model.spaces import FIELDS, mesh_of
from firedrake_biot.model.values import ChangeDetector
from firedrake_biot.solvers.configuration import merge_parameters, warn_of_unused
from firedrake_biot.solvers.krylov import residual_weights
from firedrake_biot.solvers.system import BiotSystem


@contextmanager
def _own_errors() -> Iterator[None]:
    """Raise our errors and interrupts as they are: PETSc wraps them once for each callback."""
    try:
        yield
    except PETSc.Error as error:
        cause: BaseException | None = error
        while isinstance(cause, PETSc.Error):
            cause = cause.__cause__ or cause.__context__
        if isinstance(cause, BiotError | KeyboardInterrupt):
            raise cause from None
        raise


class StepSystem:
    """A stock Firedrake solver for `a == stored + loads` that sets up only when `a` has changed.

    It corrects `state`, so the tolerance is relative to the residual of the state that it finds.
    `stored` is the `stored_fluid` of `previous`.
    """

    def __init__(
        self,
        a: ufl.Form,
        stored: ufl.Form,
        loads: Cofunction,
        state: Function,
        previous: Function,
        bcs: Sequence[DirichletBC],
        solver_parameters: Mapping[str, Any] | str | None,
        options_prefix: str,
        nullspace: VectorSpaceBasis | MixedVectorSpaceBasis | None = None,
    ) -> None:
        mesh = mesh_of(state.function_space())
        self.prefix = options_prefix
        self.parameters, self._unchecked = merge_parameters(solver_parameters, self.prefix, mesh)
        L = stored + loads
        self._problem = LinearVariationalProblem(a, L, state, bcs=bcs, constant_jacobian=True)
        self._nullspace, self._loads, self._previous = nullspace, loads, previous
        self._solver, self._is_sound = self._create_solver(), True
        terms = [integral.integrand() for integral in a.integrals()]
        self._operator = ChangeDetector([*terms, mesh.coordinates], mesh.comm)

    @property
    def ksp(self) -> PETSc.KSP:
        """The Krylov solver."""
        return self._solver.snes.ksp

    def solve(self) -> int:
        """Solve, and return the count of iterations. After an error the state is undefined."""
        if not self._is_sound:
            # An exception that passes through PETSc leaves vectors locked and set-ups half done.
            self._solver = self._create_solver()
        self._is_sound = False
        if self._operator.changed():
            self._solver.invalidate_jacobian()
        try:
            with _own_errors():
                self._solver.solve()
        except FiredrakeConvergenceError:
            self._operator.forget()
            self._is_sound = True
            raise ConvergenceError(self._diagnose()) from None
        self._is_sound = True
        warn_of_unused(self._unchecked - used_options(self._solver), self.prefix)
        self._unchecked = set()
        return self.ksp.its

    def _create_solver(self) -> LinearVariationalSolver:
        problem, system = self._problem, BiotSystem(self._problem.J, self._problem.bcs, {})
        add_step = None
        if self.parameters.get("mat_type") == "matfree" and system.is_exact:
            # Our kernel is quicker than the form's action, which takes long to compile in 3D too.
            extra = 0 if system.extra_form is None else action(system.extra_form, problem.u)
            problem.F = -self._loads + extra

            start = self._previous  # a closure over self would keep the solver alive

            def add_step(state: PETSc.Vec, residual: PETSc.Vec) -> None:
                with start.dat.vec_ro as previous:
                    system.operator().add_step(state, previous, residual)

        with _own_errors():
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
        ksp = self.ksp
        if not (ksp.reason and np.isfinite(ksp.getRhs().norm())):
            return (
                "The step has a load, a boundary value or a starting state that is NaN or "
                "infinite somewhere. Check the expressions at this time."
            )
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
            f"-{self.prefix}ksp_max_it, or try a finer coarse mesh or -{self.prefix}preset direct."
        )
