"""Loads that follow a table of times and values."""

from collections.abc import Iterable

import numpy as np
from firedrake import Constant
from numpy.typing import ArrayLike
from ufl.core.expr import Expr

from firedrake_biot.errors import InputError
from firedrake_biot.model.values import check_not_taped, variables

SAME_TIME = 1e-12
"""Times that differ by this fraction or less differ only by the rounding of a sum of steps."""


class LoadTable(Constant):
    """A value that is linear between the times of a table, and constant before and after them.

    Use it as a Constant, alone or in an expression. The solver keeps it at the present time, and
    `BiotSolver.run` lands on each of its times.

    Parameters
    ----------
    times
        Increasing times. Give one twice for a jump: a step that ends there has the first value, and
        later steps, ``step(0)`` included, have the second.
    values
        A number, or a vector, for each time.

    Examples
    --------
    >>> pumping = LoadTable([0, 10, 50, 50], [0, -2e-3, -2e-3, 0])  # ramps up, runs and stops
    """

    def __init__(self, times: ArrayLike, values: ArrayLike) -> None:
        self._times, self._values = _column("times", times), _column("values", values)
        if self._times.ndim > 1 or len(self._times) != len(self._values):
            raise InputError(
                f"A LoadTable has times of shape {self._times.shape} and values of shape "
                f"{self._values.shape}. Give a list of times, and one value for each."
            )
        if (np.diff(self._times) < 0).any() or (self._times[2:] == self._times[:-2]).any():
            raise InputError(
                f"A LoadTable has the times {times!r}. Give them in increasing order, each once, "
                "or twice for a jump."
            )
        super().__init__(self._values[0].copy())

    def __str__(self) -> str:
        return f"<LoadTable of {len(self._times)} times>"

    @property
    def times(self) -> np.ndarray:
        """The times of the table."""
        return self._times.copy()

    def value_at(self, time: float, *, after_jump: bool = False) -> np.ndarray:
        """Return the value at a time. At a jump it is the earlier one, unless `after_jump`."""
        times, values = self._times, self._values
        if len(rows := np.flatnonzero(abs(times - time) <= SAME_TIME * abs(time))):
            return values[rows[-1 if after_jump else 0]].copy()
        row = np.searchsorted(times, time)
        if row in (0, len(times)):
            return values[-1 if row else 0].copy()
        fraction = (time - times[row - 1]) / (times[row] - times[row - 1])
        return values[row - 1] + fraction * (values[row] - values[row - 1])


def tables_in(expressions: Iterable[Expr]) -> list[LoadTable]:
    """Return the tables that some expressions depend on."""
    return [variable for variable in variables(expressions) if isinstance(variable, LoadTable)]


def _column(name: str, given: ArrayLike) -> np.ndarray:
    check_not_taped(given)
    try:
        column = np.array(given, dtype=float)
    except (TypeError, ValueError):
        column = np.empty(0)
    if not (column.ndim and column.size and np.isfinite(column).all()):
        raise InputError(f"A LoadTable has the {name} {given!r}. Give a list of finite numbers.")
    return column
