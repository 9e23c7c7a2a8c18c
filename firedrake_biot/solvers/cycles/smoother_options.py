"""What the options of a PCMG's levels mean for our smoothers."""

import re
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager

from firedrake.petsc import PETSc

from firedrake_biot.errors import InputError
from firedrake_biot.solvers.petsc.database import Options

_TYPES = ("ksp_type", "ksp_python_type", "pc_type", "pc_python_type")
_OURS = re.compile(r"firedrake_biot\..*\.(Sweep|Damped)KSP")
# Our smoothers test no norm. These are the values, if any, that ask for what they do anyway.
_STOPPING: Mapping[str, Sequence[str]] = {
    "ksp_rtol": (),
    "ksp_atol": (),
    "ksp_divtol": (),
    "ksp_min_it": (),
    "ksp_pc_side": ("left",),
    "ksp_convergence_test": ("skip",),
    "ksp_norm_type": ("none", "unpreconditioned"),
}


@contextmanager
def smoother_options(cycle: PETSc.PC) -> Iterator[None]:
    """Give the smoothers of a PCMG their options, while it is set up.

    PETSc hides all of `mg_levels_` from the finest level once there is an option `mg_fine_`, and
    from a distinct up smoother. But that is where the presets name their smoothers.
    """
    base, database = cycle.getOptionsPrefix() or "", PETSc.Options().getAll()
    for key, value in database.items():
        if key.startswith(f"{base}mg_fine_"):
            del PETSc.Options()[key]  # PETSc's search for the prefix has counted one as used
            PETSc.Options()[key] = value
    with ExitStack() as stack:
        for level in range(1, cycle.getMGLevels()):
            down = cycle.getMGSmoother(level)  # getMGSmootherDown would split it in two
            prefixes = [f"{base}mg_levels_", f"{base}mg_levels_{level}_", down.getOptionsPrefix()]
            keys = _keys_under(prefixes, database)
            stack.enter_context(_configured(down, keys, database))
            if Options(cycle).flag("pc_mg_distinct_smoothup", False):
                down.setInitialGuessNonzero(True)  # or a W-cycle's second visit undoes its first
                keys = {name: keys[name] for name in _TYPES if name in keys}
                keys |= _keys_under([f"{prefix}up_" for prefix in prefixes], database)
                stack.enter_context(_configured(cycle.getMGSmootherUp(level), keys, database))
        yield


def _keys_under(prefixes: Sequence[str], database: Mapping[str, str]) -> dict[str, str]:
    """For each option of one smoother, its key under the last of the prefixes that has it."""
    return {
        key.removeprefix(prefix): key
        for prefix in prefixes
        for key in database
        if re.match(rf"{re.escape(prefix)}(?!\d+_|up_)", key)
    }


@contextmanager
def _configured(
    smoother: PETSc.KSP, keys: Mapping[str, str], database: Mapping[str, str]
) -> Iterator[None]:
    """Copy the options that `keys` name to a smoother's own prefix, for a while."""
    options, values = Options(smoother), {name: database[key] for name, key in keys.items()}
    kind = values.get("ksp_type")
    ours = _OURS.fullmatch(values.get("ksp_python_type") or "") if kind == "python" else None
    with ExitStack() as stack:
        for name, key in keys.items():
            if key != options.prefix + name:
                stack.enter_context(options.borrowed(name, key, values[name]))
        if ours:
            _warn_of_stopping(keys, values)
            if any(name.startswith("ksp_monitor") for name in keys):
                smoother.setPreSolve(lambda ksp, b, x: _monitor(ksp, 0, b, x))
                smoother.setPostSolve(lambda ksp, b, x: _monitor(ksp, ksp.its, b, x))
        if (values.get("ksp_python_type") or "").endswith(".SweepKSP"):
            _check_sweeps(keys, values)
            if ours:
                stack.enter_context(options.overridden("pc_type", "none"))
        yield


def _warn_of_stopping(keys: Mapping[str, str], values: Mapping[str, str]) -> None:
    for name, harmless in _STOPPING.items():
        if name in keys and str(values[name]).lower() not in harmless:
            warnings.warn(
                f"-{keys[name]} is ignored: the smoother takes a fixed number of sweeps, and tests "
                f"no norm. Set that number with -{keys[name].removesuffix(name)}ksp_max_it.",
                stacklevel=2,
            )


def _check_sweeps(keys: Mapping[str, str], values: Mapping[str, str]) -> None:
    """Check a smoother on a level that has no entries, where only `SweepKSP` can relax."""
    method, pc = values.get("ksp_type", "python"), values.get("pc_type", "none")
    advice = (
        "The preset 'multigrid' stores no matrix on its levels, and its sweeps are a KSP with no "
        "PC. To combine smoothers of your choice, use the preset 'vanka'."
    )
    if method != "python" and pc not in ("none", "python"):
        raise InputError(f"-{keys['pc_type']} {pc} needs a matrix. {advice}")
    if method != "python":
        warnings.warn(f"-{keys['ksp_type']} {method} loses the sweeps. {advice}", stacklevel=2)
    elif pc != "none":
        warnings.warn(f"-{keys['pc_type']} {pc} is ignored. {advice}", stacklevel=2)


def _monitor(smoother: PETSc.KSP, sweeps: int, b: PETSc.Vec, x: PETSc.Vec) -> None:
    """Show the monitors a residual, which the sweeps themselves never form."""
    residual = b.duplicate()
    smoother.getOperators()[0].mult(x, residual)
    residual.aypx(-1, b)
    smoother.monitor(sweeps, residual.norm())
    residual.destroy()
