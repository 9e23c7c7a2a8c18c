"""The force on part of the boundary, from the residual, so that all forces balance exactly."""

import numpy as np
import ufl
from firedrake import Cofunction, Constant, Function
from scipy.sparse import csr_array

from firedrake_biot._sparse import table
from firedrake_biot.model.cells import Facets
from firedrake_biot.model.conditions import FLUID
from firedrake_biot.model.problem import BiotProblem
from firedrake_biot.model.spaces import Space
from firedrake_biot.simulation.constraints.supports import elastic_forces, facet_forces, supports


def boundary_force(
    problem: BiotProblem, chosen: Facets, state: Function, residual: Cofunction
) -> np.ndarray:
    """Add up the loads and the reactions that the conditions apply to some facets."""
    mesh, Z, geometry = problem.mesh, state.function_space(), problem.geometry
    nodal = residual.subfunctions[0].riesz_representation("l2").dat.data_ro_with_halos
    reactions = mesh.comm.allreduce(reaction_matrix(problem, chosen, state) @ nodal)
    forces = np.zeros(chosen.normals.shape)
    for condition in problem.bcs:
        if condition.governs == {FLUID}:
            continue
        if not chosen.total(np.isin(chosen.keys, geometry.facets(condition.tags(mesh)).keys)):
            continue
        if isinstance(load := condition.load(Z, problem, Constant(1.0)), ufl.Form):
            forces += facet_forces(geometry.weighted(load), Z, chosen)
        if (elastic := elastic_forces(problem, condition, state, chosen)) is not None:
            forces += elastic
    return reactions + chosen.total(forces)


def reaction_matrix(problem: BiotProblem, chosen: Facets, state: Function) -> csr_array:
    """The matrix from the solid's residual, halo included, to the reaction on some owned facets.

    Each has the reaction to holding its flux, and its share of those at its vertices.
    """
    Z = state.function_space()
    V = Z.sub(0)
    is_held = np.zeros(len(chosen.sides), dtype=bool)
    weights = np.zeros(chosen.cells.corners.shape)
    total_weights = np.zeros(V.node_count)
    for condition, held in supports(problem, Z):
        own = problem.geometry.facets(condition.tags(problem.mesh))
        total_weights += own.vertex_sums(V, _vertex_weights(own, held, V))
        is_own = np.isin(chosen.keys, own.keys)
        weights += is_own[:, None, None] * _vertex_weights(chosen, held, V)
        is_held |= is_own & held[chosen.nodes(V)]
    nodes = chosen.cells.vertex_nodes(V)
    at_vertices = weights / np.where(weights > 0, total_weights[nodes], 1)
    stress = is_held * chosen.pick(chosen.cells.outward_coefficients(state.subfunctions[0]))
    at_facets = stress[:, None] * chosen.pick(chosen.cells.area_vectors)
    axes, shape = np.arange(chosen.cells.dim), (chosen.cells.dim, V.node_count)
    of_facets = table(axes, chosen.nodes(V)[:, None], shape, at_facets)
    return of_facets + table(axes, nodes, shape, at_vertices)


def _vertex_weights(facets: Facets, held: np.ndarray, V: Space) -> np.ndarray:
    """Each facet's area, at the components of its vertices that are held."""
    is_corner = facets.is_corner[:, :, None]
    is_held = held[facets.cells.vertex_nodes(V)] & is_corner
    # A facet that only touches a held vertex gives way to any that is held at all its own.
    claims = np.where((is_held == is_corner).all(axis=1, keepdims=True), 1, 1e-20)
    return facets.areas[:, None, None] * claims * is_held
