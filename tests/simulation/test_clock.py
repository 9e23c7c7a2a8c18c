"""Solvers that share one Constant for the time."""

import firedrake as fd
import pytest
from ground import box, column

import firedrake_biot as biot

pytestmark = pytest.mark.filterwarnings("error:This solver starts")


@pytest.fixture
def time():
    """A Constant that a solver has taken from 1 to 3."""
    time = fd.Constant(1)
    new_solver(time).run(3, dt=2)
    return time


def new_solver(time):
    return biot.BiotSolver(column(box(2, 1), time=time))


@pytest.mark.parametrize(
    "start",
    [
        lambda solver: solver.step(1),
        lambda solver: solver.run(3, dt=1),
        lambda solver: solver.run(4, dt=1),
        lambda solver: solver.solve_steady(),
        lambda solver: solver.equilibrate(),
        lambda solver: (solver.set_state(pressure=1), solver.run(3, dt=1)),
    ],
)
def test_a_sweep_warns_once_and_keeps_the_clock(time, start):
    new_solver(time)  # one that never runs changes nothing
    solver = new_solver(time)
    assert solver.time == 3
    with pytest.warns(UserWarning, match="starts at time 3, where another solver") as caught:
        start(solver)
    assert caught[0].filename == __file__
    solver.step(1)


def test_a_time_that_the_user_set_gives_no_warning(time):
    for start in (1, 2.5):
        time.assign(start)
        problem = column(box(2, 1), time=time)
        for solver in (new_solver(time), biot.BiotSolver(problem), biot.BiotSolver(problem)):
            solver.step(1)
            assert solver.time == start + 1


def test_a_later_stage_gives_no_warning(time, tmp_path):
    new_solver(fd.Constant(3)).save(tmp_path / "state.h5")
    for prepare in (
        lambda solver: solver.set_state(time=solver.time),
        lambda solver: solver.set_state(pressure=1),
        lambda solver: solver.pressure.assign(1),
        lambda solver: solver.load(tmp_path / "state.h5"),
    ):
        solver = new_solver(time)
        prepare(solver)
        solver.step(1)
    assert float(time) == 4
