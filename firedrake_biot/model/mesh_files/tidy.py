"""From what a file holds to the cells and tagged facets of one sound mesh."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np

from firedrake_biot.errors import MeshError
from firedrake_biot.model.cell_checks import describe_place
from firedrake_biot.model.mesh_files.raw import RawMesh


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
    cell_groups: dict[int, np.ndarray]
    facet_groups: dict[int, np.ndarray]


def tidy(raw: RawMesh) -> TidyMesh:
    """Check a file's mesh, and put it in a standard form."""
    dim = raw.dim
    if dim < 2:
        raise MeshError(
            "it has no triangles or tetrahedra. Mesh it in 2D or 3D and, since Gmsh saves only "
            "what is in a physical group, give it a Physical Surface or Physical Volume"
        )
    for blocks in (raw.simplices[dim], raw.simplices.get(dim - 1, []), raw.node_sets.values()):
        if any(((nodes < 0) | (nodes >= len(raw.points))).any() for nodes in blocks):
            raise MeshError("it refers to a node that it does not define. Save the mesh again")
    used = np.unique(np.concatenate(raw.simplices[dim]))
    points = _flatten(raw.points[used], dim)
    order = np.lexsort(points.T)
    points = points[order]
    vertex = np.full(len(raw.points), -1)
    vertex[used[order]] = np.arange(len(used))

    def rows(blocks: list[np.ndarray]) -> np.ndarray:
        return np.sort(vertex[np.concatenate(blocks)], axis=1)

    # Gmsh's format 2.2 repeats a cell for each group that it is in.
    cells, _ = _distinct(rows(raw.simplices[dim]))
    if (repeats := cells[(np.diff(cells, axis=1) == 0).any(axis=1)]).size:
        raise MeshError(
            f"a degenerate cell near {describe_place(points[repeats[0]])} uses a node twice. "
            "Mesh that part again"
        )
    corners = list(combinations(range(dim + 1), dim))
    facets, counts = _distinct(cells[:, corners].reshape(-1, dim))
    if counts.max() > 2:
        place = describe_place(points[facets[counts.argmax()]])
        raise MeshError(
            f"{counts.max()} cells share the facet at {place}, so they overlap. "
            "Mesh each region once"
        )

    cell_groups, facet_groups = {}, {}
    for (group_dim, tag), blocks in sorted(raw.groups.items()):
        if group_dim == dim:
            cell_groups[tag] = np.unique(_find(cells, rows(blocks)))
        elif group_dim == dim - 1:
            found = _find(facets, rows(blocks))
            if (found < 0).any():
                stray = raw.points[np.concatenate(blocks)[found.argmin()], :dim]
                raise MeshError(
                    f"group {raw.names.get((group_dim, tag)) or tag!r} has an element at "
                    f"{describe_place(stray)} that is not a facet of any cell. In Gmsh, embed it "
                    "(Curve In Surface, Surface In Volume) and put every region in a physical group"
                )
            facet_groups[tag] = facets[np.unique(found)]
    boundary = facets[counts == 1]
    for tag, nodes in raw.node_sets.items():
        facet_groups[tag] = boundary[np.isin(boundary, vertex[nodes]).all(axis=1)]
    for tag in [*cell_groups, *facet_groups]:
        if not 0 <= tag < 2**31:
            raise MeshError(f"it has the tag {tag}. Use tags from 0 to {2**31 - 1}")
    return TidyMesh(points, _oriented(points, cells), cell_groups, facet_groups)


def doubled_vertices(mesh: TidyMesh) -> str | None:
    """Describe the vertices that stand in the same place as another, if there are any."""
    doubles = mesh.points[1:][(mesh.points[1:] == mesh.points[:-1]).all(axis=1)]
    return f"{len(doubles)} found, one at {describe_place(doubles[:1])}" if len(doubles) else None


def _flatten(points: np.ndarray, dim: int) -> np.ndarray:
    """Drop the z coordinate of a flat mesh."""
    if not np.isfinite(points).all():
        raise MeshError("a node has a coordinate that is not finite. Save the mesh again")
    if points.shape[1] < dim:
        raise MeshError(f"its cells are {dim}D, but its nodes have {points.shape[1]} coordinates")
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


def _keys(rows: np.ndarray) -> np.ndarray:
    """Return one key for each row of indices, which sorts as the rows do."""
    packed = np.ascontiguousarray(rows + 1, dtype=">u4")
    return packed.view(f"S{4 * rows.shape[1]}").ravel()


def _distinct(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct rows, sorted, and how often each occurs."""
    _, first, counts = np.unique(_keys(rows), return_index=True, return_counts=True)
    return rows[first], counts


def _find(table: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Return the index of each row in a sorted table, or -1."""
    places = np.searchsorted(_keys(table), _keys(rows)).clip(max=len(table) - 1)
    return np.where((table[places] == rows).all(axis=1), places, -1)
