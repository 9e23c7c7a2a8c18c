"""Exodus II files, with the block numbers and side sets that meshio leaves out."""

import io
import re
from pathlib import Path

import h5py
import numpy as np
from scipy.io import netcdf_file

from firedrake_biot.errors import MeshError
from firedrake_biot.mesh.formats import shapes
from firedrake_biot.mesh.formats.parsing import decode, whole
from firedrake_biot.mesh.formats.raw import Block, NodeSet, RawMesh, unsupported_elements

_HEXAHEDRON_20 = shapes.HEXAHEDRON.with_middles("01 12 23 30 04 15 26 37 45 56 67 74")
_HEXAHEDRON_27 = _HEXAHEDRON_20.with_middles("01234567 0123 4567 0374 1265 0154 3267")
_WEDGE_15 = shapes.WEDGE.with_middles("01 12 20 03 14 25 34 45 53")
# By the start of a type's name and its number of nodes.
_SHAPES = {
    (start, shape.size): shape
    for starts, kinds in {
        "SPH CIR": [shapes.POINT],
        "BAR BEA TRU EDG": [shapes.LINE, shapes.LINE_3],
        "SHE": [shapes.LINE],
        "TRI SHE": [shapes.TRIANGLE, shapes.TRIANGLE_6, shapes.TRIANGLE_7],
        "QUA SHE": [shapes.QUADRILATERAL, shapes.QUADRILATERAL_8, shapes.QUADRILATERAL_9],
        "TET": [shapes.TETRAHEDRON, shapes.TETRAHEDRON_10],
        "PYR": [shapes.PYRAMID, shapes.PYRAMID_13, shapes.PYRAMID_14],
        "WED": [shapes.WEDGE, _WEDGE_15, _WEDGE_15.with_middles("0143 1254 2035")],
        "HEX": [shapes.HEXAHEDRON, _HEXAHEDRON_20, _HEXAHEDRON_27],
    }.items()
    for start in starts.split()
    for shape in kinds
}
# Which of a shape's sides each of Exodus's is.
_SIDES = {
    shapes.TRIANGLE: (0, 1, 2),
    shapes.QUADRILATERAL: (0, 1, 2, 3),
    shapes.TETRAHEDRON: (1, 2, 3, 0),
    shapes.PYRAMID: (1, 2, 3, 4, 0),
    shapes.WEDGE: (2, 3, 4, 0, 1),
    shapes.HEXAHEDRON: (2, 3, 4, 5, 0, 1),
}
_NOT_READ = {
    "ebconn": "edge blocks",
    "fbconn": "face blocks",
    "edge_es": "edge sets",
    "face_fs": "face sets",
    "assembly_entity": "assemblies",
}

_Arrays = dict[str, np.ndarray]


def read_exodus(path: Path) -> RawMesh:
    """Read blocks and element sets as cell tags, and side sets and node sets as facet tags."""
    arrays, kinds = _load(path)
    axes = [arrays[name] for name in ("coordx", "coordy", "coordz") if name in arrays]
    if not axes and "coord" not in arrays:
        raise MeshError("it has no coordinates, so it is not an Exodus mesh")
    mesh = RawMesh(np.transpose(axes or arrays["coord"]).astype(float))
    elements = _Elements(mesh.points.shape[1])
    groups = []
    for number, tag, name, nodes in _sets(arrays, "eb", "connect"):
        block = elements.add(kinds.get(f"connect{number}", ""), nodes)
        mesh.add(block._replace(arrays=_element_values(arrays, number, len(nodes))))
        groups.append(("block", tag, name, [block] if len(nodes) else []))
    for _, tag, name, members in _sets(arrays, "els", "elem_els"):
        groups.append(("element set", tag, name, elements.pick(members, f"element set {tag}")))
    for _, tag, name, nodes in _sets(arrays, "ns", "node_ns"):
        mesh.node_sets.append(NodeSet(tag, name, nodes))
    for number, tag, name, members in _sets(arrays, "ss", "elem_ss") if mesh.dim > 1 else []:
        sides = whole(arrays.get(f"side_ss{number}", np.empty(0)), "a side set") - 1
        mesh.names[mesh.dim - 1, tag] = name
        for block in elements.facets(members, sides, mesh.dim, f"side set {tag}"):
            mesh.mark(block, tag)
    _mark_elements(mesh, groups)
    for start, what in _NOT_READ.items():
        if any(re.fullmatch(rf"{start}\d+", name) for name in arrays):
            mesh.notes.append(f"has {what}, which are skipped. Use blocks and side sets.")
    return mesh


def _load(path: Path) -> tuple[_Arrays, dict[str, str]]:
    """Return a netCDF file's variables but for results on nodes, and each block's element type."""
    if h5py.is_hdf5(path):
        with h5py.File(path, "r") as file:
            arrays = {name: file[name][()] for name in file if not name.startswith("vals_")}
            arrays |= {
                name: file[name][-1:]
                for name in file
                if name.startswith("vals_elem_var") and len(file[name])
            }
            types = {name: file[name].attrs.get("elem_type", b"") for name in arrays}
    else:
        data = path.read_bytes()  # so that a damaged header cannot ask for more than there is
        if data[:4] not in (b"CDF\x01", b"CDF\x02"):
            raise MeshError("it is neither classic netCDF nor netCDF-4. Save it as either")
        with netcdf_file(io.BytesIO(data)) as file:
            arrays = {name: variable.data for name, variable in file.variables.items()}
            types = {name: getattr(file.variables[name], "elem_type", b"") for name in arrays}
    return arrays, {name: _text(kind) for name, kind in types.items()}


def _text(characters: np.ndarray | bytes | str) -> str:
    if isinstance(characters, str):
        return characters
    return decode(np.asarray(characters).tobytes().partition(b"\0")[0]).strip()


def _sets(arrays: _Arrays, kind: str, content: str) -> list[tuple[int, int, str, np.ndarray]]:
    """Return the place in the file, the id, the name and the members of each set of a kind."""
    tags = whole(arrays.get(f"{kind}_prop1", np.empty(0)), f"{kind}_prop1").tolist()
    names = [_text(name) for name in arrays.get(f"{kind}_names", [])]
    names += [""] * len(tags)
    for name in arrays:
        if (match := re.fullmatch(rf"{content}(\d+)", name)) and not 0 < int(match[1]) <= len(tags):
            raise MeshError(f"{kind}_prop1 gives no id to {name}. Save the mesh again")
    return [
        (n, tag, names[n - 1], whole(arrays.get(f"{content}{n}", np.empty(0)), f"{content}{n}") - 1)
        for n, tag in enumerate(tags, 1)
    ]


def _element_values(arrays: _Arrays, block: int, count: int) -> _Arrays:
    """Return a block's named attributes, and its variables at the last time."""
    names = map(_text, arrays.get(f"attrib_name{block}", []))
    values = dict(zip(names, np.transpose(arrays.get(f"attrib{block}", [])), strict=False))
    for number, name in enumerate(arrays.get("name_elem_var", []), 1):
        if len(steps := arrays.get(f"vals_elem_var{number}eb{block}", np.empty(0))):
            values[_text(name)] = steps[-1]
    return {name: own.astype(float) for name, own in values.items() if name and len(own) == count}


def _mark_elements(mesh: RawMesh, groups: list[tuple[str, int, str, list[Block]]]) -> None:
    """Tag blocks and element sets. Each kind of set has ids of its own, so they can clash."""
    owners = dict.fromkeys(mesh.names, "side set")
    owners |= {(mesh.dim - 1, nodes.tag or 0): "node set" for nodes in mesh.node_sets}
    clashes = []
    for kind, tag, name, blocks in groups:
        for dim in sorted({block.shape.dim for block in blocks} or {mesh.dim}):
            members = [block for block in blocks if block.shape.dim == dim]
            if owners.setdefault((dim, tag), kind) != kind:
                clashes.append((kind, tag, name, dim, members))
                continue
            mesh.names[dim, tag] = name
            for block in members:
                mesh.mark(block, tag)
    for kind, tag, name, dim, members in clashes:
        new_tag = mesh.new_tag(dim, name)
        mesh.notes.append(
            f"gives {kind} {tag} the id of a {owners[dim, tag]}. The {kind} has the tag {new_tag}."
        )
        for block in members:
            mesh.mark(block, new_tag)


class _Elements:
    """The elements of a file, which are counted through all its blocks."""

    def __init__(self, axes: int) -> None:
        self._axes = axes
        self._blocks: list[tuple[Block, bool]] = []

    def add(self, kind: str, nodes: np.ndarray) -> Block:
        """Add a block."""
        if not len(nodes):
            return Block(shapes.POINT, nodes)
        shape = _SHAPES.get((kind[:3].upper(), nodes.shape[-1]))
        if shape is None or nodes.ndim != 2:
            raise unsupported_elements(f"{nodes.shape[-1]}-node {kind}")
        # In space, the first two sides of a triangle or a shell are its faces.
        is_shell = shape.dim == self._axes - 1 and kind[:3].upper() in ("TRI", "SHE")
        self._blocks.append((Block(shape, nodes), is_shell))
        return Block(shape, nodes)

    def pick(self, members: np.ndarray, where: str) -> list[Block]:
        """Return some elements."""
        return [block for block, _, _ in self._by_block(members, where)]

    def facets(self, members: np.ndarray, sides: np.ndarray, dim: int, where: str) -> list[Block]:
        """Return one side of each of some elements."""
        if sides.shape != members.shape:
            raise MeshError(f"{where} does not have a side for each element. Save the mesh again")
        facets = []
        for block, is_shell, among in self._by_block(members, where):
            order = _SIDES.get(block.shape.first_order, ())
            for side in np.unique(sides[among]).tolist():
                part, edge = block.pick(sides[among] == side), side - 2 * is_shell
                if block.shape.dim == dim and 0 <= edge < len(order):
                    facets.append(part.side(order[edge]))
                elif block.shape.dim == dim - 1 and is_shell and side in (0, 1):
                    facets.append(part)
                else:
                    raise MeshError(
                        f"{where} holds something that is not a facet of a cell. Remove it"
                    )
        return facets

    def _by_block(self, members: np.ndarray, where: str) -> list[tuple[Block, bool, np.ndarray]]:
        """Return the members in each block, if it is of shells, and a mask of `members`."""
        found, start = [], 0
        for block, is_shell in self._blocks:
            among = (start <= members) & (members < start + len(block.nodes))
            if among.any():
                found.append((block.pick(members[among] - start), is_shell, among))
            start += len(block.nodes)
        if ((members < 0) | (members >= start)).any():
            raise MeshError(f"{where} holds an element that is in no block. Save the mesh again")
        return found
