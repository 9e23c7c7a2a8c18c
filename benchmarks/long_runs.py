"""Whole runs of the footing in the varied material, set-up included, against MUMPS.

Each run has a process of its own. MUMPS takes four equal steps, and its later ones are taken to
cost the same as the last three.
"""

import argparse
import gc
import json
from time import perf_counter

import numpy as np
from firedrake.petsc import PETSc

import firedrake_biot as biot
from benchmarks.footing import footing, unit_mesh
from benchmarks.measure import FURTHER_STEPS, PlainMumps, material, peak_memory
from benchmarks.run import QUICK_SIZES, SIZES, figures_of

END = 200  # by when nearly all the settlement has happened
RUNS = {
    "equal": {"end": END, "dt": 1.0},
    "growing": {"times": np.geomspace(0.01, END, 100)},
    "chosen": {"end": END},
}


def time_run(kind, mesh, arguments):
    """Return the figures of a run, with the seconds from its start to the end of each step."""
    varied, ends, counts = material(mesh, varied=True), [], []
    gc.collect()
    start = perf_counter()
    problem = footing(mesh, varied)
    if kind == "mumps":
        solver = PlainMumps(problem)
        for _ in range(1 + FURTHER_STEPS):
            solver.step(1.0)
            ends.append(perf_counter() - start)
        return {"ends": ends}
    solver = biot.BiotSolver(problem, solver_parameters="multigrid")
    solver.ksp.setMonitor(lambda ksp, iteration, norm: counts.append(iteration))
    solver.run(**arguments, monitor=lambda _: ends.append(perf_counter() - start), progress=False)
    return {
        "ends": ends[1:],
        "cycles": int(np.count_nonzero(np.diff(counts) == 1)),
        "set_ups": solver.ksp.pc.getPythonContext().setup_count,
    }


def measure(kind, dim, coarse, refinements):
    time_run(kind, unit_mesh(dim, 1, 4), {"end": 1, "tolerance": 0.5})  # compiles the kernels
    mesh = unit_mesh(dim, refinements, coarse)
    figures = time_run(kind, mesh, RUNS.get(kind))
    figures |= {"unknowns": biot.function_space(mesh).dim(), "memory": peak_memory(mesh.comm)}
    PETSc.Sys.Print(json.dumps(figures))


def compare(ours, mumps):
    """Say how a run of equal steps stands against MUMPS, over its length and beyond."""
    further = (mumps[-1] - mumps[0]) / FURTHER_STEPS
    theirs = mumps[0] + further * np.arange(len(ours))
    ratios, late = theirs / ours, np.diff(ours)[-50:].mean()
    return (
        f"MUMPS takes {mumps[0]:.3g} s and then {further:.3g} s a step, so {theirs[-1]:.3g} s in "
        f"all. That is {ratios[-1]:.2f} times as long, and {ratios.min():.2f} at the least, after "
        f"{ratios.argmin() + 1} steps. Our last 50 steps take {late:.3g} s each."
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    kinds = [*RUNS, "mumps"]
    parser.add_argument("--runs", nargs="+", choices=kinds, default=kinds)
    parser.add_argument("--dims", nargs="+", type=int, choices=SIZES, default=list(SIZES))
    parser.add_argument("--quick", action="store_true", help="on small meshes")
    parser.add_argument(
        "one", nargs="*", help="RUN DIM COARSE REFINEMENTS: measure only that, and print JSON"
    )
    arguments, _ = parser.parse_known_args()
    if arguments.one:
        return measure(arguments.one[0], *map(int, arguments.one[1:]))
    print("| unknowns | run | steps | cycles | set-ups | seconds | GB |\n" + "|---" * 7 + "|")
    verdicts = []
    for dim in arguments.dims:
        size, ends = (QUICK_SIZES if arguments.quick else SIZES)[dim][-1], {}
        for kind in arguments.runs:
            run = figures_of("benchmarks.long_runs", [kind, dim, *size], ranks=1)
            ends[kind] = run["ends"]
            print(
                f"| {dim}D, {run['unknowns']:,} | {kind} | {len(run['ends'])} "
                f"| {run.get('cycles', '')} | {run.get('set_ups', 1)} | {run['ends'][-1]:.3g} "
                f"| {run['memory'] / 1e9:.1f} |",
                flush=True,
            )
        if {"equal", "mumps"} <= ends.keys():
            verdicts.append(f"{dim}D: {compare(ends['equal'], ends['mumps'])}")
    print("", *verdicts, sep="\n")


if __name__ == "__main__":
    main()
