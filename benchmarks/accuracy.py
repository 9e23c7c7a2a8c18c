"""Time the 3D footing to a known accuracy: with recovery, and with extrapolation too.

It takes ten backward Euler steps of 0.005, with c = 1. Times include making the meshes and reading
the results, with warm kernel caches.
"""

import argparse
import gc
from pathlib import Path
from time import perf_counter

import numpy as np
from matplotlib.figure import Figure

import firedrake_biot as biot
from benchmarks.footing import footing, soil, unit_mesh

YOUNG, POISSON = 2e7, 0.3
CORNER, BELOW = (0, 0, 1), (0, 0, 0.75)
# From a spectral solution with the same steps, so with no error of the mesh.
REFERENCE = {"settlement": 1.7908788e-05, "pressure": 107.32581, "stress": -612.94680}
METHODS = "cell means", "recovered", "extrapolated"


def solve(refinements):
    confined = YOUNG * (1 - POISSON) / ((1 + POISSON) * (1 - 2 * POISSON))
    material = soil(POISSON, 1 / confined, youngs_modulus=YOUNG)
    solver = biot.BiotSolver(footing(unit_mesh(3, refinements, coarse=4), material))
    solver.run(0.05, dt=0.005, progress=False)
    return solver


def probed(solver):
    below = solver.probe(BELOW)
    return {
        "settlement": -solver.probe(CORNER)["displacement"][2],
        "pressure": below["pressure"],
        "stress": below["effective_stress"][2, 2],
    }


def mean_stress(solver):
    """The mean of the cells that meet at the point, with no recovery."""
    coordinates = solver.problem.mesh.coordinates
    corners = coordinates.dat.data_ro[coordinates.cell_node_map().values]
    meet = np.isclose(corners, BELOW).all(axis=2).any(axis=1)
    return solver.effective_stress().dat.data_ro[meet, 2, 2].mean()


def timed(call):
    gc.collect()
    start = perf_counter()
    result = call()
    return perf_counter() - start, result


def errors(results):
    return [100 * abs(results[name] / value - 1) for name, value in REFERENCE.items()]


def measure(most):
    """Return the seconds and the errors in per cent, by method and mesh, and the last solver."""
    rows, runs, solver = {}, {}, None
    for n in range(1, most + 1):
        del solver
        solving, solver = timed(lambda n=n: solve(n))
        probing, results = timed(lambda solver=solver: probed(solver))
        runs[n] = solving + probing, results
        rows["cell means", n] = solving, *errors(results | {"stress": mean_stress(solver)})
        rows["recovered", n] = solving + probing, *errors(results)
        if n > 1:
            study = biot.convergence_study(lambda n: runs[n][1], [n - 1, n])
            limits = {name: each.extrapolated for name, each in study.items()}
            rows["extrapolated", n] = runs[n - 1][0] + runs[n][0], *errors(limits)
    return rows, solver


def print_costs(solver):
    calls = {
        "probe": lambda: solver.probe((0.3, 0.3, 0.6)),
        "fields()": solver.fields,
        "fields(recovered=True)": lambda: solver.fields(recovered=True),
        "error_estimate()": solver.error_estimate,
    }
    print("\n| on the finest mesh | first call | again |\n|---|---|---|")
    for name, call in calls.items():
        print(f"| {name} | {timed(call)[0]:.3f} s | {timed(call)[0]:.3f} s |")


def plot(rows, path):
    figure = Figure(figsize=(6, 3.8), layout="constrained")
    axes = figure.add_subplot(xlabel="seconds", ylabel="largest of the three errors, %")
    for method, marker in zip(METHODS, "os^", strict=True):
        points = {n: (row[0], max(row[1:])) for (name, n), row in rows.items() if name == method}
        axes.loglog(*zip(*points.values(), strict=True), marker=marker, label=method)
        for n, point in points.items():
            label = f"{2 << n}³ and " * (method == "extrapolated") + f"{4 << n}³"
            shift = 0, (-13 if method == "extrapolated" else 7)
            if method != "recovered" or n > 1:  # the first two points all but coincide
                axes.annotate(label, point, shift, textcoords="offset points", ha="center", size=8)
    axes.axhline(0.5, color="grey", linestyle=":", label="0.5%")
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter("{x:g}")
    axes.margins(0.12)
    axes.grid(True, which="both", alpha=0.2)
    axes.legend()
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=130)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--refinements", type=int, default=3, choices=(2, 3, 4), help="the most")
    parser.add_argument("--repeats", type=int, default=3, help="take the median of so many runs")
    parser.add_argument("--plot", type=Path, default=Path("out/bench/accuracy.png"))
    options = parser.parse_args()
    probed(solve(1))  # to compile the kernels
    repeats = [measure(options.refinements)[0] for _ in range(options.repeats - 1)]
    last, solver = measure(options.refinements)
    rows = {key: np.median([each[key] for each in [*repeats, last]], axis=0) for key in last}
    print("| method | cubes | seconds |", " | ".join(REFERENCE), "|\n|---|---|---|---|---|---|")
    for (method, n), (seconds, *found) in rows.items():
        shown = " | ".join(f"{error:.3f}%" for error in found)
        print(f"| {method} | {4 << n}³ | {seconds:.1f} | {shown} |")
    plot(rows, options.plot)
    print_costs(solver)


if __name__ == "__main__":
    main()
