"""Checks of the numbers that the analysis is given."""

import math
from collections.abc import Callable
from numbers import Integral, Real

from firedrake_biot.errors import InputError


def number(name: str, value: object, is_valid: Callable[[float], bool], expected: str) -> float:
    """Return a real number as a float, or raise an `InputError` that says what is expected."""
    if isinstance(value, bool) or not isinstance(value, Real):
        raise InputError(
            f"{name} is {value!r}, which is not a real number. Give one plain number: "
            "Fourier analysis is for a uniform, isotropic material on a uniform mesh."
        )
    if not is_valid(float(value)):
        raise InputError(f"{name} is {value}, which is out of range. It must be {expected}.")
    return float(value)


def positive(name: str, value: object) -> float:
    """Return a positive, finite number as a float."""
    return number(name, value, lambda x: 0 < x < math.inf, "positive and finite")


def is_count(value: object) -> bool:
    """Tell whether a value is a whole number that is not negative."""
    return isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= 0
