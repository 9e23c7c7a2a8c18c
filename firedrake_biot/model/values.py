"""Users' values as UFL expressions, and how to tell when they have changed."""

from collections.abc import Iterable, Sequence
from typing import Any, ClassVar, TypeAlias

import numpy as np
import ufl
from firedrake import Constant, Function
from mpi4py import MPI
from ufl.corealg.traversal import traverse_unique_terminals

from firedrake_biot.errors import InputError

Value: TypeAlias = float | Sequence[Any] | np.ndarray | ufl.core.expr.Expr
"""A number, a Constant, a Function, a UFL expression, or a vector or tensor of those."""


def as_numbers(value: Value) -> np.ndarray | None:
    """Return `value` as an array if it is made of plain numbers, which can never change."""
    if isinstance(value, ufl.core.expr.Expr):
        return None
    if isinstance(value, list | tuple) and any(as_numbers(part) is None for part in value):
        return None
    try:
        numbers = np.asarray(value)
    except ValueError:
        return None
    return numbers.astype(float) if numbers.dtype.kind in "iuf" else None


def as_expression(value: Value, name: str) -> ufl.core.expr.Expr:
    """Return `value` in UFL. Numbers become a Constant, so that they all share one kernel."""
    if isinstance(value, ufl.core.expr.Expr):
        return value
    numbers = as_numbers(value)
    if numbers is not None:
        if np.isnan(numbers).any():
            raise InputError(f"{name} is {value!r}, which holds a NaN. Give a number.")
        return Constant(numbers)
    if isinstance(value, list | tuple | np.ndarray) and np.ndim(np.array(value, dtype=object)):
        parts = [as_expression(part, name) for part in value]
        if len({part.ufl_shape for part in parts}) == 1:
            return ufl.as_tensor(parts)
    raise InputError(
        f"{name} is {value!r}, which has no value in a form. Give a number, a Constant, "
        "a Function, a UFL expression, or a tuple of those."
    )


def as_data(value: Value, name: str, shape: tuple[int, ...]) -> ufl.core.expr.Expr:
    """Return a load or a boundary value in UFL, after checking its shape."""
    expression = as_expression(value, name)
    if expression.ufl_shape != shape:
        wanted = f"a vector of {shape[0]} components" if shape else "a scalar"
        raise InputError(f"{name} is {value!r}, of shape {expression.ufl_shape}. Give {wanted}.")
    numbers = as_numbers(value)
    if numbers is not None and np.isinf(numbers).any():
        raise InputError(f"{name} is {value!r}, which is infinite. Give a finite value.")
    return expression


def as_uniform(value: Value, name: str) -> ufl.core.expr.Expr:
    """Return a scalar in UFL, after checking that it does not vary in space."""
    expression = as_data(value, name, ())
    if not is_uniform(expression):
        raise InputError(
            f"{name} is {value}, which varies in space. Give a number, a Constant, or an "
            "expression of Constants."
        )
    return expression


def is_zero(value: Value) -> bool:
    """Say whether `value` is zero now and always."""
    numbers = as_numbers(value)
    return isinstance(value, ufl.classes.Zero) or (numbers is not None and not numbers.any())


def is_uniform(expression: ufl.core.expr.Expr) -> bool:
    """Say whether `expression` is the same everywhere."""
    return not ufl.domain.extract_domains(expression)


def uniform_value(expression: ufl.core.expr.Expr) -> np.ndarray:
    """Evaluate a uniform expression, with no kernel to compile."""
    if isinstance(expression, Constant):
        return expression.values().reshape(expression.ufl_shape).copy()
    parts = [expression((), component=index) for index in np.ndindex(expression.ufl_shape)]
    return np.array(parts, dtype=float).reshape(expression.ufl_shape)


class Settled:
    """An object whose public attributes go into forms, where a new binding would be ignored."""

    _may_change: ClassVar[tuple[str, ...]] = ()

    def __setattr__(self, name: str, value: object) -> None:
        is_free = name.startswith("_") or name in self._may_change
        if not is_free and vars(self).get(name, value) is not value:
            raise InputError(
                f"{type(self).__name__}.{name} cannot be replaced: the solver would not notice. "
                "To change a value, give a Constant or a Function and assign to it."
            )
        super().__setattr__(name, value)


class ChangeDetector:
    """Tell when the Constants and Functions in some expressions have taken new values.

    It looks at the values themselves: a version counter misses writes through a kept array.
    """

    def __init__(
        self,
        expressions: Iterable[ufl.core.expr.Expr],
        comm: MPI.Comm,
        ignoring: Iterable[ufl.core.expr.Expr] = (),
    ) -> None:
        self._comm = comm
        self._watched = list(variables(expressions) - variables(ignoring))
        self._values: list[bytearray] | None = None

    def changed(self) -> bool:
        """Say, alike on every rank, whether anything changed. The first call says yes."""
        values = [part.data_ro.data for variable in self._watched for part in variable.dat]
        if changed := self._values != values:  # a bytearray compares with a buffer without a copy
            self._values = list(map(bytearray, values))
        return self._comm.allreduce(changed, MPI.LOR)

    def forget(self) -> None:
        """Make the next call of `changed` say yes."""
        self._values = None


def variables(expressions: Iterable[ufl.core.expr.Expr]) -> set[Constant | Function]:
    """Return the Constants and Functions in some expressions."""
    return {
        terminal
        for expression in expressions
        for terminal in traverse_unique_terminals(expression)
        if isinstance(terminal, Constant | Function)
    }
