"""Starting from earlier solutions, and keeping the levels while dt changes."""

import warnings

import firedrake as fd
import numpy as np
import pytest
from checks import coefficient_difference, difference, fields, most_iterations, solved

import firedrake_biot as biot
from benchmarks.footing import footing, soil, unit_mesh
from benchmarks.hard_cases import CASES
from firedrake_biot.solvers.krylov.weights import residual_weights
from firedrake_biot.solvers.operator.cellwise import BiotOperator
from firedrake_biot.solvers.operator.system import BiotSystem

GROWING = np.geomspace(1e-3, 1, 40)


@pytest.fixture(scope="module")
def mesh():
    return unit_mesh(2, 1)


def iterations(solver, steps):
    counts = []
    for dt in steps:
        solver.step(dt)
        counts.append(solver.iterations)
    return np.array(counts)


def set_ups(solver):
    return solver.ksp.pc.getPythonContext().setup_count


def true_reduction(ksp, direct):
    """The scaled residual of the last solve over that of zero, by Firedrake's own matrix."""
    matrix = direct.ksp.getOperators()[0]
    weights, b = residual_weights(BiotSystem.of(direct.ksp), matrix), ksp.getRhs()
    return ((b - matrix * ksp.getSolution()) * weights).norm() / (b * weights).norm()


def test_the_space_outlives_changes_and_the_tolerance_holds(mesh):
    young, load = fd.Constant(3e4), fd.Constant(1.0)
    plain = footing(mesh, soil(youngs_modulus=young))
    bcs = [*plain.bcs[:2], biot.Traction(load * plain.bcs[2].value, 4), plain.bcs[3]]
    problem = biot.BiotProblem(mesh, plain.material, bcs)
    solver, direct = (biot.BiotSolver(problem, solver_parameters=p) for p in (None, "direct"))

    def take(steps):
        counts = []
        for dt in steps:
            counts += list(iterations(solver, [dt]))
            direct.step(dt)
            assert true_reduction(solver.ksp, direct) < 1.01e-8
        assert difference(solver, direct) < 1e-7
        return counts

    first = take([0.1] * 50)  # more than the space holds
    assert first[0] >= 7 and sum(first[-20:]) <= 25 and first.count(0) >= 8
    load.assign(2.0)
    assert sum(take([0.1] * 4)) <= 4 * first[0] - 8
    young.assign(3.001e4)
    assert take([0.1] * 2)[-1] <= first[0] - 2
    assert take([0.12])[-1] <= first[0] - 2


@pytest.mark.parametrize("operator", ["auto", "stored"])
def test_growing_steps_take_few_cycles_and_no_products_for_a_new_dt(mesh, operator, monkeypatch):
    problem, products, mult = footing(mesh, soil()), [], BiotOperator.mult
    monkeypatch.setattr(BiotOperator, "mult", lambda *args: products.append(mult(*args)))
    solver = biot.BiotSolver(problem, solver_parameters={"mg_operator": operator, "mg_lag": 1})
    counts = iterations(solver, GROWING)
    assert counts[0] >= 7 and counts[-20:].mean() < 3
    assert len(products) <= counts.sum() + 2 * len(counts) + 5


@pytest.mark.parametrize("memory", [1, 2, 500])
def test_any_memory_gives_the_answer(memory):
    problem = footing(unit_mesh(2, 1, coarse=1), soil(), width=2)  # with under 100 unknowns
    solvers = [
        biot.BiotSolver(problem, solver_parameters=parameters)
        for parameters in ({"ksp_memory": memory}, "direct")
    ]
    for solver in solvers:
        iterations(solver, GROWING[::3])
    assert difference(*solvers) < 1e-7


def test_unrelated_right_hand_sides_are_solved_as_well_as_with_no_memory(mesh):
    problem, counts = footing(mesh, soil()), {}
    direct = solved(problem, "direct")
    for memory in (0, 4):
        solver = solved(problem, {"ksp_memory": memory})
        ksp = solver.ksp
        system, (x, b) = BiotSystem.of(ksp), ksp.getOperators()[0].createVecs()
        rows = np.random.default_rng(0).normal(size=(7, b.getLocalSize()))
        rows[:, system.fixed_rows] = 0
        counts[memory] = []
        for row in [*rows, -1e9 * rows[-1]]:
            b.array_w[:] = row * system.operator().diagonal ** 0.5
            ksp.solve(b, x)
            assert true_reduction(ksp, direct) < 1.01e-8
            counts[memory].append(ksp.its)
    assert counts[4][:-1] == counts[0][:-1]
    assert counts[4][-1] <= 2


@pytest.mark.parametrize("steps, head", [((1e-12, 1e16), 0.0), ((1e-18, 1e-18), 100.0)])
def test_a_guess_leaves_no_field_wrong_that_the_norm_hardly_sees(mesh, steps, head):
    """That is the displacement in a very long step, and the flow in a very short one."""
    plain, load, pressure = footing(mesh, soil()), fd.Constant(1.0), fd.Constant(head)
    bcs = [*plain.bcs[:2], biot.Traction(load * plain.bcs[2].value, 4), biot.Pressure(pressure, 4)]
    problem = biot.BiotProblem(mesh, plain.material, bcs)
    solver, direct = (solved(problem, each, steps[0]) for each in (None, "direct"))
    load.assign(2.0)
    solver.step(steps[1])
    for _ in range(2):  # the second takes out what rounding leaves of the long step
        direct.step(steps[1])
    seen = slice(1) if steps[1] > 1 else slice(3)  # nothing flows at the end of the long step
    assert coefficient_difference(fields(solver)[seen], fields(direct)[seen]) < 1e-6


def test_a_guess_that_misleads_the_cycle_is_given_up():
    problem = CASES["layers"](2, 2, 0.3)
    solver, direct = (biot.BiotSolver(problem, solver_parameters=p) for p in (None, "direct"))
    steps = np.geomspace(1, 3e3, 40)[:5]
    with warnings.catch_warnings():
        warnings.simplefilter("error")  # a stall would warn
        counts = iterations(solver, steps)
    iterations(direct, steps)
    assert 25 < counts.max() <= most_iterations(32)  # both attempts
    assert difference(solver, direct) < 1e-4


def test_levels_serve_a_wide_range_of_growing_steps(mesh):
    problem = footing(mesh, soil())
    lagged, plain = (biot.BiotSolver(problem, solver_parameters=p) for p in ({}, {"mg_lag": 1.25}))
    more = iterations(lagged, GROWING).sum() - iterations(plain, GROWING).sum()
    saved = set_ups(plain) - set_ups(lagged)
    assert saved >= 0.4 * set_ups(plain) and more < 3 * saved
    assert difference(lagged, plain) < 1e-7


@pytest.mark.parametrize("permeability", [1e-12, 1])
def test_levels_for_another_dt_are_as_good_where_storage_or_flow_rules(mesh, permeability):
    solver = solved(footing(mesh, soil(permeability=permeability)), {"mg_lag": 4, "ksp_memory": 0})
    fresh = solver.iterations
    for dt in (3.9, 0.3):
        solver.set_state(displacement=(0, 0), pressure=0)
        solver.step(dt)
        assert set_ups(solver) == 1 and solver.iterations <= fresh + 1


def test_levels_that_keep_wasting_iterations_are_built_again(mesh):
    solver = solved(footing(mesh, soil()), {"ksp_memory": 0})
    iterations(solver, [1.2, 0.85] * 5 + [1.4])
    assert set_ups(solver) == 1
    # Outside Firedrake's solve, the options of the smoothers are no longer in the database.
    ksp, lagging = solver.ksp, solver.iterations
    b, x = ksp.getRhs().copy(), ksp.getSolution().copy()
    for _ in range(5):
        ksp.solve(b, x)
    assert set_ups(solver) == 2 and 0 < ksp.its < lagging
    solver.step(14.0)
    assert set_ups(solver) == 3


def test_a_sudden_load_wastes_few_tries_before_the_first_chosen_step():
    solver, tries = biot.BiotSolver(footing(unit_mesh(2, 3), soil(0.45, 1e-9))), []
    solver.ksp.setMonitor(lambda ksp, iteration, norm: tries.append(iteration == 0))

    def stop(_):
        if solver.time:
            raise StopIteration

    with pytest.raises(StopIteration):
        solver.run(200, monitor=stop, progress=False)
    assert sum(tries) <= 2 * 3  # two solves in each


def test_tetrahedra_with_a_large_lambda_gain_from_their_larger_shift():
    problem = footing(unit_mesh(3, 3), soil(0.45, 1e-10))
    usual = biot.solver_parameters("multigrid") | {"mg_storage_shift": 0.1}
    ours = solved(problem, "multigrid", dt=1e-3)
    assert ours.iterations < solved(problem, usual, dt=1e-3).iterations
