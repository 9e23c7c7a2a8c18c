"""Named sets of PETSc options."""

from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

from firedrake_biot.errors import check_choice

Parameters: TypeAlias = dict[str, Any]

_PACKAGE = "firedrake_biot.solvers"
_KRYLOV: Mapping[str, Any] = {
    "ksp_type": "python",
    "ksp_python_type": f"{_PACKAGE}.ScaledKSP",
    "ksp_rtol": 1e-8,
    "ksp_max_it": 200,
}


def _multigrid() -> Parameters:
    return {
        **_KRYLOV,
        "mat_type": "matfree",
        "pc_type": "python",
        "pc_python_type": f"{_PACKAGE}.MultigridPC",
        "mg_levels_ksp_type": "python",
        "mg_levels_ksp_python_type": f"{_PACKAGE}.SweepKSP",
        "mg_levels_pc_type": "none",
        "mg_coarse_ksp_type": "preonly",
        "mg_coarse_pc_type": "cholesky",
        "mg_coarse_pc_factor_mat_solver_type": "mumps",
    }


def _direct() -> Parameters:
    return {
        **_KRYLOV,
        "ksp_rtol": 1e-12,
        "ksp_max_it": 20,
        "mat_type": "aij",
        "pc_type": "python",
        "pc_python_type": f"{_PACKAGE}.DirectPC",
    }


PRESETS: Mapping[str, Callable[[], Parameters]] = {"multigrid": _multigrid, "direct": _direct}


def solver_parameters(name: str = "multigrid") -> Parameters:
    """Return the PETSc options of a preset, for `BiotSolver` or for any of Firedrake's solvers.

    Parameters
    ----------
    name
        "multigrid", "vanka", "braess-sarazin", "block-triangular" or "direct".
    """
    check_choice("preset", name, PRESETS)
    return {"preset": name, **PRESETS[name]()}
