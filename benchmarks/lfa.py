"""Time one two-grid factor against the eigenvalues alone, and compare with the paper's tables."""

import argparse
import sys
import time
from collections.abc import Callable

import numpy as np

from firedrake_biot import lfa
from firedrake_biot.lfa.paper_tables import BRAESS_SARAZIN, VANKA, Entry

ALLOWED_RATIO = 3.0
ALLOWED_DIFFERENCE = 0.005


def least_time(work: Callable[[int], object]) -> float:
    """Return the least CPU time of five runs, each of which is told its number."""
    times = []
    for run in range(5):
        start = time.process_time()
        work(run)
        times.append(time.process_time() - start)
    return min(times)


def speed() -> bool:
    """Print the time of a factor on 32 x 32 frequencies, and tell whether it meets the target."""
    real, imaginary = np.random.default_rng(0).standard_normal((2, 32 * 32, 40, 40))
    stacks = {"complex": real + 1j * imaginary, "real": real}
    yardsticks = {
        name: least_time(lambda _, stack=stack: np.linalg.eigvals(stack))
        for name, stack in stacks.items()
    }
    for name, seconds in yardsticks.items():
        print(f"eigvals of 1024 {name} 40 x 40 matrices: {seconds:.3f} s")
    met = True
    for relaxation, jacobi_damping in (("vanka", None), ("braess-sarazin", 1.1)):
        # Each run has a new material, so that it builds its symbols too.
        seconds = least_time(
            lambda run, relaxation=relaxation, jacobi=jacobi_damping: lfa.two_grid_factor(
                poisson_ratio=0.4 + run / 100,
                permeability=1e-8,
                relaxation=relaxation,
                damping=0.75,
                jacobi_damping=jacobi,
            )
        )
        ratios = ", ".join(f"{seconds / t:.2f} of the {name}" for name, t in yardsticks.items())
        print(f"one {relaxation} factor: {seconds:.3f} s, {ratios}")
        met &= seconds <= ALLOWED_RATIO * min(yardsticks.values())
    return met


def compare(table: tuple[Entry, ...]) -> bool:
    """Print how far the factors and optima are from a table's, and tell whether they agree."""
    errors, excesses = [], []
    for entry in table:
        cycle = entry.cycle()
        errors.append(abs(cycle.factor(entry.damping, entry.jacobi_damping) - entry.predicted))
        excesses.append(lfa.optimize_damping(cycle).factor - entry.predicted)
    print(
        f"{table[0].relaxation}, {len(table)} entries: largest difference {max(errors):.4f}; "
        f"our optimum less the paper's from {min(excesses):+.4f} to {max(excesses):+.4f}"
    )
    return max(errors + excesses) <= ALLOWED_DIFFERENCE


def main() -> int:
    """Run the benchmark. The status is 1 if a target is missed."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tables", action="store_true", help="also optimise all 72 entries")
    tables = (VANKA, BRAESS_SARAZIN) if parser.parse_args().tables else ()
    return int(not all([speed(), *map(compare, tables)]))


if __name__ == "__main__":
    sys.exit(main())
