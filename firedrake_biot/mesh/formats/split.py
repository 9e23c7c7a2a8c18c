"""Quadrilaterals, pyramids, wedges and hexahedra, split into simplices that match across faces."""

from itertools import combinations

import numpy as np

from firedrake_biot.mesh.formats.raw import QUADRILATERAL, Block, RawMesh, Shape
from firedrake_biot.mesh.formats.rows import RowSet


class Splitter:
    """Splits an element in the same way wherever it appears, however its nodes are numbered.

    A quadrilateral's diagonal is settled by its own four nodes, so both its cells agree. A cell
    then joins the triangles of its faces to one of its corners or, if none will do, to its centre.

    Attributes
    ----------
    points
        The nodes of the mesh, followed by the centres of its cells that are not simplices.
    """

    def __init__(self, mesh: RawMesh) -> None:
        self.points = mesh.points
        self._centres: dict[Shape, tuple[RowSet, int]] = {}
        shapes = sorted({block.shape for block in mesh.blocks if not _is_simplex(block.shape)})
        if not shapes:
            return
        for shape in (shape for shape in shapes if shape.dim == 3):
            cells = RowSet(np.vstack([b.nodes for b in mesh.blocks if b.shape == shape]))
            self._centres[shape] = cells, len(self.points)
            centres = np.sort(mesh.points[cells.rows], axis=1).mean(axis=1)
            self.points = np.vstack([self.points, centres])
        self._ranks = np.argsort(np.lexsort(self.points.T))
        edges = [
            block.nodes[:, pair]
            for block in mesh.blocks
            if _is_simplex(block.shape) and block.shape.dim > 1
            for pair in combinations(range(block.shape.corners), 2)
        ]
        self._edges = RowSet(np.vstack([np.empty((0, 2), int), *edges]))

    def simplices(self, blocks: list[Block]) -> np.ndarray:
        """Return the nodes of the simplices that make up some elements of one dimension."""
        shapes = dict.fromkeys(block.shape for block in blocks)
        joined = [Block(s, np.vstack([b.nodes for b in blocks if b.shape == s])) for s in shapes]
        return np.vstack([self._split(block) for block in joined])

    def _split(self, block: Block) -> np.ndarray:
        if _is_simplex(block.shape):
            return block.nodes
        if block.shape == QUADRILATERAL:
            triangles = self._halves(block.nodes)
            keep = ~_collapsed(triangles)
            keep[:, 0] |= ~keep[:, 1]  # one with no area at all must still be refused
            return triangles[keep]
        return self._cones(block)

    def _halves(self, quads: np.ndarray) -> np.ndarray:
        """Return the two triangles of each quadrilateral, which turn as it does."""
        turns = (self._ranks[quads].argmin(axis=1)[:, None] + np.arange(4)) % 4
        a, b, c, d = np.take_along_axis(quads, turns, axis=1).T
        # The diagonal from the lowest node lets a box be split with no new node. The other is
        # taken if a simplex of the file has it as an edge, or if it gives much better triangles.
        low, high = np.where(self._ranks[b] < self._ranks[d], [b, d], [d, b])
        better = self._quality(low, c, high, a) > 1.25 * self._quality(a, low, c, high)
        has_ac, has_bd = (self._edges.find(np.transpose(ends)) >= 0 for ends in ([a, c], [b, d]))
        halves = np.where(
            ~has_ac & (has_bd | better), [[b, c, d], [b, d, a]], [[a, b, c], [a, c, d]]
        )
        return halves.transpose(2, 0, 1)

    def _quality(self, *corners: np.ndarray) -> np.ndarray:
        """Rate the worse triangle at the first corner's diagonal: negative if it is folded."""
        padding = [(0, 0), (0, 3 - self.points.shape[1])]
        b, c, d = (np.pad(self.points[i] - self.points[corners[0]], padding) for i in corners[1:])
        normal = np.cross(c, d - b)
        ratings = [
            (np.cross(u, v) * normal).sum(axis=1)
            / np.square([u, v, u - v]).sum(axis=(0, 2)).clip(min=np.finfo(float).tiny)
            for u, v in ((b, c), (c, d))
        ]
        return np.minimum(*ratings)

    def _cones(self, block: Block) -> np.ndarray:
        faces = [block.side(index).nodes for index in range(len(block.shape.sides))]
        pieces = [self._halves(face) if face.shape[1] == 4 else face[:, None] for face in faces]
        triangles = np.concatenate(pieces, axis=1)
        face_of = np.repeat(np.arange(len(faces)), [piece.shape[1] for piece in pieces])
        sound = ~_collapsed(triangles)
        cells, first_centre = self._centres[block.shape]
        apexes = first_centre + cells.find(block.nodes)
        corners = np.take_along_axis(block.nodes, self._ranks[block.nodes].argsort(axis=1), axis=1)
        left = np.arange(len(apexes))
        for corner in corners.T:
            apex = corner[left, None]
            bases = sound[left] & (triangles[left] != apex[:, None]).all(axis=2)
            in_face = np.transpose([(face[left] == apex).any(axis=1) for face in faces])[:, face_of]
            volumes = np.linalg.det(self.points[triangles[left]] - self.points[apex[:, None]])
            total = volumes.sum(axis=1, keepdims=True)
            slivers = in_face | (volumes * np.sign(total) <= 0.02 * np.abs(total))
            good = bases.any(axis=1) & ~(bases & slivers).any(axis=1)
            apexes[left[good]] = corner[left[good]]
            left = left[~good]
        bases = sound & (triangles != apexes[:, None, None]).all(axis=2)
        bases[:, 0] |= ~bases.any(axis=1)  # one with no faces at all must still be refused
        return np.column_stack([triangles[bases], apexes[bases.nonzero()[0]]])


def _is_simplex(shape: Shape) -> bool:
    return shape.corners == shape.dim + 1


def _collapsed(triangles: np.ndarray) -> np.ndarray:
    """Find triangles with a node twice: some programs write a wedge as a collapsed hexahedron."""
    return (triangles == np.roll(triangles, 1, axis=-1)).any(axis=-1)
