"""The formats that meshio reads for us: Abaqus, VTK, XDMF and Medit."""

import io
import re
from pathlib import Path

import meshio
import numpy as np

from firedrake_biot.errors import MeshError
from firedrake_biot.model.mesh_files.raw import RawMesh, decode, unsupported_elements

# meshio.read would end the process on a bad file.
READERS = {
    ".vtu": meshio.vtu.read,
    ".vtk": meshio.vtk.read,
    ".xdmf": meshio.xdmf.read,
    ".mesh": meshio.medit.read,
}

# What mesh generators and converters call the cell array of tags.
_TAG_ARRAYS = ("gmsh:physical", "CellEntityIds", "MaterialIDs", "medit:ref", "cell_tags", "tags")

# Abaqus has a type for each physics, such as CPE3 or C3D4P. meshio knows a few.
_ABAQUS_TYPES = {r"(CP[ES]|CPEG|DC2D)3[A-Z]*": "CPS3", r"D?C3D4[A-Z]*": "C3D4"}
_ABAQUS_SIDES = {
    2: {"S1": [0, 1], "S2": [1, 2], "S3": [2, 0]},
    3: {"S1": [0, 1, 2], "S2": [0, 3, 1], "S3": [1, 3, 2], "S4": [2, 3, 0]},
}


def read_with_meshio(path: Path) -> RawMesh:
    """Read a file whose tags are an integer array on its cells and facets."""
    source = READERS[path.suffix.lower()](str(path))
    mesh = _untagged(source)
    arrays = {
        name: [np.ravel(tags) for tags in blocks]
        for name, blocks in source.cell_data.items()
        if all(np.size(tags) == len(tags) for tags in blocks)
        and (name in _TAG_ARRAYS or blocks[0].dtype.kind in "iu")
    }
    candidates = [name for name in _TAG_ARRAYS if name in arrays][:1] or list(arrays)
    if len(candidates) > 1:
        raise MeshError(
            f"any of the integer cell arrays {', '.join(map(repr, candidates))} could hold the "
            "tags. Rename the right one 'tags'"
        )
    for name in candidates:
        for block, tags in zip(source.cells, arrays[name], strict=True):
            if name in ("gmsh:physical", "CellEntityIds"):
                # Gmsh negates the tag of a reversed entity, and writes -1 for none.
                tags = np.where(tags < -1, -tags, tags)
            for tag in np.unique(tags[tags >= 0]):
                mesh.add(block.data[tags == tag], tag)
    return mesh


def read_abaqus(path: Path) -> RawMesh:
    """Read element sets, surfaces and node sets as named tags."""
    sections = re.split(r"^[ \t]*\*", _without_comments(decode(path.read_bytes())), flags=re.M)[1:]
    _check_one_part(sections)
    text = "".join(_for_meshio(section, index) for index, section in enumerate(sections))
    source = meshio.abaqus.read(io.StringIO(text))
    mesh = _untagged(source)
    dim = mesh.dim
    titles = [_set_name(section) for section in sections]
    elements: dict[str, list[np.ndarray]] = {}
    for index, members in sorted(source.cell_sets.items(), key=lambda item: int(item[0])):
        blocks = [block.data[rows] for block, rows in zip(source.cells, members, strict=False)]
        elements.setdefault(titles[int(index)], []).extend(filter(len, blocks))
    elements.pop("", None)
    surfaces = {
        title: _surface(section, elements, dim)
        for title, section in zip(titles, sections, strict=True)
        if _keyword(section) == "SURFACE"
    }
    tags: dict[tuple[int, str], int] = {}
    for name, blocks in [*elements.items(), *surfaces.items()]:
        for block in blocks:
            key = (block.shape[1] - 1, name)
            if key not in tags:
                tags[key] = mesh.new_tag(*key)
            mesh.add(block, tags[key])
    nodes: dict[str, list[np.ndarray]] = {}
    for index, members in source.point_sets.items():
        nodes.setdefault(titles[int(index)], []).append(members)
    for name, parts in nodes.items():
        if (dim - 1, name) not in tags:
            mesh.node_sets[mesh.new_tag(dim - 1, name)] = np.concatenate(parts)
    return mesh


def _untagged(source: meshio.Mesh) -> RawMesh:
    mesh = RawMesh(np.asarray(source.points, dtype=float))
    for block in source.cells:
        if block.type not in ("vertex", "line", "triangle", "tetra"):
            raise unsupported_elements({"quad": "quadrilateral"}.get(block.type, block.type))
        mesh.add(block.data)
    return mesh


def _without_comments(text: str) -> str:
    return re.sub(r"^[ \t]*\*\*.*\n?", "", text, flags=re.M)


def _keyword(section: str) -> str:
    return re.split(r"[,\n]", section, maxsplit=1)[0].strip().upper()


def _parameter(section: str, names: str) -> str:
    match = re.search(rf",\s*(?:{names})\s*=([^,]*)", section.partition("\n")[0], re.I)
    return match[1].strip().strip('"') if match else ""


def _set_name(section: str) -> str:
    return _parameter(section, "ELSET|NSET|NAME")


def _check_one_part(sections: list[str]) -> None:
    """Refuse the assemblies that meshio would misread without a word."""
    keywords = [_keyword(section) for section in sections]
    instances = [section for section in sections if _keyword(section) == "INSTANCE"]
    if "NODE" not in keywords and "INCLUDE" not in keywords:
        raise MeshError("it has no *NODE section, so it is not an Abaqus mesh")
    if (
        keywords.count("NODE") > 1
        or len(instances) > 1
        or any(section.partition("\n")[2].strip() for section in instances)
        or {"INCLUDE", "SYSTEM"} & set(keywords)
    ):
        raise MeshError(
            "it has several *NODE sections, an *INCLUDE, a *SYSTEM, or instances that are moved "
            "or repeated. Write the mesh as one part, in one file, in its final place"
        )


def _for_meshio(section: str, index: int) -> str:
    """Name every set and block by its index: meshio mixes up those that share or lack a name."""
    header, _, body = section.partition("\n")
    keyword = _keyword(section)
    if keyword == "ELEMENT":
        kind = _parameter(section, "TYPE").upper()
        kind = next((new for old, new in _ABAQUS_TYPES.items() if re.fullmatch(old, kind)), kind)
        if not re.fullmatch(r"CPS3|C3D4|STRI3|S3R?S?|R3D3|T[23]D2H?|B[23]1H?", kind):
            raise unsupported_elements(kind)
        return f"*ELEMENT, TYPE={kind}, ELSET={index}\n{body}\n"
    if keyword in ("ELSET", "NSET"):
        if re.search("[A-Za-z]", body):
            raise MeshError(f"the set {_set_name(section)!r} is made of sets. List its members")
        generate = ", GENERATE" if re.search(r",\s*GENERATE\s*(,|$)", header, re.I) else ""
        return f"*{keyword}, {keyword}={index}{generate}\n{body}\n"
    return f"*NODE\n{body}\n" if keyword == "NODE" else ""


def _surface(section: str, elements: dict[str, list[np.ndarray]], dim: int) -> list[np.ndarray]:
    """Return the facets of a surface, or none unless it is all made of sides of element sets."""
    sets = {name.upper(): blocks for name, blocks in elements.items()}
    facets = []
    for line in filter(str.strip, section.upper().splitlines()[1:]):
        name, side, *_ = (word.strip().strip('"') for word in f"{line},".split(","))
        if name not in sets or side not in _ABAQUS_SIDES.get(dim, {}):
            return []
        facets += [block[:, _ABAQUS_SIDES[dim][side]] for block in sets[name]]
    return facets
