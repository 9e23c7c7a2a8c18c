"""A PCMG on scaled matrices."""

from collections.abc import Sequence
from dataclasses import dataclass

from firedrake.petsc import PETSc

from firedrake_biot.solvers.assembled.scaled import Scaling
from firedrake_biot.solvers.options import Options

_SINGULAR_SHIFT = 1e-12


def wants_galerkin(options: Options) -> bool:
    """Read `pc_mg_galerkin`, which as in PETSc may stand without a value."""
    if "pc_mg_galerkin" not in PETSc.Options(options.prefix or None):
        return False
    return (options.text("pc_mg_galerkin", "") or "both").lower() not in ("none", "false")


@dataclass(frozen=True)
class ScaledLevels:
    """All that a cycle is made of, coarsest first.

    Attributes
    ----------
    prolongations
        They map coefficients, not scaled unknowns, and so outlive the matrices.
    singular
        Whether the problem has a null space.
    """

    matrices: Sequence[PETSc.Mat]
    scalings: Sequence[Scaling]
    prolongations: Sequence[PETSc.Mat]
    singular: bool

    def create_cycle(self, pc: PETSc.PC, prefix: str = "") -> PETSc.PC:
        """Set up a PCMG under the prefix of a preconditioner, followed by `prefix`."""
        matrices, scalings = self.matrices, self.scalings
        if self.singular:
            diagonal = matrices[0].getDiagonal()
            diagonal.scale(1 + _SINGULAR_SHIFT)
            matrices[0].setDiagonal(diagonal)
        cycle = PETSc.PC().create(comm=pc.comm)
        cycle.incrementTabLevel(1, parent=pc)
        cycle.setOptionsPrefix((pc.getOptionsPrefix() or "") + prefix)
        cycle.setOperators(matrices[-1])
        cycle.setType("mg")
        cycle.setMGLevels(len(matrices))
        for index, (matrix, scaling) in enumerate(zip(matrices, scalings, strict=True)):
            cycle.getMGSmoother(index).setOperators(scaling.attach(matrix))
        for index, prolongation in enumerate(self.prolongations, 1):
            transfer = scalings[index].map_from(scalings[index - 1], prolongation)
            cycle.setMGInterpolation(index, transfer)
        options = Options(cycle)
        with (
            options.overridden("pc_type", "mg"),
            options.overridden("pc_mg_levels", len(matrices)),
            # PCMG's own products would have empty rows for the fixed unknowns, and no scaling.
            options.overridden("pc_mg_galerkin", "none"),
        ):
            cycle.setFromOptions()
        cycle.setUp()
        return cycle
