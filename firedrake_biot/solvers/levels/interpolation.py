"""The transfers of the default cycle, which also even out the pressure within each coarse cell."""

from collections.abc import Sequence

import numpy as np
from firedrake.petsc import PETSc

from firedrake_biot.solvers.levels.block_sum import Blocks
from firedrake_biot.solvers.levels.transfer import Transfer
from firedrake_biot.solvers.operator.cellwise import CondensedOperator
from firedrake_biot.solvers.petsc.shells import shell_matrix


@PETSc.Log.EventDecorator("BiotParents")
def inverse_inside_parents(operator: CondensedOperator, transfer: Transfer) -> Blocks:
    """Invert an operator on the free fluxes inside each parent.

    The coarse level balances the mass of each parent, but not that of its children. Where the fluid
    moves freely, the eliminated pressure magnifies what sweeps leave of that imbalance, by orders
    of magnitude. These solves remove it.
    """
    layout, extra, facets = operator.layout, operator.local_extra, transfer.inner_fluid_facets
    inverses = np.empty((*facets.shape, facets.shape[1]))
    layout.kernels.invert_parents(
        cells=operator.cells,
        extra=layout.kernels.sparse(extra),
        children=transfer.children,
        facets=facets,
        fixed=operator.fixed,
        inverses=inverses,
    )
    return Blocks(layout.kernels, facets, facets, inverses, np.arange(len(facets)))


class Interpolation:
    """A prolongation for PCMG. With each correction it adds `inverse` times the last residual."""

    def __init__(
        self, transfer: Transfer, prolongation: Sequence[Blocks], inverse: Blocks | None
    ) -> None:
        self._coarse, self._fine = transfer.coarse, transfer.fine
        self._prolongation, self._inverse = prolongation, inverse

    def matrix(self) -> PETSc.Mat:
        """Wrap this as a PETSc matrix."""
        return shell_matrix(self, self._fine.owned, self._fine.comm, self._coarse.owned)

    @PETSc.Log.EventDecorator("BiotRestrict")
    def multTranspose(self, mat: PETSc.Mat, residual: PETSc.Vec, coarse: PETSc.Vec) -> None:
        self._residual = residual  # PCMG leaves it alone until it adds the correction
        coarse.set(0)
        with self._coarse.adding_to(coarse.array_w, self._coarse.cell_ghosts) as local:
            for blocks in self._prolongation:
                blocks.transposed.add_product(residual.array_r, local)

    def mult(self, mat: PETSc.Mat, coarse: PETSc.Vec, fine: PETSc.Vec) -> None:
        fine.set(0)
        self._add(coarse, fine)

    def multAdd(self, mat: PETSc.Mat, coarse: PETSc.Vec, start: PETSc.Vec, fine: PETSc.Vec) -> None:
        start.copy(fine)
        self._add(coarse, fine)
        if self._inverse is not None:
            self._inverse.add_product(self._residual.array_r, fine.array_w)

    @PETSc.Log.EventDecorator("BiotProlong")
    def _add(self, coarse: PETSc.Vec, fine: PETSc.Vec) -> None:
        local = self._coarse.with_ghosts(coarse.array_r, self._coarse.cell_ghosts)
        for blocks in self._prolongation:
            blocks.add_product(local, fine.array_w)
