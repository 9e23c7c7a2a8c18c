"""Split each cell's energy into the part that its change of volume decides, and the rest."""

from typing import NamedTuple

import numpy as np
from mpi4py import MPI
from scipy.sparse import csr_array

from firedrake_biot._sparse import incidence
from firedrake_biot.solvers.kernels import Record
from firedrake_biot.solvers.levels.solid_fluxes import cell_tilts, outflows
from firedrake_biot.solvers.operator.cellwise import CondensedOperator


class CellTerms(NamedTuple):
    """The terms of each owned cell of a mesh.

    Attributes
    ----------
    bulk, alpha
        The energy, and the volume of fluid, that go with a unit of the solid's outflow.
    shears
        The solid's matrix without that energy, or the `Cells` whose closed form gives it.
    shearing
        The fluid that the solid's unknowns take besides, as with a tensor for alpha, or None.
    """

    bulk: np.ndarray
    alpha: np.ndarray
    shears: np.ndarray | Record
    drags: np.ndarray
    shearing: csr_array | None = None


def cell_terms(operator: CondensedOperator) -> CellTerms:
    """Return the terms of an operator, with the whole flux of each facet as its unknown."""
    layout, count, sides = operator.layout, operator.layout.cell_count, operator.layout.dim + 1
    properties, measures = operator.properties[:count], layout.measures[:count]
    drags = np.empty((count, sides, sides))
    if operator.stored is None:
        layout.kernels.solid_and_drag(cells=operator.cells, drags=drags)
        bulk, alpha = properties["lame"] / measures, properties["alpha"].copy()
        return CellTerms(bulk, alpha, operator.cells, drags)

    solids = np.empty((count, sides**2, sides**2))
    layout.kernels.solid_and_drag(cells=operator.cells, solids=solids, drags=drags)
    bulk, alpha, rows = np.empty(count), np.empty(count), outflows(layout, operator.fixed)
    layout.kernels.take_out_bulk(
        dofs=layout.dofs,
        fixed=operator.fixed,
        outflows=rows,
        couplings=operator.stored.couplings,
        kept=2 * properties["shear"] / (layout.dim * measures),  # as the closed form does
        solids=solids,
        bulk=bulk,
        alpha=alpha,
    )
    if layout.is_axisymmetric:
        is_free = ~operator.fixed[layout.solid_facets[:count]]
        change = np.tile(np.eye(sides**2), (count, 1, 1))
        change[:, -sides:, :-sides] = -cell_tilts(layout) * is_free[..., None]
        solids = change.swapaxes(1, 2) @ solids @ change
    dofs = layout.dofs[:count, :-sides]
    couplings = ~operator.fixed[dofs] * operator.stored.couplings[:count, :-sides]
    rest = couplings - alpha[:, None] * rows
    # It counts if its energy is more than a trace of the shear's.
    counts = rest**2 > 1e-6 * operator.capacity[:, None] * abs(np.einsum("cii->ci", solids))
    shearing = None
    if layout.comm.allreduce(counts.any(), MPI.LOR):
        shearing = incidence(dofs, layout.size, rest)
    return CellTerms(bulk, alpha, solids, drags, shearing)
