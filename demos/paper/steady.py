"""One step towards a divergence-free displacement and a uniform pressure."""

from collections import defaultdict

from firedrake import SpatialCoordinate, assemble, curl, div, dx, grad, inner, sym
from ufl.core.expr import Expr

import firedrake_biot as biot
from demos.paper import published
from demos.paper.study import (
    BIOT_MODULUS,
    BRAESS_SARAZIN,
    FIGURE_PERMEABILITY,
    FIGURE_RATIOS,
    MOST_ITERATIONS,
    PAPER_BRAESS_SARAZIN,
    PAPER_VANKA,
    Case,
    Method,
    Runner,
    Soil,
    Study,
    plot_against_size,
    preset,
    published_costs,
    unit_square,
)

ERRORS = ("displacement error in the H¹ seminorm", "pressure error in L²")


def pose(cells: int, method: Method) -> tuple[Runner, Expr]:
    """Return a solver for the clamped and sealed square, and the exact displacement."""
    mesh, soil = unit_square(cells), Soil()
    x, y = SpatialCoordinate(mesh)
    u = curl((x * y * (1 - x) * (1 - y)) ** 2)
    problem = biot.BiotProblem(
        mesh,
        soil.material,
        biot.Displacement((0, 0), (1, 2, 3, 4)),
        body_force=-div(2 * soil.shear * sym(grad(u))),
        source=1 / BIOT_MODULUS,
    )
    return Runner(problem, soil, method, rtol=1e-6), u


def errors(solver: biot.BiotSolver, u: Expr, p: Expr | float) -> dict[str, float]:
    """The errors that the paper plots."""
    differences = grad(solver.displacement - u), solver.pressure - p
    norms = (assemble(inner(each, each) * dx(degree=6)) ** 0.5 for each in differences)
    return dict(zip(ERRORS, norms, strict=True))


def _costs(study: Study, method: Method) -> dict:
    runner, _ = pose(64, method)
    return {case: runner.run(case, dt=1) for case in study.cases()}


def comparison(study: Study) -> None:
    """Iterations and times of the paper's three preconditioners, and of the default."""
    results = {}
    for method, name, theirs in (
        (PAPER_VANKA, "Vanka", published.STEADY_VANKA),
        (preset("braess-sarazin"), "Braess-Sarazin", published.STEADY_BRAESS_SARAZIN),
        (preset("block-triangular"), "block", published.STEADY_BLOCK),
    ):
        results[method.name] = _costs(study, method)
        results[f"*paper: {name}*"] = published_costs(theirs)
    results['"multigrid"'] = _costs(study, preset("multigrid"))
    study.write_cases("steady", "The steady problem: iterations (seconds).", results)


def breakdown(study: Study) -> None:
    """Why inexact Braess-Sarazin breaks down on more than two levels, and what cures it."""
    cases = [(0.4, 1e-4), (0.45, 1e-8), (0.49, 1e-8), (0.499, 1e-10), (0.499, 1e-6)]
    cases = cases[1:2] if study.quick else cases
    entries = [BRAESS_SARAZIN[case] for case in cases]
    theirs = published_costs(published.STEADY_BRAESS_SARAZIN)
    growth = [entry.cycle().amplification(entry.damping, entry.jacobi_damping) for entry in entries]
    rows = [
        ["the paper's Jacobi damping", *(entry.jacobi_damping for entry in entries)],
        ["growth in a sweep, predicted", *(f"{value:.2f}" for value in growth)],
        ["*iterations in the paper*", *(theirs[case].iterations for case in cases)],
    ]
    paper = PAPER_BRAESS_SARAZIN
    methods = {
        "iterations with its dampings": paper,
        "and a W-cycle": paper.changed(pc_mg_cycle_type="w"),
        "or our prolongation": paper.changed(mg_prolongation="balanced"),
        "or a Jacobi damping of 1": paper._replace(
            tuning=lambda case: paper.tuning(case) | {"mg_levels_bsr_jacobi_damping": 1}
        ),
        "the preset": preset("braess-sarazin"),
    }
    for label, method in methods.items():
        runner, _ = pose(64, method)
        rows.append([label, *(_iterations(runner, case) for case in cases)])
    header = ["ν, k", *(f"{nu:g}, {k:g}" for nu, k in cases)]
    study.write_table("breakdown", "Inexact Braess-Sarazin on four levels.", header, rows)


def _iterations(runner: Runner, case: Case) -> str:
    try:
        return f"{runner.run(case, dt=1).iterations:g}"
    except biot.ConvergenceError:
        return f"over {MOST_ITERATIONS}"


def scaling(study: Study) -> None:
    """Errors, times and iterations against the size of the mesh."""
    accuracy: dict = defaultdict(lambda: defaultdict(dict))
    cost: dict = defaultdict(lambda: defaultdict(dict))
    for cells in study.sizes(256):
        for method in (PAPER_VANKA, preset("braess-sarazin"), preset("multigrid")):
            runner, u = pose(cells, method)
            for nu in FIGURE_RATIOS:
                label = f"{method.name}, ν = {nu}"
                iterations, seconds = runner.run((nu, FIGURE_PERMEABILITY), dt=1)
                cost["CPU seconds"][label][cells] = seconds
                cost["iterations"][label][cells] = iterations
    study.save("steady-scaling", plot_against_size(cost, {"CPU seconds": 2}))
    for cells in study.sizes(256):
        runner, u = pose(cells, Method("tight", {"ksp_scaling": "diagonal", "ksp_rtol": 1e-12}))
        for nu in FIGURE_RATIOS:
            runner.run((nu, FIGURE_PERMEABILITY), dt=1)
            for name, error in errors(runner.solver, u, 1.0).items():
                accuracy[name][f"ν = {nu}"][cells] = error
    slopes = dict(zip(ERRORS, (-1, -2), strict=True))
    study.save("steady-convergence", plot_against_size(accuracy, slopes))
