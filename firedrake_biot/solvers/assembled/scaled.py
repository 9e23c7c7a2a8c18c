"""Matrices with a unit diagonal, so that neither pivots nor inner tolerances depend on units."""

import weakref
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from firedrake.petsc import PETSc

from firedrake_biot.errors import InputError
from firedrake_biot.solvers.assembled.unknowns import PRESSURE, Unknowns
from firedrake_biot.solvers.krylov.weights import schur_diagonal


@dataclass(frozen=True)
class Scaling:
    """What a smoother needs to know of a scaled matrix, besides its entries.

    Attributes
    ----------
    scale
        Times an owned unknown of the matrix, this is the coefficient.
    variant
        The basis in which patches have natural weights: Firedrake's, "flux", or the "paper"'s.
    fixed_stress
        For each owned cell, its volume times alpha^2 / (lambda + 2 G / d), before scaling.
    """

    unknowns: Unknowns
    scale: np.ndarray
    variant: str = "flux"
    fixed_stress: np.ndarray | None = None

    @staticmethod
    def of(solver: PETSc.KSP | PETSc.PC) -> "Scaling":
        """Return the scaling of a smoother's matrix."""
        scaling = solver.getOperators()[1].getAttr("biot_scaling")
        if scaling is None:
            raise InputError(
                f"The solver with the prefix {solver.getOptionsPrefix()!r} works only on the "
                "levels of the presets 'vanka', 'braess-sarazin', 'block-triangular' and "
                "'elasticity'. Start from one of them."
            )
        return scaling

    def attach(self, matrix: PETSc.Mat) -> PETSc.Mat:
        """Let `of` find this scaling behind a matrix, and return the matrix."""
        # The unknowns keep patches, which keep the matrix: a cycle that Python cannot see.
        matrix.setAttr("biot_scaling", replace(self, unknowns=weakref.proxy(self.unknowns)))
        return matrix

    def part(self, field: int) -> "Scaling":
        """The scaling of one field's diagonal block."""
        scale = self.scale[self.unknowns.entries(field)]
        return replace(self, unknowns=self.unknowns.part(field), scale=scale)

    def map_from(self, source: "Scaling", matrix: PETSc.Mat) -> PETSc.Mat:
        """Turn a map between coefficients into one from the unknowns of `source` to these."""
        scaled = matrix.copy()
        left, right = self.unknowns.vector(1 / self.scale), source.unknowns.vector(source.scale)
        scaled.diagonalScale(left, right)
        return scaled


def split_blocks(matrix: PETSc.Mat, unknowns: Unknowns) -> list[list[PETSc.Mat]]:
    """Return the block of a matrix for each pair of fields."""
    fields = [unknowns.rows(field) for field in unknowns.fields]
    return [[matrix.createSubMatrix(rows, columns) for columns in fields] for rows in fields]


def join_blocks(blocks: Sequence[Sequence[PETSc.Mat | None]]) -> PETSc.Mat:
    """Undo `split_blocks`. A block that is None is zero."""
    comm = next(block.comm for block in blocks[0] if block is not None)
    return PETSc.Mat().createNest(blocks, comm=comm).convert("aij")


def constrain_and_scale(matrix: PETSc.Mat, unknowns: Unknowns) -> np.ndarray:
    """Apply the Dirichlet conditions to a matrix and scale it, in place. Return the scale."""
    fixed = unknowns.fixed[unknowns.owned]
    free = unknowns.vector(~fixed)
    matrix.diagonalScale(free, free)
    matrix.axpy(1, unknowns.diagonal_matrix(fixed))
    if PRESSURE in unknowns.fields:  # whose own diagonal may vanish
        diagonal = schur_diagonal(matrix, unknowns.rows(PRESSURE))
    else:
        diagonal = abs(matrix.getDiagonal().array_r)
    scale = np.where(diagonal > 0, diagonal, 1) ** -0.5
    weights = unknowns.vector(scale)
    matrix.diagonalScale(weights, weights)
    return scale


def apply_scaled(
    inverse: PETSc.PC, weights: np.ndarray, fixed: np.ndarray, x: PETSc.Vec, y: PETSc.Vec
) -> None:
    """Precondition an unscaled residual. The weights are zero in the `fixed` rows."""
    rhs = x.duplicate()
    np.multiply(x.array_r, weights, out=rhs.array_w)
    inverse.apply(rhs, y)
    rhs.destroy()
    y.array_w[:] *= weights
    y.array_w[fixed] = x.array_r[fixed]
