"""The prolongation from an agglomerated level, and the matrices of that level's cells.

It keeps the flux through each coarse facet, and gives the cells of an agglomerate fixed shares of
its outflow. So a field with no divergence stays so, and neither a large lambda nor a small storage
does harm.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from firedrake.petsc import PETSc
from scipy.sparse import csr_array

from firedrake_biot._sparse import first_rows, membership, row_of_entries
from firedrake_biot.solvers.kernels import Record
from firedrake_biot.solvers.levels.agglomeration.coarsening import Coarsening
from firedrake_biot.solvers.operator.cycle_level import CycleLevel
from firedrake_biot.solvers.petsc.shells import shell_matrix

# The prolongation moves the solid's volume with fine bubbles alone, which is stiffer than the
# smooth field that the sweeps then make of it. A plain Galerkin product would lock more with each
# level, and double the iterations on four. So the coarse shear counts only this much of them:
# under a mesh, and under a level whose own bubbles are softened already.
_FIRST_SOFTENING, _SOFTENING = 0.3, 0.4


class Prolongation:
    """The prolongation of a `Coarsening` for one material.

    It gives the facets inside the agglomerates the fluxes of least energy.

    Parameters
    ----------
    depth
        How many agglomerated levels are finer.
    matrices
        Those of the shear and of the drag in each fine cell, as `CellTerms` has them.
    shares
        Each cell's part of its agglomerate's outflow.
    products
        Arrays to fill with the same matrices for the agglomerates.
    flows, joined_flows
        The `CellFlows.integrals` of the fine cells, and zeros to fill with the agglomerates'.
    """

    @PETSc.Log.EventDecorator("BiotGalerkin")
    def __init__(
        self,
        coarsening: Coarsening,
        depth: int,
        matrices: Sequence[np.ndarray | Record],
        shares: np.ndarray,
        products: list[np.ndarray],
        flows: np.ndarray,
        joined_flows: np.ndarray,
    ) -> None:
        self._coarsening, self._kernels = coarsening, coarsening.kernels
        self._fine, self._coarse = coarsening.fine_unknowns, coarsening.coarse.unknowns
        self._skeleton = first_rows(coarsening.skeleton_less_tilts, self._fine.owned)
        kernels = coarsening.kernels
        self._insides = [self._empty_insides(field) for field in range(2)]
        of_solid: dict[str, Any] = {"linear_flux": kernels.sparse(coarsening.fine_linear_flux)}
        of_fluid: dict[str, Any] = {"flows": flows, "joined_flows": joined_flows}
        for field, own in enumerate((of_solid, of_fluid)):
            fine, given = coarsening.fine_elements[field], matrices[field]
            kernels.join_elements(
                fine=fine.record(kernels, self._fine.size),
                matrices=given.ravel() if isinstance(given, np.ndarray) else None,
                closed_form=given if isinstance(given, Record) else None,
                insides=self._insides[field],
                products=products[field],
                shares=shares,
                softening=_SOFTENING if depth else _FIRST_SOFTENING,
                skeleton=kernels.sparse(coarsening.skeleton),
                **own,
            )

    def _empty_insides(self, field: int) -> Record:
        members, inside = self._coarsening.members, self._coarsening.insides[field]
        elements = self._coarsening.coarse.elements[field]
        block_start = np.append(0, np.cumsum(np.diff(inside.indptr) * elements.sizes))
        return self._kernels.record(
            "Insides",
            coarse=elements.record(self._kernels, self._coarse.size),
            cell_count=members.shape[1],
            size=self._fine.owned,
            cell_start=members.indptr.astype(np.int32, copy=False),
            cells=members.indices.astype(np.int32, copy=False),
            row_start=inside.indptr.astype(np.int32, copy=False),
            rows=inside.indices.astype(np.int32, copy=False),
            block_start=block_start,
            blocks=np.empty(block_start[-1]),
        )

    def matrix(self) -> PETSc.Mat:
        """Wrap this as a PETSc matrix."""
        return shell_matrix(self, self._fine.owned, self._fine.comm, self._coarse.owned)

    def assemble(self) -> PETSc.Mat:
        """Return this as a sparse matrix."""
        return self._coarse.distribute(self.local_rows()[: self._fine.owned])

    def local_rows(self) -> csr_array:
        """Return this for the unknowns of the rank's own cells."""
        rows, coarsening = self._coarsening.skeleton_less_tilts, self._coarsening
        for inside, elements, insides in zip(
            coarsening.insides, coarsening.coarse.elements, self._insides, strict=True
        ):
            part = elements.incidence(self._coarse.size)[row_of_entries(inside)]
            part.data = insides.blocks
            rows = rows + membership(inside.indices, self._fine.size) @ part
        return rows

    @PETSc.Log.EventDecorator("BiotRestrict")
    def multTranspose(self, mat: PETSc.Mat, residual: PETSc.Vec, coarse: PETSc.Vec) -> None:
        local = self._skeleton.T @ residual.array_r[: self._fine.owned]
        for insides in self._insides:
            self._kernels.restrict_insides(insides=insides, fine=residual.array_r, coarse=local)
        self._coarse.ghosts.add(local)
        coarse.array_w[: self._coarse.owned] = local[: self._coarse.owned]

    def mult(self, mat: PETSc.Mat, coarse: PETSc.Vec, fine: PETSc.Vec) -> None:
        fine.set(0)
        self.multAdd(mat, coarse, fine, fine)

    @PETSc.Log.EventDecorator("BiotProlong")
    def multAdd(self, mat: PETSc.Mat, coarse: PETSc.Vec, start: PETSc.Vec, fine: PETSc.Vec) -> None:
        local = self._coarse.with_ghosts(coarse.array_r[: self._coarse.owned], self._coarse.ghosts)
        start.copy(fine)
        fine.array_w[: self._fine.owned] += self._skeleton @ local
        for insides in self._insides:
            self._kernels.prolong_insides(insides=insides, coarse=local, fine=fine.array_w)


class WithPressure:
    """A prolongation to a level that keeps its pressure. That is constant in each agglomerate."""

    def __init__(self, prolongation: Prolongation, coarse: CycleLevel, fine: CycleLevel) -> None:
        assert fine.shift is not None
        self._prolongation, self._shift = prolongation, fine.shift
        self._coarse, self._fine = coarse, fine

    def matrix(self) -> PETSc.Mat:
        """Wrap this as a PETSc matrix."""
        return shell_matrix(self, self._fine.size, self._fine.vectors[0].comm, self._coarse.size)

    def multTranspose(self, mat: PETSc.Mat, residual: PETSc.Vec, coarse: PETSc.Vec) -> None:
        self._prolongation.multTranspose(mat, residual, coarse)
        self._coarse.add_mass(self._shift.total(residual.array_r[self._fine.owned :]), coarse)

    def mult(self, mat: PETSc.Mat, coarse: PETSc.Vec, fine: PETSc.Vec) -> None:
        fine.set(0)
        self.multAdd(mat, coarse, fine, fine)

    def multAdd(self, mat: PETSc.Mat, coarse: PETSc.Vec, start: PETSc.Vec, fine: PETSc.Vec) -> None:
        self._prolongation.multAdd(mat, coarse, start, fine)
        pressure = np.empty_like(self._coarse.operator.capacity)
        self._coarse.find_pressure(coarse, pressure)
        fine.array_w[self._fine.owned :] += pressure[self._shift.groups]
