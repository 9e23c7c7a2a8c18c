"""What a mesh file holds, in terms that all the formats share."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from firedrake_biot.errors import MeshError
from firedrake_biot.mesh.formats.shapes import LINE, QUADRILATERAL, TRIANGLE, Shape


class Block(NamedTuple):
    """Elements of one shape, as rows of indices of nodes, and by name any values on them."""

    shape: Shape
    nodes: np.ndarray
    arrays: Mapping[str, np.ndarray] = {}

    def pick(self, rows: np.ndarray) -> "Block":
        """Return some of the elements, without their values."""
        return Block(self.shape, self.nodes[rows])

    def side(self, index: int) -> "Block":
        """Return the corners of one side of each element."""
        corners = self.shape.sides[index]
        return Block((LINE, TRIANGLE, QUADRILATERAL)[len(corners) - 2], self.nodes[:, corners])

    def first_order(self) -> "Block":
        """Return the elements with their corners alone."""
        return Block(self.shape.first_order, self.nodes[:, : self.shape.corners], self.arrays)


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
    outlines
        For each boundary that the user gave as a file, its facets.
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
    outlines: dict[str, list[Block]] = field(default_factory=dict)
    node_sets: list[NodeSet] = field(default_factory=list)
    names: dict[tuple[int, int], str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    axisymmetric: bool = False

    @property
    def dim(self) -> int:
        """The highest dimension of any element."""
        return max((block.shape.dim for block in self.blocks), default=0)

    def blocks_of(self, dim: int) -> list[Block]:
        """Return the elements of one dimension."""
        return [block for block in self.blocks if block.shape.dim == dim]

    def all_blocks(self) -> list[Block]:
        """Return the elements, and those that stand in groups."""
        return [block for blocks in self._lists() for block in blocks]

    def replace_blocks(self, replace: Callable[[Block], list[Block]]) -> None:
        """Put other elements in the place of each block, wherever it stands."""
        for blocks in self._lists():
            blocks[:] = [new for old in blocks for new in replace(old)]

    def add(self, block: Block) -> None:
        """Add elements."""
        if not len(block.nodes):
            return
        if block.nodes.shape[1:] != (block.shape.size,):
            raise MeshError("an element has the wrong number of nodes. Save the mesh again")
        self.blocks.append(block)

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
        taken = [tag for _, tag in self.groups.keys() | self.names.keys()]
        taken += [nodes.tag or 0 for nodes in self.node_sets]
        tag = 1 + max([0, *taken])
        self.names[dim, tag] = name
        return tag

    def _lists(self) -> list[list[Block]]:
        tables = (self.groups, self.free_sides, self.outlines)
        return [self.blocks] + [blocks for table in tables for blocks in table.values()]


def unsupported_elements(kind: str) -> MeshError:
    """Return the error for elements that we cannot turn into straight simplices."""
    return MeshError(
        f"it has {kind} elements. Mesh it at first or second order, with triangles or "
        "quadrilaterals in 2D, or with tetrahedra, pyramids, wedges or hexahedra in 3D"
    )


def listing(items: Iterable[object]) -> str:
    """List the first few distinct items for a message."""
    words = list(dict.fromkeys(map(str, items)))
    return ", ".join(words[:8]) + (f" and {len(words) - 8} more" if len(words) > 8 else "")
