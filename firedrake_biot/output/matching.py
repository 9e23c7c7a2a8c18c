"""Match saved cells to those of a mesh that is numbered and partitioned in another way."""

import numpy as np
from firedrake import Function
from mpi4py import MPI
from scipy.spatial import KDTree

from firedrake_biot.errors import CheckpointError


class CellMatch:
    """The route from each rank's share of the saved cells to the ranks whose mesh has them.

    Parameters
    ----------
    comm
        The mesh's communicator.
    saved, corners
        The vertices of this rank's share of the saved cells, and of its cells in the mesh, halo
        included. Both are indexed by cell, vertex and axis.

    Attributes
    ----------
    vertex_order
        For each vertex of each cell, which vertex of the saved cell it is.
    missing
        The centres of the cells that were not saved.
    """

    def __init__(self, comm: MPI.Comm, saved: np.ndarray, corners: np.ndarray) -> None:
        self._comm = comm
        low, high = corners.min((0, 1), initial=np.inf), corners.max((0, 1), initial=-np.inf)
        centres = saved.mean(axis=1)
        self._rows_for_rank = [
            np.flatnonzero(np.all((low <= centres) & (centres <= high), axis=1))
            for low, high in comm.allgather((low, high))
        ]
        received = self._exchange(saved)
        centres = corners.mean(axis=1)
        self.vertex_order = np.zeros(corners.shape[:2], dtype=int)
        if len(received) == 0:
            self._rows, self.missing = np.zeros(0, dtype=int), centres
            return

        # Firedrake's kernels flush tiny numbers to zero, and then a median of zero crashes SciPy.
        _, self._rows = KDTree(received.mean(axis=1), balanced_tree=False).query(centres)
        nearest = received[self._rows]
        shortest_edge = np.full(len(corners), np.inf)
        for vertex in range(corners.shape[1]):
            distances = np.linalg.norm(nearest - corners[:, [vertex]], axis=-1)
            self.vertex_order[:, vertex] = distances.argmin(axis=1)
            edges = np.linalg.norm(corners[:, :vertex] - corners[:, [vertex]], axis=-1)
            shortest_edge = np.minimum(shortest_edge, edges.min(axis=1, initial=np.inf))
        nearest = np.take_along_axis(nearest, self.vertex_order[:, :, None], axis=1)
        tolerance = 1e-6 * shortest_edge + 16 * np.spacing(np.abs(corners).max(axis=(1, 2)))
        self.missing = centres[np.abs(nearest - corners).max(axis=(1, 2)) > tolerance]

    def fetch(self, saved: np.ndarray) -> np.ndarray:
        """Turn a row for each saved cell of this rank's share into one for each of its cells."""
        return self._exchange(saved)[self._rows]

    def _exchange(self, saved: np.ndarray) -> np.ndarray:
        return np.concatenate(self._comm.alltoall([saved[rows] for rows in self._rows_for_rank]))


class CellLayout:
    """Where a Function's coefficients lie in a cell: at the vertices, on the facets or inside.

    Facet i is opposite vertex i. Except in a trace space, its coefficient is a flux along the
    normal that the order of the facet's vertices defines, and changes sign when two are swapped.

    Attributes
    ----------
    signature
        The family of the element and the shape of its values.
    """

    # Firedrake's name for an element and its degree, and the name in our files.
    _FAMILIES = {
        ("Bernardi-Raugel", 1): "BR1",
        ("Raviart-Thomas", 1): "RT1",
        ("Lagrange", 1): "CG1",
        ("Discontinuous Lagrange", 0): "DG0",
        ("HDiv Trace", 0): "Trace0",
    }

    def __init__(self, name: str, function: Function) -> None:
        element, space = function.ufl_element(), function.function_space()
        family = self._FAMILIES.get((element.family(), element.degree()))
        if family is None:
            raise CheckpointError(
                f"{name!r} has the element {element}, and a checkpoint holds only "
                f"{', '.join(self._FAMILIES.values())}. Interpolate it into one of those."
            )
        self.signature = f"{family}{list(function.ufl_shape)}"
        self._function, self._nodes = function, space.cell_node_map().values_with_halo
        self._block_size, self._has_fluxes = space.block_size, family != "Trace0"
        dimension = space.mesh().geometric_dimension
        finat_element = getattr(space.finat_element, "base_element", space.finat_element)
        dofs = finat_element.entity_dofs()
        self._at_vertices, self._on_facets = (
            np.array([dofs[d][entity] for entity in range(dimension + 1)], dtype=int)
            for d in (0, dimension - 1)
        )

    def get(self) -> np.ndarray:
        """Return the coefficients of this rank's cells, halo included."""
        return self._function.dat.data_ro_with_halos.reshape(-1, self._block_size)[self._nodes]

    def reorder(self, saved: np.ndarray, vertex_order: np.ndarray) -> np.ndarray:
        """Return the Function's data, given the coefficients of cells with permuted vertices."""
        values, cells = saved.copy(), np.arange(len(saved))[:, None, None]
        values[:, self._at_vertices] = saved[cells, self._at_vertices[vertex_order]]
        signs = _facet_signs(vertex_order)[:, :, None, None] if self._has_fluxes else 1
        values[:, self._on_facets] = signs * saved[cells, self._on_facets[vertex_order]]
        shape = self._function.dat.data_ro_with_halos.shape
        data = np.zeros((shape[0], self._block_size))
        data[self._nodes] = values
        return data.reshape(shape)


def _facet_signs(vertex_order: np.ndarray) -> np.ndarray:
    """Return the sign of the permutation of each facet's vertices."""
    swapped = np.triu(vertex_order[:, :, None] > vertex_order[:, None, :])
    swaps = swapped.sum(axis=(1, 2))[:, None] - swapped.sum(axis=1) - swapped.sum(axis=2)
    return 1 - 2 * (swaps % 2)
