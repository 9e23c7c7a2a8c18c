"""Tags in formats that have only arrays of values on elements."""

import re

import numpy as np

from firedrake_biot.errors import MeshError
from firedrake_biot.mesh.formats.parsing import is_whole, whole
from firedrake_biot.mesh.formats.raw import Block, RawMesh, listing

# What mesh generators and converters call the array of tags.
_GMSH_NAMES = ("gmsh:physical", "CellEntityIds")
_TAG_NAMES = (*_GMSH_NAMES, "MaterialIDs", "medit:ref", "cell_tags", "tags", "attribute")
# What they call the arrays in which they number elements and processes.
_BOOKKEEPING = re.compile(r"vtk.*|(global|pedigree)[ _]?(cell|element)?[ _]?id.*|bulk_.*_ids", re.I)


def tagged_mesh(
    points: np.ndarray, blocks: list[tuple[Block, np.ndarray]], arrays: dict[str, np.ndarray]
) -> RawMesh:
    """Make a mesh from blocks, each with the places of its elements in the arrays."""
    mesh = RawMesh(points.astype(float))
    for block, _ in blocks:
        mesh.add(block)
    name = _choose(arrays, mesh.notes)
    if name is None:
        return mesh
    tags = whole(arrays[name], f"the array of tags {name!r}")
    if name in _GMSH_NAMES:
        tags = np.where(tags < -1, -tags, tags)  # Gmsh negates the tag of a reversed entity
    if (tags < -1).any():
        mesh.notes.append(
            f"has negative tags in {name!r}, which are left out: "
            f"{listing(np.unique(tags[tags < -1]))}. Use tags from 0 up."
        )
    for block, places in blocks:
        tagged = tags[places] >= 0
        mesh.mark_each(block.pick(tagged), tags[places][tagged])
    return mesh


def _choose(arrays: dict[str, np.ndarray], notes: list[str]) -> str | None:
    for name in _TAG_NAMES:
        if name in arrays:
            return name
    arrays = {
        name: values
        for name, values in arrays.items()
        if not _BOOKKEEPING.fullmatch(name) and is_whole(values.astype(float)).all()
    }
    candidates = [
        name
        for name, values in arrays.items()
        if values.dtype.kind in "iu" and not 4 < len(values) == len(np.unique(values))
    ]
    if len(candidates) > 1:
        raise MeshError(
            f"any of the integer cell arrays {', '.join(map(repr, candidates))} could hold the "
            "tags. Rename the right one 'tags'"
        )
    if arrays and not candidates:
        notes.append(
            f"is read with no tags, since its cell arrays {listing(map(repr, arrays))} are "
            "floating-point, or differ in every cell. If one holds the tags, rename it 'tags'."
        )
    return candidates[0] if candidates else None
