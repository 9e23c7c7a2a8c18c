"""Print the default solver's iteration counts, for docs/performance.md."""

import argparse
from itertools import product
from math import inf

from firedrake.petsc import PETSc

import firedrake_biot as biot
from benchmarks.footing import footing, soil, unit_mesh
from benchmarks.hard_cases import CASES


def iterations(problem):
    solver = biot.BiotSolver(problem)
    try:
        solver.step(1.0)
    except biot.ConvergenceError:
        return inf
    return solver.iterations


def print_row(*cells):
    PETSc.Sys.Print("|", " | ".join(map(str, cells)), "|")


def footings(dim):
    """Each cell spans k from 1 to 1e-16, M finite and infinite, drained and sealed."""
    ratios = (0, 0.3, 0.499, 0.4999999)
    print_row(f"{dim}D", *(f"nu = {nu}" for nu in ratios))
    for levels in range(3, 8 - dim):
        mesh, ranges = unit_mesh(dim, levels - 1), []
        for nu in ratios:
            cases = product((1, 1e-4, 1e-6, 1e-8, 1e-16), (1e6, inf), (False, True))
            counts = [iterations(footing(mesh, soil(nu, k, m), sealed=s)) for k, m, s in cases]
            ranges.append(f"{min(counts)} to {max(counts)}")
        print_row(f"{levels} levels", *ranges)


def hard_cases(dim, refinements):
    print_row(f"{dim}D", "nu = 0.3", "nu = 0.4999")
    for name, build in CASES.items():
        print_row(name, *(iterations(build(dim, refinements, nu)) for nu in (0.3, 0.4999)))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("table", choices=["footing", "hard"])
    parser.add_argument("dim", type=int, choices=[2, 3])
    parser.add_argument("--refinements", type=int, default=3, help="of the hard cases")
    options, _ = parser.parse_known_args()
    if options.table == "footing":
        footings(options.dim)
    else:
        hard_cases(options.dim, options.refinements)
