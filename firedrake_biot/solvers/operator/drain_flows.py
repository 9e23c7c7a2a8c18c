"""Drains as the multigrid sees them: facets with a flux, and a drained boundary, on each side.

The form has eliminated the flows into the drains, which leaves terms that coarsen badly. With those
flows put back as unknowns of its own, the multigrid treats a drain as any other boundary.
"""

from collections.abc import Callable

import numpy as np
import ufl
from firedrake import MeshGeometry, assemble
from firedrake.petsc import PETSc
from scipy.sparse import csr_array

from firedrake_biot._sparse import reciprocal
from firedrake_biot.model.dirichlet import boundary_nodes
from firedrake_biot.model.drains import DrainLabel
from firedrake_biot.model.values import variables
from firedrake_biot.solvers.operator.cellwise import BiotOperator
from firedrake_biot.solvers.operator.layout import Layout
from firedrake_biot.solvers.operator.system import BiotSystem
from firedrake_biot.solvers.petsc.distribution import parallel_matrix


class DrainedLayout(Layout):
    """A layout with a second flux on some tagged facets, after the other owned unknowns.

    Attributes
    ----------
    moved
        The position here of each position of the plain layout.
    drained
        The positions of the first fluxes of those facets.
    """

    def __init__(self, mesh: MeshGeometry, is_axisymmetric: bool, tags: tuple[int, ...]) -> None:
        super().__init__(mesh, is_axisymmetric)
        self._tags, owned, size = tags, self.owned, self.size
        is_drain = self.mark(self.places[1][boundary_nodes(self.spaces[1], tags)])
        # Each flux must be owned with its cell, since the transfer works from a rank's own cells.
        facets, signs = self.fluid_facets[: self.cell_count], self.signs[: self.cell_count]
        shared = np.bincount(facets.ravel(), minlength=size)[facets] == 2
        is_second = is_drain[facets] & np.where(shared, signs < 0, facets >= owned)
        added = int(np.count_nonzero(is_second))
        starts = np.cumsum([0, *self.comm.allgather(owned + added)])
        firsts = starts[self.comm.rank] + np.arange(size, dtype=float)
        self.ghosts.fill(firsts)
        seconds = np.full(facets.shape, -1.0)
        seconds[is_second] = starts[self.comm.rank] + owned + np.arange(added)
        seconds = self.with_halo(seconds)
        is_second = seconds >= 0

        def extended(plain: np.ndarray, new: np.ndarray) -> np.ndarray:
            return np.concatenate([plain[:owned], new[:added], plain[owned:], new[added:]])

        self.numbers = extended(firsts, seconds[is_second]).astype(PETSc.IntType)
        self.basis = extended(self.basis, self.basis[self.fluid_facets[is_second]])
        is_new = extended(np.zeros(size, bool), is_second[is_second])
        self.moved = np.flatnonzero(~is_new)
        self.drained = self.moved[is_drain]
        self.dofs = self.moved[self.dofs].astype(self.dofs.dtype)
        self.fluid_facets[is_second] = np.flatnonzero(is_new)
        self.places = [self.moved[places] for places in self.places]
        self.owned, self.size, self.starts = owned + added, len(is_new), starts
        self._connect_ghosts()

    def on(self, mesh: MeshGeometry) -> "DrainedLayout":
        return DrainedLayout(mesh, self.is_axisymmetric, self._tags)


def _drain_labels(integral: ufl.Integral) -> list[DrainLabel]:
    return [each for each in variables([integral.integrand()]) if isinstance(each, DrainLabel)]


class DrainFlows:
    """The operator of a system with drains, on a `DrainedLayout`."""

    _operator: BiotOperator

    def __init__(self, system: BiotSystem, tags: tuple[int, ...]) -> None:
        self._system, self._tags = system, tags
        integrals = system.extra_form.integrals() if system.extra_form else ()
        self._others = ufl.Form([each for each in integrals if not _drain_labels(each)])
        self._plain: BiotOperator | None = None

    @classmethod
    def of(cls, system: BiotSystem) -> "DrainFlows | None":
        """Return the flows into a system's drains, if it has any."""
        integrals = system.extra_form.integrals() if system.extra_form else ()
        labels = [label for integral in integrals for label in _drain_labels(integral)]
        return cls(system, labels[0].tags) if labels else None

    def operator(self, plain: BiotOperator) -> BiotOperator:
        """Return the operator that gives `plain` when the flows into the drains are eliminated."""
        if plain is self._plain:
            return self._operator
        if self._plain is None or plain.layout is not self._plain.layout:
            self._lay_out(plain)
        extra = None
        if not self._others.empty():
            extra = assemble(self._others, bcs=self._system.bcs, mat_type="aij").petscmat
            extra = extra.ptap(self._narrowing)
        self._operator = BiotOperator(
            self._layout, self._fixed, plain.coefficients, plain.dt, extra, plain.drag, plain.stored
        )
        assert plain.extra is not None
        conductance = plain.capacity - plain.extra.getDiagonal().array_r[plain.layout.owned :]
        self._resistance = self._is_drained * reciprocal(conductance)
        self._plain = plain
        return self._operator

    def _lay_out(self, plain: BiotOperator) -> None:
        layout = DrainedLayout(plain.layout.mesh, plain.layout.is_axisymmetric, self._tags)
        self._layout = layout
        self._fixed = np.zeros(layout.size, dtype=bool)
        self._fixed[layout.moved] = plain.fixed
        self._fixed[layout.drained] = False
        owned, size = plain.layout.owned, layout.owned + layout.cell_count
        columns = np.concatenate([np.arange(owned), np.arange(layout.owned, size)])
        kept = np.flatnonzero(~np.isin(columns, layout.drained[layout.drained < owned]))
        rows = csr_array((np.ones(len(kept)), (kept, columns[kept])), shape=(len(columns), size))
        first = layout.comm.scan(size) - size
        numbers = np.arange(first, first + size, dtype=PETSc.IntType)
        self._narrowing = parallel_matrix(rows, numbers, size, layout.comm)
        self._image = self._narrowing.createVecLeft()
        facets = plain.layout.fluid_facets[: layout.cell_count]
        self._is_drained = np.isin(layout.moved[facets], layout.drained).any(axis=1)
        self._residual, self._correction = (self._narrowing.createVecRight() for _ in range(2))

    def apply(
        self, cycle: Callable[[PETSc.Vec, PETSc.Vec], None], x: PETSc.Vec, y: PETSc.Vec
    ) -> None:
        """Apply a preconditioner of `operator` to a residual of the plain one."""
        assert self._plain is not None
        self._narrowing.multTranspose(x, self._residual)
        cycle(self._residual, self._correction)
        self._narrowing.mult(self._correction, y)
        rows = self._system.fixed_rows
        y.array_w[rows] = x.array_r[rows]
        # A drain turns any noise in the pressure into a large flow. So take the pressure next to it
        # from Darcy's law, which gives the flow that the cycle found.
        self._operator.mult(None, self._correction, self._residual)
        self._plain.mult(None, y, self._image)
        first = self._plain.layout.owned
        excess = self._image.array_r[first:] - self._residual.array_r[self._layout.owned :]
        y.array_w[first:] += self._resistance * excess
