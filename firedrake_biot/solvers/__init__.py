"""How one linear system is solved: presets, transfers and smoothers.

The classes here are the Python types that the presets name in their PETSc options.
"""

from firedrake_biot.solvers.condensed import MultigridPC
from firedrake_biot.solvers.direct import DirectPC
from firedrake_biot.solvers.krylov import ScaledKSP
from firedrake_biot.solvers.sweep import SweepKSP

__all__ = ["DirectPC", "MultigridPC", "ScaledKSP", "SweepKSP"]
