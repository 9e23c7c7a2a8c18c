"""Medit's text format. The reader of meshio rounds version 1 to single precision."""

import re
from pathlib import Path

import numpy as np

from firedrake_biot.errors import MeshError
from firedrake_biot.mesh.formats import shapes
from firedrake_biot.mesh.formats.parsing import damaged, decode, numbers, whole
from firedrake_biot.mesh.formats.raw import Block, RawMesh, listing, unsupported_elements
from firedrake_biot.mesh.formats.tag_arrays import tagged_mesh

_SHAPES = {
    "Edges": shapes.LINE,
    "Triangles": shapes.TRIANGLE,
    "Quadrilaterals": shapes.QUADRILATERAL,
    "Tetrahedra": shapes.TETRAHEDRON,
    "Pyramids": shapes.PYRAMID,
    "Prisms": shapes.WEDGE,
    "Hexahedra": shapes.HEXAHEDRON,
    "Hexaedra": shapes.HEXAHEDRON,
    "EdgesP2": shapes.LINE_3,
    "TrianglesP2": shapes.TRIANGLE_6,
    "TetrahedraP2": shapes.TETRAHEDRON_10,
}
# These only guide a program that meshes the body again.
_HINTS = re.compile(
    r"MeshVersionFormatted|End|Corners|Ridges|(Required|Normal|Tangent|SubDomain|\w+OnGeometric)\w*"
)


def read_medit(path: Path) -> RawMesh:
    """Read the references of the elements as tags."""
    text = re.sub(r"#.*|^\s*(Identifier|Geometry)\s+.*", "", decode(path.read_bytes()), flags=re.M)
    _, *parts = re.split(r"(?<!\S)([A-Za-z]\w*)", text)
    sections = list(zip(parts[::2], parts[1::2], strict=True))
    bodies = dict(sections)
    if parts[::2].count("Vertices") != 1 or bodies.get("Dimension", "").strip() not in ("2", "3"):
        raise MeshError("it does not have a Dimension and one list of Vertices, as Medit's do")
    dim = int(bodies["Dimension"])
    points = _table("Vertices", bodies["Vertices"], dim + 1)[:, :dim]
    blocks, tags, unknown = [], np.empty(0, int), []
    for name, body in sections:
        if name in _SHAPES:
            table = whole(_table(name, body, _SHAPES[name].size + 1), name)
            block = Block(_SHAPES[name], table[:, :-1] - 1)
            blocks.append((block, len(tags) + np.arange(len(table))))
            tags = np.append(tags, table[:, -1])
        elif re.fullmatch(r"\w+[PQ]\d|Poly\w+", name):
            raise unsupported_elements(name)
        elif name not in ("Dimension", "Vertices") and not _HINTS.fullmatch(name):
            unknown.append(name)
    mesh = tagged_mesh(points, blocks, {"medit:ref": tags})
    if unknown:
        mesh.notes.append(f"has unknown keywords, which are skipped: {listing(unknown)}.")
    return mesh


def _table(name: str, body: str, width: int) -> np.ndarray:
    values = numbers(body.split(), name)
    if not len(values) or (len(values) - 1) / width != values[0]:
        raise damaged(name)
    return values[1:].reshape(-1, width)
