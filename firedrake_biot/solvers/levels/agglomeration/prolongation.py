"""The prolongation from an agglomerated level, and the matrices of that level's cells.

It keeps the flux through each coarse facet, and gives the cells of an agglomerate fixed shares of
its outflow. So a field with no divergence stays so, and neither a large lambda nor a small storage
does harm.
"""

import numpy as np
from firedrake.petsc import PETSc

from firedrake_biot.solvers.kernels import Record, sparse_record
from firedrake_biot.solvers.levels.agglomeration.coarsening import Coarsening
from firedrake_biot.solvers.petsc.shells import shell_matrix
from firedrake_biot.solvers.petsc.sparse import membership, row_of_entries

# The prolongation moves the solid's volume with fine bubbles alone, which is stiffer than the
# smooth field that the sweeps then make of it. A plain Galerkin product would lock more with each
# level, and double the iterations on four. So the coarse shear counts only this much of them.
_SOFTENING = 0.4


class Prolongation:
    """The prolongation of a `Coarsening`. Call `complete` before any other method."""

    def __init__(self, coarsening: Coarsening) -> None:
        self._coarsening, self._kernels = coarsening, coarsening.kernels
        self._fine, self._coarse = coarsening.fine_unknowns, coarsening.coarse.unknowns
        self._count = coarsening.members.shape[0]
        self._skeleton = (coarsening.skeletons[0] + coarsening.skeletons[1])[: self._fine.owned]
        self._blocks, self._records = [], []
        members = coarsening.members
        for inside, elements in zip(coarsening.insides, coarsening.coarse.elements, strict=True):
            block_start = np.append(0, np.cumsum(np.diff(inside.indptr) * elements.sizes))
            self._blocks.append(np.empty(block_start[-1]))
            tables = (members.indptr, members.indices, inside.indptr, inside.indices)
            tables = tuple(each.astype(np.int32, copy=False) for each in tables)
            insides = Record(*tables, block_start, self._blocks[-1])
            self._records.append((insides, elements.record(np.empty(0))))

    @PETSc.Log.EventDecorator("BiotGalerkin")
    def complete(self, matrices: list[np.ndarray], shares: np.ndarray) -> list[np.ndarray]:
        """Give the facets inside the agglomerates the fluxes of least energy, for one material.

        `matrices` are those of the shear and of the drag in each fine cell, and the same come back
        for the agglomerates. `shares` is each cell's part of its agglomerate's outflow.
        """
        coarsening, products = self._coarsening, []
        for field, linear in enumerate((coarsening.linear, None)):
            coarse = coarsening.coarse.elements[field]
            products.append(np.empty(coarse.matrix_start[-1]))
            self._kernels(
                "join_elements",
                coarsening.fine_elements[field].record(matrices[field]),
                self._records[field][0],
                self._count,
                shares,
                sparse_record(coarsening.skeletons[field]),
                sparse_record(linear),
                _SOFTENING,
                coarse.record(products[-1]),
                np.full(self._fine.size, -1, np.int32),
                np.full(self._coarse.size, -1, np.int32),
            )
        return products

    def matrix(self) -> PETSc.Mat:
        """Wrap this as a PETSc matrix."""
        return shell_matrix(self, self._fine.owned, self._fine.comm, self._coarse.owned)

    def assemble(self) -> PETSc.Mat:
        """Return this as a sparse matrix."""
        rows, coarsening = self._skeleton, self._coarsening
        for inside, elements, blocks in zip(
            coarsening.insides, coarsening.coarse.elements, self._blocks, strict=True
        ):
            part = elements.incidence(self._coarse.size)[row_of_entries(inside)]
            part.data = blocks
            rows = rows + membership(inside.indices, self._fine.owned) @ part
        return self._coarse.distribute(rows)

    @PETSc.Log.EventDecorator("BiotRestrict")
    def multTranspose(self, mat: PETSc.Mat, residual: PETSc.Vec, coarse: PETSc.Vec) -> None:
        local = self._skeleton.T @ residual.array_r
        for insides, elements in self._records:
            self._kernels("add_insides", insides, elements, self._count, 1, local, residual.array_r)
        self._coarse.ghosts.add(local)
        coarse.array_w[:] = local[: self._coarse.owned]

    def mult(self, mat: PETSc.Mat, coarse: PETSc.Vec, fine: PETSc.Vec) -> None:
        fine.set(0)
        self.multAdd(mat, coarse, fine, fine)

    @PETSc.Log.EventDecorator("BiotProlong")
    def multAdd(self, mat: PETSc.Mat, coarse: PETSc.Vec, start: PETSc.Vec, fine: PETSc.Vec) -> None:
        local = self._coarse.with_ghosts(coarse.array_r, self._coarse.ghosts)
        np.add(start.array_r, self._skeleton @ local, out=fine.array_w)
        for insides, elements in self._records:
            self._kernels("add_insides", insides, elements, self._count, 0, local, fine.array_w)
