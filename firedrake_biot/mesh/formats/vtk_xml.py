"""VTK's XML formats.

meshio has no reader for the structured ones. From the other it drops voxels, and all pieces but
the last.
"""

import base64
import lzma
import re
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple
from xml.etree.ElementTree import Element, fromstring

import numpy as np

from firedrake_biot.errors import MeshError
from firedrake_biot.mesh.formats.parsing import damaged, decode, numbers, whole
from firedrake_biot.mesh.formats.raw import RawMesh, listing
from firedrake_biot.mesh.formats.rows import first_alike
from firedrake_biot.mesh.formats.vtk_cells import GHOSTS, CellList, vtk_mesh
from firedrake_biot.mesh.formats.vtk_grids import check_counts, grid_cells, grid_points, hide_cells

_EXPANDERS: dict[str, Callable[[bytes], bytes]] = {
    "vtkZLibDataCompressor": zlib.decompress,
    "vtkLZMADataCompressor": lzma.decompress,
}
_NUMERIC = re.compile(r"U?Int(8|16|32|64)|Float(32|64)")
_GRIDS = ("UnstructuredGrid", "StructuredGrid", "RectilinearGrid", "ImageData")
_KNOWN = {"Piece", "FieldData", "Points", "Coordinates", "Cells", "PointData", "CellData"}


class _Piece(NamedTuple):
    points: np.ndarray
    cells: CellList
    arrays: dict[str, np.ndarray]


def read_vtk_xml(path: Path) -> RawMesh:
    """Read a grid, structured or not, and join its pieces."""
    file = _File(path.read_bytes())
    grid = next((child for child in file.root if child.tag in _GRIDS), None)
    if grid is None or grid.find("Piece") is None:
        raise MeshError(f"it does not hold one of {', '.join(_GRIDS)}. Convert it to one")
    pieces = [
        _read_piece(file, grid, piece)
        for piece in grid.findall("Piece")
        if int(piece.get("NumberOfCells", 1))
    ]
    if not pieces:
        return RawMesh(np.empty((0, 3)))
    mesh = vtk_mesh(*_joined(pieces))
    parts = [*grid, *grid.findall("Piece/*")]
    if unknown := [f"<{part.tag}>" for part in parts if part.tag not in _KNOWN]:
        mesh.notes.append(f"has unknown sections, which are skipped: {listing(unknown)}.")
    return mesh


def _read_piece(file: "_File", grid: Element, piece: Element) -> _Piece:
    if grid.tag == "UnstructuredGrid":
        points = file.array(piece, "Points/DataArray")
        points = points.reshape(int(piece.attrib["NumberOfPoints"]), -1)
        nodes, ends, types = (
            whole(file.array(piece, f"Cells/DataArray[@Name='{name}']"), name)
            for name in ("connectivity", "offsets", "types")
        )
        if len(types) != int(piece.attrib["NumberOfCells"]):
            raise damaged("its list of cells")
        if ((nodes < 0) | (nodes >= len(points))).any():
            raise MeshError("it refers to a node that it does not define. Save the mesh again")
        cells = CellList(nodes, np.diff(ends, prepend=0), types)
    else:
        points, cells = _structured(file, grid, piece)
    arrays = {
        array.get("Name", ""): file.rows(array)
        for array in piece.findall("CellData/DataArray")
        if array.get("type") not in ("String", "Bit")
    }
    blanks = piece.find(f"PointData/DataArray[@Name='{GHOSTS}']")
    if blanks is not None and grid.tag != "UnstructuredGrid":
        hide_cells(cells, file.values(blanks), arrays)
    return _Piece(np.pad(points, [(0, 0), (0, 3 - points.shape[1])]), cells, arrays)


def _structured(file: "_File", grid: Element, piece: Element) -> tuple[np.ndarray, CellList]:
    def setting(element: Element, name: str, default: str) -> np.ndarray:
        return numbers(element.get(name, default).split(), f"its {name}")

    lows, highs = whole(setting(piece, "Extent", ""), "its Extent").reshape(3, 2).T
    check_counts(counts := highs - lows + 1)
    if grid.tag == "StructuredGrid":
        points = file.array(piece, "Points/DataArray").reshape(-1, 3)
    elif grid.tag == "RectilinearGrid":
        axes = [file.values(array) for array in piece.findall("Coordinates/DataArray")]
        if list(map(len, axes)) != counts.tolist():
            raise damaged("its list of coordinates")
        points = grid_points(axes)
    else:
        indices = lows + grid_points([np.arange(count) for count in counts])
        steps = indices * setting(grid, "Spacing", "1 1 1")
        turn = setting(grid, "Direction", "1 0 0 0 1 0 0 0 1").reshape(3, 3)
        points = setting(grid, "Origin", "0 0 0") + (steps[:, None] * turn).sum(axis=2)
    return points, grid_cells(counts, len(points))


def _joined(pieces: list[_Piece]) -> _Piece:
    """Make one piece of several, which repeat the nodes that they share."""
    if len(pieces) == 1:
        return pieces[0]
    points = np.vstack([piece.points for piece in pieces])
    starts = np.cumsum([0] + [len(piece.points) for piece in pieces])
    nodes = [start + piece.cells.nodes for start, piece in zip(starts, pieces, strict=False)]
    cells = CellList(
        nodes=first_alike(points)[np.concatenate(nodes)],
        sizes=np.concatenate([piece.cells.sizes for piece in pieces]),
        types=np.concatenate([piece.cells.types for piece in pieces]),
    )
    names = dict.fromkeys(name for piece in pieces for name in piece.arrays)
    arrays = {
        name: np.vstack([p.arrays[name] for p in pieces if name in p.arrays]) for name in names
    }
    return _Piece(points, cells, arrays)


class _File:
    """The XML tree of a file, and the arrays in it or after it."""

    def __init__(self, data: bytes) -> None:
        # Appended data may be raw bytes, which are not XML.
        mark = re.search(rb"<AppendedData([^>]*)>\s*_", data)
        text = data[: mark.start()] + b"</VTKFile>" if mark else data
        self.root = fromstring(decode(text).strip())
        self._appended = data[mark.end() :] if mark else b""
        self._is_raw = mark is not None and b"raw" in mark[1]
        self._offsets = {int(each.attrib["offset"]) for each in self.root.findall(".//*[@offset]")}
        self._big_endian = self.root.get("byte_order") == "BigEndian"
        self._size_type = self._type(self.root.get("header_type", "UInt32"))

    def array(self, piece: Element, path: str) -> np.ndarray:
        """Return the values of an array that a piece must have once."""
        found = piece.findall(path)
        if len(found) != 1:
            raise MeshError(f"a piece does not have one {path}. Save the mesh again")
        return self.values(found[0])

    def rows(self, array: Element) -> np.ndarray:
        """Return the values of a DataArray, with a column for each component."""
        return self.values(array).reshape(-1, int(array.get("NumberOfComponents") or 1))

    def values(self, array: Element) -> np.ndarray:
        """Return the values of a DataArray."""
        where = f"its array {array.get('Name', 'Points')!r}"
        kind, layout = self._type(array.get("type", "")), array.get("format", "ascii")
        text = " ".join(filter(None, [array.text, *(child.tail for child in array)]))
        if layout == "ascii":
            values = numbers(text.split(), where)
            return values if kind.kind == "f" else whole(values, where)
        if layout == "appended":
            start = int(array.attrib["offset"])
            end = min((offset for offset in self._offsets if offset > start), default=None)
            data = self._appended[start:end]
            data = data if self._is_raw else _from_base64(data.partition(b"<")[0])
        else:
            data = _from_base64(text.encode())
        return np.frombuffer(self._unpack(data, where), kind)

    def _type(self, name: str) -> np.dtype:
        if not _NUMERIC.fullmatch(name):
            raise MeshError(f"it has numbers of the unknown type {name!r}. Save the mesh again")
        return np.dtype(name.lower()).newbyteorder("B" if self._big_endian else "L")

    def _unpack(self, data: bytes, where: str) -> bytes:
        """Take off the header, which counts the bytes or else the compressed blocks."""
        width, compressor = self._size_type.itemsize, self.root.get("compressor")
        count = int(np.frombuffer(data, self._size_type, 1)[0])
        if count * (width if compressor else 1) > len(data) - width:
            raise damaged(where)
        if not compressor:
            return data[width : width + count]
        if compressor not in _EXPANDERS:
            raise MeshError(f"it is packed with {compressor}. Save it with ZLib, LZMA or neither")
        lengths = np.frombuffer(data, self._size_type, count, 3 * width).tolist()
        ends = np.cumsum([(3 + count) * width, *lengths]).tolist()
        expand = _EXPANDERS[compressor]
        return b"".join(expand(data[a:b]) for a, b in zip(ends, ends[1:], strict=False))


def _from_base64(text: bytes) -> bytes:
    """Decode a header and its data, which may each have padding of their own."""
    return b"".join(map(base64.b64decode, re.findall(rb"[^=]+=*", b"".join(text.split()))))
