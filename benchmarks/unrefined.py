"""Time multigrid against MUMPS on graded meshes that nobody refined. Gmsh makes the meshes.

The output folder keeps each mesh and each result. The options choose what is measured, and the
tables show all that the folder holds, so a long run can be made in parts.
"""

import argparse
import json
import os
import subprocess
import sys
from itertools import product
from pathlib import Path
from typing import NamedTuple

from benchmarks.run import ROOT, TIMES, figures_of, print_table

COSTS = (*TIMES, "memory")
COLUMNS = ["first step", "further step", "new dt", "peak memory"]
MAIN_MATERIALS = ("uniform", "layered")
FLAT = 50  # the width of a flat cell over its height
AGREEMENT = 1e-5
# What Open MPI 4 and 5 need to run more ranks than there are cores.
OVERSUBSCRIBED = {
    "OMPI_MCA_mpi_yield_when_idle": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
}


class Sizes(NamedTuple):
    """The sizes of the graded meshes' cells, and the count along each edge of a box."""

    small: str
    middle: str
    full: str
    box: str


SIZES = {2: Sizes(".028", ".005", ".003", "300"), 3: Sizes(".14", ".05", ".033", "21")}
QUICK_SIZES = {2: Sizes(".08", ".05", ".04", "24"), 3: Sizes(".4", ".3", ".25", "6")}
WARM_UP_SIZES, WARM_UP_BOX = {2: ".08", 3: ".4"}, "6"


class Case(NamedTuple):
    """One run: on a box of some `width`, or without that on a graded mesh."""

    dim: int
    size: str
    material: str = "uniform"
    solver: str = "multigrid"
    ranks: int = 1
    width: int | None = None

    def __str__(self):
        mesh = f"graded {self.size}" if self.width is None else f"box {self.width} to 1"
        return f"{self.dim}D, {mesh}, {self.material}"

    def path(self, folder):
        return folder / f"{'_'.join(str(part) for part in self if part is not None)}.json"


# Each of these yields the rows of a table: a case, and the one that it is compared with.


def against_mumps(dim, sizes):
    for material in MAIN_MATERIALS:
        ours = Case(dim, sizes.full, material)
        yield ours, ours._replace(solver="mumps")


def growth(dim, sizes):
    for material, size in product(MAIN_MATERIALS, (sizes.middle, sizes.full)):
        yield Case(dim, size, material), Case(dim, sizes.small, material)


def hard_cases(dim, sizes):
    for material in ("incompressible", "anisotropic", "tilted"):
        yield Case(dim, sizes.middle, material), Case(dim, sizes.middle)
    yield Case(dim, sizes.box, width=FLAT), Case(dim, sizes.box, width=1)


def two_ranks(dim, sizes):
    for material in MAIN_MATERIALS:
        yield Case(dim, sizes.full, material, ranks=2), Case(dim, sizes.full, material)


def many_ranks(dim, sizes):
    for material, ranks in product(MAIN_MATERIALS, (4, 8)):
        yield Case(dim, sizes.middle, material, ranks=ranks), Case(dim, sizes.middle, material)


# Each of these gives the figures of a row, from the results of its two cases.


def gains(ours, other):
    return [other[key] / ours[key] for key in COSTS] + [disagreement(ours, other)]


def gains_and_theft(ours, other):
    return [*gains(ours, other), ours.get("stolen", 0.0)]


def costs_per_unknown(ours, other):
    return [ours[key] / other[key] * other["unknowns"] / ours["unknowns"] for key in COSTS]


def same_answer(ours, other):
    return [disagreement(ours, other)]


def disagreement(ours, other):
    return max(abs(ours[key] / other[key] - 1) for key in ("settlement", "displacement"))


GAINS = [*COLUMNS, "answers differ by"]
TABLES = {
    "mumps": ("MUMPS divided by multigrid", against_mumps, gains, GAINS),
    "growth": ("Cost for each unknown, over the smallest's", growth, costs_per_unknown, COLUMNS),
    "hard": ("Cost over that of the plain case", hard_cases, costs_per_unknown, COLUMNS),
    "two-ranks": ("One rank divided by two", two_ranks, gains_and_theft, [*GAINS, "stolen"]),
    "many-ranks": ("Many ranks against one", many_ranks, same_answer, GAINS[-1:]),
}


def mesh_file(dim, size, folder):
    """Mesh in another process, since the solvers would inherit the peak memory of this one."""
    path = folder / f"m{dim}_{size}.msh"
    if not path.exists():
        command = [sys.executable, "-m", "benchmarks.graded_mesh", str(dim), size, path]
        if subprocess.run(command, cwd=ROOT).returncode:
            sys.exit(f"Could not make {path}.")
    return path


def measure(case, folder):
    if case.width is None:
        sizes = (case.size, WARM_UP_SIZES[case.dim])
        meshes = [mesh_file(case.dim, size, folder) for size in sizes]
    else:
        meshes = [case.size, WARM_UP_BOX, "--width", case.width]
    arguments = [case.solver, case.dim, case.material, *meshes]
    environment = os.environ | OVERSUBSCRIBED if case.ranks > 2 else None
    return figures_of("benchmarks.measure_unrefined", arguments, case.ranks, environment)


def measure_all(cases, folder):
    """Store and print each result as it comes. Return a line for each run that failed."""
    failures = []
    for case in cases:
        name = f"{case}, {case.solver}, {case.ranks} rank(s)"
        case.path(folder).unlink(missing_ok=True)
        try:
            result = measure(case, folder)
        except subprocess.CalledProcessError as error:
            failures.append(f"{name}: ended with status {error.returncode}")
            print(failures[-1], file=sys.stderr)
            continue
        case.path(folder).write_text(json.dumps(result, indent=1))
        seconds = ", ".join(f"{result[key]:.3g}" for key in TIMES)
        print(
            f"{name}: {result['unknowns']:,} unknowns, {seconds} s, "
            f"{result['memory'] / 1e9:.3g} GB, iterations {result['iterations']}",
            file=sys.stderr,
        )
    return failures


def pairs_of(table, sizes):
    _, pairs, _, _ = TABLES[table]
    return [pair for dim in sizes for pair in pairs(dim, sizes[dim])]


def cases_of(tables, sizes):
    """Each case once, next to the first that it is compared with: a machine's speed drifts."""
    pairs = (pair for table in tables for pair in pairs_of(table, sizes))
    return list(dict.fromkeys(case for pair in pairs for case in pair))


def report(sizes, folder):
    """Print the tables. Return a line for each two runs of one problem whose answers differ."""
    stored = [case for case in cases_of(TABLES, sizes) if case.path(folder).exists()]
    results = {case: json.loads(case.path(folder).read_text()) for case in stored}
    rows = [
        [case, f"{each['unknowns']:,}", case.solver, case.ranks, *(each[key] for key in TIMES)]
        + [each["memory"] / 1e9, ", ".join(map(str, each["iterations"]))]
        for case, each in sorted(results.items(), key=lambda item: item[0].dim)
    ]
    header = ["case", "unknowns", "solver", "ranks", *COLUMNS, "iterations"]
    print_table("Seconds and GB", header, rows)

    failures = []
    for table, (title, _, compare, columns) in TABLES.items():
        rows = []
        for case, other in pairs_of(table, sizes):
            if case in results and other in results:
                both = results[case], results[other]
                counts = [max(each["iterations"]) for each in both]
                rows.append([case, case.ranks, *compare(*both), "{} against {}".format(*counts)])
                is_same_problem = case._replace(solver=other.solver, ranks=other.ranks) == other
                if is_same_problem and not disagreement(*both) < AGREEMENT:
                    failures.append(f"The answers differ: {case!r} and {other!r}")
        if rows:
            print_table(title, ["case", "ranks", *columns, "most iterations"], rows)
    return failures


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="tiny meshes only")
    parser.add_argument("--dim", type=int, nargs="+", choices=SIZES, default=list(SIZES))
    parser.add_argument("--table", nargs="+", choices=TABLES, default=list(TABLES))
    parser.add_argument(
        "--skip", nargs="+", default=[], metavar="NAME", help="solvers or materials to leave out"
    )
    parser.add_argument("--resume", action="store_true", help="measure only what is not stored")
    parser.add_argument("--report", action="store_true", help="measure nothing")
    parser.add_argument("--output", type=Path, default=Path("out/bench-unrefined"))
    options = parser.parse_args()
    sizes, folder = QUICK_SIZES if options.quick else SIZES, options.output.resolve()
    names = {name for case in cases_of(TABLES, sizes) for name in (case.solver, case.material)}
    if not names.issuperset(options.skip):
        parser.error(f"--skip takes some of {', '.join(sorted(names))}")
    folder.mkdir(parents=True, exist_ok=True)
    cases = [
        case
        for case in cases_of(options.table, {dim: sizes[dim] for dim in options.dim})
        if {case.solver, case.material}.isdisjoint(options.skip)
        and not (options.resume and case.path(folder).exists())
    ]
    failures = [] if options.report else measure_all(cases, folder)
    if failures := failures + report(sizes, folder):
        sys.exit("\n".join(failures))


if __name__ == "__main__":
    main()
