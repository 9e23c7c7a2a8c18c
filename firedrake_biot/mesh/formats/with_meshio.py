"""The formats that meshio reads for us."""

import glob
import io
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stderr
from pathlib import Path
from shutil import copyfile
from tempfile import TemporaryDirectory
from typing import Any

import meshio
import numpy as np

from firedrake_biot.errors import MeshError
from firedrake_biot.mesh.formats import shapes
from firedrake_biot.mesh.formats.parsing import whole
from firedrake_biot.mesh.formats.raw import Block, NodeSet, RawMesh, unsupported_elements
from firedrake_biot.mesh.formats.tag_arrays import tagged_mesh

# By suffix, the module of meshio. Its own meshio.read would end the process on a bad file.
MESHIO_FORMATS = {
    ".med": "med",
    ".f3grid": "flac3d",
    ".xml": "dolfin",
    **dict.fromkeys((".bdf", ".fem", ".nas"), "nastran"),
    **dict.fromkeys((".dat", ".tec"), "tecplot"),
    **dict.fromkeys((".ele", ".node"), "tetgen"),
    **dict.fromkeys((".dato", ".post"), "permas"),
    ".avs": "avsucd",
    ".meshb": "medit",
    ".vol": "netgen",
    **{
        f".{name}": name
        for name in ("cgns", "h5m", "hmf", "mdpa", "obj", "off", "ply", "stl", "su2", "ugrid")
    },
}
_SHAPES = {
    "vertex": shapes.POINT,
    "line": shapes.LINE,
    "line3": shapes.LINE_3,
    "triangle": shapes.TRIANGLE,
    "triangle6": shapes.TRIANGLE_6,
    "quad": shapes.QUADRILATERAL,
    "quad8": shapes.QUADRILATERAL_8,
    "quad9": shapes.QUADRILATERAL_9,
    "tetra": shapes.TETRAHEDRON,
    "tetra10": shapes.TETRAHEDRON_10,
    "pyramid": shapes.PYRAMID,
    "pyramid14": shapes.PYRAMID_14,
    "wedge": shapes.WEDGE,
    "wedge18": shapes.WEDGE_18,
    "hexahedron": shapes.HEXAHEDRON,
    "hexahedron20": shapes.HEXAHEDRON_20,
    "hexahedron27": shapes.HEXAHEDRON_27,
}


def read_with_meshio(path: Path) -> RawMesh:
    """Read a file, with its groups if meshio gives them, and otherwise with an array of tags."""
    module = MESHIO_FORMATS[path.suffix.lower()]
    notes: list[str] = []
    with hearing_meshio(notes):
        source = _read_dolfin(path, notes) if module == "dolfin" else _read(module, path)
    add_groups = _GROUPS.get(module)
    mesh = from_meshio(source, find_tags=add_groups is None)
    if add_groups:
        add_groups(mesh, source)
    mesh.notes += notes
    return mesh


@contextmanager
def hearing_meshio(notes: list[str]) -> Iterator[None]:
    """Turn what meshio prints into a note, and its failures into errors of ours."""
    try:
        with redirect_stderr(io.StringIO()) as printed:
            yield
    except MeshError:
        raise
    except Exception as error:
        raise MeshError(
            f"it is damaged, or holds something that meshio cannot read ({error!r}). If it is "
            "sound, save it as .msh or .vtu"
        ) from error
    if said := " ".join(printed.getvalue().split()):
        notes.append(f"makes meshio say: {said[:200]}")


def from_meshio(source: meshio.Mesh, find_tags: bool = True) -> RawMesh:
    """Take the nodes, the elements and the cell arrays of a mesh of meshio's."""
    blocks, count = [], 0
    for block in _blocks(source):
        blocks.append((block, count + np.arange(len(block.nodes))))
        count += len(block.nodes)
    arrays = {}
    for name, parts in source.cell_data.items():
        tables = [np.reshape(part, (len(part), -1)) for part in parts if len(part)]
        if tables and all(table.dtype.kind in "biuf" for table in tables):
            arrays[name] = np.vstack(tables)
    return tagged_mesh(source.points, blocks, arrays, find_tags)


def _blocks(source: meshio.Mesh) -> list[Block]:
    for cells in source.cells:
        if cells.type not in _SHAPES:
            raise unsupported_elements(cells.type)
    return [Block(_SHAPES[cells.type], whole(cells.data, "its topology")) for cells in source.cells]


def _read(module: str, path: Path) -> meshio.Mesh:
    """Call a reader of meshio. Left alone, some would wait for ever on a file that is cut short."""
    read = getattr(meshio, module).read
    if module in ("mdpa", "off", "ply", "tecplot"):
        stream = io.BufferedReader(_Finite(path))
        with stream if module in ("mdpa", "ply") else io.TextIOWrapper(stream) as file:
            return read(file)
    for own in (path.with_suffix(".node"), path.with_suffix(".ele")) if module == "tetgen" else ():
        if not re.search(rb"^\s*[^#\s]", own.read_bytes(), re.M):
            raise MeshError(f"'{own.name}' holds no numbers. Save the mesh again")
    return read(str(path))


class _Finite(io.FileIO):
    """A file that fails if it is asked for more, again and again, at its end."""

    _asked_at_end = 0

    def readinto(self, buffer: Any) -> int:
        count = super().readinto(buffer) or 0
        self._asked_at_end += not count
        if self._asked_at_end > 100:
            raise MeshError("it is cut short. Save or copy it again")
        return count


def _read_dolfin(path: Path, notes: list[str]) -> meshio.Mesh:
    """Read DOLFIN's XML. meshio takes every name_*.xml beside it for cell data, or else fails."""
    if (dim := _opening(path, "mesh").get("dim")) is None:
        raise MeshError("it is not a mesh in DOLFIN's XML. Save facet tags as XDMF")
    with TemporaryDirectory() as folder:
        copy = copyfile(path, Path(folder, "mesh.xml"))
        for other in sorted(path.parent.glob(f"{glob.escape(path.stem)}_*.xml")):
            settings = _opening(other, "mesh_function")
            if settings.get("dim") == dim and settings.get("type") in ("int", "uint", "float"):
                copyfile(other, Path(folder, "mesh" + other.name.removeprefix(path.stem)))
            elif settings:
                notes.append(
                    f"has values in '{other.name}' that are skipped, since meshio reads only tags "
                    "of cells. Save those of facets as XDMF, and give that file as boundaries=."
                )
        return meshio.dolfin.read(copy)


def _opening(path: Path, tag: str) -> dict[str, str]:
    """Return the attributes of an element near the start of an XML file, if it is there."""
    with path.open(errors="replace") as stream:
        match = re.search(rf"<{tag}\s[^>]*", stream.read(2000))
    return dict(re.findall(r"""(\w+)=["']([^"']*)""", match[0])) if match else {}


def _add_med_groups(mesh: RawMesh, source: meshio.Mesh) -> None:
    """Each element and node is in one family, and each family in some groups."""
    tags: dict[tuple[int, str], int] = {}
    cell_families = source.cell_data.get("cell_tags", [])
    for block, families in zip(_blocks(source), cell_families, strict=False):
        for name, own in _families_by_group(source.cell_tags).items():
            if (members := np.isin(families, own)).any():
                if (key := (block.shape.dim, name)) not in tags:
                    tags[key] = mesh.new_tag(block.shape.dim, name)
                mesh.mark(block.pick(members), tags[key])
    for name, own in _families_by_group(source.point_tags).items():
        nodes = np.flatnonzero(np.isin(source.point_data.get("point_tags", []), own))
        mesh.node_sets.append(NodeSet(None, name, nodes))


def _families_by_group(groups: dict[int, list[str]]) -> dict[str, list[int]]:
    families: dict[str, list[int]] = {}
    for family, names in groups.items():
        for name in names:
            families.setdefault(name.strip(), []).append(family)
    return dict(sorted(families.items()))


def _add_flac3d_groups(mesh: RawMesh, source: meshio.Mesh) -> None:
    """meshio names a group kind:name:slot, and counts its members through all the blocks."""
    blocks = _blocks(source)
    starts = np.cumsum([0] + [len(block.nodes) for block in blocks])
    keys = [(key.partition(":")[0], key.partition(":")[2]) for key in source.cell_sets]
    plain = [(kind, title.rpartition(":")[0]) for kind, title in keys]
    for (kind, title), (_, name), parts in zip(keys, plain, source.cell_sets.values(), strict=True):
        is_unique = plain.count((kind, name)) == 1
        tag = mesh.new_tag(3 if kind == "zone" else 2, name if is_unique else title)
        for block, start, members in zip(blocks, starts, parts, strict=False):
            is_wrong_kind = (kind == "zone") != (block.shape.dim == 3)
            if (members < start).any() or (len(members) and is_wrong_kind):
                raise MeshError(f"its group {name!r} has a member that is not defined")
            mesh.mark(block.pick(members - start), tag)


_GROUPS: dict[str, Callable[[RawMesh, meshio.Mesh], None]] = {
    "med": _add_med_groups,
    "flac3d": _add_flac3d_groups,
}
