"""What a mesh file holds, in terms that all the formats share."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from firedrake_biot.errors import MeshError


class Shape(NamedTuple):
    """A kind of element. All the formats number its corners alike, but for a mirror image."""

    dim: int
    corners: int
    sides: tuple[tuple[int, ...], ...] = ()  # in Abaqus's order, and all turning the same way


POINT = Shape(0, 1)
LINE = Shape(1, 2)
TRIANGLE = Shape(2, 3, ((0, 1), (1, 2), (2, 0)))
QUADRILATERAL = Shape(2, 4, ((0, 1), (1, 2), (2, 3), (3, 0)))
TETRAHEDRON = Shape(3, 4, ((0, 1, 2), (0, 3, 1), (1, 3, 2), (2, 3, 0)))
PYRAMID = Shape(3, 5, ((0, 1, 2, 3), (0, 4, 1), (1, 4, 2), (2, 4, 3), (3, 4, 0)))
WEDGE = Shape(3, 6, ((0, 1, 2), (3, 5, 4), (0, 3, 4, 1), (1, 4, 5, 2), (2, 5, 3, 0)))
HEXAHEDRON = Shape(
    3, 8, ((0, 1, 2, 3), (4, 7, 6, 5), (0, 4, 5, 1), (1, 5, 6, 2), (2, 6, 7, 3), (3, 7, 4, 0))
)


class Block(NamedTuple):
    """Elements of one shape, as rows of indices of nodes."""

    shape: Shape
    nodes: np.ndarray

    def pick(self, rows: np.ndarray) -> "Block":
        """Return some of the elements."""
        return Block(self.shape, self.nodes[rows])

    def side(self, index: int) -> "Block":
        """Return one side of each element."""
        corners = self.shape.sides[index]
        return Block((LINE, TRIANGLE, QUADRILATERAL)[len(corners) - 2], self.nodes[:, corners])


class NodeSet(NamedTuple):
    """Nodes that stand for the facets between them, with the number that the file gives them."""

    tag: int | None
    name: str
    nodes: np.ndarray


@dataclass
class RawMesh:
    """Nodes and elements as a file gives them, with repeats and unused nodes.

    Attributes
    ----------
    points
        The coordinates of each node.
    blocks
        The elements, of any dimension.
    groups
        For each dimension and tag, the elements that have the tag.
    free_sides
        For each facet tag, sides of cells that have the tag only if they are on the boundary.
    node_sets
        The sets of nodes.
    names
        The name of each dimension and tag that has one.
    notes
        What the user must be warned of, each in words that follow "The mesh file".
    axisymmetric
        Whether the elements are meant for a body of revolution.
    """

    points: np.ndarray
    blocks: list[Block] = field(default_factory=list)
    groups: dict[tuple[int, int], list[Block]] = field(default_factory=dict)
    free_sides: dict[int, list[Block]] = field(default_factory=dict)
    node_sets: list[NodeSet] = field(default_factory=list)
    names: dict[tuple[int, int], str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    axisymmetric: bool = False

    @property
    def dim(self) -> int:
        """The highest dimension of any element."""
        return max((block.shape.dim for block in self.blocks), default=0)

    def add(self, block: Block, *tags: int) -> None:
        """Add elements, and put them in the groups `tags`."""
        if not len(block.nodes):
            return
        if block.nodes.shape[1:] != (block.shape.corners,):
            raise MeshError("an element has the wrong number of nodes. Save the mesh again")
        self.blocks.append(block)
        for tag in tags:
            self.mark(block, tag)

    def mark(self, block: Block, tag: int) -> None:
        """Put elements, or sides of elements, in a group."""
        if len(block.nodes):
            self.groups.setdefault((block.shape.dim, int(tag)), []).append(block)

    def mark_each(self, block: Block, tags: np.ndarray) -> None:
        """Put each element in the group that `tags` gives it."""
        order = np.argsort(tags, kind="stable")
        values, starts = np.unique(tags[order], return_index=True)
        for tag, rows in zip(values, np.split(order, starts)[1:], strict=True):
            self.mark(block.pick(rows), tag)

    def new_tag(self, dim: int, name: str) -> int:
        """Give a group the next number that is free."""
        taken = [tag for _, tag in [*self.groups, *self.names]]
        tag = 1 + max([0, *taken, *(nodes.tag or 0 for nodes in self.node_sets)])
        self.names[dim, tag] = name
        return tag


def unsupported_elements(kind: str) -> MeshError:
    """Return the error for elements that we cannot turn into straight simplices."""
    return MeshError(
        f"it has {kind} elements. Mesh it with first-order triangles or quadrilaterals in 2D, or "
        "with first-order tetrahedra, pyramids, wedges or hexahedra in 3D"
    )


def listing(items: Iterable[object]) -> str:
    """List the first few distinct items for a message."""
    words = list(dict.fromkeys(map(str, items)))
    return ", ".join(words[:8]) + (f" and {len(words) - 8} more" if len(words) > 8 else "")
