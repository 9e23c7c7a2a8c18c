"""The cells of VTK's unstructured grids, which its two formats list alike."""

import numpy as np

from firedrake_biot.errors import MeshError
from firedrake_biot.mesh.formats import raw
from firedrake_biot.mesh.formats.parsing import damaged, ramps
from firedrake_biot.mesh.formats.raw import Block, RawMesh, unsupported_elements
from firedrake_biot.mesh.formats.tag_arrays import tagged_mesh

_EMPTY, _POLYGON = 0, 7
_SHAPES = {
    1: raw.POINT,
    3: raw.LINE,
    5: raw.TRIANGLE,
    8: raw.QUADRILATERAL,
    9: raw.QUADRILATERAL,
    10: raw.TETRAHEDRON,
    11: raw.HEXAHEDRON,
    12: raw.HEXAHEDRON,
    13: raw.WEDGE,
    14: raw.PYRAMID,
}
_ORDERS = {8: [0, 1, 3, 2], 11: [0, 1, 3, 2, 4, 5, 7, 6]}  # of pixels and voxels
_STRIPS = {2: raw.POINT, 4: raw.LINE, 6: raw.TRIANGLE}  # each further node adds an element
_OTHER_TYPES = {7: "polygon", 15: "pentagonal prism", 16: "hexagonal prism", 42: "polyhedron"}


def vtk_mesh(
    points: np.ndarray,
    nodes: np.ndarray,
    sizes: np.ndarray,
    types: np.ndarray,
    arrays: dict[str, np.ndarray],
) -> RawMesh:
    """Make a mesh from the nodes of all the cells in turn, and the size and type of each cell."""
    if len(sizes) != len(types) or (sizes < 0).any() or sizes.sum(dtype=float) != len(nodes):
        raise damaged("its list of cells")
    for name, values in arrays.items():
        if len(values) != len(types):
            raise damaged(f"its cell array {name!r}")
    types = np.select([(types == _POLYGON) & (sizes == n) for n in (3, 4)], [5, 9], types)
    starts = np.cumsum(sizes) - sizes
    blocks = []
    for kind in np.unique(types[(types != _EMPTY) | (sizes > 0)]).tolist():
        shape = _SHAPES.get(kind) or _STRIPS.get(kind)
        if shape is None:
            other = "higher-order" if kind > 20 else "unknown"
            raise unsupported_elements(f"{_OTHER_TYPES.get(kind, other)} (VTK type {kind})")
        cells = np.flatnonzero(types == kind)
        counts = sizes[cells] - shape.corners + 1
        if (counts < 1 if kind in _STRIPS else counts != 1).any():
            raise MeshError(f"a cell of VTK type {kind} has the wrong number of nodes")
        cells = cells.repeat(counts)
        corners = _ORDERS.get(kind, np.arange(shape.corners))
        rows = nodes[(starts[cells] + ramps(counts))[:, None] + corners]
        blocks.append((Block(shape, rows), cells))
    return tagged_mesh(points, blocks, arrays)
