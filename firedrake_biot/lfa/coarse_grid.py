"""Prolongation from the mesh of twice the spacing."""

from functools import cache

import numpy as np

from firedrake_biot.lfa import lattice
from firedrake_biot.lfa.elements import CELL_DISPLACEMENT, CELL_FLUX, CELL_PRESSURE, Element
from firedrake_biot.lfa.lattice import Array, Stencil, Triangle, Unknown, unknowns

#: The share of its parent's change of volume that each corner child is made to take.
_CORNER_SHARE = {"standard": None, "paper": 0.0, "flux": 0.25}
PROLONGATIONS = tuple(_CORNER_SHARE)


@cache
def prolongation(name: str) -> Stencil:
    """Return the rows of a prolongation for the fine unknowns of one coarse square.

    ``"standard"`` interpolates. The other two then change the displacement on the three edges
    inside each parent: ``"flux"`` so that every child has the parent's divergence, and ``"paper"``
    so that the middle child has all of it.
    """
    columns = sorted({unknown for parent in lattice.COARSE_SQUARE for unknown in unknowns(parent)})
    rows: dict[Unknown, Array] = {}
    for parent in lattice.COARSE_SQUARE:
        scatter = np.eye(len(columns))[[columns.index(unknown) for unknown in unknowns(parent)]]
        for unknown, row in _prolong_in(parent, _CORNER_SHARE[name]).items():
            # The top and right sides belong to the next squares.
            if max(unknown.x, unknown.y) < 2:
                rows[unknown] = row @ scatter
    return Stencil(list(rows), columns, np.array(list(rows.values())))


def _prolong_in(parent: Triangle, corner_share: float | None) -> dict[Unknown, Array]:
    """Return each unknown of the four children in terms of the parent's 13."""
    coarse = Element(parent)
    a, b, c = ((int(x), int(y)) for x, y in coarse.midpoints)
    middle, corners = (a, b, c), [(parent[0], b, c), (parent[1], a, c), (parent[2], a, b)]
    rows = dict(zip(unknowns(middle), _interpolate(coarse, Element(middle)), strict=True))
    for corner in corners:
        fine = Element(corner)
        local = _interpolate(coarse, fine)
        if corner_share is not None:
            # Edge 0 lies opposite the parent's vertex, and so inside the parent.
            excess = fine.signs @ local[:3]
            excess[:3] -= corner_share * coarse.signs
            local[0] -= fine.signs[0] * excess
        rows.update(zip(unknowns(corner), local, strict=True))
    return rows


def _interpolate(coarse: Element, fine: Element) -> Array:
    """Return the 13 x 13 matrix that takes a parent's coefficients to a child's."""

    def fluxes(values: Array) -> Array:
        # Simpson's rule, from the values at the three vertices and then the three midpoints.
        mean = (values[np.array(lattice.EDGE_ENDS)].sum(axis=1) + 4 * values[3:]) / 6
        return np.einsum("efc,ec->ef", mean, fine.normals)

    points = np.vstack([fine.vertices, fine.midpoints])
    displacement, _ = coarse.displacement(points)
    at_vertices = displacement[:3].swapaxes(1, 2).reshape(6, 9)
    matrix = np.zeros((13, 13))
    matrix[CELL_DISPLACEMENT, CELL_DISPLACEMENT] = np.vstack([fluxes(displacement), at_vertices])
    matrix[CELL_FLUX, CELL_FLUX] = fluxes(coarse.velocity(points))
    matrix[CELL_PRESSURE, CELL_PRESSURE] = 1
    return matrix
