"""The resistance between a bore and each cell that it passes through.

A cell's pressure is that of the true radial flow at some distance from the bore. That distance
depends on the element and on the cells around, so it is found by solving Darcy's law on those
cells, with the true flow's pressure on their rim.
"""

from dataclasses import dataclass

import numpy as np
from firedrake import Function, FunctionSpace
from mpi4py import MPI
from scipy.linalg import null_space
from scipy.sparse import coo_array
from scipy.sparse.linalg import spsolve

from firedrake_biot.model.cells import Cells, Simplices, largest_at_vertices
from firedrake_biot.model.drag import adapted_shape, drag_matrices, plain_shape
from firedrake_biot.model.spaces import mean_rule

_STRANDS = 360  # lines along a bore's wall, which say what share of it lies in each cell
_RINGS = 4  # of cells around those of the bore
_MOST_CELLS = 20_000  # beyond those rings


@dataclass(frozen=True)
class Screen:
    """A straight part of a bore. In 2D it has no `direction`, and a unit length."""

    start: np.ndarray
    direction: np.ndarray
    length: float
    radius: float

    @property
    def across(self) -> np.ndarray:
        """Two unit vectors at right angles to it, as columns."""
        return null_space(self.direction[None])

    def lengths_in(self, centres: np.ndarray, gradients: np.ndarray, endless: bool) -> np.ndarray:
        """The length of it in each of some cells, times the share of its wall that is there."""
        weights = 1 / gradients.shape[1] + np.einsum("cvi,ci->cv", gradients, self.start - centres)
        slopes, sideways = gradients @ self.direction, self.radius * gradients @ self.across
        ends = (-np.inf, np.inf) if endless and self.direction.any() else (0, self.length)
        near = np.flatnonzero(_spans(weights + np.linalg.norm(sideways, axis=2), slopes, *ends))
        angles = 2 * np.pi * (np.arange(_STRANDS) + 0.381966) / _STRANDS  # off any likely facet
        strands = weights[near, :, None] + sideways[near] @ [np.cos(angles), np.sin(angles)]
        lengths = np.zeros(len(centres))
        lengths[near] = _spans(strands, slopes[near, :, None], *ends).mean(axis=1)
        return lengths


def _spans(weights: np.ndarray, slopes: np.ndarray, first: float, last: float) -> np.ndarray:
    """The length over which barycentric coordinates, which are linear on a line, are positive."""
    with np.errstate(divide="ignore", invalid="ignore"):
        crossings = -weights / slopes
    entry = np.where(slopes > 0, crossings, np.where((slopes < 0) | (weights >= 0), first, np.inf))
    leaving = np.where(slopes < 0, crossings, last)
    entry, leaving = entry.max(axis=1).clip(min=first), leaving.min(axis=1).clip(max=last)
    return np.where(leaving > entry, leaving - np.minimum(entry, leaving), 0)


def _cells_around(cells: Cells, screen: Screen, metric: np.ndarray) -> np.ndarray:
    """Some rings of cells around those of a screen. If they are flat, enough to fill a cylinder."""
    mesh, indices = cells.mesh, cells.indices
    vertices = mesh.coordinates.function_space().cell_node_list[: mesh.cell_set.size]
    for _ in range(_RINGS):
        marks = largest_at_vertices(mesh, vertices[indices], 1)
        indices = np.flatnonzero((marks[vertices] > 0).any(axis=1))

    def largest(values: np.ndarray) -> float:
        return mesh.comm.allreduce(values.max(initial=-np.inf), MPI.MAX)

    offsets = mesh.coordinates.dat.data_ro_with_halos - screen.start
    along, across = offsets @ screen.direction, offsets @ screen.across
    distances = np.sqrt((across @ metric * across).sum(axis=1))
    ringed, reach = along[vertices[indices]], _RINGS * largest(distances[cells.vertices])
    is_beside = (along >= -largest(-ringed)) & (along <= largest(ringed))
    while True:
        near = np.flatnonzero((is_beside & (distances < reach))[vertices].all(axis=1))
        if mesh.comm.allreduce(len(near)) <= _MOST_CELLS:
            return np.union1d(indices, near)
        reach *= 0.7


class Surroundings:
    """The cells around some of a screen's, whole on every rank.

    The ground is taken to have one `resistivity` throughout, and the screen to have no end.
    """

    def __init__(self, cells: Cells, screen: Screen, resistivity: np.ndarray) -> None:
        self._screen, self._resistivity = screen, resistivity
        self._metric = cross_section(screen, resistivity)
        mesh, indices = cells.mesh, _cells_around(cells, screen, self._metric)
        around, numbers = Cells(mesh, indices), Function(FunctionSpace(mesh, "RT", 1))
        with numbers.dat.vec_wo as vector:
            vector.array_w[:] = np.arange(*vector.getOwnershipRange())
        facets = numbers.dat.data_ro_with_halos[numbers.function_space().cell_node_list[indices]]

        def gathered(values: np.ndarray) -> np.ndarray:
            return np.concatenate(mesh.comm.allgather(values))

        self._centres = gathered(around.centres)
        self._cells = Simplices._make(map(gathered, around.flow))
        _, self._facets, counts = np.unique(
            gathered(facets), return_inverse=True, return_counts=True
        )
        self._facets = self._facets.reshape(self._cells.offsets.shape[:2])
        self._is_rim = counts[self._facets] == 1
        first = mesh.comm.scan(len(indices)) - len(indices)
        self._own = first + np.searchsorted(indices, cells.indices)

    def logarithms(self, drag: str) -> np.ndarray:
        """For the given cells, the logarithm of their distance over the radius of the bore."""
        cells, facets = self._cells, self._facets
        screen, resistivity, metric = self._screen, self._resistivity, self._metric
        resistivities = np.broadcast_to(resistivity, (len(facets), *resistivity.shape))
        shape = plain_shape(cells, resistivities)
        if drag == "adapted":
            mobility = np.linalg.inv(resistivity)
            shape = adapted_shape(cells.offsets, cells.gradients, resistivities, mobility)
        conductance = np.linalg.inv(drag_matrices(cells, shape, resistivities))
        # With this strength the true pressure is minus the logarithm.
        strength = 2 * np.pi / np.linalg.det(metric) ** 0.5
        sources = strength * screen.lengths_in(self._centres, cells.gradients, endless=True)

        # The unknowns are the pressures on the facets, once each cell's own is eliminated.
        sums = conductance.sum(axis=2)
        shares = sums / sums.sum(axis=1, keepdims=True)
        blocks = conductance - sums[:, :, None] * shares[:, None]
        rows, columns = np.broadcast_arrays(facets[:, :, None], facets[:, None])
        matrix = coo_array((blocks.ravel(), (rows.ravel(), columns.ravel()))).tocsr()
        loads = np.bincount(facets.ravel(), (shares * sources[:, None]).ravel())
        given, values = self._rim_pressures()
        pressures, free = np.zeros(len(loads)), np.setdiff1d(facets, given)
        pressures[given] = values
        pressures[free] = spsolve(matrix[free][:, free].tocsc(), (loads - matrix @ pressures)[free])
        in_cells = (shares * pressures[facets]).sum(axis=1) + sources / sums.sum(axis=1)
        return -in_cells[self._own]

    def _rim_pressures(self) -> tuple[np.ndarray, np.ndarray]:
        """The facets of the rim that the true flow crosses, and its mean pressure on each."""
        screen, resistivity, metric = self._screen, self._resistivity, self._metric
        rows, sides = np.nonzero(self._is_rim)
        dim = len(screen.start)
        others = (sides[:, None] + np.arange(1, dim + 1)) % (dim + 1)
        corners = self._cells.offsets[rows[:, None], others] + self._centres[rows, None]
        corners = (corners - screen.start) @ screen.across
        # A plane of symmetry is sealed, and on one the pressure may have no value.
        flows = corners @ metric @ screen.across.T @ np.linalg.inv(resistivity)
        normals = self._cells.gradients[rows, sides]
        crossing = abs(np.einsum("fvi,fi->fv", flows, normals)).max(axis=1)
        sizes = np.linalg.norm(flows, axis=2).max(axis=1) * np.linalg.norm(normals, axis=1)
        is_crossed = crossing > 1e-6 * sizes

        barycentric, weights = mean_rule(dim - 1, 5)
        points = barycentric @ corners[is_crossed]
        wall = screen.radius * np.sqrt(np.linalg.eigvalsh(metric)).mean()  # that of an ellipse
        distances = np.sqrt(np.einsum("fqi,ij,fqj->fq", points, metric, points)).clip(min=wall)
        return self._facets[rows, sides][is_crossed], -np.log(distances / wall) @ weights


def cross_section(screen: Screen, resistivity: np.ndarray) -> np.ndarray:
    """The 2 x 2 resistivity of a flow that does not change along a screen."""
    return np.linalg.inv(screen.across.T @ np.linalg.inv(resistivity) @ screen.across)
