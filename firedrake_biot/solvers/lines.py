"""Exact solves on stars that are merged into lines."""

import numpy as np
from firedrake.petsc import PETSc

from firedrake_biot.solvers.anisotropy import Lines, joining_edges
from firedrake_biot.solvers.operators import CondensedOperator


class LineSolve:
    """One sparse factorisation for all the lines of one colour, which do not couple."""

    def __init__(self, matrix: PETSc.Mat, rows: np.ndarray, prefix: str) -> None:
        self.rows = rows
        numbers = (rows + matrix.getOwnershipRange()[0]).astype(PETSc.IntType)
        chosen = PETSc.IS().createGeneral(numbers, comm=matrix.comm)
        self._coupling = matrix.createSubMatrix(chosen, None)
        block = matrix.createSubMatrix(chosen, chosen)
        block.setOption(PETSc.Mat.Option.SPD, True)
        self._change, self._residual = block.createVecs()
        self.pc = PETSc.PC().create(comm=matrix.comm)
        self.pc.setOptionsPrefix(prefix)
        self.pc.setOperators(block)
        self.pc.setType("cholesky")
        # MUMPS is several times slower on thin lines, but it can follow them across ranks.
        use_cholmod = matrix.comm.size == 1 and PETSc.Sys.hasExternalPackage("suitesparse")
        self.pc.setFactorSolverType("cholmod" if use_cholmod else "mumps")
        self.pc.setFromOptions()
        self.pc.setUp()

    @PETSc.Log.EventDecorator("BiotLineSolve")
    def relax(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Make the residual zero on these lines."""
        self._coupling.mult(x, self._residual)
        self._residual.array_w[:] -= b.array_r[self.rows]
        self.pc.apply(self._residual, self._change)
        x.array_w[self.rows] -= self._change.array_r


@PETSc.Log.EventDecorator("BiotLines")
def line_solves(
    operator: CondensedOperator, stretch: float, limit: int, prefix: str
) -> list[LineSolve]:
    """Return a solve for each colour of the lines that an operator needs: usually none."""
    layout = operator.layout
    colours = [
        layout.star_unknowns(centres, flux_only) & ~operator.fixed
        for joining, flux_only in joining_edges(operator, stretch, limit)
        for centres in Lines(layout, joining).colours()
    ]
    if not colours:
        return []
    matrix = operator.assemble(np.any(colours, axis=0)[layout.dofs].any(axis=1))
    return [LineSolve(matrix, np.flatnonzero(mask[: layout.owned]), prefix) for mask in colours]
