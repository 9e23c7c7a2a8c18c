"""The force on part of the boundary, from the residual, so that all forces balance exactly."""

import numpy as np
from firedrake import Cofunction, Function, TestFunction, assemble
from ufl.core.expr import Expr

from firedrake_biot.model.cells import Facets
from firedrake_biot.model.conditions import (
    Condition,
    Displacement,
    NormalDisplacement,
    RigidPlate,
)
from firedrake_biot.model.problem import BiotProblem


def boundary_force(
    problem: BiotProblem, chosen: Facets, displacement: Expr, residual: Cofunction
) -> np.ndarray:
    """Add up the tractions and the reactions that the conditions apply to some facets."""
    mesh, reactions = problem.mesh, residual.subfunctions[0].riesz_representation("l2")
    force = np.zeros(mesh.geometric_dimension)
    for condition in problem.bcs:
        facets = Facets(mesh, condition.tags(mesh))
        wanted = np.isin(facets.keys, chosen.keys)
        if not facets.total(wanted):
            continue
        if (traction := condition.traction(problem, displacement)) is not None:
            applied = facets.integrals(traction, condition.measure(mesh))
            force += facets.total(wanted[:, None] * applied)
        if isinstance(condition, Displacement | NormalDisplacement | RigidPlate):
            force += facets.total(wanted[:, None] * _at_facets(facets, reactions))
        if isinstance(condition, Displacement):
            force += facets.total(wanted[:, None] * _at_vertices(facets, reactions, problem.bcs))
    return force


def _at_facets(facets: Facets, reactions: Function) -> np.ndarray:
    """The reaction to fixing the flux through each facet."""
    units = facets.pick(facets.cells.outward_coefficients(reactions))
    stress = units * reactions.dat.data_ro_with_halos[facets.nodes(reactions)]
    return (stress * facets.areas)[:, None] * facets.normals


def _at_vertices(facets: Facets, reactions: Function, bcs: tuple[Condition, ...]) -> np.ndarray:
    """Each facet's share, by area, of the reactions to fixing its vertices."""
    mesh, cells = facets.mesh, facets.cells
    hat = TestFunction(mesh.coordinates.function_space())[0]
    clamped = sum(hat * each.measure(mesh) for each in bcs if isinstance(each, Displacement))
    around = assemble(clamped).dat.data_ro_with_halos[cells.vertices, 0]
    on_facet = np.arange(cells.dim + 1) != facets.sides[:, None]
    shares = on_facet * facets.areas[:, None] / cells.dim / np.where(on_facet, around, 1)
    forces = reactions.dat.data_ro_with_halos[cells.vertex_nodes(reactions)]
    return np.einsum("fv,fvi->fi", shares, forces)
