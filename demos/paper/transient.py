"""The two problems in time: a smooth manufactured solution, and Terzaghi's column."""

from collections import defaultdict
from math import inf, pi

from firedrake import (
    Constant,
    Identity,
    SpatialCoordinate,
    as_vector,
    cos,
    div,
    exp,
    grad,
    sin,
    sym,
)
from ufl.core.expr import Expr

import firedrake_biot as biot
from demos.paper import published, steady
from demos.paper.study import (
    BIOT_MODULUS,
    FIGURE_PERMEABILITY,
    FIGURE_RATIOS,
    PAPER_VANKA,
    YOUNGS_MODULUS,
    Case,
    Cost,
    Method,
    Runner,
    Soil,
    Study,
    plot_against_size,
    preset,
    published_costs,
    unit_square,
)
from firedrake_biot.lfa.paper_tables import PERMEABILITIES, POISSON_RATIOS

RATIOS = POISSON_RATIOS[2:]
DEFAULT = preset("multigrid")
#: The paper's own variant needs storage, and Terzaghi's column has none.
TERZAGHI_VANKA = preset("vanka")


def pose_smooth(cells: int, method: Method) -> tuple[Runner, dict[str, Expr]]:
    """Return a solver for the smooth problem, and its exact state at the solver's time."""
    mesh, soil, time = unit_square(cells), Soil(), Constant(0.0)
    x, y = pi * SpatialCoordinate(mesh)
    swelling = sin(x) * sin(y) / (soil.shear + soil.lame)
    u = exp(-time) * as_vector([swelling - cos(x) * sin(y), swelling + sin(x) * cos(y)])
    p = exp(-time) * sin(x) * sin(y)
    # Written out, because lambda times the rounding error of div(u) would be a load.
    dilation = exp(-time) * pi * sin(x + y) / (soil.shear + soil.lame)
    stress = 2 * soil.shear * sym(grad(u)) + (soil.lame * dilation - p) * Identity(2)
    sides = (1, 2, 3, 4)
    problem = biot.BiotProblem(
        mesh,
        soil.material,
        [biot.Displacement(u, sides), biot.Pressure(0, sides)],
        body_force=-div(stress),
        source=-p / BIOT_MODULUS - dilation - soil.permeability * div(grad(p)),
        time=time,
    )
    return Runner(problem, soil, method, rtol=1e-10), {"displacement": u, "pressure": p}


def smooth(study: Study) -> None:
    """The cost of a step of the smooth problem."""
    steps = 64 if study.all_steps else 4
    results = {}
    for method in (PAPER_VANKA, DEFAULT):
        runner, state = pose_smooth(64, method)
        cases = study.cases(RATIOS)
        results[method.name] = {case: runner.run(case, 1 / 128, steps, **state) for case in cases}
        results.setdefault("*paper: Vanka*", published_costs(published.SMOOTH))
    caption = f"The smooth problem: iterations (seconds), the mean of {steps} steps."
    study.write_cases("smooth", caption, results)


def smooth_scaling(study: Study) -> None:
    """The errors of the smooth problem, and the time of a step, against the size of the mesh."""
    accuracy: dict = defaultdict(lambda: defaultdict(dict))
    seconds: dict = defaultdict(lambda: defaultdict(dict))
    for cells in study.sizes(128):
        runner, state = pose_smooth(cells, DEFAULT)
        vanka, start = pose_smooth(cells, PAPER_VANKA)
        for nu in FIGURE_RATIOS:
            case = (nu, FIGURE_PERMEABILITY)
            runner.run(case, 1 / cells, cells // 2, **state)
            for name, error in steady.errors(runner.solver, *state.values()).items():
                accuracy[name][f"ν = {nu}"][cells] = error
        for divisions in (16, 64, 256):
            for nu in FIGURE_RATIOS:
                cost = vanka.run((nu, FIGURE_PERMEABILITY), 1 / divisions, **start)
                seconds[f"CPU seconds, ν = {nu}"][f"τ = 1/{divisions}"][cells] = cost.seconds
    study.save("smooth-convergence", plot_against_size(accuracy, dict.fromkeys(accuracy, -1)))
    study.save("smooth-scaling", plot_against_size(seconds, dict.fromkeys(seconds, 2)))


def time_scale(case: Case) -> float:
    """The time in which the slowest mode of Terzaghi's column decays by a factor of e."""
    nu, k = case
    return 4 * (1 + nu) * (1 - 2 * nu) / (pi**2 * k * YOUNGS_MODULUS * (1 - nu))


def pose_terzaghi(cells: int, method: Method) -> Runner:
    """Return a solver for the column, which is loaded and drained at x = 0."""
    soil = Soil(biot_modulus=inf)
    bcs = [
        biot.Traction((1, 0), 1),
        biot.Pressure(0, 1),
        biot.Displacement((0, 0), 2),
        biot.Roller((3, 4)),
    ]
    # The start balances the load, so a Euclidean norm would chase the rounding of the forces.
    method = method.changed(ksp_scaling="diagonal")
    return Runner(biot.BiotProblem(unit_square(cells), soil.material, bcs), soil, method, 1e-6)


def consolidate(runner: Runner, case: Case, divisions: int, steps: int) -> Cost:
    """Take some steps of a fraction of the time scale, from the undrained state."""
    return runner.run(case, time_scale(case) / divisions, steps, pressure=1)


def terzaghi(study: Study) -> None:
    """The cost of a step of Terzaghi's problem."""
    steps = 3 if study.quick else 10
    results = {}
    for method in (TERZAGHI_VANKA, DEFAULT):
        runner, cases = pose_terzaghi(64, method), study.cases(RATIOS, PERMEABILITIES[2:])
        results[method.name] = {case: consolidate(runner, case, 100, steps) for case in cases}
        results.setdefault("*paper: Vanka*", published_costs(published.TERZAGHI))
    caption = f"Terzaghi's problem: iterations (seconds), the mean of {steps} steps."
    study.write_cases("terzaghi", caption, results)


def terzaghi_scaling(study: Study) -> None:
    """The cost of a step of Terzaghi's problem against the size of the mesh."""
    cost: dict = defaultdict(lambda: defaultdict(dict))
    for cells in study.sizes(128):
        runner = pose_terzaghi(cells, TERZAGHI_VANKA)
        for divisions in (100, 400, 1600):
            for nu in FIGURE_RATIOS:
                steps = divisions // 10 if study.all_steps else 2
                mean = consolidate(runner, (nu, FIGURE_PERMEABILITY), divisions, steps)
                label = f"ν = {nu}, τ = T/{divisions}"
                cost["CPU seconds"][label][cells] = mean.seconds
                cost["iterations"][label][cells] = mean.iterations
    study.save("terzaghi-scaling", plot_against_size(cost, {"CPU seconds": 2}))
