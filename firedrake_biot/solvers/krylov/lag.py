"""How long a preconditioner that was set up for one dt should serve for others."""

from math import inf
from typing import Protocol, runtime_checkable

from firedrake.petsc import PETSc

FREE_RANGE = 1.25  # within this factor of dt, a set-up is as good as new
WIDEST_RANGE = 4.0
_LEAP = 2.5  # beyond this in one step, earlier solutions help little and the root is too hopeful
_GRADUAL = 2.0  # dt that keeps rising by less than this is expected to go on so


def spread(dt: float, other: float) -> float:
    """The larger of two steps over the smaller."""
    return 1.0 if dt == other else max(dt, other) / min(dt, other) if dt and other else inf


class Lag:
    """Keeps a set-up until the iterations that it has wasted would have paid for a new one.

    If dt is off by a factor r, so is the spectrum, and the iterations grow as the root of r.
    It counts and never times, so that all ranks agree and runs repeat.
    """

    def __init__(self) -> None:
        self._built_at = self._built_for = self._last_dt = self._cost = self._waste = 0.0
        self._rate = 1.0  # iterations for each decade and one more, with a fresh set-up
        self._rises = 0

    def restart(self, dt: float, aim: float, cost: float) -> None:
        """Take note of a set-up for the step `aim`, which cost as much as some iterations."""
        self._built_at, self._built_for, self._cost, self._waste = dt, aim, cost, 0.0

    def record(self, dt: float, iterations: int, decades: float) -> None:
        """Take note of a solve, which lowered the residual by some decades."""
        if dt != self._last_dt:
            self._rises = self._rises + 1 if self._is_gradual_rise(dt) else 0
            self._last_dt = dt
        if iterations:
            fresh = iterations / self._slowing(dt)
            self._rate, self._waste = fresh / (1 + decades), self._waste + iterations - fresh

    def is_due(self, dt: float, decades: float) -> bool:
        """Say whether to set up for a solve that must gain some decades."""
        expected = self._rate * (1 + decades) * (self._slowing(dt) - 1)
        has_leapt = spread(dt, self._last_dt) > _LEAP
        return expected > 0 and (has_leapt or self._waste + expected > self._cost)

    def aim(self, dt: float) -> float:
        """The step to set up for. While dt grows, it is halfway to the next set-up."""
        keeps_rising = self._rises >= 2 and (dt == self._last_dt or self._is_gradual_rise(dt))
        if not (keeps_rising and 0 < self._built_at <= self._built_for < dt):
            return dt
        return dt * min(dt / self._built_at, WIDEST_RANGE) ** 0.5

    def _is_gradual_rise(self, dt: float) -> bool:
        return self._last_dt < dt <= _GRADUAL * self._last_dt

    def _slowing(self, dt: float) -> float:
        ratio = spread(dt, self._built_for)
        return ratio**0.5 if ratio > FREE_RANGE else 1.0


@runtime_checkable
class Lagging(Protocol):
    """A preconditioner that wants to hear from the Krylov method about each solve."""

    def before_solve(self, pc: PETSc.PC, decades: float) -> bool:
        """Get ready to lower a residual by some decades, and say whether that took a set-up."""

    def after_solve(self, iterations: int, decades: float) -> None:
        """Take note of how that went."""
