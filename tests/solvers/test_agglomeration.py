"""Multigrid on meshes that nobody refined."""

from functools import cache

import features
import firedrake as fd
import numpy as np
import pytest
from checks import as_scipy, coefficient_difference, difference, fields, most_iterations, solved
from ground import ROCK, SOIL, box, cell_centres, new_box, sides
from scipy.sparse import diags_array

import firedrake_biot as biot
from benchmarks.footing import footing, soil
from benchmarks.physics import CONCRETE, ground, make_mesh
from benchmarks.sample_meshes import (
    HOLE,
    SEAM_BASE,
    SEAM_TOP,
    VERTEX_OVERLAP,
    cell_corners,
    quality,
    rough_mesh,
    unstructured_mesh,
)
from firedrake_biot.mesh.checks import mesh_levels
from firedrake_biot.solvers.levels.agglomeration.galerkin import AgglomeratedLevels
from firedrake_biot.solvers.levels.agglomeration.topology import mesh_topology
from firedrake_biot.solvers.levels.mesh_levels import shifted_properties
from firedrake_biot.solvers.operator.cellwise import CondensedOperator
from firedrake_biot.solvers.operator.system import BiotSystem

COARSE_LIMIT = 150
MULTIGRID = {"preset": "multigrid", "mg_coarse_eq_limit": COARSE_LIMIT}
DT = 0.01


@cache
def shared_mesh(dim, seed=0, has_seam=True):
    return rough_mesh(dim, 16 if dim == 2 else 5, seed, has_seam)


def preconditioner(solver):
    return solver.ksp.pc.getPythonContext()


def level_count(solver):
    return preconditioner(solver).pc.getMGLevels()


def assert_solves(problem, limit):
    """Three levels or more give the direct solver's answer within `limit` iterations."""
    ours, direct = solved(problem, MULTIGRID, DT), solved(problem, "direct", DT)
    assert level_count(ours) >= 3
    assert difference(ours, direct) < 1e-5
    assert ours.iterations <= limit


def layers(*others):
    return {tag: biot.Material(**ROCK | each) for tag, each in enumerate(others, start=1)}


MATERIALS = {
    "uniform": layers({}, {}, {}),
    "incompressible": biot.Material(**SOIL | {"poisson_ratio": 0.4999}),
    "tight seam": layers({}, {"permeability": 1e-9}, {}),
    "open seam": layers({"permeability": 1e-9}, {}, {"permeability": 1e-9}),
    "soft seam": layers({"youngs_modulus": 1e9}, {}, {"youngs_modulus": 1e9}),
    "stiff base": layers({"youngs_modulus": 1e9}, {"permeability": 1e-9}, {}),
}


def held(dim):
    return [biot.Displacement(np.zeros(dim), 2 * dim - 1), biot.Roller(sides(dim))]


def loaded(dim):
    return [*held(dim), biot.NormalTraction(-1, 2 * dim)]


def drained(dim):
    return [*loaded(dim), biot.Pressure(0, 2 * dim)]


@pytest.mark.parametrize("dim", [2, 3])
def test_the_rough_meshes_have_slivers_and_a_hole_but_no_crack(dim):
    mesh = shared_mesh(dim)
    corners = cell_corners(mesh)
    assert quality(corners).min() < 0.1
    facets = mesh.exterior_facets
    around_hole = corners[facets.facet_cell[facets.subset(HOLE).indices, 0]].mean(axis=1)
    assert np.linalg.norm(around_hole - 0.25, axis=1).max() < 0.25


def layered(dim, name):
    mesh = shared_mesh(dim, seed=list(MATERIALS).index(name) % 3)
    return biot.BiotProblem(mesh, MATERIALS[name], drained(dim))


@pytest.mark.parametrize(
    "dim, name, limit",
    [
        (2, "uniform", 9),
        (2, "incompressible", 21),
        (2, "tight seam", 10),
        (2, "open seam", 9),
        (2, "soft seam", 24),
        (2, "stiff base", 7),
        (3, "incompressible", 14),
        (3, "open seam", 9),
        (3, "soft seam", 19),
    ],
)
def test_the_answer_is_the_direct_solvers(dim, name, limit):
    assert_solves(layered(dim, name), limit)


def conditions(dim):
    """For each name, a material and the conditions."""
    base, top = 2 * dim - 1, 2 * dim
    through = [biot.Flux(-3, base), biot.Flux(3, top)]
    return {
        "drain": (ROCK, [*drained(dim), biot.Drain(1, SEAM_BASE)]),
        "plate": (ROCK, [*held(dim), biot.RigidPlate(1, top), biot.Pressure(0, 2)]),
        "leakage": (ROCK, [*held(dim), biot.Pressure(5, base), biot.Leakage(3, 2, top)]),
        "tangential": (ROCK, [*drained(dim), biot.TangentialDisplacement(np.zeros(dim), top)]),
        "sealed": (SOIL, loaded(dim)),
        "enclosed": (SOIL, [*held(dim), biot.Roller((top, HOLE)), *through]),
        "floating": (ROCK, [biot.NormalTraction(-1, "on_boundary"), biot.Pressure(0, top)]),
        "sliding": (SOIL, [biot.Roller(sides(dim)), biot.NormalTraction(-1, (base, top))]),
    }


def posed(dim, name):
    material, bcs = conditions(dim)[name]
    return biot.BiotProblem(shared_mesh(dim), biot.Material(**material), bcs)


@pytest.mark.parametrize(
    "dim, name, limit",
    [
        (2, "drain", 8),
        (2, "plate", 8),
        (2, "leakage", 7),
        (2, "tangential", 9),
        (2, "sealed", 10),
        (2, "enclosed", 10),
        (2, "floating", 12),
        (2, "sliding", 13),
        (3, "plate", 8),
        (3, "enclosed", 10),
        (3, "floating", 10),
    ],
)
def test_conditions_and_null_spaces(dim, name, limit):
    assert_solves(posed(dim, name), limit)


def test_an_undrained_step_and_the_next():
    problem = biot.BiotProblem(shared_mesh(2), biot.Material(**SOIL), drained(2))
    ours, direct = solved(problem, MULTIGRID, 0), solved(problem, "direct", 0)
    assert ours.iterations <= 13
    assert coefficient_difference(fields(ours)[::2], fields(direct)[::2]) < 1e-5  # nothing flows
    ours.step(DT)
    direct.step(DT)
    assert ours.iterations <= 9 and difference(ours, direct) < 1e-5


def test_a_steady_state():
    problem = posed(2, "leakage")
    ours, direct = (biot.BiotSolver(problem, solver_parameters=p) for p in (MULTIGRID, "direct"))
    ours.solve_steady()
    direct.solve_steady()
    assert ours.iterations <= 7 and difference(ours, direct) < 1e-5


def test_several_pieces():
    """The lower one is held and sealed, and the upper one drains and can slide."""
    bcs = [*drained(2), biot.NormalTraction(-1, (SEAM_BASE, SEAM_TOP))]
    assert_solves(biot.BiotProblem(shared_mesh(2, has_seam=False), biot.Material(**SOIL), bcs), 13)


@cache
def lens(contrast):
    """A pocket of permeable ground, which only the ground around it drains."""
    mesh = unstructured_mesh(2, 24, seed=0)
    permeability = fd.Function(fd.FunctionSpace(mesh, "DG", 0)).assign(1)
    permeability.dat.data[np.linalg.norm(cell_centres(mesh) - 0.5, axis=1) < 0.3] = contrast
    return footing(mesh, biot.Material(**SOIL | {"permeability": permeability}))


def test_the_local_shift_saves_iterations_where_the_fluid_moves_freely():
    problem = lens(1e9)
    shifted, plain = (solved(problem, MULTIGRID | {"mg_local_shift": s}, DT) for s in (0.03, 0))
    assert shifted.iterations <= 0.7 * plain.iterations
    assert difference(shifted, solved(problem, "direct", DT)) < 1e-6


@pytest.mark.parametrize("dt", [1e6, 1e8, 1e10, 1e12])
def test_the_mean_pressure_of_a_body_that_barely_leaks(dt):
    """The residual hardly shows it."""
    sealed = footing(unstructured_mesh(2, 24, seed=0), biot.Material(**SOIL), sealed=True)
    bcs = [*sealed.bcs, biot.Leakage(1e-12, 0, 4)]
    problem = biot.BiotProblem(sealed.mesh, biot.Material(**SOIL), bcs)
    solvers = [solved(problem, preset, dt) for preset in (MULTIGRID, "direct")]
    assert coefficient_difference(*([each.displacement, each.pressure] for each in solvers)) < 1e-6


def test_a_permeability_whose_grain_no_edges_follow():
    turn = np.array([[0.8, 0.6], [-0.6, 0.8]])
    material = biot.Material(**SOIL | {"permeability": turn @ np.diag([100, 1]) @ turn.T})
    problem = footing(unstructured_mesh(2, 40, seed=0), material)
    ours = solved(problem, MULTIGRID | {"mg_levels_sweep_lines": False}, DT)
    assert ours.iterations <= 10 and difference(ours, solved(problem, "direct", DT)) < 1e-6


def test_over_relaxation_saves_iterations_and_has_a_limit():
    def iterations(**options):
        return solved(layered(3, "incompressible"), MULTIGRID | options, DT).iterations

    assert iterations() < iterations(mg_levels_sweep_relaxation=1)
    with pytest.raises(biot.InputError, match="sweep_relaxation is 2.*below 2"):
        iterations(mg_levels_sweep_relaxation=2)


@pytest.mark.parametrize(
    "options",
    [
        {"pc_mg_type": "full"},
        {"pc_mg_cycle_type": "w"},
        {"pc_mg_distinct_smoothup": True, "mg_levels_up_ksp_max_it": 4},
        {"mg_fine_sweep_type": "additive", "mg_fine_damping": 0.7},
        {"mg_levels_sweep_precision": "half"},
        {"scaled_ksp_type": "gmres"},
    ],
    ids=str,
)
def test_other_cycles_on_levels_that_keep_their_pressure(options):
    problem = lens(1e9)
    ours = solved(problem, MULTIGRID | options | {"ksp_max_it": 20}, DT)
    assert all(level.shift for level in preconditioner(ours)._cycle_levels[1:])
    assert difference(ours, solved(problem, "direct", DT)) < 1e-6


def flat_layers(dim):
    """Warped layers of cells 12 times as wide as high."""
    shape = (24, 72, 4, 1) if dim == 2 else (5, 5, 15, 4, 4, 1)
    make = fd.RectangleMesh if dim == 2 else fd.BoxMesh
    mesh = make(*shape, distribution_parameters=VERTEX_OVERLAP)
    points = mesh.coordinates.dat.data
    points[:, -1] *= 1 + 0.2 * np.sin(1.5 * points[:, 0])
    return footing(mesh, soil(0.45, 1e-8, youngs_modulus=2e7), width=4)


@pytest.mark.parametrize("dim, limit", [(2, 16), (3, 14)])
def test_layers_of_flat_cells(dim, limit):
    assert_solves(flat_layers(dim), limit)


def test_a_jagged_slab_costs_few_iterations():
    mesh = make_mesh(3, 8, 0, grading=None)
    materials = (ground(), {"slab": CONCRETE, "ground": ground()})
    bcs = footing(mesh, ground()).bcs
    plain, slab = (solved(biot.BiotProblem(mesh, each, bcs), MULTIGRID) for each in materials)
    assert slab.iterations <= 1.5 * plain.iterations


@pytest.mark.parametrize("dim, cells, count", [(2, 32, 12), (3, 12, 18)])
def test_a_soft_seam_has_roots_of_its_own(dim, cells, count):
    mesh = (fd.UnitSquareMesh if dim == 2 else fd.UnitCubeMesh)(*[cells] * dim)
    base, top = np.array([13, 18] if dim == 2 else [4, 7]) / cells
    height = fd.SpatialCoordinate(mesh)[dim - 1]
    stiffness = fd.conditional(fd.And(base < height, height < top), 1e6, 1e9)
    solver = solved(footing(mesh, soil(0.4, 1e-9, youngs_modulus=stiffness)), MULTIGRID)
    roots = preconditioner(solver)._agglomerated.coarsenings[0].coarse.nodes.points[:, -1]
    assert np.count_nonzero((base + 1e-6 < roots) & (roots < top - 1e-6)) >= cells / 2
    assert solver.iterations <= most_iterations(count)


def without_hierarchy(mesh):
    (plain,) = biot.mesh_hierarchy(mesh, 0)  # a copy
    assert len(mesh_levels(plain)) == 1
    return plain


@pytest.mark.parametrize("check", features.CHECKS)
def test_features_against_their_exact_answers(check, monkeypatch, command_line):
    command_line(biot_preset="multigrid", biot_mg_coarse_eq_limit=COARSE_LIMIT)
    mesh = without_hierarchy(box(2))
    monkeypatch.setattr(features, "box", lambda dim: mesh)
    monkeypatch.setattr(features, "new_box", lambda *a, **k: without_hierarchy(new_box(*a, **k)))
    check(2)


@pytest.mark.parametrize("dim, limit", [(2, 10), (3, 8)])
def test_a_hierarchy_goes_on_below_its_coarsest_mesh(dim, limit):
    mesh = biot.mesh_hierarchy(rough_mesh(dim, 8 if dim == 2 else 3, 0), 1)[-1]
    assert_solves(biot.BiotProblem(mesh, MATERIALS["tight seam"], drained(dim)), limit)


def test_cells_are_joined_afresh_only_for_new_jumps():
    mesh = shared_mesh(2)
    permeability = fd.Function(fd.FunctionSpace(mesh, "DG", 0)).assign(1)
    young = fd.Constant(2)
    material = biot.Material(**ROCK | {"permeability": permeability, "youngs_modulus": young})
    problem = biot.BiotProblem(mesh, material, drained(2))
    ours, direct = solved(problem, MULTIGRID, DT), solved(problem, "direct", DT)

    def step(dt):
        """Return the first coarsening and prolongation that a step uses."""
        ours.step(dt)
        direct.step(dt)
        assert ours.iterations <= 8 and difference(ours, direct) < 1e-5
        levels = preconditioner(ours)._agglomerated
        return levels.coarsenings[0], levels.prolongations[0]

    first, prolongation = step(DT)
    assert step(1e-3 * DT) == (first, prolongation)
    young.assign(200)
    permeability.dat.data[:] = 1e-3 * (1 + cell_centres(mesh)[:, 0])
    kept, renewed = step(DT)
    assert kept is first and renewed is not prolongation
    permeability.dat.data[cell_centres(mesh)[:, 0] > 0.6] *= 1e6
    assert step(DT)[0] is not first


@pytest.mark.parallel(4)
def test_in_parallel():
    assert_solves(layered(2, "soft seam"), 24)
    assert_solves(layered(3, "uniform"), 9)
    assert_solves(lens(1e9), 9)
    assert_solves(posed(2, "drain"), 9)
    assert_solves(posed(2, "floating"), 15)
    assert_solves(flat_layers(2), 16)
    test_a_hierarchy_goes_on_below_its_coarsest_mesh(2, 10)
    check_ranks_with_few_cells_or_none()


def check_ranks_with_few_cells_or_none():
    for n, width in [(1, 1), (1, 50), (2, 1), (5, 1)]:
        mesh = fd.RectangleMesh(n, n, width, 1, distribution_parameters=VERTEX_OVERLAP)
        problem = biot.BiotProblem(mesh, biot.Material(**ROCK), drained(2))
        ours = solved(problem, MULTIGRID | {"mg_coarse_eq_limit": 1})
        assert difference(ours, solved(problem, "direct")) < 1e-5


@cache
def free_levels(dim):
    """With no conditions: the topologies, finest first, and the prolongations between them."""
    # Rounding errors grow with the jumps inside an agglomerate, and would hide a fault at 1e9.
    material = layers({"youngs_modulus": 1e3}, {"permeability": 1e-3}, {})
    form = biot.bilinear_form(biot.function_space(shared_mesh(dim)), material, DT)
    operator = BiotSystem(form, (), {}).operator()
    layout, fixed = operator.layout, operator.fixed
    condensed = CondensedOperator(layout, fixed, shifted_properties(operator, 0.1), None)
    levels = AgglomeratedLevels(condensed, COARSE_LIMIT, 9)
    levels.set_material(condensed)
    assert len(levels.coarsenings) >= 2
    return mesh_topology(layout, fixed, np.ones(layout.cell_count)), levels


def prolong(prolongation, values):
    matrix = prolongation.matrix()
    coarse, fine = matrix.createVecs()
    coarse.array[:] = values
    matrix.mult(coarse, fine)
    return fine.array.copy()


def descend(dim):
    """Yield each fine level with its coarsening and prolongation."""
    fine, levels = free_levels(dim)
    for coarsening, prolongation in zip(levels.coarsenings, levels.prolongations, strict=True):
        yield fine, coarsening, prolongation
        fine = coarsening.coarse


def rigid_motion(level, shift, spin):
    values = np.zeros(level.unknowns.size)
    values[level.nodes.dofs] = shift + level.nodes.points @ (spin - spin.T)
    return values + level.linear_flux @ values


@pytest.mark.parametrize("dim", [2, 3])
def test_a_prolongation_keeps_rigid_motions(dim):
    rng = np.random.default_rng(0)
    motion = rng.normal(size=dim), rng.normal(size=(dim, dim))
    for fine, coarsening, prolongation in descend(dim):
        moved = prolong(prolongation, rigid_motion(coarsening.coarse, *motion))
        assert abs(moved - rigid_motion(fine, *motion)).max() < 1e-9


def outflows(level, field):
    return level.sides[field].outflow(len(level.volumes), level.unknowns.size)


@pytest.mark.parametrize("field", [0, 1], ids=["solid", "fluid"])
@pytest.mark.parametrize("dim", [2, 3])
def test_a_prolongation_keeps_the_flux_through_each_coarse_facet(dim, field):
    for fine, coarsening, prolongation in descend(dim):
        coarse = coarsening.coarse
        values = np.random.default_rng(0).normal(size=coarse.unknowns.size)
        fine_out, coarse_out = coarsening.members @ outflows(fine, field), outflows(coarse, field)
        fluxes = []
        for out, each in ((fine_out, prolong(prolongation, values)), (coarse_out, values)):
            # Entry (a, b) is the flux from agglomerate a to b, and (a, a) all that leaves a.
            fluxes.append(out @ diags_array(each) @ abs(out).T)
        assert abs(fluxes[0] - fluxes[1]).max() < 1e-9 * abs(fluxes[1]).max()


@pytest.mark.parametrize("field", [0, 1], ids=["solid", "fluid"])
@pytest.mark.parametrize("dim", [2, 3])
def test_a_field_with_no_divergence_stays_so(dim, field):
    for fine, coarsening, prolongation in descend(dim):
        out = outflows(coarsening.coarse, field).toarray()
        values = np.random.default_rng(0).normal(size=out.shape[1])
        values -= out.T @ np.linalg.solve(out @ out.T, out @ values)
        moved, out = prolong(prolongation, values), outflows(fine, field)
        assert abs(out @ moved).max() < 1e-10 * (abs(out) @ abs(moved)).max()


@pytest.mark.parametrize("dim", [2, 3])
def test_the_restriction_and_the_sparse_matrix_agree_with_the_prolongation(dim):
    for _, _, prolongation in descend(dim):
        matrix, rng = as_scipy(prolongation.assemble()), np.random.default_rng(0)
        coarse, fine = prolongation.matrix().createVecs()
        fine.array[:], values = (rng.normal(size=size) for size in matrix.shape)
        prolongation.matrix().multTranspose(fine, coarse)
        assert np.allclose(coarse.array, matrix.T @ fine.array)
        assert np.allclose(prolong(prolongation, values), matrix @ values)
