"""Seeded unstructured meshes."""

from itertools import product

import numpy as np
from firedrake import COMM_WORLD, DistributedMeshOverlapType, Mesh
from firedrake.mesh import plex_from_cell_list
from scipy.spatial import Delaunay, KDTree

SEAM_BASE, SEAM_TOP, HOLE = 7, 8, 9
VERTEX_OVERLAP = {"overlap_type": (DistributedMeshOverlapType.VERTEX, 1)}


def unstructured_mesh(dim, n, seed, grading=1, comm=COMM_WORLD):
    """Return a Delaunay mesh of the unit square or cube, with n + 1 vertices along each edge.

    The boundary has the tags of UnitSquareMesh and UnitCubeMesh. Cells at the origin are about
    `grading` times smaller than the farthest. The mesh is the same on any number of ranks.
    """
    points, cells = delaunay_cells(dim, n, seed, grading)
    plex = plex_from_cell_list(dim, cells, points, comm, name="unstructured_topology")
    plex.createLabel("Face Sets")
    first_vertex, _ = plex.getDepthStratum(0)
    for facet in range(*plex.getHeightStratum(1)):
        if plex.getSupportSize(facet) == 1:
            corners = points[plex.getTransitiveClosure(facet)[0][-dim:] - first_vertex]
            on_wall = (corners[:, :, None] == [0, 1]).all(axis=0)
            plex.setLabelValue("Face Sets", facet, 1 + on_wall.argmax())
    return Mesh(plex, comm=comm)


def delaunay_cells(dim, n, seed, grading=1):
    """Triangulate a shaken grid, and shake the vertices of poor cells again until none is left."""
    rng = np.random.default_rng(seed)
    grid = np.indices((n + 1,) * dim).reshape(dim, -1).T
    free = (grid > 0) & (grid < n)
    shifts = np.zeros(grid.shape)
    shaken = np.arange(len(grid))
    wanted = 0.7 if dim == 2 else 0.55
    while True:
        shifts[shaken] = rng.uniform(-0.3, 0.3, (len(shaken), dim))
        points = _grade((grid + free * shifts) / n, grading)
        cells = Delaunay(points).simplices
        volumes = np.linalg.det(points[cells[:, 1:]] - points[cells[:, :1]])
        # Four points on a circle in a wall give a flat cell, which covers nothing.
        cells = cells[volumes != 0]
        poor = cells[quality(points[cells]) < wanted]
        if not len(poor):
            return points, cells
        shaken = poor[np.arange(len(poor)), rng.integers(dim + 1, size=len(poor))]
        wanted *= 0.994


def rough_mesh(dim, n, seed, has_seam=True, comm=COMM_WORLD):
    """Return a graded mesh of random points, with slivers, a ragged hole and a thin seam.

    It fills the unit square or cube, and has its tags. The cells are tagged 1 under the seam, 2 in
    it and 3 above. Without the seam there are two pieces. The cells are 1 / n wide far from the
    origin, and the seam is a tenth of that thick.
    """
    rng = np.random.default_rng(seed)
    heights = np.array([0, 0.5, 0.5 + 0.7 / n, 1])
    points = _scatter(dim, n, heights, rng)
    layers = {}
    for tag in (1, 2, 3) if has_seam else (1, 3):
        within = np.flatnonzero(
            (points[:, -1] >= heights[tag - 1]) & (points[:, -1] <= heights[tag])
        )
        cells = within[Delaunay(points[within]).simplices]
        is_solid = np.linalg.norm(points[cells].mean(axis=1) - 0.25, axis=1) > 0.12
        layers[tag] = cells[is_solid & (quality(points[cells]) > 1e-7)]
    thin = np.array([0, 0.5, 0.5 + 0.1 / n, 1])
    points[:, -1] = np.interp(points[:, -1], heights, thin)
    used, cells = np.unique(np.concatenate(list(layers.values())), return_inverse=True)
    points, cells = points[used], cells.reshape(-1, dim + 1)

    plex = plex_from_cell_list(dim, cells, points, comm, name="rough_topology")
    plex.createLabel("Cell Sets")
    plex.createLabel("Face Sets")
    tags = np.repeat(list(layers), [len(each) for each in layers.values()])
    for cell in range(*plex.getHeightStratum(0)):
        plex.setLabelValue("Cell Sets", cell, tags[cell])
    first_vertex, _ = plex.getDepthStratum(0)
    planes = {1 + 2 * axis + end: (axis, end) for axis, end in np.ndindex(dim, 2)}
    planes |= {SEAM_BASE: (-1, thin[1]), SEAM_TOP: (-1, thin[2])}
    for facet in range(*plex.getHeightStratum(1)):
        corners = points[plex.getTransitiveClosure(facet)[0][-dim:] - first_vertex].T.tolist()
        on = [tag for tag, (axis, place) in planes.items() if corners[axis] == [place] * dim]
        if on or plex.getSupportSize(facet) == 1:
            plex.setLabelValue("Face Sets", facet, on[0] if on else HOLE)
    return Mesh(plex, comm=comm, distribution_parameters=VERTEX_OVERLAP)


def _scatter(dim, n, heights, rng):
    """Throw points at the corners of some layers, then their edges and so on, with room between.

    A few inner points get a twin, which makes slivers.
    """
    places = product(*[(0, 1, np.nan)] * (dim - 1), (*heights, np.nan))
    kept = np.empty((0, dim))
    for place in sorted(places, key=lambda place: np.isnan(place).sum()):
        is_free = np.isnan(place)
        points = np.where(is_free, rng.random(((4 * n) ** is_free.sum(), dim)), place)
        spacing = (0.2 + 0.8 * points.max(axis=1)) / n
        gaps = abs(points[:, :, None] - [0, 1]).min(axis=2)
        gaps[:, -1] = abs(points[:, -1:] - heights).min(axis=1)
        has_room = (gaps[:, is_free] > 0.4 * spacing[:, None]).all(axis=1)
        if is_free.any() and len(kept):
            has_room &= KDTree(kept).query(points)[0] > 0.6 * spacing
        neighbours, chosen = KDTree(points), []
        for index in np.flatnonzero(has_room):
            if has_room[index]:
                chosen.append(index)
                has_room[neighbours.query_ball_point(points[index], 0.8 * spacing[index])] = False
        kept = np.vstack([kept, points[chosen]])
    twinned = rng.choice(chosen, n // 2, replace=False)
    offsets = 0.02 * spacing[twinned, None] * rng.choice([-1, 1], (len(twinned), dim))
    return np.vstack([kept, points[twinned] + offsets])


def quality(corners):
    """Return each cell's mean ratio: 1 for a regular simplex, and 0 for a flat one."""
    dim = corners.shape[2]
    volumes = np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1]))
    squares = np.square(corners[:, :, None] - corners[:, None]).sum(axis=(1, 2, 3))
    regular = np.sqrt((dim + 1) / 2**dim)
    return (volumes / regular) ** (2 / dim) / (squares / (dim * (dim + 1)))


def cell_corners(mesh):
    """Return the corners of the cells of all ranks, indexed by cell, corner and axis."""
    coordinates = mesh.coordinates
    corners = coordinates.dat.data_ro_with_halos[coordinates.cell_node_map().values]
    return np.concatenate(mesh.comm.allgather(corners))


def centres(mesh):
    """Return the centres of the cells, in a form that can be compared between meshes."""
    return sorted(map(tuple, np.round(cell_corners(mesh).mean(axis=1), 9)))


def _grade(points, grading):
    if grading == 1:
        return points
    radius = points.max(axis=1, keepdims=True).clip(min=1e-12)
    return points * ((float(grading) ** radius - 1) / (grading - 1) / radius)
