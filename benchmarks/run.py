"""Time the solvers against MUMPS on the footing, and print the tables of docs/performance.md."""

import argparse
import json
import os
import subprocess
import sys
from itertools import product
from pathlib import Path
from statistics import median

from matplotlib.figure import Figure

# For each dimension, (squares or cubes along a coarse edge, refinements), smallest first.
SIZES = {2: [(8, 3), (10, 4), (8, 5), (8, 6)], 3: [(2, 2), (4, 2), (4, 3)]}
QUICK_SIZES = {2: [(8, 3), (8, 4)], 3: [(2, 2), (3, 2)]}
TENTH = 1  # the index of the size that is about a tenth of the largest
TIMES = ("first", "further", "new_dt")
ROOT = Path(__file__).parents[1]


def figures_of(module, arguments, ranks, environment=None):
    """Run a module in processes of its own, and return the line of JSON that it prints."""
    # With mpi4py in between, an error on one rank ends them all.
    launch = ["mpiexec", "-n", ranks, sys.executable, "-m", "mpi4py"]
    command = map(str, [*(launch if ranks > 1 else [sys.executable]), "-m", module, *arguments])
    output = subprocess.check_output(list(command), cwd=ROOT, env=environment)
    return json.loads(next(line for line in output.splitlines() if line[:1] == b"{"))


def run_once(solver, dim, size, varied, ranks):
    arguments = [solver, dim, *size] + ["--varied"] * varied
    case = {"solver": solver, "dim": dim, "varied": varied, "ranks": ranks}
    result = case | figures_of("benchmarks.measure", arguments, ranks)
    seconds = ", ".join(f"{result[key]:.3g}" for key in TIMES)
    print(f"{label(result)}, {solver}, {ranks} rank(s): {seconds} s", file=sys.stderr)
    return result


def cases(ladder, varied, vanka_sizes):
    """Yield each solver, size and count of ranks, and whether two of our own times are compared."""
    for size in ladder:
        is_largest = size == ladder[-1]
        is_compared = is_largest or size == ladder[TENTH]
        if is_compared or not varied:
            yield "multigrid", size, 1, is_compared
        if is_largest and os.cpu_count() > 1:
            yield "multigrid", size, 2, True
        if is_largest or not varied:
            yield "mumps", size, 1, False
        if size in ladder[:vanka_sizes] and not varied:
            yield "vanka", size, 1, False


def measure_all(sizes, vanka_sizes, rounds):
    """Yield medians. The compared cases take turns, since a shared machine's speed drifts."""
    for (dim, ladder), varied in product(sizes.items(), (False, True)):
        runs = {case: [] for case in cases(ladder, varied, vanka_sizes)}
        for turn, case in product(range(rounds), runs):
            solver, size, ranks, is_compared = case
            if is_compared or turn == rounds // 2:
                runs[case].append(run_once(solver, dim, size, varied, ranks))
        for same in runs.values():
            times = (key for key, value in same[0].items() if isinstance(value, float))
            yield same[0] | {key: median(run[key] for run in same) for key in times}


def label(result):
    material = "varied" if result["varied"] else "uniform"
    return f"{result['dim']}D, {result['unknowns']:,}, {material}"


def matching(results, **wanted):
    return [each for each in results if wanted.items() <= each.items()]


def print_table(title, header, rows):
    print(f"\n{title}\n")
    for row in [header, ["---"] * len(header), *rows]:
        cells = (f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in row)
        print("|", " | ".join(cells), "|")


def report(results):
    columns = ["first step", "further step", "new dt", "peak memory"]
    rows = [
        [label(each), each["solver"], each["ranks"], *(each[key] for key in TIMES)]
        + [each["memory"] / 1e9, ", ".join(map(str, each["iterations"]))]
        for each in results
    ]
    print_table("Seconds and GB", ["case", "solver", "ranks", *columns, "iterations"], rows)

    against_mumps, growth, speed_ups, sweeps = [], [], [], []
    for parallel_case in sorted({(each["dim"], each["varied"]) for each in results}):
        case = matching(results, **dict(zip(("dim", "varied"), parallel_case, strict=True)))
        *smaller, ours = matching(case, solver="multigrid", ranks=1)
        mumps = matching(case, solver="mumps")[-1]
        if abs(ours["settlement"] / mumps["settlement"] - 1) > 1e-5:
            sys.exit(f"The solvers disagree: {ours} and {mumps}")
        keys, name = (*TIMES, "memory"), label(ours)
        against_mumps.append([name, *(mumps[key] / ours[key] for key in keys)])
        if smaller:
            tenth = min(smaller, key=lambda each: abs(each["unknowns"] - ours["unknowns"] / 10))
            more = ours["unknowns"] / tenth["unknowns"]
            growth.append([name, *(ours[key] / tenth[key] / more for key in (*keys, "first_own"))])
        for two in matching(case, ranks=2):
            speed_ups.append([name, *(ours[key] / two[key] for key in (*TIMES, "uncoupled"))])
        rates = (ours[f"{key}_bandwidth"] / 1e9 for key in ("sweep", "copy"))
        sweeps.append([name, 1e9 * ours["sweep_seconds"] / ours["unknowns"], *rates])
    print_table("MUMPS divided by multigrid", ["case", *columns], against_mumps)
    header = ["case", *columns, "first step, without the system's time"]
    print_table("Cost for each unknown, over that at a tenth of the size", header, growth)
    print_table("One rank divided by two", ["case", *columns[:3], "uncoupled sweeps"], speed_ups)
    print_table("One sweep", ["case", "ns for each unknown", "GB/s", "GB/s of a copy"], sweeps)


def plot(results, path):
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    for dim, axes in zip((2, 3), figure.subplots(1, 2, sharey=True), strict=True):
        for index, solver in enumerate(("multigrid", "mumps", "vanka")):
            runs = matching(results, solver=solver, dim=dim, varied=False, ranks=1)
            for key, style in (("first", "o-"), ("further", "s:")):
                points = ([run[name] for run in runs] for name in ("unknowns", key))
                axes.loglog(*points, style, color=f"C{index}", label=f"{solver}, {key} step")
        axes.set(title=f"{dim}D", xlabel="unknowns", ylabel="seconds" * (dim == 2))
        axes.grid(alpha=0.3)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside right center", frameon=False)
    figure.savefig(path, dpi=100)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="small meshes only")
    parser.add_argument("--output", type=Path, default=Path("out/bench"))
    options = parser.parse_args()
    options.output.mkdir(parents=True, exist_ok=True)
    results = []
    for result in measure_all(*((QUICK_SIZES, 1, 1) if options.quick else (SIZES, 2, 3))):
        results.append(result)
        (options.output / "results.json").write_text(json.dumps(results, indent=1))
    report(results)
    plot(results, options.output / "times.png")


if __name__ == "__main__":
    main()
