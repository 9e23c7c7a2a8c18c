"""Reproduce the paper's tables and figures. Each is saved as soon as it is ready."""

import argparse
import sys
import time
from pathlib import Path

from firedrake import COMM_WORLD
from firedrake.petsc import PETSc

from demos.paper import factors, kernel, robustness, steady, transient
from demos.paper.study import Study


def main() -> None:
    """Run the parts that the command line names, or all of them."""
    parts = {
        "full-quadrature": factors.full_quadrature,
        "kernel": kernel.figures,
        "two-grid": factors.two_grid,
        "two-grid-flux": factors.two_grid_flux,
        "steady": steady.comparison,
        "breakdown": steady.breakdown,
        "steady-scaling": steady.scaling,
        "smooth": transient.smooth,
        "smooth-scaling": transient.smooth_scaling,
        "terzaghi": transient.terzaghi,
        "terzaghi-scaling": transient.terzaghi_scaling,
        "footing": robustness.footings,
    }
    parser = argparse.ArgumentParser(
        description=__doc__,
        epilog="parts:\n" + "\n".join(f"  {name:18}{part.__doc__}" for name, part in parts.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("parts", nargs="*", help="default: all")
    parser.add_argument("--quick", action="store_true", help="fewer cases, and smaller figures")
    parser.add_argument("--all-steps", action="store_true", help="as many time steps as the paper")
    parser.add_argument("--output", type=Path, default=Path("out/paper"), help="default: out/paper")
    args = parser.parse_args()
    for word in filter(lambda word: word.startswith("--"), sys.argv):
        PETSc.Options().delValue(word)  # or PETSc would report it as unused
    if unknown := [name for name in args.parts if name not in parts]:
        parser.error(f"There is no part {unknown[0]!r}. Choose from {', '.join(parts)}.")
    if COMM_WORLD.size > 1:
        parser.error("The paper's times are for one core. Run this without mpiexec.")
    args.output.mkdir(parents=True, exist_ok=True)
    study = Study(args.output, args.quick, args.all_steps)
    for name in args.parts or parts:
        began = time.process_time()
        parts[name](study)
        print(f"{name} took {time.process_time() - began:.0f} s of CPU time.", flush=True)


if __name__ == "__main__":
    main()
