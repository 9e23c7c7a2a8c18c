"""Finding the cells that hold a point."""

from copy import copy

import numpy as np
from firedrake import MeshGeometry
from numpy.typing import ArrayLike

from firedrake_biot.errors import InputError
from firedrake_biot.mesh.entities import extent
from firedrake_biot.model.cells import Cells, diameter
from firedrake_biot.model.geometry import Geometry


class Location:
    """A point, and the cells that hold it: several if it lies on a facet, an edge or a vertex.

    Attributes
    ----------
    cells, count
        Those that this rank owns, and how many there are on all ranks.
    """

    def __init__(self, geometry: Geometry, point: ArrayLike, what: str) -> None:
        self._geometry, mesh = geometry, geometry.mesh
        self.point = _as_point(point, mesh.geometric_dimension, what)
        rounding = 8 * np.spacing(abs(self.point).max())
        margin = 1e-8 * diameter(mesh) + rounding
        near = Cells(mesh, cells_meeting(mesh, self.point - margin, self.point + margin))
        slack = 1e-8 + rounding * np.linalg.norm(near.gradients, axis=2)
        self.cells = geometry.cells(
            near.indices[(near.barycentric(self.point) >= -slack).all(axis=1)]
        )
        self.count = mesh.comm.allreduce(len(self.cells.indices))
        if not self.count:
            low, high = extent(mesh)
            raise InputError(
                f"{what} is at {self.point.tolist()}, outside the mesh, which lies between "
                f"{low.tolist()} and {high.tolist()}. Give a point inside it or on its boundary."
            )

    def among(self, chosen: np.ndarray) -> "Location":
        """The same point in only those of its cells that a mask has, which may be none."""
        part = copy(self)
        part.cells = self._geometry.cells(self.cells.indices[chosen[self.cells.indices]])
        part.count = self.cells.mesh.comm.allreduce(len(part.cells.indices))
        return part

    def mean(self, values: np.ndarray) -> np.ndarray:
        """Average a value of each cell over all ranks."""
        return self.cells.mesh.comm.allreduce(values.sum(axis=0)) / self.count


def _as_point(point: ArrayLike, dim: int, what: str) -> np.ndarray:
    try:
        coordinates = np.array(point, dtype=float)
    except (TypeError, ValueError):
        coordinates = np.empty(0)
    if coordinates.shape != (dim,) or not np.isfinite(coordinates).all():
        raise InputError(f"{what} is at {point!r}, which is not a point. Give {dim} numbers.")
    return coordinates


def cells_meeting(mesh: MeshGeometry, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """The owned cells whose bounding boxes meet a box."""
    points = mesh.coordinates.dat.data_ro_with_halos
    beyond = np.packbits(np.hstack([points > high, points < low]), axis=1)[:, 0]
    vertices = mesh.coordinates.function_space().cell_node_list[: mesh.cell_set.size]
    return np.flatnonzero(np.bitwise_and.reduce(beyond[vertices], axis=1) == 0)
