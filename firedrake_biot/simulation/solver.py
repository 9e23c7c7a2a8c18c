"""The solver that a modeller uses."""

from collections.abc import Mapping
from typing import Any

from firedrake import Constant, Function
from firedrake.petsc import PETSc

from firedrake_biot.model.forms import as_time_step, bilinear_form, linear_form
from firedrake_biot.model.problem import BiotProblem, dirichlet_bcs
from firedrake_biot.model.spaces import FIELDS, function_space, interpolate_displacement
from firedrake_biot.model.values import Value, as_data, uniform_value
from firedrake_biot.simulation.step_system import StepSystem


class BiotSolver:
    """Step a `BiotProblem` through time, from rest.

    Parameters
    ----------
    problem
        What to solve.
    solver_parameters
        PETSc options. A whole preset replaces the default, and other keys go over it one by one.
    options_prefix
        The prefix of the options on the command line, which go over both. It is "biot_" by default.

    Attributes
    ----------
    displacement, flux, pressure
        The present state. `flux` is the Darcy velocity.
    iterations
        The Krylov iterations of the last step.
    """

    def __init__(
        self,
        problem: BiotProblem,
        *,
        solver_parameters: Mapping[str, Any] | str | None = None,
        options_prefix: str | None = None,
    ) -> None:
        self.problem = problem
        Z = function_space(problem.mesh)
        self._state, self._previous = Function(Z), Function(Z)
        self.displacement, self.flux, self.pressure = self._state.subfunctions
        for field, name in zip(self._state.subfunctions, FIELDS, strict=True):
            field.rename(name)
        self.iterations = 0
        self._time, self._dt = problem.start_time, Constant(1.0)
        prefix = "biot" if options_prefix is None else options_prefix.removesuffix("_")
        self._system = StepSystem(
            bilinear_form(Z, problem.medium, self._dt),
            linear_form(Z, problem, self._dt, self._previous),
            self._state,
            dirichlet_bcs(Z, problem),
            solver_parameters,
            prefix and f"{prefix}_",
        )

    @property
    def time(self) -> float:
        """The time of the present state."""
        return self._time

    @property
    def ksp(self) -> PETSc.KSP:
        """The Krylov solver of the last step."""
        return self._system.ksp

    def set_state(
        self,
        *,
        displacement: Value | None = None,
        pressure: Value | None = None,
        time: float | None = None,
    ) -> None:
        """Set any of the displacement, the pressure and the time."""
        if time is not None:
            self._time = float(time)
        self.problem.time.assign(self._time)
        if displacement is not None:
            shape = self.displacement.ufl_shape
            interpolate_displacement(
                self.displacement, as_data(displacement, "displacement", shape)
            )
        if pressure is not None:
            self.pressure.interpolate(as_data(pressure, "pressure", ()))

    def step(self, dt: float) -> None:
        """Take one backward Euler step. If it fails, the state and the time stay as they were."""
        dt = float(uniform_value(as_time_step(dt)))
        self.problem.medium.arrays()  # checks a material that has changed
        self._previous.assign(self._state)
        try:
            self._dt.assign(dt)
            self.problem.time.assign(self._time + dt)
            self.iterations = self._system.solve()
        except BaseException:
            self._state.assign(self._previous)
            self.problem.time.assign(self._time)
            raise
        self._time += dt
