"""How a cell's displacement moves volume. Arrays are over the owned cells of a layout."""

import numpy as np

from firedrake_biot.solvers.operator import rings
from firedrake_biot.solvers.operator.layout import Layout, area_vectors


def _corners_and_areas(layout: Layout) -> tuple[np.ndarray, np.ndarray]:
    """The areas point in the direction that the facets' unknowns count."""
    corners = layout.points(layout.vertices[: layout.cell_count])
    return corners, area_vectors(corners)[0] * layout.signs[: layout.cell_count, :, None]


def linear_fluxes(layout: Layout) -> np.ndarray:
    """From the displacements at the vertices, each facet's unknown in their linear field."""
    (corners, areas), dim = _corners_and_areas(layout), layout.dim
    if layout.is_axisymmetric:
        areas *= rings.facet_circles(corners)[..., None]
    fluxes = (1 - np.eye(dim + 1))[:, :, None] / dim * areas[:, :, None, :]
    return fluxes.reshape(len(corners), dim + 1, (dim + 1) * dim)


def cell_tilts(layout: Layout) -> np.ndarray:
    """The `rings.tilts` of the facets, in axisymmetry."""
    corners, areas = _corners_and_areas(layout)
    return rings.tilts(corners, 1 - np.eye(3), areas)


def counted_tilt(layout: Layout, is_fixed: np.ndarray) -> np.ndarray:
    """The part of some facets' tilts that moves volume on the finest mesh.

    The halves of a facet on a roller each keep their flux, and sweep a quarter of its volume.
    """
    return np.where(is_fixed, 0.25**layout.depth, 1)


def outflows(layout: Layout, fixed: np.ndarray) -> np.ndarray:
    """The volume that leaves each cell, for a unit of each free unknown of its solid."""
    count, sides = layout.cell_count, layout.dim + 1
    rows = np.zeros((count, sides**2))
    rows[:, -sides:] = layout.signs[:count]
    if layout.is_axisymmetric:
        weights = rows[:, -sides:] * counted_tilt(layout, fixed[layout.solid_facets[:count]])
        rows[:, :-sides] = np.einsum("cf,cfk->ck", weights, cell_tilts(layout))
    rows[fixed[layout.dofs[:count, :-sides]]] = 0
    return rows
