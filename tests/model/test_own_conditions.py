"""Conditions that users write: the package knows nothing of them but their terms."""

import firedrake as fd
import numpy as np
import pytest
from ground import CONFINED, SOIL, assert_close, box

import firedrake_biot as biot
from firedrake_biot.model.conditions import NORMAL, Condition
from firedrake_biot.model.dirichlet import DisplacementBC

STIFFNESS = 4.0


class Springs(Condition):
    governs, needs_solver = frozenset({NORMAL}), True

    def operator(self, problem, trial, test, dt):
        mesh, n = problem.mesh, fd.FacetNormal(problem.mesh)
        return self.expression(mesh) * fd.dot(trial[0], n) * fd.dot(test[0], n) * self.measure(mesh)


class Glue(Condition):
    governs = frozenset({NORMAL})

    def dirichlet_bcs(self, Z):
        return [DisplacementBC(Z.sub(0), 0, self.tags(Z.mesh().unique()))]


def pressed(support, *others):
    bcs = [support, *others, biot.NormalTraction(-1, "top"), biot.Pressure(0, "top")]
    return biot.BiotSolver(biot.BiotProblem(box(2), biot.Material(**SOIL), bcs))


def check_springs():
    solver = pressed(Springs(STIFFNESS, "base"), biot.Roller(("left", "right")))
    solver.step(1e8)
    assert_close(solver.normal_displacement("base"), 1 / STIFFNESS)
    assert_close(solver.normal_displacement("top"), -1 / STIFFNESS - 1 / CONFINED)
    assert_close(solver.boundary_force("base"), [0, 1])

    # With no rollers it may slide, but the springs keep it from turning.
    solver = pressed(Springs(STIFFNESS, "base"))
    solver.step(1e8)
    assert_close(solver.normal_displacement("base"), 1 / STIFFNESS)
    assert_close(solver.normal_displacement("left"), solver.normal_displacement("right"))
    with pytest.raises(biot.InputError, match=r"net force of \(1, 0\)"):
        pressed(Springs(STIFFNESS, "base"), biot.Traction((1, 0), "left")).step(1.0)


def test_springs_hold_a_body():
    check_springs()


@pytest.mark.parallel(2)
def test_springs_hold_a_body_on_ranks():
    check_springs()


def test_springs_that_appear_take_hold():
    stiffness = fd.Constant(0)
    solver = pressed(Springs(stiffness, "base"), biot.Roller(("left", "right")))
    with pytest.raises(biot.InputError, match="nothing holds"):
        solver.step(1e8)
    stiffness.assign(STIFFNESS)
    solver.step(1e8)
    assert_close(solver.normal_displacement("base"), 1 / STIFFNESS)


def test_a_strong_condition_holds_a_body():
    solver = pressed(Glue(0, "base"))
    solver.step(1.0)
    assert_close(solver.boundary_force("base"), [0, 1])


def test_equilibrate_leaves_springs_alone(tmp_path):
    bcs = [Springs(STIFFNESS, "base"), biot.Roller(("left", "right")), biot.Pressure(0, "top")]
    problem = biot.BiotProblem(box(2), biot.Material(**SOIL, density=3), bcs, gravity=(0, -1))
    first, restarted = biot.BiotSolver(problem), biot.BiotSolver(problem)
    first.equilibrate()
    first.save(tmp_path / "rest.h5")
    restarted.load(tmp_path / "rest.h5")
    for solver in (first, restarted):
        solver.step(1e8)
        assert_close(solver.displacement, np.zeros(1), scale=1)
        assert_close(solver.boundary_force("base"), [0, 3])
