"""How the coefficients of boundary values, and of a state that is set, follow the user's data."""

import numpy as np
import ufl
from firedrake import DirichletBC, Function, FunctionSpace, TestFunction, VectorFunctionSpace
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import has_type
from ufl.core.expr import Expr

from firedrake_biot.model.axisymmetry import WallBC
from firedrake_biot.model.dirichlet import DisplacementBC, NormalBC, boundary_measure, facet_signs
from firedrake_biot.model.problem import strong_conditions
from firedrake_biot.model.spaces import Space, coefficient_per_flux, data_degree, facet_nodes
from firedrake_biot.model.values import functions_in, is_parameter
from firedrake_biot.simulation.adjoint.rules import Copy, Quantity, Refusal, whole_space
from firedrake_biot.simulation.adjoint.twin import Twin


def boundary_values(twin: Twin, Z: Space) -> list[Quantity]:
    """Those of each field of a state, with zeros at its other coefficients."""
    problem = twin.problem
    quantities: list[Quantity] = [[] for _ in Z]
    is_free = [np.ones(V.node_count) for V in Z]
    for bc in reversed(strong_conditions(Z, problem)):  # a later one goes over an earlier one
        index, V = bc.function_space_index(), whole_space(bc.function_space())
        share = np.zeros(V.node_count)
        share[bc.nodes], is_free[index][bc.nodes] = is_free[index][bc.nodes], 0
        if isinstance(bc, NormalBC) and functions_in([bc.value]):
            values = twin.define(Function(V), _values_of(twin, bc, V))
            quantities[index].append(Copy(values, share[: V.node_set.size]))
    for condition in problem.bcs:
        if not all(isinstance(bc, NormalBC) for bc in condition.dirichlet_bcs(Z)):
            message = (
                f"A control reaches a DirichletBC of {condition!r}, which has no derivative here. "
                "Let the condition use NormalBC or DisplacementBC."
            )
            quantities[0].append(Refusal(functions_in(condition.expressions(twin.mesh)), message))
    return quantities


def interpolated_displacement(twin: Twin, value: Expr, V: Space) -> Quantity:
    """The coefficients that `interpolate_displacement` gives."""
    W, degree = FunctionSpace(twin.mesh, "RT", 1), data_degree(twin.mesh)
    tested = ufl.dot(value, ufl.FacetNormal(twin.mesh)) * facet_signs(W)
    form = tested * ufl.ds(degree=degree) + ufl.avg(tested) * ufl.dS(degree=degree)
    return _vertex_values(twin, value, V) + _facet_values(twin, form, V)


def _values_of(twin: Twin, bc: DirichletBC, V: Space) -> Quantity:
    if isinstance(bc.value, Function) and whole_space(bc.value.function_space()) == V:
        return [Copy(bc.value)]
    tested = bc.normal_component() * facet_signs(FunctionSpace(twin.mesh, "RT", 1))
    quantity = _facet_values(twin, tested * boundary_measure(V, bc.sub_domain), V)
    if isinstance(bc, DisplacementBC):
        return quantity + _vertex_values(twin, bc.value, V)
    if isinstance(bc, WallBC):
        fluxes, level = twin.define(Function(V), quantity), bc.level
        rows, cells = level.cells.vertex_nodes(V)[:, :, 1], level.cells
        heights = (
            1
            / level.pick(cells.outward_coefficients(fluxes) * cells.area_vectors[:, :, 1])[:, None]
        )
        shares = level.is_corner * heights / bc.facet_count[rows].clip(min=1)
        return [Copy(fluxes), *twin.sparse(fluxes, rows, level.nodes(V)[:, None], shares, V)]
    return quantity


def _facet_values(twin: Twin, form: ufl.Form, V: Space) -> Quantity:
    """The coefficients on the facets, from a form that has `facet_signs`."""
    W = FunctionSpace(twin.mesh, "RT", 1)
    scale = coefficient_per_flux(W) * coefficient_per_flux(V)
    fluxes = twin.define(Function(W), twin.formula(form, scale))
    return _moved(twin, fluxes, facet_nodes(W), V, facet_nodes(V))


def _vertex_values(twin: Twin, value: Expr, V: Space) -> Quantity:
    """The coefficients at the vertices, by a rule of quadrature whose points they are."""
    mesh, dim = twin.mesh, twin.cells.dim
    linear = VectorFunctionSpace(mesh, "CG", 1)
    nodes = linear.cell_node_list[:, :, None] * dim + np.arange(dim)
    cell_counts = np.bincount(nodes[twin.cells.indices].ravel(), minlength=linear.dof_count)
    tested = ufl.dot(value, TestFunction(linear)) / ufl.CellVolume(mesh)
    scale = (dim + 1) / twin.scratch.summed(linear, cell_counts)
    quantity = twin.formula(tested * ufl.dx(mesh, scheme="KMV", degree=1), scale)
    is_smooth = not has_type(expand_derivatives(value), ufl.classes.Grad)
    broken = [
        each
        for each in functions_in([value])
        if not (is_smooth and (is_parameter(each) or each.ufl_element() in ufl.H1))
    ]
    message = (
        "A control in a prescribed displacement can jump between cells, so the vertices have no "
        "value to differentiate. Give it in a continuous space, and take no gradient of it."
    )
    at_vertices = twin.define(Function(linear), [*quantity, Refusal(broken, message)])
    return _moved(twin, at_vertices, nodes, V, V.cell_node_list[:, : dim * (dim + 1)])


def _moved(
    twin: Twin, source: Function, columns: np.ndarray, V: Space, rows: np.ndarray
) -> Quantity:
    """A field's coefficients at some nodes of each cell, put at others of another space."""
    rows, first = np.unique(rows, return_index=True)
    is_owned = rows < V.node_set.size
    return twin.sparse(source, rows[is_owned], columns.ravel()[first[is_owned]], 1.0, V)
