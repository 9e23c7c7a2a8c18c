"""The default preconditioner: multigrid on the system with its pressure eliminated."""

from itertools import pairwise

import numpy as np
from firedrake.petsc import PETSc
from scipy.sparse import csr_array

from firedrake_biot.errors import InputError
from firedrake_biot.solvers.blocks import Blocks
from firedrake_biot.solvers.coarsest import coarsest_matrix, make_invertible
from firedrake_biot.solvers.hierarchy import coarsen_properties, shifted_properties
from firedrake_biot.solvers.interpolation import Interpolation, inverse_inside_parents
from firedrake_biot.solvers.krylov import needs_linear_preconditioner
from firedrake_biot.solvers.multigrid import MultigridBase
from firedrake_biot.solvers.operators import (
    BiotOperator,
    CondensedOperator,
    reciprocal,
    shell_matrix,
    table_coefficients,
)
from firedrake_biot.solvers.options import Options, describe
from firedrake_biot.solvers.pcmg import create_pcmg, wants_galerkin
from firedrake_biot.solvers.system import has_null_space
from firedrake_biot.solvers.transfer import Transfer

_NEARLY_INCOMPRESSIBLE = 1000  # lambda / mu, beyond which tetrahedra need twice the sweeps


def _without_zeros(matrix: PETSc.Mat) -> PETSc.Mat:
    """Firedrake stores every entry that a form could have had."""
    shape = (matrix.getLocalSize()[0], matrix.getSize()[1])
    rows = csr_array(matrix.getValuesCSR()[::-1], shape=shape)
    rows.eliminate_zeros()
    structure = (rows.indptr, rows.indices, rows.data)
    return PETSc.Mat().createAIJ(matrix.getSizes(), csr=structure, comm=matrix.comm)


class MultigridPC(MultigridBase):
    """Monolithic multigrid with no stored matrix but the coarsest, for `SweepKSP` to smooth.

    The shifted storage makes the diagonal pressure block invertible. What is left without it is
    positive definite, and a vertex star converges on it as the full Vanka patch does.

    It has the options of `MultigridBase`, and these.

    PETSc options
    -------------
    mg_storage_shift : 0.03 in 2D, 0.1 in 3D
    mg_levels_ksp_max_it : n on the finest level, 2 n on the next, then 3 n, and so on
        n is 2 in 2D. In 3D it is 4, or 8 if Poisson's ratio exceeds 0.4995 anywhere.
    mg_parent_solves : true
        Add a solve for the fluxes inside each coarse cell to the coarse correction.
    """

    cuts_drains = True

    def read_options(self, options: Options) -> None:
        super().read_options(options)
        self._solves_parents = options.flag("mg_parent_solves", True)
        # Rounding in single precision makes the cycle slightly nonlinear.
        self._precision = "double" if needs_linear_preconditioner(options) else "auto"
        if wants_galerkin(options):
            raise InputError("Galerkin coarse operators need matrices. Use the preset 'vanka'.")

    def default_shift(self) -> float:
        # In 2D the cycle is so good that a larger shift would be most of its error.
        return 0.03 if self.system.mesh.geometric_dimension == 2 else 0.1

    def _default_sweeps(self) -> list[int]:
        """The sweeps before and after the coarse correction, from the finest level down."""
        finest = 2
        if self.operator.layout.dim == 3:
            finest = 8 if self.operator.largest_lame_ratio() > _NEARLY_INCOMPRESSIBLE else 4
        # Sweeps on coarse levels cost little, and keep the iterations from growing with the levels.
        return [finest * depth for depth in range(1, len(self.levels))]

    def build_transfers(self) -> None:
        self._transfers = [level.transfer for level in self.levels if level.transfer is not None]
        self._prolongations = [
            transfer.blocks(coarse.fixed, fine.fixed, self.prolongation)
            for (coarse, fine), transfer in zip(pairwise(self.levels), self._transfers, strict=True)
        ]
        self._assembled: list[PETSc.Mat] = []

    def _assembled_prolongations(self) -> list[PETSc.Mat]:
        """Only extra terms need these, to be coarsened."""
        self._assembled = self._assembled or [
            transfer.coarse.distribute(transfer.assemble(blocks))
            for transfer, blocks in zip(self._transfers, self._prolongations, strict=True)
        ]
        return self._assembled

    def build_cycle(self, pc: PETSc.PC, operator: BiotOperator) -> None:
        table = shifted_properties(operator, self.shift)
        extras = self._split_extra(operator, table)
        if pc.comm.tompi4py().allreduce((table[:, 3] <= 0).any()):
            raise InputError(
                "Some cells have no storage, even in effect, so their pressure cannot be "
                "eliminated. Give mg_storage_shift, or the Biot modulus, a finite positive value."
            )
        tables = coarsen_properties(self.levels, table)
        coarsest, *finer = (
            CondensedOperator(level.layout, level.fixed, properties, extra, operator.drag)
            for level, properties, extra in zip(self.levels, tables, extras, strict=True)
        )
        shells = [shell_matrix(each, each.layout.owned, pc.comm) for each in finer]
        corrections = list(map(self._correction, finer, self._transfers, self._prolongations))
        matrices = [coarsest_matrix(coarsest), *shells]
        if has_null_space(pc):
            make_invertible(matrices[0])
        vectors, sweeps = [level.layout.vectors for level in self.levels], self._default_sweeps()
        with Options(pc).defaulted("mg_levels_sweep_precision", self._precision):
            self.pc = create_pcmg(pc, matrices, corrections, sweeps=sweeps, vectors=vectors)
        self._finest = finer[-1]
        self._rhs, self._solution, _ = vectors[-1]
        self._basis_of: BiotOperator | None = None

    def _correction(
        self, fine: CondensedOperator, transfer: Transfer, prolongation: list[Blocks]
    ) -> PETSc.Mat:
        solves = self._solves_parents and self.operator.dt > 0
        inverse = inverse_inside_parents(fine, transfer) if solves else None
        return Interpolation(transfer, prolongation, inverse).matrix()

    def _split_extra(self, operator: BiotOperator, table: np.ndarray) -> list[PETSc.Mat | None]:
        """Add the pressure diagonal of any extra terms to the storage, and coarsen the rest."""
        if operator.extra is None:
            return [None] * len(self.levels)
        layout = operator.layout
        leakage = -operator.extra.getDiagonal().array_r[layout.owned :].clip(max=0)
        leakage = layout.with_halo(leakage[:, None])[:, 0] / layout.volumes
        table_coefficients(table, layout.dim).storage[:] += leakage
        rows = PETSc.IS().createGeneral(layout.mixed_numbers()[0][: layout.owned], comm=layout.comm)
        extras = [_without_zeros(operator.extra.createSubMatrix(rows, rows))]
        scale = extras[0].createVecLeft()
        scale.array_w[:] = reciprocal(operator.basis)
        extras[0].diagonalScale(scale, scale)
        for prolongation in reversed(self._assembled_prolongations()):
            extras.insert(0, extras[0].ptap(prolongation))
        return list(extras)

    def cycle(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        operator = self.operator
        if self._basis_of is not operator:
            # The basis has the present dt, so that lagging leaves only the drag out of date.
            self._basis_of, self._inverse_basis = operator, reciprocal(operator.basis)
        owned, residual, correction = operator.layout.owned, x.array_r, y.array_w
        np.multiply(residual[:owned], self._inverse_basis, out=self._rhs.array_w)
        self._finest.condense(residual[owned:], self._rhs.array_w)
        self.pc.apply(self._rhs, self._solution)
        self._finest.recover(residual[owned:], self._solution.array_r, correction[owned:])
        np.multiply(self._solution.array_r, self._inverse_basis, out=correction[:owned])
        correction[operator.fixed_rows] = residual[operator.fixed_rows]

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer | None = None) -> None:
        if self.initialized:
            describe(viewer, f"mg_parent_solves: {self._solves_parents}")
        super().view(pc, viewer)
