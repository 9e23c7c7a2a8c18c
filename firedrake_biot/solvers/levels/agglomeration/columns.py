"""Coarsen layers of flat cells through their thickness alone.

A *column* is a chain of short edges, and a *stack* is the cells that lie between the same columns.
An agglomerate that spanned two stacks would even out its change of volume through their small
facets, and lock. The smoother solves on each column, so a root may stand for many of its vertices.
"""

import numpy as np

from firedrake_biot.solvers.operator.layout import Layout
from firedrake_biot.solvers.operator.short_edges import (
    LineOrder,
    cell_edges,
    edge_vectors,
    short_edges,
)

_SHORTEST = 4  # vertices of a column: slivers form shorter chains
_MOST_LAYERS = 64  # between two roots, since an agglomerate costs the cube of its cells


class Columns:
    """Those of a mesh, as far as they lie on this rank."""

    def __init__(self, layout: Layout) -> None:
        self._layout, joining = layout, short_edges(layout)
        self._on_column = np.zeros(len(layout.coordinates), dtype=bool)
        if joining.any():
            self._lines = lines = LineOrder(layout, joining)
            self._on_column = ((lines.sizes >= _SHORTEST) & (lines.thicknesses == 1))[lines.line]

    def stacks(self) -> tuple[np.ndarray | int, np.ndarray]:
        """Return the stack of each owned cell, or zero, and the vertices that say where it lies.

        In a stack those are all one, on the same column for all its cells.
        """
        anchors = self._layout.vertices[: self._layout.cell_count]
        if not self._on_column.any():
            return 0, anchors
        cells = np.flatnonzero(self._on_column[anchors].all(axis=1))
        stacks, anchors = np.zeros(len(anchors), np.int64), anchors.copy()
        columns = self._lines.line[anchors[cells]]
        anchors[cells] = anchors[cells, columns.argmin(axis=1), None]
        columns.sort(axis=1)
        is_distinct = np.diff(columns, axis=1, prepend=-1) > 0
        hashes = np.random.default_rng(0).integers(2**60, size=len(self._lines.sizes))
        keys = (hashes[columns] * is_distinct).sum(axis=1)
        stacks[cells] = 1 + np.unique(keys, return_inverse=True)[1]
        return stacks, anchors

    def leaders(self, surface_count: np.ndarray) -> np.ndarray:
        """Return the root of each owned vertex on a column, and -1 for the others.

        Roots lie at the ends and on surfaces, and between those as far apart as the columns are.
        """
        layout, leaders = self._layout, np.full(len(self._on_column), -1)
        if not self._on_column[: layout.vertex_count].any():
            return leaders
        ordered = self._lines.vertices
        places = np.flatnonzero(self._on_column[ordered] & (ordered < layout.vertex_count))
        vertices = ordered[places]
        is_gap = (np.diff(self._lines.line[vertices]) != 0) | (np.diff(places) != 1)
        rises = np.diff(surface_count[vertices])
        is_end = np.append(True, is_gap | (rises > 0)) | np.append(is_gap | (rises < 0), True)

        lengths = np.linalg.norm(np.diff(layout.coordinates[vertices], axis=0), axis=1)
        steps = (lengths / self._widths()[vertices[1:]]).clip(1 / _MOST_LAYERS, 1)
        heights = np.append(0, np.cumsum(steps))
        below, above = (heights[each] for each in _marks_around(is_end))
        # Stretch the heights, so that a whole number of equal parts lies between two ends.
        spans = (above - below).clip(min=1 / _MOST_LAYERS)
        parts = np.floor((heights - below) * np.ceil(spans - 0.01) / spans + 1e-3)
        before, after = _marks_around(is_end | (np.diff(parts, prepend=0) > 0))
        is_nearer_before = heights - heights[before] <= heights[after] - heights + 1e-6
        leaders[vertices] = vertices[np.where(is_nearer_before, before, after)]
        return leaders

    def _widths(self) -> np.ndarray:
        """The shortest edge from each vertex to another line."""
        (starts, ends), line = cell_edges(self._layout), self._lines.line
        across, widths = line[starts] != line[ends], np.full(len(line), np.inf)
        lengths = np.linalg.norm(edge_vectors(self._layout)[across], axis=1)
        for vertices in (starts, ends):
            np.minimum.at(widths, vertices[across], lengths)
        return widths


def _marks_around(is_marked: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The nearest mark at or before each place, and at or after it. Both ends must be marked."""
    marks, places = np.flatnonzero(is_marked), np.arange(len(is_marked))
    return marks[np.cumsum(is_marked) - 1], marks[np.searchsorted(marks, places)]
