"""The pressure that users see in each cell: its mean."""

from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np
from firedrake import Function

from firedrake_biot.model.cells import Cells, Facets, largest_at_vertices
from firedrake_biot.model.problem import BiotProblem
from firedrake_biot.simulation.results.local_fields import LocalFields


class ShownPressure:
    """The mean pressure of each cell, as a `function` that follows a state.

    In a flat cell the state's own pressure belongs to a point beside the centroid, and so is a
    mean of first order only. Elsewhere the two are the same.

    Attributes
    ----------
    as_shown
        The values of the function, but for any that the user has written since.
    """

    def __init__(self, problem: BiotProblem, state: Function) -> None:
        self._problem, self._state, self._unknown = problem, state, state.subfunctions[2]
        self.function = Function(self._unknown.function_space(), name=self._unknown.name())
        self.as_shown = self.function.dat.data_ro.copy()
        self._flat: FlatCells | None = None

    def update(self, flowing: bool) -> None:
        """Show the present state. Only if it is `flowing` does its flux obey Darcy's law."""
        values = self._unknown.dat.data_ro.copy()
        if flowing and (flat := self.flat_cells()) is not None:
            # Where the flow is not resolved, Darcy's law would carry a mean far beyond the bounds.
            local, (least, greatest) = flat.bounded(self._state)
            values[local.cells.indices] = local.mean_pressure.clip(least.values, greatest.values)
        self.show(values)

    def show(self, values: np.ndarray) -> None:
        """Show some values, which are no change of the user's."""
        self.function.dat.data_wo[:] = self.as_shown = values

    def flat_cells(self) -> "FlatCells | None":
        """Those whose means are not the state's own, if any rank has some."""
        if (indices := self._problem.cell_drag.flat_cells()) is None:
            return None
        if self._flat is None or indices is not self._flat.adapted:
            self._flat = FlatCells(self._problem, indices)
        return self._flat

    def take_changes(self) -> None:
        """Put into the state whatever the user has written to `function`."""
        values = self.function.dat.data_ro
        np.copyto(self._unknown.dat.data, values, where=values != self.as_shown)
        self.as_shown[:] = values


def outlets(problem: BiotProblem, cells: np.ndarray) -> np.ndarray:
    """For each facet of some cells, whether it is on the boundary or on a drain."""
    is_outlet = problem.geometry.facets("on_boundary").marked_in(cells)
    if problem.drains is not None:
        is_outlet |= problem.drains.facets.marked_in(cells)
    return is_outlet


def _rises(local: LocalFields) -> np.ndarray:
    """Those of the pressure in still water, from each cell's centroid to its vertices."""
    return np.einsum("cvi,ci->cv", local.cells.offsets, local.fluid_weights)


def mean_limits(local: LocalFields) -> tuple[np.ndarray, np.ndarray]:
    """What may bound a mean pressure, from arrays of numbers or of UFL scalars.

    Returns
    -------
    pressures
        That of each cell, and then those of its facets, carried to its centroid as in still water.
    rises
        Those of still water from there to each vertex.
    """
    rises = _rises(local)
    on_facets = local.facet_pressures() + rises / local.cells.dim
    return np.column_stack([local.pressure, on_facets]), rises


class Offers(NamedTuple):
    """The pressures that do bound the means, each carried to the vertices of its cell.

    Attributes
    ----------
    limits
        Which of its cell's `mean_limits` each is.
    """

    cells: np.ndarray
    limits: np.ndarray
    vertices: np.ndarray
    at_corners: np.ndarray


class MeanBound:
    """The greatest pressure around each of some cells, or with a `sign` of -1 the least.

    Attributes
    ----------
    largest
        Times the sign, the greatest of the `offers` at each vertex of the mesh.
    reaching
        The same at the corners of the cells, carried back to their centroids.
    """

    def __init__(self, cells: Cells, rises: np.ndarray, offers: Offers, sign: int) -> None:
        self.sign, self.offers = sign, offers
        self.largest = largest_at_vertices(cells.mesh, offers.vertices, sign * offers.at_corners)
        self.reaching = self.largest[cells.vertices] - sign * rises
        self.values = sign * reduce(np.maximum, self.reaching.T)


class FlatCells:
    """The porous ones among the cells whose drag is `adapted`, and what lies around them."""

    def __init__(self, problem: BiotProblem, adapted: np.ndarray) -> None:
        self._problem, self.adapted = problem, adapted
        self._cells = problem.geometry.cells(adapted[problem.medium.is_porous[adapted]])
        self._around = problem.medium.porous_cells_around(self._cells.indices)
        rows, sides = np.nonzero(outlets(problem, self._around))
        self._outlets = Facets(problem.geometry.cells(self._around[rows]), sides)

    def bounded(self, state: Function) -> tuple[LocalFields, list[MeanBound]]:
        """The fields in these cells, and the lower and the upper bound of their mean pressures."""
        local, offers = LocalFields(self._problem, self._cells, state), self._offers(state)
        rises = _rises(local)
        return local, [MeanBound(self._cells, rises, offers, sign) for sign in (-1, 1)]

    def _offers(self, state: Function) -> Offers:
        """The pressures of the cells around, and of their outlets through which fluid flows."""
        local = LocalFields(self._problem, self._outlets.cells, state)
        pressures, rises = mean_limits(local)
        rows = np.flatnonzero(self._outlets.pick(local.outflows))
        limits = 1 + self._outlets.sides[rows]
        of_outlets = pressures[rows, limits, None] + rises[rows]
        of_cells = state.subfunctions[2].dat.data_ro[self._around, None] + self._rises_around(state)
        cells = np.append(self._around, local.cells.indices[rows])
        return Offers(
            cells,
            np.pad(limits, (len(self._around), 0)),
            self._problem.mesh.coordinates.cell_node_map().values.take(cells, axis=0),
            np.vstack([of_cells, of_outlets]),
        )

    def _rises_around(self, state: Function) -> np.ndarray:
        if self._problem.gravity is None:  # their shapes would take much time and memory
            return np.zeros(self._cells.dim + 1)
        return _rises(LocalFields(self._problem, self._cells_around, state))

    @cached_property
    def _cells_around(self) -> Cells:
        return self._problem.geometry.cells(self._around)
