"""What the parts of the reproduction share: cases, methods, timing and output."""

import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cache
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

from firedrake import Constant, MeshGeometry, UnitSquareMesh
from firedrake.petsc import PETSc
from matplotlib.figure import Figure

import firedrake_biot as biot
from firedrake_biot.lfa import paper_tables

YOUNGS_MODULUS, BIOT_MODULUS = 3e4, 1e6
#: The cases of the figures.
FIGURE_RATIOS, FIGURE_PERMEABILITY = (0.4, 0.499), 1e-6
PREFIX, MOST_ITERATIONS = "paper_", 100

Case = tuple[float, float]
"""A Poisson's ratio and a permeability."""

VANKA = {(entry.poisson_ratio, entry.permeability): entry for entry in paper_tables.VANKA}
BRAESS_SARAZIN = dict(zip(VANKA, paper_tables.BRAESS_SARAZIN, strict=True))


@cache
def unit_square(cells: int = 64) -> MeshGeometry:
    """The mesh with h = 1 / cells, refined from h = 1/8."""
    return biot.mesh_hierarchy(UnitSquareMesh(8, 8), (cells // 8).bit_length() - 1)[-1]


class Soil:
    """The paper's material. It can change under a solver, which keeps what the mesh alone sets."""

    def __init__(self, biot_modulus: float = BIOT_MODULUS) -> None:
        self.poisson_ratio, self.permeability = nu, k = Constant(0.3), Constant(1.0)
        self.shear = YOUNGS_MODULUS / (2 + 2 * nu)
        self.lame = 2 * self.shear * nu / (1 - 2 * nu)
        self.material = biot.Material(
            youngs_modulus=YOUNGS_MODULUS,
            poisson_ratio=nu,
            permeability=k,
            viscosity=1,
            biot_modulus=biot_modulus,
        )

    def become(self, case: Case) -> None:
        """Take the values of a case."""
        nu, k = case
        self.poisson_ratio.assign(nu)
        self.permeability.assign(k)


class Method(NamedTuple):
    """A solver's options, and those that the paper tunes for each case."""

    name: str
    parameters: Mapping[str, Any]
    tuning: Callable[[Case], Mapping[str, Any]] = lambda case: {}

    def changed(self, **options: Any) -> "Method":
        """The same method with other options."""
        return self._replace(parameters={**self.parameters, **options})


def vanka_tuning(case: Case) -> dict[str, float]:
    """The paper's damping for Vanka."""
    return {"mg_levels_damping": VANKA[case].damping}


def braess_sarazin_tuning(case: Case) -> dict[str, float | None]:
    """The paper's dampings for inexact Braess-Sarazin."""
    entry = BRAESS_SARAZIN[case]
    return {
        "mg_levels_damping": entry.damping,
        "mg_levels_bsr_jacobi_damping": entry.jacobi_damping,
    }


PAPER_VANKA = Method("Vanka", {"preset": "vanka", "mg_variant": "paper"}, vanka_tuning)
PAPER_BRAESS_SARAZIN = Method(
    "Braess-Sarazin", {"preset": "braess-sarazin", "mg_variant": "paper"}, braess_sarazin_tuning
)


def preset(name: str) -> Method:
    """A preset as it is shipped."""
    return Method(f'"{name}"', {"preset": name})


@contextmanager
def command_line(options: Mapping[str, Any]) -> Iterator[None]:
    """Set PETSc options for a while. A solver reads them whenever its material has changed."""
    database = PETSc.Options(PREFIX)
    for name, value in options.items():
        database[name] = value
    try:
        yield
    finally:
        for name in options:
            del database[name]


class Cost(NamedTuple):
    """The mean of a step."""

    iterations: float
    seconds: float

    def __str__(self) -> str:
        return f"{round(self.iterations, 1):g} ({self.seconds:.2f})"


class Runner:
    """One method on one problem, for any case, with the paper's Euclidean stopping test."""

    def __init__(self, problem: biot.BiotProblem, soil: Soil, method: Method, rtol: float) -> None:
        self.soil, self.method = soil, method
        stopping = {"ksp_scaling": "none", "ksp_rtol": rtol, "ksp_max_it": MOST_ITERATIONS}
        self.solver = biot.BiotSolver(
            problem, solver_parameters={**stopping, **method.parameters}, options_prefix=PREFIX
        )
        self._compiled = False

    def run(self, case: Case, dt: float, steps: int = 1, **start: Any) -> Cost:
        """Step from a state. The time has the set-up for the material, but not for the mesh."""
        if not self._compiled:
            self._warm_up(case, dt, start)
        self._restart(case, start)
        iterations, began = 0, time.process_time()
        with command_line(self.method.tuning(case)):
            for _ in range(steps):
                self.solver.step(dt)
                iterations += self.solver.iterations
        return Cost(iterations / steps, (time.process_time() - began) / steps)

    def _restart(self, case: Case, start: Mapping[str, Any]) -> None:
        self.soil.become(case)
        for field in (self.solver.displacement, self.solver.flux, self.solver.pressure):
            field.assign(0)
        self.solver.set_state(time=0, **start)

    def _warm_up(self, case: Case, dt: float, start: Mapping[str, Any]) -> None:
        """Compile, and build what depends on the mesh, with a material of no table."""
        _, k = case
        self._restart((0.3, k), start)
        with command_line(self.method.tuning(case)), suppress(biot.ConvergenceError):
            self.solver.step(dt)
        self._compiled = True


@dataclass(frozen=True)
class Study:
    """How much to compute, and where to put it."""

    output: Path
    quick: bool = False
    all_steps: bool = False

    def cases(
        self,
        ratios: Sequence[float] = paper_tables.POISSON_RATIOS,
        permeabilities: Sequence[float] = paper_tables.PERMEABILITIES,
    ) -> list[Case]:
        """The cases of a table. A quick study keeps four."""
        if self.quick:
            ratios, permeabilities = (ratios[0], ratios[-1]), (permeabilities[0], 1e-8)
        return list(product(ratios, permeabilities))

    def sizes(self, largest: int) -> list[int]:
        """The values of 1 / h in a figure."""
        return [n for n in (16, 32, 64, 128, 256) if n <= (32 if self.quick else largest)]

    def write_table(
        self, name: str, caption: str, header: Sequence[str], rows: Sequence[Sequence[object]]
    ) -> None:
        """Print a table, and save it as Markdown."""
        lines = [header, ["---"] * len(header), *rows]
        text = "".join("| " + " | ".join(map(str, line)) + " |\n" for line in lines)
        (self.output / f"{name}.md").write_text(f"{caption}\n\n{text}")
        print(f"\n{caption}\n\n{text}", flush=True)

    def write_cases(
        self, name: str, caption: str, results: Mapping[str, Mapping[Case, object]]
    ) -> None:
        """Write a table with a column for each permeability, and the results under each ratio."""
        cases = next(iter(results.values()))
        ratios, columns = (list(dict.fromkeys(values)) for values in zip(*cases, strict=True))
        rows = [
            [f"{nu:g}" if index == 0 else "", label, *(values[nu, k] for k in columns)]
            for nu in ratios
            for index, (label, values) in enumerate(results.items())
        ]
        self.write_table(name, caption, ["ν", "", *(f"k = {k:g}" for k in columns)], rows)

    def save(self, name: str, figure: Figure) -> None:
        """Save a figure as a PNG."""
        figure.savefig(self.output / f"{name}.png", dpi=90)
        print(f"Drew {self.output / name}.png", flush=True)


def published_costs(table: Sequence[Sequence[tuple[float, float]]]) -> dict[Case, Cost]:
    """Index one of the paper's tables, which all end at its last ratio and permeability."""
    ratios = paper_tables.POISSON_RATIOS[-len(table) :]
    cases = product(ratios, paper_tables.PERMEABILITIES[-len(table[0]) :])
    return dict(zip(cases, (Cost(*cell) for row in table for cell in row), strict=True))


def plot_against_size(
    panels: Mapping[str, Mapping[str, Mapping[int, float]]], slopes: Mapping[str, int]
) -> Figure:
    """Draw some labelled curves against 1 / h in each panel. One with a slope is logarithmic."""
    figure = Figure(figsize=(4.6 * len(panels), 3.8), layout="constrained")
    for (title, curves), axes in zip(panels.items(), figure.subplots(1, len(panels)), strict=True):
        for label, curve in curves.items():
            style = "s--" if "0.499" in label else "o-"
            axes.plot(list(curve), list(curve.values()), style, label=label, fillstyle="none")
        sizes = list(curve)
        axes.set_xscale("log", base=2)
        axes.set(xlabel="1 / h", title=title)
        axes.set_xticks(sizes, map(str, sizes))
        if title in slopes:
            guide = [0.7 * curve[sizes[-1]] * (n / sizes[-1]) ** slopes[title] for n in sizes]
            axes.plot(sizes, guide, "k:", label=f"slope {slopes[title]}")
            axes.set_yscale("log")
        else:
            axes.set_ylim(bottom=0)
        axes.legend(fontsize="x-small")
    return figure
