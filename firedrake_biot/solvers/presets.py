"""Named sets of PETSc options."""

from collections.abc import Mapping
from typing import Any, TypeAlias

from firedrake_biot.errors import check_choice

Parameters: TypeAlias = dict[str, Any]

_PACKAGE = "firedrake_biot.solvers"


def _python(kind: str, name: str) -> Parameters:
    return {f"{kind}_type": "python", f"{kind}_python_type": f"{_PACKAGE}.{name}"}


def _prefixed(prefix: str, parameters: Parameters) -> Parameters:
    return {prefix + name: value for name, value in parameters.items()}


def _krylov(mat_type: str, preconditioner: str) -> Parameters:
    outer = {**_python("ksp", "ScaledKSP"), "ksp_rtol": 1e-8, "ksp_max_it": 200}
    return {**outer, "mat_type": mat_type, **_python("pc", preconditioner)}


def _assembled_cycle(smoother: str = "VankaPC") -> Parameters:
    levels = {**_python("ksp", "DampedKSP"), "ksp_max_it": 2, **_python("pc", smoother)}
    return {
        **_prefixed("mg_levels_", levels),
        "mg_coarse_ksp_type": "preonly",
        "mg_coarse_pc_type": "lu",
        "mg_coarse_pc_factor_mat_solver_type": "mumps",
        "mg_coarse_mat_mumps_icntl_14": 200,  # room for the pivots of a saddle point
    }


_BLOCK_KRYLOV = {"ksp_type": "fgmres", "ksp_rtol": 1e-3, "ksp_max_it": 100}
_BLOCK_MULTIGRID = {
    **_BLOCK_KRYLOV,
    **_python("pc", "BlockMultigridPC"),
    **_prefixed("geometric_", _assembled_cycle()),
}
PRESETS: Mapping[str, Parameters] = {
    "multigrid": {
        **_krylov("matfree", "MultigridPC"),
        **_python("mg_levels_ksp", "SweepKSP"),
        "mg_levels_pc_type": "none",
        "mg_coarse_ksp_type": "preonly",
        "mg_coarse_pc_type": "cholesky",
        "mg_coarse_pc_factor_mat_solver_type": "mumps",
    },
    "vanka": _krylov("matfree", "MonolithicPC") | _assembled_cycle(),
    "braess-sarazin": _krylov("matfree", "MonolithicPC") | _assembled_cycle("BraessSarazinPC"),
    "block-triangular": {
        **_krylov("matfree", "BlockTriangularPC"),
        **_prefixed("fieldsplit_displacement_", _BLOCK_MULTIGRID),
        **_prefixed("fieldsplit_flux_", _BLOCK_MULTIGRID),
        **_prefixed("fieldsplit_pressure_", {**_BLOCK_KRYLOV, "pc_type": "gamg"}),
    },
    "direct": _krylov("aij", "DirectPC") | {"ksp_rtol": 1e-12, "ksp_max_it": 20},
    "elasticity": _krylov("aij", "ElasticityPC") | _assembled_cycle(),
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
    return {"preset": name, **PRESETS[name]}
