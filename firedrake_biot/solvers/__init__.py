"""How one linear system is solved: presets, transfers and smoothers.

The classes here are the Python types that the presets name in their PETSc options.
"""

from firedrake_biot.solvers.assembled.block_triangular import BlockMultigridPC, BlockTriangularPC
from firedrake_biot.solvers.assembled.braess_sarazin import BraessSarazinPC
from firedrake_biot.solvers.assembled.damped import DampedKSP
from firedrake_biot.solvers.assembled.elasticity import ElasticityPC
from firedrake_biot.solvers.assembled.monolithic import MonolithicPC
from firedrake_biot.solvers.assembled.vanka import VankaPC
from firedrake_biot.solvers.cycles.multigrid import MultigridPC
from firedrake_biot.solvers.krylov.direct import DirectPC
from firedrake_biot.solvers.krylov.scaled_ksp import ScaledKSP
from firedrake_biot.solvers.smoothing.sweep import SweepKSP

__all__ = [
    "BlockMultigridPC",
    "BlockTriangularPC",
    "BraessSarazinPC",
    "DampedKSP",
    "DirectPC",
    "ElasticityPC",
    "MonolithicPC",
    "MultigridPC",
    "ScaledKSP",
    "SweepKSP",
    "VankaPC",
]
