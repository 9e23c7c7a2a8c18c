"""The transfers of the default cycle, which also even out the pressure within each coarse cell."""

from collections.abc import Sequence

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from firedrake_biot.solvers.levels.block_sum import Blocks
from firedrake_biot.solvers.levels.transfer import Transfer
from firedrake_biot.solvers.operator.cellwise import CondensedOperator
from firedrake_biot.solvers.petsc.shells import shell_matrix

_ROUNDING = 1e-9  # storages that differ by less are equal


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


def _passing_fluxes(
    coarse: CondensedOperator, fine: CondensedOperator, transfer: Transfer, inverse: Blocks
) -> Blocks | None:
    """The fluxes inside each parent that even out the pressure of a unit demand, if any has to."""
    layout, children, facets = fine.layout, transfer.children.T.copy(), transfer.inner_fluid_facets
    storages = fine.properties["storage"][children]
    is_uneven = storages.max(axis=0) > (1 + _ROUNDING) * storages.min(axis=0)
    # A parent that leaks has less than its children's mean, and `add_leakage` says why.
    own = coarse.properties["storage"][: len(facets)]
    is_uneven &= own > (1 - _ROUNDING) * storages.mean(axis=0)
    if not layout.comm.allreduce(is_uneven.any(), MPI.LOR):
        return None
    shares, volumes = np.empty_like(fine.capacity), layout.measures[children]
    shares[children] = is_uneven * volumes / volumes.sum(axis=0)
    loads, fluxes = np.zeros((2, layout.owned))
    fine.condense(shares, loads)
    inverse.add_product(loads, fluxes)
    parents, facets = np.flatnonzero(is_uneven), facets[is_uneven]
    kinds = np.arange(len(parents))
    return Blocks(layout.kernels, facets, parents[:, None], fluxes[facets, None], kinds)


class ParentSolves:
    """What a coarse correction adds to the fluxes inside each parent, between two operators.

    That is their solve for the residual. And where the storage of a parent's children differs, the
    same divergence would give them unequal pressures. So some fluid passes between them.
    """

    def __init__(
        self, coarse: CondensedOperator, fine: CondensedOperator, transfer: Transfer
    ) -> None:
        self._coarse, self._inverse = coarse, inverse_inside_parents(fine, transfer)
        self._passing = _passing_fluxes(coarse, fine, transfer, self._inverse)

    def restrict(self, residual: np.ndarray, coarse: np.ndarray) -> None:
        """Add to a restricted residual."""
        self._residual = residual  # PCMG leaves it alone until it adds the correction
        if self._passing is not None:
            pressure = np.zeros_like(self._coarse.capacity)
            self._passing.transposed.add_product(residual, pressure)
            self._coarse.condense(-self._coarse.capacity * pressure, coarse)

    def prolong(self, coarse: np.ndarray, fine: np.ndarray) -> None:
        """Add to a prolonged correction."""
        self._inverse.add_product(self._residual, fine)
        if self._passing is not None:
            self._passing.add_product(self._coarse.demands(coarse), fine)


class Interpolation:
    """A prolongation for PCMG, with any `ParentSolves`."""

    def __init__(
        self, transfer: Transfer, prolongation: Sequence[Blocks], parents: ParentSolves | None
    ) -> None:
        self._coarse, self._fine = transfer.coarse, transfer.fine
        self._prolongation, self._parents = prolongation, parents

    def matrix(self) -> PETSc.Mat:
        """Wrap this as a PETSc matrix."""
        return shell_matrix(self, self._fine.owned, self._fine.comm, self._coarse.owned)

    @PETSc.Log.EventDecorator("BiotRestrict")
    def multTranspose(self, mat: PETSc.Mat, residual: PETSc.Vec, coarse: PETSc.Vec) -> None:
        coarse.set(0)
        with self._coarse.adding_to(coarse.array_w, self._coarse.cell_ghosts) as local:
            for blocks in self._prolongation:
                blocks.transposed.add_product(residual.array_r, local)
        if self._parents is not None:
            self._parents.restrict(residual.array_r, coarse.array_w)

    def mult(self, mat: PETSc.Mat, coarse: PETSc.Vec, fine: PETSc.Vec) -> None:
        fine.set(0)
        self._add(coarse, fine)

    def multAdd(self, mat: PETSc.Mat, coarse: PETSc.Vec, start: PETSc.Vec, fine: PETSc.Vec) -> None:
        start.copy(fine)
        self._add(coarse, fine)
        if self._parents is not None:
            self._parents.prolong(coarse.array_r, fine.array_w)

    @PETSc.Log.EventDecorator("BiotProlong")
    def _add(self, coarse: PETSc.Vec, fine: PETSc.Vec) -> None:
        local = self._coarse.with_ghosts(coarse.array_r, self._coarse.cell_ghosts)
        for blocks in self._prolongation:
            blocks.add_product(local, fine.array_w)
