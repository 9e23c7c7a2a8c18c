"""The equations of one implicit step, with their plates and null spaces."""

from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
import ufl
from firedrake import Cofunction, Constant, Function, TestFunctions, TrialFunctions, assemble

from firedrake_biot.errors import InputError
from firedrake_biot.model.conditions import RigidPlate
from firedrake_biot.model.dirichlet import NodeBC
from firedrake_biot.model.forms import (
    exact_measure,
    fluid_content,
    prestress,
    step_loads,
    step_operator,
)
from firedrake_biot.model.problem import BiotProblem, strong_conditions
from firedrake_biot.model.values import ChangeDetector
from firedrake_biot.simulation.nullspace import PressureMode, RigidMotions, solver_basis
from firedrake_biot.simulation.plates import Plates
from firedrake_biot.simulation.step_system import StepSystem

Kind = Literal["transient", "undrained", "steady"]


class Equations:
    """A backward Euler step from `previous` to `state`, or one of its two limits.

    Parameters
    ----------
    kind
        "undrained" lets no fluid move. "steady" leaves out the storage, and then dt only weighs
        the flow against the solid, for the preconditioner and the norm.
    datum
        A displacement whose stress acts, though it is no part of the state.
    """

    def __init__(
        self,
        problem: BiotProblem,
        state: Function,
        previous: Function,
        solver_parameters: Mapping[str, Any] | str | None,
        options_prefix: str,
        *,
        kind: Kind = "transient",
        datum: Function | None = None,
    ) -> None:
        Z, mesh = state.function_space(), problem.mesh
        self.problem, self.state, self.kind = problem, state, kind
        self._options, self._dt = (solver_parameters, options_prefix), Constant(1.0)
        self._a = step_operator(Z, problem, self._dt)
        self._L = step_loads(Z, problem, self._dt, Function(Z) if kind == "steady" else previous)
        self._bcs = strong_conditions(Z, problem)
        if datum is not None:
            self._L -= prestress(Z, problem, datum)
        if kind == "steady":
            (u, _, p), (_, _, q) = TrialFunctions(Z), TestFunctions(Z)
            self._a += fluid_content(u, p, problem.medium.coefficients) * q * exact_measure(Z)
        if kind == "undrained":
            self._bcs = [bc for bc in self._bcs if bc.function_space_index() == 0]
            self._bcs.append(NodeBC(Z.sub(1), 0, np.arange(Z.sub(1).node_count)))
        self._residual: ufl.Form | None = None

        self._rigid = RigidMotions(problem, Z)
        self._plates = None
        if any(isinstance(condition, RigidPlate) for condition in problem.bcs):
            self._plates = Plates(problem, state, self._rigid.modes)
            self._bcs += self._plates.bcs
            terms = [integral.integrand() for integral in self._a.integrals()]
            self._operator = ChangeDetector(terms, mesh.comm)
        self._moved = None
        if problem.wells or problem.drains or self._plates or self._rigid.modes:
            self._moved = ChangeDetector([mesh.coordinates], mesh.comm)
            self._moved.changed()
        self._material = problem.medium.arrays()
        self._pressure = PressureMode.find(problem, Z, kind == "undrained")
        self.system = self._create_system()

    def _create_system(self) -> StepSystem:
        basis = solver_basis(self.state.function_space(), self._rigid.past_plates, self._pressure)
        return StepSystem(self._a, self._L, self.state, self._bcs, *self._options, nullspace=basis)

    def residual(self) -> Cofunction:
        """The residual of the state. In fixed rows it is the reaction."""
        if self._residual is None:
            self._residual = ufl.action(self._a, self.state) - self._L
        return assemble(self._residual)

    def solve(self, dt: float) -> int:
        """Solve for the loads as they now are, and return the most iterations that a solve took.

        What nothing decides, a rigid motion or the mean pressure, stays as the state has it.
        After an error the state is undefined.
        """
        self._dt.assign(dt)
        self._follow_changes()
        state, rigid, pressure = self.state, self._rigid, self._pressure
        floating = pressure if pressure is not None and not pressure.loads_plates else None
        if self._plates is not None:
            self._plates.hold()
        if rigid.modes:
            rigid.check(assemble(self._L))
            mean_motion = rigid.mean_motion(state)
        if floating is not None:
            mean_pressure = floating.mean_pressure(state)
            self._check_inflow(floating, dt)

        counts = [self.system.solve()]
        if self._plates is not None:
            if self._operator.changed():
                self._plates.forget()
            self._plates.release(
                lambda: counts.append(self.system.solve()), self.residual, pressure
            )

        if rigid.modes:
            rigid.restore(state, mean_motion)
        if floating is not None:
            floating.restore(state, mean_pressure)
        return max(counts)

    def _follow_changes(self) -> None:
        if self._moved is not None and self._moved.changed():
            self._moved.forget()
            raise InputError(
                "The mesh has moved since its wells, drains, plates or rigid motions were placed. "
                "Make the problem and the solver again."
            )
        if (material := self.problem.medium.arrays()) is not self._material:
            Z, before = self.state.function_space(), self._pressure
            self._pressure = PressureMode.find(self.problem, Z, self.kind == "undrained")
            if before is not None or self._pressure is not None:
                self.system = self._create_system()
            self._material = material

    def _check_inflow(self, pressure: PressureMode, dt: float) -> None:
        # With no flow inside, the residual holds the data alone, and so shows their size.
        guess = self.state.copy(deepcopy=True)
        self.state.subfunctions[1].zero()
        for bc in self._bcs:
            bc.apply(self.state)
        pressure.check(self.residual(), self.state, dt)
        self.state.assign(guess)
