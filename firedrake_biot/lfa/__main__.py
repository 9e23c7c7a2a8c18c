"""Find the best dampings of a two-grid cycle, and the PETSc options that apply them.

Give the material, h and dt in any consistent units. With several values of an argument, the
dampings are the best for the worst of all the combinations.
"""

import argparse
import math
import sys
from collections.abc import Sequence
from importlib.util import find_spec
from itertools import product
from pathlib import Path
from typing import Any

from firedrake_biot.errors import InputError
from firedrake_biot.lfa import plots
from firedrake_biot.lfa.optimize import Optimum, optimize_damping
from firedrake_biot.lfa.two_grid import RELAXATIONS, SCHUR_SOLVES, VARIANTS, TwoGrid

#: What a case is made of, and the defaults, which are those of `Material`.
_QUANTITIES = {
    "youngs_modulus": None,
    "poisson_ratio": None,
    "permeability": None,
    "viscosity": None,
    "biot_coefficient": [1.0],
    "biot_modulus": [math.inf],
    "h": None,
    "dt": None,
}
#: The range that the presets are tuned for. The factor changes most from k = 1e-6 to 1e-12.
_PRESET_RANGE = {
    "youngs_modulus": [3e4],
    "poisson_ratio": [0.0, 0.2, 0.4, 0.49, 0.499, 0.4999999],
    "permeability": [1.0, 1e-4, 1e-6, 1e-8, 1e-9, 1e-10, 1e-12, 1e-16],
    "viscosity": [1.0],
    "biot_coefficient": [1.0],
    "biot_modulus": [1e6, math.inf],
    "h": [1 / 64],
    "dt": [1.0],
}
#: The storage shift that each variant of the solver has unless an option says otherwise.
_STORAGE_SHIFTS = {"flux": 0.1, "paper": 0.0}


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command. The status is 1 if no damping makes the cycle converge."""
    parser = _parser()
    args = parser.parse_args(arguments)
    try:
        if args.plot:
            _check_plot(args.plot)
        cycles = _cycles(args)
        count = args.dampings
        if count is None:
            count, _ = cycles[0].sweep_counts
        best = optimize_damping(cycles, count=count)
    except InputError as error:
        parser.error(str(error))
    print(_report(best, cycles))
    if args.plot:
        _plot(best, args.plot)
    return int(best.factor >= 1)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="python -m firedrake_biot.lfa", description=__doc__)
    add = parser.add_argument_group("material, mesh spacing and time step").add_argument
    for name, default in _QUANTITIES.items():
        text = f"default: {default[0]:g}" if default else "required"
        add(_flag(name), type=float, nargs="+", metavar="X", help=text)
    add(
        "--preset-range",
        action="store_true",
        help="take what is not given from the range that the presets are tuned for",
    )
    add = parser.add_argument_group("method").add_argument
    add("--relaxation", choices=RELAXATIONS, default="vanka", help="default: vanka")
    add("--variant", choices=VARIANTS, default="flux", help="default: flux")
    add("--schur", choices=SCHUR_SOLVES, default="jacobi", help="for Braess-Sarazin")
    add("--sweeps", type=int, metavar="N", help="before, and after, the coarse correction")
    add("--dampings", type=int, metavar="N", help="how many; default: one for each sweep")
    add(
        "--storage-shift",
        type=float,
        metavar="X",
        help="default: 0.1, or 0 for the paper's variant",
    )
    add("--domain-size", type=float, metavar="L", help="for the shift; default: 64 h")
    add("--samples", type=int, default=32, metavar="N", help="frequencies each way; default: 32")
    parser.add_argument("--plot", type=Path, metavar="FILE", help="draw the worst case in FILE")
    return parser


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _cycles(args: argparse.Namespace) -> list[TwoGrid]:
    defaults = _PRESET_RANGE if args.preset_range else _QUANTITIES
    values: dict[str, Any] = {name: getattr(args, name) or defaults[name] for name in _QUANTITIES}
    if missing := [_flag(name) for name in values if not values[name]]:
        raise InputError(f"Give {', '.join(missing)}, or use --preset-range.")
    usual_shift = _STORAGE_SHIFTS[args.variant]
    return [
        TwoGrid(
            **dict(zip(values, case, strict=True)),
            relaxation=args.relaxation,
            variant=args.variant,
            schur=args.schur,
            sweeps=None if args.sweeps is None else (args.sweeps, args.sweeps),
            storage_shift=usual_shift if args.storage_shift is None else args.storage_shift,
            domain_size=args.domain_size,
            samples=args.samples,
        )
        for case in product(*values.values())
    ]


def _report(best: Optimum, cycles: list[TwoGrid]) -> str:
    cycle, dampings = best.worst, (best.damping, best.jacobi_damping)
    lines = {"damping": ", ".join(f"{value:g}" for value in best.damping)}
    if best.jacobi_damping is not None:
        lines["Jacobi damping"] = f"{best.jacobi_damping:g}"
    lines["two-grid factor"] = f"{best.factor:.3f}"
    lines["smoothing factor"] = f"{cycle.smoothing_factor(*dampings):.3f}"
    if len(cycles) > 1:
        worst = ", ".join(f"{name}={getattr(cycle, name):.10g}" for name in _QUANTITIES)
        lines[f"worst of {len(cycles)}"] = worst
    lines["options"] = _options(best, cycles)
    if (growth := max(each.amplification(*dampings) for each in cycles)) > 1.001:
        lines["warning"] = (
            f"each sweep amplifies some error by {growth:.3f}, so these dampings are for two "
            "levels only. On more, lower them, and keep a Jacobi damping at or below 1."
        )
    return "\n".join(f"{name:<18}{text}" for name, text in lines.items())


def _options(best: Optimum, cycles: list[TwoGrid]) -> str:
    if best.factor >= 1:
        return "none: the cycle diverges."
    try:
        # The options are the same for all the cases, but the solver must be able to run each.
        found = [cycle.petsc_options(best.damping, best.jacobi_damping) for cycle in cycles]
    except InputError as error:
        return f"none. {error}"
    return " ".join(f"-biot_{name} {value}" for name, value in found[0].items())


def _check_plot(path: Path) -> None:
    if find_spec("matplotlib") is None:
        raise InputError("--plot needs Matplotlib. Install it with `pip install matplotlib`.")
    if path.suffix.lower() not in (".png", ".pdf", ".svg") or not path.parent.is_dir():
        raise InputError(f"Cannot plot to {path}. Name a .png, .pdf or .svg in an existing folder.")


def _plot(best: Optimum, path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(13, 3.8), layout="constrained")
    drawers = plots.plot_frequencies, plots.plot_spectrum, plots.plot_damping
    for draw, axes in zip(drawers, figure.subplots(1, 3), strict=True):
        draw(best.worst, best.damping, best.jacobi_damping, axes=axes)
    figure.savefig(path)


if __name__ == "__main__":
    sys.exit(main())
