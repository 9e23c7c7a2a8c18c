"""What `equilibrate` keeps is the stress, whatever becomes of the stiffness."""

from pathlib import Path

import firedrake as fd
import numpy as np
import pytest
from ground import CONFINED, ROCK, assert_close, box, confined, sides, upward

import firedrake_biot as biot

YOUNG = ROCK["youngs_modulus"]


def loaded_column(mesh, load, **changes):
    dim = mesh.geometric_dimension
    bcs = [*confined(dim), biot.NormalTraction(-load, "top"), biot.Pressure(0, "top")]
    return biot.BiotSolver(biot.BiotProblem(mesh, biot.Material(**ROCK | changes), bcs))


def hold(solver):
    solver.equilibrate(including=[each for each in solver.problem.bcs if each.is_load])


def column_stress(dim, vertical, horizontal):
    return -np.diag(np.where(np.arange(3) == dim - 1, vertical, horizontal))


def check_stages(dim, folder):
    """Each load adds the stress and the settlement of the stiffness that it met."""
    mesh, load, path = box(dim), fd.Constant(1), folder / "state.h5"
    solver = loaded_column(mesh, load)
    hold(solver)
    solver.save(path)

    # With no lateral expansion, the next loads add no horizontal stress.
    solver = loaded_column(mesh, load, youngs_modulus=0.1, poisson_ratio=0)
    solver.load(path)
    solver.step(1)
    assert_close(solver.displacement, 0, scale=1)
    assert_close(solver.effective_stress(), column_stress(dim, 1, 0.25))
    load.assign(3)
    hold(solver)
    solver.save(path)

    solver = loaded_column(mesh, load, youngs_modulus=10 * YOUNG)
    solver.load(path)
    load.assign(7)
    solver.solve_steady()
    assert_close(solver.normal_displacement("top"), -4 / (10 * CONFINED))
    assert_close(solver.total_stress(), column_stress(dim, 7, 1.25))
    assert_close(solver.probe(np.full(dim, 0.3))["effective_stress"], column_stress(dim, 7, 1.25))
    assert_close(solver.boundary_force("base"), upward(dim, 7))
    assert_close(solver.boundary_force("left")[0], 1.25)


def test_stages_in_2d(tmp_path):
    check_stages(2, tmp_path)


def test_stages_in_3d(tmp_path):
    check_stages(3, tmp_path)


def block_between(walls, modulus):
    """A heavy block on a fixed base, whose sides have the conditions `walls`."""
    material = biot.Material(**ROCK | {"youngs_modulus": modulus, "density": 2, "fluid_density": 1})
    bcs = [biot.Displacement((0, 0), "base"), biot.Pressure(0, "top"), *walls]
    # What the default tolerance leaves of a steady state is about 1e-6 of its stress.
    options = biot.solver_parameters("multigrid") | {"ksp_rtol": 1e-10}
    problem = biot.BiotProblem(box(2), material, bcs, gravity=(0, -1))
    return biot.BiotSolver(problem, solver_parameters=options)


@pytest.mark.slow
def test_rough_walls_keep_their_share_of_the_weight_until_they_go(tmp_path):
    modulus, path = fd.Constant(YOUNG), fd.COMM_WORLD.bcast(tmp_path) / "state.h5"
    smooth = biot.Roller(sides(2))
    walls = [smooth, biot.TangentialDisplacement((0, 0), sides(2))]
    plain, solver, restarted = (block_between(walls, modulus) for _ in range(3))
    plain.solve_steady()
    stress, force = plain.effective_stress(), plain.boundary_force("left")
    assert force[1] > 0.1
    solver.equilibrate()
    solver.save(path)
    modulus.assign(YOUNG / 100)
    restarted.load(path)
    for each in (solver, restarted):
        each.solve_steady()
        assert_close(each.displacement, 0, scale=1 / float(modulus))  # what the weight would give
        assert_close(each.effective_stress(), stress)
        assert_close(each.boundary_force("left"), force)

    released = block_between([smooth], modulus)
    released.load(path)
    released.solve_steady()
    assert_close(released.boundary_force("base")[1], 2)
    assert_close(released.boundary_force("left")[1], 0, scale=1)


@pytest.mark.parallel(2)
def test_in_parallel(tmp_path):
    check_stages(3, fd.COMM_WORLD.bcast(tmp_path))
    test_rough_walls_keep_their_share_of_the_weight_until_they_go(tmp_path)


def test_a_floating_body_at_rest_is_not_taken_for_unbalanced():
    mesh = box(2)
    bcs = [biot.NormalTraction(-1, "on_boundary"), biot.Pressure(0, "top")]
    problem = biot.BiotProblem(mesh, biot.Material(**ROCK), bcs)
    solver = biot.BiotSolver(problem, solver_parameters="direct")
    hold(solver)
    solver.step(1)
    assert_close(solver.displacement, 0, scale=1)


def test_a_datum_of_format_1_becomes_a_stress(tmp_path):
    """The first release saved this column at rest under a load of 1. Never write the file again."""
    modulus, load = fd.Constant(YOUNG), fd.Constant(1)
    solver = loaded_column(box(2, 1), load, youngs_modulus=modulus)
    solver.load(Path(__file__).parents[1] / "output/format_1_equilibrated.h5")
    assert solver.time == 2
    modulus.assign(YOUNG / 10)
    load.assign(2)
    solver.solve_steady()
    assert_close(solver.normal_displacement("top"), -10 / CONFINED)
    assert_close(solver.effective_stress(), column_stress(2, 2, 0.5))

    # A file with no kept stress takes it away.
    loaded_column(box(2, 1), load).save(tmp_path / "at rest.h5")
    solver.load(tmp_path / "at rest.h5")
    assert not solver.effective_stress().dat.data_ro.any()
