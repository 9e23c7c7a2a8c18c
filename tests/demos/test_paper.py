"""The paper's findings, on small meshes. `make paper` has them at full size."""

import runpy
import sys

import firedrake as fd
import numpy as np
import pytest

import firedrake_biot as biot
from benchmarks.sample_meshes import unstructured_mesh
from demos.paper import factors, kernel, steady, study, transient


def test_the_three_local_functions_lie_in_the_kernel():
    mesh = unstructured_mesh(2, 4, seed=0)
    points = mesh.coordinates.dat.data_ro
    vertex = points[np.linalg.norm(points - 0.5, axis=1).argmin()]
    functions = list(kernel.local_functions(mesh, vertex).values())
    u, q = functions[0].copy(deepcopy=True), fd.TestFunction(fd.FunctionSpace(mesh, "DG", 0))
    for function in functions:
        u.assign(function)
        assert abs(fd.assemble(fd.div(u) * q * fd.dx).dat.data_ro).max() < 1e-13
        # Only the projected divergence vanishes, which is why full quadrature cannot use them.
        assert fd.assemble(fd.div(u) ** 2 * fd.dx) > 0.1
    assert np.linalg.matrix_rank([function.dat.data_ro for function in functions]) == 3


@pytest.mark.slow
def test_full_quadrature_spoils_local_relaxation_alone():
    def measured(method, quadrature="full", cells=32, cycles=60):
        iteration = factors.TwoGridIteration(study.unit_square(cells), method, quadrature)
        return [iteration.factor((nu, 1e-6), cycles) for nu in (0.4, 0.499)]

    for name in ("vanka", "inexact"):
        compressible, incompressible = measured(factors.FULL_QUADRATURE[name])
        assert compressible < 0.6 and incompressible > 0.9
    assert max(measured(factors.FULL_QUADRATURE["exact"], cells=16, cycles=12)) < 0.1
    assert max(measured(study.PAPER_VANKA, "reduced")) < 0.6


def test_a_factor_of_each_table_at_full_size():
    case = (0.45, 1e-8)
    for method, sweeps, entry in (
        (study.PAPER_VANKA, 2, study.VANKA[case]),
        (study.PAPER_BRAESS_SARAZIN, 1, study.BRAESS_SARAZIN[case]),
    ):
        method = method.changed(mg_levels_ksp_max_it=sweeps)
        factor = factors.TwoGridIteration(study.unit_square(), method).factor(case)
        assert factor == pytest.approx(entry.measured, abs=0.03)


def test_braess_sarazin_holds_where_the_papers_dampings_break_down():
    case = (0.45, 1e-8)
    assert steady.pose(64, study.preset("braess-sarazin"))[0].run(case, dt=1).iterations <= 10
    with pytest.raises(biot.ConvergenceError):
        steady.pose(64, study.PAPER_BRAESS_SARAZIN.changed(ksp_max_it=30))[0].run(case, dt=1)


def test_the_default_needs_no_more_iterations_than_the_papers_vanka():
    runner, _ = steady.pose(64, study.preset("multigrid"))
    for case, theirs in study.published_costs(steady.published.STEADY_VANKA).items():
        assert runner.run(case, dt=1).iterations <= theirs.iterations, case


def test_the_smooth_problem_converges_at_first_order():
    errors = []
    for cells in (16, 32):
        runner, state = transient.pose_smooth(cells, transient.DEFAULT)
        runner.run((0.4, 1e-2), 1 / cells, cells // 2, **state)
        errors.append(list(steady.errors(runner.solver, *state.values()).values()))
    assert (np.log2(np.divide(*errors)) > 0.9).all()


def test_the_command_writes_a_figure(tmp_path, monkeypatch):
    arguments = ["run.py", "--quick", f"--output={tmp_path}", "terzaghi-scaling"]
    monkeypatch.setattr(sys, "argv", arguments)
    runpy.run_module("demos.paper.run", run_name="__main__")
    assert (tmp_path / "terzaghi-scaling.png").stat().st_size > 10_000
