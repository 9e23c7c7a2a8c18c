"""When to set a preconditioner up again, for an operator that keeps changing."""

from collections.abc import Sequence
from math import log10

from firedrake_biot.solvers.krylov.lag import FREE_RANGE, spread

_SET_UP_COST = 15  # about, in iterations


class Upkeep:
    """Keeps a preconditioner until its age has cost as many iterations as a new one would.

    It counts and never times, so that all ranks agree and runs repeat.
    """

    def __init__(self) -> None:
        self.has_set_up, self._dt, self._waste = False, 0.0, 0.0
        self._iterations_per_decade: float | None = None

    def restart(self, dt: float) -> None:
        """Take note of a set-up."""
        self.has_set_up, self._dt, self._waste, self._iterations_per_decade = True, dt, 0.0, None

    def record(self, norms: Sequence[float]) -> None:
        """Take note of the residuals of a solve."""
        if len(norms) < 2 or not 0 < norms[-1] < norms[0]:
            return
        iterations, decades = len(norms) - 1, log10(norms[0] / norms[-1])
        if self._iterations_per_decade is None:
            self._iterations_per_decade = iterations / decades
        expected = 1 + decades * self._iterations_per_decade
        self._waste = max(self._waste + iterations - expected, 0)

    def is_due(self, dt: float) -> bool:
        """Say whether to set up for the next solve."""
        fits = self.has_set_up and spread(dt, self._dt) <= FREE_RANGE
        return not fits or self._waste > _SET_UP_COST
