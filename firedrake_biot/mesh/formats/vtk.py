"""VTK's legacy format, in ASCII and binary. The reader of meshio refuses voxels."""

import re
from pathlib import Path
from urllib.parse import unquote

import numpy as np

from firedrake_biot.errors import MeshError
from firedrake_biot.mesh.formats.parsing import damaged, decode, numbers, record_starts, whole
from firedrake_biot.mesh.formats.raw import RawMesh
from firedrake_biot.mesh.formats.vtk_cells import GHOSTS, CellList, vtk_mesh
from firedrake_biot.mesh.formats.vtk_grids import check_counts, grid_cells, grid_points, hide_cells

_TYPES = {"float": "f4", "double": "f8", "vtkidtype": "i4", "signed_char": "i1"}
for _name, _size in {"char": 1, "short": 2, "int": 4, "long": 8}.items():
    _TYPES |= dict.fromkeys([_name, f"vtktypeint{8 * _size}"], f"i{_size}")
    _TYPES |= dict.fromkeys([f"unsigned_{_name}", f"vtktypeuint{8 * _size}"], f"u{_size}")

_COORDINATES = ("X_COORDINATES", "Y_COORDINATES", "Z_COORDINATES")
_NEEDS = {
    "UNSTRUCTURED_GRID": ("POINTS", "CELLS", "CELL_TYPES"),
    "STRUCTURED_GRID": ("DIMENSIONS", "POINTS"),
    "RECTILINEAR_GRID": ("DIMENSIONS", *_COORDINATES),
    "STRUCTURED_POINTS": ("DIMENSIONS", "ORIGIN", "SPACING"),
}
# How many values each kind of attribute has for a point or a cell.
_WIDTHS = {"VECTORS": 3, "NORMALS": 3, "TENSORS": 9, "TENSORS6": 6}
_WIDTHS |= dict.fromkeys(["GLOBAL_IDS", "PEDIGREE_IDS", "EDGE_FLAGS"], 1)
# The names of components have no spaces and may be empty. An empty line ends the information.
_METADATA = re.compile(
    rb"(\s*METADATA\s+(COMPONENT_NAMES(\S*[ \t]*\n)*)?(INFORMATION(.*\S.*\n?)*)?)?"
)
_LINE = re.compile(rb"\s*([^\n]*)\n?")


def read_vtk(path: Path) -> RawMesh:
    """Read a grid, structured or not."""
    file = _File(path.read_bytes())
    parts: dict[str, np.ndarray] = {}
    arrays: dict[str, np.ndarray] = {}
    others: dict[str, np.ndarray] = {}
    count, on_cells = 0, False
    while words := file.line():
        keyword = words[0].upper()
        if keyword in parts:
            raise MeshError(f"it has {keyword} twice. Save the mesh again")
        if keyword == "POINTS":
            parts[keyword] = file.take(keyword, 3 * int(words[1]), words[2]).reshape(-1, 3)
        elif keyword == "CELLS":
            parts[keyword], parts["sizes"] = _cells(file, int(words[1]), int(words[2]))
        elif keyword == "CELL_TYPES":
            parts[keyword] = file.take(keyword, int(words[1]), "int")
        elif keyword in _COORDINATES:
            parts[keyword] = file.take(keyword, int(words[1]), words[2])
        elif keyword in ("DIMENSIONS", "ORIGIN", "SPACING", "ASPECT_RATIO"):
            parts[keyword.replace("ASPECT_RATIO", "SPACING")] = numbers(words[1:], keyword)
        elif keyword in ("POINT_DATA", "CELL_DATA"):
            count, on_cells = int(words[1]), keyword == "CELL_DATA"
        else:
            (arrays if on_cells else others).update(_attribute(file, words, count))
    for keyword in _NEEDS[file.dataset]:
        if keyword not in parts:
            raise MeshError(f"it has no {keyword}, so it is cut short or is not a mesh")
    if file.dataset == "UNSTRUCTURED_GRID":
        cells = CellList(parts["CELLS"], parts["sizes"], parts["CELL_TYPES"])
        return vtk_mesh(parts["POINTS"], cells, arrays)
    check_counts(counts := whole(parts["DIMENSIONS"], "DIMENSIONS"))
    if file.dataset == "STRUCTURED_GRID":
        points = parts["POINTS"]
    elif file.dataset == "RECTILINEAR_GRID":
        points = grid_points([parts[keyword] for keyword in _COORDINATES])
    else:
        points = parts["ORIGIN"] + parts["SPACING"] * grid_points([np.arange(n) for n in counts])
    cells = grid_cells(counts, len(points))
    if GHOSTS in others:
        hide_cells(cells, others[GHOSTS], arrays)
    return vtk_mesh(points, cells, arrays)


class _File:
    """Lines of keywords, and the numbers that follow them."""

    def __init__(self, data: bytes) -> None:
        self.binary = re.match(rb".*\n.*\n\s*BINARY", data, re.I) is not None
        self._data = data if self.binary else decode(data).encode()
        header = re.match(
            rb"\s*# *vtk.*\n.*\n\s*(?:ASCII|BINARY)\s+DATASET\s+(\w+)", self._data, re.I
        )
        if header is None:
            raise MeshError("it does not start as VTK's legacy files do")
        self.dataset = header[1].decode().upper()
        if self.dataset not in _NEEDS:
            raise MeshError(f"it holds a {self.dataset}. Convert it to an unstructured grid")
        self._position = header.end()

    def line(self) -> list[str]:
        """Take the words of the next line that is neither empty nor about ranges and labels."""
        self._take(_METADATA)
        return decode(self._take(_LINE)[1]).split()

    def is_at(self, keyword: bytes) -> bool:
        """Say whether a keyword comes next."""
        return re.compile(rb"\s*" + keyword, re.I).match(self._data, self._position) is not None

    def take(self, name: str, count: int, kind: str) -> np.ndarray:
        """Take `count` numbers of a type."""
        if kind.lower() not in _TYPES:
            raise MeshError(f"its array {name!r} has the type {kind!r}. Save it without that array")
        dtype, rest = np.dtype(">" + _TYPES[kind.lower()]), self._data[self._position :]
        if not 0 <= count * (dtype.itemsize if self.binary else 1) <= len(rest):
            raise damaged(name)
        if self.binary:
            self._position += count * dtype.itemsize
            values = np.frombuffer(rest, dtype, count)
        else:
            words = rest.split(maxsplit=count)
            if len(words) < count:
                raise damaged(name)
            self._position = len(self._data) - sum(map(len, words[count:]))
            values = numbers(words[:count], name)
        return values if dtype.kind == "f" else whole(values, name)

    def skip_strings(self, name: str, count: int) -> None:
        """Pass over strings, which are lines or else follow their lengths."""
        for _ in range(count):
            if self._position >= len(self._data):
                raise damaged(name)
            if self.binary:
                width = 8 >> (self._data[self._position] >> 6)  # two bits say how long a length is
                length = int.from_bytes(self._data[self._position : self._position + width])
                self._position += width + length % 2 ** (8 * width - 2)
            else:
                self._take(re.compile(rb".*\n?"))

    def _take(self, pattern: re.Pattern[bytes]) -> re.Match[bytes]:
        match = pattern.match(self._data, self._position)
        assert match is not None  # each of our patterns matches an empty string
        self._position = match.end()
        return match


def _cells(file: _File, count: int, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the nodes of all the cells in turn, and how many each has."""
    if file.is_at(b"OFFSETS"):
        offsets = whole(file.take("OFFSETS", count, file.line()[1]), "OFFSETS")
        nodes = whole(file.take("CONNECTIVITY", size, file.line()[1]), "CONNECTIVITY")
        return nodes, np.diff(offsets)
    values = file.take("CELLS", size, "int")  # before version 5, each cell's size leads its nodes
    starts = record_starts(values + 1)
    if starts[-1] != size or len(starts) != count + 1:
        raise damaged("CELLS")
    return np.delete(values, starts[:-1]), values[starts[:-1]]


def _attribute(file: _File, words: list[str], count: int) -> dict[str, np.ndarray]:
    """Take the values on `count` points or cells that a line announces, and return any arrays."""
    keyword, colour = words[0].upper(), "unsigned_char" if file.binary else "float"
    arrays = {}
    if keyword == "FIELD":
        for _ in range(int(words[2])):
            name, width, length, kind = file.line()
            if kind.lower() == "string":
                file.skip_strings(name, int(width) * int(length))
                continue
            if kind.lower() == "bit":
                bits = int(width) * int(length)
                file.take(name, (bits + 7) // 8 if file.binary else bits, "char")
                continue
            values = file.take(name, int(width) * int(length), kind)
            arrays[unquote(name)] = values.reshape(-1, int(width))
    elif keyword == "SCALARS":
        width = words[3] if len(words) > 3 else "1"
        if file.is_at(b"LOOKUP_TABLE"):
            file.line()
        values = file.take(words[1], count * int(width), words[2])
        arrays[unquote(words[1])] = values.reshape(-1, int(width))
    elif keyword in _WIDTHS:
        values = file.take(keyword, count * _WIDTHS[keyword], words[2])
        if not keyword.endswith(("_IDS", "_FLAGS")):
            arrays[unquote(words[1])] = values.reshape(-1, _WIDTHS[keyword])
    elif keyword == "TEXTURE_COORDINATES":
        file.take(keyword, count * int(words[2]), words[3])
    elif keyword in ("COLOR_SCALARS", "LOOKUP_TABLE"):
        file.take(keyword, int(words[2]) * (4 if keyword == "LOOKUP_TABLE" else count), colour)
    else:
        raise MeshError(f"it is damaged: {words[0][:20]!r} is not a keyword. Save the mesh again")
    return arrays
