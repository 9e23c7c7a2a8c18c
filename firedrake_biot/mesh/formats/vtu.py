"""VTK's XML format. The reader of meshio drops voxels, and all pieces but the last."""

import base64
import lzma
import re
import zlib
from collections.abc import Callable
from pathlib import Path
from xml.etree.ElementTree import Element, fromstring

import numpy as np

from firedrake_biot.errors import MeshError
from firedrake_biot.mesh.formats.parsing import damaged, decode, numbers, whole
from firedrake_biot.mesh.formats.raw import RawMesh, listing
from firedrake_biot.mesh.formats.vtk_cells import vtk_mesh

_EXPANDERS: dict[str, Callable[[bytes], bytes]] = {
    "vtkZLibDataCompressor": zlib.decompress,
    "vtkLZMADataCompressor": lzma.decompress,
}
_NUMERIC = re.compile(r"U?Int(8|16|32|64)|Float(32|64)")
_KNOWN = {"Piece", "FieldData", "Points", "Cells", "PointData", "CellData"}


def read_vtu(path: Path) -> RawMesh:
    """Read an unstructured grid, and join its pieces."""
    file = _File(path.read_bytes())
    pieces = file.root.findall("UnstructuredGrid/Piece")
    if not pieces:
        raise MeshError("it does not hold an UnstructuredGrid. Convert it to one")
    points, nodes, sizes, types = [np.empty((0, 3))], *([np.empty(0, int)] for _ in range(3))
    tables: list[dict[str, np.ndarray]] = []
    for piece in (piece for piece in pieces if int(piece.attrib["NumberOfCells"])):
        own = file.array(piece, "Points/DataArray").reshape(int(piece.attrib["NumberOfPoints"]), -1)
        corners, ends, kinds = (
            whole(file.array(piece, f"Cells/DataArray[@Name='{name}']"), name)
            for name in ("connectivity", "offsets", "types")
        )
        if len(kinds) != int(piece.attrib["NumberOfCells"]):
            raise damaged("its list of cells")
        inside = (corners >= 0) & (corners < len(own))
        nodes.append(np.where(inside, corners + sum(map(len, points)), -1))
        points.append(np.pad(own, [(0, 0), (0, 3 - own.shape[1])]))
        sizes.append(np.diff(ends, prepend=0))
        types.append(kinds)
        tables.append(
            {
                array.get("Name", ""): file.values(array)
                for array in piece.findall("CellData/DataArray")
                if int(array.get("NumberOfComponents") or 1) == 1
                and array.get("type") not in ("String", "Bit")
            }
        )
    names = dict.fromkeys(name for table in tables for name in table)
    arrays = {name: np.concatenate([t[name] for t in tables if name in t]) for name in names}
    all_points, all_nodes = np.vstack(points), np.concatenate(nodes)
    if len(tables) > 1:
        all_nodes = np.append(_first_in_place(all_points), -1)[all_nodes]
    mesh = vtk_mesh(all_points, all_nodes, np.concatenate(sizes), np.concatenate(types), arrays)
    parts = [*file.root.findall("UnstructuredGrid/*"), *file.root.findall("*/Piece/*")]
    if unknown := [f"<{part.tag}>" for part in parts if part.tag not in _KNOWN]:
        mesh.notes.append(f"has unknown sections, which are skipped: {listing(unknown)}.")
    return mesh


def _first_in_place(points: np.ndarray) -> np.ndarray:
    """Return the first node in the place of each: pieces repeat the nodes that they share."""
    _, first, places = np.unique(points, axis=0, return_index=True, return_inverse=True)
    return first[places.ravel()]


class _File:
    """The XML tree of a file, and the arrays in it or after it."""

    def __init__(self, data: bytes) -> None:
        # Appended data may be raw bytes, which are not XML.
        mark = re.search(rb"<AppendedData([^>]*)>\s*_", data)
        text = data[: mark.start()] + b"</VTKFile>" if mark else data
        self.root = fromstring(decode(text).strip())
        self._appended = data[mark.end() :] if mark else b""
        self._is_raw = mark is not None and b"raw" in mark[1]
        self._offsets = {
            int(array.attrib["offset"]) for array in self.root.findall(".//*[@offset]")
        }
        self._big_endian = self.root.get("byte_order") == "BigEndian"
        self._size_type = self._type(self.root.get("header_type", "UInt32"))

    def array(self, piece: Element, path: str) -> np.ndarray:
        """Return the values of an array that a piece must have once."""
        found = piece.findall(path)
        if len(found) != 1:
            raise MeshError(f"a piece does not have one {path}. Save the mesh again")
        return self.values(found[0])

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
