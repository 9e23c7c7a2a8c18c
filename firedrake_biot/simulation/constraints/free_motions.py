"""The rigid motions of a mesh's pieces that neither the conditions nor the joints resist."""

from collections.abc import Sequence
from itertools import combinations_with_replacement

import numpy as np
import ufl
from firedrake import Function, FunctionSpace, TestFunction, TrialFunction, VectorFunctionSpace
from scipy.sparse import csr_array

from firedrake_biot._sparse import components, table
from firedrake_biot.errors import InputError
from firedrake_biot.model.cells import Cells, Facets
from firedrake_biot.model.pieces import Pieces
from firedrake_biot.model.problem import BiotProblem
from firedrake_biot.model.spaces import Space, facet_nodes
from firedrake_biot.simulation.constraints.supports import Support, as_state, shares

_MOST = 300  # each free motion costs several states, and linked pieces make a dense matrix


class FreeMotions:
    """A search for them.

    A motion has a row for each piece: how much it has of each of the geometry's `rigid_motions`,
    with arms that are counted from the piece's centre, in units of its size.

    Parameters
    ----------
    springs
        The bilinear forms of the conditions that hold by a term in the operator.
    clamped
        Whether each piece is known to be at rest.
    """

    def __init__(
        self,
        problem: BiotProblem,
        Z: Space,
        supports: Sequence[Support],
        springs: Sequence[ufl.Form],
        clamped: np.ndarray,
    ) -> None:
        self._problem, self._Z = problem, Z
        self._pieces = pieces = Pieces(problem.mesh)
        low, high = pieces.bounding_boxes()
        self.centres, self.sizes = (low + high) / 2, np.linalg.norm(high - low, axis=1)
        self._width = problem.geometry.rigid_motions(self.centres).shape[1]

        # The unknowns are the rows of a motion, and then the position of each plate.
        plate_count = sum(support.condition.moves_as_one for support in supports)
        self._owners = np.r_[
            np.repeat(np.arange(pieces.count), self._width), pieces.count + np.arange(plate_count)
        ].astype(int)
        self._unclamped = np.r_[~clamped, np.ones(plate_count, dtype=bool)]
        gram, plate_position = self._at_joints(), pieces.count * self._width
        for condition, held in supports:
            if condition.moves_as_one:
                gram += self._at_facets(held, plate_position)
                plate_position += 1
            else:
                gram += self._at_facets(held, None) + self._at_vertices(held)
        self._gram = problem.mesh.comm.allreduce(gram)
        for work in springs:
            self._gram += self._in_springs(work)

    def find(self, moving_plates: bool) -> list[np.ndarray]:
        """Return an orthonormal basis for each group of pieces that joints or plates link."""
        count, owners = self._pieces.count, self._owners
        active = np.flatnonzero(self._unclamped[owners] & (moving_plates | (owners < count)))
        gram = self._gram[active][:, active]
        groups = components(len(self._unclamped), *owners[active][np.array(gram.nonzero())])
        groups = groups[owners[active]]
        bases: list[np.ndarray] = []
        for group in np.unique(groups):
            chosen = np.flatnonzero(groups == group)
            if len(chosen) > _MOST * self._width or sum(map(len, bases)) > _MOST:
                raise InputError(
                    f"The mesh is in {count} pieces that share no facet, and too many of them are "
                    "loose. If they should be one body, merge the nodes that coincide. If not, "
                    "hold them with a Displacement condition."
                )
            resistances, vectors = np.linalg.eigh(gram[chosen][:, chosen].toarray())
            free = vectors[:, abs(resistances) < 1e-14 * max(1, resistances[-1])]
            if free.size:
                of_piece = active[chosen] < count * self._width
                basis = np.zeros((free.shape[1], count * self._width))
                basis[:, active[chosen][of_piece]] = np.linalg.qr(free[of_piece])[0].T
                bases.append(basis.reshape(-1, count, self._width))
        return self._pieces.mesh.comm.bcast(bases)

    def field(self, motion: np.ndarray) -> Function:
        """Return a motion as a displacement that is linear in each cell."""
        coordinates = self._pieces.mesh.coordinates
        field, points = Function(coordinates.function_space()), coordinates.dat.data_ro
        pieces = self._pieces.of_vertex[: len(points)]
        field.dat.data_wo[:] = np.einsum("pm,pmi->pi", motion[pieces], self._moved(points, pieces))
        return field

    def _moved(self, points: np.ndarray, pieces: np.ndarray) -> np.ndarray:
        """The displacement of some points for a unit of each entry in the row of their piece."""
        arms = (points - self.centres[pieces]) / self.sizes[pieces, None]
        return self._problem.geometry.rigid_motions(arms)

    def _at_joints(self) -> csr_array:
        points, pairs = self._pieces.joints()
        gaps = np.hstack([self._moved(points, pairs[:, 0]), -self._moved(points, pairs[:, 1])])
        unknowns = np.hstack([self._unknowns(pieces) for pieces in pairs.T])
        return self._squares(gaps, unknowns, 1 / np.bincount(pairs[:, 0])[pairs[:, 0]])

    def _at_facets(self, held: np.ndarray, plate_position: int | None) -> csr_array:
        """The resistance of facets whose flux is held at zero, or at that of a plate."""
        owned = self._problem.mesh.cell_set.size
        indices, sides = np.nonzero(held[facet_nodes(self._Z.sub(0))[:owned]])
        facets = Facets(Cells(self._problem.mesh, indices), sides)
        pieces = self._pieces.of(facets)
        gaps = self._moved(facets.centres, pieces) @ facets.normals[:, :, None]
        unknowns = self._unknowns(pieces)
        if plate_position is not None:
            gaps = np.hstack([gaps, np.full((len(pieces), 1, 1), -1)])
            unknowns = np.column_stack([unknowns, np.full(len(pieces), plate_position)])
        totals = self._pieces.total(facets.sizes, facets)
        return self._squares(gaps, unknowns, facets.sizes / totals[pieces])

    def _at_vertices(self, held: np.ndarray) -> csr_array:
        """The resistance of the components that are held at vertices."""
        mesh, V = self._problem.mesh, self._Z.sub(0)
        cells = Cells(
            mesh, np.flatnonzero(held[V.cell_node_list[: mesh.cell_set.size]].any(axis=1))
        )
        rows, corners, axes = np.nonzero(held[cells.vertex_nodes(V)])
        pieces = self._pieces.of_cell[cells.indices[rows]]
        gaps = self._moved(cells.corners[rows, corners], pieces)[np.arange(len(rows)), :, axes]
        weights = 1 / np.bincount(pieces)[pieces]
        return self._squares(gaps[:, :, None], self._unknowns(pieces), weights)

    def _in_springs(self, work: ufl.Form) -> csr_array:
        """The energy of a term of the operator in each pair of motions, on all ranks."""
        problem, pieces, Z = self._problem, self._pieces, self._Z
        cells, dim = Cells(problem.mesh), problem.geometry.dim
        moved = self._moved(cells.corners.reshape(-1, dim), np.repeat(pieces.of_cell, dim + 1))
        linear = VectorFunctionSpace(problem.mesh, "DG", 1, variant="equispaced")
        u, v, nodes = Function(linear), Function(linear), linear.cell_node_map().values.ravel()
        energy = ufl.replace(work, {TrialFunction(Z): as_state(u), TestFunction(Z): as_state(v)})
        by_cell = FunctionSpace(problem.mesh, "DG", 0)
        blocks = np.empty((pieces.count, self._width, self._width))
        for i, j in combinations_with_replacement(range(self._width), 2):
            u.dat.data_wo[nodes], v.dat.data_wo[nodes] = moved[:, i], moved[:, j]
            blocks[:, i, j] = blocks[:, j, i] = pieces.total(shares(energy, by_cell)[cells.indices])
        # Each condition counts alike, unless it is so soft that it could be mere rounding.
        shear, _ = pieces.extremes(problem.medium.arrays().shear[cells.indices])
        scales = np.maximum(abs(blocks).max(axis=(1, 2)), 1e-3 * shear * self.sizes ** (dim - 2))
        return self._summed(blocks / scales[:, None, None], self._unknowns(np.arange(pieces.count)))

    def _unknowns(self, pieces: np.ndarray) -> np.ndarray:
        return self._width * pieces[:, None] + np.arange(self._width)

    def _squares(self, gaps: np.ndarray, unknowns: np.ndarray, weights: np.ndarray) -> csr_array:
        """The matrix of a weighted sum of squared gaps, given by point, unknown and component."""
        return self._summed(weights[:, None, None] * gaps @ gaps.swapaxes(1, 2), unknowns)

    def _summed(self, blocks: np.ndarray, unknowns: np.ndarray) -> csr_array:
        return table(unknowns[:, :, None], unknowns[:, None, :], (len(self._owners),) * 2, blocks)
