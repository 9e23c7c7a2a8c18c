"""A PCMG on scaled matrices."""

from collections.abc import Sequence
from dataclasses import dataclass

from firedrake.petsc import PETSc

from firedrake_biot.solvers.assembled.scaled import Scaling
from firedrake_biot.solvers.cycles.pcmg import create_pcmg
from firedrake_biot.solvers.levels.coarsest import make_invertible

_GALERKIN_SHARE = 0.01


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
        pairs = zip(scalings[:-1], scalings[1:], self.prolongations, strict=True)
        transfers = [fine.map_from(coarse, matrix) for coarse, fine, matrix in pairs]
        self._make_coarsest_invertible(transfers[0])
        attached = [each.attach(matrix) for matrix, each in zip(matrices, scalings, strict=True)]
        return create_pcmg(pc, attached, transfers, prefix=prefix)

    def _make_coarsest_invertible(self, transfer: PETSc.Mat) -> None:
        coarsest = self.matrices[0]
        if self.scalings[0].unknowns.has_rollers:
            # A roller lets a whole facet tilt, but not its parts. So a disc could turn freely in
            # its ring on this level alone. The next level's stiffness holds it.
            galerkin = self.matrices[1].ptap(transfer)
            galerkin.scale(_GALERKIN_SHARE)
            coarsest.scale(1 - _GALERKIN_SHARE)
            coarsest.axpy(1, galerkin)
        if self.singular:
            make_invertible(coarsest)
