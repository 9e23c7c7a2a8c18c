"""The choice of diagonal along which refinement splits each tetrahedron."""

import numpy as np
from firedrake.petsc import PETSc

# The three ways to pair four vertices into two opposite edges. Each starts at vertex 0.
_PAIRINGS = np.array([[0, 1, 2, 3], [0, 2, 1, 3], [0, 3, 1, 2]])
# The DMPlex rotation that makes vertex 1, 2 or 3 the second, while vertex 0 stays the first.
_ROTATIONS = np.array([0, 0, 8, 4])


def choose_diagonals(plex: PETSc.DMPlex) -> None:
    """Rotate each tetrahedron's vertex order, in place, so that it refines into the best shapes.

    Cutting the corners off a tetrahedron leaves an octahedron. PETSc splits that along the
    diagonal from the middle of edge (0, 1) to the middle of edge (2, 3), and orders the children
    so that all later refinements give at most three shapes, up to scale. The first diagonal
    therefore settles them all. We take the one whose worst shape has the least sum of squared
    edges; the volumes are equal. It depends on the geometry alone, not on the numbering or the
    partition, and it refines Kuhn's six tetrahedra of a box into smaller copies of themselves.

    Parameters
    ----------
    plex
        A mesh of tetrahedra with no overlap.
    """
    # petsc4py reads and rotates cones one at a time, but only the coarsest mesh needs it.
    cells = range(*plex.getHeightStratum(0))
    vertices = np.array([plex.getTransitiveClosure(cell)[0][-4:] for cell in cells], dtype=int)
    points = plex.getCoordinatesLocal().array_r.real.reshape(-1, 3)
    corners = points[vertices.reshape(-1, 4) - plex.getDepthStratum(0)[0]]
    for cell, rotation in zip(cells, _ROTATIONS[_best_partners(corners)], strict=True):
        plex.orientPoint(cell, rotation)


def _best_partners(corners: np.ndarray) -> np.ndarray:
    """Return, for each cell, the vertex that shares an end of the best diagonal with vertex 0."""
    order = np.lexsort(corners.transpose(2, 0, 1))  # so that ties fall alike in any numbering
    pairings = order[:, _PAIRINGS]
    cells = np.arange(len(corners))
    a, b, c, d = corners[cells[:, None, None], pairings].transpose(2, 0, 1, 3)
    first, second, diagonal = (np.square(v).sum(axis=2) for v in (a - b, c - d, (a - c) + (b - d)))
    # A new shape has the parent's edges, with twice the diagonal in place of one of the pair.
    growth = diagonal - np.minimum(first, second)
    tie = 1e-6 * diagonal.max(axis=1, keepdims=True)
    best = pairings[cells, (growth <= growth.min(axis=1, keepdims=True) + tie).argmax(axis=1)]
    return best[cells, best.argmin(axis=1) ^ 1]
