"""The times on which a run must land."""

from collections.abc import Iterable
from math import ceil

import numpy as np

from firedrake_biot.errors import InputError
from firedrake_biot.model.tables import SAME_TIME
from firedrake_biot.model.values import as_number

DEFAULT_TOLERANCE = 1e-3


def is_among(time: float, times: np.ndarray) -> bool:
    """Say whether a time is one of some others, but for rounding."""
    return bool((abs(times - time) <= SAME_TIME * abs(time)).any())


def next_step(time: float, stop: float, longest: float, last: float) -> tuple[float, float]:
    """Return the size and the end of the first of equal steps from `time` to `stop`.

    A size that differs from the `last` one only by rounding is the last, which keeps the set-up.
    """
    rounding = SAME_TIME * max(abs(time), abs(stop))
    count = max(ceil((stop - time - rounding) / longest), 1)
    dt = (stop - time) / count
    if abs(dt - last) <= min(rounding, 1e-6 * dt):
        dt = last
    return dt, stop if count == 1 else time + dt


class Schedule:
    """The arguments of `BiotSolver.run` that concern time, checked.

    Attributes
    ----------
    stops
        The times to land on, in order. The last is the end.
    tolerance
        None unless steps are to be chosen.
    """

    def __init__(
        self,
        start: float,
        end: float | None,
        dt: float | None,
        times: Iterable[float] | None,
        tolerance: float | None,
        output_times: Iterable[float] | None,
        corners: Iterable[float],
    ) -> None:
        given = _as_times(() if times is None else times, "times")
        if end is None and not len(given):
            raise InputError("The run has no end. Give an end time, or the times of its steps.")
        self.end = end = given[-1] if end is None else as_number(end, "end")
        if end < start and not is_among(end, np.array([start])):
            raise InputError(
                f"The run would end at {end:g}, before the present time {start:g}. Give the time "
                "to reach, not a duration, or go back with set_state."
            )
        self.longest = np.inf if dt is None else as_number(dt, "dt")
        if self.longest <= SAME_TIME * abs(end):
            raise InputError(f"dt is {dt!r}, which would never reach {end:g}. Give a longer step.")
        if tolerance is None and dt is None and times is None:
            tolerance = DEFAULT_TOLERANCE
        self.tolerance = None if tolerance is None else as_number(tolerance, "tolerance")
        if self.tolerance is not None and not 1e-8 <= self.tolerance < 1:
            raise InputError(f"tolerance is {tolerance!r}. Give one from 1e-8 to below 1.")
        self._outputs = None if output_times is None else _as_times(output_times, "output_times")
        self.corners = np.array(list(corners))

        stops = np.array([start])
        # Of times that differ only by rounding, the first listed is kept.
        for group in ([end], () if self._outputs is None else self._outputs, given, self.corners):
            stops = _merged(stops, np.unique(group))
        self.stops = stops[(start < stops) & (stops <= end)].tolist()

    def is_output(self, time: float) -> bool:
        """Say whether the fields are to be written at a time."""
        return self._outputs is None or is_among(time, self._outputs)


def _merged(kept: np.ndarray, new: np.ndarray) -> np.ndarray:
    slack = SAME_TIME * abs(new)
    distinct = np.searchsorted(kept, new - slack) == np.searchsorted(kept, new + slack, "right")
    return np.union1d(kept, new[distinct & (np.diff(new, prepend=-np.inf) > slack)])


def _as_times(times: Iterable[float], name: str) -> np.ndarray:
    try:
        listed = list(times)
    except (TypeError, NotImplementedError):  # the second is from a scalar in UFL
        raise InputError(f"{name} is {times!r}. Give a list of times.") from None
    numbers = np.array([as_number(time, f"One of {name}") for time in listed])
    if (np.diff(numbers) < 0).any():
        raise InputError(f"{name} is not in increasing order. Give times, not sizes of steps.")
    return numbers
