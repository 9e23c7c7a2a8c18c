"""XDMF files. meshio reads one grid at a time, so we hand it each in turn and join them."""

import re
from copy import deepcopy
from pathlib import Path
from xml.etree.ElementTree import Element, SubElement, parse

import numpy as np
from meshio.xdmf.main import XdmfReader

from firedrake_biot.errors import MeshError
from firedrake_biot.mesh.formats.parsing import is_whole
from firedrake_biot.mesh.formats.raw import RawMesh
from firedrake_biot.mesh.formats.rows import first_alike
from firedrake_biot.mesh.formats.with_meshio import from_meshio, hearing_meshio

_SYMMETRIC = [0, 1, 2, 1, 3, 4, 2, 4, 5]  # a tensor from XDMF's six components


def read_xdmf(path: Path) -> RawMesh:
    """Read the cells, the tags and the cell arrays of all the grids: of a series, the last."""
    root = parse(path).getroot()
    grids = [grid for domain in root.findall("Domain") for grid in _leaves(domain)]
    if root.tag != "Xdmf" or not grids:
        raise MeshError("it has no <Grid>, so it is not an XDMF mesh")
    mesh, *others = (_read_grid(path, root, grid, grid is grids[0]) for grid in grids)
    own_tags = {key: grids[0] for key in mesh.groups}
    node_count = len(mesh.points)
    for grid, other in zip(grids[1:], others, strict=True):
        for key in other.groups:
            if _attributes(first := own_tags.setdefault(key, grid)) != _attributes(grid):
                mesh.notes.append(
                    f"has the tag {key[1]} in the grids {first.get('Name')!r} and "
                    f"{grid.get('Name')!r}. The tags of the latter are left out: number them apart."
                )
                other.groups = {}
                break
        _append(mesh, other, is_shared=np.array_equal(other.points, mesh.points[:node_count]))
    if len(mesh.points) > node_count:  # grids with nodes of their own repeat those that they share
        nodes = first_alike(mesh.points)
        mesh.replace_blocks(lambda block: [block._replace(nodes=nodes[block.nodes])])
    return mesh


def _leaves(parent: Element) -> list[Element]:
    if (link := parent.find("*[@href]")) is not None:
        raise MeshError(f"it includes the XML of {link.get('href')!r}. Read that file itself")
    grids = parent.findall("Grid")
    if parent.get("CollectionType", "").lower() == "temporal":
        grids = grids[-1:]
    if not grids and parent.tag == "Grid":
        return [parent]
    return [leaf for grid in grids for leaf in _leaves(grid)]


def _attributes(grid: Element) -> list[str | None]:
    return [attribute.get("Name") for attribute in grid.findall("Attribute")]


def _part(root: Element, grid: Element, tag: str) -> Element:
    """Return a grid's Topology or Geometry, which it may borrow from another grid."""
    own = grid.find(tag)
    if own is not None and len(own):
        return own
    links = [child.get("xpointer", "") for child in grid] + ["" if own is None else own.text or ""]
    names = re.findall(r"""@Name=["']([^"']*)""", " ".join(links))
    lenders = [other for other in root.iter("Grid") if other.get("Name") in names] or [root]
    for lender in lenders:
        if (part := lender.find(f".//{tag}[DataItem]")) is not None:
            return part
    raise MeshError(f"its grid {grid.get('Name')!r} has no {tag} of listed cells. Save it with one")


def _read_grid(path: Path, root: Element, grid: Element, is_first: bool) -> RawMesh:
    alone = Element("Xdmf")
    copy = SubElement(SubElement(alone, "Domain"), "Grid")
    topology, geometry = (deepcopy(_part(root, grid, tag)) for tag in ("Topology", "Geometry"))
    kind = topology.get("TopologyType") or topology.get("Type", "")
    topology.attrib = {"Type": kind.capitalize()}
    geometry.attrib = {"Type": geometry.get("GeometryType") or geometry.get("Type", "XYZ")}
    copy.extend([topology, geometry, *deepcopy(grid.findall("Attribute[@Center='Cell']"))])
    for item in alone.iter("DataItem"):
        if item.attrib.setdefault("Format", "XML") == "XML":
            item.set("Precision", "8")  # or meshio rounds text to single precision
    with hearing_meshio([]):  # which prints nothing about XDMF
        source = XdmfReader(str(path)).read_xdmf3(alone)
    may_hold_tags = not is_first and grid.find("Topology/DataItem") is not None
    for name, parts in source.cell_data.items():
        if parts[0].shape[1:] == (6,):
            source.cell_data[name] = [part[:, _SYMMETRIC] for part in parts]
        elif may_hold_tags and name == grid.get("Name"):
            # These are DOLFINx's tags, which as text have no type.
            if all(is_whole(part.astype(float)).all() for part in parts):
                source.cell_data[name] = [part.astype(np.int64) for part in parts]
    return from_meshio(source)


def _append(mesh: RawMesh, other: RawMesh, is_shared: bool) -> None:
    if not is_shared:
        count = len(mesh.points)
        if any(block.nodes.min() < 0 for block in other.blocks):
            raise MeshError("it refers to a node that it does not define. Save the mesh again")
        other.replace_blocks(lambda block: [block._replace(nodes=count + block.nodes)])
        mesh.points = np.vstack([mesh.points, other.points])
    mesh.blocks += other.blocks
    mesh.notes += other.notes
    for key, blocks in other.groups.items():
        mesh.groups.setdefault(key, []).extend(blocks)
