"""Laws that the kernels have no closed form of, and axisymmetry, under the default multigrid."""

from dataclasses import replace
from functools import cache

import firedrake as fd
import numpy as np
import pytest
from checks import as_scipy, coefficient_difference, difference, fields, solved
from ground import ROCK, box, confined
from scipy.linalg import null_space

import firedrake_biot as biot
from benchmarks.footing import footing, soil, unit_mesh
from benchmarks.sample_meshes import unstructured_mesh
from firedrake_biot.solvers.operator.system import BiotSystem

# With its own limit on the iterations, the solver never turns to a factorisation.
MULTIGRID = {"preset": "multigrid", "mg_coarse_eq_limit": 400, "ksp_max_it": 60}
TILTED_ALPHA = np.array([[0.9, 0.1, 0], [0.1, 0.6, 0], [0, 0, 0.8]])


class Fibres(biot.Law):
    def __init__(self, modulus, dim=2):
        along = np.array([2, 1, 1.5 * (dim - 2)])
        self.modulus = fd.Constant(modulus)
        self.along = fd.Constant(np.outer(along, along) / (along @ along))

    def stress(self, strain, moduli):
        tension = self.modulus * fd.inner(self.along, strain)
        return super().stress(strain, moduli) + tension * self.along


def reinforced(material, dim=2):
    return replace(material, law=Fibres(10 * material.youngs_modulus, dim))


def revolved(problem):
    return biot.BiotProblem(problem.mesh, problem.material, problem.bcs, axisymmetric=True)


def moved(mesh, radius):
    points = mesh.coordinates.dat.data
    points[:, 0] = radius(*points.T)
    return mesh


def graded(mesh):
    return moved(mesh, lambda r, z: (1e4**r - 1) / (1e4 - 1))


def widened(mesh):
    return moved(mesh, lambda r, z: r * (1 + z / 2))


MESHES = {
    "refined": lambda: unit_mesh(2, 3, coarse=4),
    "unrefined": lambda: unstructured_mesh(2, 24, seed=0),
    "flat": lambda: biot.mesh_hierarchy(fd.RectangleMesh(4, 4, 1, 0.02), 3)[-1],
    "graded": lambda: biot.mesh_hierarchy(graded(fd.UnitSquareMesh(12, 3)), 2)[-1],
    "graded, unrefined": lambda: graded(fd.UnitSquareMesh(40, 14)),
    "cone": lambda: biot.mesh_hierarchy(widened(fd.UnitSquareMesh(4, 4)), 3)[-1],
    "refined 3D": lambda: unit_mesh(3, 2, coarse=1),
    "unrefined 3D": lambda: unstructured_mesh(3, 4, seed=0),
}


@cache
def mesh_named(name):
    return MESHES[name]()


def assert_solves_like(problem, usual):
    """It has the direct solver's answer, in at most 1.5 times the iterations of a usual problem."""
    ours = solved(problem, MULTIGRID)
    assert ours.ksp.pc.getPythonContext().operator.stored
    assert difference(ours, solved(problem, "direct")) < 1e-5
    assert ours.iterations <= 1.5 * solved(usual, MULTIGRID).iterations


@pytest.mark.parametrize("poisson_ratio", [0.3, 0.4999])
@pytest.mark.parametrize(
    "name",
    [
        "refined",
        "unrefined",
        "flat",
        *(pytest.param(each, marks=pytest.mark.slow) for each in ("refined 3D", "unrefined 3D")),
    ],
)
def test_a_solid_stiffened_by_fibres(name, poisson_ratio):
    mesh, material = mesh_named(name), soil(poisson_ratio)
    stiffened = reinforced(material, mesh.geometric_dimension)
    assert_solves_like(footing(mesh, stiffened), footing(mesh, material))


@pytest.mark.parametrize("name", ["refined", "unrefined"])
def test_a_tensor_for_the_biot_coefficient(name):
    mesh, material = mesh_named(name), soil(0.3, 1e-9)
    tilted = replace(material, biot_coefficient=TILTED_ALPHA)
    assert_solves_like(footing(mesh, tilted), footing(mesh, material))


@pytest.mark.parametrize("name", ["refined", "unrefined"])
def test_stored_levels_agree_with_the_closed_form(name):
    problem = footing(mesh_named(name), soil(0.4999999))
    stored, closed = (solved(problem, MULTIGRID | {"mg_operator": o}) for o in ("stored", "auto"))
    assert stored.ksp.pc.getPythonContext().operator.stored
    assert not closed.ksp.pc.getPythonContext().operator.stored
    assert difference(stored, closed) < 1e-5
    assert stored.iterations <= 1.2 * closed.iterations


def smoother_maps(solver):
    cycle = solver.ksp.pc.getPythonContext().pc
    return cycle.getMGSmoother(cycle.getMGLevels() - 1).getPythonContext().maps


def test_only_stars_with_equal_matrices_share_a_map():
    mesh, material = mesh_named("refined"), reinforced(soil(0.4999))
    uniform = solved(footing(mesh, material), MULTIGRID)
    assert smoother_maps(uniform).distinct < smoother_maps(uniform).sets.count / 10
    material.law.modulus = fd.Function(fd.FunctionSpace(mesh, "DG", 0))
    material.law.modulus.dat.data[:] = np.random.default_rng(0).uniform(1, 9e3, mesh.num_cells())
    varied = solved(footing(mesh, material), MULTIGRID)
    assert smoother_maps(varied).distinct == smoother_maps(varied).sets.count


def test_an_extra_term_leaves_the_other_stars_their_shared_maps():
    plain = footing(mesh_named("refined"), soil())
    bore = biot.Bore((0.61, 0.43), 1e-4, pressure=0)
    pumped = biot.BiotProblem(plain.mesh, soil(), plain.bcs, wells=bore)
    counts = [smoother_maps(solved(each, MULTIGRID)).distinct for each in (plain, pumped)]
    assert counts[0] < counts[1] <= counts[0] + 3  # the corners of the bore's cell


def test_a_new_dt_keeps_the_matrices_and_a_new_law_does_not():
    material = reinforced(soil())
    problem = footing(mesh_named("refined"), material)
    ours, direct = (biot.BiotSolver(problem, solver_parameters=p) for p in (MULTIGRID, "direct"))

    def step(dt):
        ours.step(dt)
        direct.step(dt)
        assert ours.iterations <= 10 and difference(ours, direct) < 1e-5
        return ours.ksp.pc.getPythonContext().operator.stored

    first = step(1.0)
    assert step(100.0) is first
    material.law.modulus.assign(1e4)
    assert step(100.0) is not first


def test_the_operator_is_the_assembled_one_as_dt_changes():
    """The fibres here are viscous, so dt is in the solid's block too."""
    mesh, dt = unit_mesh(2, 1, coarse=2), fd.Constant(0.0)
    material = replace(reinforced(soil(youngs_modulus=3, permeability=1)), biot_modulus=2)
    material.law.modulus = 5 / (1 + dt)
    form = biot.bilinear_form(biot.function_space(mesh), material, dt)
    system = BiotSystem(form, (), {})
    for value in (0, 0.5, 3, 0):
        dt.assign(value)
        matrix = fd.assemble(form, mat_type="aij").petscmat
        x, y = matrix.createVecs()
        x.setRandom()
        system.operator().mult(None, x, y)
        np.testing.assert_allclose(y.array_r, (matrix * x).array_r, atol=1e-12 * y.norm())


@pytest.mark.parametrize("cause", ["a field", "a nudged vertex", "the position"])
def test_cells_that_differ_slightly_get_matrices_of_their_own(cause):
    mesh = fd.UnitSquareMesh(6, 6)
    field = fd.Function(fd.FunctionSpace(mesh, "CG", 1)).assign(5)
    material = reinforced(soil(youngs_modulus=3, permeability=1))
    material.law.modulus = field
    if cause == "a field":
        field.dat.data[20] += 1e-7
    elif cause == "a nudged vertex":
        mesh.coordinates.dat.data[20] += 1e-9
    else:
        material.law.modulus = field + 1e-7 * fd.SpatialCoordinate(mesh)[0]
    form = biot.bilinear_form(biot.function_space(mesh), material, 1)
    matrix = fd.assemble(form, mat_type="aij").petscmat
    x, y = matrix.createVecs()
    x.setRandom()
    BiotSystem(form, (), {}).operator().mult(None, x, y)
    np.testing.assert_allclose(y.array_r, (matrix * x).array_r, rtol=0, atol=1e-12 * y.norm())


def test_integrals_that_cannot_be_stored_are_refused():
    Z = biot.function_space(unit_mesh(2, 1, coarse=2))
    (u, w, _), (v, r, _) = fd.TrialFunctions(Z), fd.TestFunctions(Z)
    for term, words in [
        (u[0] * v[1] * fd.dx, "not symmetric"),
        (fd.Constant(np.nan) * u[0] * v[0] * fd.dx, "NaN"),
        ((w[0] * v[0] + u[0] * r[0]) * fd.dx, "Darcy velocity"),
        (u[0] * v[0] * fd.ds, "only cell integrals"),
    ]:
        system = BiotSystem(biot.bilinear_form(Z, reinforced(soil(youngs_modulus=1)), 1.0), (), {})
        system.label.integrals += term.integrals()
        for _ in range(2):
            with pytest.raises(biot.InputError, match=words):
                system.operator()


@pytest.mark.parametrize("preset", ["vanka", "braess-sarazin", "block-triangular"])
def test_the_assembled_presets_refuse_another_law(preset):
    with pytest.raises(biot.InputError, match="use 'multigrid' or 'direct'"):
        solved(footing(mesh_named("refined"), reinforced(soil())), preset)


def sample(bcs):
    return biot.BiotProblem(box(2), biot.Material(**ROCK), bcs, axisymmetric=True)


def test_undrained_transient_and_steady_steps_with_a_drain():
    bcs = [biot.NormalTraction(-1, "top"), biot.Leakage(3, 2, "top"), biot.Drain(1, "seam")]
    problem, limit = sample([*confined(2), *bcs]), 7
    ours, direct = solved(problem, MULTIGRID, 0), solved(problem, "direct", 0)
    assert coefficient_difference(fields(ours)[::2], fields(direct)[::2]) < 1e-5  # nothing flows
    for advance in (lambda solver: solver.step(0.01), lambda solver: solver.solve_steady()):
        assert ours.iterations <= limit
        advance(ours)
        advance(direct)
        assert difference(ours, direct) < 1e-5
    assert ours.iterations <= limit


def test_a_body_that_floats():
    problem = sample([biot.NormalTraction(-1, "on_boundary"), biot.Pressure(0, "top")])
    ours = solved(problem, MULTIGRID, 0.01)
    assert ours.iterations <= 8 and difference(ours, solved(problem, "direct", 0.01)) < 1e-5


@pytest.mark.parametrize("poisson_ratio, permeability", [(0.3, 1), (0.3, 1e-12), (0.4999999, 1e-6)])
@pytest.mark.parametrize("name", ["refined", "unrefined", "graded", "graded, unrefined", "cone"])
def test_axisymmetry_takes_the_iterations_of_a_plane(name, poisson_ratio, permeability):
    plane = footing(mesh_named(name), soil(poisson_ratio, permeability))
    assert_solves_like(revolved(plane), plane)


def ring_divergence(layout):
    """Firedrake's own matrix of both weighted divergences, on the layout's unknowns."""
    q, r = (
        fd.TestFunction(fd.FunctionSpace(layout.mesh, "DG", 0)),
        fd.SpatialCoordinate(layout.mesh)[0],
    )
    solid, fluid = (
        as_scipy(fd.assemble(fd.div(r * fd.TrialFunction(V)) * q * fd.dx).petscmat).toarray()
        for V in layout.spaces
    )
    return np.block([[solid, 0 * fluid], [0 * solid, fluid]]) / layout.basis


def test_a_field_with_no_weighted_divergence_stays_so():
    """From the agglomerated level to the coarse mesh, and from that to the fine one."""
    mesh = biot.mesh_hierarchy(unstructured_mesh(2, 8, seed=3, grading=30), 1)[-1]
    solver = solved(revolved(footing(mesh, soil())), MULTIGRID)
    context = solver.ksp.pc.getPythonContext()
    coarse, fine = context.levels
    kernel = null_space(ring_divergence(coarse.layout)[:, ~coarse.fixed])
    images = fine.transfer.prolongation(coarse.fixed, fine.fixed)[:, ~coarse.fixed] @ kernel
    divergence = ring_divergence(fine.layout)
    assert abs(divergence @ images).max() < 1e-12 * (abs(divergence) @ abs(images)).max()

    level, prolongation = (
        context._agglomerated.coarsenings[0].coarse,
        context._agglomerated.prolongations[0],
    )
    shape = len(level.volumes), level.unknowns.size
    kernel = null_space(np.vstack([sides.outflow(*shape).toarray() for sides in level.sides]))
    images, divergence = as_scipy(prolongation.assemble()) @ kernel, ring_divergence(coarse.layout)
    assert abs(divergence @ images).max() < 1e-10 * (abs(divergence) @ abs(images)).max()


@pytest.mark.parallel(3)
def test_stored_levels_on_several_ranks():
    test_a_solid_stiffened_by_fibres("refined", 0.4999)
    test_a_solid_stiffened_by_fibres("flat", 0.3)
    test_a_tensor_for_the_biot_coefficient("unrefined")
    for name in ("graded", "unrefined"):
        test_axisymmetry_takes_the_iterations_of_a_plane(name, 0.4999999, 1e-6)
    test_undrained_transient_and_steady_steps_with_a_drain()
    # The halo lacks some cells of the stars, and one rank has no cells at all.
    for mesh in (fd.UnitSquareMesh(12, 12), fd.UnitSquareMesh(1, 1)):
        problem = revolved(footing(mesh, soil(0.499), width=8))
        assert difference(solved(problem, MULTIGRID), solved(problem, "direct")) < 1e-5
