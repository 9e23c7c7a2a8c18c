"""Unknowns that are single numbers, such as a plate's position, by superposition.

A step is solved with them held. Then the responses to changing each, which are kept for as long
as the operator holds, are added in the amounts that meet the equations of those unknowns.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Protocol

import numpy as np
from firedrake import Function

from firedrake_biot.simulation.constraints.arithmetic import add_multiple


class HeldUnknowns(Protocol):
    """Some such unknowns, and as many equations."""

    def hold(self) -> None:
        """Fix them where the state has them."""

    def imbalance(self) -> np.ndarray:
        """What the present state leaves over in the equations."""

    def disturbances(self, solve: Callable[[], None]) -> Iterator[None]:
        """Give the state its response to a change of each in turn, and hold them as before.

        A change is so large that the solved state's own residual is lost in it.
        """


class Superposition:
    """The responses of a state to some `HeldUnknowns`."""

    def __init__(self, state: Function) -> None:
        self._state = state
        self._responses: list[Function] | None = None

    def forget(self) -> None:
        """Drop the responses, because the operator has changed."""
        self._responses = None

    def release(self, unknowns: Sequence[HeldUnknowns], solve: Callable[[], None]) -> None:
        """Change a solved state until it meets the equations of the unknowns."""
        state = self._state

        def imbalance() -> np.ndarray:
            return np.concatenate([each.imbalance() for each in unknowns])

        if not len(before := imbalance()):
            return
        if self._responses is None:
            solved, responses, reactions = state.copy(deepcopy=True), [], []
            for each in unknowns:
                for _ in each.disturbances(solve):
                    reactions.append(imbalance() - before)
                    add_multiple(state, -1, solved)
                    responses.append(state.copy(deepcopy=True))
                    state.assign(solved)
            self._responses, self._stiffness = responses, np.transpose(reactions)
        # The equations have different units, and pivoting must not depend on those.
        scales = abs(self._stiffness).max(axis=1)
        amounts = np.linalg.solve(self._stiffness / scales[:, None], -before / scales)
        for amount, response in zip(amounts, self._responses, strict=True):
            add_multiple(state, amount, response)
