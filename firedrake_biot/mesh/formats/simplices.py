"""The simplices of a file's mesh, and the means to find its elements among them."""

import numpy as np

from firedrake_biot.errors import MeshError
from firedrake_biot.mesh.arrays import NO_ARRAYS, CellArrays
from firedrake_biot.mesh.formats.raw import Block, RawMesh
from firedrake_biot.mesh.formats.rows import RowSet, has_repeats, sides
from firedrake_biot.mesh.formats.split import Splitter
from firedrake_biot.mesh.positions import describe_place
from firedrake_biot.mesh.selection import Where, pick_cells, pick_facets


class Simplices:
    """The vertices, cells and facets of a mesh of first order, sorted by their places.

    Attributes
    ----------
    points
        The coordinates of each vertex.
    added
        Whether each vertex was added to split a cell.
    vertex
        The vertex of each node, or -1 if no cell has it.
    cells, facets
        The vertices of each simplex.
    """

    def __init__(self, raw: RawMesh) -> None:
        self._splitter = splitter = Splitter(raw)
        if not len(splitter.simplices):
            raise MeshError("each of its cells is degenerate, and uses a node twice. Mesh it again")
        used = np.flatnonzero(np.bincount(splitter.simplices.ravel()))
        used = used[np.lexsort(splitter.points[used].T)]
        self.points, self.added = splitter.points[used], used >= len(raw.points)
        self.vertex = np.full(len(splitter.points), -1, dtype=np.int32)
        self.vertex[used] = np.arange(len(used))
        self.cells = RowSet(self.vertex[splitter.simplices])
        if (repeats := self.cells.rows[has_repeats(self.cells.rows)]).size:
            raise MeshError(
                f"a degenerate cell near {describe_place(self.points[repeats[0]])} uses a node "
                "twice. Mesh that part again"
            )
        self.facets = RowSet(sides(self.cells.rows))
        if (most := self.facets.counts.max()) > 2:
            place = describe_place(self.points[self.facets.rows[self.facets.counts.argmax()]])
            raise MeshError(
                f"{most} cells share the facet at {place}, so they overlap. Mesh each region once"
            )

    def find_cells(self, blocks: list[Block]) -> np.ndarray:
        """Return the sorted indices of the simplices that some cells were split into."""
        chosen = np.concatenate([self._splitter.cells(block) for block in blocks])
        return np.unique(self.cells.places[self._splitter.children(chosen)])

    def find_facets(self, blocks: list[Block]) -> np.ndarray:
        """Return the index of each simplex of some facets, or -1 if no cell has it."""
        return self.facets.find(self.vertex[self._splitter.facets(blocks)])

    def pick_cells(self, name: str, where: Where) -> np.ndarray:
        """Return a mask of the simplices of the file's cells whose centres pass."""
        points = self._splitter.points
        masks = [pick_cells(name, where, points, block.nodes) for block in self._splitter.blocks]
        return np.concatenate(masks)[self._splitter.parents[self.cells.first]]

    def pick_facets(self, name: str, where: Where) -> np.ndarray:
        """Return a mask of the simplices of the file's facets whose vertices all pass."""
        picked = pick_facets(name, where, self.points, self.facets.rows, self.facets.counts == 1)
        members = np.zeros(len(self.points) + 1, dtype=bool)  # the last is for a node of no cell
        members[self.facets.rows[picked]] = True
        faces = self._splitter.faces[members[self.vertex][self._splitter.faces].sum(axis=1) >= 3]
        if len(faces):
            halves = self.facets.find(self.vertex[self._splitter.halves(faces)].reshape(-1, 3))
            pairs = halves.reshape(-1, 2)[(halves.reshape(-1, 2) >= 0).all(axis=1)]
            picked[pairs[~picked[pairs].all(axis=1)]] = False
        return picked

    def place(self, blocks: list[Block], index: np.intp) -> str:
        """Say where one of the simplices of some facets is."""
        return describe_place(self._splitter.points[self._splitter.facets(blocks)[index]])

    def arrays(self, blocks: list[Block], axes: list[int]) -> CellArrays:
        """Return the values of blocks of cells on the simplices, given the file's axes in use."""
        tables: dict[str, np.ndarray] = {}
        for block in (block for block in blocks if block.arrays):
            rows = self._splitter.cells(block)
            for name, given in block.arrays.items():
                values = _shaped(given, axes)
                if name not in tables:
                    tables[name] = np.full((self._splitter.cell_count, *values.shape[1:]), np.nan)
                is_given = ~np.isnan(given.reshape(len(given), -1)).all(axis=1)
                tables[name][rows[is_given]] = values[is_given]
        return CellArrays(tables, self._splitter.parents[self.cells.first]) if tables else NO_ARRAYS


def _shaped(values: np.ndarray, axes: list[int]) -> np.ndarray:
    """Make a scalar, a vector or a tensor of the components in each row."""
    rows = values.reshape(len(values), -1)
    width = rows.shape[1]
    if width == 1:
        return rows[:, 0]
    if width == 3:
        return rows[:, axes]
    if width == 9:
        return rows.reshape(-1, 3, 3)[:, axes][:, :, axes]
    return rows.reshape(-1, 2, 2) if width == 4 and len(axes) == 2 else rows
