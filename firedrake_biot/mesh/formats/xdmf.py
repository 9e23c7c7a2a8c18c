"""XDMF files, through meshio, which refuses whatever it does not know in them."""

from pathlib import Path
from xml.etree import ElementTree

import meshio
import numpy as np

from firedrake_biot.errors import MeshError
from firedrake_biot.mesh.formats import raw
from firedrake_biot.mesh.formats.parsing import whole
from firedrake_biot.mesh.formats.raw import Block, RawMesh, unsupported_elements
from firedrake_biot.mesh.formats.tag_arrays import tagged_mesh

_SHAPES = {
    "vertex": raw.POINT,
    "line": raw.LINE,
    "triangle": raw.TRIANGLE,
    "quad": raw.QUADRILATERAL,
    "tetra": raw.TETRAHEDRON,
    "pyramid": raw.PYRAMID,
    "wedge": raw.WEDGE,
    "hexahedron": raw.HEXAHEDRON,
}


def read_xdmf(path: Path) -> RawMesh:
    """Read a file of one grid, whose tags are an array on its cells and facets."""
    if len(ElementTree.parse(path).findall(".//Grid")) > 1:
        raise MeshError("it has several grids. Save the cells and the tagged facets as one")
    source = meshio.xdmf.read(str(path))  # meshio.read would end the process on a bad file
    blocks, count = [], 0
    for cells in source.cells:
        if cells.type not in _SHAPES:
            raise unsupported_elements(cells.type)
        block = Block(_SHAPES[cells.type], whole(cells.data, "its topology"))
        blocks.append((block, count + np.arange(len(cells))))
        count += len(cells)
    arrays = {name: np.concatenate(parts).ravel() for name, parts in source.cell_data.items()}
    scalars = {name: values for name, values in arrays.items() if len(values) == count}
    return tagged_mesh(source.points, blocks, scalars)
