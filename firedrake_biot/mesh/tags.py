"""Tags of facets and cells, given by number or by physical name and checked against the mesh.

Every function that takes a mesh is collective, and gives the same answer or error on every rank.
"""

from collections.abc import Iterable, Mapping
from difflib import get_close_matches
from numbers import Integral
from urllib.parse import quote, unquote

import numpy as np
from firedrake import MeshGeometry
from firedrake.petsc import PETSc

from firedrake_biot.errors import InputError

Ids = int | str | Iterable[int | str]
Tags = tuple[int, ...]

ON_BOUNDARY = "on_boundary"
CELL_LABEL = "Cell Sets"
FACET_LABEL = "Face Sets"
_AXISYMMETRIC = "drawn for axisymmetry"
_NOUNS = {CELL_LABEL: "cell", FACET_LABEL: "facet"}


def boundary_tags(mesh: MeshGeometry, ids: Ids) -> Tags | str:
    """Resolve `ids` to tags of exterior facets.

    Parameters
    ----------
    mesh
        The mesh.
    ids
        A tag, a physical name, ``"on_boundary"`` or a sequence of those.

    Returns
    -------
    tuple of int or str
        Tags that mark each of the facets once, ready for ``ds`` and ``DirichletBC``; or
        ``"on_boundary"``, which takes in the facets with no tag too.

    Raises
    ------
    InputError
        If the mesh lacks a tag, a tag marks interior facets, or two tags overlap in part.
    """
    exterior, interior = facet_tags(mesh, ids)
    if interior:
        raise InputError(
            f"Facet tag {describe_tags(mesh, FACET_LABEL, interior)} marks facets inside the mesh, "
            "but only the boundary is allowed here. Use a tag that marks boundary facets alone. "
            "For a pressure inside, use Drain. " + _inventory(mesh, FACET_LABEL)
        )
    return exterior


def interior_tags(mesh: MeshGeometry, ids: Ids) -> Tags:
    """Resolve `ids` to tags of interior facets, as `boundary_tags` does for exterior ones."""
    exterior, interior = facet_tags(mesh, ids)
    if exterior:
        culprit = (
            repr(exterior)
            if isinstance(exterior, str)
            else describe_tags(mesh, FACET_LABEL, exterior)
        )
        raise InputError(
            f"Facet tag {culprit} marks facets on the boundary, but only interior facets are "
            "allowed here. Use a tag that marks interior facets alone. "
            + _inventory(mesh, FACET_LABEL)
        )
    return interior


def facet_tags(mesh: MeshGeometry, ids: Ids) -> tuple[Tags | str, Tags]:
    """Resolve `ids` to tags of facets that may lie anywhere.

    Returns
    -------
    exterior : tuple of int or str
        The tags for ``ds``, or ``"on_boundary"``.
    interior : tuple of int
        The tags for ``dS``. A tag that marks both kinds of facet is in both.
    """
    items = _as_list(ids)
    tags = _resolve(mesh, FACET_LABEL, [item for item in items if item != ON_BOUNDARY])
    exterior, interior = _split_facets(mesh, tags)
    return (
        ON_BOUNDARY if ON_BOUNDARY in items else _disjoint(mesh, FACET_LABEL, exterior),
        _disjoint(mesh, FACET_LABEL, interior),
    )


def cell_tags(mesh: MeshGeometry, ids: Ids) -> Tags:
    """Resolve `ids` to tags of cells, as `boundary_tags` does for exterior facets."""
    tags = _resolve(mesh, CELL_LABEL, _as_list(ids))
    return _disjoint(mesh, CELL_LABEL, {tag: tagged_points(mesh, CELL_LABEL, tag) for tag in tags})


def present_tags(mesh: MeshGeometry, label: str) -> list[int]:
    """Return the tags that mark something on some rank."""
    plex = mesh.topology_dm
    values = plex.getLabelIdIS(label).indices.tolist() if plex.hasLabel(label) else []
    local = [tag for tag in values if tagged_points(mesh, label, tag).size]
    return sorted(set().union(*mesh.comm.allgather(local)))


def tagged_points(mesh: MeshGeometry, label: str, tag: int) -> np.ndarray:
    """Return this rank's cells or facets with a tag, as DMPlex points, the halo included."""
    plex = mesh.topology_dm
    points = _stratum(plex, label, tag)
    # Firedrake and refinement spread a label to points of other dimensions.
    start, end = plex.getHeightStratum(0 if label == CELL_LABEL else 1)
    return points[(start <= points) & (points < end)]


def set_tag_names(plex: PETSc.DMPlex, label: str, names: Mapping[int, str]) -> None:
    """Record the physical names of the tags of `label`. Call it alike on every rank.

    Any other tag that had one of the names loses it.
    """
    for tag, name in _names(plex, label).items():
        if tag in names or name in names.values():
            plex.removeLabel(_title(label, tag, name))
    for tag, name in names.items():
        _record(plex, _title(label, tag, name))


def set_drawn_for_axisymmetry(plex: PETSc.DMPlex) -> None:
    """Record that a mesh's file had axisymmetric elements. Call it alike on every rank."""
    _record(plex, _AXISYMMETRIC)


def drawn_for_axisymmetry(mesh: MeshGeometry) -> bool:
    """Say whether the mesh, or one that it was made from, had axisymmetric elements in its file."""
    return bool(mesh.topology_dm.hasLabel(_AXISYMMETRIC))


def tag_names(mesh: MeshGeometry, label: str) -> dict[int, str]:
    """Return the physical name of each tag of `label` that has one."""
    return _names(mesh.topology_dm, label)


def describe_tags(mesh: MeshGeometry, label: str, tags: Iterable[int]) -> str:
    """List tags for a message, each with its name if it has one."""
    names = tag_names(mesh, label)
    return ", ".join(f"{tag} ({names[tag]!r})" if tag in names else str(tag) for tag in tags)


def _title(label: str, tag: int, name: str) -> str:
    return f"{label} name {tag} {quote(name, safe='')}"


def _names(plex: PETSc.DMPlex, label: str) -> dict[int, str]:
    titles = map(plex.getLabelName, range(plex.getNumLabels()))
    entries = (title.split(" ")[-2:] for title in titles if title.startswith(f"{label} name "))
    return {int(tag): unquote(name) for tag, name in entries}


def _record(plex: PETSc.DMPlex, fact: str) -> None:
    # A fact is the title of a label, which PETSc carries through distribution, refinement and
    # checkpoints. It marks one vertex, since an empty label is not saved.
    plex.createLabel(fact)
    if vertices := range(*plex.getDepthStratum(0)):
        plex.setLabelValue(fact, vertices[0], 1)


def _as_list(ids: Ids) -> list[int | str]:
    if isinstance(ids, np.ndarray):
        ids = ids.tolist()
    items = list(ids) if isinstance(ids, Iterable) and not isinstance(ids, str | bytes) else [ids]
    if not items or any(isinstance(i, bool) or not isinstance(i, Integral | str) for i in items):
        raise InputError(
            f"{ids!r} is not a tag. Give an integer, a physical name, or a sequence of those "
            "that is not empty."
        )
    return [item if isinstance(item, str) else int(item) for item in items]


def _stratum(plex: PETSc.DMPlex, label: str, value: int) -> np.ndarray:
    if not plex.hasLabel(label) or not plex.getStratumSize(label, value):
        return np.empty(0, dtype=PETSc.IntType)
    return plex.getStratumIS(label, value).indices


def _resolve(mesh: MeshGeometry, label: str, items: list[int | str]) -> list[int]:
    """Turn names into numbers, and check that the mesh has each."""
    present = present_tags(mesh, label)
    names = tag_names(mesh, label)
    tags = []
    for item in items:
        found = [tag for tag in present if item in (tag, names.get(tag))]
        if not found:
            raise InputError(
                f"The mesh has no {_NOUNS[label]} tag {item!r}. "
                f"{_hint(mesh, label, item)}{_inventory(mesh, label)}"
            )
        tags += found
    return tags


def _hint(mesh: MeshGeometry, label: str, item: int | str) -> str:
    if not isinstance(item, str):
        return ""
    other = FACET_LABEL if label == CELL_LABEL else CELL_LABEL
    if item == ON_BOUNDARY or item in tag_names(mesh, other).values():
        return f"That is a name of {_NOUNS[other]}s. "
    names = {name.lower(): name for name in tag_names(mesh, label).values()}
    if not names:
        return (
            "Its tags have no names: give some with name_parts, or load a file's with read_mesh. "
        )
    nearest = get_close_matches(item.lower(), names, n=1)
    return f"Did you mean {names[nearest[0]]!r}? " if nearest else ""


def _inventory(mesh: MeshGeometry, label: str) -> str:
    """Say which tags the mesh has."""
    present = present_tags(mesh, label)
    if not present:
        return f"It has no {_NOUNS[label]} tags: use name_parts, or add groups to the mesh file."
    groups = {"Cell": present}
    if label == FACET_LABEL:
        exterior, interior = _split_facets(mesh, present)
        groups = {"Boundary": list(exterior), "Interior facet": list(interior)}
    return " ".join(
        f"{kind} tags: {describe_tags(mesh, label, tags)}." for kind, tags in groups.items() if tags
    )


def _split_facets(
    mesh: MeshGeometry, tags: list[int]
) -> tuple[dict[int, np.ndarray], dict[int, np.ndarray]]:
    """Map tags to their exterior facets and to their interior ones, where any rank has some."""
    boundary = _stratum(mesh.topology_dm, "exterior_facets", 1)
    exterior, interior = {}, {}
    for tag in tags:
        facets = tagged_points(mesh, FACET_LABEL, tag)
        outside = np.isin(facets, boundary, kind="table")
        if mesh.comm.allreduce(int(outside.sum())):
            exterior[tag] = facets[outside]
        if mesh.comm.allreduce(int((~outside).sum())):
            interior[tag] = facets[~outside]
    return exterior, interior


def _disjoint(mesh: MeshGeometry, label: str, points: dict[int, np.ndarray]) -> Tags:
    """Drop tags that lie within others, since a measure integrates once for each of its tags."""
    sizes = {tag: mesh.comm.allreduce(marked.size) for tag, marked in points.items()}
    covered = np.zeros(mesh.topology_dm.getChart()[1], dtype=bool)
    kept: list[int] = []
    for tag in sorted(points, key=lambda tag: -sizes[tag]):
        shared = mesh.comm.allreduce(int(covered[points[tag]].sum()))
        if not shared:
            covered[points[tag]] = True
            kept.append(tag)
        elif shared < sizes[tag]:
            noun = _NOUNS[label]
            raise InputError(
                f"Tag {describe_tags(mesh, label, [tag])} shares some of its {noun}s with "
                f"{describe_tags(mesh, label, kept)}, so those would count twice. Use tags that "
                f"do not overlap, or put all these {noun}s in one physical group."
            )
    return tuple(tag for tag in points if tag in kept)
