"""Users' values as UFL expressions, and how to tell when they have changed."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from copy import copy
from functools import wraps
from numbers import Real
from typing import Any, ClassVar, ParamSpec, Self, TypeAlias, TypeVar
from weakref import WeakKeyDictionary, WeakSet, ref

import numpy as np
import ufl
from firedrake import Constant, Function, MeshGeometry
from mpi4py import MPI
from pyadjoint import AdjFloat, annotate_tape, stop_annotating
from pyop2 import Dat
from ufl.algorithms import expand_derivatives, expand_indices
from ufl.corealg.traversal import traverse_unique_terminals, unique_pre_traversal

from firedrake_biot.errors import InputError

Value: TypeAlias = float | Sequence[Any] | np.ndarray | ufl.core.expr.Expr
"""A number, a Constant, a Function, a UFL expression, or a vector or tensor of those."""

Variable: TypeAlias = Constant | Function

_ON_A_MESH = (ufl.classes.FormArgument, ufl.classes.GeometricQuantity)
_OWN: WeakSet[Variable] = WeakSet()
_WHOLES: WeakKeyDictionary[Function, ref[Function]] = WeakKeyDictionary()
_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")
_Kind = TypeVar("_Kind", Constant, Function)


def as_numbers(value: Value) -> np.ndarray | None:
    """Return `value` as an array if it is made of plain numbers, which can never change."""
    if isinstance(value, ufl.core.expr.Expr):
        return None
    check_not_taped(value)
    if isinstance(value, list | tuple) and any(as_numbers(part) is None for part in value):
        return None
    try:
        numbers = np.asarray(value)
    except ValueError:
        return None
    return numbers.astype(float) if numbers.dtype.kind in "iuf" else None


def check_not_taped(value: object) -> None:
    """Raise an error if some numbers would leave the tape of `firedrake.adjoint` unnoticed."""
    if not annotate_tape():
        return
    if isinstance(value, list | tuple) or getattr(value, "dtype", None) == np.dtype(object):
        for part in value.flat if isinstance(value, np.ndarray) else value:  # type: ignore[attr-defined]
            check_not_taped(part)
    elif isinstance(value, AdjFloat):
        raise InputError(
            f"The number {value:g} is on the tape, but would be used as a plain one. For a "
            'derivative, assign it to a Function in the space "R". Otherwise give float() of it.'
        )


def off_tape(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Keep a function's own work off the tape, after a check of the numbers that it is given."""

    @wraps(function)
    def paused(*arguments: _Arguments.args, **keywords: _Arguments.kwargs) -> _Result:
        check_not_taped([*arguments, *keywords.values()])
        with stop_annotating():
            return function(*arguments, **keywords)

    return paused


def as_expression(value: Value, name: str) -> ufl.core.expr.Expr:
    """Return `value` in UFL. Numbers become a Constant, so that they all share one kernel."""
    if isinstance(value, ufl.core.expr.Expr):
        return _unmixed(_uninterpolated(value))
    numbers = as_numbers(value)
    if numbers is not None:
        if np.isnan(numbers).any():
            raise InputError(f"{name} is {value!r}, which holds a NaN. Give a number.")
        return Constant(numbers)
    if isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim):
        parts = [as_expression(part, name) for part in value]
        if len({part.ufl_shape for part in parts}) == 1:
            return ufl.as_tensor(parts)
    raise InputError(
        f"{name} is {value!r}, which has no value in a form. Give a number, a Constant, "
        "a Function, a UFL expression, or a tuple of those."
    )


def _uninterpolated(expression: ufl.core.expr.Expr) -> ufl.core.expr.Expr:
    """Put its operand in place of each symbolic `interpolate`, which no kernel can hold."""
    if isinstance(expression, ufl.Interpolate):
        return _uninterpolated(expression.ufl_operands[0])
    if not any(isinstance(node, ufl.Interpolate) for node in unique_pre_traversal(expression)):
        return expression
    return type(expression)(*map(_uninterpolated, expression.ufl_operands))


def _unmixed(expression: ufl.core.expr.Expr) -> ufl.core.expr.Expr:
    """Put subfunctions in place of a mixed Function, whose other parts then do not count."""
    parts = {
        mixed: ufl.as_vector([each for part in mixed.subfunctions for each in scalars(part)])
        for mixed in functions_in([expression])
        if len(mixed.subfunctions) > 1
    }
    _WHOLES.update({part: ref(mixed) for mixed in parts for part in mixed.subfunctions})
    return ufl.replace(expression, parts) if parts else expression


def scalars(expression: ufl.core.expr.Expr) -> list[ufl.core.expr.Expr]:
    """Return the components of an expression, row by row, each free of tensor algebra."""
    shape = expression.ufl_shape
    components = [expression[index] for index in np.ndindex(shape)] if shape else [expression]
    return [expand_indices(expand_derivatives(component)) for component in components]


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
            f"{name} is {value}, which varies in space. Give a number, a Constant, a Function in "
            'the space "R", or an expression of those.'
        )
    return expression


def as_number(value: object, name: str) -> float:
    """Return the present value of a finite scalar that does not vary in space."""
    number = np.nan
    check_not_taped(value)
    if isinstance(value, ufl.core.expr.Expr):
        number = float(uniform_value(as_uniform(value, name)))
    elif isinstance(scalar := value[()] if isinstance(value, np.ndarray) else value, Real):
        number = np.nan if isinstance(scalar, bool) else float(scalar)
    if not np.isfinite(number):
        raise InputError(f"{name} is {value!r}. Give a finite number.")
    return number


def check_on_mesh(expression: ufl.core.expr.Expr, name: str, mesh: MeshGeometry) -> None:
    """Raise an error if a value is defined on another mesh."""
    if any(domain is not mesh for domain in ufl.domain.extract_domains(expression)):
        raise InputError(
            f"{name} is defined on another mesh than the problem. With a hierarchy, define it on "
            "the finest mesh."
        )


def is_zero(value: Value) -> bool:
    """Say whether `value` is zero now and always."""
    numbers = as_numbers(value)
    return isinstance(value, ufl.classes.Zero) or (numbers is not None and not numbers.any())


def is_parameter(value: object) -> bool:
    """Say whether `value` is a Constant or a Function in the space "R", which can stand for one."""
    if isinstance(value, Function):
        return value.ufl_element().family() == "Real"
    return isinstance(value, Constant)


def is_uniform(expression: ufl.core.expr.Expr) -> bool:
    """Say whether `expression` is the same everywhere."""
    terminals = traverse_unique_terminals(expression)
    return all(is_parameter(each) or not isinstance(each, _ON_A_MESH) for each in terminals)


def uniform_value(expression: ufl.core.expr.Expr) -> np.ndarray:
    """Evaluate a uniform expression, with no kernel to compile. It is NaN where undefined."""
    shape = expression.ufl_shape
    if isinstance(expression, Constant):
        return expression.values().reshape(shape).copy()
    if isinstance(expression, Function):
        return unpacked(expression, expression.dat.data_ro[None])[0].copy()
    if functions := functions_in([expression]):  # which UFL would evaluate at a point
        constants = {function: Constant(uniform_value(function)) for function in functions}
        expression = ufl.replace(expression, constants)
    try:
        parts = [expression((), component=index) for index in np.ndindex(shape)]
    except (ArithmeticError, ValueError):
        return np.full(shape, np.nan)
    return np.array(parts, dtype=float).reshape(shape)


def unpacked(function: Function, rows: np.ndarray) -> np.ndarray:
    """Give rows of a Function's data its shape. A symmetric tensor stores only half of itself."""
    element = function.ufl_element()
    if len(function.ufl_shape) > 1 and element.symmetry():
        rows = rows[:, element.flattened_sub_element_mapping()]
    return rows.reshape(-1, *function.ufl_shape)


class FixedAttributes:
    """An object whose public attributes go into forms, where a new binding would be ignored."""

    def __setattr__(self, name: str, value: object) -> None:
        if not name.startswith("_") and vars(self).get(name, value) is not value:
            raise InputError(
                f"{type(self).__name__}.{name} cannot be replaced: the solver would not notice. "
                "To change a value, give a Constant or a Function and assign to it."
            )
        super().__setattr__(name, value)

    def _copy_with(self, **changes: object) -> Self:
        """Return a copy that differs in some attributes."""
        twin = copy(self)
        for name, value in changes.items():
            object.__setattr__(twin, name, value)
        return twin


class ChangeDetector:
    """Tell when the Constants and Functions in some expressions have taken new values.

    It looks at the values themselves: a version counter misses writes through a kept array.
    Firedrake misses those too, so a Function that has changed gets its halo exchanged again.
    """

    _period: ClassVar[object] = None  # stands for the present block of `looking_once`

    def __init__(
        self,
        expressions: Iterable[ufl.core.expr.Expr],
        comm: MPI.Comm,
        ignoring: Iterable[ufl.core.expr.Expr] = (),
    ) -> None:
        self._comm = comm
        watched = in_order(variables(expressions) - variables(ignoring))
        self._watched = [part for variable in watched for part in variable.dat]
        self._values: list[bytearray] | None = None
        self._looks: list[object] = []

    @classmethod
    @contextmanager
    def looking_once(cls) -> Iterator[None]:
        """For a block that writes through no kept array, trust the counters after a first look."""
        outer, cls._period = cls._period, object()
        try:
            yield
        finally:
            cls._period = outer

    def changed(self) -> bool:
        """Say, alike on every rank, whether anything changed. The first call says yes."""
        # A bytearray compares with a buffer without a copy, but only with a contiguous one.
        values = [np.ascontiguousarray(part.data_ro).data for part in self._watched]
        looks = [self._look_at(part) for part in self._watched]
        if self._values is None:
            bits = -1
        else:
            unsure = (i for i, look in enumerate(looks) if not look or look != self._looks[i])
            bits = sum((self._values[i] != values[i]) << i for i in unsure)
        self._looks = looks
        if bits:
            self._values = list(map(bytearray, values))
        bits = self._comm.allreduce(bits, MPI.BOR)
        for i, part in enumerate(self._watched):
            if bits >> i & 1:
                part.halo_valid = False
        return bool(bits)

    def _look_at(self, part: object) -> object:
        """A token that comes back only while some data cannot have changed, or None."""
        return (self._period, part.dat_version) if self._period and isinstance(part, Dat) else None

    def follow(self, update: Callable[[], object]) -> None:
        """Call `update` if anything has changed since it last succeeded."""
        try:
            if self.changed():
                update()
        except BaseException:
            self.forget()
            raise

    def forget(self) -> None:
        """Make the next call of `changed` say yes."""
        self._values = None


def variables(expressions: Iterable[ufl.core.expr.Expr]) -> set[Variable]:
    """Return the Constants and Functions in some expressions."""
    return {
        terminal
        for expression in expressions
        for terminal in traverse_unique_terminals(expression)
        if isinstance(terminal, Constant | Function)
    }


def in_order(some: Iterable[Variable]) -> list[Variable]:
    """Sort Constants and Functions into an order on which all ranks agree."""
    return sorted(some, key=lambda variable: (isinstance(variable, Constant), variable.count()))


def own(variable: _Kind) -> _Kind:
    """Mark a Constant or a Function as one that the package fills, and not the user."""
    _OWN.add(variable)
    return variable


def users_variables(expressions: Iterable[ufl.core.expr.Expr]) -> list[Variable]:
    """Return the Constants and Functions in some expressions that are not the package's `own`."""
    return in_order(each for each in variables(expressions) if each not in _OWN)


def mixed_wholes(parts: Iterable[Variable]) -> list[Function]:
    """Return the mixed Functions in whose place `as_expression` has put any of some parts."""
    wholes = (_WHOLES[part]() for part in parts if part in _WHOLES)
    return in_order({whole for whole in wholes if whole is not None})


def functions_in(expressions: Iterable[ufl.core.expr.Expr]) -> list[Function]:
    """Return the Functions in some expressions, in the order in which they were made."""
    functions = [each for each in variables(expressions) if isinstance(each, Function)]
    return sorted(functions, key=Function.count)


def expire_halos(functions: Iterable[Function]) -> None:
    """Make ranks exchange some halos before the next use, in case of a write to a kept array."""
    for function in functions:
        function.dat.halo_valid = False
