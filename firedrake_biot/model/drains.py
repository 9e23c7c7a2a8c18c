"""Drains on interior facets.

A drained facet has a flux on each side, but the space has only one. So that one is fixed at zero,
and the flows j from a cell into its drains are eliminated with Darcy's law, tested with their own
basis functions psi:

    (psi, R psi) j = p - (psi, R w) - (drain's pressure - (psi, fluid's weight)).

The result is exactly what a drained boundary on each side would give. In a cell, the right-hand
side depends on the state only through `_moments`.
"""

from collections.abc import Callable, Sequence

import numpy as np
import ufl
from firedrake import Constant, Function, TensorFunctionSpace, VectorFunctionSpace
from ufl.core.expr import Expr

from firedrake_biot.model.body import Body
from firedrake_biot.model.cells import Cells, Facets
from firedrake_biot.model.conditions import Condition, Fields
from firedrake_biot.model.drag import DragShape, drag_matrices
from firedrake_biot.model.spaces import data_degree
from firedrake_biot.model.values import is_uniform, own, uniform_value


class DrainLabel(Constant):
    """A factor of one that tells a preconditioner on which facets an integral's drains lie."""

    def __init__(self, tags: tuple[int, ...]) -> None:
        super().__init__(1.0)
        self.tags = tags


class EliminatedFlows:
    """The flows j of some cells, from arrays of numbers or of UFL scalars.

    Parameters
    ----------
    drained, pressures
        For each facet, one if it has a drain or else zero, and the drain's pressure.
    weights
        That of a unit volume of the fluid.
    """

    def __init__(
        self,
        cells: Cells,
        shape: DragShape,
        resistivity: np.ndarray,
        drained: np.ndarray,
        pressures: np.ndarray,
        weights: np.ndarray,
        invert: Callable[[np.ndarray], np.ndarray] = np.linalg.inv,
    ) -> None:
        self._cells, dim, (offset, bulge, _) = cells, cells.dim, shape
        # On a cell, psi = (x - opposite vertex) / (dim * volume).
        pulled = (cells.flow.offsets / dim - offset[:, None]) @ resistivity
        self.drag = drag_matrices(cells.flow, shape, resistivity)
        both = drained[:, :, None] * drained[:, None, :]
        self.conductance = both * invert(self.drag * np.where(np.eye(dim + 1), 1, both))
        spreading = np.einsum("cfi,ci->cf", pulled, offset) - bulge[:, None]
        self._drive = np.dstack([np.ones(drained.shape), pulled, spreading])
        self._resisting = pressures - np.einsum("cfi,ci->cf", cells.to_facets, weights)

    def terms(self) -> tuple[np.ndarray, np.ndarray]:
        """What they add to the operator and to the load, between the moments of each cell."""
        tested = self._drive.swapaxes(1, 2) @ self.conductance / self._cells.volumes[:, None, None]
        return tested @ self._drive, np.einsum("cmf,cf->cm", tested, self._resisting)

    def outflows(self, others: np.ndarray, pressure: np.ndarray) -> np.ndarray:
        """The flows, for some outflows through the other facets and a pressure in each cell."""
        cells = self._cells
        others = others / cells.flow.volumes[:, None]
        velocity = -np.einsum("cf,cfi->ci", others, cells.flow.offsets) / cells.dim
        moments = np.column_stack([pressure, velocity, others.sum(axis=1)])
        drop = np.einsum("cfm,cm->cf", self._drive, moments) - self._resisting
        return np.einsum("cfg,cg->cf", self.conductance, drop)


class Drains:
    """All the drains of a problem.

    Attributes
    ----------
    facets, cells
        The drained facets, and the cells that have one.
    parts
        The pressure, the tags and the facets of each drain.
    fields
        Those that hold the `EliminatedFlows.terms`.
    """

    def __init__(self, body: Body, drains: Sequence[Condition]) -> None:
        mesh, geometry, width = body.mesh, body.geometry, body.geometry.dim + 2
        self._medium, self._gravity, self._drag = body.medium, body.gravity, body.cell_drag
        self.tags = tuple(int(tag) for drain in drains for tag in drain.tags(mesh))
        self.parts = [
            (drain.integrand(mesh), drain.tags(mesh), body.wet_facets(drain.tags(mesh)))
            for drain in drains
        ]
        self.facets = body.wet_facets(self.tags)
        self.cells = geometry.cells(np.unique(self.facets.cells.indices))
        self._drained = self.facets.marked_in(self.cells.indices)
        self._coupling = own(Function(TensorFunctionSpace(mesh, "DG", 0, shape=(width, width))))
        self._load = own(Function(VectorFunctionSpace(mesh, "DG", 0, dim=width)))
        self.fields = self._coupling, self._load
        self._dx = geometry.centroid_measure

    def operator(self, fields: Fields, tests: Fields) -> ufl.Form:
        """The term that the drains add to the left-hand side, divided by dt."""
        (_, w, p), (_, r, q) = fields, tests
        coupled = ufl.dot(self._moments(r, q), self._coupling * self._moments(w, p))
        return -DrainLabel(self.tags) * coupled * self._dx

    def load(self, r: Expr, q: Expr) -> ufl.Form:
        """The term that the drains add to the right-hand side, divided by dt."""
        return -ufl.dot(self._moments(r, q), self._load) * self._dx

    def _moments(self, w: Expr, p: Expr) -> Expr:
        """The pressure, the mean velocity and its divergence."""
        velocity, divergence = self._medium.geometry.flux_moments(w)
        return ufl.as_vector([p, *velocity, divergence])

    def update(self) -> None:
        """Follow the present material and pressures."""
        cells = self.cells
        self._flows = EliminatedFlows(
            cells,
            self._drag.shape(cells),
            self._medium.arrays().resistivity[cells.indices],
            self._drained,
            self._pressures(),
            self._medium.fluid_weights(self._gravity, cells.indices),
        )
        for field, values in zip(self.fields, self._flows.terms(), strict=True):
            field.dat.data[cells.indices] = values

    def outflows(self, flux: Function, pressure: Function) -> np.ndarray:
        """The flow from each of `cells` into the drain on each of its facets, or zero."""
        cells = self.cells
        return self._flows.outflows(cells.outflows(flux), pressure.dat.data_ro[cells.indices])

    def relieve(self, drags: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The change in `outflows` under more drag, and the drag that is then left.

        All three are indexed by cell, case and facet.
        """
        outflows = -drags @ self._flows.conductance
        return outflows, drags + outflows @ self._flows.drag

    def _places(self, facets: Facets) -> tuple[np.ndarray, np.ndarray]:
        return np.searchsorted(self.cells.indices, facets.cells.indices), facets.sides

    def _pressures(self) -> np.ndarray:
        """The mean pressure of the drain on each facet of `cells`."""
        mesh, pressures = self.cells.mesh, np.zeros(self._drained.shape)
        for value, tags, facets in self.parts:
            if is_uniform(value):
                pressures[self._places(facets)] = uniform_value(value)
            else:
                dS = ufl.dS(tags, domain=mesh, degree=data_degree(mesh))
                pressures[self._places(facets)] = facets.integrals(value, dS) / facets.areas
        return pressures
