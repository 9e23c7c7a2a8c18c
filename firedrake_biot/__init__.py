"""Biot poroelasticity for Firedrake, solved with monolithic multigrid.

Names are imported on first use, so that `lfa` and `exact` work where Firedrake is not installed.
"""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

_SUBPACKAGES = ("exact", "lfa")
_MODULES = {
    "BiotError": "errors",
    "CheckpointError": "errors",
    "ConvergenceError": "errors",
    "InputError": "errors",
    "MeshError": "errors",
    "cell_data": "mesh.arrays",
    "describe": "mesh.summary",
    "inside": "mesh.selection",
    "mesh_hierarchy": "mesh.hierarchy",
    "name_parts": "mesh.parts",
    "read_mesh": "mesh.formats.read",
    "split_cells": "mesh.formats.firedrake_cells",
    "Material": "model.material",
    "Law": "model.law",
    "e_log_k": "model.flow_laws",
    "kozeny_carman": "model.flow_laws",
    "BiotProblem": "model.problem",
    "Displacement": "model.conditions",
    "Drain": "model.conditions",
    "Flux": "model.conditions",
    "Leakage": "model.conditions",
    "NormalDisplacement": "model.conditions",
    "NormalTraction": "model.conditions",
    "Pressure": "model.conditions",
    "RigidPlate": "model.conditions",
    "Roller": "model.conditions",
    "TangentialDisplacement": "model.conditions",
    "Traction": "model.conditions",
    "LoadTable": "model.tables",
    "Well": "model.wells",
    "Bore": "model.bores",
    "function_space": "model.spaces",
    "bilinear_form": "model.forms",
    "linear_form": "model.forms",
    "dirichlet_bcs": "model.problem",
    "solver_parameters": "solvers.presets",
    "BiotSolver": "simulation.solver",
    "convergence_study": "simulation.convergence",
    "History": "output.history",
    "ParaViewSeries": "output.paraview",
    "Progress": "output.progress",
    "load_checkpoint": "output.checkpoint",
    "save_checkpoint": "output.checkpoint",
    "plot_deformed": "output.plots",
    "plot_field": "output.plots",
    "plot_mesh": "output.mesh_plot",
    "plot_history": "output.plots",
}

__all__ = sorted([*_MODULES, *_SUBPACKAGES])


def __getattr__(name: str) -> Any:
    if name in _SUBPACKAGES:
        return import_module(f"{__name__}.{name}")
    if name in _MODULES:
        return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
