"""Gmsh's MSH formats 2.2 and 4.1, in ASCII and binary.

PETSc's reader drops names and aborts on bad files. That of meshio drops all but the first of an
entity's groups unless they are named, and fails if only some entities are in groups.
"""

import io
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from firedrake_biot.errors import MeshError
from firedrake_biot.mesh.formats import shapes
from firedrake_biot.mesh.formats.parsing import damaged, decode, numbers, record_starts, whole
from firedrake_biot.mesh.formats.raw import Block, RawMesh, listing, unsupported_elements
from firedrake_biot.mesh.formats.rows import find, ramps
from firedrake_biot.mesh.formats.shapes import Shape

_HEXAHEDRON_20 = shapes.HEXAHEDRON.with_middles("01 03 04 12 15 23 26 37 45 47 56 67")
_WEDGE_15 = shapes.WEDGE.with_middles("01 02 03 12 14 25 34 35 45")
_PYRAMID_13 = shapes.PYRAMID.with_middles("01 03 04 12 14 23 24 34")
_SHAPES = {
    1: shapes.LINE,
    2: shapes.TRIANGLE,
    3: shapes.QUADRILATERAL,
    4: shapes.TETRAHEDRON,
    5: shapes.HEXAHEDRON,
    6: shapes.WEDGE,
    7: shapes.PYRAMID,
    8: shapes.LINE_3,
    9: shapes.TRIANGLE_6,
    10: shapes.QUADRILATERAL_9,
    11: shapes.TETRAHEDRON.with_middles("01 12 20 03 23 13"),
    12: _HEXAHEDRON_20.with_middles("0123 0154 0374 1265 2376 4567 01234567"),
    13: _WEDGE_15.with_middles("0143 0253 1254"),
    14: _PYRAMID_13.with_middles("0123"),
    15: shapes.POINT,
    16: shapes.QUADRILATERAL_8,
    17: _HEXAHEDRON_20,
    18: _WEDGE_15,
    19: _PYRAMID_13,
}
_READ = {"MeshFormat", "PhysicalNames", "Entities", "Nodes", "Elements"}
_NOT_MESH = re.compile(
    r"Comments?|(Node|Element|ElementNode)Data|InterpolationScheme|Parametrizations|GhostElements"
)
_OPENING = re.compile(rb"\$(\w+)[ \t\r]*\n")


class _Tagged(NamedTuple):
    """Elements with the file's numbers, and a row of physical tags for each element or for all."""

    block: Block
    serials: np.ndarray
    tags: np.ndarray


def read_gmsh(path: Path) -> RawMesh:
    """Read the nodes, the elements, the physical groups and the element data of a Gmsh file."""
    file = _File(path.read_bytes())
    if file.version == "4.1":
        nodes = [_nodes_41(section) for section in file.numbers("Nodes")]
        groups = _entities_41(file)
        blocks = [b for part in file.numbers("Elements") for b in _elements_41(part, groups, file)]
    else:
        nodes = [_nodes_22(section) for section in file.numbers("Nodes")]
        blocks = [block for section in file.numbers("Elements") for block in _elements_22(section)]
    known, points = (np.concatenate(parts) for parts in zip(*nodes, strict=True))
    mesh = RawMesh(points, names=_names(file), notes=file.notes)
    order = np.argsort(known)
    known = known[order]
    if (repeated := known[1:][np.diff(known) == 0]).size:
        raise MeshError(f"it defines node {repeated[0]} twice. Save the mesh again")
    views = _element_data(file)
    for block, serials, tags in blocks:
        places = find(known, block.nodes)
        if (missing := block.nodes[places < 0]).size:
            raise MeshError(f"an element uses node {missing[0]}, which is not in $Nodes")
        arrays = {name: values[find(own, serials)] for name, (own, values) in views.items()}
        block = Block(block.shape, order[places], arrays)
        mesh.add(block)
        # A negative tag only reverses the orientation, and zero is no tag.
        for column in np.broadcast_to(np.abs(tags), (len(places), tags.shape[1])).T:
            mesh.mark_each(block.pick(column > 0), column[column > 0])
    return mesh


class _Numbers:
    """The numbers of one section, taken in order, whether they are text or binary."""

    def __init__(self, name: str, data: bytes, types: dict[str, np.dtype] | None) -> None:
        self.name = f"${name}"
        self.types = types
        self.position = 0
        self.data = np.frombuffer(data, np.uint8) if types else numbers(data.split(), self.name)

    def take(self, kind: str, count: int) -> np.ndarray:
        """Take `count` numbers of a kind: "int", "size" or "double"."""
        taken = self._advance(count * (self.types[kind].itemsize if self.types else 1))
        values = taken.view(self.types[kind]) if self.types else taken
        return values.astype(float) if kind == "double" else whole(values, self.name)

    def one(self, kind: str) -> int:
        """Take one integer."""
        return int(self.take(kind, 1)[0])

    def rest(self, kind: str) -> np.ndarray:
        """Take all the numbers that are left."""
        width = self.types[kind].itemsize if self.types else 1
        return self.take(kind, (len(self.data) - self.position) // width)

    def count_line(self) -> int:
        """Take the count that opens a section of format 2.2, which is text in a binary file too."""
        if not self.types:
            return self.one("int")
        return int(self._advance(self.data[:32].tobytes().index(b"\n") + 1).tobytes())

    def records(self, count: int, width: int) -> tuple[np.ndarray, np.ndarray]:
        """Take `count` records of an integer and `width` doubles."""
        if not self.types:
            table = self.take("double", (1 + width) * count).reshape(count, 1 + width)
            return whole(table[:, 0], self.name), table[:, 1:]
        record = np.dtype([("number", self.types["int"]), ("row", self.types["double"], (width,))])
        table = self._advance(count * record.itemsize).view(record)
        return table["number"].astype(np.int64), table["row"].astype(float)

    def finish(self) -> None:
        """Check that nothing is left but the line end after binary data."""
        rest = self.data[self.position :]
        if rest.tobytes().strip() if self.types else rest.size:
            raise damaged(self.name)

    def _advance(self, length: int) -> np.ndarray:
        if not 0 <= length <= len(self.data) - self.position:
            raise damaged(self.name)
        self.position += length
        return self.data[self.position - length : self.position]


class _File:
    """The sections of a file, and the format that its header declares."""

    def __init__(self, data: bytes) -> None:
        binary = re.search(rb"\$MeshFormat\s+\S+[ \t]+1[ \t]+(\d)\r?\n(.{4})", data, re.DOTALL)
        data = data if binary else decode(data).encode()
        self.types = None
        if binary:
            order = "<" if binary[2][0] else ">"  # the header holds the integer 1
            codes = {"int": "i4", "size": f"u{int(binary[1])}", "double": "f8"}
            self.types = {kind: np.dtype(order + code) for kind, code in codes.items()}
        if b"$MeshFormat" not in data:
            raise MeshError("it has no $MeshFormat section, so it is not in Gmsh format 2.2 or 4.1")
        self.notes: list[str] = []
        self.sections = self._split(data + b"\n")
        self.version = decode(self.bodies("MeshFormat")[0].split()[0])
        if self.version not in ("2", "2.0", "2.1", "2.2", "4.1"):
            raise MeshError(f"it is in Gmsh format {self.version}. Save it as 4.1 or 2.2")
        if "PartitionedEntities" in self.sections:
            raise MeshError("it is partitioned. Save it whole: it is shared out as it is read")
        if "ParametricNodes" in self.sections:
            raise MeshError("it has parametric nodes. Save it without them, or in format 4.1")
        if any(body.strip(b"0\0 \r\n") for body in self.sections.get("Periodic", [])):
            self.notes.append(
                "has periodic links, which are ignored: those boundaries are ordinary ones."
            )
        others = self.sections.keys() - _READ - {"Periodic"}
        if unknown := sorted(f"${name}" for name in others if not _NOT_MESH.fullmatch(name)):
            self.notes.append(f"has unknown sections, which are skipped: {listing(unknown)}.")

    def bodies(self, name: str) -> list[bytes]:
        """Return what stands between the first and last lines of each section `name`."""
        if name not in self.sections:
            raise MeshError(f"it has no ${name} section. Generate the mesh before you save it")
        # Gmsh saves the same mesh again with each view that it appends to a file.
        return list(dict.fromkeys(self.sections[name]))

    def numbers(self, name: str) -> list[_Numbers]:
        """Return the numbers of each section `name`."""
        return [_Numbers(name, body, self.types) for body in self.bodies(name)]

    def _split(self, data: bytes) -> dict[str, list[bytes]]:
        sections: dict[str, list[bytes]] = {}
        position, between = 0, []
        while opening := _OPENING.search(data, position):
            name, closing = opening[1].decode(), b"$End" + opening[1]
            end = data.find(closing, opening.end())
            if name.startswith("End"):
                raise MeshError(f"it has a ${name} with no ${name[3:]}. Save the mesh again")
            if end < 0:
                raise MeshError(f"it is cut short, with no $End{name}. Save or copy it again")
            sections.setdefault(name, []).append(data[opening.end() : end])
            between.append(data[position : opening.start()])
            position = end + len(closing)
        if stray := b"\n".join([*between, data[position:]]).strip().splitlines():
            self.notes.append(
                f"has text outside its sections, which is skipped: {decode(stray[0][:40])!r}."
            )
        return sections


def _shape(element_type: int) -> Shape:
    if element_type not in _SHAPES:
        raise unsupported_elements(f"higher-order (Gmsh type {element_type})")
    return _SHAPES[element_type]


def _names(file: _File) -> dict[tuple[int, int], str]:
    names = {}
    for body in file.sections.get("PhysicalNames", []):
        for line in filter(str.strip, decode(body).strip().split("\n")[1:]):
            match = re.fullmatch(r'([0-3])\s+-?(\d+)\s+(?:"(.*)"|([^"]+))', line.strip())
            if match is None:
                raise MeshError(
                    f"$PhysicalNames has the line {line[:40]!r}. Give a dimension, a tag and a "
                    "name in quotes"
                )
            names[int(match[1]), int(match[2])] = match[3] or match[4] or ""
    return names


def _element_data(file: _File) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """Return the last step of each view: sorted element numbers, and their rows and one of NaN."""
    views = {}
    for body in file.sections.get("ElementData", []):
        try:
            stream = io.BytesIO(body)
            # Three lists open it as text, each after its length.
            words, _, counts = (
                [stream.readline() for _ in range(min(int(stream.readline()), 99))]
                for _ in range(3)
            )
            section = _Numbers("ElementData", stream.read(), file.types)
            serials, values = section.records(int(counts[2]), int(counts[1]))
            order = np.argsort(serials)
            rows = np.pad(values[order], [(0, 1), (0, 0)], constant_values=np.nan)
            views[decode(words[0]).strip().strip('"')] = serials[order], rows
        except (IndexError, ValueError):
            file.notes.append("has an $ElementData section that is damaged, and is skipped.")
    return views


def _entities_41(file: _File) -> dict[tuple[int, int], np.ndarray]:
    """Return the physical tags of each entity, by its dimension and number."""
    groups = {}
    for section in file.numbers("Entities") if "Entities" in file.sections else []:
        for dim, count in enumerate(section.take("size", 4)):
            for _ in range(count):
                entity = section.one("int")
                section.take("double", 6 if dim else 3)  # its bounding box
                groups[dim, entity] = section.take("int", section.one("size"))
                if dim:
                    section.take("int", section.one("size"))  # the entities that bound it
        section.finish()
    return groups


def _nodes_41(section: _Numbers) -> tuple[np.ndarray, np.ndarray]:
    known, points = [np.empty(0, np.int64)], [np.empty((0, 3))]
    for _ in range(section.take("size", 4)[0]):
        dim, _, parametric = section.take("int", 3).tolist()
        count = section.one("size")
        width = 3 + dim * parametric
        known.append(section.take("size", count))
        points.append(section.take("double", count * width).reshape(count, width)[:, :3])
    section.finish()
    return np.concatenate(known), np.concatenate(points)


def _elements_41(
    section: _Numbers, groups: dict[tuple[int, int], np.ndarray], file: _File
) -> Iterator[_Tagged]:
    for _ in range(section.take("size", 4)[0]):
        dim, entity, element_type = section.take("int", 3).tolist()
        count, shape = section.one("size"), _shape(element_type)
        table = section.take("size", count * (1 + shape.size)).reshape(count, 1 + shape.size)
        if groups and (dim, entity) not in groups:
            file.notes.append("has elements whose entity is not in $Entities. They have no tags.")
        tags = groups.get((dim, entity), np.empty(0, int))[None]
        yield _Tagged(Block(shape, table[:, 1:]), table[:, 0], tags)
    section.finish()


def _nodes_22(section: _Numbers) -> tuple[np.ndarray, np.ndarray]:
    nodes = section.records(section.count_line(), 3)
    section.finish()
    return nodes


def _elements_22(section: _Numbers) -> Iterator[_Tagged]:
    count = section.count_line()
    values = section.rest("int")
    # A text row is: number, type, tag count, tags, nodes. Binary rows are: number, tags, nodes,
    # after a header of type, row count and tag count, which Gmsh gives to every row.
    padded = np.append(values, [0, 0, 0]).clip(-1, 2**31)
    first, second, tag_counts = padded[:-2], padded[1:-1], padded[2:]
    types, rows, head = (first, second, 3) if section.types else (second, np.ones_like(first), 2)
    sizes = np.array([_SHAPES[n].size if n in _SHAPES else 0 for n in range(max(_SHAPES) + 2)])
    node_counts = sizes.take(types, mode="clip")
    widths = 1 + tag_counts + node_counts
    sound = (node_counts > 0) & (rows >= 0) & (tag_counts >= 0)
    starts = record_starts(np.where(sound, head + rows * widths, 0)[:-1])
    starts, end = starts[:-1], starts[-1]
    if end + 3 <= len(values) and types[end] > 0:
        _shape(int(types[end]))  # the usual reason to stop short
    if end != len(values) or rows[starts].sum() != count:
        raise damaged(section.name)
    headers = starts.repeat(rows[starts])
    tags_at = headers + head + 1 + ramps(rows[starts]) * widths[headers]
    serials = values[tags_at - 1 if section.types else headers]
    tags = np.where(tag_counts[headers] > 0, values[tags_at], 0)
    nodes_at, types = tags_at + tag_counts[headers], types[headers]
    for element_type in np.unique(types).tolist():
        shape, chosen = _SHAPES[element_type], types == element_type
        nodes = values[nodes_at[chosen, None] + np.arange(shape.size)]
        yield _Tagged(Block(shape, nodes), serials[chosen], tags[chosen, None])
