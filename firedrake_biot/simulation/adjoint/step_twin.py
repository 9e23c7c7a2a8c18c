"""The equations of a step, and the other changes of a state, as quantities of a graph."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
import ufl
from firedrake import (
    Constant,
    Function,
    TestFunction,
    TestFunctions,
    TrialFunction,
    VectorFunctionSpace,
)
from ufl.core.expr import Expr

from firedrake_biot.model.forms import StepForm, load_terms, storage_term
from firedrake_biot.model.problem import BiotProblem
from firedrake_biot.simulation.adjoint.flow_twin import FlowTwin
from firedrake_biot.simulation.adjoint.prescribed import boundary_values, interpolated_displacement
from firedrake_biot.simulation.adjoint.rules import Copy, Formula, Quantity, Scratch, whole_space
from firedrake_biot.simulation.adjoint.slots import Slots
from firedrake_biot.simulation.adjoint.solid_twin import SolidTwin
from firedrake_biot.simulation.adjoint.twin import Twin
from firedrake_biot.simulation.constraints.arithmetic import coefficients_of, fill
from firedrake_biot.simulation.constraints.supports import as_state, elastic_work
from firedrake_biot.simulation.results.state import State
from firedrake_biot.simulation.stepping.equations import Equations, Kind


class _Operator(Formula):
    """The operator's action on a state. The solver's kernel gives its slopes along the state."""

    def __init__(
        self, twin: "StepTwin", form: ufl.Form, fields: Sequence[Function], is_symmetric: bool
    ) -> None:
        super().__init__(twin.scratch, form)
        self._is_symmetric = is_symmetric
        self._equations: Callable[[], Equations] = twin.equations
        self._indices = {field: index for index, field in enumerate(fields)}
        self._state = twin.scratch.field("state", twin.Z)

    def push(self, source: Function, change: np.ndarray) -> np.ndarray | None:
        if source not in self._indices:
            return super().push(source, change)
        self._state.zero()
        self._state.dat[self._indices[source]].data_wo[:] = change
        return coefficients_of(self._equations().action(self._state))

    def pull(self, source: Function, weight: np.ndarray) -> np.ndarray | None:
        if source not in self._indices or not self._is_symmetric:
            return super().pull(source, weight)
        fill(self._state, weight)
        return self._equations().action(self._state).dat[self._indices[source]].data_ro.copy()

    def bend(
        self, source: Function, weight: np.ndarray, other: Function, change: np.ndarray
    ) -> np.ndarray | None:
        is_linear = source in self._indices and other in self._indices
        return None if is_linear else super().bend(source, weight, other, change)


class StepTwin(Twin):
    """A `Twin` with a state in it.

    Parameters
    ----------
    problem
        The state's own, or that before loading.
    equations
        Gives those whose operator is meant, prepared for the present data and for `dt`.
    """

    def __init__(
        self,
        problem: BiotProblem,
        state: State,
        slots: Slots,
        scratch: Scratch,
        drag: str,
        equations: Callable[[], Equations],
    ) -> None:
        super().__init__(problem, scratch)
        self.Z, self.slots, self.equations = state.unknowns.function_space(), slots, equations
        self.dt, self._drag = Constant(1.0), drag
        self._size = len(coefficients_of(state.unknowns))
        self.solid = SolidTwin(self, slots, state.response, problem is state.problem)
        self.flow = FlowTwin(self, slots.now[1], slots.now[2], drag)
        self._residuals: dict[tuple[bool, float], Quantity] = {}

    def residual(self, kind: Kind, beyond: float) -> Quantity:
        """That of a solve, which may start `beyond` a stage."""
        key, slots = (kind == "steady", beyond), self.slots
        if key not in self._residuals:
            if kind == "steady":
                terms = self._operator(slots.now, stores_fluid=False) + self._forces
            else:
                terms = self.balance + self._excess_stored + self._stored(slots.before, 1 - beyond)
                terms += self._stored(slots.stage.subfunctions, beyond) if beyond else []
            self._residuals[key] = terms
        return self._residuals[key]

    @cached_property
    def balance(self) -> Quantity:
        """A residual that is right in the rows of the solid."""
        return self._operator(self.slots.now) + self._forces

    def boundary(self, kind: Kind) -> list[Quantity]:
        """The boundary values of the three fields."""
        return [self._boundary[0], [], []] if kind == "undrained" else self._boundary

    def assigned(self, displacement: Expr | None, pressure: Expr | None) -> list[Quantity]:
        """The three fields after `State.assign`."""
        fields: list[Quantity] = [[Copy(field)] for field in self.slots.now]
        if displacement is not None:
            fields[0] = interpolated_displacement(self, displacement, whole_space(self.Z.sub(0)))
        if pressure is not None:
            fields[1:] = [], self.in_cells(self.problem.medium.in_pores(pressure))
        return fields

    @cached_property
    def finished(self) -> list[Quantity]:
        """The functions of the `Memory` after `finish_step`."""
        (past, softening), forces = self.solid.advanced(), self.slots.memory.forces
        test = TestFunction(forces.function_space())
        return [[Copy(past)], [Copy(forces), *self.solid.shear_forces(softening, test)]]

    @cached_property
    def kept(self) -> list[Quantity]:
        """The displacement, and `Slots.of_past`, after `Stepper.keep_stress`."""
        slots, u, Z = self.slots, self.slots.now[0], self.Z
        displaced = [u, *Function(Z).subfunctions[1:]]
        forces = self.define(Function(Z), self._operator(displaced) + self._excess_forces)
        springs = [elastic_work(self.problem, each, Z) for each in self.problem.bcs]
        added: list[Quantity] = [
            [Copy(u)],
            self.in_cells(self.solid.own_stress),
            [Copy(forces, size=len(u.dat.data_ro))],
            self.wall_forces(
                [-self.acting_on(displaced, each) for each in springs if each is not None]
            ),
        ]
        pairs = zip(slots.kept.functions.values(), added, strict=True)
        past = [] if self.problem.medium.laws is None else [self.solid.handed_over(), []]
        return [[], *([Copy(field), *terms] for field, terms in pairs), *past]

    def acting_on(self, fields: Sequence[Function], operator: ufl.Form) -> ufl.Form:
        """The action of a bilinear form on three fields."""
        u, w, p = fields
        return ufl.replace(operator, {TrialFunction(self.Z): ufl.as_vector([*u, *w, p])})

    def wall_forces(self, works: Sequence[ufl.Form]) -> Quantity:
        """The sum of some `facet_forces`, as a vector on each facet."""
        test, terms = TestFunction(VectorFunctionSpace(self.mesh, "HDiv Trace", 0)), []
        for axis, direction in enumerate(np.eye(self.cells.dim) if works else ()):
            shift = Function(self.cell_space(direction.shape))
            shift.dat.data_wo_with_halos[:] = direction
            for work in works:
                work = ufl.replace(work, {TestFunction(self.Z): as_state(shift)})
                integrals = work.integrals_by_type("exterior_facet")
                terms += [each.reconstruct(each.integrand() * test[axis]) for each in integrals]
        return self.formula(ufl.Form(terms))

    def _operator(self, fields: Sequence[Function], stores_fluid: bool = True) -> Quantity:
        form = StepForm(self.Z, self.problem, self.dt, self._drag, stores_fluid).linearisation
        return [_Operator(self, self.followed(self.acting_on(fields, form)), fields, stores_fluid)]

    @cached_property
    def _boundary(self) -> list[Quantity]:
        return boundary_values(self, self.Z)

    @cached_property
    def _forces(self) -> Quantity:
        """The terms of a residual that neither the operator nor the stored fluid has."""
        loads = load_terms(self.Z, self.problem, self.dt)
        terms = [rule for load in loads for rule in self.formula(load, -1.0)]
        return [*terms, Copy(self.slots.kept.forces, size=self._size), *self._excess_forces]

    @cached_property
    def _excess_forces(self) -> Quantity:
        if not self.solid.has_solids:
            return []
        remembered = Copy(self.slots.memory.forces, size=self._size)
        return [remembered, *self.solid.excess_forces(TestFunctions(self.Z)[0])]

    @cached_property
    def _excess_stored(self) -> Quantity:
        return self._excess_content(self.slots.now, -1.0)

    def _stored(self, fields: Sequence[Function], share: float) -> Quantity:
        linear = self.formula(storage_term(self.Z, self.problem, tuple(fields)), share)
        return linear + self._excess_content(fields, share)

    def _excess_content(self, fields: Sequence[Function], share: float) -> Quantity:
        if (excess := self.solid.excess_content(fields)) is None:
            return []
        geometry, q = self.problem.geometry, TestFunctions(self.Z)[2]
        return self.formula(geometry.weighted(excess * q * geometry.centroid_measure), share)
