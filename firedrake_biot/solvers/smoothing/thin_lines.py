"""Compiled solves on the lines that are thin, and that lie within one rank."""

import numpy as np
from firedrake.petsc import PETSc
from scipy.sparse import csr_array

from firedrake_biot.solvers.operator.cellwise import CondensedOperator
from firedrake_biot.solvers.operator.layout import Layout
from firedrake_biot.solvers.operator.short_edges import LineOrder
from firedrake_biot.solvers.smoothing.bands import BandFactors
from firedrake_biot.solvers.smoothing.stars import Stars

# By dimension, the thickness up to which a band is quicker than a sparse factorisation.
_THIN = {2: 16, 3: 3}


def _thin_lines(layout: Layout, joining: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return their vertices, in order along each line, and where each line starts among those."""
    lines = LineOrder(layout, joining)
    is_thin = (lines.sizes > 1) & (lines.thicknesses <= _THIN[layout.dim])
    # Lines with no ghost in their cells share no cell with one on another rank, so none must wait.
    is_thin[lines.line[layout.vertices[(layout.dofs >= layout.owned).any(axis=1)]]] = False
    vertices = lines.vertices[is_thin[lines.line[lines.vertices]]]
    return vertices, np.append(0, np.cumsum(lines.sizes[is_thin]))


class ThinLines:
    """The lines whose matrices are narrow bands.

    Attributes
    ----------
    rows, starts
        The unknowns of each line in turn, and where each line starts among those.
    order
        That of the solves. Taking every other line first saves up to half the iterations.
    has_vertex
        A mask of the local vertices that are on such a line, of whichever rank.
    """

    def __init__(self, operator: CondensedOperator, joining: np.ndarray, flux_only: bool) -> None:
        self._layout = layout = operator.layout
        vertices, vertex_starts = _thin_lines(layout, joining)
        dofs = np.empty(len(layout.coordinates), np.int32)
        dofs[layout.vertices] = layout.vertex_dofs[..., 0]
        self.has_vertex = layout.mark(dofs[vertices])[dofs]

        left_out = operator.fixed.copy()
        left_out[: layout.solid_count] |= flux_only
        stars, kernels = Stars(layout, left_out, vertices, vertex_starts), layout.kernels
        own, cells = stars.record, stars.around
        self.starts = np.append(0, np.cumsum(own.inner_count)).astype(np.int32)
        shifts = np.repeat(own.dof_start[:-1] - self.starts[:-1], own.inner_count)
        self.rows = own.dofs[np.arange(self.starts[-1]) + shifts]
        structure = (np.ones(len(cells.cell)), cells.cell, cells.cell_start)
        around = csr_array(structure, shape=(stars.count, len(layout.dofs)))
        around.sum_duplicates()
        bands = kernels.record(
            "Bands",
            count=stars.count,
            size=layout.size,
            matrix=kernels.sparse(operator.local_extra),
            cells=operator.cells,
            around=kernels.sparse(around),
            start=self.starts,
            dofs=self.rows,
        )
        self._factors = BandFactors(kernels, bands)
        self.order = np.argsort(np.arange(stars.count) % 2, kind="stable").astype(np.int32)

    @PETSc.Log.EventDecorator("BiotThinLines")
    def relax(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Make the residual zero on each line in turn."""
        ghosts = (0, self._layout.size - self._layout.owned)  # which these lines never read
        local = np.pad(x.array_r, ghosts)
        self._factors.relaxation(np.pad(b.array_r, ghosts), local)(self.order)
        x.array_w[:] = local[: self._layout.owned]
