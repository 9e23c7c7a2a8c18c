import csv
from xml.etree.ElementTree import parse

import firedrake as fd
import numpy as np
import pytest
from checks import difference, solved
from ground import CONFINED, ROCK, SOIL, assert_close, box, cell_centres, column, confined

import firedrake_biot as biot

EXACT = biot.exact.Terzaghi(**ROCK, height=1, load=1)


def state_of(solver):
    return solver.time, [field.dat.data_ro.tolist() for field in solver.fields().values()]


@pytest.mark.parametrize(("scheme", "order"), [("backward-euler", 1), ("sdirk2", 2)])
def test_order_with_uneven_steps_and_a_load_that_changes(scheme, order):
    t, pressures = fd.Constant(0), []
    problem = column(box(2, 1), load=fd.sin(10 * t), time=t)
    for count in (16, 32, 64):
        solver = biot.BiotSolver(problem, scheme=scheme)
        solver.run(times=0.2 * np.linspace(0, 1, count + 1) ** 1.5)
        pressures.append(solver.pressure.dat.data_ro)
    coarse, fine = np.linalg.norm(np.diff(pressures, axis=0), axis=1)
    assert np.log2(coarse / fine) == pytest.approx(order, abs=0.15)


@pytest.mark.parametrize("scheme", ["backward-euler", "sdirk2"])
def test_a_huge_step_drains_and_a_tiny_one_does_not(scheme):
    solver = biot.BiotSolver(column(box(2)), scheme=scheme)
    solver.step(1e-14)
    assert_close(solver.pressure, EXACT.undrained_pressure)
    solver.step(1e9)
    assert_close(solver.pressure, 0, scale=1)
    assert_close(solver.normal_displacement("top"), -1 / CONFINED)


def test_a_zero_step_ignores_drainage_sources_and_inflow():
    bcs = [*confined(2), biot.NormalTraction(-1, "top"), biot.Pressure(3, "top")]
    problem = biot.BiotProblem(box(2), biot.Material(**SOIL), [*bcs, biot.Flux(-1, 1)], source=1)
    solver = biot.BiotSolver(problem, scheme="sdirk2")
    solver.step(0)
    assert solver.time == 0
    assert_close(solver.pressure, 1)
    assert_close(solver.displacement, 0, scale=1)
    assert solver.boundary_flow("on_boundary") == 0


def test_errors_follow_the_tolerance_over_many_decades():
    outputs, problem = [1e-3, 1e-2, 0.1, 1, 1e4], column(box(2, 2))

    def pressures(**steps):
        solver = biot.BiotSolver(problem, solver_parameters="direct", scheme="sdirk2")
        history = solver.run(
            1e4, output_times=outputs, monitor=lambda s: {"p": s.pressure.dat.data_ro}, **steps
        )
        assert set(outputs) < set(history.times)
        return history["p"][np.isin(history.times, outputs)], len(history)

    reference, _ = pressures(times=np.geomspace(1e-6, 10, 211))
    for tolerance, most_steps in [(1e-2, 60), (1e-3, 160)]:
        computed, steps = pressures(tolerance=tolerance)
        assert np.sqrt(np.mean((computed - reference) ** 2, axis=1)).max() < tolerance
        assert steps < most_steps


def test_chosen_steps_keep_the_set_up_and_ignore_units():
    histories = []
    for second, pascal in [(1, 1), (1e7, 1e-6)]:
        material = SOIL | {"youngs_modulus": 1.8 * pascal, "viscosity": pascal * second}
        solver = biot.BiotSolver(column(box(2, 2), pascal, material))
        histories.append(solver.run(second, tolerance=3e-3).times / second)
    assert_close(*histories)
    set_ups = solver.ksp.pc.getPythonContext().setup_count
    assert set_ups < len(histories[0]) / 2


def test_the_first_step_after_a_sudden_load_is_found_in_few_tries():
    solver, solves = biot.BiotSolver(column(box(2, 2), material=SOIL)), []
    solver.ksp.setPostSolve(lambda *_: solves.append(solver.time))
    solver.run(1e3, tolerance=1e-2)
    assert 2 < solves.count(0) <= 2 * 5  # of two solves each


@pytest.mark.parametrize("steps", [{"dt": 0.04}, {"tolerance": 1e-2}, {"times": [0.2, 0.5, 9]}])
def test_a_run_lands_on_corners_and_outputs(steps, tmp_path):
    load = biot.LoadTable([0.1, 0.13, 0.3, 0.3], [0, 1, 1, 0])
    solver = biot.BiotSolver(column(box(2, 1), load))
    history = solver.run(
        0.7,
        **steps,
        output=tmp_path / "run.pvd",
        output_times=[0, 0.1 + 0.2, 0.55],
        monitor=lambda solver: {"force": solver.boundary_force("base")[1]},
    )
    assert {0, 0.1, 0.13, 0.1 + 0.2, 0.55, 0.7} <= set(history.times)
    assert solver.time == 0.7 and 1e-6 < np.diff(history.times).min()
    assert np.diff(history.times).max() <= steps.get("dt", 1) + 1e-15
    expected = np.interp(history.times, [0.1, 0.13], [0, 1]) * (history.times < 0.300001)
    assert_close(history["force"], expected)
    frames = parse(tmp_path / "run.pvd").getroot()[0]
    assert [float(frame.get("timestep")) for frame in frames] == [0, 0.1 + 0.2, 0.55]
    arrays = parse(tmp_path / frames[0].get("file")).iter("DataArray")
    assert {"pressure", "total_stress", "darcy_velocity"} < {array.get("Name") for array in arrays}


def test_a_load_that_stops_follows_the_series():
    solver = biot.BiotSolver(column(box(2), biot.LoadTable([0.05, 0.05], [1, 0])))
    history = solver.run(0.05, tolerance=1e-2, probes={"base": (0.5, 0)})
    before = solver.probe((0.5, 0))["pressure"]
    solver.step(0)
    assert_close(before - solver.probe((0.5, 0))["pressure"], EXACT.undrained_pressure, 0.01)
    solver.run(0.1, tolerance=1e-2, probes={"base": (0.5, 0)}, history=history)
    expected = EXACT.pressure([0], 0.1) - EXACT.pressure([0], 0.05)
    assert_close(history["base pressure"][-1], expected, 5e-3, scale=EXACT.undrained_pressure)
    assert (np.diff(history.times) > 0).all()


def test_a_history_is_saved_as_csv(tmp_path):
    solver = biot.BiotSolver(column(box(2, 1)))
    solver.run(0.3, dt=0.1, probes={"top": (0, 1)}).save_csv(tmp_path / "top.csv")
    rows = list(csv.DictReader((tmp_path / "top.csv").read_text().splitlines()))
    assert [float(row["time"]) for row in rows] == pytest.approx([0, 0.1, 0.2, 0.3])
    assert float(rows[-1]["top displacement_y"]) == solver.probe((0, 1))["displacement"][1]


def test_progress_is_quiet_in_a_log(capfd):
    solver = biot.BiotSolver(column(box(2, 1)))
    solver.run(1, dt=0.5)
    assert capfd.readouterr() == ("", "")
    solver.run(2, dt=0.5, progress=True)
    assert "t = 2 of 2, step 2" in capfd.readouterr().err


@pytest.mark.parametrize("scheme", ["backward-euler", "sdirk2"])
def test_the_mass_balance_closes_in_every_cell(scheme):
    mesh, t = box(2, 2), fd.Constant(0)
    source = 6 * t * fd.SpatialCoordinate(mesh)[0]
    solver = biot.BiotSolver(column(mesh, source=source, time=t), scheme=scheme)
    history = solver.run(0.2, dt=0.1, monitor=lambda solver: solver.mass_balance().totals())
    gained = fd.assemble((0.6 * fd.div(solver.displacement) + 0.2125 * solver.pressure) * fd.dx)
    assert_close(history["injected"].sum() - history["outflow"].sum(), gained)
    balance = solver.mass_balance()
    assert_close(balance.imbalance, 0, scale=abs(balance.stored.dat.data_ro).max())
    assert_close(balance.totals()["injected"], 0.045 if scheme == "sdirk2" else 0.06, 1e-12)


@pytest.mark.parametrize("scheme", ["backward-euler", "sdirk2"])
def test_an_interrupted_run_stays_at_its_last_step_and_can_go_on(scheme, monkeypatch):
    problem = column(box(2, 1), biot.LoadTable([0, 1], [0, 1]))
    solver, unbroken = (biot.BiotSolver(problem, scheme=scheme) for _ in range(2))
    solve, calls, states, history = solver._stepper.equations.system.solve, [], [], biot.History()

    def interrupted():
        calls.append(solve())
        if len(calls) == 4:
            raise KeyboardInterrupt
        return calls[-1]

    monkeypatch.setattr(solver._stepper.equations.system, "solve", interrupted)
    with pytest.raises(KeyboardInterrupt):
        solver.run(1, dt=0.2, monitor=lambda s: states.append(state_of(s)), history=history)
    assert float(problem.time) == solver.time == history.times[-1] > 0
    assert state_of(solver) == states[-1]
    solver.run(1, dt=0.2, history=history)
    assert_close(history.times, unbroken.run(1, dt=0.2).times, 1e-14)
    assert difference(solver, unbroken) < 1e-7


def test_failures_change_nothing(tmp_path):
    problem = column(box(2))
    solver = biot.BiotSolver(problem, solver_parameters={"ksp_max_it": 1})
    solver.set_state(pressure=fd.SpatialCoordinate(problem.mesh)[0], time=2)
    before = state_of(solver)
    for call, error in [
        (lambda: solver.step(1), biot.ConvergenceError),
        (lambda: solver.step(0), biot.ConvergenceError),
        (lambda: solver.run(3), biot.ConvergenceError),
        (solver.solve_steady, biot.ConvergenceError),
        (lambda: solver.set_state(time=5, pressure=1, displacement=1), biot.InputError),
        (lambda: solver.set_state(time=5, pressure=fd.Constant(np.nan)), biot.InputError),
        (lambda: solver.load(tmp_path / "missing.h5"), biot.CheckpointError),
    ]:
        with pytest.raises(error):
            call()
        assert state_of(solver) == before and float(problem.time) == 2
    with pytest.raises(biot.InputError, match="left no balance"):
        solver.mass_balance()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "no end"),
        ({"end": -1}, "before the present time"),
        ({"end": np.inf}, "finite"),
        ({"end": 1, "dt": 0}, "never reach"),
        ({"end": 1, "dt": -1}, "never reach"),
        ({"end": 1, "dt": np.nan}, "dt is nan"),
        ({"end": 1, "tolerance": 0}, "tolerance is 0"),
        ({"times": [2, 1]}, "increasing"),
        ({"end": 1, "output_times": 0.5}, "list of times"),
        ({"end": 1, "probes": [(0, 0)]}, "points by name"),
        ({"end": 1, "probes": {"far": (0, 2)}}, "outside the mesh"),
        ({"end": 1, "probes": {"flat": (0, 0, 0)}}, "Give 2 numbers"),
        ({"end": 1, "output": "run.vtk"}, ".pvd"),
    ],
)
def test_a_bad_run_is_refused_before_it_starts(arguments, message):
    solver = biot.BiotSolver(column(box(2, 1)))
    with pytest.raises(biot.InputError, match=message):
        solver.run(**arguments)
    assert solver.time == 0


def test_an_unknown_scheme_gets_a_suggestion():
    with pytest.raises(biot.InputError, match="Did you mean 'sdirk2'"):
        biot.BiotSolver(column(box(2, 1)), scheme="SDIRK")


def test_a_step_after_the_permeability_collapses_is_as_accurate_as_any():
    mesh = box(2)
    permeability = fd.Function(fd.FunctionSpace(mesh, "DG", 0)).assign(1)
    problem = column(mesh, material=ROCK | {"permeability": permeability})
    multigrid, direct = solved(problem, "multigrid", 0.01), solved(problem, "direct", 0.01)
    permeability.dat.data[cell_centres(mesh)[:, 0] > 0.6] *= 1e-9
    multigrid.step(0.01)
    direct.step(0.01)
    assert difference(multigrid, direct) < 1e-6
