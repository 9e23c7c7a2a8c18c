"""The pressure as users see it: the mean of each cell, and the value at a point."""

from functools import reduce

import numpy as np
from firedrake import Function
from mpi4py import MPI

from firedrake_biot.model.cells import Cells, largest_at_vertices
from firedrake_biot.model.location import Location
from firedrake_biot.model.problem import BiotProblem
from firedrake_biot.model.values import is_uniform, uniform_value
from firedrake_biot.simulation.results.local_fields import LocalFields


class ShownPressure:
    """The mean pressure of each cell, as a `function` that follows a state.

    In a flat cell the state's own pressure belongs to a point beside the centroid, and so is a
    mean of first order only. Elsewhere the two are the same.
    """

    def __init__(self, problem: BiotProblem, state: Function) -> None:
        self._problem, self._state, self._unknown = problem, state, state.subfunctions[2]
        self.function = Function(self._unknown.function_space(), name=self._unknown.name())
        self._values = self.function.dat.data_ro.copy()
        self._flat: np.ndarray | None = None

    def update(self, flowing: bool) -> None:
        """Show the present state. Only if it is `flowing` does its flux obey Darcy's law."""
        values = self._unknown.dat.data_ro.copy()
        if flowing and (flat := self._problem.cell_drag.flat_cells()) is not None:
            if flat is not self._flat:
                self._flat, self._around = flat, self._surroundings(flat)
            values[self._around.indices] = self._limited_means()
        self.function.dat.data_wo[:] = self._values = values

    def take_changes(self) -> None:
        """Put into the state whatever the user has written to `function`."""
        values = self.function.dat.data_ro
        np.copyto(self._unknown.dat.data, values, where=values != self._values)
        self._values[:] = values

    def _surroundings(self, flat: np.ndarray) -> Cells:
        """The owned cells that share a vertex with a flat one."""
        mesh = self._problem.mesh
        vertices = mesh.coordinates.function_space().cell_node_list[: mesh.cell_set.size]
        marks = largest_at_vertices(mesh, vertices[flat], 1)
        around = (marks[vertices] > 0).any(axis=1) & self._problem.medium.is_porous[: len(vertices)]
        return self._problem.geometry.cells(np.flatnonzero(around))

    def _limited_means(self) -> np.ndarray:
        """The mean pressures, within the range of those around each cell's vertices.

        Where the flow is not resolved, Darcy's law would carry them far beyond that.
        """
        cells = self._around
        local = LocalFields(self._problem, cells, self._state)
        rises = np.einsum("cvi,ci->cv", cells.offsets, local.fluid_weights)
        rows, facets = _open_facets(self._problem, local)
        on_facets = local.facet_pressures()[rows, facets] + rises[rows, facets] / cells.dim
        bounds = []
        for sign in (-1, 1):
            extremes = sign * local.pressure
            np.maximum.at(extremes, rows, sign * on_facets)
            at_corners = extremes[:, None] + sign * rises
            at_corners = largest_at_vertices(cells.mesh, cells.vertices, at_corners)[cells.vertices]
            bounds.append(sign * reduce(np.maximum, (at_corners - sign * rises).T))
        return np.clip(local.mean_pressure, *bounds)


def limited_pressure(
    problem: BiotProblem, location: Location, around: LocalFields, pressure: np.ndarray
) -> np.ndarray:
    """Bring the pressure at a point within what the cells `around` it and the conditions allow.

    Where the flow is not resolved, the gradient in one cell says little. The bounds are the cells'
    pressures and those on their open facets, each carried to the point as in still water. They
    widen to any value that all of those cells extrapolate to, so smooth flow keeps its order.
    """
    if around.flowing and (given := _given_pressure(problem, location)) is not None:
        return given
    cells, offsets = around.cells, location.point - around.cells.centres
    extrapolated = around.mean_pressure + (around.pressure_gradient * offsets).sum(axis=1)
    in_cells = around.pressure + (around.fluid_weights * offsets).sum(axis=1)
    from_facets = offsets[:, None] + cells.offsets / cells.dim
    on_facets = around.facet_pressures() + (from_facets @ around.fluid_weights[:, :, None])[..., 0]
    known = np.concatenate([in_cells, on_facets[_open_facets(problem, around)]])
    extremes = np.array(
        [each.max(initial=-np.inf) for each in (known, -known, extrapolated, -extrapolated)]
    )
    problem.mesh.comm.Allreduce(MPI.IN_PLACE, extremes, MPI.MAX)
    most, least, most_extrapolated, least_extrapolated = extremes * [1, -1, 1, -1]
    return np.clip(pressure, min(least, most_extrapolated), max(most, least_extrapolated))


def _open_facets(problem: BiotProblem, local: LocalFields) -> tuple[np.ndarray, ...]:
    """The cell and the side of each facet through which fluid enters or leaves the body."""
    is_open = problem.geometry.facets("on_boundary").marked_in(local.cells)
    if problem.drains is not None:
        is_open |= problem.drains.facets.marked_in(local.cells)
    return np.nonzero(is_open & (local.outflows != 0))


def _given_pressure(problem: BiotProblem, location: Location) -> np.ndarray | None:
    """The mean of the uniform pressures that conditions give on the facets that hold a point."""
    mesh, values = problem.mesh, []
    holds_point = abs(location.cells.barycentric(location.point)) < 1e-8
    for condition in problem.bcs:
        if (value := condition.given_pressure(mesh)) is not None and is_uniform(value):
            is_given = problem.geometry.facets(condition.tags(mesh)).marked_in(location.cells)
            touches = (holds_point & is_given).any()
            if mesh.comm.allreduce(touches, MPI.LOR):
                values.append(uniform_value(value))
    return np.mean(values) if values else None
