"""How one linear system is solved: presets, transfers and smoothers.

The classes here are the Python types that the presets name in their PETSc options.
"""

from firedrake_biot.solvers.assembled.blocks import BlockMultigridPC, BlockTriangularPC
from firedrake_biot.solvers.assembled.braess_sarazin import BraessSarazinPC
from firedrake_biot.solvers.assembled.damped import DampedKSP
from firedrake_biot.solvers.assembled.elasticity import ElasticityPC
from firedrake_biot.solvers.assembled.monolithic import MonolithicPC
from firedrake_biot.solvers.assembled.vanka import VankaPC
from firedrake_biot.solvers.condensed import MultigridPC
from firedrake_biot.solvers.direct import DirectPC
from firedrake_biot.solvers.krylov import ScaledKSP
from firedrake_biot.solvers.sweep import SweepKSP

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
