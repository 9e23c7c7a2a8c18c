"""What the default chooses, what it prints, and what it does when multigrid stalls."""

import re
from functools import cache

import firedrake as fd
import numpy as np
import pytest
from checks import difference, solved
from ground import box, column

import firedrake_biot as biot
from benchmarks.footing import footing, soil
from firedrake_biot.solvers import configuration
from firedrake_biot.solvers.levels.sizes import mesh_level_size
from firedrake_biot.solvers.operator.layout import Layout

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:Unrecognised pytest")

NO_LINES = {"mg_levels_sweep_lines": False}


@cache
def unrefined():
    return footing(fd.UnitSquareMesh(16, 16), soil())


@cache
def flat(width):
    """Cells on which sweeps with no lines are slow."""
    mesh = biot.mesh_hierarchy(fd.RectangleMesh(4, 4, width, 1), 3)[-1]
    return footing(mesh, soil(0.49), width=width)


def preset_of(solver):
    return re.search(r"preset '(\w+)'", repr(solver))[1]


def chosen(**options):
    return preset_of(biot.BiotSolver(unrefined(), solver_parameters=options))


def leave_no_memory(monkeypatch):
    monkeypatch.setattr(configuration, "available_bytes", lambda comm: 10_000)


def test_the_choice_follows_the_size_and_the_memory(monkeypatch, caplog):
    small = solved(unrefined())
    assert preset_of(small) == "direct" and str(small) == repr(small)
    with monkeypatch.context() as patch:
        leave_no_memory(patch)
        assert chosen() == "multigrid"
    monkeypatch.setitem(configuration._MULTIGRID_FROM, 2, 2000)
    large = solved(unrefined())
    assert preset_of(large) == "multigrid" and difference(large, small) < 1e-6
    assert not [record for record in caplog.records if record.name == "firedrake_biot"]


def test_the_choice_follows_the_options(monkeypatch):
    assert chosen(mg_lag=2) == chosen(pc_mg_cycle_type="w") == "multigrid"
    monkeypatch.setitem(configuration._MULTIGRID_FROM, 2, 2000)
    assert chosen(ksp_rtol=1e-6, ksp_max_it=500) == "multigrid"
    layered = footing(fd.RectangleMesh(16, 16, 50, 1), soil(), width=50)
    assert preset_of(biot.BiotSolver(layered)) == "direct"
    for options in (
        {"direct_pc_type": "lu"},
        {"ksp_max_it": 3},
        {"ksp_type": "preonly"},
        {"scaled_ksp_type": "preonly"},
        {"pc_type": "lu"},
    ):
        assert chosen(**options) == "direct"


def test_printing_lists_the_levels():
    solver = biot.BiotSolver(unrefined(), solver_parameters={"mg_coarse_eq_limit": 100})
    assert "not built yet" in str(solver)
    solver.step(0)
    assert "agglomerated" in str(solver)
    solver.step(1)
    cycle, comm = solver.ksp.pc.getPythonContext(), fd.COMM_WORLD
    first, _, *rows, last = comm.bcast(str(solver) if comm.rank == 0 else None).splitlines()
    assert first == repr(solver) and f"on {len(rows)} levels" in first
    assert len(rows) == cycle.pc.getMGLevels() > 2
    entries = []
    for row in rows:
        level, kind, *counts = row.replace(",", "").split()
        unknowns, stored, *spread = map(int, counts)
        matrix, _ = cycle.pc.getMGSmoother(int(level)).getOperators()
        owned = comm.allgather(
            matrix.getPythonContext().owned if int(level) else matrix.local_size[0]
        )
        assert kind == ("mesh" if row is rows[0] else "agglomerated")
        assert unknowns == sum(owned)
        assert spread == ([min(owned), max(owned)] if comm.size > 1 else [])
        entries.append(stored)
    assert f"complexity {sum(entries) / entries[0]:.2f}" in last


@pytest.mark.parametrize("dim", [2, 3])
def test_the_entries_of_a_mesh_are_the_pairs_of_unknowns_in_a_cell(dim):
    layout = Layout(box(dim, 1))
    pairs = layout.dofs[:, :, None] * layout.size + layout.dofs[:, None]
    assert mesh_level_size(layout).entries == len(np.unique(pairs))


def test_a_stall_ends_in_a_factorisation_and_one_warning(command_line):
    command_line(biot_preset="multigrid", biot_mat_type="matfree")
    solver = biot.BiotSolver(flat(100), solver_parameters=NO_LINES)
    with pytest.warns(UserWarning, match="stalled after .* factorises") as caught:
        solver.step(1)
    assert len(caught) == 1 and 50 < solver.iterations < 200
    direct = biot.BiotSolver(flat(100), solver_parameters="direct", options_prefix="other")
    direct.step(1)
    for dt in (0, 2):
        solver.step(dt)
        direct.step(dt)
        assert solver.iterations <= 3
    assert difference(solver, direct) < 1e-9
    assert preset_of(solver) == "direct" and str(solver) == repr(solver)


def test_a_stall_ends_in_a_stronger_cycle_where_memory_is_short(monkeypatch):
    leave_no_memory(monkeypatch)
    with pytest.warns(UserWarning, match="stronger cycle, as with -biot_mg_sweep_factor 4"):
        solver = solved(flat(20), NO_LINES)
    direct = solved(flat(20), "direct")
    solver.step(2)
    direct.step(2)
    assert preset_of(solver) == "multigrid" and difference(solver, direct) < 1e-5


def test_a_remedy_that_fails_is_not_kept(monkeypatch):
    solver = biot.BiotSolver(flat(200), solver_parameters=NO_LINES | {"ksp_rtol": 1e-12})
    with monkeypatch.context() as patch:
        leave_no_memory(patch)
        with pytest.raises(biot.ConvergenceError, match="no help .* stronger cycle.* 200 iter"):
            solver.step(1)
    assert solver.time == 0 and not solver.pressure.dat.data_ro.any()
    with pytest.warns(UserWarning, match="factorises"):
        solver.step(1)
    assert difference(solver, solved(flat(200), "direct")) < 1e-9


@pytest.mark.parametrize("preset", [{}, {"preset": "multigrid"}])
def test_a_limit_of_iterations_is_final(preset):
    with pytest.raises(biot.ConvergenceError, match="^The solve stopped after 200 iterations"):
        solved(flat(100), NO_LINES | preset | {"ksp_max_it": 200})


def test_bad_data_are_no_stall():
    solver = biot.BiotSolver(column(box(2, 1), load := fd.Constant(1.0)))
    load.assign(np.nan)
    with pytest.raises(biot.ConvergenceError, match="^The step has a load"):
        solver.step(1)
    assert preset_of(solver) == "multigrid"


@pytest.mark.parallel(2)
def test_in_parallel(command_line):
    test_printing_lists_the_levels()
    test_a_stall_ends_in_a_factorisation_and_one_warning(command_line)
