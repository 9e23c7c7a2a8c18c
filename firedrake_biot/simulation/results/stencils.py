"""The patch of each vertex, within its material, and the fits on it. Nothing here is collective."""

from functools import partial
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, diags_array

from firedrake_biot._sparse import components, incidence
from firedrake_biot.simulation.results.fits import fit

RINGS = 3  # of cells, in the widest patch
_REACH = 3  # a linear field needs two thirds on a regular mesh, and more on a coarse graded one


class Fit(NamedTuple):
    """The matrices to each node's value from the cells', and to its slopes from the vertices'."""

    value: csr_array
    slopes: list[csr_array]


class Stencils:
    """Fits at the nodes of some cells, the seeds, within the `RINGS` around them.

    A node is a vertex as seen from one side of any jumps that pass through it. Patches grow from
    cell to cell, so they cross no jump or gap, and are as flat as the cells are.

    Parameters
    ----------
    corners, vertices, facets
        The coordinates of each cell's vertices, their numbers, and the number of the facet
        opposite each. That is negative at a jump.

    Attributes
    ----------
    nodes
        Those of each seed.
    points, on_rim
        Where each node is, and whether that is on a boundary or a jump.
    is_alone
        Whether a node has too few cells around it for a fit.
    best, rough
        The fits, and on the rim those of one degree less.
    """

    def __init__(
        self, corners: np.ndarray, vertices: np.ndarray, facets: np.ndarray, seeds: np.ndarray
    ) -> None:
        labels, is_open = _corner_labels(vertices, facets)
        chosen, first, nodes = np.unique(labels[seeds], return_index=True, return_inverse=True)
        self.nodes = nodes.reshape(len(seeds), labels.shape[1])
        _, self._first_corners, numbers = np.unique(
            vertices, return_index=True, return_inverse=True
        )
        vertices, positions = numbers.reshape(vertices.shape), self.at_vertices(corners)
        self._own_vertices = vertices[seeds].ravel()[first]
        self.points = positions[self._own_vertices]
        is_inner = np.ones(labels.max(initial=-1) + 1, dtype=bool)
        is_inner[labels[is_open.sum(axis=1, keepdims=True) > is_open]] = False
        self.on_rim = ~is_inner[chosen]

        cell_nodes = incidence(labels, len(is_inner))
        node_cells = cell_nodes.T.tocsr()
        self._stars, links = node_cells[chosen], node_cells @ cell_nodes
        self._all_shares = diags_array(1 / np.diff(node_cells.indptr)) @ node_cells
        self._shares = self._all_shares[chosen]
        # A patch on the rim is one-sided, and needs another ring for as many layers of samples.
        rim, inner = (diags_array(each, dtype=bool) for each in (self.on_rim, ~self.on_rim))
        near = links[chosen]
        narrow = (rim @ near).tocsr()
        wide = narrow @ links
        self._near_cells = narrow @ node_cells
        self._near_nodes = wide, wide @ diags_array(is_inner, dtype=bool).tocsr()
        self.is_alone = self.on_rim & (np.diff(self._near_cells.indptr) <= labels.shape[1])

        centres = corners.mean(axis=1)
        offsets = corners - centres[:, None]
        spread = self.mean(offsets.swapaxes(1, 2) @ offsets)
        self._widths = spread[:, 0, 0] ** 0.5
        frames = np.linalg.inv(np.linalg.cholesky(2 * spread)).swapaxes(1, 2)
        fitted = partial(fit, origins=self.points, frames=frames)

        # The cells' errors alternate. They cancel around an inner vertex, and around an inner edge.
        node_edges, edge_means = _inner_edges(labels, is_open, np.isin(labels, wide.indices))

        def on_rim(patches: csr_array, degree: int) -> csr_array:
            samples = patches @ node_edges
            has_none = diags_array(self.on_rim & (np.diff(samples.indptr) == 0), dtype=float)
            fits = fitted(samples, edge_means @ centres, degree)[0] @ edge_means
            return fits + has_none @ self._shares

        reach = node_cells @ incidence(vertices, len(positions))
        self.best = Fit(
            fitted(inner @ self._stars, centres, 1)[0] + on_rim(wide, 2),
            fitted((inner @ near + wide) @ reach, positions, 3, slopes=True),
        )
        self.rough = Fit(on_rim(narrow, 1), fitted(narrow @ reach, positions, 2, slopes=True))

    def at_vertices(self, at_corners: np.ndarray) -> np.ndarray:
        """List a continuous vector by vertex, as `Fit.slopes` takes it."""
        return at_corners.reshape(-1, at_corners.shape[2])[self._first_corners]

    @property
    def on_axis(self) -> np.ndarray:
        """Whether x is zero at each node."""
        return abs(self.points[:, 0]) < 1e-6 * self._widths

    def over_radius(self, values: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """Divide the vertices' values by x at each node. On the axis that gives their slopes."""
        own, radii = values[self._own_vertices], self.points[:, 0]
        return np.divide(own, radii, out=slopes.copy(), where=~self.on_axis)

    def mean(self, values: np.ndarray) -> np.ndarray:
        """The plain mean of the cells at each node."""
        return applied(self._shares, values)

    def limited(self, means: np.ndarray, best: np.ndarray, rough: np.ndarray) -> np.ndarray:
        """Keep the values at the nodes within the `means` of their cells.

        On the rim a smooth field leaves that range. There it may, less the difference between the
        two fits, which is of second order in a smooth field. But it passes all the cells nearby
        only as far as the field keeps rising towards the rim, which it does not ahead of a front.
        """
        inside = best.clip(-_largest(self._stars, -means), _largest(self._stars, means))
        beyond = (best - inside)[self.on_rim]
        trusted = (abs(beyond) - abs(best - rough)[self.on_rim]).clip(min=0)
        inside[self.on_rim] += np.sign(beyond) * trusted
        inside[self.on_rim] = inside[self.on_rim].clip(-self._ceiling(-means), self._ceiling(means))
        return inside

    def _ceiling(self, means: np.ndarray) -> np.ndarray:
        """The most that each node on the rim may have. It is infinite with no inner node nearby."""
        smoothed = applied(self._all_shares, means)
        anywhere, inner = (_largest(each, smoothed)[self.on_rim] for each in self._near_nodes)
        return _largest(self._near_cells, means)[self.on_rim] + _REACH * (anywhere - inner)


def _largest(patches: csr_array, values: np.ndarray) -> np.ndarray:
    """The largest value in each patch, or minus infinity in an empty one."""
    largest = np.full((patches.shape[0], *values.shape[1:]), -np.inf)
    rows = np.flatnonzero(np.diff(patches.indptr))
    largest[rows] = np.maximum.reduceat(values[patches.indices], patches.indptr[rows])
    return largest


def applied(matrix: csr_array, values: np.ndarray) -> np.ndarray:
    """Multiply a table of scalars, vectors or tensors."""
    columns = values.reshape(len(values), np.prod(values.shape[1:], dtype=int))
    return (matrix @ columns).reshape(matrix.shape[0], *values.shape[1:])


def _corner_labels(vertices: np.ndarray, facets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give one label to the corners that meet across facets, and mark the facets that join none."""
    width, numbers = facets.shape[1], facets.ravel()
    order = np.argsort(numbers)
    pairs = np.flatnonzero((np.diff(numbers[order]) == 0) & (numbers[order[1:]] >= 0))
    is_open, ends = np.ones(facets.size, dtype=bool), []
    others = np.array([np.delete(np.arange(width), side) for side in range(width)])
    for keys in (order[pairs], order[pairs + 1]):
        is_open[keys] = False
        corners = (keys - keys % width)[:, None] + others[keys % width]
        ranks = np.argsort(vertices.ravel()[corners], axis=1)
        ends.append(np.take_along_axis(corners, ranks, axis=1).ravel())
    return components(facets.size, *ends).reshape(facets.shape), is_open.reshape(facets.shape)


def _inner_edges(
    labels: np.ndarray, is_open: np.ndarray, is_wanted: np.ndarray
) -> tuple[csr_array, csr_array]:
    """The edges off the rim at each wanted node, and the matrix to the mean of their cells."""
    total, pairs = labels.max(initial=-1) + 1, list(combinations(range(labels.shape[1]), 2))
    cells, which = np.nonzero(is_wanted[:, pairs].any(axis=2))
    corners = cells[:, None], np.array(pairs)[which]
    ends = np.sort(labels[corners].astype(np.int64), axis=1)
    _, first, edges = np.unique(ends @ [total, 1], return_index=True, return_inverse=True)
    on_rim = is_open[cells].sum(axis=1) > is_open[corners].sum(axis=1)
    inner = np.bincount(edges, on_rim) == 0
    means = csr_array((1 / np.bincount(edges)[edges], (edges, cells)), (len(first), len(labels)))
    return incidence(ends[first[inner]], total).T.tocsr(), means[inner]
