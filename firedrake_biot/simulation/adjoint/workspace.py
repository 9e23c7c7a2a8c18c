"""A solver, lent to the tape to do a call again or to differentiate it."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from functools import cached_property
from typing import NamedTuple

import numpy as np
from firedrake import Function

from firedrake_biot.errors import InputError
from firedrake_biot.model.problem import BiotProblem
from firedrake_biot.model.values import Variable
from firedrake_biot.simulation.adjoint.graph import Derivative, Explicit
from firedrake_biot.simulation.adjoint.implicit import Implicit
from firedrake_biot.simulation.adjoint.observations import Observations
from firedrake_biot.simulation.adjoint.rules import Quantity, Scratch
from firedrake_biot.simulation.adjoint.slots import Slots
from firedrake_biot.simulation.adjoint.step_twin import StepTwin
from firedrake_biot.simulation.constraints.arithmetic import coefficients_of, fill
from firedrake_biot.simulation.results.state import Moment, State
from firedrake_biot.simulation.stepping.equations import Equations, Kind
from firedrake_biot.simulation.stepping.stepper import Stepper
from firedrake_biot.simulation.stepping.witness import Solve


class Setting(NamedTuple):
    """What a call depends on besides the values of fields."""

    problem: BiotProblem
    moment: Moment
    has_kept: bool


class Workspace:
    """All calls on a tape share the solver's own equations, and so its set-up."""

    def __init__(self, state: State, stepper: Stepper) -> None:
        self.state, self._stepper, self._scratch = state, stepper, Scratch()
        self.slots = Slots(state, stepper.previous)
        self._equations: dict[tuple[BiotProblem, Kind], Equations] = {}
        self._twins: dict[tuple[BiotProblem, str], StepTwin] = {}
        self._observations: dict[tuple[StepTwin, bool], Observations] = {}
        self._prepared: Equations | None = None

    @contextmanager
    def lent(self, setting: Setting, values: Mapping[Variable, np.ndarray]) -> Iterator[None]:
        """Give some fields other values for a while, and leave the solver as it was."""
        state, slots = self.state, self.slots
        shown = coefficients_of(state.pressure.function), state.pressure.as_shown.copy()
        states = state.unknowns, self._stepper.previous
        borrowed = {*values, *states, state.problem.time, *state.problem.tables}
        own_values = {variable: coefficients_of(variable) for variable in borrowed}
        own_past = state.moment, state.kept, state.memory
        try:
            state.pressure.show(shown[0].copy())
            for variable, each in values.items():
                fill(variable, each)
            state.moment, self._prepared = setting.moment, None
            slots.write_past(setting.has_kept)
            setting.problem.set_time(state.moment.time, after_jump=state.moment.after_jump)
            with self._stepper.solving(setting.problem):
                yield
        finally:
            state.moment, state.kept, state.memory = own_past
            state.problem.set_clock(state.moment.time, state.moment.after_jump)
            state.pressure.show(shown[1])
            fill(state.pressure.function, shown[0])
            for variable, each in own_values.items():
                fill(variable, each)

    def solve(self, solve: Solve) -> Sequence[Function]:
        """Do a solve again, from the slots' state before it."""
        state, slots = self.state, self.slots
        state.unknowns.assign(slots.stage if solve.beyond else self._stepper.previous)
        if solve.stills:
            state.flux.zero()
        state.follow_laws()
        equations = self._equations_for(solve.problem, solve.kind)
        with (
            equations.starting_beyond(slots.stage, solve.beyond) if solve.beyond else nullcontext()
        ):
            equations.solve(solve.dt)
        return slots.now

    def finish(self) -> Sequence[Function]:
        """Make the state a part of the materials' past again."""
        self.state.follow_laws()
        self._stepper.equations.finish_step()
        assert self.state.memory is not None
        return list(self.state.memory.functions.values())

    def keep(self) -> Sequence[Function]:
        """Turn the displacement into a kept stress again."""
        state = self.state
        state.follow_laws()
        self._stepper.keep_stress()
        return [state.displacement, *state.past_functions()]

    def of_solve(self, solve: Solve) -> Derivative:
        """The derivative of a solve that has led to the state."""
        self.state.follow_laws()
        if not self._is_symmetric:
            raise InputError(
                "A condition adds a term to the operator that is not symmetric, and the adjoint "
                "solve relies on symmetry. Write the term so that it is."
            )
        twin = self._twin(solve.problem)
        self._prepared = equations = self._equations_for(solve.problem, solve.kind)
        equations.prepare(solve.dt)
        twin.dt.assign(solve.dt)
        residual, boundary = twin.residual(solve.kind, solve.beyond), twin.boundary(solve.kind)
        return Implicit(twin, equations, residual, boundary, self.slots.before)

    def of_change(
        self, results: Callable[[StepTwin], Sequence[Quantity]], needs_laws: bool = True
    ) -> Derivative:
        """The derivative of any other change of the state."""
        if needs_laws:
            self.state.follow_laws()
        twin = self._twin(self.state.problem)
        return Explicit(twin, results(twin))

    def of_observation(self, results: Callable[[Observations], Sequence[Quantity]]) -> Derivative:
        """The derivative of something that follows from the state."""
        key = twin, flowing = self._twin(self.state.problem), self.state.moment.flowing
        if key not in self._observations:
            self._observations[key] = Observations(twin, self.state, flowing)
        return Explicit(twin, results(self._observations[key]))

    @cached_property
    def _is_symmetric(self) -> bool:
        has_terms = any(condition.needs_solver for condition in self.state.problem.bcs)
        return not has_terms or self._stepper.equations.is_symmetric()

    def _twin(self, problem: BiotProblem) -> StepTwin:
        key = _, drag = problem, "plain" if problem.cell_drag.flat_cells() is None else "adapted"
        if key not in self._twins:
            shared = self.state, self.slots, self._scratch
            self._twins[key] = StepTwin(problem, *shared, drag, self._meant_equations)
        self._twins[key].forget_values()
        return self._twins[key]

    def _meant_equations(self) -> Equations:
        """Outside a solve only the rows of the solid count, and any equations have those."""
        return self._prepared or self._stepper.equations

    def _equations_for(self, problem: BiotProblem, kind: Kind) -> Equations:
        if problem is self.state.problem and kind == "transient":
            return self._stepper.equations
        if (problem, kind) not in self._equations:
            self._equations[problem, kind] = self._stepper.create_equations(kind, problem)
        return self._equations[problem, kind]
