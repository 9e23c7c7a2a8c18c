"""The drained steady state."""

from collections.abc import Callable, Generator, Iterator

import numpy as np
import ufl
from firedrake import Function, assemble
from mpi4py import MPI

from firedrake_biot.errors import ConvergenceError, InputError
from firedrake_biot.model.cells import diameter
from firedrake_biot.model.problem import BiotProblem, strong_conditions
from firedrake_biot.model.spaces import Space
from firedrake_biot.simulation.constraints.arithmetic import BALANCED
from firedrake_biot.simulation.constraints.pressure_modes import sealed_pieces
from firedrake_biot.simulation.stepping.balance import injected_rates
from firedrake_biot.simulation.stepping.equations import Equations, Kind


def steady_solves(
    problem: BiotProblem, previous: Function, create: Callable[[Kind], Equations]
) -> Generator[tuple[Kind, float, int], None, None]:
    """Solve with equations from `create`, and give the kind, dt and iterations of each solve."""
    shortest, longest = _drainage_times(problem)
    if (sealed := sealed_pieces(problem)).any():
        _check_inflow(problem, previous.function_space(), sealed)
        for iterations in _settle(create("transient"), previous, 1e3 * longest):
            yield "transient", 1e3 * longest, iterations
        return
    equations, dt = create("steady"), 100 * longest
    # Where the flow is far quicker than dt it swamps the norm, and the rest needs a second pass.
    for _ in range(1 if dt < 1e5 * shortest else 2):
        yield "steady", dt, equations.solve(dt)


def _drainage_times(problem: BiotProblem) -> tuple[float, float]:
    """Bound the time in which the pressure spreads through the body, from below and above."""
    mesh, material, size = problem.mesh, problem.medium.arrays(), diameter(problem.mesh)
    storage = material.storage + 1 / (material.lame + 2 * material.shear)
    resistance = np.einsum("cii->c", material.resistivity) * size
    slowest = resistance.max(initial=0) + _outlet_resistance(problem)
    return (
        size * mesh.comm.allreduce((storage * resistance).min(initial=np.inf), MPI.MIN),
        size * np.prod(np.max(mesh.comm.allgather([storage.max(initial=0), slowest]), axis=0)),
    )


def _outlet_resistance(problem: BiotProblem) -> float:
    """Bound the resistance of the easiest way out, over the pieces that have one."""
    mesh, pieces = problem.mesh, problem.medium.fluid_pieces
    easiest = np.full(pieces.count, np.inf)
    for condition in problem.bcs:
        if condition.drains:
            reached = pieces.reached_by([problem.wet_facets(condition.tags(mesh))])
            easiest[reached] = easiest[reached].clip(max=condition.outlet_resistance(mesh))
    return easiest[easiest < np.inf].max(initial=0)


def _settle(equations: Equations, previous: Function, dt: float) -> Iterator[int]:
    """Take long steps, since the fluid that a sealed piece holds decides its pressure."""
    state, changes = equations.state, []
    start = previous.copy(deepcopy=True)
    try:
        for _ in range(20):
            previous.assign(state)
            yield equations.solve(dt)
            changes.append(assemble((state.sub(2) - previous.sub(2)) ** 2 * ufl.dx) ** 0.5)
            size = assemble(state.sub(2) ** 2 * ufl.dx) ** 0.5
            if len(changes) > 1 and changes[-1] <= 1e-6 * max(size, changes[0]):
                return
    finally:
        previous.assign(start)
    raise ConvergenceError(
        "The pressure of this sealed body does not settle. Drain a boundary, or step in time."
    )


def _check_inflow(problem: BiotProblem, Z: Space, sealed: np.ndarray) -> None:
    pieces, rates, given = problem.medium.fluid_pieces, injected_rates(problem).copy(), Function(Z)
    if problem.bores is not None:
        rates += problem.bores.inflows(given.subfunctions[2])
    for bc in strong_conditions(Z, problem):
        if bc.function_space_index() == 1:
            bc.apply(given)
    boundary = problem.geometry.facets("on_boundary")
    outflows = boundary.outflows(given.subfunctions[1])
    net = pieces.total(rates) - pieces.total(outflows, boundary)
    gross = pieces.total(abs(rates)) + pieces.total(abs(outflows), boundary)
    for piece in np.flatnonzero(sealed & (abs(net) > BALANCED * gross)).tolist():
        raise InputError(
            f"Sources and boundaries give a net inflow of {net[piece]:.6g} in a unit of time, and "
            "nothing takes the fluid, so there is no steady state. Balance the inflow, or drain a "
            f"boundary of {pieces.describe(piece)}."
        )
