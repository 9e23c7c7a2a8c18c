"""Firedrake's meshes of quadrilaterals, hexahedra and extruded cells, split into simplices."""

import numpy as np
from FIAT import ufc_cell
from firedrake import Function, MeshGeometry

from firedrake_biot.errors import MeshError
from firedrake_biot.mesh.arrays import cell_arrays
from firedrake_biot.mesh.checks import check_is_mesh, check_kind, check_straight
from firedrake_biot.mesh.formats import shapes
from firedrake_biot.mesh.formats.build import build_mesh
from firedrake_biot.mesh.formats.raw import Block, RawMesh
from firedrake_biot.mesh.formats.tidy import TidyMesh, tidy
from firedrake_biot.mesh.tags import CELL_LABEL, FACET_LABEL, present_tags, tag_names, tagged_points

# By its dimension and its number of corners: a shape, and how to put Firedrake's in our order.
_SHAPES = {
    (1, 2): (shapes.LINE, [0, 1]),
    (2, 3): (shapes.TRIANGLE, [0, 1, 2]),
    (2, 4): (shapes.QUADRILATERAL, shapes.FROM_GRID_ORDER[2]),
    (3, 6): (shapes.WEDGE, [0, 2, 4, 1, 3, 5]),
    (3, 8): (shapes.HEXAHEDRON, shapes.FROM_GRID_ORDER[3]),
}


def split_cells(mesh: MeshGeometry) -> MeshGeometry:
    """Split a Firedrake mesh of quadrilaterals, hexahedra or extruded cells, as `read_mesh` does.

    Tags, their names and the present coordinates follow. The two ends of an extruded mesh get the
    next free tags, with the names ``"bottom"`` and ``"top"``. The mesh passes through the memory
    of the first rank, and all ranks must make this call.

    Returns
    -------
    firedrake.MeshGeometry
        A new mesh of triangles or tetrahedra with no coarser levels, or `mesh` if it is of those.

    Examples
    --------
    >>> mesh = split_cells(ExtrudedMesh(UnitSquareMesh(4, 4), 3))
    >>> drained = Pressure(0, "top")
    """
    check_is_mesh(mesh)
    if not mesh.extruded and (len(mesh.topology.dm_cell_types) > 1 or mesh.ufl_cell().is_simplex):
        check_kind(mesh)
        return mesh
    check_straight(mesh)
    if mesh.variable_layers or mesh.topological_dimension > 3:
        raise MeshError(
            "split_cells needs a mesh in 2D or 3D whose columns all have the same layers. To let a "
            "layer pinch out, move its top down onto its base."
        )
    shares = mesh.comm.gather(_own_share(mesh))

    def load() -> TidyMesh:
        whole = RawMesh(np.vstack([share.points for share in shares]))
        whole.names, whole.notes = shares[0].names, shares[0].notes
        for share in shares:
            whole.blocks += share.blocks
            for key, blocks in share.groups.items():
                whole.groups.setdefault(key, []).extend(blocks)
        return tidy(whole, {}, {})

    try:
        return build_mesh(load, "The mesh", mesh.comm, mesh.name)
    except MeshError as error:
        message = f"Cannot split the mesh's cells: {str(error).rstrip('.')}."
        raise MeshError(message) from error.__cause__


def _own_share(mesh: MeshGeometry) -> RawMesh:
    """Return this rank's vertices, and its cells and groups with vertices numbered over all."""
    dim, cells = mesh.topological_dimension, _numbered_cells(mesh)
    share = RawMesh(mesh.coordinates.dat.data_ro.real.copy())
    tables, rows = cell_arrays(mesh)
    arrays = {name: table[rows].repeat(cells.shape[1], axis=0) for name, table in tables.items()}
    share.add(_block(dim, cells)._replace(arrays=arrays))

    # The DMPlex of an extruded mesh is that of its base, whose vertex i gives nodes 2i and 2i + 1.
    base = mesh.ufl_cell().sub_cells[0] if mesh.extruded else mesh.ufl_cell()
    sides = list(ufc_cell(base).get_topology()[base.topological_dimension - 1].values())
    if mesh.extruded:
        sides = [[2 * vertex + end for vertex in side for end in (0, 1)] for side in sides]
    closure = mesh.cell_closure[: len(cells)]
    for tag in present_tags(mesh, CELL_LABEL):
        tagged = np.isin(closure[:, -1], tagged_points(mesh, CELL_LABEL, tag))
        share.mark(_block(dim, cells[tagged]), tag)
        share.names[dim, tag] = tag_names(mesh, CELL_LABEL).get(tag, "")
    for tag in present_tags(mesh, FACET_LABEL):
        tagged = np.isin(closure[:, -1 - len(sides) : -1], tagged_points(mesh, FACET_LABEL, tag))
        for side, chosen in zip(sides, tagged.T, strict=True):
            share.mark(_block(dim - 1, cells[chosen][..., list(side)]), tag)
        share.names[dim - 1, tag] = tag_names(mesh, FACET_LABEL).get(tag, "")
    if mesh.extruded:
        _name_end(share, "bottom", _block(dim - 1, cells[:, 0, ::2]))
        _name_end(share, "top", _block(dim - 1, cells[:, -1, 1::2]))
    return share


def _numbered_cells(mesh: MeshGeometry) -> np.ndarray:
    """Return the owned cells by column, layer and corner. Vertices count through the ranks."""
    numbers = Function(mesh.coordinates.function_space())
    count = len(numbers.dat.data_ro)
    numbers.dat.data_wo[:] = (mesh.comm.scan(count) - count + np.arange(count))[:, None]
    node_map = numbers.cell_node_map()
    nodes = node_map.values[:, None]
    if mesh.extruded:
        nodes = nodes + np.arange(mesh.layers - 1)[:, None] * node_map.offset
    return numbers.dat.data_ro_with_halos[:, 0].real.astype(np.int64)[nodes]


def _block(dim: int, nodes: np.ndarray) -> Block:
    shape, order = _SHAPES[dim, nodes.shape[-1]]
    return Block(shape, nodes.reshape(-1, shape.corners)[:, order])


def _name_end(share: RawMesh, name: str, facets: Block) -> None:
    dim = facets.shape.dim
    names = {tag: title for (own_dim, tag), title in share.names.items() if own_dim == dim}
    for tag in (tag for tag, title in names.items() if title == name):
        share.names[dim, tag] = f"{name} side"
        share.notes.append(
            f"is extruded from one with a boundary {name!r}, which is now '{name} side'. "
            f"The name {name!r} is that of an end."
        )
    tag = 1 + max(names, default=0)
    share.names[dim, tag] = name
    share.mark(facets, tag)
