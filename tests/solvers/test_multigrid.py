from itertools import product

import firedrake as fd
import numpy as np
import pytest
from checks import (
    coefficient_difference,
    difference,
    fields,
    most_iterations,
    raises_through_petsc,
    solved,
    solved_directly,
)

import firedrake_biot as biot
from benchmarks.footing import footing, soil, unit_mesh
from benchmarks.hard_cases import CASES
from benchmarks.measure import material
from firedrake_biot.solvers.krylov.weights import residual_weights
from firedrake_biot.solvers.operator.cellwise import BiotOperator
from firedrake_biot.solvers.operator.system import BiotSystem


@pytest.fixture(scope="module")
def squares():
    return biot.mesh_hierarchy(fd.UnitSquareMesh(8, 8), 4)


@pytest.mark.parametrize(
    "nu, sealed, counts",
    [
        (0, False, [5, 6, 7, 9]),
        (0, True, [7, 9, 8, 9]),
        (0.3, False, [6, 6, 7, 9]),
        (0.3, True, [7, 9, 8, 9]),
        (0.499, False, [8, 8, 9, 9]),
        (0.499, True, [9, 9, 9, 10]),
        (0.4999999, False, [11, 11, 11, 11]),
        (0.4999999, True, [11, 11, 11, 11]),
    ],
)
def test_the_2d_footing(squares, nu, sealed, counts):
    for k, usual in zip([1, 1e-4, 1e-8, 1e-16], counts, strict=True):
        for modulus in (1e6, np.inf):
            problem = footing(squares[3], soil(nu, k, modulus), sealed=sealed)
            assert solved(problem).iterations <= most_iterations(usual), (k, modulus)


@pytest.mark.parametrize("sealed", [False, True])
@pytest.mark.parametrize(
    "nu, k", [(0, 1e-16), (0.3, 1e-6), (0.3, 1), (0.499, 1e-6), (0.4999999, 1)]
)
def test_more_levels_cost_few_iterations_and_the_answer_is_the_direct_one(squares, nu, k, sealed):
    three, five = (footing(squares[level], soil(nu, k), sealed=sealed) for level in (2, 4))
    solver = solved(three)
    direct = solved(three, "direct")
    # No solver can know a flux better than k times the rounding error of the pressure.
    noise = (0, 10 * k * np.spacing(direct.pressure.dat.data_ro.max()), 0)
    for ours, expected, floor in zip(fields(solver), fields(direct), noise, strict=True):
        error = abs(ours.dat.data_ro - expected.dat.data_ro).max()
        assert error < 1e-6 * abs(expected.dat.data_ro).max() + floor
    assert solved(five).iterations <= solver.iterations + 2


@pytest.mark.parametrize("nu, counts", [(0.3, [7, 8, 11]), (0.4999999, [14, 14, 14])])
def test_the_3d_footing(nu, counts):
    mesh = unit_mesh(3, 2)
    for k, usual in zip([1, 1e-6, 1e-16], counts, strict=True):
        problem = footing(mesh, soil(nu, k))
        solver = solved(problem)
        assert solver.iterations <= most_iterations(usual)
        assert difference(solver, solved(problem, "direct")) < 1e-5


RATIOS = (0.3, 0.4999)
# The usual iterations at those Poisson's ratios: on three levels in 2D, and on two in 3D.
HARD_COUNTS = {
    "layers": {2: (12, 20), 3: (14, 16)},
    "log-normal permeability": {2: (8, 9), 3: (8, 8)},
    "noisy permeability": {2: (24, 25), 3: (8, 9)},
    "graded mesh": {2: (8, 13), 3: (8, 11)},
    "easy flow sideways": {2: (6, 9), 3: (6, 9)},
    "easy flow upwards": {2: (6, 9), 3: (5, 9)},
    "easy flow at 30°": {2: (7, 9), 3: (6, 9)},
    "easy flow sideways, unstructured": {2: (6, 9), 3: (6, 11)},
    "flat cells, 10 to 1": {2: (5, 6), 3: (6, 2)},
    "flat cells, 100 to 1": {2: (4, 3), 3: (6, 2)},
    "flat cells, 100 to 1, unstructured": {2: (11, 10), 3: (11, 4)},
    "tall cells, 10 to 1": {2: (6, 7), 3: (6, 5)},
    "tall cells, 100 to 1": {2: (5, 8), 3: (6, 4)},
}


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("dim", [2, 3])
def test_hard_cases(dim, case):
    for nu, usual in zip(RATIOS, HARD_COUNTS[case][dim], strict=True):
        problem = CASES[case](dim, 2 if dim == 2 else 1, nu)
        solver = solved(problem)
        assert solver.iterations <= most_iterations(usual), nu
        assert difference(solver, solved_directly(problem)) < 1e-5, nu


def stock_problem(mesh):
    problem = footing(mesh, soil())
    Z = biot.function_space(mesh)
    L = biot.linear_form(Z, problem, 1.0, fd.Function(Z))
    return problem, Z, L, biot.dirichlet_bcs(Z, problem)


@pytest.mark.parametrize("preset", ["multigrid", "direct"])
def test_a_stock_solve_needs_only_the_options(squares, preset):
    problem, Z, L, bcs = stock_problem(squares[2])
    z, a = fd.Function(Z), biot.bilinear_form(Z, problem.material, 1.0)
    fd.solve(a == L, z, bcs=bcs, solver_parameters=biot.solver_parameters(preset))
    assert coefficient_difference(z.subfunctions, fields(solved(problem, "direct"))) < 1e-6


def test_a_stock_solver_follows_dt_and_extra_terms(squares):
    problem, Z, L, bcs = stock_problem(squares[2])
    dt, spring = fd.Constant(1.0), fd.Constant(1e5)
    (u, _, p), (v, _, q) = fd.TrialFunctions(Z), fd.TestFunctions(Z)
    a = biot.bilinear_form(Z, problem.material, dt)
    a += spring * fd.dot(u, v) * fd.ds(4) - 1e-3 * dt * p * q * fd.dx
    z, expected = fd.Function(Z), fd.Function(Z)
    solver = fd.LinearVariationalSolver(
        fd.LinearVariationalProblem(a, L, z, bcs=bcs), solver_parameters=biot.solver_parameters()
    )
    for step, stiffness, usual in [(1, 1e5, 5), (1e-3, 1e5, 7), (1e-3, 1e8, 7)]:
        dt.assign(step)
        spring.assign(stiffness)
        z.zero()
        solver.solve()
        fd.solve(a == L, expected, bcs=bcs, solver_parameters=biot.solver_parameters("direct"))
        assert solver.snes.ksp.its <= most_iterations(usual)
        assert coefficient_difference(z.subfunctions, expected.subfunctions) < 1e-6


def test_a_form_written_by_hand_needs_the_material(squares):
    problem, Z, L, bcs = stock_problem(squares[2])
    (u, w, p), (v, r, q) = fd.TrialFunctions(Z), fd.TestFunctions(Z)
    mu, lam = 3e4 / 2.6, 3e4 * 0.3 / (1.3 * 0.4)
    a = (
        2 * mu * fd.inner(fd.sym(fd.grad(u)), fd.sym(fd.grad(v)))
        + lam * fd.cell_avg(fd.div(u)) * fd.cell_avg(fd.div(v))
        + 1e6 * fd.dot(w, r)
        - p * fd.div(v + r)
        - q * fd.div(u + w)
    ) * fd.dx
    z, options = fd.Function(Z), dict(bcs=bcs, solver_parameters=biot.solver_parameters())
    with raises_through_petsc(biot.InputError, "appctx"):
        fd.solve(a == L, z, **options)
    fd.solve(a == L, z, **options, appctx={"material": problem.material, "dt": 1.0})
    assert coefficient_difference(z.subfunctions, fields(solved(problem))) < 1e-6


def test_the_command_line_changes_settings_and_the_view_shows_them(squares, command_line, tmp_path):
    problem = footing(squares[2], soil())
    default = solved(problem).iterations
    command_line(
        biot_mg_levels_ksp_max_it=9,
        biot_mg_storage_shift=0.05,
        biot_mg_levels_sweep_precision="single",
        biot_ksp_view=f":{tmp_path / 'view'}",
    )
    assert solved(problem).iterations < default
    view = (tmp_path / "view").read_text()
    for line in ("maximum iterations=9", "mg_storage_shift: 0.05", "sweep_precision: single"):
        assert line in view
    assert "0 unknowns in 0 colours of lines" in view


def finest_smoother(solver):
    cycle = solver.ksp.pc.getPythonContext().pc
    return cycle.getMGSmoother(cycle.getMGLevels() - 1).getPythonContext()


def test_levels_are_built_once_and_lag_only_a_little(squares):
    young = fd.Constant(3e4)
    solver = solved(footing(squares[2], soil(youngs_modulus=young)))
    counts = []
    for dt, modulus in [(1, 3e4), (1.2, 3e4), (2, 3e4), (2, 3.1e4), (2, 3.1e4)]:
        young.assign(modulus)
        solver.step(dt)
        counts.append(solver.ksp.pc.getPythonContext().setup_count)
    assert counts == [1, 1, 2, 3, 3]


def test_later_steps_start_from_earlier_ones(squares):
    solvers = [solved(footing(squares[2], soil()), {"ksp_memory": n}) for n in (0, 6)]
    for solver, _ in product(solvers, range(12)):
        solver.step(1.0)
    assert solvers[1].iterations <= solvers[0].iterations - 3
    assert difference(*solvers) < 1e-7


def test_congruent_stars_share_their_maps(squares):
    maps = finest_smoother(solved(footing(squares[3], soil()))).maps
    assert maps.distinct < 30 < 4000 < maps.sets.count


@pytest.mark.parametrize("dim", [2, 3])
def test_every_precision_gives_the_answer(dim):
    problem = CASES["log-normal permeability"](dim, 2, 0.3)
    exact = solved(problem, {"mg_levels_sweep_precision": "double"})
    assert exact.iterations <= most_iterations(8 if dim == 2 else 9)
    assert difference(exact, solved_directly(problem)) < 1e-6
    # These maps overflow the cache in 3D.
    for asked, used in [("half",) * 2, ("single",) * 2, ("auto", "single" if dim == 2 else "half")]:
        solver = solved(problem, {"mg_levels_sweep_precision": asked})
        assert finest_smoother(solver).maps.precision == used
        assert solver.iterations <= exact.iterations + 1
        assert difference(solver, exact) < 1e-6


def test_single_precision_is_chosen_only_where_it_converges_as_well(squares):
    for nu, precision in [(0.45, "single"), (0.499, "double")]:
        problem = footing(squares[2], soil(nu))
        solver, exact = solved(problem), solved(problem, {"mg_levels_sweep_precision": "double"})
        assert finest_smoother(solver).maps.precision == precision
        assert solver.iterations <= exact.iterations + 1


def test_a_long_step_in_patchy_ground_is_not_given_half_precision():
    mesh = unit_mesh(3, 2, coarse=3)
    x, y, z = fd.SpatialCoordinate(mesh)
    permeability = 1e-10 * 10 ** (2.5 * fd.sin(-2.9 * x + 6.1 * y + 4.3 * z))
    solver = solved(footing(mesh, soil(0.45, permeability, youngs_modulus=2e7)), "multigrid", 700)
    assert finest_smoother(solver).maps.precision == "single"
    assert solver.iterations <= most_iterations(11)  # half takes 31


def test_parent_solves_save_iterations_where_the_fluid_moves_freely(squares):
    problem = footing(squares[3], soil(permeability=1e-4))
    solvers = [solved(problem, {"mg_parent_solves": flag}) for flag in (True, False)]
    for solver in solvers:
        solver.step(1.0)
    assert solvers[0].iterations <= solvers[1].iterations - 4
    assert difference(*solvers) < 1e-6


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("dim, field", [(2, 0), (2, 2), (3, 2)])
def test_in_a_long_step_and_a_varied_material_a_cycle_magnifies_no_noise(dim, field):
    mesh = unit_mesh(dim, 3 if dim == 2 else 2)
    problem = footing(mesh, material(mesh, varied=True))
    solver = solved(problem, {"mg_levels_sweep_precision": "single"}, 200)
    matrix, _ = solver.ksp.getOperators()
    system = BiotSystem.of(solver.ksp)
    weights, noise = residual_weights(system, matrix), fd.Function(system.space)
    values = noise.dat[field].data_wo
    values[:] = np.random.default_rng(mesh.comm.rank).normal(size=values.shape)
    with noise.dat.vec_ro as scaled:
        residual = scaled / weights
    residual.array_w[system.fixed_rows] = 0
    correction = residual.duplicate()
    solver.ksp.pc.apply(residual, correction)
    left = ((residual - matrix * correction) * weights).norm() / (residual * weights).norm()
    assert left < (0.2 if field == 0 else 2)


def test_a_solve_starts_again_if_its_estimate_of_the_residual_is_false(squares, monkeypatch):
    problem, errors, mult = footing(squares[2], soil()), [1e-4], BiotOperator.mult
    direct = solved(problem, "direct")

    def wrong_once(self, mat, x, y):
        mult(self, mat, x, y)
        if errors and y.norm():
            y.scale(1 + errors.pop())

    monkeypatch.setattr(BiotOperator, "mult", wrong_once)
    assert difference(solved(problem), direct) < 1e-6
    assert not errors


def test_lines_are_made_only_where_they_are_needed(squares):
    mesh = squares[2]
    easy = fd.conditional(fd.SpatialCoordinate(mesh)[1] < 0.25, 1e-3, 1e-6)
    tensor = fd.as_matrix([[easy, 0], [0, 1e-6]])
    field = fd.Function(fd.TensorFunctionSpace(mesh, "DG", 0)).interpolate(tensor)
    problem = footing(mesh, soil(permeability=field))
    solver = solved(problem)
    in_lines = np.unique(np.concatenate([each.rows for each in finest_smoother(solver).lines]))
    assert 0.2 < len(in_lines) / solver.flux.function_space().dim() < 0.3
    assert solver.iterations <= most_iterations(7)
    assert solved(problem, {"mg_levels_sweep_lines": False}).iterations > 15
    assert not finest_smoother(solved(problem, dt=1e-9)).lines  # too short for any flow


def test_the_direct_solver_asks_for_more_workspace(squares):
    problem = footing(squares[2], soil(0.4999999, 1e-16))
    starved = solved(problem, {"preset": "direct", "direct_mat_mumps_icntl_14": -50})
    assert starved.ksp.pc.getPythonContext().pc.getFactorMatrix().getMumpsIcntl(14) >= 100
    assert difference(starved, solved(problem)) < 1e-5


@pytest.mark.parametrize("preset", ["multigrid", "direct"])
def test_a_stock_solve_of_a_body_that_nothing_holds_fails(squares, preset):
    problem, Z, L, _ = stock_problem(squares[1])
    a = biot.bilinear_form(Z, problem.material, 1.0)
    with pytest.raises(fd.ConvergenceError):
        fd.solve(a == L, fd.Function(Z), solver_parameters=biot.solver_parameters(preset))
