"""Biot's operator, applied cell by cell: in closed form, or from stored element matrices."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from firedrake import Function
from firedrake.petsc import PETSc
from mpi4py import MPI
from scipy.sparse import csr_array, eye_array

from firedrake_biot._sparse import incidence, reciprocal
from firedrake_biot.model.law import Coefficients
from firedrake_biot.solvers.kernels import declarations
from firedrake_biot.solvers.operator.element_matrices import ElementMatrices
from firedrake_biot.solvers.operator.layout import Layout


class Diagonal(NamedTuple):
    """An operator's diagonal, and the two parts of each cell's entry. The `flows` grow with dt."""

    entries: np.ndarray
    rooms: np.ndarray
    flows: np.ndarray


def property_table(coefficients: Coefficients, dt: float) -> np.ndarray:
    """Lay out coefficients as the kernels' `Properties`.

    The kernels' fluid unknown is a volume, dt times the flux, so dt divides the resistivity.
    """
    count, dim, _ = coefficients.resistivity.shape
    table = np.empty(count, declarations(dim).dtypes["Properties"])
    for name in table.dtype.names or ():
        table[name] = getattr(coefficients, name)
    table["resistivity"] /= dt or 1.0
    return table


def with_other_dt(table: np.ndarray, dt: float, other: float) -> np.ndarray:
    """Return a copy of a `property_table` for another step."""
    table = table.copy()
    table["resistivity"] *= (dt or 1.0) / (other or 1.0)
    return table


class CellOperator:
    """What the full and the condensed operator share.

    Parameters
    ----------
    fixed
        A local mask of the unknowns under a Dirichlet condition.
    properties
        From `property_table`, the halo included.
    extra
        The matrix of any other terms of the form.
    drag
        As in `BiotProblem`.
    stored, dt
        Element matrices, and the step to take them for. They replace all `properties` but the
        storage, and the others then only guide the solver's choices.

    Attributes
    ----------
    is_flat
        For each cell, whether its drag is adapted.
    capacity
        The storage times the volume of each owned cell.
    """

    def __init__(
        self,
        layout: Layout,
        fixed: np.ndarray,
        properties: np.ndarray,
        extra: PETSc.Mat | None,
        drag: str = "adapted",
        stored: ElementMatrices | None = None,
        dt: float = 1.0,
    ) -> None:
        self.layout, self.fixed, self.properties, self.extra = layout, fixed, properties, extra
        self.drag, self.stored, self.dt = drag, stored, dt
        self.fixed_rows = np.flatnonzero(fixed[: layout.owned])
        self.is_flat = np.zeros(len(properties), dtype=bool)
        capacities = properties["storage"] * layout.measures
        self.capacity = capacities[: layout.cell_count]
        self.cells = layout.kernels.record(
            "Cells",
            size=layout.size,
            vertices=layout.vertices,
            dofs=layout.dofs,
            signs=layout.signs,
            coordinates=layout.coordinates,
            properties=properties,
            capacities=capacities,
            is_flat=self.is_flat,
            stored=stored and stored.record,
            drag_scale=1 / (dt or 1.0),
        )
        if drag == "adapted":
            layout.kernels.mark_flat_cells(cells=self.cells)
        self._add_action = layout.kernels.add_action.bind(cells=self.cells, count=layout.cell_count)

    @cached_property
    def _alphas(self) -> np.ndarray:
        return self.properties["alpha"].copy()

    def demands(self, x: np.ndarray) -> np.ndarray:
        """The fluid that some owned unknowns of the kernels take from each owned cell."""
        layout, demands = self.layout, np.empty(self.layout.cell_count)
        local = layout.with_ghosts(x, layout.cell_ghosts)
        layout.kernels.find_demands(cells=self.cells, alphas=self._alphas, x=local, demands=demands)
        return demands

    def largest_lame_ratio(self) -> float:
        """The largest lambda / G on any rank."""
        ratios = self.properties["lame"] / self.properties["shear"]
        return self.layout.comm.allreduce(ratios.max(initial=0), MPI.MAX)


class BiotOperator(CellOperator):
    """The matrix that Firedrake would assemble for `bilinear_form` plus `extra`, with conditions.

    Attributes
    ----------
    basis
        Times Firedrake's owned displacements and fluxes, the kernels' unknowns; zero where fixed.
    """

    def __init__(
        self,
        layout: Layout,
        fixed: np.ndarray,
        coefficients: Coefficients,
        dt: float,
        extra: PETSc.Mat | None,
        drag: str,
        stored: ElementMatrices | None = None,
    ) -> None:
        properties = layout.with_fetched(property_table(coefficients, dt))
        super().__init__(layout, fixed, properties, extra, drag, stored, dt)
        self.coefficients = coefficients
        self.basis = np.where(fixed, 0, layout.basis)[: layout.owned]
        self.basis[layout.solid_count :] *= dt
        self._x, self._y = np.empty(layout.size), np.empty(layout.size)

    def _act(self, pressure: np.ndarray, mass: np.ndarray | None) -> None:
        """Take `_x` and a pressure to `_y` and the mass balance."""
        layout, x, y = self.layout, self._x, self._y
        layout.cell_ghosts.fill(x)
        y.fill(0)
        self._add_action(x=x, pressure=pressure, y=y, mass=mass)
        layout.cell_ghosts.add(y)

    @PETSc.Log.EventDecorator("BiotMult")
    def mult(self, mat: PETSc.Mat | None, x: PETSc.Vec, y: PETSc.Vec) -> None:
        owned, source, result = self.layout.owned, x.array_r, y.array_w
        np.multiply(source[:owned], self.basis, out=self._x[:owned])
        self._act(source[owned:], result[owned:])
        np.multiply(self._y[:owned], self.basis, out=result[:owned])
        result[self.fixed_rows] = 0 if self.extra else source[self.fixed_rows]
        if self.extra:
            self.extra.multAdd(x, y, y)

    @PETSc.Log.EventDecorator("BiotResidual")
    def add_step(self, state: PETSc.Vec, previous: Function, residual: PETSc.Vec) -> None:
        """Add the action on a state, less the `stored_fluid` of another, to the free rows.

        Boundary values count, and `extra` does not.
        """
        owned, first = self.layout.owned, self.layout.solid_count
        now, basis, x = state.array_r, self.layout.basis, self._x[:owned]
        np.multiply(now[:owned], basis[:owned], out=x)
        x[first:] *= self.dt
        self._act(now[owned:], None)
        self._y[:owned] *= self.basis
        residual.array_w[:owned] += self._y[:owned]
        np.subtract(now[:first], previous.dat[0].data_ro, out=x[:first])
        x[:first] *= basis[:first]
        rise = now[owned:] - previous.dat[2].data_ro
        residual.array_w[owned:] -= self.demands(x) + self.capacity * rise

    @property
    def diagonal(self) -> np.ndarray:
        """The owned diagonal of the first two blocks, then that of the Schur complement."""
        return self._diagonal.entries

    @cached_property
    @PETSc.Log.EventDecorator("BiotDiagonal")
    def _diagonal(self) -> Diagonal:
        layout, owned = self.layout, self.layout.owned
        local = np.zeros(layout.size)
        layout.kernels.add_diagonal(cells=self.cells, count=layout.cell_count, diagonal=local)
        layout.cell_ghosts.add(local)
        entries = np.concatenate([local[:owned] * self.basis**2, self.capacity])
        if self.extra:
            entries += abs(self.extra.getDiagonal().array_r)
        local[:owned] = self.basis**2 * reciprocal(entries[:owned])
        layout.cell_ghosts.fill(local)
        cells, ones = slice(layout.cell_count), np.ones(layout.dim + 1)
        if self.stored:
            terms = self.stored.couplings[cells] ** 2 * local[layout.dofs[cells]]
            rooms, flows = (part.sum(axis=1) for part in np.split(terms, [-len(ones)], axis=1))
        else:
            rooms = self._alphas[cells] ** 2 * (local[layout.solid_facets[cells]] @ ones)
            flows = local[layout.fluid_facets[cells]] @ ones
        return self._completed(entries, rooms + entries[owned:], flows)

    def _completed(self, entries: np.ndarray, rooms: np.ndarray, flows: np.ndarray) -> Diagonal:
        entries[self.layout.owned :] = rooms + flows
        entries[self.fixed_rows] = 1
        return Diagonal(entries, rooms, flows)

    def with_dt(self, dt: float) -> "BiotOperator":
        """The operator for another step, if there is no `extra`."""
        layout, material = self.layout, self.coefficients
        other = BiotOperator(layout, self.fixed, material, dt, None, self.drag, self.stored)
        if self.dt > 0:
            entries, rooms, flows = self._diagonal
            entries, growth = entries.copy(), dt / self.dt
            entries[layout.solid_count : layout.owned] *= growth
            other._diagonal = self._completed(entries, rooms, growth * flows)
        return other

    def flow_shares(self) -> np.ndarray:
        """The share of each entry of `diagonal` that grows with dt, if there is no `extra`."""
        owned, shares = self.layout.owned, np.zeros(len(self.diagonal))
        shares[self.layout.solid_count : owned] = 1
        # Only Darcy's law has a share of one.
        shares[owned:] = (self._diagonal.flows * reciprocal(self.diagonal[owned:])).clip(
            max=1 - 1e-15
        )
        shares[self.fixed_rows] = 0
        return shares

    def inflows(self, x: np.ndarray) -> np.ndarray:
        """What the fluxes of x add to each cell's row of the product."""
        owned, first = self.layout.owned, self.layout.solid_count
        self._x[:first] = 0
        np.multiply(x[first:owned], self.basis[first:], out=self._x[first:owned])
        return -self.demands(self._x[:owned])


class CondensedOperator(CellOperator):
    """The positive definite operator that is left when the pressure is eliminated.

    It acts on the layout's unknowns, which must be zero where they are fixed, and needs storage.
    """

    def mult(self, mat: PETSc.Mat | None, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.act(x, y, None, None)

    @PETSc.Log.EventDecorator("BiotLevelMult")
    def act(
        self, x: PETSc.Vec, y: PETSc.Vec, pressure: np.ndarray | None, mass: np.ndarray | None
    ) -> None:
        """Multiply. With a pressure nothing is eliminated, and `mass` gets the last rows."""
        layout = self.layout
        source = layout.with_ghosts(x.array_r, layout.cell_ghosts)
        y.set(0)
        with layout.adding_to(y.array_w, layout.cell_ghosts) as sums:
            self._add_action(x=source, pressure=pressure, y=sums, mass=mass)
        y.array_w[self.fixed_rows] = 0
        if self.extra:
            self.extra.multAdd(x, y, y)

    def with_more_capacity(self, capacity: np.ndarray) -> "CondensedOperator":
        """The operator with more capacity in each owned cell."""
        layout, table = self.layout, self.properties.copy()
        table["storage"] += layout.with_halo(capacity[:, None])[:, 0] / layout.measures
        return CondensedOperator(
            layout, self.fixed, table, self.extra, self.drag, self.stored, self.dt
        )

    @cached_property
    def local_extra(self) -> csr_array | None:
        """The rows of `extra` for the local unknowns, ghosts included."""
        return self.layout.localise(self.extra) if self.extra else None

    def condense(self, mass: np.ndarray, loads: np.ndarray) -> None:
        """Move the right-hand side of the mass balance into `loads`, that of the other rows."""
        layout, kernel = self.layout, self.layout.kernels.add_pressure_loads
        with layout.adding_to(loads, layout.cell_ghosts) as sums:
            kernel(cells=self.cells, alphas=self._alphas, mass=mass, loads=sums)
        loads[self.fixed_rows] = 0

    def recover(self, mass: np.ndarray, x: np.ndarray, pressure: np.ndarray) -> None:
        """Find the pressure that goes with x, for a right-hand side of the mass balance."""
        pressure[:] = -(mass + self.demands(x)) / self.capacity

    def assemble(self, chosen: np.ndarray | None = None) -> PETSc.Mat:
        """Return the operator as a sparse matrix, with ones on the diagonal where it is fixed.

        With a mask of the local cells, leave out the others.
        """
        layout, width = self.layout, self.layout.dofs.shape[1]
        cells = np.arange(len(layout.dofs)) if chosen is None else np.flatnonzero(chosen)
        values = np.empty((len(cells), width, width))
        layout.kernels.condensed_matrices(
            cells=self.cells, chosen=cells.astype(np.int32), matrices=values
        )
        # PETSc skips negative numbers. Each rank adds the whole of its own rows.
        dofs = layout.dofs[cells]
        columns = np.where(self.fixed, -1, layout.numbers)[dofs]
        rows = np.where(dofs < layout.owned, columns, -1)
        held = incidence(dofs, layout.size)
        pattern = (held.T @ held + eye_array(layout.size, dtype=bool)).tocsr()
        matrix = layout.distribute(pattern[: layout.owned] * 0.0)
        matrix.setValuesRCV(rows, columns, values.reshape(-1, width**2), addv=True)
        fixed = layout.numbers[self.fixed_rows, None]
        matrix.setValuesRCV(fixed, fixed, np.ones(fixed.shape), addv=True)
        matrix.assemble()
        if self.extra:
            matrix.axpy(1, self.extra)
        return matrix
