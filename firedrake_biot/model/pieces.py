"""The pieces of a mesh. Every function here is collective.

Cells that share a facet are in one piece. Pieces may touch at vertices, and in 3D along edges. That
joins their solids, as a hinge does, but lets no fluid pass.
"""

from collections.abc import Iterable
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np
from firedrake import FunctionSpace, MeshGeometry
from firedrake.mg.utils import get_level
from mpi4py import MPI

from firedrake_biot._compat import with_connected_halo
from firedrake_biot._sparse import components
from firedrake_biot.mesh.entities import extent
from firedrake_biot.mesh.positions import describe_place
from firedrake_biot.model.cells import Facets, largest_at_nodes

_FOUND: WeakKeyDictionary[object, tuple[int, np.ndarray]] = WeakKeyDictionary()


class Pieces:
    """The pieces of a mesh, numbered alike on all ranks.

    Parameters
    ----------
    among
        A mask of the owned cells. The others join nothing, and count as one more piece, the last.

    Attributes
    ----------
    count, of_cell
        How many there are, and the piece of each owned cell.
    """

    def __init__(self, mesh: MeshGeometry, among: np.ndarray | None = None) -> None:
        self.mesh = mesh
        if among is not None:
            count, pieces = _search(mesh, among)
            self.count, self.of_cell = count + 1, np.full(len(among), count)
            self.of_cell[among] = pieces
            return
        if mesh.topology not in _FOUND:
            _FOUND[mesh.topology] = _find(mesh)
        self.count, self.of_cell = _FOUND[mesh.topology]

    def total(self, values: np.ndarray, facets: Facets | None = None) -> np.ndarray:
        """Add up, for each piece, a value of each owned cell or of each of some facets."""
        if self.count == 1:
            return self.mesh.comm.allreduce(np.array([values.sum()]))
        pieces = self.of_cell if facets is None else self.of(facets)
        return self.mesh.comm.allreduce(np.bincount(pieces, values, self.count))

    def extremes(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The least and the greatest in each piece of a value of each owned cell."""
        greatest = np.full((2, self.count), -np.inf)
        np.maximum.at(greatest[0], self.of_cell, -values)
        np.maximum.at(greatest[1], self.of_cell, values)
        self.mesh.comm.Allreduce(MPI.IN_PLACE, greatest, MPI.MAX)
        return -greatest[0], greatest[1]

    def of(self, facets: Facets) -> np.ndarray:
        """The piece of each of some facets."""
        return self.of_cell[facets.cells.indices]

    def reached_by(self, boundaries: Iterable[Facets]) -> np.ndarray:
        """Whether each piece has a facet in any of some boundaries."""
        reached = np.zeros(self.count, dtype=bool)
        for facets in boundaries:
            reached |= self.total(facets.areas, facets) > 0
        return reached

    @cached_property
    def of_vertex(self) -> np.ndarray:
        """A piece that has each vertex, the halo included."""
        V = FunctionSpace(self.mesh, "CG", 1)
        if self.count == 1:
            return np.zeros(V.node_count, dtype=int)
        return largest_at_nodes(V, V.cell_node_map().values, self.of_cell[:, None]).astype(int)

    def joints(self) -> tuple[np.ndarray, np.ndarray]:
        """The points where this rank's cells touch another piece, and the two pieces at each."""
        coordinates, of_vertex = self.mesh.coordinates, self.of_vertex
        vertices = coordinates.cell_node_map().values
        cells, corners = np.nonzero(of_vertex[vertices] != self.of_cell[:, None])
        joints, pieces = np.unique([vertices[cells, corners], self.of_cell[cells]], axis=1)
        points = coordinates.dat.data_ro_with_halos[joints]
        return points, np.column_stack([pieces, of_vertex[joints]])

    def bounding_boxes(self) -> tuple[np.ndarray, np.ndarray]:
        """The least and the greatest coordinates of each piece."""
        if self.count == 1:
            low, high = extent(self.mesh)
            return low[None], high[None]
        coordinates = self.mesh.coordinates
        axes = coordinates.dat.data_ro_with_halos[coordinates.cell_node_map().values].T
        lows = [self.extremes(axis.min(axis=0))[0] for axis in axes]
        highs = [self.extremes(axis.max(axis=0))[1] for axis in axes]
        return np.transpose(lows), np.transpose(highs)

    def describe(self, piece: int) -> str:
        """Name a piece for a message."""
        if self.count == 1:
            return "the body"
        low, high = (describe_place(corners[[piece]]) for corners in self.bounding_boxes())
        return f"the piece of the mesh between {low} and {high}"


def _find(mesh: MeshGeometry) -> tuple[int, np.ndarray]:
    hierarchy, level = get_level(mesh)
    # Refining splits no piece, and the coarsest mesh costs next to nothing to search.
    if level and hierarchy.nested and Pieces(hierarchy[0]).count == 1:
        return 1, np.broadcast_to(0, mesh.cell_set.size)
    return _search(mesh, slice(None))


def _search(mesh: MeshGeometry, among: np.ndarray | slice) -> tuple[int, np.ndarray]:
    """Find the parts on each rank, and then join those that share a facet with another rank's."""
    comm, W = mesh.comm, with_connected_halo(FunctionSpace(mesh, "RT", 1))
    facets = W.cell_node_map().values[among]
    groups = components(W.node_count, facets[:, :-1], facets[:, 1:])
    found, parts = np.unique(groups[facets[:, 0]], return_inverse=True)
    starts = np.cumsum([0, *comm.allgather(len(found))])
    parts += starts[comm.rank]
    theirs = largest_at_nodes(W, facets, parts[:, None])[facets].astype(int)
    cells, sides = np.nonzero(theirs != parts[:, None])
    links = np.hstack(comm.allgather(np.unique([parts[cells], theirs[cells, sides]], axis=1)))
    pieces = components(starts[-1], *links)
    return int(pieces.max(initial=-1)) + 1, pieces[parts]
