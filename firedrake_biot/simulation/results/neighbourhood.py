"""The cells within some rings of chosen ones, whichever ranks own them. All of it is collective."""

import numpy as np
from firedrake import FunctionSpace, MeshGeometry
from mpi4py import MPI

from firedrake_biot._sparse import table
from firedrake_biot.model.spaces import Space, facet_nodes


class Directory:
    """The numbers that all ranks know cells, vertices and facets by, and the cells at a vertex.

    Attributes
    ----------
    vertices, facets
        Those of each owned cell.
    starts
        The number of each rank's first cell, and last the count of all cells.
    """

    def __init__(self, mesh: MeshGeometry) -> None:
        self.comm, owned = mesh.comm, mesh.cell_set.size
        V, W = FunctionSpace(mesh, "CG", 1), FunctionSpace(mesh, "RT", 1)
        self.vertices = _numbers(V)[V.cell_node_list[:owned]]
        self.facets = _numbers(W)[facet_nodes(W)[:owned]]
        self.starts = np.cumsum([0, *self.comm.allgather(owned)])
        self._vertex_starts = np.cumsum([0, *self.comm.allgather(V.dof_dset.size)])
        vertices = self.vertices.ravel()
        cells = np.repeat(self.starts[self.comm.rank] + np.arange(owned), self.vertices.shape[1])
        owners = np.searchsorted(self._vertex_starts, vertices, side="right") - 1
        order = np.argsort(owners, kind="stable")
        ends = np.searchsorted(owners[order], np.arange(1, self.comm.size))
        vertices, cells = (
            _swap(self.comm, np.split(each[order], ends)) for each in (vertices, cells)
        )
        rows = vertices - self._vertex_starts[self.comm.rank]
        self._stars = table(rows, cells, (V.dof_dset.size, self.starts[-1]))

    def cells_at(self, vertices: np.ndarray) -> np.ndarray:
        """The cells that have any of some vertices. Both are sorted."""
        asked = _ask(self.comm, self._vertex_starts, vertices)
        return np.unique(_swap(self.comm, [self._stars[rows].indices for rows in asked]))


class Neighbourhood:
    """Some owned cells, the `seeds`, and those that some steps from vertex to vertex lead to.

    Attributes
    ----------
    owned
        This rank's cells that lie in the neighbourhood of any rank.
    seeds
        The rows of the seeds in what `gather` returns.
    """

    def __init__(self, directory: Directory, seeds: np.ndarray, rings: int) -> None:
        self._comm, starts = directory.comm, directory.starts
        seeds = starts[self._comm.rank] + seeds
        numbers = newest = np.sort(seeds)
        for _ in range(rings):
            asked = _ask(self._comm, starts, newest)
            vertices = np.unique(_swap(self._comm, [directory.vertices[rows] for rows in asked]))
            newest = np.setdiff1d(directory.cells_at(vertices), numbers, assume_unique=True)
            numbers = np.sort(np.concatenate([numbers, newest]))
        asked = _ask(self._comm, starts, numbers)
        self.owned = np.unique(np.concatenate(asked))
        self._asked = [np.searchsorted(self.owned, rows) for rows in asked]
        self.seeds = np.searchsorted(numbers, seeds)

    def gather(self, values: np.ndarray) -> np.ndarray:
        """Turn a table over the `owned` cells into one over this rank's neighbourhood."""
        if self._comm.size == 1:
            return values
        return _swap(self._comm, [values[rows] for rows in self._asked])


def _numbers(space: Space) -> np.ndarray:
    return space.dof_dset.lgmap.indices.astype(np.int64)


def _ask(comm: MPI.Comm, starts: np.ndarray, numbers: np.ndarray) -> list[np.ndarray]:
    """Send sorted numbers to their owners. Return the rows that each rank wants of this one."""
    parts = np.split(numbers, np.searchsorted(numbers, starts[1:-1]))
    return [part - starts[comm.rank] for part in comm.alltoall(parts)]


def _swap(comm: MPI.Comm, parts: list[np.ndarray]) -> np.ndarray:
    return np.concatenate(comm.alltoall(parts))
