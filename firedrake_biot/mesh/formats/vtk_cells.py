"""The cells of VTK's grids, which its two formats list alike."""

from typing import NamedTuple

import numpy as np

from firedrake_biot.errors import MeshError
from firedrake_biot.mesh.formats import shapes
from firedrake_biot.mesh.formats.parsing import damaged
from firedrake_biot.mesh.formats.raw import Block, RawMesh, unsupported_elements
from firedrake_biot.mesh.formats.rows import ramps
from firedrake_biot.mesh.formats.tag_arrays import tagged_mesh

GHOSTS = "vtkGhostType"
HIDDEN_POINT, HIDDEN_CELL = 2, 32  # bits of that array, which blank a model's inactive cells
_EMPTY = 0
_SHAPES = {
    1: shapes.POINT,
    3: shapes.LINE,
    5: shapes.TRIANGLE,
    8: shapes.QUADRILATERAL,
    9: shapes.QUADRILATERAL,
    10: shapes.TETRAHEDRON,
    11: shapes.HEXAHEDRON,
    12: shapes.HEXAHEDRON,
    13: shapes.WEDGE,
    14: shapes.PYRAMID,
    21: shapes.LINE_3,
    22: shapes.TRIANGLE_6,
    23: shapes.QUADRILATERAL_8,
    24: shapes.TETRAHEDRON_10,
    25: shapes.HEXAHEDRON_20,
    26: shapes.WEDGE_15,
    27: shapes.PYRAMID_13,
    28: shapes.QUADRILATERAL_9,
    29: shapes.HEXAHEDRON_27,
    32: shapes.WEDGE_18,
    34: shapes.TRIANGLE_7,
}
# Polygons and Lagrange cells may have any size. By its size, the plain type that such a cell is.
_PLAIN_TYPES = {
    7: {3: 5, 4: 9},
    68: {2: 3, 3: 21},
    69: {3: 5, 6: 22, 7: 34},
    70: {4: 9, 9: 28},
    71: {4: 10, 10: 24},
    72: {8: 12},
    73: {6: 13, 18: 32},
}
_ORDERS = {8: shapes.FROM_GRID_ORDER[2], 11: shapes.FROM_GRID_ORDER[3]}  # of pixels and voxels
_SYMMETRIC = [0, 3, 5, 3, 1, 4, 5, 4, 2]  # a tensor from VTK's six components
_STRIPS = {2: shapes.POINT, 4: shapes.LINE, 6: shapes.TRIANGLE}  # each further node adds an element
_OTHER_TYPES = {7: "polygon", 15: "pentagonal prism", 16: "hexagonal prism", 42: "polyhedron"}


class CellList(NamedTuple):
    """The nodes of all the cells in turn, and the size and the type of each cell."""

    nodes: np.ndarray
    sizes: np.ndarray
    types: np.ndarray


def vtk_mesh(points: np.ndarray, cell_list: CellList, arrays: dict[str, np.ndarray]) -> RawMesh:
    """Make a mesh from its cells, and from arrays with a row for each."""
    nodes, sizes, types = cell_list
    if len(sizes) != len(types) or (sizes < 0).any() or sizes.sum(dtype=float) != len(nodes):
        raise damaged("its list of cells")
    for name, values in arrays.items():
        if len(values) != len(types):
            raise damaged(f"its cell array {name!r}")
    arrays = {name: v[:, _SYMMETRIC] if v.shape[1] == 6 else v for name, v in arrays.items()}
    for general, by_size in _PLAIN_TYPES.items():
        for size, plain in by_size.items():
            types = np.where((types == general) & (sizes == size), plain, types)
    shown = (types != _EMPTY) | (sizes > 0)
    if GHOSTS in arrays:
        shown &= arrays.pop(GHOSTS)[:, 0].astype(int) & HIDDEN_CELL == 0
    starts = np.cumsum(sizes) - sizes
    blocks = []
    for kind in np.unique(types[shown]).tolist():
        shape = _SHAPES.get(kind) or _STRIPS.get(kind)
        if shape is None:
            other = "higher-order" if kind > 20 else "unknown"
            raise unsupported_elements(f"{_OTHER_TYPES.get(kind, other)} (VTK type {kind})")
        cells = np.flatnonzero(shown & (types == kind))
        counts = sizes[cells] - shape.size + 1
        if (counts < 1 if kind in _STRIPS else counts != 1).any():
            raise MeshError(f"a cell of VTK type {kind} has the wrong number of nodes")
        cells = cells.repeat(counts)
        corners = _ORDERS.get(kind, np.arange(shape.size))
        rows = nodes[(starts[cells] + ramps(counts))[:, None] + corners]
        blocks.append((Block(shape, rows), cells))
    return tagged_mesh(points, blocks, arrays)
