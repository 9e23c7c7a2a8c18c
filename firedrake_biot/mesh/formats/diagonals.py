"""The diagonal of each four-sided face, on which both its cells must agree.

The vertices are ranked by their places, and a diagonal starts at its face's lowest. With that rule
every cell can be filled with no new vertex, and a box gives Kuhn's six tetrahedra. A face takes
its other diagonal if it must, or if that gives much better triangles and costs its cells nothing.

A layer may be thinner than its faces are warped. If the top and the bottom of such a cell took
crossing diagonals, they would cut through one another. So the vertices of a pillar through such
layers rank together, and the faces between the same four pillars choose as one stack.
"""

import numpy as np

from firedrake_biot._sparse import components
from firedrake_biot.mesh.formats import shapes
from firedrake_biot.mesh.formats.fillings import EITHER, as_patterns, fillings
from firedrake_biot.mesh.formats.raw import Block
from firedrake_biot.mesh.formats.rows import RowSet, has_repeats, in_batches

# The vertices rank along a direction that no grid follows, so that rounding decides nothing.
_UPHILL = (1.0, 1.1317, 1.2923)
_MUCH_BETTER = 1.25
# The three pairs of opposite faces of a hexahedron, with the ends of each edge in the same column.
_OPPOSITES = np.array(shapes.corner_lists("0123 4567 0154 3267 0374 1265")).reshape(3, 2, 4)
_TINY = np.finfo(float).tiny


class Diagonals:
    """The diagonals of a mesh, which depend on its geometry alone and not on its numbering.

    Parameters
    ----------
    points
        The coordinates of the nodes.
    cells
        The cells, of first order.
    facets
        Any facets that will be halved.

    Attributes
    ----------
    faces
        The nodes of each four-sided face.
    ranks
        The rank of each node.
    patterns
        For each block of cells, the pattern of each cell, as `fillings` takes it.
    """

    def __init__(self, points: np.ndarray, cells: list[Block], facets: list[Block]) -> None:
        self._axes = np.zeros((3, len(points)))
        self._axes[: points.shape[1]] = points.T
        pillars = components(len(points), *self._pillar_edges(cells).T)
        self.ranks = self._rank(pillars)

        given = np.vstack([_faces_of(block).reshape(-1, 4) for block in [*cells, *facets]])
        self._faces = RowSet(given)
        self.faces = faces = in_batches(self._lowest_first, given[self._faces.first])
        ratings = in_batches(self._rate, faces)
        stacks = RowSet(pillars[faces]).places
        worst = np.full((len(faces), 2), np.inf)
        np.minimum.at(worst, stacks, ratings)
        wants_turn = worst[:, 1] > _MUCH_BETTER * np.abs(worst[:, 0])
        is_upright = has_repeats(pillars[faces])
        wants_turn[stacks[is_upright]] = False
        ratings[~is_upright] = worst[stacks[~is_upright]]
        must_keep, must_turn = _forced(faces, ratings, cells)

        while True:
            turned = must_turn | (wants_turn[stacks] & ~must_keep)
            self._starts = np.where(turned, faces[:, 1], faces[:, 0])
            self.patterns, blocking = self._try(cells)
            if not wants_turn[stacks[blocking]].any():
                break
            wants_turn[stacks[blocking]] = False

    def halves(self, quadrilaterals: np.ndarray) -> np.ndarray:
        """Return the two triangles of each quadrilateral, of which some may be collapsed."""
        second = self._starts_second(quadrilaterals, self._faces.find(quadrilaterals))
        turned = np.where(second[:, None], np.roll(quadrilaterals, -1, axis=1), quadrilaterals)
        return turned[:, [[0, 1, 2], [0, 2, 3]]]

    def _starts_second(self, faces: np.ndarray, places: np.ndarray) -> np.ndarray:
        starts = self._starts[places]
        return (faces[..., 0] != starts) & (faces[..., 2] != starts)

    def _try(self, cells: list[Block]) -> tuple[list[np.ndarray], np.ndarray]:
        """Return the patterns of the cells, and the faces of those that cannot be filled."""
        patterns, blocking, start = [], [np.empty(0, int)], 0
        for block in cells:
            faces = _faces_of(block)
            places = self._faces.places[start : start + faces.size // 4].reshape(faces.shape[:2])
            start += places.size
            digits = np.where(has_repeats(faces), EITHER, self._starts_second(faces, places))
            patterns.append(own := as_patterns(digits))
            if block.shape.dim == 3 and not block.shape.is_simplex:
                bad = [p for p in np.unique(own).tolist() if not len(fillings(block.shape, p))]
                blocking.append(places[np.isin(own, bad)].ravel())
        return patterns, np.concatenate(blocking)

    def _pillar_edges(self, cells: list[Block]) -> np.ndarray:
        """Return the edges across each layer of hexahedra that is somewhere thin for its warp."""
        hexahedra = next((b.nodes for b in cells if b.shape == shapes.HEXAHEDRON), None)
        if hexahedra is None:
            return np.empty((0, 2), int)
        is_flat, is_thin = in_batches(self._flat_and_thin, hexahedra).T
        if not is_thin.any():
            return np.empty((0, 2), int)
        pairs, rows = np.nonzero(is_flat | is_thin)
        edges = hexahedra[rows[:, None, None], _OPPOSITES.swapaxes(1, 2)[pairs]].reshape(-1, 2)
        distinct = RowSet(edges)
        fours = distinct.places.reshape(-1, 4)
        layers = components(len(distinct.rows), fours[:, :1], fours[:, 1:])
        return distinct.rows[np.isin(layers, layers[fours[is_thin[pairs, rows], 0]])]

    def _flat_and_thin(self, hexahedra: np.ndarray) -> np.ndarray:
        """Say, by cell and pair of opposite faces, if the gap is small for their size or warp."""
        corners = self._axes.take(hexahedra.T[_OPPOSITES], axis=1)  # axis, pair, face, corner, cell
        a, b, c, d = np.moveaxis(corners, 3, 0)
        normals = np.cross(c - a, d - b, axis=0).sum(axis=2, keepdims=True)
        normals /= np.linalg.norm(normals, axis=0).clip(min=_TINY)
        warps = np.abs((((a - b) + (c - d)) * normals).sum(axis=0)).max(axis=1)
        edges = corners[:, :, 1] - corners[:, :, 0]
        gaps = np.abs((edges * normals).sum(axis=0)).min(axis=1)
        lengths = np.linalg.norm(edges, axis=0)
        means, shortest = lengths.mean(axis=1), lengths.min(axis=1)
        is_flat = 2 * means < means.max(axis=0)
        is_thin = np.where(is_flat, 2 * warps >= gaps, warps > 2 * gaps + 1e-6 * means)
        is_thin &= shortest <= 4 * shortest.min(axis=0)  # the sides of a thin cell mean little
        return np.stack([is_flat.T, is_thin.T], axis=-1)

    def _rank(self, pillars: np.ndarray) -> np.ndarray:
        x, y, z = self._axes
        heights = _UPHILL[0] * x + _UPHILL[1] * y + _UPHILL[2] * z
        ranks = np.argsort(np.lexsort([x, y, z, heights]))
        lowest = np.full(len(ranks), len(ranks))
        np.minimum.at(lowest, pillars, ranks)
        return np.argsort(np.lexsort([ranks, lowest[pillars]]))

    def _lowest_first(self, faces: np.ndarray) -> np.ndarray:
        """Start each face at its lowest corner, and go on to the lower of its neighbours."""
        turns = (self.ranks[faces].argmin(axis=1)[:, None] + np.arange(4)) % 4
        faces = np.take_along_axis(faces, turns, axis=1)
        backward = self.ranks[faces[:, 3]] < self.ranks[faces[:, 1]]
        return np.where(backward[:, None], faces[:, [0, 3, 2, 1]], faces)

    def _rate(self, faces: np.ndarray) -> np.ndarray:
        """Rate the worse triangle at each diagonal: negative if it is folded."""
        corners = self._axes.take(faces.T, axis=1)
        edges = np.roll(corners, -1, axis=1) - corners
        before = np.roll(edges, 1, axis=1)
        normals = np.cross(edges[:, 0] + edges[:, 1], edges[:, 1] + edges[:, 2], axis=0)
        normals /= np.linalg.norm(normals, axis=0).clip(min=_TINY)
        areas = (np.cross(before, edges, axis=0) * normals[:, None]).sum(axis=0)
        squares = (before**2 + edges**2 + (before + edges) ** 2).sum(axis=0)
        at_a, at_b, at_c, at_d = areas / squares.clip(min=_TINY)
        return np.column_stack([np.minimum(at_b, at_d), np.minimum(at_a, at_c)])


def _faces_of(block: Block) -> np.ndarray:
    """Return the four-sided faces, indexed by element, face and corner."""
    return block.nodes[:, np.array(block.shape.quadrilaterals, dtype=int).reshape(-1, 4)]


def _forced(
    faces: np.ndarray, ratings: np.ndarray, cells: list[Block]
) -> tuple[np.ndarray, np.ndarray]:
    """Find the faces that must keep the diagonal from their first corner, and that must not.

    Either a triangle of the file has a diagonal as its edge, or the other would fold the face.
    """
    pairs = [np.empty((0, 2), int)]
    for block in cells:
        if block.shape.is_simplex or any(len(side) == 3 for side in block.shape.sides):
            pairs.append(block.nodes[:, block.shape.edges].reshape(-1, 2))
    edges = RowSet(np.vstack(pairs))
    has_first, has_second = edges.find(faces[:, ::2]) >= 0, edges.find(faces[:, 1::2]) >= 0
    first_folds, second_folds = ((ratings <= 0) & (ratings[:, ::-1] > 0)).T
    return has_first | (second_folds & ~has_second), ~has_first & (has_second | first_folds)
