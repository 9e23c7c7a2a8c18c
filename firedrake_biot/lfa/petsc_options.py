"""The PETSc options that make the real solver run an analysed cycle."""

from collections.abc import Mapping, Sequence

PREFIX = "biot_"
#: The storage shift that each variant of the solver has unless an option says otherwise.
DEFAULT_STORAGE_SHIFT = {"flux": 0.1, "paper": 0.0}


def solver_options(
    *,
    relaxation: str,
    variant: str,
    sweeps: int,
    storage_shift: float,
    schur: str,
    damping: Sequence[float],
    jacobi_damping: float,
) -> dict[str, str]:
    """Return the options, without their prefix."""
    options = {
        "preset": relaxation,
        "mg_variant": variant,
        "mg_storage_shift": f"{storage_shift:g}",
        "mg_levels_ksp_max_it": str(sweeps),
        "mg_levels_damping": ",".join(f"{value:g}" for value in damping),
    }
    if relaxation == "braess-sarazin":
        options["mg_levels_bsr_schur"] = schur
        if schur == "jacobi":
            options["mg_levels_bsr_jacobi_damping"] = f"{jacobi_damping:g}"
    return options


def command_line(options: Mapping[str, str]) -> str:
    """Return options as they are typed after the name of a script."""
    return " ".join(f"-{PREFIX}{name} {value}" for name, value in options.items())
