"""Triangles that stand for rings around the axis x = 0. Arrays end with points, then x and y.

The volume that crosses the ring of a facet is the facet's plain flux times the circle through its
middle. For the solid, whose normal component varies along the facet, the facet's tilt adds to that.
"""

import numpy as np


def circles(points: np.ndarray) -> np.ndarray:
    """The length of the circle through each point."""
    return 2 * np.pi * points[..., 0]


def cell_circles(corners: np.ndarray) -> np.ndarray:
    """The circle through the centroid of each cell."""
    return circles(corners) @ np.full(3, 1 / 3)


def facet_circles(corners: np.ndarray) -> np.ndarray:
    """The circle through the middle of the facet opposite each corner.

    Nothing crosses a facet on the axis. It gets its cell's circle, so that one may divide by this.
    """
    middles, centres = circles(corners) @ (1 - np.eye(3)) / 2, cell_circles(corners)[:, None]
    return np.where(middles > 1e-9 * centres, middles, centres)


def tilts(points: np.ndarray, ends: np.ndarray, areas: np.ndarray) -> np.ndarray:
    """What the displacement at some points adds to the volume that crosses each facet's ring.

    `ends` is 1 where a point is an end of a facet, and `areas` are the normals times the lengths.
    The result has a row for each facet, and a column for each component at each point.
    """
    around = circles(points)
    excess = ends * (around[:, None, :] - (around @ ends.T)[:, :, None] / 2)
    terms = excess[..., None] * areas[:, :, None, :] / 6
    return terms.reshape(len(points), len(ends), 2 * ends.shape[1])
