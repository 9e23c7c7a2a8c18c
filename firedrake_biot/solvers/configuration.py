"""Merging a preset, a user's dict and the command line into one set of options."""

import logging
import warnings
from collections.abc import Collection, Mapping
from math import inf, nan
from typing import Any

from firedrake import MeshGeometry
from firedrake.petsc import PETSc
from petsctools import flatten_parameters

from firedrake_biot.errors import InputError, check_choice
from firedrake_biot.model.mesh import mesh_levels
from firedrake_biot.solvers.hierarchy import require_hierarchy
from firedrake_biot.solvers.presets import Parameters, solver_parameters

logger = logging.getLogger("firedrake_biot")

# Firedrake reads these from the dict, so PETSc never sees them used.
_READ_BY_FIREDRAKE = frozenset({"preset", "mat_type", "pmat_type", "sub_mat_type", "sub_pmat_type"})


def _command_line(prefix: str) -> Parameters:
    options = PETSc.Options().getAll()
    return {key.removeprefix(prefix): options[key] for key in options if key.startswith(prefix)}


def _known_types(kind: type) -> list[str]:
    return [value for name, value in vars(kind).items() if name.isupper()]


def merge_parameters(
    given: Mapping[str, Any] | str | None, prefix: str, mesh: MeshGeometry
) -> tuple[Parameters, set[str]]:
    """Return the options in force, and the names of those that do not come from a preset.

    The key "preset" names the base. The rest of `given` goes over it, and the command line over
    both.
    """
    if isinstance(given, str):
        given = {"preset": given}
    if not isinstance(given, Mapping | None):
        raise InputError(f"solver_parameters is {given!r}. Give a dict, or the name of a preset.")
    chosen = flatten_parameters(dict(given or {}))
    if "preset" in chosen:
        # Keep only the user's own changes, so that the command line can swap the preset under them.
        base = solver_parameters(chosen["preset"])
        changes = {key: value for key, value in chosen.items() if base.get(key, base) != value}
        chosen = {"preset": chosen["preset"], **changes}
    chosen |= _command_line(prefix)

    if "preset" not in chosen and len(mesh_levels(mesh)) == 1:
        chosen["preset"] = "direct"
        if mesh.comm.rank == 0 and "pc_type" not in chosen:
            logger.warning(
                "The mesh has no hierarchy, so the solver is 'direct'. For multigrid, build the "
                "problem on mesh_hierarchy(coarse_mesh, refinements)[-1]."
            )
    parameters = solver_parameters(chosen.get("preset", "multigrid"))
    if chosen.get("pc_type", "python") != "python":
        parameters["mat_type"] = "aij"  # PETSc's own preconditioners need the entries
    elif parameters["preset"] != "direct":
        require_hierarchy(mesh)
    parameters |= chosen
    _check_words(parameters, chosen, prefix)
    _check_numbers(chosen, prefix)
    _check_stopping(parameters, prefix)
    return parameters, set(chosen) - _READ_BY_FIREDRAKE


def _is_option(key: str, name: str) -> bool:
    """Say whether `key` is the option `name` of the outer solver or of any inside it."""
    return key == name or key.endswith(f"_{name}")


def _check_words(parameters: Parameters, chosen: Collection[str], prefix: str) -> None:
    """Catch misspelt values here: PETSc would stop with a long trace and no suggestion."""
    choices = {
        "snes_type": _known_types(PETSc.SNES.Type),
        "ksp_type": _known_types(PETSc.KSP.Type),
        "pc_type": _known_types(PETSc.PC.Type),
        "pc_factor_mat_solver_type": _known_types(PETSc.Mat.SolverType),
        "pc_mg_cycle_type": ["v", "w"],
        "pc_mg_type": ["multiplicative", "additive", "full", "kaskade"],
    }
    for key in chosen:
        for name, values in choices.items():
            if _is_option(key, name):
                check_choice(f"value of -{prefix}{key}:", str(parameters[key]).lower(), values)
    if parameters["ksp_type"] == "python":
        check_choice(f"value of -{prefix}mat_type:", parameters["mat_type"], ["aij", "matfree"])


def _check_numbers(chosen: Parameters, prefix: str) -> None:
    """PETSc would stop with a long trace, or take a negative number for its own loose default."""
    rules = {
        "ksp_rtol": (float, 1, "a number from 0 to below 1"),
        "ksp_atol": (float, inf, "a number, 0 or more"),
        "ksp_max_it": (int, inf, "a whole number, 0 or more"),
    }
    for key, value in chosen.items():
        for name, (kind, limit, wanted) in rules.items():
            if _is_option(key, name):
                try:
                    number = kind(str(value))
                except ValueError:
                    number = nan
                if not 0 <= number < limit:
                    raise InputError(f"-{prefix}{key} is {value!r}. Give {wanted}.")


def _check_stopping(parameters: Parameters, prefix: str) -> None:
    """Warn of a Krylov method that may stop on a wrong answer."""
    key = "scaled_ksp_type" if parameters["ksp_type"] == "python" else "ksp_type"
    method, pc = parameters.get(key), parameters["pc_type"]
    if pc == "python":
        pc = parameters["preset"]
    if method == "preonly" and pc not in ("lu", "cholesky", "direct"):
        warnings.warn(
            f"-{prefix}{key} preonly applies the preconditioner once and never checks the answer, "
            f"which will be wrong. Leave it out, or use -{prefix}preset direct.",
            stacklevel=2,
        )
    elif key == "ksp_type" and method != "preonly":
        warnings.warn(
            f"-{prefix}ksp_type {method} stops on a norm that depends on the units and can miss "
            f"the fluid. To change the method alone, use -{prefix}scaled_ksp_type.",
            stacklevel=2,
        )


def warn_of_unused(names: Collection[str], prefix: str) -> None:
    """Warn of options that nothing has read."""
    if names:
        listed = ", ".join(f"-{prefix}{name}" for name in sorted(names))
        warnings.warn(
            f"Nothing used the PETSc options {listed}. Check their spelling, and that they belong "
            f"to this preset: -{prefix}ksp_view shows what is in force.",
            stacklevel=2,
        )
