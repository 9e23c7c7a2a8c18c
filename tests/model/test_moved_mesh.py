"""Coordinates that change get the checks of a new mesh."""

import firedrake as fd
import numpy as np
import pytest
from checks import raises_through_petsc
from ground import CONFINED, ROCK, assert_close, column, new_box

import firedrake_biot as biot

FAULTS = {"tangled": (0.9, 0.9), "degenerate": (0.75, 0.5), "not finite": (np.nan, 0.5)}


def centre_of(mesh):
    """Return a function that moves the vertex at the centre."""
    chosen = (mesh.coordinates.dat.data_ro == 0.5).all(axis=1)

    def move(place):
        mesh.coordinates.dat.data[chosen] = place

    return move


@pytest.mark.parallel(2)
def test_steps_and_results_are_refused_until_the_mesh_is_sound():
    mesh = new_box(2, 1)
    solver, move = biot.BiotSolver(column(mesh), solver_parameters="direct"), centre_of(mesh)
    solver.step(0.1)
    for fault, place in FAULTS.items():
        move(place)
        for call in (lambda: solver.step(0.1), solver.solve_steady, solver.effective_stress):
            with pytest.raises(biot.MeshError, match=fault):
                call()
    assert solver.time == 0.1
    move((0.55, 0.45))
    solver.solve_steady()
    assert_close(solver.normal_displacement("top"), -1 / CONFINED)


@pytest.mark.parametrize("solved_before", [False, True])
def test_a_stock_solver_refuses_a_tangled_mesh(solved_before):
    mesh = new_box(2, 1)
    problem, Z, move = column(mesh), biot.function_space(mesh), centre_of(mesh)
    a = biot.bilinear_form(Z, biot.Material(**ROCK), 1.0)
    L = biot.linear_form(Z, problem, 1.0, fd.Function(Z))
    equation = fd.LinearVariationalProblem(a, L, fd.Function(Z), biot.dirichlet_bcs(Z, problem))
    solver = fd.LinearVariationalSolver(
        equation, solver_parameters=biot.solver_parameters("direct")
    )
    if solved_before:
        solver.solve()
    move(FAULTS["tangled"])
    with raises_through_petsc(biot.MeshError, "The mesh is tangled"):
        solver.solve()
