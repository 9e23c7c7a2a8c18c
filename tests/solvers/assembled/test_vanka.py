"""The Vanka sweep, against the compiled one and against Firedrake's own PatchPC."""

import firedrake as fd
import numpy as np
import pytest

import firedrake_biot as biot
from benchmarks.footing import footing, soil
from benchmarks.sample_meshes import unstructured_mesh
from firedrake_biot.solvers.assembled.scaled import Scaling


def preconditioner(problem, parameters):
    """Return a solver whose preconditioner is set up."""
    Z = biot.function_space(problem.mesh)
    a = biot.bilinear_form(Z, problem.material, 1.0)
    L = biot.linear_form(Z, problem, 1.0, fd.Function(Z))
    solver = fd.LinearVariationalSolver(
        fd.LinearVariationalProblem(a, L, fd.Function(Z), biot.dirichlet_bcs(Z, problem)),
        solver_parameters=parameters | {"ksp_type": "preonly"},
    )
    solver.solve()
    return solver


def respond(pc, residual):
    x, y = pc.getOperators()[1].createVecs()
    x.array_w[:] = residual
    pc.apply(x, y)
    return y.array_r.copy()


def unstructured_footing(dim):
    mesh = biot.mesh_hierarchy(unstructured_mesh(dim, 5 - dim, seed=2), 1)[-1]
    return footing(mesh, soil(0.49, 1e-6, 1e6))


@pytest.mark.parametrize("dim", [2, pytest.param(3, marks=pytest.mark.slow)])
@pytest.mark.parametrize("rollers", [False, True])
def test_the_compiled_sweep_gives_the_displacement_and_flux_of_pcpatch(dim, rollers):
    problem = unstructured_footing(dim)
    shared = {"mg_levels_damping": "0.4,0.7", "mg_levels_ksp_max_it": 2, "mg_storage_shift": 0.1}
    if rollers:  # each preset holds its coarsest level in them in its own way, so leave that out
        shared |= {"mg_coarse_ksp_type": "richardson", "mg_coarse_ksp_richardson_scale": 0}
        shared |= {"mg_coarse_ksp_max_it": 1}
    else:
        bcs = [bc for bc in problem.bcs if not isinstance(bc, biot.Roller)]
        problem = biot.BiotProblem(problem.mesh, problem.material, bcs)
    additive = {"mg_levels_sweep_type": "additive", "mg_levels_sweep_precision": "double"}
    additive |= {"mg_parent_solves": False}
    natural = {"mg_levels_vanka_vertex_weight": 1}
    solvers = [
        preconditioner(problem, biot.solver_parameters(name) | shared | options)
        for name, options in (("multigrid", additive), ("vanka", natural))
    ]
    solid, fluid, end = np.cumsum([V.dim() for V in biot.function_space(problem.mesh)])
    residual = np.random.default_rng(0).standard_normal(end)
    residual[fluid:] = 0
    compiled, patches = (respond(solver.snes.ksp.pc, residual) for solver in solvers)
    free = compiled != residual
    for field in (slice(solid), slice(solid, fluid)):
        ours, theirs = compiled[field][free[field]], patches[field][free[field]]
        assert np.linalg.norm(ours - theirs) < 1e-7 * np.linalg.norm(theirs)


def test_patches_cut_from_the_matrix_are_those_that_firedrake_builds_from_the_form():
    problem = unstructured_footing(2)
    stock = {
        "mat_type": "matfree",
        "pc_type": "python",
        "pc_python_type": "firedrake.PatchPC",
        "patch_pc_patch_construct_type": "star",
        "patch_pc_patch_partition_of_unity": True,
        "patch_pc_patch_dense_inverse": True,
        "patch_pc_patch_sub_mat_type": "seqdense",
    }
    theirs = preconditioner(problem, stock)
    ours = preconditioner(problem, biot.solver_parameters("vanka") | {"mg_storage_shift": 0})
    smoother = ours.snes.ksp.pc.getPythonContext().pc.getMGSmoother(1).pc
    scaling = Scaling.of(smoother)
    residual = np.random.default_rng(0).standard_normal(len(scaling.scale)) / scaling.scale
    expected = respond(theirs.snes.ksp.pc, residual) / scaling.scale
    np.testing.assert_allclose(respond(smoother, scaling.scale * residual), expected, atol=1e-7)
