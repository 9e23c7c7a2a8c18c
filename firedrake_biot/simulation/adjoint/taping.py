"""Putting what a solver does on the tape of `firedrake.adjoint`."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from copy import deepcopy
from functools import cache, cached_property, partial, wraps
from typing import Any, ParamSpec, TypeVar

import numpy as np
from firedrake import Function
from pyadjoint import AdjFloat, annotate_tape, get_working_tape, stop_annotating
from ufl.core.expr import Expr

from firedrake_biot.errors import InputError
from firedrake_biot.model.problem import BiotProblem
from firedrake_biot.model.values import Value, Variable, as_expression, variables
from firedrake_biot.simulation.adjoint.blocks import Call, CallBlock
from firedrake_biot.simulation.adjoint.graph import Derivative, Explicit, Graph
from firedrake_biot.simulation.adjoint.observations import Observations
from firedrake_biot.simulation.adjoint.rules import Copy, Quantity
from firedrake_biot.simulation.adjoint.sources import Sources, data_of, notice_changes
from firedrake_biot.simulation.adjoint.workspace import Setting, Workspace
from firedrake_biot.simulation.constraints.arithmetic import coefficients_of, fill
from firedrake_biot.simulation.results.state import Moment, State
from firedrake_biot.simulation.stepping.stepper import Stepper
from firedrake_biot.simulation.stepping.witness import Solve, Witness

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


def refuse_on_tape(what: str) -> None:
    """Raise an error if annotation is on."""
    if annotate_tape():
        raise InputError(
            f"{what} cannot be differentiated, and annotation is on. If no derivative is to pass "
            "through it, call it within `with stop_annotating():`."
        )


class Taping(Witness):
    """The link between one solver and the tape. With annotation off it does nothing.

    The calls of a step wait until all have succeeded, so one that fails leaves no block.
    """

    def __init__(self, state: State, stepper: Stepper) -> None:
        self._state, self._stepper, self._problem = state, stepper, state.problem
        self._waiting: list[tuple[Call, dict[Function, np.ndarray]]] = []
        self._showing: CallBlock | None = None  # the last that tied the two pressures together
        self._has_kept = False

    @contextmanager
    def changing(self, *arguments: object) -> Iterator[None]:
        """Record a change of the state, for some arguments that have no derivative."""
        if not annotate_tape():
            try:
                yield
            finally:
                self._leave_tape()
            return
        if self._problem.bores is not None:
            refuse_on_tape("A problem with a Bore (a Well can)")
        with stop_annotating():
            self._catch_up()
            given = variables(each for each in arguments if isinstance(each, Expr))
            self._arguments = dict.fromkeys(
                given, "A control sets a time or a step, which have no derivative."
            )
            start = {field: coefficients_of(field) for field in self._fields_of_state()}
            self._waiting, self._stepper.witness = [], self
            try:
                yield
            finally:
                self._stepper.witness = Witness()
            self._add_waiting(start)

    def each_of(self, steps: Iterator[None], *arguments: object) -> Iterator[None]:
        """Record some steps, each before it is yielded."""
        while True:
            with self.changing(*arguments):
                is_over = next(steps, True)
            if is_over:
                return
            yield

    def solved(self, solve: Solve, result: Function) -> None:
        work, unknowns = self._workspace, self._state.unknowns
        stage = work.slots.stage
        inputs = {unknowns: self._stepper.previous} | ({stage: stage} if solve.beyond else {})
        call = self._call(
            "solve",
            Setting(solve.problem, solve.moment, self._has_kept),
            _as_arrays(partial(work.solve, solve)),
            partial(work.of_solve, solve),
            inputs,
            solves_for=unknowns,
        )
        self._wait(call, [stage if solve.is_stage else unknowns], [result])

    def finished(self, problem: BiotProblem, moment: Moment) -> None:
        work, response = self._workspace, self._state.response
        if response is not None and response.solids:
            setting = Setting(problem, moment, self._has_kept)
            differentiate = partial(work.of_change, lambda twin: twin.finished)
            call = self._call("end of step", setting, _as_arrays(work.finish), differentiate)
            self._wait(
                call,
                *(list(each.functions.values()) for each in (work.slots.memory, response.memory)),
            )

    def kept(self) -> None:
        work, state = self._workspace, self._state
        differentiate = partial(work.of_change, lambda twin: twin.kept)
        call = self._call("kept stress", self._setting(), _as_arrays(work.keep), differentiate)
        self._has_kept = True
        self._wait(
            call,
            [state.displacement, *work.slots.of_past(True)],
            [state.displacement, *state.past_functions()],
        )

    def assigned(self, displacement: Value | None, pressure: Value | None) -> None:
        """Take note of `State.assign`, within `changing`."""
        if self._stepper.witness is not self or (displacement is None and pressure is None):
            return
        work, state = self._workspace, self._state
        values = [
            None if each is None else as_expression(each, "") for each in (displacement, pressure)
        ]

        def assign() -> Sequence[Function]:
            state.assign(*values)
            return work.slots.now

        given = Sources(self._problem, [each for each in values if each is not None])
        differentiate = partial(work.of_change, cache(lambda twin: twin.assigned(*values)), False)
        call = self._call(
            "set_state", self._setting(), _as_arrays(assign), differentiate, more=given
        )
        self._wait(call, [state.unknowns], [state.unknowns])

    def observe(self, name: str, compute: Callable[..., Any], *arguments: Any) -> Any:
        """Return what a method of the solver does, on the tape: see `Observations`."""
        arguments = deepcopy(arguments)  # the user may write to a point later

        def parts() -> dict[str, Any]:
            result = compute(*arguments)
            return result if isinstance(result, dict) else {name: result}

        def quantities(observations: Observations) -> list[Quantity]:
            found = getattr(observations, name)(*arguments)
            found = found if isinstance(found, dict) else {name: found}
            return [found.get(key, []) for key in keys]

        if self._problem.bores is not None:
            refuse_on_tape("A problem with a Bore (a Well can)")
        with stop_annotating():
            self._catch_up()
            results = {key: _taped(value) for key, value in parts().items()}
            keys = list(results)
            opaque = {
                index: f"The {key} of a probe has no derivative. Use the field of {key}()."
                for index, key in enumerate(keys)
                if key not in (name, "displacement", "pressure")
            }
            call = self._observation(name, lambda: list(parts().values()), quantities, opaque)
            outputs = [
                each if isinstance(each, Function) else list(each.flat) for each in results.values()
            ]
            CallBlock(self._workspace, call).add_results(outputs)
        results = {
            key: each if isinstance(each, Function) else each[()] for key, each in results.items()
        }
        return results.get(name, results)

    @cached_property
    def _workspace(self) -> Workspace:
        return Workspace(self._state, self._stepper)

    @cached_property
    def _sources(self) -> Sources:
        return Sources(self._problem, data_of(self._problem, self._state.unknowns.function_space()))

    def _fields_of_state(self) -> list[Function]:
        past = self._workspace.slots.of_past(self._has_kept)
        return [self._state.unknowns, self._state.pressure.function, *past]

    def _setting(self) -> Setting:
        return Setting(self._problem, self._state.moment, self._has_kept)

    def _call(
        self,
        name: str,
        setting: Setting,
        compute: Callable[[], Sequence[np.ndarray]],
        differentiate: Callable[[], Derivative],
        inputs: Mapping[Variable, Variable] | None = None,
        more: Sources | None = None,
        **others: Any,
    ) -> Call:
        """A call that reads the problem's data, the past, and the state unless given `inputs`."""
        slots, sources = self._workspace.slots, [self._sources, *filter(None, [more])]
        shown = self._state.pressure.function
        read = [*(() if inputs else [self._state.unknowns]), *slots.of_past(setting.has_kept)]
        read += [variable for each in sources for variable in each.variables]
        fixed = {key: cause for each in sources for key, cause in each.fixed.items()}
        if self._showing is not None and self._showing.get_outputs()[0].output is shown:
            others["no_control"] = shown
        inputs = {**(inputs or {}), **{variable: variable for variable in read}}
        return Call(
            name, setting, inputs, compute, differentiate, fixed | self._arguments, **others
        )

    def _observation(
        self,
        name: str,
        compute: Callable[[], Sequence[Any]],
        quantities: Callable[[Observations], Sequence[Quantity]],
        opaque: Mapping[int, str],
    ) -> Call:
        state, work = self._state, self._workspace

        def show() -> None:
            state.follow_laws()
            state.pressure.update(state.moment.flowing)

        def observe() -> Sequence[Any]:
            show()
            return compute()

        def differentiate() -> Derivative:
            show()
            return work.of_observation(quantities)

        return self._call(name, self._setting(), _as_arrays(observe), differentiate, opaque=opaque)

    def _wait(self, call: Call, outputs: Sequence[Function], results: Sequence[Function]) -> None:
        self._waiting.append((call, dict(zip(outputs, map(coefficients_of, results), strict=True))))

    def _add_waiting(self, start: Mapping[Function, np.ndarray]) -> None:
        """Go through the states again, so that the tape can save each."""
        state = self._state
        end = {field: coefficients_of(field) for field in (state.unknowns, state.pressure.function)}
        if self._waiting:
            _fill_all(start)
            for call, results in self._waiting:
                notice_changes([each for each in call.inputs if each not in start], state.unknowns)
                block = CallBlock(self._workspace, call)
                _fill_all(results)
                block.add_results(list(results))
            _fill_all(end)
            shown = state.pressure.function
            call = self._observation(
                "pressure", lambda: [shown], lambda each: [each.pressure()], {}
            )
            self._waiting, self._showing = [], CallBlock(self._workspace, call)
            self._showing.add_results([shown])
        self._problem.time.create_block_variable()

    def _catch_up(self) -> None:
        """Let the tape see what has happened to the state and the data since the last call."""
        state, slots = self._state, self._workspace.slots
        self._has_kept, self._arguments = state.kept is not None, {}
        slots.read_past()
        state.pressure.take_changes()
        shown = state.pressure.function
        fields = [state.displacement, state.flux, shown, *slots.of_past(self._has_kept)]
        notice_changes([*fields, *self._sources.variables], state.unknowns)
        block = self._showing
        tied = [] if block is None else [*block.get_dependencies(), *block.get_outputs()]
        if shown.block_variable not in tied or block not in reversed(
            get_working_tape().get_blocks()
        ):
            self._adopt_pressure()

    def _adopt_pressure(self) -> None:
        """Let the state's pressure follow that which the user sees, and may have set."""
        shown, unknown = self._state.pressure.function, self._workspace.slots.now[2]
        offset = coefficients_of(unknown) - coefficients_of(shown)  # in flat cells
        call = Call(
            "new pressure",
            self._setting()._replace(has_kept=False),
            {shown: shown},
            lambda: [coefficients_of(shown) + offset],
            lambda: Explicit(Graph(), [[Copy(shown)]]),
        )
        self._showing = CallBlock(self._workspace, call)
        self._showing.add_results([unknown])

    def _leave_tape(self) -> None:
        """After a change that is not recorded, the state is new data to the tape."""
        if self._showing is not None:
            self._showing = None
            for field in self._fields_of_state():
                field.create_block_variable()


def observed(method: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Put the result of a solver's method on the tape. `Observations` has its twin."""

    @wraps(method)
    def recorded(solver: Any, *arguments: Any, **keywords: Any) -> Any:
        compute: Callable[..., Any] = partial(method, solver)
        if not annotate_tape():
            return compute(*arguments, **keywords)
        if keywords.pop("recovered", False):
            refuse_on_tape("A recovered field")
        return solver._taping.observe(method.__name__, compute, *arguments, *keywords.values())

    return recorded  # type: ignore[return-value]


def _as_arrays(compute: Callable[[], Sequence[Any]]) -> Callable[[], list[np.ndarray]]:
    return lambda: [
        coefficients_of(each) if isinstance(each, Function) else np.ravel(each)
        for each in compute()
    ]


def _taped(value: Any) -> Any:
    """A Function as it is, or else an array of numbers that the tape can follow."""
    if isinstance(value, Function):
        return value
    return np.array([AdjFloat(each) for each in np.ravel(value)], dtype=object).reshape(
        np.shape(value)
    )


def _fill_all(values: Mapping[Function, np.ndarray]) -> None:
    for field, each in values.items():
        fill(field, each)
