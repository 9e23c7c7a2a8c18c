"""Seeded unstructured meshes for the tests."""

import numpy as np
from firedrake import COMM_WORLD, Mesh
from firedrake.mesh import plex_from_cell_list
from scipy.spatial import Delaunay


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
