"""From what a file holds to the cells and tagged facets of one sound mesh."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from firedrake_biot.errors import MeshError
from firedrake_biot.mesh import selection
from firedrake_biot.mesh.arrays import NO_ARRAYS, CellArrays
from firedrake_biot.mesh.cracks import GAP
from firedrake_biot.mesh.formats.curves import to_first_order
from firedrake_biot.mesh.formats.node_sets import FacetFinder
from firedrake_biot.mesh.formats.pinches import close_pinches
from firedrake_biot.mesh.formats.raw import RawMesh, listing
from firedrake_biot.mesh.formats.rows import in_batches
from firedrake_biot.mesh.formats.simplices import Simplices
from firedrake_biot.mesh.positions import describe_place, handedness
from firedrake_biot.mesh.selection import Where

_Groups = dict[int, np.ndarray]


@dataclass
class TidyMesh:
    """A mesh with no repeats or unused nodes, in an order that does not depend on the file's.

    Attributes
    ----------
    points
        The coordinates of each vertex, with as many axes as the cells have dimensions.
    cells
        The vertices of each cell.
    cell_groups, facet_groups
        For each tag, the indices of its cells, or the vertices of its facets.
    cell_names, facet_names
        The name of each tag that has one.
    arrays
        The values on the cells.
    notes, axisymmetric
        As in `RawMesh`.
    """

    points: np.ndarray
    cells: np.ndarray
    cell_groups: _Groups
    facet_groups: _Groups
    cell_names: dict[int, str]
    facet_names: dict[int, str]
    arrays: CellArrays
    notes: list[str]
    axisymmetric: bool

    def without_cells(self) -> "TidyMesh":
        """Return what every rank must know before the cells are shared out."""
        return replace(
            self,
            points=self.points[:0],
            cells=self.cells[:0],
            cell_groups={},
            facet_groups={},
            arrays=NO_ARRAYS,
        )


def tidy(raw: RawMesh, boundaries: Mapping[str, Any], regions: Mapping[str, Where]) -> TidyMesh:
    """Check a file's mesh, and put it in a standard form with a user's parts. This alters `raw`.

    A boundary is a function, or else is among the mesh's outlines.
    """
    dim = raw.dim
    if dim < 2:
        raise MeshError(
            "it has no triangles or tetrahedra. Mesh it in 2D or 3D and, since Gmsh saves only "
            "what is in a physical group, give it a Physical Surface or Physical Volume"
        )
    axes = _axes_in_use(raw)
    raw.points = raw.points[:, axes]
    close_pinches(raw)
    to_first_order(raw)
    mesh = Simplices(raw)
    cell_groups = {
        tag: mesh.find_cells(blocks) for (d, tag), blocks in sorted(raw.groups.items()) if d == dim
    }
    facet_groups = _facet_groups(raw, mesh)
    cell_groups, facet_groups = _not_empty(cell_groups), _not_empty(facet_groups)
    _note_idle_groups(raw, {(dim, t) for t in cell_groups} | {(dim - 1, t) for t in facet_groups})
    _note_stray_elements(raw, mesh)
    _note_doubled_vertices(raw, mesh)

    named_facets = {name: _boundary(raw, mesh, name, part) for name, part in boundaries.items()}
    named_cells = {name: _region(mesh, name, where) for name, where in regions.items()}
    facet_names = _add_parts(facet_groups, _names(raw, dim - 1), named_facets)
    cell_names = _add_parts(cell_groups, _names(raw, dim), named_cells)
    for tag in [*cell_groups, *facet_groups]:
        if not 0 <= tag < 2**31:
            raise MeshError(f"it has the tag {tag}. Use tags from 0 to {2**31 - 1}")
    return TidyMesh(
        points=mesh.points,
        cells=_oriented(mesh.points, mesh.cells.rows),
        cell_groups=cell_groups,
        facet_groups={tag: mesh.facets.rows[found] for tag, found in facet_groups.items()},
        cell_names=cell_names,
        facet_names=facet_names,
        arrays=mesh.arrays(raw.blocks_of(dim), axes),
        notes=raw.notes,
        axisymmetric=raw.axisymmetric,
    )


def _axes_in_use(raw: RawMesh) -> list[int]:
    """Return the axes, but for the one on which a 2D mesh in space is flat."""
    if raw.points.shape[1] == raw.dim:
        return list(range(raw.dim))
    used = np.zeros(len(raw.points), dtype=bool)
    for block in raw.blocks_of(raw.dim):
        used[block.nodes] = True
    extent = np.ptp(raw.points[used], axis=0)
    flat = np.flatnonzero(extent <= 1e-9 * extent.max())
    if not flat.size:
        raise MeshError(
            "its cells are 2D, but do not lie in a plane of constant x, of constant y or of "
            "constant z. Draw a 2D mesh in such a plane; mesh a 3D one in 3D and, in Gmsh, give it "
            "a Physical Volume"
        )
    return [axis for axis in range(3) if axis != flat[-1]]


def _facet_groups(raw: RawMesh, mesh: Simplices) -> _Groups:
    groups = {}
    for (dim, tag), blocks in sorted(raw.groups.items()):
        if dim == raw.dim - 1:
            found = mesh.find_facets(blocks)
            if (found < 0).any():
                raise MeshError(
                    f"group {_title(raw, dim, tag)} has an element at "
                    f"{mesh.place(blocks, found.argmin())} that is not a facet of any cell. In "
                    "Gmsh, embed it (Curve In Surface, Surface In Volume) and put every region in "
                    "a physical group"
                )
            groups[tag] = np.unique(found)
    for tag, blocks in raw.free_sides.items():
        found = mesh.find_facets(blocks)
        free = found[(found >= 0) & (mesh.facets.counts[found] == 1)]
        groups[tag] = np.union1d(groups.get(tag, free), free)
    if raw.node_sets:
        _add_node_sets(raw, mesh, groups)
    return groups


def _not_empty(groups: _Groups) -> _Groups:
    return {tag: members for tag, members in groups.items() if members.size}


def _names(raw: RawMesh, dim: int) -> dict[int, str]:
    return {tag: name for (own_dim, tag), name in raw.names.items() if own_dim == dim and name}


def _boundary(raw: RawMesh, mesh: Simplices, name: str, part: Any) -> np.ndarray:
    if callable(part):
        points, picked = mesh.points, mesh.pick_facets(name, part)
        if not picked.any():
            raise selection.empty_boundary(name, part, points.min(axis=0), points.max(axis=0))
        if len(centres := selection.corner_cutters(name, part, points, mesh.facets.rows[picked])):
            raw.notes.append(selection.corner_warning(name, centres))
        return np.flatnonzero(picked)
    found = mesh.find_facets(raw.outlines[name])
    if not found.size:
        raise MeshError(f"its boundary file '{part}' has only facets of no size")
    if (found < 0).any():
        raise MeshError(
            f"its boundary file '{part}' has an element at "
            f"{mesh.place(raw.outlines[name], found.argmin())} that is not a facet of any cell. "
            "Save both from the same mesh"
        )
    return np.unique(found)


def _region(mesh: Simplices, name: str, where: Where) -> np.ndarray:
    picked = mesh.pick_cells(name, where)
    if not picked.any():
        raise selection.empty_region(name, mesh.points.min(axis=0), mesh.points.max(axis=0))
    return np.flatnonzero(picked)


def _add_parts(
    groups: _Groups, names: dict[int, str], parts: dict[str, np.ndarray]
) -> dict[int, str]:
    """Add a user's parts to the groups, and return all the names. The user's take precedence."""
    names = {tag: name for tag, name in names.items() if name not in parts}
    for name, tag in selection.new_tags(parts, groups).items():
        groups[tag], names[tag] = parts[name], name
    return names


def _oriented(points: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Order the vertices as DMPlex expects: triangles right-handed, tetrahedra left-handed."""
    axes = np.ascontiguousarray(points.T)
    signs = in_batches(lambda some: handedness(axes.take(some.T, axis=1)), cells)
    flip = (signs > 0) == (points.shape[1] == 3)
    cells[flip, :2] = cells[flip, 1::-1]
    return cells


def _add_node_sets(raw: RawMesh, mesh: Simplices, groups: _Groups) -> None:
    """Give each node set its facets, and a tag and a name that no other facets have."""
    dim = raw.dim - 1
    found = _node_set_facets(raw, mesh, groups)
    for (tag, name, _), facets in zip(raw.node_sets, found, strict=True):
        namesakes = [t for t in groups if name and raw.names.get((dim, t)) == name]
        if any(np.array_equal(groups[t], facets) for t in namesakes):
            name = ""
        elif namesakes and facets.size:
            name = f"{name} nodes"
            raw.notes.append(
                "gives one name to different sets of facets and of nodes. "
                f"The node set is {name!r}."
            )
        if tag is None or tag in groups:
            twin = tag is None or np.array_equal(groups[tag], facets)
            if twin and not name:
                continue
            number, tag = tag, raw.new_tag(dim, name)
            if not twin and facets.size:
                raw.notes.append(
                    f"gives the id {number} to different sets of facets and of nodes. The node "
                    f"set has the tag {tag}."
                )
        groups[tag], raw.names[dim, tag] = facets, name


def _node_set_facets(raw: RawMesh, mesh: Simplices, groups: _Groups) -> list[np.ndarray]:
    finder = FacetFinder(mesh.points, mesh.cells.rows, mesh.facets, mesh.added)
    # A group with just the same nodes settles which facets a set stands for.
    by_nodes = {np.unique(mesh.facets.rows[facets]).tobytes(): facets for facets in groups.values()}

    def find(nodes: np.ndarray, named: np.ndarray) -> tuple[np.ndarray, str]:
        members = np.zeros(len(mesh.points), dtype=bool)
        members[mesh.vertex[nodes][mesh.vertex[nodes] >= 0]] = True
        same = by_nodes.get(np.flatnonzero(members).tobytes())
        return finder.find(members, named) if same is None else (same, "")

    none = np.empty(0, int)
    found = [find(node_set.nodes, none) for node_set in raw.node_sets]
    settled = list(groups.values()) + [facets for facets, doubt in found if not doubt]
    named = np.concatenate([none, *settled])
    for index, (tag, name, nodes) in enumerate(raw.node_sets):
        if found[index][1]:
            found[index] = find(nodes, named)
            raw.notes.append(
                f"has a node set, {name or tag!r}, whose nodes do not settle its facets. As read, "
                f"it {found[index][1]}. If that is wrong, give it as a side set or a surface."
            )
    return [facets for facets, _ in found]


def _title(raw: RawMesh, dim: int, tag: int) -> str:
    return repr(raw.names.get((dim, tag)) or tag)


def _note_idle_groups(raw: RawMesh, used: set[tuple[int, int]]) -> None:
    # Abaqus gives the nodes of a region the name of its cells, and 0 is Medit's word for no group.
    titles = {raw.names.get(key) for key in used} - {None, ""}
    idle = [
        _title(raw, *key)
        for key in sorted({*raw.groups, *raw.names} - used)
        if raw.names.get(key) not in titles and (key[1] or key in raw.names)
    ]
    if idle:
        raw.notes.append(
            f"has groups that mark no cell and no facet, and are left out: {listing(idle)}. "
            "Points, and lines in 3D, cannot carry conditions. For a source there, use a Well."
        )


def _note_stray_elements(raw: RawMesh, mesh: Simplices) -> None:
    if blocks := raw.blocks_of(raw.dim - 1):
        stray = mesh.find_facets(blocks) < 0
        if stray.any():
            raw.notes.append(
                f"has {raw.dim - 1}D elements that are not facets of its cells, and are left out: "
                f"{stray.sum()} found, one at {mesh.place(blocks, stray.argmax())}. Check that "
                "every region was meshed and saved."
            )


def _note_doubled_vertices(raw: RawMesh, mesh: Simplices) -> None:
    outer = np.unique(mesh.facets.rows[mesh.facets.counts == 1])
    if not outer.size:
        return
    cells = mesh.cells.rows[np.isin(mesh.cells.rows, outer).any(axis=1)]
    shortest = np.full(len(mesh.points), np.inf)
    for first, second in combinations(cells.T, 2):
        lengths = np.linalg.norm(mesh.points[first] - mesh.points[second], axis=1)
        np.minimum.at(shortest, np.concatenate([first, second]), np.tile(lengths, 2))
    points = mesh.points[outer]
    gaps = KDTree(points).query(points, k=2)[0][:, 1]
    if (doubles := points[gaps < GAP * shortest[outer]]).size:
        raw.notes.append(
            f"has separate nodes in the same place: {len(doubles) // 2 or 1} found, one at "
            f"{describe_place(doubles[:1])}. The cells there are not joined, as across a crack. "
            "If they should be, merge the nodes (in Gmsh, with Coherence or BooleanFragments)."
        )
