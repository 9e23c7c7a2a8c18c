"""Merging a preset, a user's dict and the command line into one set of options."""

import re
import warnings
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from math import inf, nan
from typing import Any

from firedrake import MeshGeometry
from firedrake.functionspaceimpl import WithGeometry
from firedrake.petsc import PETSc
from petsctools import flatten_parameters

from firedrake_biot._memory import available_bytes
from firedrake_biot.errors import InputError, check_choice
from firedrake_biot.mesh.checks import mesh_levels
from firedrake_biot.model.spaces import mesh_of
from firedrake_biot.solvers.levels.mesh_levels import require_hierarchy
from firedrake_biot.solvers.presets import Parameters, solver_parameters

# By dimension, the unknowns from which a mesh with no hierarchy gets multigrid. From there on it is
# about as quick as "direct", or quicker, over 20 steps with 5 sizes of dt. Its first step is much
# quicker, and the factors would take gigabytes.
_MULTIGRID_FROM = {2: 1_000_000, 3: 40_000}
# In 2D, cells that are flat, in shape or in resistance, make a step up to twice as dear.
_MOST_FLAT_CELLS = 0.25
# By dimension: some unknowns, MUMPS's peak bytes for each at that size, and the power of the size
# with which those grow under nested dissection.
_MEASURED_PEAK = {2: (2.6e6, 2000, 0.1), 3: (1.1e6, 8500, 1 / 3)}
_MEMORY_MARGIN = 1.5  # for other domains, and for ranks that get more than their share

# Firedrake reads these from the dict, so PETSc never sees them used.
_READ_BY_FIREDRAKE = frozenset({"preset", "mat_type", "pmat_type", "sub_mat_type", "sub_pmat_type"})

# The options of the SNES that leave a step as it is: one solve with the present operator.
_HARMLESS_TO_SNES = re.compile(
    r"snes_(monitor|view|converged_reason|test_|error_if_not_converged|lag_preconditioner)"
)
# What `ScaledKSP` must decide itself, with the value, if any, that it has anyway.
_FIXED_BY_SCALING = {
    "ksp_norm_type": "unpreconditioned",
    "ksp_pc_side": "right",
    "scaled_ksp_norm_type": "unpreconditioned",
    "scaled_ksp_pc_side": "right",
}
# What PETSc would accept, to no effect, for the wrong one of `ScaledKSP` and the method inside.
_FOR_THE_METHOD = re.compile(r"ksp_(monitor|view|compute)_(singular_?values?|eigenvalues)$")
_FOR_THE_OUTER_KSP = re.compile(
    r"scaled_(pc_|ksp_(convergence_test|min_it|converged_(maxits|use_)|reuse_preconditioner))"
)
_ON_ANY_MESH = ("multigrid", "direct")
_TRUE = ("none", "", "true", "yes", "on", "1")  # a bare flag is None
_TOLERANCES = ("ksp_rtol", "ksp_atol", "ksp_divtol", "ksp_max_it")
_REPLACE_THE_SOLVER = frozenset({"ksp_type", "ksp_python_type", "pc_type", "pc_python_type"})
_LIMITS = ("ksp_max_it", "scaled_ksp_max_it")
_SAY_WHEN_TO_FAIL = re.compile(
    r"(scaled_)?(ksp|snes)_(max_it|convergence_test|converged_maxits|error_if_not_converged)$"
)

_NEWTON: Parameters = {
    "snes_rtol": 1e-8,
    "snes_stol": 0,
    "snes_max_it": 50,
    # A good step can raise the residual, where it changes the drag much. This allows tenfold.
    "snes_linesearch_alpha": -50,
    "snes_max_linear_solve_fail": 3,
    "ksp_gmres_restart": 200,
    "ksp_orthogonalization_cgs_refinement_type": "refine_ifneeded",
}
# Eisenstat and Walker's tolerance, with the power that keeps the convergence quadratic.
_FORCING: Parameters = {
    "snes_ksp_ew": True,
    "snes_ksp_ew_alpha": 2,
    "snes_ksp_ew_gamma": 0.3,
    "snes_ksp_ew_rtol0": 1e-2,
    "snes_ksp_ew_rtolmax": 1e-2,
}


@dataclass(frozen=True)
class Configuration:
    """The options of a solver, all without its prefix.

    Attributes
    ----------
    parameters
        Those in force.
    changed
        The names of those that are the user's own, and that PETSc should read.
    ignored
        The names of those that the user has been warned of, and that PETSc must not see.
    may_fall_back
        Whether this is our multigrid, and the user has left it open when that should give up.
    is_strengthened
        Whether the cycle is already a remedy for a stall.
    """

    parameters: Parameters
    changed: frozenset[str]
    ignored: frozenset[str]
    may_fall_back: bool = False
    is_strengthened: bool = False


def largest_factorisation(mesh: MeshGeometry) -> int:
    """Estimate the most unknowns for which the preset "direct" fits in memory now. Collective."""
    size, bytes_each, power = _MEASURED_PEAK[mesh.geometric_dimension]
    free = mesh.comm.size * available_bytes(mesh.comm) / _MEMORY_MARGIN
    return int(size * (free / (size * bytes_each)) ** (1 / (1 + power)))


def _command_line(prefix: str) -> Parameters:
    options = PETSc.Options().getAll()
    return {key.removeprefix(prefix): options[key] for key in options if key.startswith(prefix)}


def _known_types(kind: type) -> list[str]:
    return [value for name, value in vars(kind).items() if name.isupper()]


def merge_parameters(
    given: Mapping[str, Any] | str | None,
    prefix: str,
    space: WithGeometry,
    flat_share: float = 0,
    is_linear: bool = True,
) -> Configuration:
    """Return the options in force, once they have been checked.

    The key "preset" names the base. The rest of `given` goes over it, and the command line over
    both. `flat_share` is that of the cells that are flat, in shape or in resistance.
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
        if "ksp_max_it" in chosen and "ksp_python_type" not in chosen:
            changes["ksp_max_it"] = chosen["ksp_max_it"]  # typed, and not copied with the preset
        chosen = {"preset": chosen["preset"], **changes}
    chosen |= _command_line(prefix)
    _check_numbers(chosen, prefix)

    mesh = mesh_of(space)
    if "preset" not in chosen and len(mesh_levels(mesh)) == 1:
        limit = largest_factorisation(mesh)
        if mesh.geometric_dimension == 3 or flat_share <= _MOST_FLAT_CELLS:
            limit = min(limit, _MULTIGRID_FROM[mesh.geometric_dimension])
        is_large = space.dim() >= limit
        chosen["preset"] = _implied_preset(chosen) or ("multigrid" if is_large else "direct")
    parameters = _preset_under(chosen)
    if chosen.get("pc_type", "python") == "python" and parameters["preset"] not in _ON_ANY_MESH:
        require_hierarchy(mesh)
    _check_words(parameters | chosen, chosen, prefix)
    _check_preconditioners(parameters | chosen, prefix)
    checkable = [key for key in chosen if is_linear or not key.startswith("snes_")]
    ignored = _ignored(parameters | chosen, checkable, prefix)
    chosen = {key: value for key, value in chosen.items() if key not in ignored}
    parameters |= chosen
    if is_linear:  # Newton's method checks every answer itself, in the scaled norm
        _check_stopping(parameters, prefix)
    may_fall_back = parameters["preset"] == "multigrid" and not any(
        key in _REPLACE_THE_SOLVER or _SAY_WHEN_TO_FAIL.match(key) for key in chosen
    )
    return Configuration(parameters, frozenset(chosen) - _READ_BY_FIREDRAKE, ignored, may_fall_back)


def newton_parameters(options: Configuration) -> Parameters:
    """The options in force, for a SNES whose equations are scaled already."""
    parameters = dict(options.parameters)
    if parameters["ksp_type"] == "python":
        del parameters["ksp_python_type"]
        parameters["ksp_type"] = "fgmres"
    if "ksp_max_it" not in options.changed:  # even a factorisation only approximates the Jacobian
        parameters["ksp_max_it"] = solver_parameters()["ksp_max_it"]
    inner = {
        key.removeprefix("scaled_"): parameters[key]
        for key in options.changed
        if key.startswith("scaled_")
    }
    forcing = {} if "ksp_rtol" in options.changed | inner.keys() else _FORCING
    return _NEWTON | forcing | parameters | inner


def _implied_preset(chosen: Parameters) -> str | None:
    """The preset that a user's options are meant for, on a mesh with no hierarchy, if they tell."""
    if str(chosen.get("pc_python_type")).endswith(".MultigridPC"):
        return "multigrid"
    if chosen.keys() & {"pc_type", "pc_python_type"}:
        return "direct"
    for_multigrid = any(key.startswith(("mg_", "pc_mg_")) for key in chosen)
    if for_multigrid != any(key.startswith("direct_") for key in chosen):
        return "multigrid" if for_multigrid else "direct"
    # These are harmless around a factorisation, but multigrid might fail or stop too soon.
    few = solver_parameters("direct")["ksp_max_it"]
    needs_factors = (
        "ksp_type" in chosen
        or chosen.get("ksp_scaling") == "none"
        or not str(chosen.get("scaled_ksp_type", "fgmres")).endswith(("gmres", "gcr"))
        or any(int(chosen[key]) <= few for key in _LIMITS if key in chosen)
    )
    return "direct" if needs_factors else None


def _preset_under(chosen: Parameters) -> Parameters:
    """The options of the chosen preset, less those of the parts that the user has replaced."""
    preset = solver_parameters(chosen.get("preset", "multigrid"))
    if chosen.get("pc_type", "python") != "python":
        # PETSc's own preconditioners need the entries, and GAMG would read our mg_ options.
        kept = {key: preset[key] for key in preset if key.startswith(("preset", "ksp_"))}
        return kept | {"mat_type": "aij"}
    for key, value in chosen.items():
        if _is_option(key, "pc_type") and value in ("ilu", "icc"):  # which MUMPS does not have
            preset.pop(key.removesuffix("type") + "factor_mat_solver_type", None)
    return preset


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
    for key in chosen:
        if _is_option(key, "pc_mg_galerkin") and parameters[key] not in (None, "", True, False):
            values = ["none", "both", "pmat", "mat", "true", "false"]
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


def _check_preconditioners(parameters: Parameters, prefix: str) -> None:
    """Refuse those that would crash for want of a part of Firedrake's own multigrid."""
    if parameters["pc_type"] == "mg":
        raise InputError(
            f"-{prefix}pc_type mg has no transfers for these spaces. Leave it out: the presets "
            "'multigrid' and 'vanka' are a PCMG, and take its options pc_mg_ and mg_."
        )
    if not str(parameters.get("pc_python_type")).startswith("firedrake_biot."):
        return
    for key, value in parameters.items():
        name = value.__module__ if isinstance(value, type) else str(value)
        if key.endswith("_pc_python_type") and name.startswith("firedrake."):
            raise InputError(
                f"-{prefix}{key} is {value}, which needs a form. The levels and blocks of the "
                "presets have none. Use one of PETSc's own types, or one of firedrake_biot.solvers."
            )


def _ignored(parameters: Parameters, chosen: Collection[str], prefix: str) -> frozenset[str]:
    """Warn of the options that would spoil the answer or do nothing, and return their names."""
    reasons = {key: why for key in chosen if (why := _why_ignored(key, parameters, prefix))}
    for key, why in reasons.items():
        warnings.warn(f"-{prefix}{key} is ignored: {why}.", stacklevel=2)
    return frozenset(reasons)


def _why_ignored(key: str, parameters: Parameters, prefix: str) -> str | None:
    value = str(parameters[key]).lower()
    if key.startswith("snes_") and not _HARMLESS_TO_SNES.match(key):
        # Newton's tests and line searches use the Euclidean norm, which in SI misses the fluid.
        if (key, value) != ("snes_type", "ksponly"):
            return (
                "a step is one linear solve with the present operator, of snes_type ksponly. "
                f"-{prefix}ksp_rtol and -{prefix}ksp_max_it say when it stops"
            )
    elif parameters["ksp_type"] == "python":
        if value != _FIXED_BY_SCALING.get(key, value):
            return (
                "the method is preconditioned on the right, and stops on the scaled norm of the "
                f"true residual. -{prefix}ksp_scaling chooses that norm"
            )
        if _FOR_THE_OUTER_KSP.match(key):
            return f"that is for the outer solver. Use -{prefix}{key.removeprefix('scaled_')}"
        if _FOR_THE_METHOD.match(key):
            return f"that is for the method inside. Use -{prefix}scaled_{key}"
        if key in _TOLERANCES and f"scaled_{key}" in parameters:
            return f"-{prefix}scaled_{key} goes over it"
    return None


def _check_stopping(parameters: Parameters, prefix: str) -> None:
    """Warn of a Krylov method that may stop on a wrong answer."""
    key = "scaled_ksp_type" if parameters["ksp_type"] == "python" else "ksp_type"
    method, pc = parameters.get(key), parameters["pc_type"]
    if pc == "python":
        pc = parameters["preset"]
    is_unchecked = method in ("preonly", "none")
    if is_unchecked and pc not in ("lu", "cholesky", "direct"):
        warnings.warn(
            f"-{prefix}{key} {method} applies the preconditioner once and never checks the "
            f"answer, which will be wrong. Leave it out, or use -{prefix}preset direct.",
            stacklevel=2,
        )
    elif key == "ksp_type" and not is_unchecked:
        warnings.warn(
            f"-{prefix}ksp_type {method} stops on a norm that depends on the units and can miss "
            f"the fluid. To change the method alone, use -{prefix}scaled_ksp_type.",
            stacklevel=2,
        )
    accepting = {"ksp_convergence_test": ("skip",), "ksp_converged_maxits": _TRUE}
    for name, values in accepting.items():
        if name in parameters and str(parameters[name]).lower() in values:
            warnings.warn(
                f"With -{prefix}{name}, a step that has not converged counts as solved.",
                stacklevel=2,
            )


def warn_of_unused(names: Collection[str], prefix: str) -> None:
    """Warn of options that nothing has read."""
    if names:
        listed = ", ".join(f"-{prefix}{name}" for name in sorted(names))
        hint = ""
        if any(re.match(r"ksp_\w*(gmres|gcr|bcgs|richardson|orthog)", name) for name in names):
            hint = f" The options of the Krylov method itself follow -{prefix}scaled_."
        warnings.warn(
            f"Nothing used the PETSc options {listed}. Check their spelling, and that they belong "
            f"to this preset: -{prefix}ksp_view shows what is in force.{hint}",
            stacklevel=2,
        )
