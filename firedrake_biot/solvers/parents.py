"""A coarse correction that also evens out the pressure within each coarse cell."""

import numpy as np
from firedrake.petsc import PETSc
from scipy.sparse import coo_array

from firedrake_biot.solvers.kernels import sparse_record
from firedrake_biot.solvers.operators import CondensedOperator
from firedrake_biot.solvers.transfer import Transfer


@PETSc.Log.EventDecorator("BiotParents")
def inverse_inside_parents(operator: CondensedOperator, transfer: Transfer) -> PETSc.Mat:
    """Invert an operator on the free fluxes inside each parent. The rest is zero."""
    layout, extra, facets = operator.layout, operator.local_extra, transfer.inner_fluid_facets
    inverses = np.empty((*facets.shape, facets.shape[1]))
    layout.kernels(
        "invert_parents",
        *(operator.cells, sparse_record(extra), len(facets)),
        *(np.ascontiguousarray(transfer.children, np.int32), facets, operator.fixed),
        *(np.full(layout.size, -1, np.int32), inverses),
    )
    rows, columns = np.broadcast_arrays(facets[:, :, None], facets[:, None])
    entries = (inverses.ravel(), (rows.ravel(), columns.ravel()))
    return layout.distribute(coo_array(entries, shape=(layout.owned, layout.size)).tocsr())


class _Correction:
    def __init__(self, prolongation: PETSc.Mat, inverse: PETSc.Mat) -> None:
        self._prolongation, self._inverse = prolongation, inverse

    def mult(self, mat: PETSc.Mat, coarse: PETSc.Vec, fine: PETSc.Vec) -> None:
        self._prolongation.mult(coarse, fine)

    def multTranspose(self, mat: PETSc.Mat, residual: PETSc.Vec, coarse: PETSc.Vec) -> None:
        self._residual = residual  # PCMG leaves it alone until it adds the correction
        self._prolongation.multTranspose(residual, coarse)

    def multAdd(self, mat: PETSc.Mat, coarse: PETSc.Vec, start: PETSc.Vec, fine: PETSc.Vec) -> None:
        self._prolongation.multAdd(coarse, start, fine)
        self._inverse.multAdd(self._residual, fine, fine)


def with_parent_solves(
    prolongation: PETSc.Mat, operator: CondensedOperator, transfer: Transfer
) -> PETSc.Mat:
    """Return an interpolation for PCMG that also solves for the fluxes inside each parent.

    The coarse level balances the mass of each parent, but not that of its children. Where the fluid
    moves freely, the eliminated pressure magnifies what sweeps leave of that imbalance, by orders
    of magnitude. These solves remove it, from the same residual as the coarse level gets.
    """
    context = _Correction(prolongation, inverse_inside_parents(operator, transfer))
    matrix = PETSc.Mat().createPython(prolongation.getSizes(), context, comm=prolongation.comm)
    matrix.setUp()
    return matrix
