"""Find the vertices whose stars must be merged, because cells are stretched or flow has a grain.

Point relaxation leaves errors that are smooth along short edges, and no coarse mesh can hold
those. The vertices that short edges join form a line, or in 3D sometimes a sheet. "Short" has two
meanings: for the solid it is plain length, and for the fluid it is resistance.
"""

from collections.abc import Iterator
from functools import reduce
from itertools import combinations
from math import factorial
from weakref import WeakKeyDictionary

import numpy as np
from mpi4py import MPI
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components, reverse_cuthill_mckee

from firedrake_biot._sparse import table
from firedrake_biot.solvers.operator.cellwise import CellOperator, CondensedOperator
from firedrake_biot.solvers.operator.layout import Layout

STRETCH = 4  # by default, an edge is short if its cell has one this many times as long
# If a step's flow across a cell is below this share of its storage, the grain has no effect.
_LEAST_FLOW = 0.1
# Up to about this ratio of permeabilities, more iterations cost less than solves on whole regions.
_MILD_GRAIN = 200
_SHORT_EDGES: WeakKeyDictionary[Layout, dict[float, np.ndarray]] = WeakKeyDictionary()


def _ends(dim: int) -> np.ndarray:
    """The corners at the two ends of each edge of a cell."""
    return np.transpose(list(combinations(range(dim + 1), 2)))


def cell_edges(layout: Layout) -> tuple[np.ndarray, np.ndarray]:
    """The vertices at the two ends of each edge of each cell."""
    first, second = _ends(layout.dim)
    return layout.vertices[:, first], layout.vertices[:, second]


def edge_vectors(layout: Layout, cells: np.ndarray | slice = slice(None)) -> np.ndarray:
    """The way along each edge of some cells."""
    (first, second), corners = _ends(layout.dim), layout.points(layout.vertices[cells])
    return corners.take(second, axis=1) - corners.take(first, axis=1)


def _joining(squares: np.ndarray, volumes: np.ndarray, dim: int, stretch: float) -> np.ndarray:
    """From the squared lengths of each cell's edges, mark those that are `stretch` times shorter
    than its longest. A thin cell with no such edge lies across the grain: mark all of its edges.
    """
    longest = reduce(np.maximum, squares.T)
    short = stretch**2 * squares <= longest[:, None]
    usual = (longest / dim) ** (dim / 2) / factorial(dim)  # in a split cube with this diagonal
    short[(stretch * volumes < usual) & ~reduce(np.logical_or, short.T)] = True
    return short


def short_edges(layout: Layout, stretch: float = STRETCH) -> np.ndarray:
    """The mask over each cell's edges that joins lines for the solid."""
    known = _SHORT_EDGES.setdefault(layout, {})
    if stretch not in known:
        vectors = edge_vectors(layout)
        squares = np.einsum("cei,cei->ce", vectors, vectors)
        known[stretch] = _joining(squares, layout.volumes, layout.dim, stretch)
    return known[stretch]


def joining_edges(
    operator: CondensedOperator, stretch: float, limit: int
) -> Iterator[tuple[np.ndarray, bool]]:
    """Yield the masks over each cell's edges that are needed, and if each is for the flux alone.

    No line that they make has more than `limit` vertices on a rank.
    """
    layout, drag = operator.layout, operator.properties["resistivity"]
    dim, for_solid = layout.dim, short_edges(layout, stretch)
    if layout.comm.allreduce(for_solid.any(), MPI.LOR):
        yield _bounded(layout, for_solid, limit), False

    cells = np.flatnonzero((drag != drag[:, :1, :1] * np.eye(dim)).any(axis=(1, 2)))
    vectors = edge_vectors(layout, cells)
    squares = np.einsum("cei,cei->ce", vectors @ drag[cells], vectors)
    volumes = layout.volumes[cells] * np.linalg.det(drag[cells]) ** 0.5
    flows = squares.min(axis=1) * operator.properties["storage"][cells] < 1 / _LEAST_FLOW
    for_fluid = np.zeros_like(for_solid)
    for_fluid[cells] = _joining(squares, volumes, dim, stretch) & flows[:, None]
    if layout.comm.allreduce((for_fluid & ~for_solid).any(), MPI.LOR):
        if _merges_regions(layout, for_fluid, limit):
            extremes = np.linalg.eigvalsh(drag[cells])
            for_fluid[cells[extremes[:, -1] < _MILD_GRAIN * extremes[:, 0]]] = False
        yield _bounded(layout, for_fluid, limit), True


def has_grain(operator: CellOperator) -> bool:
    """Say whether a quarter of the cells of a 2D mesh have a flow that prefers one direction."""
    layout, cells = operator.layout, operator.properties[: operator.layout.cell_count]
    (xx, xy), (_, yy) = cells["resistivity"].transpose(1, 2, 0)
    trace, determinant = xx + yy, xx * yy - xy**2
    is_uneven = trace**2 >= (STRETCH + 1 / STRETCH) ** 2 * determinant
    resistance = determinant / trace * layout.volumes[: layout.cell_count]  # the easy way
    flows = resistance * cells["storage"] < 1 / _LEAST_FLOW
    return layout.comm.allreduce(4 * np.count_nonzero(is_uneven & flows) - len(cells)) > 0


def _links(layout: Layout, joining: np.ndarray) -> csr_array:
    """The table of the vertices that some edges join, with each edge in one direction."""
    (starts, ends), count = cell_edges(layout), len(layout.coordinates)
    return table(starts[joining], ends[joining], (count, count))


def line_pieces(layout: Layout, joining: np.ndarray) -> np.ndarray:
    """For each vertex, the piece of a line on this rank that it belongs to."""
    return connected_components(_links(layout, joining), directed=False)[1]


class LineOrder:
    """The pieces of the lines on this rank, with the vertices of each in order along it.

    Attributes
    ----------
    line
        That of each vertex. One with no short edge is a line by itself.
    vertices
        Those of each line in turn.
    sizes, thicknesses
        For each line, its vertices, and the most places by which two in one cell are apart.
    """

    def __init__(self, layout: Layout, joining: np.ndarray) -> None:
        links = _links(layout, joining)
        _, self.line = connected_components(links, directed=False)
        # SciPy cannot order the vertices of a rank that has none.
        order = reverse_cuthill_mckee(links) if links.nnz else np.arange(len(self.line))
        self.vertices = order[np.argsort(self.line[order], kind="stable")]
        self.sizes = np.bincount(self.line)
        place, (starts, ends) = np.argsort(self.vertices), cell_edges(layout)
        along = self.line[starts] == self.line[ends]
        starts, ends = starts[along], ends[along]
        self.thicknesses = np.zeros_like(self.sizes)
        np.maximum.at(self.thicknesses, self.line[starts], abs(place[starts] - place[ends]))


def _merges_regions(layout: Layout, joining: np.ndarray, limit: int) -> bool:
    """Say whether the lines are mostly large and thick, as when no edges follow the grain."""
    piece = line_pieces(layout, joining)
    corners = piece[layout.vertices[joining.any(axis=1)]]
    is_large = np.bincount(piece)[corners[:, 0]] * layout.comm.size > limit
    swallowed = is_large & (corners == corners[:, :1]).all(axis=1)
    return layout.comm.allreduce(2 * int(swallowed.sum()) - len(corners)) > 0


def _bounded(layout: Layout, joining: np.ndarray, limit: int) -> np.ndarray:
    """Halve each large piece across its longest axis until it is small, and unlink the parts."""
    block, points = line_pieces(layout, joining), layout.coordinates
    was_large = np.bincount(block)[block] > limit
    if not layout.comm.allreduce(was_large.any(), MPI.LOR):
        return joining
    while (sizes := np.bincount(block)).max(initial=0) > limit:
        offsets = np.array([x - (np.bincount(block, x) / sizes)[block] for x in points.T])
        longest = np.argmax([np.bincount(block, x**2) for x in offsets], axis=0)[block]
        order = np.lexsort((offsets[longest, np.arange(len(block))], block))
        places = np.argsort(order) - (np.cumsum(sizes) - sizes)[block]
        is_beyond = (sizes[block] > limit) & (2 * places >= sizes[block])
        block = np.unique(2 * block + is_beyond, return_inverse=True)[1]
    # The owner of a vertex decides, so that the ranks agree on each edge.
    labels, dofs = np.zeros(layout.size), layout.vertex_dofs[..., 0]
    of_vertex = was_large * (1.0 + block * layout.comm.size + layout.comm.rank)
    labels[dofs] = of_vertex[layout.vertices]
    layout.ghosts.fill(labels)
    first, second = _ends(layout.dim)
    return joining & (labels[dofs[:, first]] == labels[dofs[:, second]])
