"""A solver on some of the ranks needs nothing of the others, and may outlive its communicator."""

import gc
import weakref
from itertools import product

import firedrake as fd
import numpy as np
import pytest
from checks import difference, solved
from ground import column, new_box

import firedrake_biot as biot

WORLD = fd.COMM_WORLD


def saved_column(path):
    return np.loadtxt(path, delimiter=",", skiprows=1)[:, -1]


def settlement(solver):
    return {"settlement": -solver.normal_displacement("top")}


def check_that_each_member_writes_its_own_history(folder):
    def consolidate(load):
        ensemble = fd.Ensemble(WORLD, 1)
        solver = biot.BiotSolver(column(new_box(2, 1, comm=ensemble.comm), load))
        history = solver.run(times=[1e6], monitor=settlement, history=biot.History())
        history.save_csv(folder / f"during_{load}.csv")
        assert [len(each) for each in WORLD.allgather(history)] == [2, 2]
        return history

    load = 1 + WORLD.rank
    history = consolidate(load)
    gc.collect()  # the ensemble has freed its communicator
    history.save_csv(folder / f"after_{load}.csv")
    assert biot.plot_history(history, folder / f"{load}.png") is not None
    for name in ("during", "after"):
        # Drained, the column has settled by the load over the confined modulus.
        assert saved_column(folder / f"{name}_{load}.csv") == pytest.approx([0, load / 2], 1e-5)
    assert (folder / f"{load}.png").exists()

    # Of ranks that name the same file, the first writes it.
    history = biot.History()
    history.append(0, {"rank": WORLD.rank})
    history.append(1, {"rank": WORLD.rank})
    history.save_csv(folder / "history.csv")
    assert saved_column(folder / "history.csv").tolist() == [0, 0]
    assert (biot.plot_history(history, folder / "history.png") is None) == (WORLD.rank > 0)


def check_that_a_member_works_while_the_first_rank_waits(folder):
    """Whatever called on all ranks would never return, and what the first writes would be lost."""
    ensemble = fd.Ensemble(WORLD, 1)
    if ensemble.ensemble_rank == 1:
        problem = column(new_box(2, 1, comm=ensemble.comm))
        solver = biot.BiotSolver(problem)
        history, probes = biot.History(), {"centre": (0.4, 0.4)}
        solver.run(1.0, dt=1.0, output=folder / "run.pvd", probes=probes, history=history)
        history.save_csv(folder / "history.csv")
        biot.plot_history(history, folder / "history.png")
        biot.plot_field(solver.pressure, folder / "pressure.png")
        assert difference(solver, solved(problem, "direct")) < 1e-6
        solver.save(folder / "state.h5")
        restarted = biot.BiotSolver(problem)
        restarted.load(folder / "state.h5")
        assert difference(restarted, solver) == 0
    ensemble.ensemble_comm.barrier()
    names = {"run", "run.pvd", "history.csv", "history.png", "pressure.png", "state.h5"}
    assert {path.name for path in folder.iterdir()} == names


def check_that_solvers_and_their_ensemble_are_dropped_in_either_order():
    for ranks, ensemble_first in product((2, 1), (False, True)):
        ensemble = fd.Ensemble(WORLD, ranks)
        comm = ensemble.comm
        solver = solved(column(new_box(2, 1, comm=comm)))
        dropped = weakref.ref(solver)
        if ensemble_first:
            del ensemble
        del solver
        gc.collect()
        fd.PETSc.garbage_cleanup(comm or WORLD)
        assert dropped() is None
        ensemble = None
    assert solved(column(new_box(2, 1))).iterations > 0


@pytest.mark.parallel(2)
@pytest.mark.filterwarnings("error::pytest.PytestUnraisableExceptionWarning")
def test_ensembles(tmp_path_factory):
    check_that_each_member_writes_its_own_history(WORLD.bcast(tmp_path_factory.mktemp("own")))
    check_that_a_member_works_while_the_first_rank_waits(
        WORLD.bcast(tmp_path_factory.mktemp("one"))
    )
    check_that_solvers_and_their_ensemble_are_dropped_in_either_order()
