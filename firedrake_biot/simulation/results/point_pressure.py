"""The pressure that users see at a point."""

import numpy as np
from mpi4py import MPI
from ufl.core.expr import Expr

from firedrake_biot.model.location import Location
from firedrake_biot.model.problem import BiotProblem
from firedrake_biot.model.values import is_uniform, uniform_value
from firedrake_biot.simulation.results.local_fields import LocalFields
from firedrake_biot.simulation.results.mean_pressure import outlets


def point_limits(around: LocalFields, point: np.ndarray) -> np.ndarray:
    """What may bound the pressure at a point, from arrays of numbers or of UFL scalars.

    For each cell: the pressure that it extrapolates to, and then its own and those of its facets,
    each carried to the point as in still water.
    """
    cells, offsets = around.cells, point - around.cells.centres
    extrapolated = around.mean_pressure + (around.pressure_gradient * offsets).sum(axis=1)
    in_cells = around.pressure + (around.fluid_weights * offsets).sum(axis=1)
    from_facets = offsets[:, None] + cells.offsets / cells.dim
    on_facets = around.facet_pressures() + (from_facets @ around.fluid_weights[:, :, None])[..., 0]
    return np.column_stack([extrapolated, in_cells, on_facets])


def limited_pressure(
    problem: BiotProblem, location: Location, around: LocalFields, pressure: np.ndarray
) -> np.ndarray:
    """Bring the pressure at a point within what the cells `around` it and the conditions allow.

    Where the flow is not resolved, the gradient in one cell says little. The bounds are the cells'
    pressures and those on their open facets. They widen to any value that all of those cells
    extrapolate to, so smooth flow keeps its order.
    """
    if around.flowing and (given := given_pressures(problem, location)):
        return np.mean([uniform_value(each) for each in given])
    limits = point_limits(around, location.point)
    extrapolated = limits[:, 0]
    is_open = outlets(problem, around.cells.indices) & (around.outflows != 0)
    known = np.concatenate([limits[:, 1], limits[:, 2:][is_open]])
    extremes = np.array(
        [each.max(initial=-np.inf) for each in (known, -known, extrapolated, -extrapolated)]
    )
    problem.mesh.comm.Allreduce(MPI.IN_PLACE, extremes, MPI.MAX)
    most, least, most_extrapolated, least_extrapolated = extremes * [1, -1, 1, -1]
    return np.clip(pressure, min(least, most_extrapolated), max(most, least_extrapolated))


def given_pressures(problem: BiotProblem, location: Location) -> list[Expr]:
    """The uniform pressures that conditions give on the facets that hold a point."""
    mesh, values = problem.mesh, []
    holds_point = abs(location.cells.barycentric(location.point)) < 1e-8
    for condition in problem.bcs:
        if (value := condition.given_pressure(mesh)) is not None and is_uniform(value):
            given = problem.geometry.facets(condition.tags(mesh))
            touches = (holds_point & given.marked_in(location.cells.indices)).any()
            if mesh.comm.allreduce(touches, MPI.LOR):
                values.append(value)
    return values
