"""Bodies of revolution, against series and against states that must be exact."""

import firedrake as fd
import numpy as np
import pytest
from ground import ROCK, SOIL, assert_close, box, cell_centres

import firedrake_biot as biot
from benchmarks.sample_meshes import unstructured_mesh
from firedrake_biot.model.drag import adapted_shape

AXIS, WALL, BASE, TOP = 1, 2, 3, 4


def rings(radii, heights):
    """A mesh with given coordinates along each axis."""
    mesh = fd.RectangleMesh(len(radii) - 1, len(heights) - 1, len(radii) - 1, len(heights) - 1)
    steps = np.rint(mesh.coordinates.dat.data_ro).astype(int)
    mesh.coordinates.dat.data[:] = np.column_stack([radii[steps[:, 0]], heights[steps[:, 1]]])
    return mesh


def solver_of(mesh, material, bcs, **others):
    material = biot.Material(**material) if "viscosity" in material else material
    problem = biot.BiotProblem(mesh, material, bcs, axisymmetric=True, **others)
    return biot.BiotSolver(problem, scheme="sdirk2")


def assert_follows(solver, exact, times, points, steps=8):
    for time in times:
        solver.run(time, dt=(time - solver.time) / steps)
        probes = [solver.probe(point) for point in points]
        for field in ("pressure", "displacement"):
            assert_close(
                [each[field] for each in probes], getattr(exact, field)(points, time), 5e-3
            )


def check_exact_states():
    """On an ugly mesh: a triaxial sample, and then a flow along its axis."""
    mesh, head = unstructured_mesh(2, 5, seed=2, grading=5), fd.Constant(0)
    bcs = [
        biot.Roller(BASE),
        biot.RigidPlate(3 * np.pi, TOP),
        biot.NormalTraction(-1, WALL),
        biot.Pressure(0, TOP),
        biot.Pressure(head, BASE),
    ]
    solver = solver_of(mesh, SOIL, bcs)
    solver.step(0)
    assert_close(solver.pressure, 5 / 3)
    solver.solve_steady()
    assert_close(solver.effective_stress(), np.diag([-1, -3, -1]))
    assert_close(solver.normal_displacement(TOP), (-3 + 0.2 * 2) / 1.8)
    assert_close(solver.normal_displacement(WALL), (-1 + 0.2 * 4) / 1.8)
    assert_close(solver.boundary_force(BASE), [0, 3 * np.pi])
    assert_close(solver.boundary_force(WALL), [-2 * np.pi, 0])
    head.assign(2)
    solver.solve_steady()
    assert_close(solver.boundary_flow(TOP), 1.5 * 2 * np.pi, 1e-3)
    assert_close(solver.darcy_velocity(), [0, 3], 1e-2)


def check_ground_at_rest_and_a_drain():
    """Ground whose stress is in balance does not move, and each ring conserves its fluid."""
    mesh, rate, g = box(2, 2), fd.Constant(0), 2.0
    depth = 1 - fd.SpatialCoordinate(mesh)[1]
    bcs = [
        biot.Roller(("base", "right")),
        biot.Pressure(0, "top"),
        biot.Drain(g * depth, "seam"),
    ]
    solver = solver_of(
        mesh,
        SOIL | {"density": 3, "fluid_density": 1},
        bcs,
        gravity=(0, -g),
        in_situ_stress=-2 * g * depth * fd.diag(fd.as_vector([0.7, 1, 0.7])),
        wells=[biot.Well(rate, (0, 0.2)), biot.Well(2 * rate, (0.4, 0.8))],
    )
    solver.set_state(pressure=g * depth)
    solver.step(1.0)
    assert_close(solver.displacement, np.zeros(1), 1e-8, scale=1)
    assert_close(solver.pressure, g * (1 - cell_centres(mesh)[:, 1]))
    assert_close(solver.boundary_force("base")[1], 3 * g * np.pi)
    rate.assign(1)
    solver.step(0.01)
    assert_close(solver.mass_balance().imbalance, np.zeros(1), 1e-7, scale=0.01)
    assert_close(solver.mass_balance().totals()["injected"], 0.03)
    solver.solve_steady()
    assert_close(solver.boundary_flow("top") + solver.boundary_flow("seam"), 3)


@pytest.mark.parametrize("check", [check_exact_states, check_ground_at_rest_and_a_drain])
def test_exact(check):
    check()


@pytest.mark.parallel(3)
def test_exact_on_ranks():
    check_exact_states()
    check_ground_at_rest_and_a_drain()


@pytest.mark.parametrize("poisson_ratio", [0.2, 0.4999999])
def test_de_leeuw(poisson_ratio):
    rock = SOIL | {"poisson_ratio": poisson_ratio}
    exact = biot.exact.DeLeeuw(**rock, radius=1, load=1, axisymmetric=True)
    mesh = rings(np.linspace(0, 1, 33), np.linspace(0, 1, 9))
    bcs = [biot.Roller((BASE, TOP)), biot.NormalTraction(-1, WALL), biot.Pressure(0, WALL)]
    times = np.array([0.02, 0.1, 0.3]) / exact.consolidation_coefficient
    assert_follows(solver_of(mesh, rock, bcs), exact, times, [(0, 0.3), (0.5, 0.3), (1, 0.3)], 12)


def test_cryer_as_a_half_disc():
    mesh = fd.RectangleMesh(32, 64, 1, 1, originY=-1, diagonal="crossed")
    points = mesh.coordinates.dat.data
    points *= (abs(points).max(axis=1) / np.linalg.norm(points, axis=1).clip(min=1e-9))[:, None]
    surface, exact = (
        (WALL, BASE, TOP),
        biot.exact.Cryer(**ROCK, radius=1, load=1, axisymmetric=True),
    )
    solver = solver_of(mesh, ROCK, [biot.NormalTraction(-1, surface), biot.Pressure(0, surface)])
    times = np.array([0.05, 0.2]) / exact.consolidation_coefficient
    assert_follows(solver, exact, times, [(0, 0), (0.3, 0.4), (0, -0.9)])


def test_theis_on_cells_graded_by_1e4():
    """Near the well, the cells are ten thousand times as tall as they are wide."""
    mesh = rings(np.r_[0, np.geomspace(1e-3, 300, 110)], np.array([0, 2.0]))
    exact = biot.exact.Theis(**ROCK, rate=-3, thickness=2, axisymmetric=True)
    bcs = [biot.Roller((BASE, TOP)), biot.Displacement((0, 0), WALL)]
    wells = [biot.Well(-1.5, (2e-4, height)) for height in (0.1, 1.9)]
    solver = solver_of(mesh, ROCK, bcs, wells=wells)
    solver.run(times=np.geomspace(1e-3, 4, 30))
    for radius in (0.1, 1, 4):
        assert_close(solver.probe((radius, 1))["pressure"], exact.pressure((radius, 1), 4), 5e-3)


def test_barron():
    exact = biot.exact.Barron(**SOIL, drain_radius=0.05, radius=1, load=1, axisymmetric=True)
    mesh = rings(np.geomspace(0.05, 1, 31), np.linspace(0, 5, 3))
    plate = biot.RigidPlate(np.pi * (1 - 0.05**2), TOP)
    bcs = [biot.Roller((AXIS, WALL, BASE)), plate, biot.Pressure(0, AXIS)]
    times = np.array([0.2, 1]) / exact.consolidation_coefficient
    assert_follows(solver_of(mesh, SOIL, bcs), exact, times, [(0.2, 5), (1, 2)])


def test_rings_can_be_flat_where_their_sections_are_not():
    mesh = rings(np.linspace(0, 1, 9), np.linspace(0, 1, 21))
    bcs = [biot.Roller((BASE, WALL)), biot.NormalTraction(-1, TOP), biot.Pressure(0, TOP)]
    problem = solver_of(mesh, SOIL, bcs).problem
    cells, identities = problem.geometry.cells(), np.tile(np.eye(2), (320, 1, 1))
    kept = adapted_shape(cells.flow.offsets, cells.flow.gradients, identities, identities).kept
    assert (adapted_shape(cells.offsets, cells.gradients, identities, identities).kept == 1).all()
    assert kept.min() < 0.5
    assert np.array_equal(problem.cell_drag.flat_cells(), np.flatnonzero(kept < 1))


def test_flat_rings_drain_as_a_column():
    mesh = rings(np.array([0, 50, 100.0]), np.linspace(0, 1, 33))
    bcs = [biot.Roller((BASE, WALL)), biot.NormalTraction(-1, TOP), biot.Pressure(0, TOP)]
    solver, exact = solver_of(mesh, SOIL, bcs), biot.exact.Terzaghi(**SOIL, height=1, load=1)
    solver.run(0.05, dt=0.005)
    for radius in (0, 30, 100):
        assert_close(solver.probe((radius, 0))["pressure"], exact.pressure((0, 0), 0.05), 5e-3)
    assert_close(solver.normal_displacement(TOP), exact.displacement((0, 1), 0.05)[1], 5e-3)


@pytest.mark.filterwarnings("error:Multigrid stalled")
def test_a_sealed_oedometer_and_rain_within_one_facet():
    mesh = box(2, 1)
    walls = biot.Roller(("base", "right"))
    solver = solver_of(mesh, SOIL, [walls, biot.RigidPlate(np.pi, "top")])
    solver.step(1.0)
    assert_close(solver.pressure, 1)
    rain = biot.Flux(fd.conditional(fd.SpatialCoordinate(mesh)[0] < 0.1, -1, 0), "top")
    solver = solver_of(mesh, SOIL, [walls, rain])
    solver.step(1.0)
    assert_close(solver.boundary_flow("top"), -np.pi * 0.01)
    assert_close(solver.normal_displacement("top"), 0.01)


def test_what_is_not_axisymmetric_is_refused(tmp_path):
    mesh, heavy = box(2, 1), SOIL | {"density": 2}
    with pytest.raises(biot.MeshError, match="reaches x = -1"):
        solver_of(fd.RectangleMesh(2, 2, 1, 1, originX=-1), SOIL, [])
    with pytest.raises(biot.InputError, match="mesh is 3D"):
        solver_of(box(3, 1), SOIL, [])
    with pytest.raises(biot.InputError, match="across the axis"):
        solver_of(mesh, heavy, [], gravity=(1, -1))
    with pytest.raises(biot.InputError, match="lies on the axis"):
        solver_of(mesh, SOIL, [biot.Pressure(0, "left")])
    with pytest.raises(biot.InputError, match="3 x 3"):
        solver_of(mesh, SOIL, [], in_situ_stress=-np.eye(2))
    with pytest.raises(biot.InputError, match="net force of -3.14159 along the axis"):
        solver_of(mesh, SOIL, [biot.NormalTraction(-1, "top")]).step(1.0)
    solver = solver_of(mesh, SOIL, [biot.Displacement((0, 0), "base")])
    with pytest.raises(biot.InputError, match="Solve it with BiotSolver"):
        biot.dirichlet_bcs(biot.function_space(mesh), solver.problem)
    solver.save(tmp_path / "ring.h5")
    plane = biot.BiotSolver(biot.BiotProblem(mesh, biot.Material(**SOIL), solver.problem.bcs))
    with pytest.raises(biot.CheckpointError, match="axisymmetric=True"):
        plane.load(tmp_path / "ring.h5")


def test_a_mesh_drawn_for_axisymmetry_warns_in_plane_strain(tmp_path):
    path = tmp_path / "ring.inp"
    path.write_text("*Node\n1,0,0\n2,1,0\n3,0,1\n*Element, type=CAX3\n1,1,2,3\n")
    with pytest.warns(UserWarning, match="give axisymmetric=True"):
        biot.BiotProblem(biot.read_mesh(path), biot.Material(**SOIL))


def test_de_leeuw_on_an_unstructured_mesh_that_nobody_refined():
    exact = biot.exact.DeLeeuw(**ROCK, radius=1, load=1, axisymmetric=True)
    bcs = [biot.Roller((BASE, TOP)), biot.NormalTraction(-1, WALL), biot.Pressure(0, WALL)]
    mesh = unstructured_mesh(2, 24, seed=1)
    problem = biot.BiotProblem(mesh, biot.Material(**ROCK), bcs, axisymmetric=True)
    solver = biot.BiotSolver(problem, solver_parameters="multigrid", scheme="sdirk2")
    times = np.array([0.05, 0.2]) / exact.consolidation_coefficient
    assert_follows(solver, exact, times, [(0, 0.3), (0.5, 0.6), (1, 0.3)])


@pytest.mark.slow
def test_bedded_rock_under_a_slab_that_leaks_sideways():
    """Each layer has its own uniform strain, and the wall's leakance sets the mean pressure."""
    rock = biot.Material.transversely_isotropic(
        youngs_modulus=4,
        poisson_ratio=0.15,
        axial_youngs_modulus=1.5,
        axial_poisson_ratio=0.2,
        axial_shear_modulus=0.4,
        axis=(0, 1),
        permeability=np.diag([2e6, 1e6, 2e6]),
        viscosity=1,
        biot_coefficient=np.diag([0.5, 0.8, 0.5]),
        biot_modulus=10,
    )
    layers = {"lower": rock, "upper": biot.Material.solid(youngs_modulus=1.8, poisson_ratio=0.2)}
    bcs = [
        biot.Roller(("base", "right")),
        biot.RigidPlate(np.pi, "top"),
        biot.Leakage(2, 0, "right"),
    ]
    solver = solver_of(box(2, 1), layers, bcs, source=1)
    solver.solve_steady()
    pressure, axial = 0.5 / 2, rock.law.voigt_matrix(None)[1, 1]
    assert_close(solver.boundary_flow("right"), np.pi / 2)
    assert_close(solver.probe((0.4, 0.2))["pressure"], pressure, 1e-5)
    assert_close(solver.normal_displacement("top"), (0.8 * pressure - 1) / axial / 2 - 1 / 4, 1e-5)
