import firedrake as fd
import numpy as np
import pytest
from checks import difference, solved

import firedrake_biot as biot
from benchmarks.footing import footing, soil, unit_mesh
from firedrake_biot.solvers.smoothing import terraces
from firedrake_biot.solvers.smoothing.terraces import Terraces


@pytest.fixture(autouse=True)
def small_meshes_count(monkeypatch):
    monkeypatch.setattr(terraces, "_MANY_MAPS", 300)


def smooth(mesh, nu=0.45, unit=1.0):
    """Stiffness, permeability and storage all vary, in a pressure unit of so many pascals."""
    x, cells = fd.SpatialCoordinate(mesh), fd.FunctionSpace(mesh, "DG", 0)
    young = fd.Function(cells).interpolate(2e7 / unit * (1 + 0.3 * x[0] + 0.2 * x[len(x) - 1]))
    permeability = fd.Function(cells).interpolate(1e-10 * unit * (1 + x[1] - 0.4 * x[0]))
    return footing(mesh, soil(nu, permeability, 50 * young, youngs_modulus=young))


def finest_smoother(solver):
    cycle = solver.ksp.pc.getPythonContext().pc
    return cycle.getMGSmoother(cycle.getMGLevels() - 1).getPythonContext()


def with_step(problem, step):
    return solved(problem, biot.solver_parameters("multigrid") | {"mg_terrace_step": step})


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("dim, refinements, nu", [(2, 3, 0.45), (2, 3, 0.4999), (3, 3, 0.3)])
def test_terraces_share_maps_at_little_cost_and_leave_the_answer(dim, refinements, nu):
    problem = smooth(unit_mesh(dim, refinements), nu)
    rounded, exact = with_step(problem, 0.15), with_step(problem, 0)
    for dt in (1e-3, 10.0):
        assert rounded.iterations <= exact.iterations + 2
        assert difference(rounded, exact) < 1e-6
        rounded.step(dt)
        exact.step(dt)
    total = problem.mesh.comm.allreduce
    few, many = (total(finest_smoother(each).maps.distinct) for each in (rounded, exact))
    assert few < 0.7 * many


def test_a_new_material_gets_new_terraces():
    problem = smooth(unit_mesh(2, 3))
    solver = with_step(problem, 0.15)
    first = solver.iterations
    problem.medium.properties["permeability"].dat.data[:] *= 1e-4
    solver.step(1.0)
    assert solver.iterations <= first + 3


def test_each_coefficient_moves_by_at_most_half_a_step_in_any_units():
    mesh, changes = unit_mesh(2, 3), []
    for unit in (1.0, 6894.76):
        operator = with_step(smooth(mesh, unit=unit), 0).ksp.pc.getPythonContext().operator
        exact, rounded = operator.properties, Terraces(operator, 0.15).finest(operator)
        ratios = [rounded[name] / exact[name] for name in ("shear", "lame", "storage")]
        ratios.append(rounded["resistivity"][:, 0, 0] / exact["resistivity"][:, 0, 0])
        changes.append(np.log(ratios))
        assert not rounded["resistivity"][:, 0, 1].any()
    assert abs(changes[0]).max(axis=1) == pytest.approx(np.log(1.15) / 2, rel=0.05)
    assert changes[0] == pytest.approx(changes[1], abs=1e-9)


@pytest.mark.parametrize("kind", ["uniform", "noisy"])
def test_a_material_that_would_gain_nothing_is_left_as_it_is(kind):
    mesh = unit_mesh(2, 3)
    permeability = fd.Function(fd.FunctionSpace(mesh, "DG", 0)).assign(1e-10)
    if kind == "noisy":
        permeability.dat.data[:] *= np.random.default_rng(0).lognormal(size=mesh.cell_set.size)
    operator = solved(footing(mesh, soil(0.3, permeability))).ksp.pc.getPythonContext().operator
    assert (Terraces(operator, 0.15).finest(operator) == operator.properties).all()
