"""From what a file holds to the cells and tagged facets of one sound mesh."""

from dataclasses import dataclass, field
from itertools import combinations

import numpy as np
from scipy.spatial import KDTree

from firedrake_biot.errors import MeshError
from firedrake_biot.mesh.cracks import GAP
from firedrake_biot.mesh.formats.node_sets import FacetFinder
from firedrake_biot.mesh.formats.raw import Block, RawMesh, listing
from firedrake_biot.mesh.formats.rows import RowSet, sides
from firedrake_biot.mesh.formats.split import Splitter
from firedrake_biot.mesh.positions import describe_place


@dataclass
class TidyMesh:
    """A mesh with no repeats or unused nodes, in an order that does not depend on the file's.

    Attributes
    ----------
    points
        The coordinates of each vertex, with as many axes as the cells have dimensions.
    cells
        The vertices of each cell.
    cell_groups
        For each tag, the indices of its cells.
    facet_groups
        For each tag, the vertices of its facets.
    """

    points: np.ndarray
    cells: np.ndarray
    cell_groups: dict[int, np.ndarray] = field(default_factory=dict)
    facet_groups: dict[int, np.ndarray] = field(default_factory=dict)


def tidy(raw: RawMesh) -> TidyMesh:
    """Check a file's mesh, and put it in a standard form. This adds to its names and its notes."""
    _check_nodes(raw)
    dim, mesh = raw.dim, _Simplices(raw)
    cell_groups, facet_groups = {}, {}
    for (group_dim, tag), blocks in sorted(raw.groups.items()):
        if group_dim == dim:
            cell_groups[tag] = np.unique(mesh.cells.find(mesh.vertices(blocks)))
        elif group_dim == dim - 1:
            found = mesh.facets.find(mesh.vertices(blocks))
            if (found < 0).any():
                raise MeshError(
                    f"group {_title(raw, group_dim, tag)} has an element at "
                    f"{mesh.place(blocks, found.argmin())} that is not a facet of any cell. In "
                    "Gmsh, embed it (Curve In Surface, Surface In Volume) and put every region in "
                    "a physical group"
                )
            facet_groups[tag] = np.unique(found)
    for tag, blocks in raw.free_sides.items():
        found = mesh.facets.find(mesh.vertices(blocks))
        free = found[(found >= 0) & (mesh.facets.counts[found] == 1)]
        facet_groups[tag] = np.union1d(facet_groups.get(tag, free), free)
    if raw.node_sets:
        _add_node_sets(raw, mesh, facet_groups)
    for tag in [*cell_groups, *facet_groups]:
        if not 0 <= tag < 2**31:
            raise MeshError(f"it has the tag {tag}. Use tags from 0 to {2**31 - 1}")
    facets = {tag: mesh.facets.rows[found] for tag, found in facet_groups.items() if found.size}
    _note_idle_groups(raw, {(dim, tag) for tag in cell_groups} | {(dim - 1, t) for t in facets})
    _note_stray_elements(raw, mesh)
    _note_doubled_vertices(raw, mesh)
    return TidyMesh(mesh.points, _oriented(mesh.points, mesh.cells.rows), cell_groups, facets)


class _Simplices:
    """The vertices, cells and facets of a file's mesh."""

    def __init__(self, raw: RawMesh) -> None:
        self._splitter = Splitter(raw)
        nodes = self._splitter.simplices([b for b in raw.blocks if b.shape.dim == raw.dim])
        used = np.unique(nodes)
        points = _flatten(self._splitter.points[used], raw.dim)
        order = np.lexsort(points.T)
        self.points = points[order]
        self.added = used[order] >= len(raw.points)
        self.vertex = np.full(len(self._splitter.points), -1)  # of each node
        self.vertex[used[order]] = np.arange(len(used))

        # Gmsh's format 2.2 repeats a cell for each group that it is in.
        self.cells = RowSet(self.vertex[nodes])
        cells = self.cells.rows
        if (repeats := cells[(np.diff(cells, axis=1) == 0).any(axis=1)]).size:
            raise MeshError(
                f"a degenerate cell near {describe_place(self.points[repeats[0]])} uses a node "
                "twice. Mesh that part again"
            )
        self.facets = RowSet(sides(cells))
        if (most := self.facets.counts.max()) > 2:
            place = describe_place(self.points[self.facets.rows[self.facets.counts.argmax()]])
            raise MeshError(
                f"{most} cells share the facet at {place}, so they overlap. Mesh each region once"
            )

    def vertices(self, blocks: list[Block]) -> np.ndarray:
        """Return the vertices of the simplices of some elements: -1 for a node of no cell."""
        return self.vertex[self._splitter.simplices(blocks)]

    def place(self, blocks: list[Block], index: np.intp) -> str:
        """Say where one of those simplices is."""
        nodes = self._splitter.simplices(blocks)[index]
        return describe_place(self._splitter.points[nodes, : self.points.shape[1]])


def _check_nodes(raw: RawMesh) -> None:
    if raw.dim < 2:
        raise MeshError(
            "it has no triangles or tetrahedra. Mesh it in 2D or 3D and, since Gmsh saves only "
            "what is in a physical group, give it a Physical Surface or Physical Volume"
        )
    if not raw.dim <= raw.points.shape[1] <= 3:
        raise MeshError(
            f"its cells are {raw.dim}D, but its nodes have {raw.points.shape[1]} coordinates"
        )
    for nodes in (item.nodes for items in (raw.blocks, raw.node_sets) for item in items):
        if ((nodes < 0) | (nodes >= len(raw.points))).any():
            raise MeshError("it refers to a node that it does not define. Save the mesh again")
    wild = ~(np.abs(raw.points) < 1e30).all(axis=1)  # so that volumes and their squares are finite
    if any(wild[block.nodes].any() for block in raw.blocks):
        raise MeshError("a node has a coordinate that is huge or not finite. Save the mesh again")


def _flatten(points: np.ndarray, dim: int) -> np.ndarray:
    """Drop the z coordinate of a flat mesh."""
    extent = np.ptp(points, axis=0)
    if (extent[dim:] > 1e-9 * extent.max()).any():
        raise MeshError(
            "its triangles do not lie in a plane of constant z, and it has no tetrahedra. Draw a "
            "2D mesh in the x-y plane; mesh a 3D one in 3D and, in Gmsh, give it a Physical Volume"
        )
    return points[:, :dim]


def _oriented(points: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Order the vertices as DMPlex expects: triangles right-handed, tetrahedra left-handed."""
    right_handed = np.linalg.det(points[cells[:, 1:]] - points[cells[:, :1]]) > 0
    flip = right_handed == (points.shape[1] == 3)
    cells[flip, :2] = cells[flip, 1::-1]
    return cells


def _add_node_sets(raw: RawMesh, mesh: _Simplices, groups: dict[int, np.ndarray]) -> None:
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


def _node_set_facets(
    raw: RawMesh, mesh: _Simplices, groups: dict[int, np.ndarray]
) -> list[np.ndarray]:
    finder = FacetFinder(mesh.points, mesh.cells.rows, mesh.facets, mesh.added)
    # A group with just the same nodes settles which facets a set stands for.
    by_nodes = {np.unique(mesh.facets.rows[facets]).tobytes(): facets for facets in groups.values()}

    def find(nodes: np.ndarray, named: np.ndarray) -> tuple[np.ndarray, str]:
        members = np.zeros(len(mesh.points), dtype=bool)
        members[mesh.vertex[nodes][mesh.vertex[nodes] >= 0]] = True
        same = by_nodes.get(np.flatnonzero(members).tobytes())
        return finder.find(members, named) if same is None else (same, "")

    none = np.empty(0, int)
    found = [find(nodes, none) for *_, nodes in raw.node_sets]
    named = np.concatenate([none, *groups.values(), *(f for f, doubt in found if not doubt)])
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


def _note_stray_elements(raw: RawMesh, mesh: _Simplices) -> None:
    if blocks := [block for block in raw.blocks if block.shape.dim == raw.dim - 1]:
        stray = mesh.facets.find(mesh.vertices(blocks)) < 0
        if stray.any():
            raw.notes.append(
                f"has {raw.dim - 1}D elements that are not facets of its cells, and are left out: "
                f"{stray.sum()} found, one at {mesh.place(blocks, stray.argmax())}. Check that "
                "every region was meshed and saved."
            )


def _note_doubled_vertices(raw: RawMesh, mesh: _Simplices) -> None:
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
