"""Collective checks of the positions of a simplicial mesh's vertices.

They run before every solver is made, so they work on batches that fit in the cache, with
coordinates indexed by axis, corner and cell: NumPy is fastest with the long index last.
"""

from collections.abc import Iterator
from itertools import combinations, combinations_with_replacement

import numpy as np
from firedrake import MeshGeometry
from mpi4py import MPI

from firedrake_biot.errors import MeshError

_BATCH = 4096


def check_cells(mesh: MeshGeometry) -> None:
    """Raise a `MeshError` if a cell is flat, or is folded over a neighbour."""
    points = _points(mesh)
    cells = mesh.coordinates.cell_node_map().values_with_halo
    owned = mesh.cell_set.size
    signs = np.empty(len(cells), dtype=np.int8)
    for batch in batches(len(cells)):
        signs[batch] = handedness(points.take(cells[batch].T, axis=1))
    _refuse(
        mesh.comm,
        points[:, cells[:owned][signs[:owned] == 0]],
        "The mesh has degenerate cells, which are flat or have coordinates that are not finite: "
        "{found}. Mesh that part again.",
    )
    _refuse(
        mesh.comm,
        points[:, cells[:owned][_folded(mesh, signs)[:owned]]],
        "The mesh is tangled, with cells that overlap a neighbour: {found}. Mesh that part again "
        "or, if you moved the vertices, move them less.",
    )


def check_nested(coarse: MeshGeometry, fine: MeshGeometry, parents: np.ndarray, level: int) -> None:
    """Raise a `MeshError` unless the fine vertices are corners or edge midpoints of parents."""
    points, coarse_points = _points(fine), _points(coarse)
    coarse_cells = coarse.coordinates.cell_node_map().values
    parent = np.full(points.shape[1], -1)
    parent[fine.coordinates.cell_node_map().values] = parents
    points, parent = points.compress(parent >= 0, axis=1), parent[parent >= 0]
    nested = np.empty(len(parent), dtype=bool)
    for batch in batches(len(parent)):
        corners = coarse_points.take(coarse_cells[parent[batch]].T, axis=1)
        offsets = corners - points[:, None, batch]
        pairs = combinations_with_replacement(range(corners.shape[1]), 2)
        gaps = [np.abs(offsets[:, i] + offsets[:, j]).max(axis=0) for i, j in pairs]
        tolerance = 1e-9 * np.abs(offsets).max(axis=(0, 1)) + _rounding(points[:, batch])
        nested[batch] = np.min(gaps, axis=0) <= tolerance
    _refuse(
        fine.comm,
        points[:, ~nested, None],
        f"The mesh hierarchy is not nested: level {level} has vertices that are neither corners "
        f"nor edge midpoints of level {level - 1} ({{found}}). Moving one level does not move the "
        "others. Move the coarse mesh first, and then call mesh_hierarchy.",
    )


def describe_place(corners: np.ndarray) -> str:
    """Give the centre of some points, one to a row, for a message."""
    return f"({', '.join(f'{x:.9g}' for x in corners.mean(axis=0))})"


def describe_extent(low: np.ndarray, high: np.ndarray) -> str:
    """Give the box between two corners, for a message."""
    spans = zip("xyz", low + 0.0, high + 0.0, strict=False)  # which makes -0 into 0
    return ", ".join(f"{axis} from {start:.9g} to {end:.9g}" for axis, start, end in spans)


def batches(count: int) -> Iterator[slice]:
    """Cut `count` items into slices that fit in the cache."""
    return (slice(start, start + _BATCH) for start in range(0, count, _BATCH))


def handedness(corners: np.ndarray) -> np.ndarray:
    """Return the sign of each cell's volume: 0 if it is not finite, or is lost in rounding."""
    dim = len(corners)
    with np.errstate(invalid="ignore", over="ignore"):
        edges = corners[:, 1:] - corners[:, :1]
        x, y = edges[:2]
        minors = [x[i] * y[j] - x[j] * y[i] for i, j in combinations(range(dim), 2)]
        volumes = minors[0]
        if dim == 3:
            z = edges[2]
            volumes = minors[0] * z[2] - minors[1] * z[1] + minors[2] * z[0]
        size = np.abs(edges).max(axis=(0, 1))
        least = (1e-12 * size + _rounding(corners[:, 0])) * size ** (dim - 1)
        return np.where(np.abs(volumes) > least, np.sign(volumes), 0)


def facet_normals(facets: np.ndarray) -> np.ndarray:
    """Return normals as long as the segments, or twice as long as the triangles are large.

    The `facets` are indexed by facet, corner and axis.
    """
    edges = facets[:, 1:] - facets[:, :1]
    if edges.shape[1] == 1:
        return edges[:, 0, ::-1] * [1, -1]
    return np.cross(edges[:, 0], edges[:, 1])


def _points(mesh: MeshGeometry) -> np.ndarray:
    return np.ascontiguousarray(mesh.coordinates.dat.data_ro_with_halos.real.T)


def _rounding(points: np.ndarray) -> np.ndarray:
    """Return the uncertainty in the position of points, which grows away from the origin."""
    return 16 * np.finfo(float).eps * np.abs(points).max(axis=0)


def _folded(mesh: MeshGeometry, signs: np.ndarray) -> np.ndarray:
    """Find the cells that lie on the same side of a facet as their neighbour."""
    # Both cells of a facet list its vertices in the same order, and facet i is opposite vertex i.
    facets = mesh.cell_closure[:, -2 - mesh.topological_dimension : -1].T.copy()
    sides = np.zeros(mesh.topology_dm.getChart()[1], dtype=np.int8)
    for i, opposite in enumerate(facets):
        np.add.at(sides, opposite, -signs if i % 2 else signs)
    return (np.abs(sides) > 1)[facets].any(axis=0)


def _refuse(comm: MPI.Comm, culprits: np.ndarray, message: str) -> None:
    """Raise `message` on every rank if any has culprits, given by axis, culprit and corner."""
    count = culprits.shape[1]
    place = describe_place(culprits[:, 0].T) if count else ""
    counts, places = zip(*comm.allgather((count, place)), strict=True)
    if any(counts):
        raise MeshError(message.format(found=f"{sum(counts)} found, one at {max(places)}"))
