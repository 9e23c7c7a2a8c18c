"""`Options`, at the path from which users' own smoothers import it."""

from firedrake_biot.solvers.petsc.database import Options

__all__ = ["Options"]
