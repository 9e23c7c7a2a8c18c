"""Choose the nodes that a coarse level keeps, its roots, and interpolate the others from them."""

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI
from scipy.sparse import csr_array, diags_array, eye_array

from firedrake_biot._sparse import incidence, membership, renumbered, row_of_entries
from firedrake_biot.solvers.kernels import Kernels
from firedrake_biot.solvers.levels.agglomeration.topology import JUMP, Nodes
from firedrake_biot.solvers.petsc.distribution import Shared

_RADII = {2: 2, 3: 1}  # the most edges from a node to a root: both leave about one node in eight
_NUMBERS = 2.0**32  # a distance times this, plus a root's number, is exact in a double
_MUCH_STIFFER = np.log(10)


def _open_edges(nodes: Nodes) -> csr_array:
    """For each node, the neighbours through which a root can serve it.

    A surface has roots of its own, or it could not slide or bend apart from what it bounds. So has
    soft ground beside stiff, or a soft seam could only follow its walls.
    """
    edges, stiffness = nodes.neighbours.copy(), nodes.stiffness[:, 1]
    rows = row_of_entries(edges)
    is_alike = stiffness[edges.indices] <= stiffness[rows] + _MUCH_STIFFER
    edges.data &= is_alike & (nodes.surface_count[rows] == 0)
    return edges + nodes.along_surfaces


class Roots:
    """Nodes that lie a few edges apart, with corners and surfaces first.

    Attributes
    ----------
    shared
        The coarse nodes that this rank owns or needs.
    homes
        For each fine node, the nearest coarse one.
    weights
        From the coarse nodes to the fine ones. They reproduce linear functions.
    """

    @PETSc.Log.EventDecorator("BiotRoots")
    def __init__(self, kernels: Kernels, fine: Nodes) -> None:
        self._kernels, self._fine = kernels, fine
        radius = _RADII[fine.points.shape[1]]
        sources = _open_edges(fine)
        self._led = np.flatnonzero(fine.leaders >= 0)
        if (on_column := fine.shared.mark(self._led)).any():  # whose roots serve no other node
            others = diags_array(~on_column, dtype=bool)
            sources = others @ sources @ others
        self._sources = (sources + eye_array(len(fine.points), dtype=bool)).tocsr()
        self._owned = self._pick(radius)
        homes = self._find_homes(radius)
        self._weigh(homes)

    def _pick(self, radius: int) -> np.ndarray:
        """Return the owned roots. Ranks that touch take turns."""
        fine, shared = self._fine, self._fine.shared
        counts, hops = fine.surface_count[: shared.owned], np.full(shared.size, radius + 1.0)
        hops[self._led] = fine.leaders[self._led] != self._led
        order = np.argsort(-counts, kind="stable").astype(np.int32)
        reach = self._kernels.sparse(self._sources.T.tocsr())
        for nodes in np.split(order, [np.count_nonzero(counts)]):
            for colour in range(shared.colours.max() + 1):
                if colour == shared.colours[shared.comm.rank]:
                    self._kernels.pick_roots(reach=reach, nodes=nodes, radius=radius, hops=hops)
                if shared.comm.size > 1:
                    hops = self._spread(hops, self._sources.data, radius)
        return np.flatnonzero(hops[: shared.owned] == 0)

    def _spread(self, distances: np.ndarray, lengths: np.ndarray, rounds: int) -> np.ndarray:
        """Shorten some distances by way of so many edges, on whichever ranks."""
        sources, shared = self._sources, self._fine.shared
        shared.combine(distances, MPI.MIN)
        for _ in range(rounds):
            onward = np.minimum.reduceat(distances[sources.indices] + lengths, sources.indptr[:-1])
            distances = np.minimum(distances, onward)
            shared.combine(distances, MPI.MIN)
        return distances

    def _find_homes(self, radius: int) -> np.ndarray:
        """Return the global number of each node's nearest root."""
        fine, sources, rows = self._fine, self._sources, row_of_entries(self._sources)
        edges = fine.points.take(sources.indices, axis=0) - fine.points.take(rows, axis=0)
        lengths = np.sqrt(np.einsum("ei,ei->e", edges, edges))
        longest = np.maximum.reduceat(lengths, sources.indptr[:-1])
        fine.shared.combine(longest, MPI.MAX)
        steps = 1 + np.rint(1000 * lengths / longest[rows].clip(min=np.finfo(float).tiny))
        keys, count = np.full(len(fine.points), 2**20 * _NUMBERS), len(self._owned)
        keys[self._owned] = fine.shared.comm.scan(count) - count + np.arange(count)
        keys[self._led] = keys[fine.leaders[self._led]]
        return (self._spread(keys, steps * _NUMBERS, radius + 1) % _NUMBERS).astype(np.int64)

    def _weigh(self, numbers: np.ndarray) -> None:
        """Interpolate each node from its home and the roots around that."""
        fine, comm, count = self._fine, self._fine.shared.comm, len(self._owned)
        at_home = Shared(comm, count, numbers)
        homes = at_home.positions(numbers)
        near = self._contract(fine.neighbours + self._sources, homes, at_home.size)
        along = self._contract(fine.along_surfaces, homes, at_home.size)
        # The real part counts the ranks that know of a neighbour, the other those on a surface.
        near = at_home.fetch(at_home.numbers, at_home.sum_rows(near + 1j * along))

        self.shared = Shared(comm, count, near.indices)
        self.homes = self.shared.positions(numbers)
        near.sort_indices()  # so that all ranks find the same weights
        structure = (near.data.imag.copy(), self.shared.positions(near.indices), near.indptr)
        self._points, self._stiffness = self.inherit(fine.points), self.inherit(fine.stiffness)
        shape = (len(homes), fine.points.shape[1] + 1)
        chosen, weights = np.empty(shape, np.int32), np.empty(shape)
        kernels = self._kernels
        kernels.weigh_roots(
            nodes=kernels.record("Nodes", points=fine.points, stiffness=fine.stiffness),
            roots=kernels.record("Nodes", points=self._points, stiffness=self._stiffness),
            near=kernels.sparse(csr_array(structure, shape=(near.shape[0], self.shared.size))),
            homes=homes,
            on_surface=fine.surface_count > 0,
            jump=JUMP,
            chosen=chosen,
            weights=weights,
        )
        self.weights = incidence(chosen, self.shared.size, weights)
        self.weights.eliminate_zeros()

    @staticmethod
    def _contract(edges: csr_array, homes: np.ndarray, count: int) -> csr_array:
        return membership(homes, count) @ renumbered(edges.tocsr(), homes, count)

    def inherit(self, values: np.ndarray) -> np.ndarray:
        """Give each coarse node the value of its root."""
        return self.shared.fetch(self.shared.numbers, values[self._owned])

    def coarse_nodes(self, dofs: np.ndarray) -> Nodes:
        """Return the nodes of the coarse level, given their unknowns."""
        fine, count = self._fine, self.shared.size
        return Nodes(
            shared=self.shared,
            points=self._points,
            dofs=dofs,
            neighbours=self._contract(fine.neighbours, self.homes, count),
            along_surfaces=self._contract(fine.along_surfaces, self.homes, count),
            surface_count=self.inherit(fine.surface_count),
            stiffness=self._stiffness,
            leaders=np.full(count, -1),
        )
