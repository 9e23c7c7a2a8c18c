"""Tags in formats that have only arrays of values on elements."""

import re

import numpy as np

from firedrake_biot.mesh.formats.parsing import whole
from firedrake_biot.mesh.formats.raw import Block, RawMesh, listing

# What mesh generators and converters call the array of tags.
_GMSH_NAMES = ("gmsh:physical", "CellEntityIds")
_TAG_NAMES = (
    *_GMSH_NAMES,
    "MaterialIDs",
    "medit:ref",
    "cell_tags",
    "tags",
    "attribute",
    "facet_tags",
    "physical_region",
    "avsucd:material",
    "nastran:ref",
    "netgen:index",
    "su2:tag",
    "tetgen:ref",
    "ugrid:ref",
)
# What they call the arrays in which they number elements and processes.
_BOOKKEEPING = re.compile(r"vtk.*|(global|pedigree)[ _]?(cell|element)?[ _]?id.*|bulk_.*_ids", re.I)


def tagged_mesh(
    points: np.ndarray,
    blocks: list[tuple[Block, np.ndarray]],
    arrays: dict[str, np.ndarray],
    find_tags: bool = True,
) -> RawMesh:
    """Make a mesh from blocks, each with the rows of its elements in the arrays."""
    mesh = RawMesh(points.astype(float))
    for block, places in blocks:
        mesh.add(block._replace(arrays={name: values[places] for name, values in arrays.items()}))
    scalars = {name: v.ravel() for name, v in arrays.items() if v.size == len(v)}
    name = _choose(scalars, mesh.notes) if find_tags else None
    if name is None:
        return mesh
    tags = whole(scalars[name], f"the array of tags {name!r}")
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
    candidates = [
        name
        for name, values in arrays.items()
        if values.dtype.kind in "iu"
        and not _BOOKKEEPING.fullmatch(name)
        and not 4 < len(values) == len(np.unique(values))
    ]
    if len(candidates) > 1:
        notes.append(
            "is read with no tags, since any of its integer cell arrays "
            f"{listing(map(repr, candidates))} could hold the tags. Rename the right one 'tags', "
            "or use it through cell_data."
        )
    return candidates[0] if len(candidates) == 1 else None
