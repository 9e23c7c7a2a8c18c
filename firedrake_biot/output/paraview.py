"""Time series for ParaView.

Firedrake's `VTKFile` needs the large vtk package, makes every field discontinuous if one is, and
cannot go back to the time of a checkpoint. So we write VTK's XML ourselves.
"""

import json
import re
import zlib
from base64 import b64encode
from collections.abc import Iterable, Mapping
from pathlib import Path
from xml.etree.ElementTree import Element, ParseError, SubElement, indent, parse, tostring

import numpy as np
from firedrake import Function, MeshGeometry

from firedrake_biot.errors import InputError
from firedrake_biot.output.files import StrPath, fail_together, write_whole
from firedrake_biot.output.sampling import (
    common_mesh,
    is_broken_linear,
    is_continuous,
    sample,
    sample_corners,
    vertices_and_cells,
)

_CELL_TYPES = {2: 5, 3: 10}  # VTK's numbers for a triangle and a tetrahedron


class ParaViewSeries:
    """Fields in time: a ``.pvd`` file for ParaView, and a folder of frames with the same name.

    Continuous fields are written at the vertices, and others at the centres of the cells. The
    series can be opened while it grows. Nothing on disk changes before the first `write`.

    Parameters
    ----------
    path
        The ``.pvd`` file. If it exists, one of the next two arguments must say what to do.
    overwrite
        Remove the earlier series.
    resume_at
        Continue the earlier series, if there is one, from this time: its later frames are removed.
    recovered
        Let `BiotSolver.run` write its recovered fields. Those, and any others in DG1, are then
        written at the vertices, which are doubled where a field jumps.

    Examples
    --------
    >>> series = ParaViewSeries("out/footing.pvd", overwrite=True)
    >>> series.write(0.0, {"displacement": u, "pressure": p})
    """

    def __init__(
        self,
        path: StrPath,
        *,
        overwrite: bool = False,
        resume_at: float | None = None,
        recovered: bool = False,
    ) -> None:
        self.path, self.recovered = Path(path), recovered
        if self.path.suffix != ".pvd":
            raise InputError(f"{self.path} is no name for a ParaView series. End it in .pvd.")
        if resume_at is not None and (overwrite or np.isnan(resume_at)):
            raise InputError("Give either overwrite=True or a time as resume_at.")
        self._folder = self.path.with_suffix("")
        self._overwrite, self._resume_at = overwrite, resume_at
        self._frames: dict[float, str] = {}  # each one's file, by its time
        self._contents: str | None = None
        self._index_stamp: tuple[int, int] | None = None

    def write(self, time: float, fields: Mapping[str, Function]) -> None:
        """Add a frame. One at the time of the last frame replaces it. All ranks must call this.

        Parameters
        ----------
        time
            The time of the frame.
        fields
            The Functions, by the names that ParaView will show. Every frame has the same ones.
        """
        time, mesh = float(time), common_mesh(fields)
        comm, action = mesh.comm, f"write the series {self.path}"
        broken = [name for name in fields if self.recovered and is_broken_linear(fields[name])]
        grid = _grid(mesh, fields, broken)
        names = sorted(f"{name} (recovered)" if name in broken else name for name in fields)
        contents = json.dumps([comm.allreduce(int(mesh.cell_set.size)), names])

        # Rank 0 alone keeps the index.
        stem = None
        with fail_together(comm, action):
            if comm.rank == 0:
                stem = f"{self._folder.name}_{self._make_room(time, contents):06d}"
        stem = comm.bcast(stem)
        pieces = [f"{stem}_{rank}.vtu" for rank in range(comm.size)]
        with fail_together(comm, action):
            name = f"{stem}.vtu" if comm.size == 1 else pieces[comm.rank]
            _write_xml(self._folder / name, grid)
        with fail_together(comm, action):
            if comm.rank == 0:
                if comm.size > 1:
                    name = f"{stem}.pvtu"
                    _write_xml(self._folder / name, _parallel_grid(grid, pieces))
                self._write_index(self._frames | {time: f"{self._folder.name}/{name}"}, contents)

    def _make_room(self, time: float, contents: str) -> int:
        """Check a new frame, remove those that it supersedes, and return its number."""
        starting = self._contents is None
        frames, expected = self._earlier_run() if starting else (self._frames, self._contents)
        if not starting and self._stamp() != self._index_stamp:
            raise InputError("another run has changed it. Give each run a path of its own.")
        if expected not in (None, contents):
            raise InputError(
                f"its number of cells and its fields are {expected}, and this frame's are "
                f"{contents}. Write the same fields on the same mesh, or use another path."
            )
        if not np.isfinite(time):
            raise InputError(f"the time is {time}. Give a finite one.")
        if frames and time < max(frames):
            raise InputError(
                f"the time {time} is before its last frame, at {max(frames)}. To go back, "
                "open the series again with resume_at."
            )
        kept = {t: file for t, file in frames.items() if t < time}
        if starting or len(kept) < len(frames):
            self._write_index(kept, contents)  # first, so that it never lists a missing file
            for file, number in self._frame_files().items():
                if number >= len(kept):
                    file.unlink()
        return len(kept)

    def _earlier_run(self) -> tuple[dict[float, str], str | None]:
        """Return the frames to keep from the series on disk, and what they hold."""
        if self._overwrite or not (self.path.exists() or self._frame_files()):
            return {}, None
        remedy = "Use another path, or pass overwrite=True to replace it"
        if self._resume_at is None:
            raise InputError(f"it holds an earlier run. {remedy} or resume_at to continue it.")
        try:
            collection = parse(self.path).getroot()[0]
            contents = collection.attrib["contents"]
            frames = {float(f.attrib["timestep"]): f.attrib["file"] for f in collection}
        except (FileNotFoundError, LookupError, ParseError, ValueError):
            raise InputError(f"it is damaged, or another program wrote it. {remedy}.") from None
        return {t: file for t, file in frames.items() if t <= self._resume_at}, contents

    def _frame_files(self) -> dict[Path, int]:
        """Return our files in the folder, with their frame numbers."""
        ours = re.compile(re.escape(self._folder.name) + r"_(\d{6,})(_\d+)?\.p?vtu(\.partial)?")
        matches = ((file, ours.fullmatch(file.name)) for file in self._folder.glob("*"))
        return {file: int(match[1]) for file, match in matches if match}

    def _write_index(self, frames: dict[float, str], contents: str) -> None:
        collection = Element("Collection", contents=contents)
        for time, file in frames.items():
            SubElement(collection, "DataSet", timestep=repr(time), file=file)
        _write_xml(self.path, collection)
        self._frames, self._contents, self._index_stamp = frames, contents, self._stamp()

    def _stamp(self) -> tuple[int, int]:
        status = self.path.stat()
        return status.st_mtime_ns, status.st_size


def _grid(mesh: MeshGeometry, fields: Mapping[str, Function], broken: list[str]) -> Element:
    """Describe the cells that this rank owns, and the fields on them. Some may jump at vertices."""
    vertices, cells = vertices_and_cells(mesh)
    count, dimension = mesh.cell_set.size, vertices.shape[1]
    corners = cells[:count].ravel()
    at_corners = {
        name: sample_corners(fields[name])[:count].reshape(len(corners), *fields[name].ufl_shape)
        for name in broken
    }
    first, points = _points(corners, at_corners.values())
    used = corners[first]
    vertices, cells = vertices[used], points.reshape(count, dimension + 1)
    # ParaView's integrals count an inverted tetrahedron as negative.
    inverted = np.linalg.det(vertices[cells[:, 1:]] - vertices[cells[:, :1]]) < 0
    cells[inverted, :2] = cells[inverted, 1::-1]

    grid = Element("UnstructuredGrid")
    piece = SubElement(grid, "Piece", NumberOfPoints=str(len(used)), NumberOfCells=str(count))
    _add_array(SubElement(piece, "Points"), "Points", _in_3d(vertices, dimension))
    topology = SubElement(piece, "Cells")
    _add_array(topology, "connectivity", cells.ravel())
    _add_array(topology, "offsets", (dimension + 1) * np.arange(1, count + 1))
    _add_array(topology, "types", np.full(count, _CELL_TYPES[dimension], np.uint8))
    point_data, cell_data = SubElement(piece, "PointData"), SubElement(piece, "CellData")
    for name, function in fields.items():
        if name in at_corners:
            _add_array(point_data, name, _in_3d(at_corners[name][first], dimension))
            continue
        data, rows = (point_data, used) if is_continuous(function) else (cell_data, slice(count))
        _add_array(data, name, _in_3d(sample(function)[rows], dimension))
    return grid


def _points(corners: np.ndarray, fields: Iterable[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Join the corners that have the same vertex and values. Return one of each, and the map."""
    _, first, points = np.unique(corners, return_index=True, return_inverse=True)
    for values in fields:
        for column in values.reshape(len(values), np.prod(values.shape[1:], dtype=int)).T:
            if (differ := column != column[first[points]]).any():
                ranks = np.zeros(len(points), dtype=np.int64)
                ranks[differ] = 1 + np.unique(column[differ], return_inverse=True)[1]
                keys = points + len(first) * ranks
                _, first, points = np.unique(keys, return_index=True, return_inverse=True)
    return first, points


def _parallel_grid(grid: Element, pieces: list[str]) -> Element:
    """Describe the union of the ranks' files, given one of them."""
    union = Element("PUnstructuredGrid", GhostLevel="0")
    for section in ("Points", "PointData", "CellData"):
        summary = SubElement(union, f"P{section}")
        for array in grid.iterfind(f"Piece/{section}/DataArray"):
            SubElement(summary, "PDataArray", array.attrib)
    for piece in pieces:
        SubElement(union, "Piece", Source=piece)
    return union


def _in_3d(values: np.ndarray, dimension: int) -> np.ndarray:
    """Pad vectors and tensors with zeros, as ParaView knows only those of three dimensions."""
    padding = [(0, 3 - size if size == dimension else 0) for size in values.shape[1:]]
    return np.pad(values, [(0, 0), *padding])


def _add_array(parent: Element, name: str, values: np.ndarray) -> None:
    kind = {"f": "Float", "i": "Int", "u": "UInt"}[values.dtype.kind] + str(8 * values.itemsize)
    array = SubElement(parent, "DataArray", Name=name, type=kind, format="binary")
    if values.ndim > 1:
        array.set("NumberOfComponents", str(np.prod(values.shape[1:])))
    raw = values.astype(values.dtype.newbyteorder("<")).tobytes()
    block = zlib.compress(raw, level=1)
    header = np.array([1, len(raw), len(raw), len(block)], "<u8")  # one block, and its sizes
    array.text = (b64encode(header.tobytes()) + b64encode(block)).decode()


def _write_xml(path: Path, body: Element) -> None:
    root = Element("VTKFile", type=body.tag, version="1.0", byte_order="LittleEndian")
    root.attrib |= {"header_type": "UInt64", "compressor": "vtkZLibDataCompressor"}
    root.append(body)
    indent(root)
    write_whole(path, tostring(root, encoding="utf-8", xml_declaration=True))
