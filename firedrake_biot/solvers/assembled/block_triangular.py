"""The block upper-triangular preconditioner that the paper compares its multigrid with."""

import warnings

from firedrake import PCBase
from firedrake.petsc import PETSc

from firedrake_biot.errors import InputError
from firedrake_biot.model.spaces import FIELDS
from firedrake_biot.solvers.assembled.cycle import ScaledLevels
from firedrake_biot.solvers.assembled.monolithic import AssembledBase
from firedrake_biot.solvers.assembled.scaled import Scaling, join_blocks, split_blocks
from firedrake_biot.solvers.assembled.unknowns import DISPLACEMENT, FLUX, PRESSURE, prolongations
from firedrake_biot.solvers.krylov.scaled_ksp import needs_linear_preconditioner
from firedrake_biot.solvers.operator.system import has_null_space
from firedrake_biot.solvers.petsc.database import Options


class BlockTriangularPC(AssembledBase):
    """Solve for the flux, the pressure and the displacement in turn, through PCFIELDSPLIT.

    With c = alpha^2 / (lambda + 2 G / d) + 1 / M, and the pressure row negated, it inverts

        [ A_u   alpha B_u^T   0                                  ] [u]
        [ 0     c M_p         -dt B_w                            ] [p]
        [ 0     0             dt M_w + dt^2 / c (div w, div r)   ] [w]

    PETSc options
    -------------
    fieldsplit_displacement_ksp_rtol, fieldsplit_flux_pc_type, fieldsplit_pressure_ksp_type, ...
        Any option of the solvers for the diagonal blocks.

    It also has those of `AssembledBase`.
    """

    def read_options(self, options: Options) -> None:
        super().read_options(options)
        if needs_linear_preconditioner(options):
            warnings.warn(
                "The preset 'block-triangular' has Krylov methods inside, so it can break one that "
                f"is not flexible. Set -{options.prefix}scaled_ksp_type to fgmres or gcr.",
                stacklevel=2,
            )

    def build_transfers(self) -> None:
        super().build_transfers()
        self._transfers = {
            field: prolongations([each.part(field) for each in self.unknowns], self.prolongation)
            for field in (DISPLACEMENT, FLUX)
        }

    def create_inverse(
        self, pc: PETSc.PC, matrices: list[PETSc.Mat], scalings: list[Scaling]
    ) -> PETSc.PC:
        levels = [_triangular(*level) for level in zip(matrices, scalings, strict=True)]
        split = PETSc.PC().create(comm=pc.comm)
        split.incrementTabLevel(1, parent=pc)
        split.setOptionsPrefix(pc.getOptionsPrefix())
        split.setOperators(join_blocks(levels[-1]))
        split.setType("fieldsplit")
        split.setFieldSplitType(PETSc.PC.CompositeType.MULTIPLICATIVE)
        order = (FLUX, PRESSURE, DISPLACEMENT)
        split.setFieldSplitIS(*((FIELDS[field], self.unknowns[-1].rows(field)) for field in order))
        split.setUp()
        for field, solver in zip(order, split.getFieldSplitSubKSP(), strict=True):
            if field in self._transfers:
                block_levels = ScaledLevels(
                    [blocks[field][field] for blocks in levels],
                    [scaling.part(field) for scaling in scalings],
                    self._transfers[field],
                    has_null_space(pc),
                )
                solver.getOperators()[1].setAttr("biot_block_levels", block_levels)
            solver.setUp()
        return split


def _triangular(matrix: PETSc.Mat, scaling: Scaling) -> list[list[PETSc.Mat | None]]:
    """The blocks of the preconditioner, in the order and with the signs of the true operator."""
    u, w, p = DISPLACEMENT, FLUX, PRESSURE
    blocks, pressures = split_blocks(matrix, scaling.unknowns), scaling.part(p)
    capacity = scaling.fixed_stress * pressures.scale**2 - blocks[p][p].getDiagonal().array_r
    if scaling.unknowns.comm.allreduce((capacity <= 0).any()):
        raise InputError(
            "Some cells have no storage and a Biot coefficient of zero, so the pressure block is "
            "singular. Give mg_storage_shift, or the Biot modulus, a finite positive value."
        )
    compliance = pressures.unknowns.diagonal_matrix(1 / capacity)
    blocks[w][w].axpy(1, blocks[w][p].matMatMult(compliance, blocks[p][w]))
    return [
        [blocks[u][u], None, blocks[u][p]],
        [None, blocks[w][w], None],
        [None, blocks[p][w], pressures.unknowns.diagonal_matrix(-capacity)],
    ]


class BlockMultigridPC(PCBase):
    """A PCMG on the displacement or the flux block of `BlockTriangularPC`.

    PETSc options
    -------------
    geometric_pc_mg_cycle_type, geometric_mg_levels_damping, ...
        Those of the PCMG. They have a prefix so that GAMG, in its place, does not read them.
    """

    def initialize(self, pc: PETSc.PC) -> None:
        self.update(pc)

    def update(self, pc: PETSc.PC) -> None:
        levels = pc.getOperators()[1].getAttr("biot_block_levels")
        if levels is None:
            raise InputError(
                "BlockMultigridPC is for the displacement and flux blocks of the preset "
                "'block-triangular'. For a displacement alone, use the preset 'elasticity'."
            )
        self.pc = levels.create_cycle(pc, "geometric_")

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.pc.apply(x, y)

    def applyTranspose(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.apply(pc, x, y)

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer | None = None) -> None:
        if self.initialized:
            self.pc.view(viewer)
