"""Gmsh's MSH formats 2.2 and 4.1, in ASCII and binary.

PETSc's reader drops names and aborts on bad files. That of meshio drops all but the first of an
entity's groups unless they are named, and fails if only some entities are in groups.
"""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from firedrake_biot.errors import MeshError
from firedrake_biot.model.mesh_files.raw import RawMesh, decode, unsupported_elements

_NODE_COUNTS = {15: 1, 1: 2, 2: 3, 4: 4}  # by element type
_OTHER_TYPES = {3: "quadrilateral", 5: "hexahedron", 6: "prism", 7: "pyramid"}

# The node numbers of some simplices, and the physical groups that they are all in.
_Block = tuple[np.ndarray, list[int]]


def read_gmsh(path: Path) -> RawMesh:
    """Read the nodes, the simplices and the physical groups of a Gmsh file."""
    file = _File(path.read_bytes())
    if file.version == "4.1":
        numbers, points = _nodes_41(file.numbers("Nodes"))
        blocks = _elements_41(file.numbers("Elements"), _entities_41(file))
    else:
        numbers, points = _nodes_22(file)
        blocks = _elements_22(file)
    mesh = RawMesh(points)
    order = np.argsort(numbers)
    numbers = numbers[order]
    if (repeated := numbers[1:][np.diff(numbers) == 0]).size:
        raise MeshError(f"it defines node {repeated[0]} twice. Save the mesh again")
    for nodes, tags in blocks:
        places = np.searchsorted(numbers, nodes).clip(max=len(numbers) - 1)
        if (missing := nodes[numbers[places] != nodes]).size:
            raise MeshError(f"an element uses node {missing[0]}, which is not in $Nodes")
        # A negative tag only reverses the orientation, and zero is no tag.
        mesh.add(order[places], *{abs(tag) for tag in tags if tag})
    if file.has("PhysicalNames"):
        names = re.findall(r'(\d)\s+(\d+)\s+"(.*)"', decode(file.section("PhysicalNames")))
        mesh.names = {(int(dim), int(tag)): name for dim, tag, name in names if name}
    return mesh


class _Numbers:
    """The numbers of one section, taken in order, whether they are text or binary."""

    def __init__(self, name: str, data: bytes, types: dict[str, np.dtype] | None) -> None:
        self.name = name
        self.types = types
        self.position = 0
        try:
            self.data = np.frombuffer(data, np.uint8) if types else np.array(data.split(), float)
        except ValueError as error:
            raise MeshError(f"${name} holds something that is not a number ({error})") from error

    def take(self, kind: str, count: int) -> np.ndarray:
        """Take `count` numbers of a kind: "int", "size" or "double"."""
        raw = self._advance(count * (self.types[kind].itemsize if self.types else 1))
        values = raw.view(self.types[kind]) if self.types else raw
        return values.astype(float if kind == "double" else np.int64)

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

    def records(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Take `count` records of an integer and three doubles."""
        if not self.types:
            table = self.take("double", 4 * count).reshape(count, 4)
            return table[:, 0].astype(np.int64), table[:, 1:]
        record = np.dtype([("number", self.types["int"]), ("point", self.types["double"], 3)])
        table = self._advance(count * record.itemsize).view(record)
        return table["number"].astype(np.int64), table["point"].astype(float)

    def finish(self) -> None:
        """Check that nothing is left but the line end after binary data."""
        if self.data[self.position :].tobytes().strip():
            raise self.damaged()

    def damaged(self) -> MeshError:
        """Return the error for a section whose counts are wrong."""
        return MeshError(
            f"${self.name} is damaged: it does not hold as many entries as it says. "
            "Save the mesh again"
        )

    def _advance(self, length: int) -> np.ndarray:
        if not 0 <= length <= len(self.data) - self.position:
            raise self.damaged()
        self.position += length
        return self.data[self.position - length : self.position]


class _File:
    """The sections of a file, and the format that its header declares."""

    def __init__(self, data: bytes) -> None:
        binary = re.search(rb"\$MeshFormat\s+\S+[ \t]+1[ \t]+(\d)\r?\n(.{4})", data, re.DOTALL)
        self.data = data if binary else decode(data).encode()
        self.types = None
        if binary:
            order = "<" if binary[2][0] else ">"  # the header holds the integer 1
            codes = {"int": "i4", "size": f"u{int(binary[1])}", "double": "f8"}
            self.types = {kind: np.dtype(order + code) for kind, code in codes.items()}
        if not self.has("MeshFormat"):
            raise MeshError("it has no $MeshFormat section, so it is not in Gmsh format 2.2 or 4.1")
        self.version = self.section("MeshFormat").split()[0].decode()
        if self.version not in ("2", "2.0", "2.1", "2.2", "4.1"):
            raise MeshError(f"it is in Gmsh format {self.version}. Save it as 4.1 or 2.2")
        if self.has("PartitionedEntities"):
            raise MeshError("it is partitioned. Save it whole: it is shared out as it is read")

    def has(self, name: str) -> bool:
        """Say whether there is a section `name`."""
        return self._opening(name) is not None

    def section(self, name: str) -> bytes:
        """Return what stands between the first and last lines of a section."""
        opening = self._opening(name)
        if opening is None:
            raise MeshError(f"it has no ${name} section. Generate the mesh before you save it")
        end = self.data.find(f"$End{name}".encode(), opening.end())
        if end < 0:
            raise MeshError(f"it is cut short, with no $End{name}. Save or copy it again")
        return self.data[opening.end() : end]

    def numbers(self, name: str) -> _Numbers:
        """Return the numbers of a section."""
        return _Numbers(name, self.section(name), self.types)

    def _opening(self, name: str) -> re.Match[bytes] | None:
        return re.search(rf"\${name}[ \t\r]*\n".encode(), self.data)


def _node_count(element_type: int) -> int:
    if element_type not in _NODE_COUNTS:
        other = f"curved or higher-order (Gmsh type {element_type})"
        raise unsupported_elements(_OTHER_TYPES.get(element_type, other))
    return _NODE_COUNTS[element_type]


def _entities_41(file: _File) -> dict[tuple[int, int], list[int]]:
    """Return the physical tags of each entity, by its dimension and number."""
    if not file.has("Entities"):
        return {}
    section = file.numbers("Entities")
    groups = {}
    for dim, count in enumerate(section.take("size", 4)):
        for _ in range(count):
            entity = section.one("int")
            section.take("double", 6 if dim else 3)  # its bounding box
            groups[dim, entity] = section.take("int", section.one("size")).tolist()
            if dim:
                section.take("int", section.one("size"))  # the entities that bound it
    section.finish()
    return groups


def _nodes_41(section: _Numbers) -> tuple[np.ndarray, np.ndarray]:
    numbers, points = [np.empty(0, np.int64)], [np.empty((0, 3))]
    for _ in range(section.take("size", 4)[0]):
        dim, _, parametric = section.take("int", 3).tolist()
        count = section.one("size")
        width = 3 + dim * parametric
        numbers.append(section.take("size", count))
        points.append(section.take("double", count * width).reshape(count, width)[:, :3])
    section.finish()
    return np.concatenate(numbers), np.concatenate(points)


def _elements_41(section: _Numbers, groups: dict[tuple[int, int], list[int]]) -> Iterator[_Block]:
    for _ in range(section.take("size", 4)[0]):
        dim, entity, element_type = section.take("int", 3).tolist()
        count = section.one("size")
        width = 1 + _node_count(element_type)
        table = section.take("size", count * width).reshape(count, width)
        yield table[:, 1:], groups.get((dim, entity), [])
    section.finish()


def _nodes_22(file: _File) -> tuple[np.ndarray, np.ndarray]:
    if file.has("ParametricNodes"):
        raise MeshError("it has parametric nodes. Save it without them, or in format 4.1")
    section = file.numbers("Nodes")
    nodes = section.records(section.count_line())
    section.finish()
    return nodes


def _elements_22(file: _File) -> Iterator[_Block]:
    section = file.numbers("Elements")
    remaining = section.count_line()
    values = section.rest("int")
    while remaining > 0:
        if len(values) < 4:
            raise section.damaged()
        # A text row is: number, type, tag count, tags, nodes. Binary rows are: number, tags,
        # nodes, after a header of type, row count and tag count, which Gmsh gives to every row.
        element_type, rows, tag_count = values[:3] if file.types else (values[1], 1, values[2])
        node_count = _node_count(element_type)
        row_width = 1 + tag_count + node_count
        head, layout = (3, slice(0, 3)) if file.types else (2, slice(1, 3))
        width = head + rows * row_width
        if rows < 1 or tag_count < 0 or width > len(values):
            raise section.damaged()
        run = values[: len(values) // width * width].reshape(-1, width)
        unlike = (run[:, layout] != values[layout]).any(axis=1)
        run = run[: unlike.argmax()] if unlike.any() else run
        table = run[:, head:].reshape(-1, row_width)
        tags = table[:, 1] if tag_count else np.zeros(len(table), dtype=int)
        for tag in np.unique(tags).tolist():
            yield table[tags == tag, -node_count:], [tag]
        values = values[run.size :]
        remaining -= len(table)
    if remaining or len(values):
        raise section.damaged()
