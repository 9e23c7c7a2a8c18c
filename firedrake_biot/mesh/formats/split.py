"""Quadrilaterals, pyramids, wedges and hexahedra, split into simplices that match across faces."""

from functools import cached_property, partial

import numpy as np

from firedrake_biot.mesh.formats.diagonals import Diagonals
from firedrake_biot.mesh.formats.fillings import fan, fillings
from firedrake_biot.mesh.formats.raw import Block, RawMesh
from firedrake_biot.mesh.formats.rows import RowSet, has_repeats, in_batches, ramps
from firedrake_biot.mesh.formats.shapes import Shape

# A cell gains a vertex at its centre only if that makes its worst shape this many times better.
_WORTH_A_CENTRE = 4


class Splitter:
    """Splits the cells of a mesh of first order, in the same way however they are numbered.

    Once the diagonals of its faces are settled, each cell takes the filling with the best worst
    shape. Where nodes repeat, as in a layer that pinches out, the collapsed simplices are left out.

    Attributes
    ----------
    points
        The nodes of the mesh, followed by the centres of the cells that need one.
    simplices
        The nodes of the simplices.
    parents
        The cell that each simplex is part of. The cells are counted without repeats.
    blocks, cell_count
        The cells in that order, and how many there are.
    faces
        The nodes of each four-sided facet.
    """

    def __init__(self, mesh: RawMesh) -> None:
        self.points = mesh.points
        cells = self._count_cells(mesh.blocks_of(mesh.dim))
        facets = [block for block in mesh.all_blocks() if block.shape.dim == mesh.dim - 1]
        self.blocks, self.faces = cells, np.empty((0, 4), int)
        if not all(block.shape.is_simplex for block in cells + facets):
            self._diagonals = Diagonals(mesh.points, cells, facets)
            self.faces = self._diagonals.faces if mesh.dim == 3 else self.faces
        self._axes = np.ascontiguousarray(mesh.points.T)
        simplices, parents = [], []
        for index, block in enumerate(cells):
            if block.shape.dim == 3 and not block.shape.is_simplex:
                nodes, rows = self._fill(block, self._diagonals.patterns[index])
            else:
                nodes, rows = self._split_flat(block)
            simplices.append(nodes)
            parents.append(self._first_cell[block.shape] + rows)
        self.simplices, self.parents = np.vstack(simplices), np.concatenate(parents)

    def cells(self, block: Block) -> np.ndarray:
        """Return the number of each of some cells."""
        return self._first_cell[block.shape] + self._cells[block.shape].find(block.nodes)

    def children(self, cells: np.ndarray) -> np.ndarray:
        """Return the indices of the simplices that cells with some numbers were split into."""
        order, starts = self._families
        counts = starts[cells + 1] - starts[cells]
        return order[starts[cells].repeat(counts) + ramps(counts)]

    def halves(self, faces: np.ndarray) -> np.ndarray:
        """Return the two triangles of each of some `faces`, of which some may be collapsed."""
        return self._diagonals.halves(faces)

    def facets(self, blocks: list[Block]) -> np.ndarray:
        """Return the nodes of the simplices that make up some facets."""
        return np.vstack([self._split_flat(block)[0] for block in blocks])

    @cached_property
    def _families(self) -> tuple[np.ndarray, np.ndarray]:
        """The simplices in the order of their cells, and where those of each cell start."""
        counts = np.bincount(self.parents, minlength=self.cell_count)
        return np.argsort(self.parents, kind="stable"), np.append(0, np.cumsum(counts))

    def _count_cells(self, blocks: list[Block]) -> list[Block]:
        """Return one block for each shape. Gmsh's format 2.2 repeats a cell for each group."""
        self._cells: dict[Shape, RowSet] = {}
        self._first_cell: dict[Shape, int] = {}
        self.cell_count, cells = 0, []
        for shape in sorted({block.shape for block in blocks}):
            nodes = np.vstack([block.nodes for block in blocks if block.shape == shape])
            self._cells[shape], self._first_cell[shape] = RowSet(nodes), self.cell_count
            cells.append(Block(shape, nodes[self._cells[shape].first]))
            self.cell_count += len(cells[-1].nodes)
        return cells

    def _split_flat(self, block: Block) -> tuple[np.ndarray, np.ndarray]:
        """Return the simplices of quadrilaterals or of simplices, and the row that each is from."""
        if block.shape.is_simplex:
            return block.nodes, np.arange(len(block.nodes))
        return _sound(self._diagonals.halves(block.nodes), np.arange(len(block.nodes)))

    def _fill(self, block: Block, patterns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the tetrahedra of solids, and the row that each is from."""
        pieces = []
        for pattern in np.unique(patterns).tolist():
            rows = np.flatnonzero(patterns == pattern)
            options, around = fillings(block.shape, pattern), fan(block.shape, pattern)
            choices = in_batches(partial(self._choose, options, around), block.nodes[rows])
            for choice in np.unique(choices).tolist():
                chosen = rows[choices == choice]
                nodes = block.nodes[chosen]
                if choice < 0:
                    tetrahedra = np.column_stack([nodes, self._add_centres(nodes)])[:, around]
                else:
                    tetrahedra = nodes[:, options[choice]]
                pieces.append(_sound(tetrahedra, chosen))
        return np.vstack([nodes for nodes, _ in pieces]), np.concatenate([r for _, r in pieces])

    def _choose(self, options: np.ndarray, around: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """Return the index of each cell's best filling, or -1 for the fan `around` its centre."""
        if not len(options):
            return np.full(len(cells), -1)
        corners = self._axes.take(cells.T, axis=1)
        corners -= corners[:, :1].copy()
        ratings, evenness = _rate(corners, cells, options)
        best = ratings.max(axis=0)
        # Among equals, the ranks of the corners decide.
        ranks = self._diagonals.ranks[cells.T]
        bits = 2 ** (ranks[:, None] > ranks).sum(axis=1)
        keys = np.where(_collapsed(cells, options), 0, bits[options].sum(axis=2) ** 3).sum(axis=1)
        equals = ratings >= best * (1 - 1e-6 * np.sign(best))
        choices = np.where(equals, keys, -1).argmax(axis=0)

        doubtful = np.flatnonzero(evenness[choices, np.arange(len(cells))] < 0.1)
        corners = corners[:, :, doubtful]
        corners = np.concatenate([corners, corners.mean(axis=1, keepdims=True)], axis=1)
        nodes = np.column_stack([cells[doubtful], np.full(len(doubtful), -1)])
        (fanned,), _ = _rate(corners, nodes, around[None])
        choices[doubtful[fanned > _WORTH_A_CENTRE * best[doubtful].clip(min=0)]] = -1
        return choices

    def _add_centres(self, cells: np.ndarray) -> np.ndarray:
        centres = np.sort(self.points[cells], axis=1).mean(axis=1)  # sorted, for the same rounding
        self.points = np.vstack([self.points, centres])
        return len(self.points) - len(cells) + np.arange(len(cells))


def _rate(
    corners: np.ndarray, nodes: np.ndarray, options: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Rate fillings of cells whose corners are indexed by axis, corner and cell.

    Returns
    -------
    ratings
        For each filling and cell, the worst shape of a tetrahedron: negative if it is inside out.
    evenness
        The volume of the smallest tetrahedron, as a part of that of the largest.
    """
    a, b, c, d = (corners[:, options[:, :, corner]] for corner in range(4))
    volumes = (np.cross(b - a, c - a, axis=0) * (d - a)).sum(axis=0)
    volumes *= np.sign(volumes.sum(axis=1, keepdims=True))  # a cell may be a mirror image
    squares = sum((edge**2).sum(axis=0) for edge in (b - a, c - a, d - a, c - b, d - b, d - c))
    collapsed = _collapsed(nodes, options)
    ratings = np.where(collapsed, np.inf, np.nan_to_num(volumes / (squares * np.sqrt(squares))))
    smallest = np.where(collapsed, np.inf, volumes).min(axis=1)
    return ratings.min(axis=1), np.nan_to_num(smallest / volumes.max(axis=1))


def _collapsed(nodes: np.ndarray, options: np.ndarray) -> np.ndarray:
    """Say, by filling, tetrahedron and cell, whether the tetrahedron has a node twice."""
    return has_repeats(nodes.T[options].swapaxes(2, 3))


def _sound(simplices: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the simplices of each of `rows` that have not collapsed, and the row of each."""
    sound = ~has_repeats(simplices)
    return simplices[sound], rows.repeat(sound.sum(axis=1))
