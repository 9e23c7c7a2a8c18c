"""What a mesh file holds, in terms that all the formats share."""

import codecs
from dataclasses import dataclass, field

import numpy as np

from firedrake_biot.errors import MeshError


@dataclass
class RawMesh:
    """Nodes and simplices as a file gives them, with repeats and unused nodes.

    Attributes
    ----------
    points
        The coordinates of each node.
    simplices
        For each dimension, blocks of simplices as rows of indices into `points`.
    groups
        For each dimension and tag, the blocks that have the tag.
    node_sets
        For each facet tag, nodes. The tag marks the boundary facets that have no other nodes.
    names
        The name of each dimension and tag that has one.
    """

    points: np.ndarray
    simplices: dict[int, list[np.ndarray]] = field(default_factory=dict)
    groups: dict[tuple[int, int], list[np.ndarray]] = field(default_factory=dict)
    node_sets: dict[int, np.ndarray] = field(default_factory=dict)
    names: dict[tuple[int, int], str] = field(default_factory=dict)

    @property
    def dim(self) -> int:
        """The highest dimension of any simplex."""
        return max(self.simplices, default=0)

    def add(self, block: np.ndarray, *tags: int) -> None:
        """Add a block of simplices, and put it in the groups `tags`."""
        if not len(block):
            return
        block = np.asarray(block, dtype=np.int64)
        dim = block.shape[1] - 1
        self.simplices.setdefault(dim, []).append(block)
        for tag in tags:
            self.groups.setdefault((dim, int(tag)), []).append(block)

    def new_tag(self, dim: int, name: str) -> int:
        """Give a named group the next number that is free."""
        tag = 1 + max((tag for _, tag in [*self.groups, *self.names]), default=0)
        self.names[dim, tag] = name
        return tag


def unsupported_elements(kind: str) -> MeshError:
    """Return the error for elements that are not straight simplices."""
    return MeshError(
        f"it has {kind} elements. Mesh it with first-order triangles in 2D or tetrahedra in 3D"
    )


def decode(data: bytes) -> str:
    """Decode text, with or without a byte-order mark, and end its lines with a line feed."""
    try:
        wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        text = data.decode("utf-16" if wide else "utf-8-sig")
    except UnicodeDecodeError:
        # Only a name can come out wrong, and asking for it then lists the names as they were read.
        text = data.decode("cp1252", errors="replace")
    return text.replace("\r\n", "\n").replace("\r", "\n")
