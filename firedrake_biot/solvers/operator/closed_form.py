"""Biot's operator, applied cell by cell with no stored matrix."""

from functools import cached_property

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI
from scipy.sparse import csr_array, eye_array

from firedrake_biot.model.medium import Coefficients
from firedrake_biot.solvers.kernels import Record
from firedrake_biot.solvers.operator.layout import Layout
from firedrake_biot.solvers.petsc.sparse import reciprocal


def property_table(coefficients: Coefficients, dt: float) -> np.ndarray:
    """Lay out coefficients as the kernels want them.

    The kernels' fluid unknown is a volume, dt times the flux, so dt appears in the drag alone.
    """
    *scalars, resistivity = coefficients
    drag = resistivity.reshape(len(resistivity), resistivity.shape[1] ** 2) / (dt or 1.0)
    return np.column_stack([*scalars, drag])


def table_coefficients(table: np.ndarray, dim: int) -> Coefficients:
    """View a `property_table` by name. Its `resistivity` is already divided by dt."""
    shear, lame, alpha, storage = table[:, :4].T
    return Coefficients(shear, lame, alpha, storage, table[:, 4:].reshape(-1, dim, dim))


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

    Attributes
    ----------
    is_flat
        For each cell, whether its drag is adapted.
    """

    def __init__(
        self,
        layout: Layout,
        fixed: np.ndarray,
        properties: np.ndarray,
        extra: PETSc.Mat | None,
        drag: str = "adapted",
    ) -> None:
        self.layout, self.fixed, self.properties, self.extra = layout, fixed, properties, extra
        self.coefficients = table_coefficients(properties, layout.dim)
        self.fixed_rows = np.flatnonzero(fixed[: layout.owned])
        self.drag, self.is_flat = drag, np.zeros(len(properties), dtype=bool)
        self.cells = Record(
            layout.vertices, layout.dofs, layout.signs, layout.coordinates, properties, self.is_flat
        )
        if drag == "adapted":
            layout.kernels("mark_flat_cells", self.cells, len(properties))

    @property
    def capacity(self) -> np.ndarray:
        """The storage times the volume of each owned cell."""
        return (self.coefficients.storage * self.layout.volumes)[: self.layout.cell_count]

    def largest_lame_ratio(self) -> float:
        """The largest lambda / mu on any rank."""
        ratios = self.coefficients.lame / self.coefficients.shear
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
    ) -> None:
        properties = layout.with_fetched(property_table(coefficients, dt))
        super().__init__(layout, fixed, properties, extra, drag)
        self.dt = dt
        self.basis = np.where(fixed, 0, layout.basis)[: layout.owned]
        self.basis[layout.solid_count :] *= dt
        self._x, self._y = np.empty(layout.size), np.empty(layout.size)

    def _act(self, pressure: np.ndarray, mass: np.ndarray) -> None:
        """Take `_x` and a pressure to `_y` and the mass balance."""
        layout, x, y = self.layout, self._x, self._y
        layout.cell_ghosts.fill(x)
        y.fill(0)
        layout.kernels("add_action", self.cells, layout.cell_count, x, pressure, y, mass)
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
    def add_step(self, state: PETSc.Vec, previous: PETSc.Vec, residual: PETSc.Vec) -> None:
        """Add the action on a state, less the `stored_fluid` of another, to the free rows.

        Boundary values count, and `extra` does not.
        """
        layout, owned, mass = self.layout, self.layout.owned, np.empty((2, self.layout.cell_count))
        for row, vector, dt in ((0, previous.array_r, 0), (1, state.array_r, self.dt)):
            np.multiply(vector[:owned], layout.basis[:owned], out=self._x[:owned])
            self._x[layout.solid_count : owned] *= dt
            self._act(vector[owned:], mass[row])
        residual.array_w[:owned] += self._y[:owned] * self.basis
        residual.array_w[owned:] += mass[1] - mass[0]

    @cached_property
    @PETSc.Log.EventDecorator("BiotDiagonal")
    def diagonal(self) -> np.ndarray:
        """The owned diagonal of the first two blocks, then that of the Schur complement."""
        layout, owned = self.layout, self.layout.owned
        local = np.zeros(layout.size)
        layout.kernels("add_diagonal", self.cells, layout.cell_count, local)
        layout.cell_ghosts.add(local)
        diagonal = np.concatenate([local[:owned] * self.basis**2, self.capacity])
        if self.extra:
            diagonal += abs(self.extra.getDiagonal().array_r)
        local[:owned] = self.basis**2 * reciprocal(diagonal[:owned])
        layout.cell_ghosts.fill(local)
        cells = slice(layout.cell_count)
        alpha, ones = self.coefficients.alpha[cells], np.ones(layout.dim + 1)
        diagonal[owned:] += alpha**2 * (local[layout.solid_facets[cells]] @ ones)
        diagonal[owned:] += local[layout.fluid_facets[cells]] @ ones
        diagonal[self.fixed_rows] = 1
        return diagonal


class CondensedOperator(CellOperator):
    """The positive definite operator that is left when the pressure is eliminated.

    It acts on the layout's unknowns, which must be zero where they are fixed, and needs storage.
    """

    @PETSc.Log.EventDecorator("BiotLevelMult")
    def mult(self, mat: PETSc.Mat | None, x: PETSc.Vec, y: PETSc.Vec) -> None:
        layout = self.layout
        source = layout.with_ghosts(x.array_r, layout.cell_ghosts)
        y.set(0)
        with layout.adding_to(y.array_w, layout.cell_ghosts) as sums:
            layout.kernels("add_action", self.cells, layout.cell_count, source, None, sums, None)
        y.array_w[self.fixed_rows] = 0
        if self.extra:
            self.extra.multAdd(x, y, y)

    @cached_property
    def local_extra(self) -> csr_array | None:
        """The rows of `extra` for the local unknowns, ghosts included."""
        return self.layout.localise(self.extra) if self.extra else None

    @cached_property
    def _pressure_terms(self) -> np.ndarray:
        return np.column_stack([self.coefficients.alpha[: self.layout.cell_count], self.capacity])

    def condense(self, mass: np.ndarray, loads: np.ndarray) -> None:
        """Move the right-hand side of the mass balance into `loads`, that of the other rows."""
        layout, terms = self.layout, self._pressure_terms
        with layout.adding_to(loads, layout.cell_ghosts) as sums:
            layout.kernels("add_pressure_loads", self.cells, layout.cell_count, terms, mass, sums)
        loads[self.fixed_rows] = 0

    def recover(self, mass: np.ndarray, x: np.ndarray, pressure: np.ndarray) -> None:
        """Find the pressure that goes with x, for a right-hand side of the mass balance."""
        layout, terms = self.layout, self._pressure_terms
        local = layout.with_ghosts(x, layout.cell_ghosts)
        layout.kernels(
            "recover_pressure", self.cells, layout.cell_count, terms, mass, local, pressure
        )

    def assemble(self, chosen: np.ndarray | None = None) -> PETSc.Mat:
        """Return the operator as a sparse matrix, with ones on the diagonal where it is fixed.

        With a mask of the local cells, leave out the others.
        """
        layout, width = self.layout, self.layout.dofs.shape[1]
        cells = np.arange(len(layout.dofs)) if chosen is None else np.flatnonzero(chosen)
        values = np.empty((len(cells), width, width))
        layout.kernels("element_matrices", self.cells, cells.astype(np.int32), len(cells), values)
        # PETSc skips negative numbers. Each rank adds the whole of its own rows.
        dofs = layout.dofs[cells]
        columns = np.where(self.fixed, -1, layout.numbers)[dofs]
        rows = np.where(dofs < layout.owned, columns, -1)
        starts = np.arange(len(cells) + 1) * width
        incidence = csr_array(
            (np.ones(dofs.size, dtype=bool), dofs.ravel(), starts), (len(cells), layout.size)
        )
        pattern = (incidence.T @ incidence + eye_array(layout.size, dtype=bool)).tocsr()
        matrix = layout.distribute(pattern[: layout.owned] * 0.0)
        matrix.setValuesRCV(rows, columns, values.reshape(-1, width**2), addv=True)
        fixed = layout.numbers[self.fixed_rows, None]
        matrix.setValuesRCV(fixed, fixed, np.ones(fixed.shape), addv=True)
        matrix.assemble()
        if self.extra:
            matrix.axpy(1, self.extra, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
        return matrix
