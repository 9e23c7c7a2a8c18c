"""A failed step loses nothing, and a solver neither disturbs another nor outlives its use."""

import gc
import re
import sys
import weakref
from pathlib import Path

import firedrake as fd
import numpy as np
import pytest
from checks import difference, fields, solved
from ground import ROCK, box, column

import firedrake_biot as biot

PACKAGE = str(Path(biot.__file__).parent)


def snapshot(solver):
    return solver.time, [field.dat.data_ro.tolist() for field in fields(solver)]


def step_until(solver, last_call):
    """Step, press Ctrl-C at a given call into the package, and return the count of calls."""
    calls = 0

    def count(frame, event, _):
        nonlocal calls
        code = frame.f_code
        if event == "call" and code.co_filename.startswith(PACKAGE) and "<" not in code.co_name:
            calls += 1
            if calls == last_call:
                raise KeyboardInterrupt

    sys.setprofile(count)
    try:
        solver.step(0.1)
    finally:
        sys.setprofile(None)
    return calls


@pytest.mark.parametrize("preset", ["multigrid", "direct"])
def test_a_step_can_be_interrupted_anywhere_and_taken_again(preset):
    problem = column(box(2, 1))
    unbroken = solved(problem, preset, 0.01)
    calls = step_until(unbroken, None)
    for last_call in np.geomspace(1, 0.9 * calls, 10).astype(int):
        solver = solved(problem, preset, 0.01)
        before = snapshot(solver)
        with pytest.raises(KeyboardInterrupt):
            step_until(solver, last_call)
        assert snapshot(solver) == before
        solver.step(0.1)
        assert solver.time == unbroken.time and difference(solver, unbroken) < 1e-6


@pytest.mark.parametrize("preset", ["multigrid", "direct"])
def test_a_step_can_be_taken_again_once_its_data_are_mended(preset):
    load, modulus = fd.Constant(1.0), fd.Function(fd.FunctionSpace(box(2, 1), "DG", 0)).assign(1)
    problem = column(box(2, 1), load, ROCK | {"youngs_modulus": modulus})
    solver, unbroken = (solved(problem, preset, 0.01) for _ in range(2))
    unbroken.step(0.1)
    before = snapshot(solver)
    for data, message in [(load, "NaN or infinite"), (modulus, "youngs_modulus")]:
        data.dat.data[:] = np.nan
        with pytest.raises(biot.BiotError, match=message):
            solver.step(0.1)
        assert snapshot(solver) == before
        data.assign(1)
    solver.step(0.1)
    assert difference(solver, unbroken) < 1e-6


def test_a_step_that_does_not_converge_says_how_far_it_got_and_what_to_try():
    solver = biot.BiotSolver(column(box(2, 2)), solver_parameters={"ksp_max_it": 2})
    with pytest.raises(biot.ConvergenceError, match="after 2 iterations.*preset direct") as error:
        solver.step(1)
    norms = re.search(r"displacement (\S+), flux (\S+), pressure (\S+)\. ", str(error.value))
    assert np.linalg.norm(list(map(float, norms.groups()))) == pytest.approx(solver.ksp.norm, 0.01)
    solver.ksp.setTolerances(max_it=50)
    solver.step(1)
    assert difference(solver, solved(solver.problem, "direct")) < 1e-6


def test_solvers_on_one_mesh_do_not_disturb_each_other():
    """Two share even the problem, and so its clock. All share the prefix of their options."""
    ramp = biot.LoadTable([0, 1], [0, 1])
    shared = column(box(2, 2), ramp)
    other = column(box(2, 2), ramp, ROCK | {"poisson_ratio": 0.499, "permeability": 1e-6})
    cases = [
        (shared, {}, 0.01),
        (shared, {"ksp_rtol": 1e-3, "mg_levels_ksp_max_it": 1}, 0.3),
        (other, {}, 0.1),
        (other, "direct", 0.2),
    ]

    def outcome(solver):
        return snapshot(solver), solver.iterations, solver.boundary_force("top").tolist()

    alone = []
    for problem, options, dt in cases:
        solver = solved(problem, options, dt)
        solver.step(dt)
        alone.append(outcome(solver))
    together = [biot.BiotSolver(case[0], solver_parameters=case[1]) for case in cases]
    for _ in range(2):
        for solver, (_, _, dt) in zip(together, cases, strict=True):
            solver.step(dt)
    assert [outcome(solver) for solver in together] == alone


@pytest.mark.parametrize("preset", ["multigrid", "vanka", "direct"])
def test_a_dropped_solver_is_freed(preset):
    solver = solved(column(box(2, 1)), preset)
    parts = [solver, solver.problem.medium, solver.pressure.dat, solver.ksp.pc.getPythonContext()]
    parts += getattr(parts[-1], "unknowns", [])  # those of assembled levels
    references = [weakref.ref(part) for part in parts]
    del solver, parts
    for _ in range(3):  # each pass frees PETSc objects, which held Python's
        gc.collect()
    assert [reference() for reference in references] == [None] * len(references)


@pytest.mark.parallel(2)
def test_a_dropped_solver_is_freed_on_all_ranks_once_others_run():
    problem = column(box(2, 1))
    solver = solved(problem)
    references = [weakref.ref(solver.ksp.pc.getPythonContext()), weakref.ref(solver.pressure.dat)]
    del solver
    for _ in range(2):
        gc.collect()
        solved(problem)
    assert [reference() for reference in references] == [None, None]
