"""What a user can ask of a state, as quantities of a graph.

Where a limiter chooses among values, the derivative is that of the value which it chose.
"""

from functools import cached_property

import numpy as np
import ufl
from firedrake import Constant, Function, FunctionSpace, VectorFunctionSpace
from numpy.typing import ArrayLike
from ufl.core.expr import Expr

from firedrake_biot.mesh.tags import Ids, boundary_tags, facet_tags
from firedrake_biot.model.conditions import FLUID
from firedrake_biot.model.dirichlet import Tags, boundary_measure
from firedrake_biot.model.geometry import entries
from firedrake_biot.model.location import Location
from firedrake_biot.model.nonlinear import strain_tensor
from firedrake_biot.model.values import functions_in
from firedrake_biot.simulation.adjoint.rules import Copy, Quantity, Sparse, whole_space
from firedrake_biot.simulation.adjoint.step_twin import StepTwin
from firedrake_biot.simulation.adjoint.twin import as_tensor
from firedrake_biot.simulation.constraints.supports import elastic_work
from firedrake_biot.simulation.results.local_fields import CellDisplacement
from firedrake_biot.simulation.results.mean_pressure import MeanBound, mean_limits
from firedrake_biot.simulation.results.point_pressure import (
    given_pressures,
    limited_pressure,
    point_limits,
)
from firedrake_biot.simulation.results.reactions import reaction_matrix
from firedrake_biot.simulation.results.state import State


class Observations:
    """The twins of `BiotSolver`'s methods of the same names, for states that flow or do not."""

    def __init__(self, twin: StepTwin, state: State, flowing: bool) -> None:
        self._twin, self._state, self._flowing = twin, state, flowing
        self._problem, self._dim = twin.problem, twin.cells.dim
        self._point = Constant(np.zeros(self._dim))
        self._numbers: dict[Tags | Expr, Quantity] = {}

    def strain(self) -> Quantity:
        return self._strain

    def effective_stress(self) -> Quantity:
        return [Copy(self._effective_stress)]

    def total_stress(self) -> Quantity:
        self._twin.define(self._state.pressure.function, self.pressure(), is_given=True)
        return self._total_stress

    def darcy_velocity(self) -> Quantity:
        return self._velocity

    def pressure(self) -> Quantity:
        twin, unknown = self._twin, self._twin.slots.now[2]
        if not self._flowing or (flat := self._state.pressure.flat_cells()) is None:
            return [Copy(unknown)]
        local, bounds = flat.bounded(self._state.unknowns)
        cells, space, table = local.cells, twin.cell_space(()), self._mean_table
        starts = cells.indices * table.ufl_shape[0]
        is_own, is_mean = np.ones(len(unknown.dat.data_ro)), np.ones(len(starts), dtype=bool)
        is_own[cells.indices] = 0
        terms: Quantity = [Copy(unknown, is_own)]
        for bound in bounds:
            is_limited = bound.sign * local.mean_pressure > bound.sign * bound.values
            is_mean &= ~is_limited
            rows, corners = cells.indices[is_limited], bound.reaching.argmax(axis=1)[is_limited]
            extremes = self._extremes(bound)
            terms += twin.sparse(extremes, rows, cells.vertices[is_limited, corners], 1.0, space)
            terms += twin.sparse(
                table, rows, starts[is_limited] + self._dim + 3 + corners, -1.0, space
            )
        return terms + twin.sparse(table, cells.indices[is_mean], starts[is_mean], 1.0, space)

    def probe(self, point: ArrayLike) -> dict[str, Quantity]:
        location = Location(self._problem.geometry, point, "A probe")
        return {
            "displacement": self._displacement_at(location),
            "pressure": self._pressure_at(location.among(self._problem.medium.is_porous)),
        }

    def normal_displacement(self, ids: Ids) -> Quantity:
        twin, u = self._twin, self._twin.slots.now[0]
        if (tags := boundary_tags(twin.mesh, ids)) not in self._numbers:
            facets, ds = self._state.boundary(ids), boundary_measure(twin.Z, tags)
            outward = ufl.dot(u, ufl.FacetNormal(twin.mesh))
            self._numbers[tags] = twin.number(outward, ds, 1 / facets.total(facets.areas))
        return self._numbers[tags]

    def boundary_flow(self, ids: Ids) -> Quantity:
        parts = map(self._problem.wet_facets, facet_tags(self._twin.mesh, ids))
        keys = np.concatenate([facets.keys for facets in parts])
        return self._twin.sparse(self._twin.flow.outflows(self._flowing), 0, keys, 1.0)

    def boundary_force(self, ids: Ids) -> Quantity:
        twin, facets, axes = self._twin, self._state.boundary(ids), np.arange(self._dim)
        matrix = reaction_matrix(self._problem, facets, self._state.unknowns)
        terms: Quantity = [Sparse(twin.scratch, self._solid_residual, matrix)]
        for forces in (self._wall_forces, twin.slots.kept.wall_forces):
            nodes = facets.nodes(forces.function_space())[:, None] * self._dim + axes
            terms += twin.sparse(forces, axes, nodes, 1.0, self._dim)
        return terms

    @cached_property
    def _strain(self) -> Quantity:
        twin = self._twin
        return twin.in_cells(strain_tensor(twin.solid.strains(twin.slots.now[0])))

    @cached_property
    def _effective_stress(self) -> Function:
        return self._twin.cell_field(self._twin.solid.start_stress + self._twin.solid.own_stress)

    @cached_property
    def _total_stress(self) -> Quantity:
        alpha = self._problem.medium.properties["biot_coefficient"]
        alpha = alpha if alpha.ufl_shape else alpha * ufl.Identity(3)
        pushing = self._twin.in_cells(-alpha * self._state.pressure.function)
        return self.effective_stress() + pushing

    @cached_property
    def _velocity(self) -> Quantity:
        return self._twin.in_cells(as_tensor(self._twin.flow.fields(self._flowing).velocity))

    @cached_property
    def _solid_residual(self) -> Function:
        twin, u = self._twin, self._twin.slots.now[0]
        residual = twin.define(Function(twin.Z), twin.balance)
        solid = Function(whole_space(u.function_space()))
        return twin.define(solid, [Copy(residual, size=len(u.dat.data_ro))])

    @cached_property
    def _wall_forces(self) -> Function:
        twin, problem, works = self._twin, self._problem, []
        for condition in (each for each in problem.bcs if each.governs != {FLUID}):
            if isinstance(load := condition.load(twin.Z, problem, Constant(1.0)), ufl.Form):
                works.append(problem.geometry.weighted(load))
            if (springs := elastic_work(problem, condition, twin.Z)) is not None:
                works.append(-twin.acting_on(twin.slots.now, springs))
        forces = Function(VectorFunctionSpace(twin.mesh, "HDiv Trace", 0))
        return twin.define(forces, twin.wall_forces(works))

    @cached_property
    def _mean_table(self) -> Function:
        """The mean pressure of each cell, and then its `mean_limits`."""
        local = self._twin.flow.fields(self._flowing)
        table = np.column_stack([local.mean_pressure, *mean_limits(local)])
        return self._twin.cell_field(as_tensor(table))

    @cached_property
    def _at_vertices(self) -> dict[int, Function]:
        return {sign: Function(FunctionSpace(self._twin.mesh, "CG", 1)) for sign in (-1, 1)}

    def _extremes(self, bound: MeanBound) -> Function:
        """The extreme pressure at each vertex: the mean over the offers that give it."""
        twin, field, offers = self._twin, self._at_vertices[bound.sign], bound.offers
        rows, corners = np.nonzero(bound.sign * offers.at_corners == bound.largest[offers.vertices])
        space, vertices = field.function_space(), offers.vertices[rows, corners]
        counts = twin.scratch.summed(space, np.bincount(vertices, minlength=space.dof_count))
        shares = 1 / twin.scratch.with_halo(space, counts)[vertices]
        starts = offers.cells[rows] * self._mean_table.ufl_shape[0]
        columns = starts + [1 + offers.limits[rows], self._dim + 3 + corners]
        return twin.define(field, twin.sparse(self._mean_table, vertices, columns, shares, space))

    @cached_property
    def _point_table(self) -> Function:
        """The pressure at a point from each cell, and then its `point_limits`."""
        local, (point,) = self._twin.flow.fields(self._flowing), entries(self._point)
        table = np.column_stack([local.pressure_at(point), point_limits(local, point)])
        return self._twin.cell_field(as_tensor(table))

    def _displacement_at(self, location: Location) -> Quantity:
        cells, u, dim = location.cells, self._twin.slots.now[0], self._dim
        nodes, terms = u.function_space().cell_node_list[cells.indices], []
        for unit in np.eye(nodes.shape[1]):
            at_vertices = np.broadcast_to(unit[: -dim - 1].reshape(-1, dim), cells.corners.shape)
            fluxes = unit[-dim - 1 :] / cells.outward_coefficients(u)
            terms.append(CellDisplacement(cells, at_vertices, fluxes).at(location.point))
        shares = np.array(terms) / location.count
        return self._twin.sparse(u, np.arange(dim), nodes.T[:, :, None], shares, dim)

    def _pressure_at(self, wet: Location) -> Quantity:
        twin, state, problem = self._twin, self._state, self._problem
        if not wet.count:
            return []
        if self._flowing and (given := given_pressures(problem, wet)):
            mean = sum(given) / len(given)
            if not functions_in([mean]):
                return []
            if mean not in self._numbers:
                self._numbers[mean] = twin.number(
                    mean, problem.geometry.centroid_measure, 1 / twin.size
                )
            return self._numbers[mean]
        self._point.assign(wet.point)
        table, unlimited = (
            self._point_table,
            wet.mean(state.local(wet.cells).pressure_at(wet.point)),
        )
        around = state.around(wet)
        width = table.ufl_shape[0]
        if (limited := limited_pressure(problem, wet, around, unlimited)) == unlimited:
            return twin.sparse(table, 0, wet.cells.indices * width, 1 / wet.count)
        rows, columns = np.nonzero(point_limits(around, wet.point) == limited)
        share = 1 / twin.mesh.comm.allreduce(len(rows))
        return twin.sparse(table, 0, around.cells.indices[rows] * width + 1 + columns, share)
