"""The displacement's multigrid on its own."""

import firedrake as fd
import pytest
from checks import coefficient_difference

import firedrake_biot as biot
from benchmarks.sample_meshes import unstructured_mesh

DIRECT = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}


def check_a_clamped_block(dim, limit):
    mesh = biot.mesh_hierarchy(unstructured_mesh(dim, 6 - 2 * (dim - 1), seed=3), 4 - dim)[-1]
    V = fd.FunctionSpace(mesh, "BR", 1)
    u, v = fd.TrialFunction(V), fd.TestFunction(V)
    lame = fd.Function(fd.FunctionSpace(mesh, "DG", 0))
    shear = fd.Constant(1e9)
    if dim == 2:
        shear = fd.Function(fd.FunctionSpace(mesh, "CG", 1))
        shear.dat.data_wo[:] = 1e9 * (1 + mesh.coordinates.dat.data_ro[:, 0])
    dx = fd.dx(degree=2 * dim - 2)
    a = 2 * shear * fd.inner(fd.sym(fd.grad(u)), fd.sym(fd.grad(v))) * dx
    a += lame * fd.cell_avg(fd.div(u)) * fd.cell_avg(fd.div(v)) * dx
    solvers, states = [], [fd.Function(V), fd.Function(V)]
    for state, parameters in zip(
        states, (biot.solver_parameters("elasticity"), DIRECT), strict=True
    ):
        problem = fd.LinearVariationalProblem(a, -2e4 * v[1] * dx, state, fd.DirichletBC(V, 0, 1))
        solvers.append(fd.LinearVariationalSolver(problem, solver_parameters=parameters))
    for ratio in (1, 1e6):
        lame.assign(ratio * 1e9)
        for solver, state in zip(solvers, states, strict=True):
            state.assign(0)
            solver.solve()
        assert solvers[0].snes.ksp.its <= limit
        assert coefficient_difference(states[:1], states[1:]) < 1e-6


@pytest.mark.parametrize("dim, limit", [(2, 16), pytest.param(3, 33, marks=pytest.mark.slow)])
def test_iterations_stay_low_as_the_solid_becomes_incompressible(dim, limit):
    check_a_clamped_block(dim, limit)


@pytest.mark.parallel(2)
def test_in_parallel():
    check_a_clamped_block(2, 16)
