"""The rigid motions of a mesh's pieces that neither the supports nor the joints resist."""

from itertools import combinations

import numpy as np
from firedrake import Function
from scipy.sparse import csr_array

from firedrake_biot.errors import InputError
from firedrake_biot.model.cells import Facets
from firedrake_biot.model.conditions import NormalDisplacement, RigidPlate, TangentialDisplacement
from firedrake_biot.model.pieces import Pieces, components
from firedrake_biot.model.problem import BiotProblem

_MOST = 300  # each free motion costs several states, and linked pieces make a dense matrix


class FreeMotions:
    """A search for them.

    A motion has a row for each piece: a translation, then a rotation about the piece's centre times
    its size.

    Parameters
    ----------
    clamped
        Whether each piece is known to be at rest.
    """

    def __init__(self, problem: BiotProblem, pieces: Pieces, clamped: np.ndarray) -> None:
        mesh, self._pieces = problem.mesh, pieces
        low, high = pieces.bounding_boxes()
        self.centres, self.sizes = (low + high) / 2, np.linalg.norm(high - low, axis=1)
        self._spins = _spins(mesh.geometric_dimension)
        self._width = mesh.geometric_dimension + len(self._spins)

        # The unknowns are the rows of a motion, and then the position of each plate.
        plates = [condition for condition in problem.bcs if isinstance(condition, RigidPlate)]
        self._owners = np.r_[
            np.repeat(np.arange(pieces.count), self._width), pieces.count + np.arange(len(plates))
        ].astype(int)
        self._unclamped = np.r_[~clamped, np.ones(len(plates), dtype=bool)]
        gram = self._at_joints()
        for condition in problem.bcs:
            if isinstance(condition, NormalDisplacement | RigidPlate | TangentialDisplacement):
                gram += self._at_support(
                    Facets(mesh, condition.tags(mesh)),
                    isinstance(condition, TangentialDisplacement),
                    plates.index(condition) if condition in plates else None,
                )
        self._gram = mesh.comm.allreduce(gram)

    def find(self, moving_plates: bool) -> list[np.ndarray]:
        """Return an orthonormal basis for each group of pieces that joints or plates link."""
        count, owners = self._pieces.count, self._owners
        active = np.flatnonzero(self._unclamped[owners] & (moving_plates | (owners < count)))
        gram = self._gram[active][:, active]
        _, groups = components(len(self._unclamped), *owners[active][np.array(gram.nonzero())])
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
            free = vectors[:, resistances < 1e-14 * max(1, resistances[-1])]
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
        arms, dim = (points - self.centres[pieces]) / self.sizes[pieces, None], points.shape[1]
        turned = np.einsum("mij,pj->pmi", self._spins, arms)
        return np.hstack([np.broadcast_to(np.eye(dim), (len(points), dim, dim)), turned])

    def _at_joints(self) -> csr_array:
        points, pairs = self._pieces.joints()
        gaps = np.hstack([self._moved(points, pairs[:, 0]), -self._moved(points, pairs[:, 1])])
        unknowns = np.hstack([self._unknowns(pieces) for pieces in pairs.T])
        return self._squares(gaps, unknowns, 1 / np.bincount(pairs[:, 0])[pairs[:, 0]])

    def _at_support(self, facets: Facets, is_tangential: bool, plate: int | None) -> csr_array:
        pieces = self._pieces.of(facets)
        moved, unknowns = self._moved(facets.centres, pieces), self._unknowns(pieces)
        gaps = moved @ facets.normals[:, :, None]
        if is_tangential:
            gaps = moved - gaps * facets.normals[:, None]
        if plate is not None:
            position = self._pieces.count * self._width + plate
            gaps = np.hstack([gaps, np.full((len(pieces), 1, 1), -1)])
            unknowns = np.column_stack([unknowns, np.full(len(pieces), position)])
        areas = self._pieces.total(facets.areas, facets)
        return self._squares(gaps, unknowns, facets.areas / areas[pieces])

    def _unknowns(self, pieces: np.ndarray) -> np.ndarray:
        return self._width * pieces[:, None] + np.arange(self._width)

    def _squares(self, gaps: np.ndarray, unknowns: np.ndarray, weights: np.ndarray) -> csr_array:
        """The matrix of a weighted sum of squared gaps, given by point, unknown and component."""
        blocks = weights[:, None, None] * gaps @ gaps.swapaxes(1, 2)
        rows, columns = np.broadcast_arrays(unknowns[:, :, None], unknowns[:, None, :])
        shape = (len(self._owners),) * 2
        return csr_array((blocks.ravel(), (rows.ravel(), columns.ravel())), shape=shape)


def _spins(dim: int) -> np.ndarray:
    """The matrices of unit rotations about the z axis, or about x, y and z."""
    spins = np.zeros((dim * (dim - 1) // 2, dim, dim))
    for spin, (i, j) in zip(spins[::-1], combinations(range(dim), 2), strict=True):
        spin[i, j], spin[j, i] = (-1) ** (j - i), -((-1) ** (j - i))
    return spins
