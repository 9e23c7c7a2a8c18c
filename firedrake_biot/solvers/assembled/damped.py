"""Richardson's iteration with a different damping for each sweep."""

from firedrake.petsc import PETSc

from firedrake_biot.solvers.assembled.scaled import Scaling
from firedrake_biot.solvers.petsc.database import Options, describe


class DampedKSP:
    """Relax with `ksp_max_it` damped sweeps of the preconditioner.

    PETSc options
    -------------
    damping : the preconditioner's own default, or else 1
        One number, or several that the sweeps take in turn.
    """

    def setFromOptions(self, ksp: PETSc.KSP) -> None:
        # PETSc refuses "none" for a Python type. No norm is ever computed.
        ksp.setNormType(PETSc.KSP.NormType.PRECONDITIONED)

    def setUp(self, ksp: PETSc.KSP) -> None:
        smoother = ksp.pc.getPythonContext() if ksp.pc.getType() == "python" else None
        default = (1.0,)
        if suggest := getattr(smoother, "default_damping", None):
            scaling = Scaling.of(ksp)
            default = suggest(scaling.variant, scaling.unknowns.dim)
        self.damping = Options(ksp).numbers("damping", default)
        self._correction, self._residual = ksp.getOperators()[0].createVecs()

    def solve(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        matrix, _ = ksp.getOperators()
        for sweep in range(ksp.max_it):
            matrix.mult(x, self._residual)
            self._residual.aypx(-1, b)
            ksp.pc.apply(self._residual, self._correction)
            x.axpy(self.damping[sweep % len(self.damping)], self._correction)
        ksp.its, ksp.reason = ksp.max_it, PETSc.KSP.ConvergedReason.CONVERGED_ITS

    def view(self, ksp: PETSc.KSP, viewer: PETSc.Viewer) -> None:
        if hasattr(self, "damping"):
            describe(viewer, "damping: " + ",".join(f"{value:g}" for value in self.damping))
