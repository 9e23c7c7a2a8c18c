"""What a stepper tells of its work, to whatever keeps a record of it."""

from typing import NamedTuple

from firedrake import Function

from firedrake_biot.model.problem import BiotProblem
from firedrake_biot.simulation.results.state import Moment
from firedrake_biot.simulation.stepping.equations import Kind


class Solve(NamedTuple):
    """One implicit solve, with all that it takes to do it again.

    Attributes
    ----------
    is_stage
        Whether it leads to the first stage of a step, and not to a state.
    beyond
        The factor of `Equations.starting_beyond`, if it follows such a stage.
    stills
        Whether its first guess has no flux.
    """

    problem: BiotProblem
    kind: Kind
    dt: float
    moment: Moment
    is_stage: bool = False
    beyond: float = 0.0
    stills: bool = False


class Witness:
    """This one keeps no record."""

    def solved(self, solve: Solve, result: Function) -> None:
        """Take note of a solve that counts."""

    def finished(self, problem: BiotProblem, moment: Moment) -> None:
        """Take note that the state has become a part of the materials' past."""

    def kept(self) -> None:
        """Take note that the displacement has turned into a kept stress."""
