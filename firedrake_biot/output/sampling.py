"""Meshes and Functions as the plain arrays that files and plots need."""

from collections.abc import Mapping

import numpy as np
from firedrake import H1, Function, MeshGeometry

from firedrake_biot.errors import InputError
from firedrake_biot.mesh.arrays import corner_space, space_of_shape
from firedrake_biot.output.files import check_name


def common_mesh(functions: Mapping[str, Function]) -> MeshGeometry:
    """Check named Functions, and return the mesh of triangles or tetrahedra that they share."""
    if not isinstance(functions, Mapping) or not functions:
        raise InputError(f"Expected Functions by name, like {{'pressure': p}}, not {functions!r}.")
    for name, function in functions.items():
        check_name(name)
        if not isinstance(function, Function):
            raise InputError(
                f"{name!r} is a {type(function).__name__}. Interpolate it into a Function first."
            )
        if len(function.subfunctions) > 1:
            raise InputError(f"{name!r} is a mixed Function. Pass its subfunctions one by one.")
    mesh, *others = (function.function_space().mesh() for function in functions.values())
    if any(other is not mesh for other in others):
        raise InputError(f"The Functions {list(functions)} are on different meshes. Use one.")
    dimension = mesh.geometric_dimension
    if dimension == 1 or mesh.coordinates.cell_node_map().arity != dimension + 1:
        raise InputError(
            "Output needs a mesh of straight triangles in 2D or tetrahedra in 3D. For other cells, "
            "use split_cells(mesh)."
        )
    return mesh


def vertices_and_cells(mesh: MeshGeometry) -> tuple[np.ndarray, np.ndarray]:
    """Return this rank's vertices, and those of each cell. The cells that it owns come first."""
    coordinates = mesh.coordinates
    return coordinates.dat.data_ro_with_halos, coordinates.cell_node_map().values_with_halo


def is_continuous(function: Function) -> bool:
    """Tell whether a Function has one value at each vertex."""
    return function.ufl_element() in H1


def sample(function: Function) -> np.ndarray:
    """Return the values at the vertices if there are any, and otherwise at the cells' centres.

    They are in the order of `vertices_and_cells`.
    """
    if not is_continuous(function):
        return _cell_coefficients(_interpolated(function, "DG", 0)).reshape(-1, *function.ufl_shape)
    vertices, cells = vertices_and_cells(function.function_space().mesh())
    if function.ufl_element().family() == "Bernardi-Raugel":
        # Its first coefficients are the values that we want, which saves compiling a slow kernel.
        values = _cell_coefficients(function)[:, : cells.shape[1] * vertices.shape[1]]
    else:
        values = _cell_coefficients(_interpolated(function, "CG", 1))
    at_vertices = np.zeros((len(vertices), *function.ufl_shape))
    at_vertices[cells] = values.reshape(*cells.shape, *function.ufl_shape)
    return at_vertices


def is_broken_linear(function: Function) -> bool:
    """Tell whether a Function is in DG1, as a recovered field is."""
    element = function.ufl_element()
    return element.family() == "Discontinuous Lagrange" and element.degree() == 1


def sample_corners(function: Function) -> np.ndarray:
    """Return the values of a Function in DG1, by cell and vertex."""
    space = corner_space(function.function_space().mesh(), function.ufl_shape)
    if function.ufl_element() != space.ufl_element():
        function = Function(space).interpolate(function)
    return _cell_coefficients(function)


def _interpolated(function: Function, family: str, degree: int) -> Function:
    space = space_of_shape(function.function_space().mesh(), family, degree, function.ufl_shape)
    if function.ufl_element() == space.ufl_element():
        return function
    return Function(space).interpolate(function)


def _cell_coefficients(function: Function) -> np.ndarray:
    return function.dat.data_ro_with_halos[function.cell_node_map().values_with_halo]
