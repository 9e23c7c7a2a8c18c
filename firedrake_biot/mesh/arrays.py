"""The values that a mesh file gives to its cells, kept with the mesh."""

from typing import NamedTuple

import numpy as np
from firedrake import (
    FiniteElement,
    Function,
    FunctionSpace,
    TensorElement,
    TensorFunctionSpace,
    VectorElement,
    VectorFunctionSpace,
)
from firedrake.functionspaceimpl import WithGeometry
from firedrake.mesh import MeshGeometry
from firedrake.mg.utils import get_level

from firedrake_biot._compat import with_connected_halo
from firedrake_biot.errors import InputError, check_choice
from firedrake_biot.mesh.checks import check_kind, mesh_levels

_KEY = "firedrake_biot cell arrays"


class CellArrays(NamedTuple):
    """Tables of values by name, and the row in them of each of some cells."""

    tables: dict[str, np.ndarray]
    rows: np.ndarray

    def pick(self, cells: np.ndarray) -> "CellArrays":
        """Return the values of some of the cells, which may repeat."""
        return CellArrays(self.tables, self.rows[cells]) if self.tables else self

    def trimmed(self) -> "CellArrays":
        """Return the same values, without the rows that no cell has."""
        used, rows = np.unique(self.rows, return_inverse=True)
        return CellArrays({name: table[used] for name, table in self.tables.items()}, rows)


NO_ARRAYS = CellArrays({}, np.empty(0, int))


def cell_data(mesh: MeshGeometry, name: str) -> Function:
    """Return an array that a mesh's file has on its cells, as a new DG0 Function.

    Each cell has the value of the file's cell that it was split or refined from, or NaN if the
    file gives that one none. All ranks must make this call.

    Parameters
    ----------
    mesh
        A mesh from `read_mesh`, or one that was refined or named from it.
    name
        The name of the array. One with 9 components is a tensor, as is one with 4 in 2D and one
        with 6 in a VTK or XDMF file. A 2D mesh gets the components in its plane.

    Raises
    ------
    InputError
        If there is no such array. The message lists those that there are.

    Examples
    --------
    >>> permeability = cell_data(read_mesh("reservoir.vtu"), "PERM")
    """
    check_kind(mesh)
    tables, rows = cell_arrays(mesh)
    if not tables:
        raise InputError(
            f"The mesh has no cell arrays, and so no {name!r}. Load a file that has them with "
            "read_mesh, and refine it with mesh_hierarchy."
        )
    check_choice("cell array", name, tables)
    space = space_of_shape(mesh, "DG", 0, tables[name].shape[1:])
    function = Function(with_connected_halo(space), name=name)
    function.dat.data_wo[:] = tables[name][rows]
    return function


def space_of_shape(
    mesh: MeshGeometry, family: str, degree: int, shape: tuple[int, ...]
) -> WithGeometry:
    """Return a space of scalars, vectors or tensors."""
    if not shape:
        return FunctionSpace(mesh, family, degree)
    if len(shape) == 1:
        return VectorFunctionSpace(mesh, family, degree, dim=shape[0])
    return TensorFunctionSpace(mesh, family, degree, shape=shape)


def corner_space(mesh: MeshGeometry, shape: tuple[int, ...]) -> WithGeometry:
    """Return DG1 with its nodes at the vertices, where by default they are not."""
    element = FiniteElement("DG", mesh.ufl_cell(), 1, variant="equispaced")
    if len(shape) == 1:
        element = VectorElement(element, dim=shape[0])
    elif shape:
        element = TensorElement(element, shape=shape)
    return FunctionSpace(mesh, element)


def cell_arrays(mesh: MeshGeometry) -> CellArrays:
    """Return the values of the cells that this rank owns. This is collective."""
    if (own := mesh.topology_dm.getAttr(_KEY)) is not None:
        return own
    levels, (hierarchy, level) = mesh_levels(mesh), get_level(mesh)
    if len(levels) == 1 or not hierarchy.nested or hierarchy.refinements_per_level != 1:
        return NO_ARRAYS
    coarse = cell_arrays(levels[-2])
    if not coarse.tables:
        return NO_ARRAYS
    parents = hierarchy.fine_to_coarse_cells[level][: mesh.cell_set.size, 0]
    are_here = ((parents >= 0) & (parents < len(coarse.rows))).all()
    return coarse.pick(parents) if all(mesh.comm.allgather(are_here)) else NO_ARRAYS


def keep_cell_arrays(mesh: MeshGeometry, arrays: CellArrays) -> None:
    """Keep the values of the cells that this rank owns."""
    if arrays.tables:
        mesh.topology_dm.setAttr(_KEY, arrays)


def source_cells(mesh: MeshGeometry) -> np.ndarray:
    """Return the number that each owned cell had in the DMPlex that the mesh was made from."""
    cells = mesh.cell_closure[: mesh.cell_set.size, -1]
    if not mesh.topology.sfBC:
        return cells
    _, points, sources = mesh.topology.sfBC.getGraph()
    numbers = np.full(mesh.topology_dm.getChart()[1], -1)
    numbers[points] = sources.reshape(-1, 2)[:, 1]
    return numbers[cells]
