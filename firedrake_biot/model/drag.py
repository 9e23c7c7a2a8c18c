"""Darcy's drag on a cell, adapted to the cell's shape.

A Raviart-Thomas flux spreads equally in all directions. In a flat cell, fluid that only needs to
move up would also move sideways, and pay the drag of the whole width. With R the resistivity and
w' = mean(w) + offset div w, the drag here is

    R w' . r' + bulge div w div r.

With no offset, and the bulge that `plain_bulge` gives, that is the plain mean of R w . r. In a flat
cell the offset puts the pressure among the facets that conduct, and the bulge is what those allow.
Flatness is measured in resistance, so an anisotropic permeability makes square cells flat too.

`cell.h` has the same law in C, and a test holds the two together.
"""

from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import ufl
from numpy.linalg import inv
from ufl.core.expr import Expr

from firedrake_biot.model.cells import Cells, Simplices
from firedrake_biot.model.geometry import Geometry, entries
from firedrake_biot.model.law import Coefficients
from firedrake_biot.model.medium import Medium

DRAGS = ("adapted", "plain")
FLAT = 3.0  # the flatness at which the drag starts to adapt; a regular simplex has 1


class DragShape(NamedTuple):
    """The terms of the drag in each of some cells.

    Attributes
    ----------
    offset
        The vector to the centroid from the point that the cell's pressure belongs to.
    kept
        The share of the plain drag: one in a well-shaped cell, and near zero in a very flat one.
    """

    offset: np.ndarray
    bulge: np.ndarray
    kept: np.ndarray


def plain_bulge(arms: np.ndarray, resistivity: np.ndarray) -> np.ndarray:
    """The mean of R w . w in each cell, for a flux with no mean and a unit divergence."""
    dim = arms.shape[-1]
    return (arms @ resistivity * arms).sum(axis=(1, 2)) / (dim**2 * (dim + 1) * (dim + 2))


def plain_shape(cells: Simplices, resistivity: np.ndarray) -> DragShape:
    """Return the drag of the Raviart-Thomas element itself."""
    count, _, dim = cells.offsets.shape
    return DragShape(
        np.zeros((count, dim)), plain_bulge(cells.offsets, resistivity), np.ones(count)
    )


def adapted_shape(
    arms: np.ndarray, gradients: np.ndarray, resistivity: np.ndarray, mobility: np.ndarray
) -> DragShape:
    """Return the adapted drag, from arrays of numbers or of UFL scalars, indexed by cell.

    `arms` lead from the centroid to the vertices, and `gradients` are those of the barycentric
    coordinates. `mobility` is the inverse of `resistivity`.
    """
    dim = arms.shape[-1]
    conductances = (gradients @ mobility * gradients).sum(axis=2)
    total = conductances.sum(axis=1)
    offset = (conductances[:, :, None] * arms).sum(axis=1) / (dim * total[:, None])
    plain, flat = plain_bulge(arms, resistivity), 1 / ((dim + 1) * (dim + 2) * total)
    least = np.frompyfunc(ufl.min_value, 2, 1) if arms.dtype == object else np.minimum
    kept = least(FLAT * flat / plain, 1) ** 2
    moved = (offset[:, None] @ resistivity * offset[:, None]).sum(axis=(1, 2))
    bulge = kept * plain + (1 - kept) * (flat + kept * moved)
    return DragShape((1 - kept)[:, None] * offset, bulge, kept)


def drag_matrices(cells: Simplices, shape: DragShape, resistivity: np.ndarray) -> np.ndarray:
    """The drag of each cell, as a matrix between the outflows through its facets."""
    levers = cells.offsets / cells.offsets.shape[-1] - shape.offset[:, None]
    drag = levers @ resistivity @ levers.swapaxes(1, 2) + shape.bulge[:, None, None]
    return drag / cells.volumes[:, None, None]


class CellDrag:
    """One of the `DRAGS` on the cells of a medium, as arrays that follow the material."""

    def __init__(self, medium: Medium, drag: str) -> None:
        self._medium, self._is_plain = medium, drag == "plain"
        self._material: Coefficients | None = None
        self._shapes: WeakKeyDictionary[Cells, DragShape] = WeakKeyDictionary()

    def flat_cells(self) -> np.ndarray | None:
        """Return the owned cells whose drag is adapted, or None if no rank has any."""
        self._follow_material()
        return self._flat

    def flat_share(self) -> float:
        """Return the share of all cells whose drag is adapted."""
        mesh, flat = self._medium.mesh, self.flat_cells()
        if flat is None:
            return 0.0
        return mesh.comm.allreduce(len(flat)) / mesh.comm.allreduce(mesh.cell_set.size)

    def shape(self, cells: Cells) -> DragShape:
        """Return the terms of the drag in some cells."""
        resistivity = self._follow_material().resistivity
        if cells not in self._shapes:
            flow, resistivity = cells.flow, resistivity[cells.indices]
            if self._flat is None:
                shape = plain_shape(flow, resistivity)
            else:
                shape = adapted_shape(flow.offsets, flow.gradients, resistivity, inv(resistivity))
            self._shapes[cells] = shape
        return self._shapes[cells]

    def _follow_material(self) -> Coefficients:
        geometry, material = self._medium.geometry, self._medium.arrays()
        if material is not self._material:
            flat = np.empty(0, int)
            if not self._is_plain:
                flat = _flat_cells(geometry, material.resistivity)
            self._flat = flat if geometry.mesh.comm.allreduce(len(flat)) else None
            self._material = material
            self._shapes.clear()
        return material


def _flat_cells(geometry: Geometry, resistivity: np.ndarray) -> np.ndarray:
    """Return the owned cells whose drag adapts, at a small part of the cost of `adapted_shape`."""
    mesh, dim, owned = geometry.mesh, geometry.dim, geometry.mesh.cell_set.size
    if geometry.is_axisymmetric:
        arms = geometry.cells().flow.offsets.T
    else:
        vertices = mesh.coordinates.function_space().cell_node_list[:owned]
        arms = mesh.coordinates.dat.data_ro_with_halos.T.take(vertices.T, axis=1)
        arms -= arms.mean(axis=1, keepdims=True)
    # The flatness is the trace of this matrix times that of its inverse, over dim squared.
    spread = np.einsum("ivc,jvc->ijc", arms, arms)
    shape = np.einsum("ijc,jkc->ikc", np.moveaxis(resistivity[:owned], 0, 2).copy(), spread)
    trace = np.einsum("iic->c", shape)
    minors = (trace**2 - np.einsum("ijc,jic->c", shape, shape)) / 2
    if dim == 2:
        return np.flatnonzero(trace**2 > FLAT * dim**2 * minors)
    determinant = (shape[0] * np.cross(shape[1], shape[2], axis=0)).sum(axis=0)
    return np.flatnonzero(trace * minors > FLAT * dim**2 * determinant)


def symbolic_shape(cell: Simplices, resistivity: Expr, drag: str) -> DragShape:
    """Return one of the `DRAGS` for one cell, in UFL."""
    if drag == "plain":
        return plain_shape(cell, entries(resistivity))
    mobility = entries(ufl.inv(resistivity))
    return adapted_shape(cell.offsets, cell.gradients, entries(resistivity), mobility)


def darcy_drag(w: Expr, r: Expr, resistivity: Expr, drag: str, geometry: Geometry) -> Expr:
    """The resistivity times w . r, as it is if `drag` is "plain", or else adapted to flat cells."""
    if drag == "plain" and not geometry.is_axisymmetric:
        return ufl.dot(ufl.dot(resistivity, w), r)
    cell = geometry.flow_simplex()
    shape = symbolic_shape(cell, resistivity, drag)
    offset = ufl.as_vector(shape.offset[0].tolist())
    (w_mean, w_divergence), (r_mean, r_divergence) = map(geometry.flux_moments, (w, r))
    w_moved, r_moved = w_mean + offset * w_divergence, r_mean + offset * r_divergence
    bulging = shape.bulge[0] * w_divergence * r_divergence
    return cell.volumes[0] * (ufl.dot(ufl.dot(resistivity, w_moved), r_moved) + bulging)
