"""Taking a state through time, so that a call that fails changes nothing."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, closing, contextmanager, nullcontext
from functools import partial

import numpy as np
from firedrake import Function

from firedrake_biot.errors import ConvergenceError, InputError
from firedrake_biot.model.problem import BiotProblem
from firedrake_biot.model.tables import SAME_TIME
from firedrake_biot.model.values import ChangeDetector
from firedrake_biot.simulation.results.kept_stress import KeptStress
from firedrake_biot.simulation.results.response import Memory
from firedrake_biot.simulation.results.state import Moment, State
from firedrake_biot.simulation.stepping.balance import MassBalance, mass_balance
from firedrake_biot.simulation.stepping.control import StepControl, StepTooLong
from firedrake_biot.simulation.stepping.equations import Equations, Kind
from firedrake_biot.simulation.stepping.newton import NewtonError
from firedrake_biot.simulation.stepping.nonlinear_equations import NonlinearEquations
from firedrake_biot.simulation.stepping.schedule import Schedule, is_among, next_step
from firedrake_biot.simulation.stepping.schemes import BEYOND, Scheme, Step, backward_euler, sdirk2
from firedrake_biot.simulation.stepping.steady import steady_solves
from firedrake_biot.simulation.stepping.step_system import Settings
from firedrake_biot.simulation.stepping.witness import Solve, Witness

_MOST_CUTS = 10


class Stepper:
    """The equations of a state, and the steps that change it.

    Attributes
    ----------
    last_step
        The step that led to the state, or None after a failure.
    control
        The memory of chosen steps, if any have been chosen since the state was last set.
    previous
        The state at the start of the step.
    """

    def __init__(self, state: State, settings: Settings, scheme: Scheme) -> None:
        self._state, self._settings, self._scheme = state, settings, scheme
        self.previous = Function(state.unknowns.function_space())
        self.equations = self.create_equations("transient")
        self._undrained: Equations | None = None
        self.last_step: Step | None = Step(state.unknowns, (), 0)
        self.control: StepControl | None = None
        self.iterations = self.newton_iterations = 0
        self.witness = Witness()
        self._memory_before: Memory | None = None

    @contextmanager
    def transaction(self) -> Iterator[None]:
        """Let a block change the state, and put everything back if it does not finish."""
        state, self.last_step = self._state, None
        state.pressure.take_changes()
        state.unknowns.dat.copy(self.previous.dat)
        before = state.moment, state.kept, self._undrained, self.iterations
        self._memory_before, self._settings.newton_iterations = state.memory, 0
        try:
            self.last_step = Step(state.unknowns, (), 0)
            yield
            if state.moment.flowing and not self.last_step.stages:
                state.follow_laws()
            state.pressure.update(state.moment.flowing)
            self.newton_iterations = self._settings.newton_iterations
        except BaseException:
            state.memory = self._memory_before
            state.moment, state.kept, self._undrained, self.iterations = before
            state.unknowns.assign(self.previous)
            self.last_step = None
            raise
        finally:
            state.problem.set_clock(state.moment.time, state.moment.after_jump)

    def step(self, dt: float) -> None:
        """Take one step of a given size."""
        if dt == 0:  # so that chosen steps count the undrained response as part of the change
            self._start_control()
        self._advance(self._scheme if dt else backward_euler, dt, self._state.moment.time + dt)

    def steps(self, schedule: Schedule) -> Iterator[None]:
        """Take the steps of a run, one for each item."""
        dt = 0.0
        for stop in schedule.stops:
            while (now := self._state.moment.time) < stop:
                if schedule.tolerance is None:
                    dt, time = next_step(now, stop, schedule.longest, dt)
                    yield from self._advance_or_cut(dt, time, _MOST_CUTS)
                else:
                    dt = self._choose_step(stop, schedule, schedule.tolerance, dt)
                    yield

    def mass_balance(self) -> MassBalance:
        """Return the balance of the last step."""
        if self.last_step is None:
            raise InputError("The last call failed, and left no balance. Take a step, then ask.")
        state, memory = self._state, self._state.memory
        try:
            state.memory = self._memory_before if self.last_step.stages else memory
            return mass_balance(state, self.last_step)
        finally:
            state.memory = memory

    def solve_steady(self) -> None:
        """Go to the drained state under the present loads."""
        with self.transaction():
            self._drain(self._state.problem, after_jump=True)
        self.control = None

    def equilibrate(self, site: BiotProblem) -> None:
        """Go to the drained state of the problem before loading, and keep its stress."""
        with self.transaction():
            with self.solving(site):
                self._drain(site, after_jump=False)
            self.keep_stress()
            self.witness.kept()
        self.control = None

    def solving(self, problem: BiotProblem) -> AbstractContextManager[None]:
        """Tell nonlinear laws, for a while, if a problem is the one before loading."""
        response = self._state.response
        if response is None or problem is self._state.problem:
            return nullcontext()
        return response.equilibrating()

    def keep_stress(self) -> None:
        """Turn the displacement into a kept stress."""
        state = self._state
        kept = self.plus_stress(state.kept, state.displacement)
        if state.response is not None:
            state.response.hand_over(kept)
        state.displacement.zero()
        state.kept = kept

    def plus_stress(self, kept: KeptStress | None, displacement: Function) -> KeptStress:
        """Add to a kept stress what a displacement gives with the present stiffness."""
        problem, displaced = self._state.problem, Function(self.previous.function_space())
        displaced.dat[0].data_wo[:] = displacement.dat.data_ro
        forces = self.equations.action(displaced).dat[0].data_ro
        return (kept or KeptStress.zero(problem.mesh)).plus(problem, displaced, forces)

    def create_equations(self, kind: Kind, problem: BiotProblem | None = None) -> Equations:
        """Return new equations for the state, with the loads of its own problem or another's."""
        state = self._state
        shared = problem or state.problem, state.unknowns, self.previous, self._settings

        def forces() -> Function | None:
            return None if state.kept is None else state.kept.forces

        if state.response is None:
            return Equations(*shared, kind=kind, kept_forces=forces)
        return NonlinearEquations(*shared, state.response, kind=kind, kept_forces=forces)

    def _advance_or_cut(self, dt: float, time: float, cuts_left: int) -> Iterator[None]:
        """Take a step, or if Newton's method fails two of half the size."""
        try:
            self._advance(self._scheme, dt, time)
        except NewtonError:
            if not cuts_left:
                raise
        else:
            yield
            return
        for end in (time - dt / 2, time):
            yield from self._advance_or_cut(dt / 2, end, cuts_left - 1)

    def _advance(
        self, scheme: Scheme, dt: float, time: float, judge: Callable[[Step], None] | None = None
    ) -> None:
        # Nonlinear laws are the user's code, which runs within the step.
        looks_once = ChangeDetector.looking_once if self._state.response is None else nullcontext
        with looks_once(), self.transaction():
            if dt:
                self._undrained = None  # two preconditioners need not share the memory for long
            elif self._undrained is None:
                self._undrained = self.create_equations("undrained")
            equations = self._undrained or self.equations
            step = scheme(equations, self.previous, time, dt)
            if judge is not None:
                judge(step)
            moment = Moment(time, after_jump=dt == 0, flowing=dt > 0)
            solve = Solve(equations.problem, equations.kind, step.stages[-1].duration, moment)
            for stage in step.stages[:-1]:
                self.witness.solved(
                    solve._replace(moment=Moment(stage.time), is_stage=True), stage.state
                )
                solve = solve._replace(beyond=BEYOND)
            self.witness.solved(solve, equations.state)
            equations.finish_step()
            self.witness.finished(equations.problem, moment)
            self._state.moment = moment
            self.last_step, self.iterations = step, step.iterations

    def _start_control(self) -> StepControl:
        """Return the control of the steps, which begins at the present state if there is none."""
        self._state.pressure.take_changes()
        self.control = self.control or StepControl(self._state).begin()
        return self.control

    def _choose_step(self, stop: float, schedule: Schedule, tolerance: float, dt: float) -> float:
        """Take one step that meets the tolerance, and return its size."""
        control, now = self._start_control(), self._state.moment.time
        if is_among(now, schedule.corners):
            control.dt = np.inf
        failures = 0
        for attempt in range(50):
            dt, time = next_step(now, stop, min(control.dt, schedule.longest), dt)
            judge = partial(control.judge, tolerance=tolerance, is_retry=attempt > 0)
            try:
                self._advance(sdirk2, dt, time, judge)
                return dt
            except StepTooLong:
                pass
            except NewtonError:
                failures += 1
                control.dt = dt / 10 if failures < _MOST_CUTS else np.inf
                if failures == _MOST_CUTS:
                    raise
            if control.dt <= 10 * SAME_TIME * abs(now):
                break
        control.dt = np.inf
        raise ConvergenceError(
            f"At time {now:g}, even a step of {dt:g} misses the tolerance {tolerance:g}. "
            "Give loads that jump as a LoadTable, loosen the tolerance, or give the steps yourself."
        )

    def _drain(self, problem: BiotProblem, after_jump: bool) -> None:
        state = self._state
        problem.set_time(state.moment.time, after_jump=after_jump)
        state.flux.zero()  # over so long a time, a passing flow would swamp the first residual
        state.follow_laws()
        idle = tuple(well for well in state.problem.wells if well not in problem.wells)
        moment, counts = Moment(state.moment.time, after_jump, flowing=True, idle=idle), [0]
        create = partial(self.create_equations, problem=problem)
        with closing(steady_solves(problem, self.previous, create)) as solves:
            for kind, dt, iterations in solves:
                solve = Solve(problem, kind, dt, moment, stills=len(counts) == 1)
                self.witness.solved(solve, state.unknowns)
                counts.append(iterations)
        self.equations.finish_step()
        self.witness.finished(problem, moment)
        state.moment, self.iterations = moment, max(counts)
