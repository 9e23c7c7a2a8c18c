"""A sparse direct solve that can be trusted in any units."""

from firedrake import PCBase
from firedrake.petsc import PETSc

from firedrake_biot.errors import InputError
from firedrake_biot.solvers.krylov.weights import residual_weights
from firedrake_biot.solvers.operator.system import BiotSystem, has_null_space
from firedrake_biot.solvers.petsc.database import describe
from firedrake_biot.solvers.petsc.factorisation import retry_with_more_workspace

_SINGULAR_SHIFT = 1e-13


class DirectPC(PCBase):
    """Factorise the scaled matrix with MUMPS, with more workspace if that runs out.

    Under `ScaledKSP` the Krylov method refines the solution.

    PETSc options
    -------------
    direct_pc_type : "cholesky" (LDLᵀ) if the matrix is symmetric, or else "lu"
    direct_mat_mumps_icntl_14, ...
        Any option of that factorisation.
    """

    def initialize(self, pc: PETSc.PC) -> None:
        _, matrix = pc.getOperators()
        if "aij" not in matrix.getType():
            raise InputError(f"A direct solve needs mat_type 'aij', not {matrix.getType()!r}.")
        self.pc = PETSc.PC().create(comm=pc.comm)
        self.pc.incrementTabLevel(1, parent=pc)
        self.pc.setOptionsPrefix((pc.getOptionsPrefix() or "") + "direct_")
        self._matrix = matrix.duplicate()
        self._work = matrix.createVecLeft()
        self._kind: str | None = None
        self.update(pc)

    @PETSc.Log.EventDecorator("BiotFactorise")
    def update(self, pc: PETSc.PC) -> None:
        _, matrix = pc.getOperators()
        system = BiotSystem.of(pc)
        self._weights = residual_weights(system, matrix)
        matrix.copy(self._matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        self._matrix.diagonalScale(self._weights, self._weights)
        if has_null_space(pc):
            self._make_invertible(system)
        kind = "cholesky" if self._is_symmetric() else "lu"
        if kind != self._kind:
            self._configure(kind)
        self.pc.setUp()
        retry_with_more_workspace(self.pc)
        pc.setFailedReason(self.pc.getFailedReason())

    def _make_invertible(self, system: BiotSystem) -> None:
        """Shift each block's diagonal away from zero. The Krylov method takes the error out."""
        self._work.set(_SINGULAR_SHIFT)
        self._work.array_w[sum(V.dof_dset.size for V in system.space[:2]) :] *= -1
        self._matrix.setDiagonal(self._work, addv=True)

    def _configure(self, kind: str) -> None:
        self._kind = kind
        self.pc.setType("none")
        self.pc.setOperators(self._matrix)
        self.pc.setFailedReason(PETSc.PC.FailedReason.NOERROR)
        self.pc.setType(kind)
        self.pc.setFactorSolverType("mumps")
        self.pc.setFromOptions()

    def _is_symmetric(self) -> bool:
        """A user's extra terms need not be symmetric. One product each way tells."""
        probe, product = self._matrix.createVecs()
        probe.setRandom()
        self._matrix.mult(probe, product)
        self._matrix.multTranspose(probe, self._work)
        self._work.axpy(-1, product)
        return self._work.norm() <= 1e-10 * product.norm()

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._work.pointwiseMult(x, self._weights)
        self.pc.apply(self._work, y)
        y.pointwiseMult(y, self._weights)

    def applyTranspose(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._work.pointwiseMult(x, self._weights)
        self.pc.applyTranspose(self._work, y)
        y.pointwiseMult(y, self._weights)

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer | None = None) -> None:
        if self.initialized:
            describe(viewer, "factorisation of the scaled matrix:")
            self.pc.view(viewer)
