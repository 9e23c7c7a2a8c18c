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


def _python(kind: str, name: str) -> Parameters:
    return {f"{kind}_type": "python", f"{kind}_python_type": f"{_PACKAGE}.{name}"}


def _prefixed(prefix: str, parameters: Parameters) -> Parameters:
    return {prefix + name: value for name, value in parameters.items()}


def _assembled_cycle(smoother: str = "VankaPC") -> Parameters:
    levels = {**_python("ksp", "DampedKSP"), "ksp_max_it": 2, **_python("pc", smoother)}
    return {
        **_prefixed("mg_levels_", levels),
        "mg_coarse_ksp_type": "preonly",
        "mg_coarse_pc_type": "lu",
        "mg_coarse_pc_factor_mat_solver_type": "mumps",
        "mg_coarse_mat_mumps_icntl_14": 200,  # room for the pivots of a saddle point
    }


def _vanka() -> Parameters:
    return {**_KRYLOV, "mat_type": "matfree", **_python("pc", "MonolithicPC"), **_assembled_cycle()}


def _braess_sarazin() -> Parameters:
    return {**_vanka(), **_assembled_cycle("BraessSarazinPC")}


def _block_triangular() -> Parameters:
    inner = {"ksp_type": "fgmres", "ksp_rtol": 1e-3, "ksp_max_it": 100}
    multigrid = {
        **inner,
        **_python("pc", "BlockMultigridPC"),
        **_prefixed("geometric_", _assembled_cycle()),
    }
    return {
        **_KRYLOV,
        "mat_type": "matfree",
        **_python("pc", "BlockTriangularPC"),
        **_prefixed("fieldsplit_displacement_", multigrid),
        **_prefixed("fieldsplit_flux_", multigrid),
        **_prefixed("fieldsplit_pressure_", {**inner, "pc_type": "gamg"}),
    }


def _elasticity() -> Parameters:
    return {**_KRYLOV, "mat_type": "aij", **_python("pc", "ElasticityPC"), **_assembled_cycle()}


PRESETS: Mapping[str, Callable[[], Parameters]] = {
    "multigrid": _multigrid,
    "vanka": _vanka,
    "braess-sarazin": _braess_sarazin,
    "block-triangular": _block_triangular,
    "direct": _direct,
    "elasticity": _elasticity,
}


def solver_parameters(name: str = "multigrid") -> Parameters:
    """Return the PETSc options of a preset, for `BiotSolver` or for any of Firedrake's solvers.

    Parameters
    ----------
    name
        "multigrid", "vanka", "braess-sarazin", "block-triangular" or "direct". "elasticity" is for
        a form in the displacement alone.
    """
    check_choice("preset", name, PRESETS)
    return {"preset": name, **PRESETS[name]()}
