"""Elements of second order, turned into those of first order."""

from functools import cache

import numpy as np

from firedrake_biot.errors import MeshError
from firedrake_biot.mesh.formats import shapes
from firedrake_biot.mesh.formats.raw import Block, RawMesh
from firedrake_biot.mesh.formats.rows import RowSet
from firedrake_biot.mesh.formats.shapes import Corners, Shape, corner_lists
from firedrake_biot.mesh.positions import describe_place

# An edge is curved if its middle node is off it by this part of its length. Files round numbers.
_CURVED = 1e-4
# What is left of a shape, once a copy of half the size is cut from each corner.
_CORES = {
    shapes.TRIANGLE: [(shapes.TRIANGLE, "01 12 02")],
    shapes.TETRAHEDRON: [(shapes.OCTAHEDRON, "01 12 23 03 02 13")],
    shapes.WEDGE: [
        (shapes.WEDGE, "01 12 02 0134 1245 0235"),
        (shapes.WEDGE, "0134 1245 0235 34 45 35"),
    ],
    shapes.PYRAMID: [
        (shapes.PYRAMID, "34 24 14 04 0123"),
        (shapes.TETRAHEDRON, "01 04 14 0123"),
        (shapes.TETRAHEDRON, "12 14 24 0123"),
        (shapes.TETRAHEDRON, "23 24 34 0123"),
        (shapes.TETRAHEDRON, "03 34 04 0123"),
    ],
}
# By its number of corners, the middle of an edge, a face or a box as a sum of the middles of its
# own corners, edges and faces. This is exact for an element that has no node there.
_WEIGHTS = {2: {1: 1 / 2}, 4: {1: -1 / 4, 2: 1 / 2}, 8: {1: 1 / 8, 2: -1 / 4, 4: 1 / 2}}


def to_first_order(mesh: RawMesh) -> None:
    """Keep the corners of the elements or, if any is curved, halve them all through the curve."""
    if any([_is_curved(mesh.points, block) for block in mesh.blocks_of(mesh.dim)]):
        halver = _Halver(mesh)
        mesh.points = halver.points
        mesh.node_sets = [n._replace(nodes=halver.complete(n.nodes)) for n in mesh.node_sets]
        mesh.replace_blocks(halver.children)
    else:
        mesh.replace_blocks(lambda block: [block.first_order()])


def _is_curved(points: np.ndarray, block: Block) -> bool:
    curved = False
    for column, ends in enumerate(block.shape.middles, block.shape.corners):
        if len(ends) != 2:
            continue
        starts, stops = (points[block.nodes[:, end]] for end in ends)
        edges, offsets = stops - starts, points[block.nodes[:, column]] - starts
        squares = np.square(edges).sum(axis=1)
        along = (offsets * edges).sum(axis=1) / squares  # NaN on a collapsed edge
        if (astray := np.abs(along - 0.5) > 0.45).any():
            place = describe_place(starts[astray][:1])
            raise MeshError(
                f"a second-order cell at {place} has a midside node that is not between the ends "
                "of its edge. Check the order of its nodes, or save the mesh at first order"
            )
        gaps = np.square(offsets - along[:, None] * edges).sum(axis=1)
        curved |= bool((gaps > _CURVED**2 * squares).any())
    return curved


@cache
def _spans(shape: Shape) -> list[Corners]:
    """Return the corners of all that gains a node at its middle, the smallest first."""
    spans = [(corner,) for corner in range(shape.corners)] + shape.edges
    spans += [tuple(sorted(face)) for face in shape.quadrilaterals]
    return [*spans, tuple(range(8))] if shape == shapes.HEXAHEDRON else spans


@cache
def _children(shape: Shape) -> list[tuple[Shape, list[int]]]:
    """Return the shape of each child, and its corners as indices into the spans."""
    spans, corners = _spans(shape), range(shape.corners)

    def between(first: int, second: int) -> int:
        return next(i for i, span in enumerate(spans) if first in span and second in span)

    children = [(shape, [between(own, other) for other in corners]) for own in corners]
    for core, text in _CORES.get(shape, []):
        children.append((core, [spans.index(span) for span in corner_lists(text)]))
    return children


class _Halver:
    """Halves the edges of cells and facets, at the file's nodes where it has them.

    Attributes
    ----------
    points
        The nodes of the mesh, followed by the middles at which it had none.
    """

    def __init__(self, mesh: RawMesh) -> None:
        self._least_dim, self._old_count = mesh.dim - 1, len(mesh.points)
        blocks = [block for block in mesh.all_blocks() if block.shape.dim >= self._least_dim]
        self._width = max(len(_spans(block.shape.first_order)[-1]) for block in blocks)
        self._spans = RowSet(np.vstack([self._keys(block) for block in blocks]))
        self._nodes = np.full(len(self._spans.rows), -1)  # at the middle of each span
        for block in mesh.blocks_of(mesh.dim):
            places, spans = self._places(block), _spans(block.shape.first_order)
            for column, middle in enumerate(block.shape.middles, block.shape.corners):
                if (span := tuple(sorted(middle))) in spans:
                    self._nodes[places[:, spans.index(span)]] = block.nodes[:, column]
        self._is_corner = self._spans.rows[:, -2] < 0
        self._nodes[self._is_corner] = self._spans.rows[self._is_corner, -1]
        new = np.flatnonzero(self._nodes < 0)
        self._nodes[new] = self._old_count + np.arange(len(new))
        self.points = np.vstack([mesh.points, np.full((len(new), mesh.points.shape[1]), np.nan)])
        middles = [self._nodes[self._places(block)] for block in blocks]
        for size in _WEIGHTS:
            for block, nodes in zip(blocks, middles, strict=True):
                self._locate(size, _spans(block.shape.first_order), nodes)

    def children(self, block: Block) -> list[Block]:
        """Return the elements that some elements are cut into."""
        if block.shape.dim < self._least_dim:
            return [block.first_order()]
        nodes = self._nodes[self._places(block)]
        children = _children(block.shape.first_order)
        return [Block(shape, nodes[:, corners], block.arrays) for shape, corners in children]

    def complete(self, nodes: np.ndarray) -> np.ndarray:
        """Add to a set the new nodes amid its corners, and the file's too if it lists none."""
        rows = self._spans.rows
        amid = ((rows < 0) | np.isin(rows, nodes)).all(axis=1)
        if np.isin(self._nodes[~self._is_corner], nodes).any():
            amid &= self._nodes >= self._old_count
        return np.union1d(nodes, self._nodes[amid])

    def _keys(self, block: Block) -> np.ndarray:
        """Return the distinct nodes of each span of each element, with -1 in the other columns."""
        spans = _spans(block.shape.first_order)
        padded = [span + span[:1] * (self._width - len(span)) for span in spans]
        keys = np.sort(block.nodes[:, padded].reshape(-1, self._width), axis=1)
        keys[:, 1:][keys[:, 1:] == keys[:, :-1]] = -1
        return keys

    def _places(self, block: Block) -> np.ndarray:
        return self._spans.find(self._keys(block)).reshape(len(block.nodes), -1)

    def _locate(self, size: int, spans: list[Corners], nodes: np.ndarray) -> None:
        """Find where the new nodes lie that are amid `size` corners of some elements."""
        for column, span in enumerate(spans):
            if len(span) != size:
                continue
            lacking = nodes[np.isnan(self.points[nodes[:, column], 0])]
            origins = self.points[lacking[:, span[0]]]
            self.points[lacking[:, column]] = origins + sum(
                _WEIGHTS[size][len(part)] * (self.points[lacking[:, index]] - origins)
                for index, part in enumerate(spans)
                if set(part) < set(span)
            )
