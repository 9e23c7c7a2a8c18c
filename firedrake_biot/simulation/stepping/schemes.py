"""Time steps, each made of backward Euler solves with one operator."""

from collections.abc import Callable
from dataclasses import dataclass

from firedrake import Function

from firedrake_biot.simulation.stepping.equations import Equations

GAMMA = 1 - 0.5**0.5
BEYOND = (1 - GAMMA) / GAMMA


@dataclass(frozen=True)
class Stage:
    """A state within a step, whose flows and sources count for a `duration`."""

    state: Function
    time: float
    duration: float


@dataclass(frozen=True)
class Step:
    """What a step went through, from the state `start`. The last stage is its end."""

    start: Function
    stages: tuple[Stage, ...]
    iterations: int


def backward_euler(equations: Equations, start: Function, time: float, dt: float) -> Step:
    """Take a first-order step that ends at `time`."""
    equations.problem.set_time(time, after_jump=dt == 0)
    return Step(start, (Stage(equations.state, time, dt),), equations.solve(dt))


def sdirk2(equations: Equations, start: Function, time: float, dt: float) -> Step:
    """Take a step of Alexander's scheme: second order, L-stable and stiffly accurate.

    It needs no flux at the start, so a load that has just jumped does it no harm.
    """
    problem, state = equations.problem, equations.state
    early = time - (1 - GAMMA) * dt
    problem.set_time(early)
    iterations = equations.solve(GAMMA * dt)
    first = Stage(state.copy(deepcopy=True), early, (1 - GAMMA) * dt)
    problem.set_time(time)
    with equations.starting_beyond(first.state, BEYOND):
        iterations = max(iterations, equations.solve(GAMMA * dt))
    return Step(start, (first, Stage(state, time, GAMMA * dt)), iterations)


Scheme = Callable[[Equations, Function, float, float], Step]
"""`start` is the equations' previous state, and a scheme leaves it as it found it."""

SCHEMES: dict[str, Scheme] = {"backward-euler": backward_euler, "sdirk2": sdirk2}
