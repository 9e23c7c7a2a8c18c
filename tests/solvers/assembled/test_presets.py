"""The three presets of the paper, against a direct solve."""

from itertools import product
from math import inf

import firedrake as fd
import numpy as np
import pytest
from checks import coefficient_difference, difference, fields, most_iterations, solved

import firedrake_biot as biot
from benchmarks.footing import footing, soil, unit_mesh
from benchmarks.sample_meshes import unstructured_mesh

#: Each preset, and its usual iterations on the small problems in 2D and in 3D.
PRESETS = {"vanka": (14, 21), "braess-sarazin": (15, 19), "block-triangular": (15, 19)}
HOUR = 3600.0


def clay(permeability=1e-15):
    return biot.Material(
        youngs_modulus=3e7, poisson_ratio=0.45, permeability=permeability, viscosity=1e-3
    )


def small_mesh(dim, comm=fd.COMM_WORLD):
    coarse = unstructured_mesh(dim, 4 if dim == 2 else 2, seed=3, comm=comm)
    return biot.mesh_hierarchy(coarse, 4 - dim)[-1]


@pytest.fixture(scope="module")
def problem():
    return footing(small_mesh(2), clay())


@pytest.fixture(scope="module")
def direct(problem):
    return solved(problem, "direct", HOUR)


@pytest.mark.parametrize("dim", [2, pytest.param(3, marks=pytest.mark.slow)])
def test_presets_agree_with_direct_in_si_units(dim):
    problem = footing(small_mesh(dim), clay())
    direct = solved(problem, "direct", HOUR)
    for preset, counts in PRESETS.items():
        solver = solved(problem, preset, HOUR)
        assert difference(solver, direct) < 1e-6, preset
        assert solver.iterations <= most_iterations(counts[dim - 2]), preset


@pytest.mark.parametrize("sealed, refinements", [(False, 3), (True, 2)])
def test_vanka_is_robust_on_the_footing(sealed, refinements):
    nu, k, modulus = fd.Constant(0.3), fd.Constant(1.0), fd.Constant(1e6)
    problem = footing(unit_mesh(2, refinements), soil(nu, k, modulus), sealed=sealed)
    solver = biot.BiotSolver(problem, solver_parameters="vanka")
    for case in product((0, 0.4999999), (1, 1e-8, 1e-16), (1e6, inf)):
        for constant, value in zip((nu, k, modulus), case, strict=True):
            constant.assign(value)
        for field in fields(solver):
            field.assign(0)
        solver.step(1)
        assert solver.iterations <= most_iterations(14 if float(nu) == 0 else 17), case


@pytest.mark.parametrize("preset", PRESETS)
def test_presets_follow_the_step_and_the_material(preset):
    permeability = fd.Constant(1e-15)
    problem = footing(small_mesh(2), clay(permeability))
    solver, direct = (biot.BiotSolver(problem, solver_parameters=p) for p in (preset, "direct"))
    for dt, k in ((0, 1e-15), (1, 1e-15), (1.2, 1e-15), (1e3, 1e-15), (1e3, 1e-13)):
        permeability.assign(k)
        solver.step(dt)
        direct.step(dt)
        assert solver.iterations <= most_iterations(15), (dt, k)
        assert coefficient_difference(fields(solver)[::2], fields(direct)[::2]) < 1e-6, (dt, k)


@pytest.mark.parametrize("preset", PRESETS)
def test_stock_solve_with_terms_of_the_users_own(problem, preset):
    Z = biot.function_space(problem.mesh)
    (u, w, _), (v, r, _) = fd.TrialFunctions(Z), fd.TestFunctions(Z)
    n = fd.FacetNormal(problem.mesh)
    stiff_lid = 1e12 * fd.inner(u, v) + HOUR * 1e13 * fd.dot(w, n) * fd.dot(r, n)
    a = biot.bilinear_form(Z, problem.material, HOUR) + stiff_lid * fd.ds(4)
    L = biot.linear_form(Z, problem, HOUR, fd.Function(Z))
    states = []
    for name in (preset, "direct"):
        z, parameters = fd.Function(Z), biot.solver_parameters(name) | {"ksp_max_it": 35}
        fd.solve(a == L, z, bcs=biot.dirichlet_bcs(Z, problem), solver_parameters=parameters)
        states.append(z.subfunctions)
    assert coefficient_difference(*states) < 1e-5


def test_a_disc_that_could_turn_in_its_ring_on_the_coarsest_level():
    mesh = biot.mesh_hierarchy(fd.UnitDiskMesh(2), 2)[-1]
    x, y = fd.SpatialCoordinate(mesh)
    bcs = [biot.Roller(1), biot.Pressure(0, 1)]
    problem = biot.BiotProblem(mesh, soil(), bcs, body_force=fd.as_vector([1 + y, x * y]))
    direct = solved(problem, "direct")
    for preset in PRESETS:
        assert difference(solved(problem, preset), direct) < 1e-6, preset


@pytest.mark.filterwarnings("error:Nothing used")
@pytest.mark.parametrize(
    "preset, options, shown",
    [
        ("vanka", {"pc_mg_cycle_type": "w"}, "cycles=w"),
        ("vanka", {"pc_mg_type": "full"}, "type is FULL"),
        ("vanka", {"pc_mg_galerkin": "both"}, "both (Galerkin)"),
        ("vanka", {"mg_prolongation": "standard"}, "mg_prolongation: standard"),
        ("vanka", {"mg_variant": "paper", "mg_storage_shift": 0.1}, "in the paper basis"),
        ("vanka", {"mg_levels_2_damping": "0.6,1.5"}, "damping: 0.6,1.5"),
        ("braess-sarazin", {"mg_levels_bsr_schur": "exact"}, "bsr_schur: exact"),
        ("braess-sarazin", {"mg_levels_bsr_jacobi_damping": 0.5}, "bsr_jacobi_damping: 0.5"),
        ("braess-sarazin", {"mg_levels_bsr_flux_pc_type": "sor"}, "type: sor"),
        ("block-triangular", {"fieldsplit_displacement_ksp_rtol": 0.02}, "relative=0.02"),
        ("block-triangular", {"fieldsplit_flux_pc_type": "gamg"}, "biot_fieldsplit_flux_mg_levels"),
    ],
    ids=str,
)
def test_options(problem, direct, command_line, tmp_path, preset, options, shown):
    view = tmp_path / "view.txt"
    typed = {"preset": preset, "ksp_view": f"ascii:{view}", **options}
    command_line(**{f"biot_{name}": value for name, value in typed.items()})
    assert difference(solved(problem, dt=HOUR), direct) < 1e-6
    assert shown in view.read_text()


def test_the_standard_prolongation_fails_near_incompressibility():
    problem = footing(small_mesh(2), soil(poisson_ratio=0.4999))
    ours = solved(problem, "vanka").iterations
    with pytest.raises(biot.ConvergenceError):
        solved(problem, {"preset": "vanka", "mg_prolongation": "standard", "ksp_max_it": 2 * ours})


@pytest.mark.parametrize(
    "options, message",
    [
        ({"preset": "vanka", "mg_variant": "papers"}, "Did you mean 'paper'"),
        ({"preset": "vanka", "mg_variant": "paper"}, "patches are singular"),
        ({"preset": "vanka", "mg_levels_damping": "0.7;2"}, "damping is '0.7;2'"),
        ({"preset": "braess-sarazin", "mg_levels_bsr_schur": "exakt"}, "Did you mean 'exact'"),
        ({"preset": "elasticity"}, "For Biot's three fields"),
    ],
)
def test_bad_options(problem, options, message):
    with pytest.raises(biot.InputError, match=message):
        solved(problem, options)


def test_the_papers_variant_is_refused_in_3d():
    with pytest.raises(biot.InputError, match="for triangles"):
        solved(footing(small_mesh(3), clay()), {"preset": "vanka", "mg_variant": "paper"})


def check_that_ranks_do_not_matter(dim):
    paper = {"preset": "vanka", "mg_variant": "paper", "mg_storage_shift": 0.1}
    problems = [footing(small_mesh(dim, comm), clay()) for comm in (fd.COMM_WORLD, fd.COMM_SELF)]
    for method in [*PRESETS, paper] if dim == 2 else PRESETS:
        parallel, serial = (solved(problem, method, HOUR) for problem in problems)
        assert parallel.iterations <= serial.iterations + 3, (dim, method)
        norms = [[field.dat.norm for field in fields(each)] for each in (parallel, serial)]
        np.testing.assert_allclose(*norms, rtol=1e-6)


@pytest.mark.parallel(3)
def test_ranks_do_not_matter():
    check_that_ranks_do_not_matter(2)


@pytest.mark.slow
@pytest.mark.parallel(2)
def test_two_ranks_do_not_matter():
    check_that_ranks_do_not_matter(2)
    check_that_ranks_do_not_matter(3)
