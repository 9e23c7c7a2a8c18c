"""The fields of a state inside chosen cells, as arrays. No kernel has to be compiled for them."""

from functools import cached_property
from math import factorial

import numpy as np
from firedrake import Function

from firedrake_biot.model.geometry import Cells
from firedrake_biot.model.problem import BiotProblem


class LocalDisplacement:
    """A displacement in some cells: a linear field, and a normal bubble on each facet."""

    def __init__(self, cells: Cells, displacement: Function) -> None:
        self._cells = cells
        self._at_vertices = displacement.dat.data_ro_with_halos[cells.vertex_nodes(displacement)]
        on_facets = (self._at_vertices.sum(axis=1, keepdims=True) - self._at_vertices) / cells.dim
        areas = cells.area_vectors
        excess = cells.outflows(displacement) - (on_facets * areas).sum(axis=2)
        self._bubble_means = areas * (excess / (areas**2).sum(axis=2))[:, :, None]

    def at(self, point: np.ndarray) -> np.ndarray:
        """The value at one point, from each cell."""
        dim, weights = self._cells.dim, self._cells.barycentric(point)
        bubbles = np.where(np.eye(dim + 1), 1, weights[:, None, :]).prod(axis=2)
        bubbles *= factorial(2 * dim - 1) / factorial(dim - 1)
        terms = weights[:, :, None] * self._at_vertices + bubbles[:, :, None] * self._bubble_means
        return terms.sum(axis=1)

    def strain(self) -> np.ndarray:
        """The mean strain of each cell, 3 x 3."""
        cells = self._cells
        gradient = (self._at_vertices - cells.dim * self._bubble_means).swapaxes(1, 2)
        gradient = gradient @ cells.gradients
        return _in_3d(gradient + gradient.swapaxes(1, 2)) / 2


class LocalFields:
    """What follows from a state in some cells. Every member is collective.

    Parameters
    ----------
    datum
        A displacement whose stress acts, though it is no part of the state.
    flowing
        False for an undrained state, in which the drains take nothing.
    """

    def __init__(
        self,
        problem: BiotProblem,
        cells: Cells,
        state: Function,
        datum: Function | None = None,
        flowing: bool = True,
    ) -> None:
        self._problem, self._cells, self._datum, self._flowing = problem, cells, datum, flowing
        self._u, self._w, self._p = state.subfunctions
        self._material = problem.medium.arrays()
        self.pressure = self._p.dat.data_ro[cells.indices]

    @cached_property
    def displacement(self) -> LocalDisplacement:
        """The displacement."""
        return LocalDisplacement(self._cells, self._u)

    @cached_property
    def outflows(self) -> np.ndarray:
        """The volume that leaves each cell through each facet in a unit of time."""
        outflows, drains = self._cells.outflows(self._w), self._problem.drains
        if drains is not None and self._flowing:
            drained = np.isin(self._cells.indices, drains.cells.indices)
            rows = np.searchsorted(drains.cells.indices, self._cells.indices[drained])
            outflows[drained] += drains.outflows(self._w, self._p)[rows]
        return outflows

    def fluid_content(self) -> np.ndarray:
        """The volume of fluid that each cell has gained since it had no strain and no pressure."""
        cells, material = self._cells, self._material
        swelling = material.alpha[cells.indices] * cells.outflows(self._u).sum(axis=1)
        return swelling + material.storage[cells.indices] * self.pressure * cells.volumes

    def velocity_at(self, points: np.ndarray) -> np.ndarray:
        """The Darcy velocity at one point, or at a point for each cell."""
        cells = self._cells
        spokes = points[..., None, :] - cells.corners
        return np.einsum("cf,cfi->ci", self.outflows, spokes) / (cells.dim * cells.volumes[:, None])

    def pressure_at(self, point: np.ndarray) -> np.ndarray:
        """The quadratic with each cell's mean pressure and the gradient that Darcy's law gives."""
        cells, problem = self._cells, self._problem
        offset, resistivity = point - cells.centres, self._material.resistivity[cells.indices]
        pulled = np.einsum("cij,cj->ci", resistivity, offset)
        weights = problem.medium.fluid_weights(problem.gravity, cells.indices)
        rise = (weights * offset - pulled * self.velocity_at(cells.centres)).sum(axis=1)
        spreading = self.outflows.sum(axis=1) / (2 * cells.dim * cells.volumes)
        bend = (pulled * offset).sum(axis=1) - cells.mean_square(resistivity)
        return self.pressure + rise - spreading * bend

    def effective_stress(self) -> np.ndarray:
        """The mean effective stress of each cell, 3 x 3."""
        cells, problem, strain = self._cells, self._problem, self.displacement.strain()
        if self._datum is not None:
            strain += LocalDisplacement(cells, self._datum).strain()
        dilation = np.einsum("cii->c", strain)
        stress = 2 * self._material.shear[cells.indices, None, None] * strain
        stress += (self._material.lame[cells.indices] * dilation)[:, None, None] * np.eye(3)
        if problem.in_situ_stress is not None:
            stress += _in_3d(problem.medium.cell_values(problem.in_situ_stress)[cells.indices])
        return stress

    def total_stress(self) -> np.ndarray:
        """The mean total stress of each cell, 3 x 3."""
        carried = self._material.alpha[self._cells.indices] * self.pressure
        return self.effective_stress() - carried[:, None, None] * np.eye(3)


def _in_3d(tensors: np.ndarray) -> np.ndarray:
    missing = 3 - tensors.shape[1]
    return np.pad(tensors, [(0, 0), (0, missing), (0, missing)])
