"""The cells or the facets of a mesh of simplices, as plain arrays."""

import numpy as np
from firedrake import Function, FunctionSpace, MeshGeometry
from mpi4py import MPI

from firedrake_biot._compat import with_connected_halo
from firedrake_biot.mesh.tags import CELL_LABEL, tagged_points


class Entities:
    """This rank's cells or facets, as `label` says. Those that it owns come before its halo.

    Attributes
    ----------
    coordinates
        The coordinates of each vertex.
    vertices
        The vertices of each entity.
    points
        The DMPlex point of each entity.
    owned
        The slice of those that this rank owns.
    is_exterior
        Whether each is a facet on the boundary.
    """

    def __init__(self, mesh: MeshGeometry, label: str) -> None:
        self._mesh, self._label = mesh, label
        self.coordinates = mesh.coordinates.dat.data_ro_with_halos.real
        cells = mesh.coordinates.cell_node_map().values_with_halo
        corners = np.arange(cells.shape[1])
        if label == CELL_LABEL:
            family, closure, sides = "DG", mesh.cell_closure[:, -1:], [corners]
        else:  # facet i of a cell is opposite vertex i
            family, closure = "HDiv Trace", mesh.cell_closure[:, -1 - len(corners) : -1]
            sides = [np.delete(corners, opposite) for opposite in corners]
        self._space = with_connected_halo(FunctionSpace(mesh, family, 0))
        count, nodes = self._space.node_set.total_size, self._space.cell_node_list
        self.owned = slice(self._space.node_set.size)
        self.points = np.empty(count, dtype=closure.dtype)
        self.points[nodes] = closure
        self.vertices = np.empty((count, len(sides[0])), dtype=cells.dtype)
        self.vertices[nodes] = cells[:, sides]
        self.is_exterior = np.isin(self.points, tagged_points(mesh, "exterior_facets", 1))

    def tagged(self, tag: int) -> np.ndarray:
        """Return a mask of the entities with a tag."""
        return np.isin(self.points, tagged_points(self._mesh, self._label, tag))

    def corners(self, mask: np.ndarray) -> np.ndarray:
        """Return the corners of those of a mask that this rank owns, by entity, corner and axis."""
        return self.coordinates[self.vertices[self.owned][mask[self.owned]]]

    def indicator(self, mask: np.ndarray) -> Function:
        """Return a Function that is 1 on some entities, and 0 on the others."""
        function = Function(self._space)
        function.dat.data_wo[:] = mask[self.owned]
        return function


def column_ranges(table: np.ndarray, comm: MPI.Comm) -> tuple[np.ndarray, np.ndarray]:
    """Return the least and the greatest in each column of a table that all ranks have rows of."""
    extremes = np.array([-table.min(axis=0, initial=np.inf), table.max(axis=0, initial=-np.inf)])
    comm.Allreduce(MPI.IN_PLACE, extremes, MPI.MAX)
    return -extremes[0], extremes[1]


def extent(mesh: MeshGeometry) -> tuple[np.ndarray, np.ndarray]:
    """Return the lowest and the highest corner of the box around a mesh. This is collective."""
    return column_ranges(mesh.coordinates.dat.data_ro, mesh.comm)
