"""The pressure as users see it: the mean of each cell, and the value at a point."""

from functools import reduce

import numpy as np
from firedrake import Function
from mpi4py import MPI
from ufl.core.expr import Expr

from firedrake_biot.model.cells import largest_at_vertices
from firedrake_biot.model.location import Location
from firedrake_biot.model.problem import BiotProblem
from firedrake_biot.model.values import is_uniform, uniform_value
from firedrake_biot.simulation.results.local_fields import LocalFields


class ShownPressure:
    """The mean pressure of each cell, as a `function` that follows a state.

    In a flat cell the state's own pressure belongs to a point beside the centroid, and so is a
    mean of first order only. Elsewhere the two are the same.

    Attributes
    ----------
    as_shown
        The values of the function, but for any that the user has written since.
    """

    def __init__(self, problem: BiotProblem, state: Function) -> None:
        self._problem, self._state, self._unknown = problem, state, state.subfunctions[2]
        self.function = Function(self._unknown.function_space(), name=self._unknown.name())
        self.as_shown = self.function.dat.data_ro.copy()
        self._flat: np.ndarray | None = None

    def update(self, flowing: bool) -> None:
        """Show the present state. Only if it is `flowing` does its flux obey Darcy's law."""
        values = self._unknown.dat.data_ro.copy()
        if flowing and (local := self.near_flat_cells()) is not None:
            # Where the flow is not resolved, Darcy's law would carry a mean far beyond the bounds.
            bounds = (MeanBound(self._problem, local, sign).values for sign in (-1, 1))
            values[local.cells.indices] = np.clip(local.mean_pressure, *bounds)
        self.show(values)

    def show(self, values: np.ndarray) -> None:
        """Show some values, which are no change of the user's."""
        self.function.dat.data_wo[:] = self.as_shown = values

    def near_flat_cells(self) -> LocalFields | None:
        """The fields in the cells whose means are not the state's own, if any rank has some."""
        if (flat := self._problem.cell_drag.flat_cells()) is None:
            return None
        if flat is not self._flat:
            self._flat, self._around = flat, self._problem.medium.porous_cells_around(flat)
        return LocalFields(self._problem, self._around, self._state)

    def take_changes(self) -> None:
        """Put into the state whatever the user has written to `function`."""
        values = self.function.dat.data_ro
        np.copyto(self._unknown.dat.data, values, where=values != self.as_shown)
        self.as_shown[:] = values


def mean_limits(local: LocalFields) -> tuple[np.ndarray, np.ndarray]:
    """What may bound a mean pressure, from arrays of numbers or of UFL scalars.

    Returns
    -------
    pressures
        That of each cell, and then those of its facets, carried to its centroid as in still water.
    rises
        Those of still water from there to each vertex.
    """
    cells = local.cells
    rises = np.einsum("cvi,ci->cv", cells.offsets, local.fluid_weights)
    return np.column_stack([local.pressure, local.facet_pressures() + rises / cells.dim]), rises


class MeanBound:
    """The greatest pressure around each cell's vertices, or with a `sign` of -1 the least.

    Attributes
    ----------
    offers, at_corners
        Times the sign: each cell's `mean_limits` that count, and their greatest at its vertices.
    largest, reaching
        The greatest of those from all cells at each vertex, and that carried back to the centroid.
    """

    def __init__(self, problem: BiotProblem, local: LocalFields, sign: int) -> None:
        cells, (pressures, rises) = local.cells, mean_limits(local)
        self.sign, self.offers = sign, sign * pressures
        self.offers[:, 1:][~_open_facets(problem, local)] = -np.inf
        self.at_corners = reduce(np.maximum, self.offers.T)[:, None] + sign * rises
        largest = largest_at_vertices(cells.mesh, cells.vertices, self.at_corners)
        self.largest = largest[cells.vertices]
        self.reaching = self.largest - sign * rises
        self.values = sign * reduce(np.maximum, self.reaching.T)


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
    known = np.concatenate([limits[:, 1], limits[:, 2:][_open_facets(problem, around)]])
    extremes = np.array(
        [each.max(initial=-np.inf) for each in (known, -known, extrapolated, -extrapolated)]
    )
    problem.mesh.comm.Allreduce(MPI.IN_PLACE, extremes, MPI.MAX)
    most, least, most_extrapolated, least_extrapolated = extremes * [1, -1, 1, -1]
    return np.clip(pressure, min(least, most_extrapolated), max(most, least_extrapolated))


def _open_facets(problem: BiotProblem, local: LocalFields) -> np.ndarray:
    """For each facet of each cell, whether fluid enters or leaves the body through it."""
    is_open = problem.geometry.facets("on_boundary").marked_in(local.cells)
    if problem.drains is not None:
        is_open |= problem.drains.facets.marked_in(local.cells)
    return is_open & (local.outflows != 0)


def given_pressures(problem: BiotProblem, location: Location) -> list[Expr]:
    """The uniform pressures that conditions give on the facets that hold a point."""
    mesh, values = problem.mesh, []
    holds_point = abs(location.cells.barycentric(location.point)) < 1e-8
    for condition in problem.bcs:
        if (value := condition.given_pressure(mesh)) is not None and is_uniform(value):
            is_given = problem.geometry.facets(condition.tags(mesh)).marked_in(location.cells)
            touches = (holds_point & is_given).any()
            if mesh.comm.allreduce(touches, MPI.LOR):
                values.append(value)
    return values
