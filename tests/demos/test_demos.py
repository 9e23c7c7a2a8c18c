import runpy
import sys
from pathlib import Path

import numpy as np
import pytest
from pyadjoint import Tape, pause_annotation, set_working_tape

DEMOS = Path(__file__).parents[2] / "demos"


@pytest.fixture
def run_demo(tmp_path, monkeypatch):
    """Run a demo on its small mesh in an empty folder, and return its variables."""

    def run(name, *arguments):
        monkeypatch.chdir(tmp_path)
        monkeypatch.syspath_prepend(DEMOS)
        monkeypatch.setattr(sys, "argv", [name, "--small", *arguments])
        variables = runpy.run_path(str(DEMOS / f"{name}.py"), run_name="__main__")
        assert (variables["options"].output / f"{name}.png").stat().st_size > 10_000
        return variables

    return run


def test_footing(run_demo, tmp_path, command_line):
    command_line(biot_mg_lag=1.25)  # by default, a step may take more iterations to save a set-up
    demo = run_demo("footing", "-unrelated_option", "1")
    assert (np.diff(demo["settled"]) > 0).all() and demo["iterations"].max() <= 10
    solver = demo["solver"]
    solver.solve_steady()
    assert demo["settled"][-1] == pytest.approx(-1e3 * solver.normal_displacement(1), rel=0.01)
    assert len(list((tmp_path / "out/footing").iterdir())) == len(demo["history"])


def test_terzaghi(run_demo):
    assert run_demo("terzaghi", "--output", "elsewhere")["error"] < 0.01


def test_mandel(run_demo):
    history = run_demo("mandel")["history"]
    rows = np.isin(history.times, [0, 0.002, 0.03, 0.11, 0.35])
    pressures = [0.479520, 0.489901, 0.485128, 0.271464, 0.042713]
    displacements = [-0.04182484, -0.04273027, -0.04550918, -0.04914670, -0.05267466]
    assert history["centre pressure"][rows] == pytest.approx(pressures, rel=0.005)
    assert history["plate displacement"][rows] == pytest.approx(displacements, rel=0.005)


def test_cryer(run_demo):
    demo = run_demo("cryer")
    assert demo["computed"].max() > 1.15 * demo["computed"][0]
    assert demo["computed"] == pytest.approx(demo["expected"], abs=0.03)


def test_barry_mercer(run_demo):
    errors = run_demo("barry_mercer")["errors"]
    assert errors["pressure"] < 0.03 and errors["displacement"] < 0.02


def test_aquifer(run_demo):
    demo = run_demo("aquifer")
    bowl, sinking = -demo["bowl"], demo["sinking"]
    assert (np.diff(bowl[0, 2:]) < 0).all() and bowl[0, 0] > 5 * abs(bowl[-1, -1])
    assert bowl == pytest.approx(bowl.T, abs=0.05 * bowl.max())
    assert 0 < sinking[-1] < sinking.max() / 2
    # Once the ground has settled, the boundaries give all that the well takes.
    solver = demo["solver"]
    solver.set_state(time=100 * demo["DAY"])
    solver.solve_steady()
    assert solver.boundary_flow("on_boundary") == pytest.approx(-0.01, rel=1e-5)


def test_reservoir(run_demo, command_line):
    command_line(biot_preset="multigrid")  # as at its full size
    demo = run_demo("reservoir")
    sinking, history = demo["sinking"], demo["history"]
    assert np.ptp(np.log10(demo["permeability"].dat.data_ro)) > 4
    assert sinking.min() > -0.05 * sinking.max()
    assert np.hypot(*demo["surface"][sinking.argmax(), :2]) < 500
    assert (np.diff(history["above the well displacement"][1:, 2]) < 0).all()


def test_a_misspelt_option_is_refused(run_demo, capsys):
    with pytest.raises(SystemExit):
        run_demo("terzaghi", "--outptu", "here")
    assert "unknown option --outptu" in capsys.readouterr().err


def test_pumping_test(run_demo):
    demo = run_demo("pumping_test")
    clay = demo["heads"]["clay, 5 m up"]
    assert clay.max() > 0.1 and clay[-1] < -0.5
    # Leakage and the clay's grip leave the drawdown a little short of Theis's.
    assert 0.8 < demo["heads"]["aquifer"][-1] / demo["confined"][-1] < 1


def test_embankment(run_demo):
    histories = run_demo("embankment")["histories"]
    clay, linear = (-each["surface displacement"][:, 1] for each in histories.values())
    assert (np.diff(clay) > -1e-3).all() and 0.4 < clay[-1] / linear[-1] < 0.7
    assert histories["soft clay"]["newton_iterations"][1:].mean() < 7


@pytest.fixture
def own_tape():
    with set_working_tape(Tape()):
        yield
    pause_annotation()


@pytest.mark.slow
def test_fit_layers(run_demo, own_tape):
    demo = run_demo("fit_layers")
    values, errors = demo["values"], demo["errors"]
    assert (abs(values - demo["TRUTH"]) < 4 * errors).all() and (errors < 0.2 * values).all()


@pytest.mark.slow
def test_find_lens(run_demo, own_tape):
    demo = run_demo("find_lens")
    assert demo["reduction"] < 0.5 and demo["error"] < 1


@pytest.mark.slow
def test_borehole(run_demo):
    demo = run_demo("borehole")
    isotropic, bedded = (pressures for pressures, _ in demo["results"].values())
    assert demo["error"] < 0.2e6
    assert min(bedded["above"]) < min(isotropic["above"]) < 18e6 < 20e6 < max(bedded["beside"])
