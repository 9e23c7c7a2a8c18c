"""Check that memory stays flat over many steps, and over many solvers made and dropped.

It prints the resident memory of all ranks at ten points of each exercise. The growth is counted
over the second half, since caches fill during the first.
"""

import argparse
import gc
import os
from collections.abc import Iterator
from pathlib import Path

from firedrake import COMM_WORLD
from firedrake.petsc import PETSc

import firedrake_biot as biot
from benchmarks.footing import footing, soil, unit_mesh


def resident_megabytes() -> float:
    """Unlike the peak that `resource` gives, this can fall. It needs Linux."""
    pages = int(Path("/proc/self/statm").read_text().split()[1])
    return COMM_WORLD.allreduce(pages * os.sysconf("SC_PAGE_SIZE") / 1e6)


def steps(preset: str, refinements: int) -> Iterator[None]:
    """Step one solver, with a new dt, and so a new set-up, at every tenth step."""
    solver = biot.BiotSolver(footing(unit_mesh(2, refinements), soil()), solver_parameters=preset)
    while True:
        for dt in [1e-3] * 10 + [1e-2] * 10:
            solver.step(dt)
            yield


def solvers(preset: str, refinements: int) -> Iterator[None]:
    """Make a problem and a solver on one mesh, take a step, and drop them."""
    mesh = unit_mesh(2, refinements)
    while True:
        biot.BiotSolver(footing(mesh, soil()), solver_parameters=preset).step(1.0)
        yield


def report(title: str, exercise: Iterator[None], count: int, collect: bool) -> None:
    """Run `count` rounds of an exercise."""
    sizes = []
    for _ in range(10):
        for _ in range(count // 10):
            next(exercise)
        if collect:
            gc.collect()
            PETSc.garbage_cleanup(COMM_WORLD)
        sizes.append(resident_megabytes())
    growth = 1e3 * (sizes[-1] - sizes[4]) / (count / 2)
    listed = " ".join(f"{size:.0f}" for size in sizes)
    PETSc.Sys.Print(f"{count} {title}: {listed} MB, {growth:+.1f} kB for each")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("--preset", default="multigrid")
    parser.add_argument("--refinements", type=int, default=2, help="of 8 x 8 squares")
    parser.add_argument("--steps", type=int, default=1000)
    parser.add_argument("--solvers", type=int, default=100)
    parser.add_argument("--collect", action="store_true", help="collect garbage before measuring")
    options, _ = parser.parse_known_args()
    for name in vars(options):
        PETSc.Options().delValue(f"--{name}")  # or PETSc would report it as unused
    for exercise, count in [(steps, options.steps), (solvers, options.solvers)]:
        if count:
            rounds = exercise(options.preset, options.refinements)
            report(exercise.__name__, rounds, count, options.collect)
