"""What the conditions do to the solid, found from their terms and their strong conditions alone."""

from typing import NamedTuple

import numpy as np
import ufl
from firedrake import (
    Constant,
    Function,
    FunctionSpace,
    TestFunction,
    TestFunctions,
    TrialFunction,
    TrialFunctions,
    VectorFunctionSpace,
    assemble,
)
from ufl.core.expr import Expr

from firedrake_biot.model.cells import Facets
from firedrake_biot.model.conditions import FLUID, Condition
from firedrake_biot.model.dirichlet import NormalBC
from firedrake_biot.model.problem import BiotProblem
from firedrake_biot.model.spaces import Space


class Support(NamedTuple):
    """A condition, and a mask of the displacement's nodes that it holds, the halo included."""

    condition: Condition
    held: np.ndarray


def supports(problem: BiotProblem, Z: Space) -> list[Support]:
    """Return the conditions that hold any node, those that move as one among them."""
    found = []
    for condition in problem.bcs:
        bcs = [bc for bc in condition.dirichlet_bcs(Z) if bc.function_space_index() == 0]
        if condition.moves_as_one:
            bcs.append(NormalBC(Z.sub(0), 0, condition.tags(problem.mesh)))
        if bcs:
            held = np.zeros(Z.sub(0).node_count, dtype=bool)
            held[np.concatenate([bc.nodes for bc in problem.geometry.adapted_bcs(bcs)])] = True
            found.append(Support(condition, held))
    return found


def elastic_work(problem: BiotProblem, condition: Condition, Z: Space) -> ufl.Form | None:
    """The term that a condition on the solid adds to the operator, such as that of springs."""
    if condition.governs == {FLUID}:
        return None
    term = condition.operator(problem, TrialFunctions(Z), TestFunctions(Z), Constant(1.0))
    return problem.geometry.weighted(term) if isinstance(term, ufl.Form) else None


def as_state(displacement: Expr) -> Expr:
    """A state, in UFL, with no flux and no pressure."""
    (dim,) = displacement.ufl_shape
    return ufl.as_vector([*displacement, *[0] * (dim + 1)])


def elastic_forces(
    problem: BiotProblem, condition: Condition, state: Function, facets: Facets
) -> np.ndarray | None:
    """The force on each of some facets with which a condition's operator answers a state."""
    Z = state.function_space()
    if (work := elastic_work(problem, condition, Z)) is None:
        return None
    return -facet_forces(ufl.replace(work, {TrialFunction(Z): state}), Z, facets)


def facet_forces(work: ufl.Form, Z: Space, facets: Facets) -> np.ndarray:
    """The force on each of some facets of the boundary, from a linear form that gives its work."""
    mesh, dim = facets.mesh, facets.cells.dim
    shift = Function(VectorFunctionSpace(mesh, "DG", 0))
    work = ufl.replace(work, {TestFunction(Z): as_state(shift)})
    on_boundary = ufl.Form(work.integrals_by_type("exterior_facet"))
    traces = FunctionSpace(mesh, "HDiv Trace", 0)
    forces = np.empty((len(facets.sides), dim))
    for axis, direction in enumerate(np.eye(dim)):
        shift.dat.data_wo_with_halos[:] = direction
        forces[:, axis] = shares(on_boundary, traces)[facets.nodes(traces)]
    return forces


def shares(functional: ufl.Form, space: Space) -> np.ndarray:
    """Split a functional among the cells or the facets, whichever have the nodes of a space."""
    if functional.empty():
        return np.zeros(space.node_count)
    test = TestFunction(space)
    tested = [
        each.reconstruct(
            each.integrand() * (ufl.avg(test) if "interior" in each.integral_type() else test)
        )
        for each in functional.integrals()
    ]
    return assemble(ufl.Form(tested)).dat.data_ro_with_halos
