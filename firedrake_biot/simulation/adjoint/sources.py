"""The user's Functions and Constants that a call depends on, as the tape sees them."""

import warnings
from collections.abc import Iterable, Iterator, Sequence
from itertools import compress
from typing import Any

import numpy as np
import ufl
from firedrake import Constant, Function, TestFunctions, TrialFunctions
from mpi4py import MPI
from pyadjoint import get_working_tape
from ufl.core.expr import Expr

from firedrake_biot.model.problem import BiotProblem
from firedrake_biot.model.spaces import Space
from firedrake_biot.model.tables import LoadTable
from firedrake_biot.model.values import Variable, mixed_wholes, own, users_variables
from firedrake_biot.simulation.constraints.arithmetic import coefficients_of


class Sources:
    """Those in a problem, and in any other expressions.

    Attributes
    ----------
    variables
        All but the time and the tables, which a call's moment sets.
    fixed
        Whatever would change a result but has no derivative, each with why.
    """

    def __init__(self, problem: BiotProblem, expressions: Sequence[Expr]) -> None:
        self.variables = [
            each
            for each in users_variables(expressions)
            if each is not problem.time and not isinstance(each, LoadTable)
        ]
        self.fixed: dict[Any, str] = {
            problem.mesh: "A control moves the mesh, and BiotSolver has no derivative by its shape."
        }
        smooth = _outside_conditions(expressions)
        for variable in self.variables:
            if isinstance(variable, Constant):
                self.fixed[variable] = (
                    "A control is a Constant, or decides one, and a Constant has no derivative. "
                    'Give a Function in the space "R".'
                )
            elif variable not in smooth:
                self.fixed[variable] = (
                    f"The control {variable.name()} only decides a condition, so its derivative "
                    "would be zero. Blend the two values smoothly, as with tanh."
                )
        for whole in mixed_wholes(self.variables):
            self.fixed[whole] = (
                "A control is a mixed Function. Give each part as a Function of its own."
            )


def data_of(problem: BiotProblem, Z: Space) -> list[Expr]:
    """A problem's data, and the terms of its conditions, in which a user's own may have more."""
    data, dt = problem.expressions(), own(Constant(1.0))
    for condition in problem.bcs:
        operator = condition.operator(problem, TrialFunctions(Z), TestFunctions(Z), dt)
        for term in (operator, condition.load(Z, problem, dt)):
            data += (
                [each.integrand() for each in term.integrals()]
                if isinstance(term, ufl.Form)
                else []
            )
    return data + [each.value for each in problem.edged]


def _outside_conditions(expressions: Iterable[Expr]) -> set[Expr]:
    """The nodes of some expressions that can be reached through no comparison and no sign."""
    seen, waiting = set(), list(expressions)
    while waiting:
        if (node := waiting.pop()) not in seen and not isinstance(node, ufl.classes.Condition):
            seen.add(node)
            waiting += node.ufl_operands
    return seen


def notice_changes(variables: Sequence[Variable], state: Function) -> None:
    """Bring the tape up to date with values that were written behind its back.

    Some may be fields of the mixed `state`, which the tape holds as a whole.
    """
    differs = np.array([_differs_from_tape(variable, state) for variable in variables])
    state.comm.Allreduce(MPI.IN_PLACE, differs, MPI.LOR)
    for variable in compress(variables, differs):
        held = state if variable in state.subfunctions else variable
        if held.block_variable not in _on_tape():
            held.block_variable.save_output()
            continue
        held.create_block_variable()
        if isinstance(variable, Function):
            warnings.warn(
                f"{variable.name()} has other values than the tape holds for it. From here on it "
                "counts as new data, which follow no control. To keep it on the tape, change it "
                "with assign or interpolate while annotation is on.",
                stacklevel=2,
            )


def _differs_from_tape(variable: Variable, state: Function) -> bool:
    saved = variable.block_variable.checkpoint
    if variable in state.subfunctions:
        whole, position = state.block_variable.checkpoint, state.subfunctions.index(variable)
        saved = whole.subfunctions[position] if isinstance(whole, Function) else None
    is_at_hand = isinstance(saved, Function | Constant)
    return is_at_hand and not np.array_equal(coefficients_of(saved), coefficients_of(variable))


def _on_tape() -> Iterator[Any]:
    for block in reversed(get_working_tape().get_blocks()):
        yield from (*block.get_dependencies(), *block.get_outputs())
