"""The fields of a state inside chosen cells, as arrays. No kernel has to be compiled for them."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from firedrake import Function

from firedrake_biot.model.cells import Cells, in_3d
from firedrake_biot.model.drag import DragShape, plain_bulge
from firedrake_biot.model.law import VOIGT_INDEX, fluid_content
from firedrake_biot.model.problem import BiotProblem
from firedrake_biot.model.spaces import bubbles


class Excess(NamedTuple):
    """What nonlinear laws give in each owned cell beyond the linear medium.

    The stress is in Voigt's order, and the fluid content is that of a unit of volume.
    """

    stress: np.ndarray
    content: np.ndarray


class CellDisplacement:
    """A displacement in some cells: a linear field, and a normal bubble on each facet."""

    def __init__(self, cells: Cells, at_vertices: np.ndarray, fluxes: np.ndarray) -> None:
        self._cells, self._at_vertices = cells, at_vertices
        on_facets = (at_vertices.sum(axis=1, keepdims=True) - at_vertices) / cells.dim
        areas = cells.area_vectors
        excess = fluxes - (on_facets * areas).sum(axis=2)
        self._bubble_means = areas * (excess / (areas**2).sum(axis=2))[:, :, None]

    def at(self, point: np.ndarray) -> np.ndarray:
        """The value at one point, from each cell."""
        weights = self._cells.barycentric(point)
        linear = np.einsum("cv,cvi->ci", weights, self._at_vertices)
        return linear + np.einsum("cf,cfi->ci", bubbles(weights), self._bubble_means)

    def strain(self) -> np.ndarray:
        """The mean strain of each cell, 3 x 3."""
        gradient = self._cells.mean_gradient(self._at_vertices, self._bubble_means)
        return (gradient + gradient.swapaxes(1, 2)) / 2


class LocalDisplacement(CellDisplacement):
    """That of a Function."""

    def __init__(self, cells: Cells, displacement: Function) -> None:
        nodes = cells.vertex_nodes(displacement.function_space())
        at_vertices = displacement.dat.data_ro_with_halos[nodes]
        super().__init__(cells, at_vertices, cells.fluxes(displacement))


class LocalFields:
    """What follows from a state in some cells. Every member is collective.

    Parameters
    ----------
    kept_stress
        An effective stress in each cell that acts, though it is no part of the state.
    flowing
        False for an undrained state, in which the drains take nothing.

    Attributes
    ----------
    pressure
        The unknown of each cell, which the equations hold for. See `mean_pressure`.
    """

    def __init__(
        self,
        problem: BiotProblem,
        cells: Cells,
        state: Function,
        kept_stress: Function | None = None,
        flowing: bool = True,
        excess: Excess | None = None,
    ) -> None:
        self._problem, self.cells, self.flowing = problem, cells, flowing
        self._kept_stress, self._excess = kept_stress, excess
        self._u, self._w, self._p = state.subfunctions
        self._material = problem.medium.arrays()
        self.pressure = self._p.dat.data_ro[cells.indices]

    @cached_property
    def displacement(self) -> LocalDisplacement:
        """The displacement."""
        return LocalDisplacement(self.cells, self._u)

    @cached_property
    def outflows(self) -> np.ndarray:
        """The volume that leaves each cell through each facet in a unit of time."""
        outflows, drains = self.cells.outflows(self._w), self._problem.drains
        if drains is not None and self.flowing:
            drained = np.isin(self.cells.indices, drains.cells.indices)
            rows = np.searchsorted(drains.cells.indices, self.cells.indices[drained])
            outflows[drained] += drains.outflows(self._w, self._p)[rows]
        return outflows

    def fluid_content(self) -> np.ndarray:
        """The volume of fluid that each cell has gained since it had no strain and no pressure."""
        cells, medium = self.cells, self._problem.medium
        if medium.is_isotropic:
            dilation = cells.outflows(self._u) @ np.ones(cells.dim + 1) / cells.volumes
            swelling = self._material.alpha[cells.indices] * dilation
        else:
            swelling = (medium.biot_tensors(cells.indices) * self.displacement.strain()).sum((1, 2))
        storage = self._material.storage[cells.indices]
        content = fluid_content(swelling, self.pressure, storage)
        if self._excess is not None:
            content += self._excess.content[cells.indices]
        return content * cells.volumes

    @cached_property
    def _resistivity(self) -> np.ndarray:
        return self._material.resistivity[self.cells.indices]

    @cached_property
    def _drag(self) -> DragShape:
        return self._problem.cell_drag.shape(self.cells)

    @cached_property
    def _divergence(self) -> np.ndarray:
        return self.outflows.sum(axis=1) / self.cells.flow.volumes

    @cached_property
    def velocity(self) -> np.ndarray:
        """The mean Darcy velocity, without the sideways flow that the flux has in a flat cell."""
        cells = self.cells
        mean = -np.einsum("cf,cfi->ci", self.outflows, cells.flow.offsets) / cells.dim
        return mean / cells.flow.volumes[:, None] + self._drag.offset * self._divergence[:, None]

    @cached_property
    def _resistance(self) -> np.ndarray:
        """The force that the flow exerts on a unit of volume."""
        return np.einsum("cij,cj->ci", self._resistivity, self.velocity)

    @cached_property
    def fluid_weights(self) -> np.ndarray:
        """The weight of a unit volume of the fluid."""
        return self._problem.medium.fluid_weights(self._problem.gravity, self.cells.indices)

    @cached_property
    def pressure_gradient(self) -> np.ndarray:
        """The mean gradient of the pressure, by Darcy's law."""
        return self.fluid_weights - self._resistance

    @cached_property
    def mean_pressure(self) -> np.ndarray:
        """The mean pressure. In a flat cell Darcy's law carries `pressure` to the centroid."""
        return self.pressure - (self._drag.offset * self._resistance).sum(axis=1)

    def facet_drags(self) -> np.ndarray:
        """The cell's `drag_matrices` times its `outflows`: the fall in pressure to each facet."""
        cells, resistance = self.cells, self._resistance
        across = np.einsum("cfi,ci->cf", cells.flow.offsets, resistance) / cells.dim
        inside = (self._drag.offset * resistance).sum(axis=1) + self._drag.bulge * self._divergence
        return inside[:, None] - across

    def facet_pressures(self) -> np.ndarray:
        """The pressure in the middle of each facet. Where a condition gives one, this is it."""
        cells = self.cells
        rises = -np.einsum("cfi,ci->cf", cells.flow.offsets, self.pressure_gradient) / cells.dim
        return (self.mean_pressure - self._drag.bulge * self._divergence)[:, None] + rises

    def pressure_at(self, point: np.ndarray) -> np.ndarray:
        """A quadratic with each cell's `mean_pressure` and `facet_pressures`, at one point."""
        cells, dim, (_, bulge, kept) = self.cells, self.cells.dim, self._drag
        weights, resistivity = cells.barycentric(point), self._resistivity
        offset = np.einsum("cv,cvi->ci", weights, cells.flow.offsets)
        plain = plain_bulge(cells.flow.offsets, resistivity)
        # Both have no mean. The first bends equally in all directions, the second with the cell.
        round_bend = (dim**2 * plain - np.einsum("ci,cij,cj->c", offset, resistivity, offset)) / 2
        flat_bend = (dim + 1) * (1 - (dim + 2) * (weights**2).sum(axis=1) / 2)
        bend = kept * round_bend / dim + (bulge - kept * plain) * flat_bend
        rise = (self.pressure_gradient * offset).sum(axis=1)
        return self.mean_pressure + rise + self._divergence * bend

    def effective_stress(self) -> np.ndarray:
        """The mean effective stress of each cell, 3 x 3."""
        indices, problem = self.cells.indices, self._problem
        stress = problem.medium.stress(self.displacement.strain(), indices)
        if self._kept_stress is not None:
            stress += self._kept_stress.dat.data_ro[indices]
        if self._excess is not None:
            stress += self._excess.stress[indices][:, VOIGT_INDEX]
        if problem.in_situ_stress is not None:
            stress += in_3d(problem.medium.cell_values(problem.in_situ_stress)[indices])
        return stress

    def total_stress(self, pressure: Function) -> np.ndarray:
        """The mean total stress of each cell, 3 x 3, given the pressure that users see."""
        indices = self.cells.indices
        alpha = self._problem.medium.biot_tensors(indices)
        return self.effective_stress() - alpha * pressure.dat.data_ro[indices, None, None]
