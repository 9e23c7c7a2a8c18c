"""What a step costs on stored levels, beside the closed form of the same law.

Each figure is the least of some runs, which take turns. It takes about two minutes.
"""

import argparse
from functools import partial
from time import process_time

import numpy as np

import firedrake_biot as biot
from benchmarks.footing import footing, unit_mesh
from benchmarks.measure import material
from benchmarks.sample_meshes import unstructured_mesh

FURTHER_STEPS = 3
# For each name: a mesh of some size, the sizes to warm up on and to time, and if the soil varies.
CASES = {
    "2D refined, uniform": (partial(unit_mesh, 2), 1, 5, False),
    "2D refined, varied": (partial(unit_mesh, 2), 1, 5, True),
    "2D unrefined, varied": (partial(unstructured_mesh, 2, seed=0), 8, 160, True),
    "3D refined, uniform": (partial(unit_mesh, 3, coarse=3), 1, 3, False),
    "3D refined, varied": (partial(unit_mesh, 3, coarse=2), 1, 3, True),
    "3D unrefined, varied": (partial(unstructured_mesh, 3, seed=0), 3, 14, True),
}


def time_steps(mesh, soil, operator):
    """The seconds of a first step with its set-up, of a further one, and of one with a new dt."""
    seconds, iterations, start = [], [], process_time()
    options = {"preset": "multigrid", "mg_operator": operator}
    solver = biot.BiotSolver(footing(mesh, soil), solver_parameters=options)
    for dt in [1.0] * (1 + FURTHER_STEPS) + [10.0]:
        solver.step(dt)
        seconds.append(process_time() - start)
        iterations.append(solver.iterations)
        start = process_time()
    return [seconds[0], np.mean(seconds[1:-1]), seconds[-1]], sum(iterations)


def main():
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("--runs", type=int, default=2)
    parser.add_argument("--only", default="", help="the cases with this in their name")
    arguments, _ = parser.parse_known_args()
    print("Seconds of processor time, closed form / stored (their ratio)\n")
    print("| | unknowns | first step | further step | new dt | all iterations |")
    print("|---" * 6 + "|")
    for name, (make_mesh, small, size, varied) in CASES.items():
        if arguments.only not in name:
            continue
        warm_up, mesh = make_mesh(small), make_mesh(size)
        for operator in ("auto", "stored"):
            time_steps(warm_up, material(warm_up, varied), operator)
        soil, best, counts = material(mesh, varied), {}, {}
        for operator in ("auto", "stored") * arguments.runs:
            seconds, counts[operator] = time_steps(mesh, soil, operator)
            best[operator] = np.minimum(best.get(operator, np.inf), seconds)
        cells = [f"{a:.2f} / {b:.2f} ({b / a:.2f})" for a, b in zip(*best.values(), strict=True)]
        unknowns = biot.function_space(mesh).dim()
        row = [name, f"{unknowns:,}", *cells, f"{counts['auto']} / {counts['stored']}"]
        print(f"| {' | '.join(row)} |", flush=True)


if __name__ == "__main__":
    main()
