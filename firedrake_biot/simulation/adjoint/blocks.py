"""A call of a solver, as a block of the tape."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np
from firedrake import Cofunction, Function
from pyadjoint import AdjFloat, Block, get_working_tape
from pyadjoint.block_variable import BlockVariable

from firedrake_biot.errors import InputError
from firedrake_biot.model.values import Variable
from firedrake_biot.simulation.adjoint.graph import Derivative, Results, Vectors
from firedrake_biot.simulation.adjoint.workspace import Setting, Workspace
from firedrake_biot.simulation.constraints.arithmetic import coefficients_of

Result: TypeAlias = Function | Sequence[AdjFloat]
_NO_CONTROL = (
    "The control is a solver's pressure after a change of its state, which later steps do not "
    "read. Give a Function to set_state, and make that the control."
)


@dataclass(frozen=True)
class Call:
    """How to do something again in a `Workspace`, and how to differentiate it.

    Attributes
    ----------
    inputs
        The variables on the tape, each with the one that takes its value in the workspace.
        A state is one mixed Function, because the tape would save all of it for each of its parts.
    compute
        Gives the coefficients of each result. A state counts as three, here and in a derivative.
    fixed
        Those of the inputs, or other things on the tape, that have no derivative, each with why.
    solves_for
        The state that takes the value of the one result, for a derivative that needs it.
    opaque
        The positions of the results that have no derivative, each with why.
    no_control
        The pressure that users see, if it only follows the one that is read.
    """

    name: str
    setting: Setting
    inputs: Mapping[Variable, Variable]
    compute: Callable[[], Sequence[np.ndarray]]
    differentiate: Callable[[], Derivative]
    fixed: Mapping[Any, str] = field(default_factory=dict)
    solves_for: Function | None = None
    opaque: Mapping[int, str] = field(default_factory=dict)
    no_control: Function | None = None


class CallBlock(Block):
    """It holds no values: those are the tape's. Make it while the inputs have theirs."""

    def __init__(self, workspace: Workspace, call: Call) -> None:
        super().__init__()
        self._workspace, self._call = workspace, call
        self._groups: list[slice] = []
        others = [*call.fixed, *([] if call.no_control is None else [call.no_control])]
        variables = [*call.inputs, *(each for each in others if each not in call.inputs)]
        for variable in variables:
            self.add_dependency(variable)
        self._targets = [call.inputs.get(variable) for variable in variables]
        self._causes = [call.fixed.get(variable) for variable in variables]
        get_working_tape().add_block(self)

    def __str__(self) -> str:
        return f"BiotSolver: {self._call.name}"

    def add_results(self, results: Sequence[Result]) -> None:
        """Make some fields, with their present values, or rows of numbers, the outputs."""
        for result in results:
            start = len(self.get_outputs())
            for output in [result] if isinstance(result, Function) else result:
                self.add_output(output.create_block_variable())
            self._groups.append(slice(start, len(self.get_outputs())))

    def prepare_recompute_component(self, inputs: list[Any], relevant_outputs: Any) -> list[Any]:
        with self._lent(inputs):
            return self._as_outputs(self._call.compute())

    def recompute_component(self, inputs: Any, output: Any, index: int, prepared: Any) -> Any:
        return prepared[index]

    def prepare_evaluate_tlm(self, inputs: list[Any], tlm_inputs: Any, outputs: Any) -> list[Any]:
        with self._derivative(inputs) as derivative:
            changes = list(derivative.push(self._changes()))
        for index in self._call.opaque:  # it may never be used, so it can be no error yet
            changes[index] = np.full(len(self.get_outputs()[self._groups[index]]), np.nan)
        return self._as_outputs(changes)

    def evaluate_tlm_component(
        self, inputs: Any, tlm_inputs: Any, output: Any, index: int, prepared: Any
    ) -> Any:
        return prepared[index]

    def prepare_evaluate_adj(self, inputs: list[Any], adj_inputs: Any, relevant: Any) -> Vectors:
        with self._derivative(inputs) as derivative:
            return derivative.pull(self._as_results(adj_inputs), self._wanted(relevant))

    def evaluate_adj_component(
        self, inputs: Any, adj_inputs: Any, variable: BlockVariable, index: int, prepared: Vectors
    ) -> Cofunction | None:
        weights = [prepared.get(part) for part in _parts(self._targets[index])]
        if all(weight is None for weight in weights):
            return None
        return _filled(Cofunction(variable.output.function_space().dual()), weights)

    def prepare_evaluate_hessian(
        self, inputs: list[Any], hessian_inputs: Any, adj_inputs: Any, relevant: Any
    ) -> Vectors:
        weights, seconds = self._as_results(adj_inputs), self._as_results(hessian_inputs)
        changes = self._changes()
        state, change = self._call.solves_for, self.get_outputs()[0].tlm_value
        if state is not None and change is not None:
            changes |= _by_part(state, change)
        with self._derivative(inputs) as derivative:
            return derivative.pull_twice(weights, seconds, changes, self._wanted(relevant))

    def evaluate_hessian_component(
        self,
        inputs: Any,
        hessian_inputs: Any,
        adj_inputs: Any,
        variable: BlockVariable,
        index: int,
        relevant: Any,
        prepared: Vectors,
    ) -> Cofunction | None:
        return self.evaluate_adj_component(inputs, adj_inputs, variable, index, prepared)

    @contextmanager
    def _lent(self, inputs: Sequence[Any], solved: Function | None = None) -> Iterator[None]:
        dependencies = zip(self.get_dependencies(), self._targets, self._causes, strict=True)
        for variable, target, cause in dependencies:
            if variable.is_control and target is None:
                raise InputError(cause or _NO_CONTROL)
        pairs = zip(self._targets, inputs, strict=True)
        values = {target: coefficients_of(each) for target, each in pairs if target is not None}
        if solved is not None:
            values[solved] = coefficients_of(self.get_outputs()[0].saved_output)
        with self._workspace.lent(self._call.setting, values):
            yield

    @contextmanager
    def _derivative(self, inputs: Sequence[Any]) -> Iterator[Derivative]:
        for variable, cause in zip(self.get_dependencies(), self._causes, strict=True):
            if cause is not None and variable.is_control_dependent:
                raise InputError(cause)
        with self._lent(inputs, self._call.solves_for):
            yield self._call.differentiate()

    def _wanted(self, relevant: Sequence[tuple[int, BlockVariable]]) -> list[Function]:
        targets = (self._targets[index] for index, _ in relevant if self._causes[index] is None)
        return [part for target in targets if target is not None for part in _parts(target)]

    def _changes(self) -> Vectors:
        changes: Vectors = {}
        for target, variable in zip(self._targets, self.get_dependencies(), strict=True):
            if variable.tlm_value is not None and isinstance(target, Function):
                changes |= _by_part(target, variable.tlm_value)
        return changes

    def _as_results(self, weights: Sequence[Any]) -> Results:
        """Gather a weight on each output into an array for each result."""
        results: list[np.ndarray | None] = []
        for index, group in enumerate(self._groups):
            first = self.get_outputs()[group.start].output
            if all(weight is None for weight in weights[group]):
                results += [None] * len(_parts(first))
            elif index in self._call.opaque:
                raise InputError(self._call.opaque[index])
            elif isinstance(first, Function):
                results += _by_part(first, weights[group.start]).values()
            else:
                results.append(np.array([weight or 0.0 for weight in weights[group]]))
        return results

    def _as_outputs(self, results: Results) -> list[Any]:
        """The reverse, for values and their changes."""
        outputs: list[Any] = []
        remaining = iter(results)
        for group in self._groups:
            if isinstance(first := self.get_outputs()[group.start].output, Function):
                parts = [next(remaining) for _ in _parts(first)]
                outputs.append(_filled(Function(first.function_space()), parts))
            else:
                values = next(remaining)
                outputs += map(
                    AdjFloat, [0] * (group.stop - group.start) if values is None else values
                )
        assert not list(remaining), "more results than outputs"
        return outputs


def _parts(variable: Any) -> Sequence[Any]:
    """The fields of a mixed Function, or else the variable itself."""
    if isinstance(variable, Function) and len(variable.dat) > 1:
        return variable.subfunctions
    return [variable]


def _by_part(field: Function, values: Function | Cofunction) -> Vectors:
    pairs = zip(_parts(field), values.dat, strict=True)
    return {part: each.data_ro.flatten() for part, each in pairs}


def _filled(function: Any, parts: Results) -> Any:
    for dat, values in zip(function.dat, parts, strict=True):
        if values is not None:
            dat.data_wo[...] = values.reshape(dat.data_ro.shape)
    return function
