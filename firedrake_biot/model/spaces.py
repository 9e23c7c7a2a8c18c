"""The finite element spaces, and what their coefficients mean.

The displacement is in the Bernardi-Raugel space: its coefficients are the values at the vertices
and the normal flux through each facet. The Darcy velocity has one flux for each facet too.
"""

from math import factorial
from typing import TypeAlias

import numpy as np
import ufl
from FIAT import create_quadrature, ufc_simplex
from firedrake import Function, FunctionSpace, MeshGeometry, MixedFunctionSpace, VectorFunctionSpace
from firedrake.functionspaceimpl import WithGeometry

from firedrake_biot._compat import with_connected_halo
from firedrake_biot.errors import InputError
from firedrake_biot.mesh.checks import check_mesh

Space: TypeAlias = WithGeometry
FIELDS = ("displacement", "flux", "pressure")
# Firedrake's facet coefficients count outwards, or inwards, in this pattern on the reference cell.
REFERENCE_SIGNS = {2: (1, -1, 1), 3: (1, -1, 1, -1)}
_ELEMENTS = (("BR", 1), ("RT", 1), ("DG", 0))


def function_space(mesh: MeshGeometry) -> Space:
    """Return the mixed space of the displacement, the Darcy velocity and the pressure."""
    check_mesh(mesh)
    return MixedFunctionSpace(field_spaces(mesh))


def field_spaces(mesh: MeshGeometry) -> list[Space]:
    """Return the three spaces, each on its own."""
    return [with_connected_halo(FunctionSpace(mesh, *element)) for element in _ELEMENTS]


def mesh_of(space: Space) -> MeshGeometry:
    """Return the one mesh of a space, mixed or not."""
    return space.mesh().unique()


def check_space(Z: Space, mesh: MeshGeometry | None = None) -> None:
    """Raise an error unless `Z` is what `function_space` returns, on `mesh` if that is given."""
    if not isinstance(Z, WithGeometry) or [V.ufl_element() for V in Z] != [
        V.ufl_element() for V in field_spaces(mesh_of(Z))
    ]:
        raise InputError(f"{Z} is not the space of Biot's three fields. Use function_space(mesh).")
    if mesh is not None and mesh_of(Z) is not mesh:
        raise InputError("The space and the problem are on different meshes. Use problem.mesh.")


def data_degree(mesh: MeshGeometry) -> int:
    """The degree of quadrature for loads: UFL's own estimate can be ruinous."""
    return mesh.geometric_dimension + 3


def mean_rule(dim: int, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """The barycentric points and the weights that give the mean over a simplex."""
    rule = create_quadrature(ufc_simplex(dim), degree)
    points = rule.get_points()
    return np.column_stack([1 - points.sum(axis=1), points]), rule.get_weights() * factorial(dim)


def bubbles(barycentric: np.ndarray) -> np.ndarray:
    """The value of each facet's bubble, whose mean on that facet is one, along the last axis."""
    dim = barycentric.shape[-1] - 1
    products = np.where(np.eye(dim + 1), 1, barycentric[..., None, :]).prod(axis=-1)
    return factorial(2 * dim - 1) / factorial(dim - 1) * products


def coefficient_per_flux(V: Space) -> float:
    """A facet's coefficient when a unit of volume crosses it in Firedrake's direction."""
    dim = mesh_of(V).geometric_dimension
    if V.ufl_element().family() == "Raviart-Thomas":
        return 0.5**0.5 if dim == 2 else -1.0
    return 1.0 if dim == 2 else 2.0


def facet_nodes(V: Space) -> np.ndarray:
    """For each cell, the halo included, the node of `V` on the facet opposite each vertex."""
    return V.cell_node_list[:, -(mesh_of(V).geometric_dimension + 1) :]


def set_vertex_values(displacement: Function, value: ufl.core.expr.Expr) -> None:
    """Give a displacement the values of an expression at the vertices."""
    V = displacement.function_space()
    linear = Function(VectorFunctionSpace(mesh_of(V), "CG", 1)).interpolate(value)
    values = linear.dat.data_ro_with_halos[linear.function_space().cell_node_list]
    nodes = V.cell_node_list[:, : np.prod(values.shape[1:])]
    displacement.dat.data_with_halos[nodes] = values.reshape(nodes.shape)


def set_facet_fluxes(target: Function, velocity: Function) -> None:
    """Give a displacement or a Darcy velocity the fluxes of a Raviart-Thomas field."""
    V, W = target.function_space(), velocity.function_space()
    fluxes = velocity.dat.data_ro_with_halos[facet_nodes(W)] / coefficient_per_flux(W)
    target.dat.data_with_halos[facet_nodes(V)] = coefficient_per_flux(V) * fluxes


def interpolate_displacement(displacement: Function, value: ufl.core.expr.Expr) -> None:
    """Give a displacement the vertex values and the facet fluxes of an expression."""
    mesh = mesh_of(displacement.function_space())
    W = FunctionSpace(mesh, "RT", 1, variant=f"integral({data_degree(mesh)})")
    velocity = Function(W).interpolate(value)
    set_vertex_values(displacement, value)
    set_facet_fluxes(displacement, velocity)
