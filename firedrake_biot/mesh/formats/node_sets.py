"""The facets that a set of nodes stands for.

They are the facets whose nodes are all in the set, but for those that merely cut across a corner
of it. Where the nodes cannot settle that, the user is warned.
"""

from functools import cached_property

import numpy as np

from firedrake_biot._sparse import components
from firedrake_biot.mesh.formats.rows import RowSet, sides
from firedrake_biot.mesh.positions import describe_place, facet_normals

_SAME_WALL = np.cos(np.radians(30))


class FacetFinder:
    """Finds facets, as indices into `facets`, from masks of vertices.

    Parameters
    ----------
    points, cells
        The mesh.
    facets
        The sides of `cells`.
    added
        A mask of the vertices that were added to split cells, which no set can hold.
    """

    def __init__(
        self, points: np.ndarray, cells: np.ndarray, facets: RowSet, added: np.ndarray
    ) -> None:
        self._points, self._cells, self._added = points, cells, added
        self._facets = facets.rows
        self._cell_facets = facets.places.reshape(cells.shape)
        self._outer = facets.counts == 1
        self._boundary = np.flatnonzero(self._outer)

    def find(self, members: np.ndarray, named: np.ndarray) -> tuple[np.ndarray, str]:
        """Return a set's facets and any doubt, given the facets that other sets name exactly."""
        filled = (members | self._added)[self._cells].all(axis=1)
        outer, doubt = self._on_boundary(members, self._cell_facets[filled], named)
        loose = members.copy()
        loose[self._facets[outer]] = False
        # The nodes of a region stand for its part of the boundary, and not for all within it.
        if not loose.any() or np.isin(np.flatnonzero(members), self._cells[filled]).all():
            return outer, doubt
        inner = ~self._outer & members[self._facets].all(axis=1) & loose[self._facets].any(axis=1)
        around = self._cell_facets[filled]
        sizes = np.linalg.norm(self._normals(around.ravel()), axis=1).reshape(around.shape)
        chords = around[np.arange(len(around)), sizes.argmax(axis=1)]
        chords = chords[inner[chords]]
        inner[chords] = False
        ridges = RowSet(sides(self._facets[inner]))
        loose[self._facets[inner]] = False
        if chords.size:
            doubt = f"leaves out the facet at {self._place(chords)}, which cuts across a corner"
        elif (forks := ridges.rows[ridges.counts > 2]).size:
            doubt = f"forks at {describe_place(self._points[forks[0]])}"
        elif loose.any() and (outer.size or inner.any()):
            doubt = f"leaves out the lone node at {describe_place(self._points[loose][:1])}"
        return np.union1d(outer, np.flatnonzero(inner)), doubt

    def _on_boundary(
        self, members: np.ndarray, filled: np.ndarray, named: np.ndarray
    ) -> tuple[np.ndarray, str]:
        """Return the set's boundary facets, given the facets of the cells that it holds whole."""
        held = members[self._facets[self._boundary]].all(axis=1)
        first, second = self._joints
        inside = held[first] & held[second]
        walls = components(len(held), first[inside], second[inside])
        cut = held[first] != held[second]
        partial_walls = walls[np.concatenate([first[cut], second[cut]])]
        facets, walls = self._boundary[held], walls[held]
        nodes = self._facets[facets]

        # A wall with no node of its own would be in the set whether it was meant to be or not.
        node, wall = np.unique([nodes.ravel(), walls.repeat(nodes.shape[1])], axis=1)
        implied = ~np.isin(walls, wall[np.bincount(node)[node] == 1])
        scraps = implied & np.isin(walls, partial_walls)
        ends = implied & ~scraps & ~np.isin(walls, walls[~np.isin(facets, filled)])
        taken = ends & np.isin(facets, named)
        keep = ~(scraps | taken)
        if not np.isin(nodes, nodes[keep]).all():
            keep[:], ends = True, ends | scraps
        if (ends & keep).any():
            doubt = f"takes in the facet at {self._place(facets[ends & keep])}, between its walls"
        elif taken.any():
            doubt = f"leaves out the facet at {self._place(facets[taken])}, which another set names"
        else:
            doubt = ""
        return facets[keep], doubt

    @cached_property
    def _joints(self) -> tuple[np.ndarray, np.ndarray]:
        """The pairs of boundary facets that continue one another, as indices into `_boundary`."""
        ridges = RowSet(sides(self._facets[self._boundary])).places
        order = np.argsort(ridges, kind="stable")
        owners = order // self._facets.shape[1]
        shared = np.diff(ridges[order]) == 0
        first, second = owners[:-1][shared], owners[1:][shared]
        normals = self._normals(self._boundary)
        sizes = np.linalg.norm(normals, axis=1)
        products = np.abs((normals[first] * normals[second]).sum(axis=1))
        smooth = products > _SAME_WALL * sizes[first] * sizes[second]
        return first[smooth], second[smooth]

    def _normals(self, facets: np.ndarray) -> np.ndarray:
        """Return normals that point either way, and are in proportion to the facets' sizes."""
        return facet_normals(self._points[self._facets[facets]])

    def _place(self, facets: np.ndarray) -> str:
        return describe_place(self._points[self._facets[facets[0]]])
