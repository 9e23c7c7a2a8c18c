"""Drains on interior facets.

A drained facet has a flux on each side, but the space has only one. So that one is fixed at zero,
and the flows j from a cell into its drains are eliminated with Darcy's law, tested with their own
basis functions psi:

    (psi, R psi) j = p - (psi, R w) - (drain's pressure - (psi, fluid's weight)).

The result is exactly what a drained boundary on each side would give. In a cell, the right-hand
side depends on the state only through `_moments`.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import ufl
from firedrake import Constant, Function, TensorFunctionSpace, VectorFunctionSpace
from ufl.core.expr import Expr

from firedrake_biot.model.cells import Cells, Facets
from firedrake_biot.model.conditions import Drain
from firedrake_biot.model.spaces import data_degree
from firedrake_biot.model.values import is_uniform, uniform_value

if TYPE_CHECKING:
    from firedrake_biot.model.problem import BiotProblem


def _moments(w: Expr, p: Expr) -> Expr:
    """The pressure, the velocity and its divergence, to be taken at the centre of a cell."""
    return ufl.as_vector([p, *w, ufl.div(w)])


class DrainLabel(Constant):
    """A factor of one that tells a preconditioner on which facets an integral's drains lie."""

    def __init__(self, tags: tuple[int, ...]) -> None:
        super().__init__(1.0)
        self.tags = tags


class Drains:
    """All the drains of a problem.

    Attributes
    ----------
    cells
        The cells that have a drained facet.
    """

    def __init__(self, problem: "BiotProblem", drains: Sequence[Drain]) -> None:
        mesh, width = problem.mesh, problem.mesh.geometric_dimension + 2
        self._medium, self._gravity, self._drag = problem.medium, problem.gravity, problem.cell_drag
        self.tags = tuple(tag for drain in drains for tag in drain.tags(mesh))
        self._parts = [
            (drain.integrand(mesh), drain.tags(mesh), Facets(mesh, drain.tags(mesh)))
            for drain in drains
        ]
        self.cells = Cells(mesh, np.unique(Facets(mesh, self.tags).cells.indices))
        self._drained = np.zeros(self.cells.vertices.shape, dtype=bool)
        for _, _, facets in self._parts:
            self._drained[self._places(facets)] = True
        self._coupling = Function(TensorFunctionSpace(mesh, "DG", 0, shape=(width, width)))
        self._load = Function(VectorFunctionSpace(mesh, "DG", 0, dim=width))
        self._dx = ufl.dx(domain=mesh, degree=0)

    def operator(self, w: Expr, p: Expr, r: Expr, q: Expr) -> ufl.Form:
        """The term that the drains add to the left-hand side, divided by dt."""
        coupled = ufl.dot(_moments(r, q), self._coupling * _moments(w, p))
        return -DrainLabel(self.tags) * coupled * self._dx

    def load(self, r: Expr, q: Expr) -> ufl.Form:
        """The term that the drains add to the right-hand side, divided by dt."""
        return -ufl.dot(_moments(r, q), self._load) * self._dx

    def update(self) -> None:
        """Follow the present material and pressures."""
        cells, dim, drained = self.cells, self.cells.dim, self._drained
        resistivity = self._medium.arrays().resistivity[cells.indices]
        # On a cell, psi = (x - opposite vertex) / (dim * volume).
        offset, bulge, _ = self._drag.shape(cells)
        levers = cells.offsets / dim - offset[:, None]
        pulled = levers @ resistivity
        drag = pulled @ levers.swapaxes(1, 2) + bulge[:, None, None]
        drag /= cells.volumes[:, None, None]
        both = drained[:, :, None] & drained[:, None, :]
        self._conductance = both * np.linalg.inv(np.where(both, drag, drag * np.eye(dim + 1)))
        spreading = np.einsum("cfi,ci->cf", pulled, offset) - bulge[:, None]
        self._drive = np.dstack([np.ones(drained.shape), pulled, spreading])
        self._resisting = self._pressures()
        weights = self._medium.fluid_weights(self._gravity, cells.indices)
        self._resisting += np.einsum("cfi,ci->cf", cells.offsets, weights) / dim

        tested = self._drive.swapaxes(1, 2) @ self._conductance / cells.volumes[:, None, None]
        self._coupling.dat.data[cells.indices] = tested @ self._drive
        self._load.dat.data[cells.indices] = np.einsum("cmf,cf->cm", tested, self._resisting)

    def outflows(self, flux: Function, pressure: Function) -> np.ndarray:
        """The flow from each of `cells` into the drain on each of its facets, or zero."""
        cells = self.cells
        others = cells.outflows(flux) / cells.volumes[:, None]
        velocity = -np.einsum("cf,cfi->ci", others, cells.offsets) / cells.dim
        moments = np.column_stack([pressure.dat.data_ro[cells.indices], velocity, others.sum(1)])
        drop = np.einsum("cfm,cm->cf", self._drive, moments) - self._resisting
        return np.einsum("cfg,cg->cf", self._conductance, drop)

    def _places(self, facets: Facets) -> tuple[np.ndarray, np.ndarray]:
        return np.searchsorted(self.cells.indices, facets.cells.indices), facets.sides

    def _pressures(self) -> np.ndarray:
        """The mean pressure of the drain on each facet of `cells`."""
        mesh, pressures = self.cells.mesh, np.zeros(self._drained.shape)
        for value, tags, facets in self._parts:
            if is_uniform(value):
                pressures[self._places(facets)] = uniform_value(value)
            else:
                dS = ufl.dS(tags, domain=mesh, degree=data_degree(mesh))
                pressures[self._places(facets)] = facets.integrals(value, dS) / facets.areas
        return pressures
