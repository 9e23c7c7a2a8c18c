"""The weights that take the units out of a residual."""

import numpy as np
from firedrake.petsc import PETSc

from firedrake_biot._sparse import reciprocal
from firedrake_biot.solvers.operator.system import BiotSystem


def residual_weights(system: BiotSystem, matrix: PETSc.Mat) -> PETSc.Vec:
    """Return the weights that give every row of a residual the unit of a root of energy.

    They are the inverse roots of the diagonal, or for the pressure of that of the Schur complement.
    """
    weights = matrix.createVecLeft()
    if len(system.space) == 1:
        diagonal = abs(matrix.getDiagonal().array_r)
    elif matrix.getType() == "python":
        diagonal = system.operator().diagonal
    else:
        diagonal = schur_diagonal(matrix, system.space.dof_dset.field_ises[-1])
    weights.array_w[:] = 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1))
    return weights


def schur_diagonal(matrix: PETSc.Mat, pressures: PETSc.IS) -> np.ndarray:
    """The size of the diagonal, but in the last rows that of the Schur complement."""
    inverse = matrix.getDiagonal()
    diagonal, first = abs(inverse.array_r), matrix.getLocalSize()[0] - pressures.getLocalSize()
    inverse.array_w[:first] = reciprocal(diagonal[:first])
    inverse.array_w[first:] = 0
    coupling = matrix.createSubMatrix(pressures, None)
    starts, columns, values = coupling.getValuesCSR()
    coupling.setValuesCSR(starts, columns, values**2)
    coupling.assemble()
    diagonal[first:] += (coupling * inverse).array_r
    coupling.destroy()
    return diagonal


class Weighted:
    """An operator and a preconditioner, both seen through diagonal weights.

    Attributes
    ----------
    weighs_solution
        Whether the columns have them too. That keeps the symmetry, of which FGMRES makes no use.
    work
        A vector that any product spoils.
    """

    def __init__(self, matrix: PETSc.Mat, pc: PETSc.PC) -> None:
        self.matrix, self.pc, self.weighs_solution = matrix, pc, True
        self.weights, self.inverse, self.work = (matrix.createVecLeft() for _ in range(3))

    def mult(self, mat: PETSc.Mat | None, x: PETSc.Vec, y: PETSc.Vec) -> None:
        if self.weighs_solution:
            self.work.pointwiseMult(x, self.weights)
        self.matrix.mult(self.work if self.weighs_solution else x, y)
        y.pointwiseMult(y, self.weights)

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.work.pointwiseMult(x, self.inverse)
        nullspace = self.pc.getOperators()[0].getNullSpace()
        if nullspace.handle:
            nullspace.remove(self.work)
        self.pc.apply(self.work, y)
        if nullspace.handle:
            nullspace.remove(y)
        if self.weighs_solution:
            y.pointwiseMult(y, self.inverse)

    def unscale(self, x: PETSc.Vec) -> None:
        """Turn a solution of this system into one of the operator's own."""
        if self.weighs_solution:
            x.pointwiseMult(x, self.weights)
