"""Cells that are flat, in shape or in resistance, against series and exact fields."""

import firedrake as fd
import numpy as np
import pytest
from checks import solved
from ground import assert_close, cell_centres, new_box

import firedrake_biot as biot

UNIT = {"youngs_modulus": 1, "poisson_ratio": 0, "viscosity": 1}
SHAPES = [(2, 1), (2, 100), (3, 1), (3, 100)]


def layer(dim, aspect, shaken=False):
    """A unit depth in ten cells, each `aspect` times as wide as high."""
    width = 0.2 * aspect
    mesh = (
        fd.RectangleMesh(2, 5, 2 * width, 1) if dim == 2 else fd.BoxMesh(1, 1, 5, width, width, 1)
    )
    if shaken:
        points = mesh.coordinates.dat.data
        inside = (points[:, -1] > 0) & (points[:, -1] < 1)
        points[:, -1] += 0.04 * inside * np.sin(1e3 * points.sum(axis=1))
    return biot.mesh_hierarchy(mesh, 1)[-1]


def settlement_ratio(mesh, permeability, axis, drains=(), length=1, **others):
    """The settlement along an axis at the time factor 0.2, over Terzaghi's with the same steps."""
    dim, steps, top = mesh.geometric_dimension, 4, 2 * axis + 2
    rollers = [tag for tag in range(1, 2 * dim + 1) if tag != top]
    bcs = [biot.Roller(rollers), biot.NormalTraction(-1, top), *(drains or [biot.Pressure(0, top)])]
    material = biot.Material(**UNIT, permeability=permeability)
    solver = biot.BiotSolver(biot.BiotProblem(mesh, material, bcs, **others))
    solver.run(0.2 * length**2, dt=0.2 * length**2 / steps)
    balance = solver.mass_balance()
    assert_close(balance.imbalance, 0, 1e-6, scale=abs(balance.totals()["stored"]))
    roots = np.pi * (np.arange(400) + 0.5)
    exact = 1 - (2 / roots**2 / (1 + roots**2 * 0.2 / steps) ** steps).sum()
    return -solver.normal_displacement(top) / exact


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("aspect, shaken", [(5, False), (100, False), (1000, False), (100, True)])
def test_a_layer_of_flat_cells_settles_as_terzaghi_says(dim, aspect, shaken):
    assert abs(settlement_ratio(layer(dim, aspect, shaken), 1, dim - 1) - 1) < 0.01


def test_the_plain_element_is_there_for_study():
    assert settlement_ratio(layer(2, 100), 1, 1, drag="plain") < 0.2


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("ratio", [1e2, 1e4])
def test_fluid_flows_along_the_grain_of_square_cells(dim, ratio):
    coarse = fd.UnitSquareMesh(5, 5) if dim == 2 else fd.BoxMesh(5, 1, 1, 1, 0.2, 0.2)
    permeability = np.diag([1] * (dim - 1) + [1 / ratio])
    assert abs(settlement_ratio(biot.mesh_hierarchy(coarse, 1)[-1], permeability, 0) - 1) < 0.01


def test_a_drain_serves_flat_cells_on_both_sides():
    mesh, drains = new_box(2, 3, turn=np.diag([100, 1])), [biot.Drain(0, "seam")]
    assert abs(settlement_ratio(mesh, 1, 1, drains, length=0.5) - 1) < 0.01


def test_cells_that_become_flat_later_drain_rightly():
    permeability, mesh = fd.Constant(np.eye(2)), new_box(2, 2)
    bcs = [biot.Roller((1, 3, 4)), biot.NormalTraction(-1, 2), biot.Pressure(0, 2)]
    problem = biot.BiotProblem(mesh, biot.Material(**UNIT, permeability=permeability), bcs)
    solver = solved(problem)
    permeability.assign(np.diag([1, 1e-4]))
    solver.set_state(displacement=(0, 0), pressure=0)
    solver.step(0.1)
    exact = 0.1**0.5 * np.tanh(0.1**-0.5)  # after one backward Euler step
    assert abs(-solver.normal_displacement(2) / exact - 1) < 0.01


@pytest.mark.parametrize("dim", [2, 3])
def test_still_water_in_flat_cells_is_exact(dim):
    mesh, top = layer(dim, 100, shaken=True), 2 * dim
    material = biot.Material(**UNIT, permeability=1, density=2, fluid_density=1)
    bcs = [biot.Roller(range(1, top)), biot.Pressure(0, top)]
    solver = biot.BiotSolver(biot.BiotProblem(mesh, material, bcs, gravity=-10 * np.eye(dim)[-1]))
    solver.equilibrate()
    assert_close(solver.pressure, 10 * (1 - cell_centres(mesh)[:, -1]))
    assert_close(solver.probe([7.0] * (dim - 1) + [0.03])["pressure"], 9.7)


def wavy_errors(refinements):
    """The errors of the cells' and of probes' pressures, with a tensor that varies."""
    mesh = biot.mesh_hierarchy(fd.RectangleMesh(4, 2, 200, 1), refinements)[-1]
    x, y = fd.SpatialCoordinate(mesh)
    exact = fd.sin(x / 40) * fd.cos(2 * y) + x / 100
    tensor = fd.as_matrix([[2 + y, y / 100], [y / 100, 1 + x / 200]])
    permeability = fd.Function(fd.TensorFunctionSpace(mesh, "DG", 0)).interpolate(tensor)
    bcs = [biot.Displacement((0, 0), 3), biot.Pressure(exact, (1, 2, 3, 4))]
    material, source = biot.Material(**UNIT, permeability=permeability), tensor * fd.grad(exact)
    solver = biot.BiotSolver(biot.BiotProblem(mesh, material, bcs, source=-fd.div(source)))
    solver.solve_steady()

    def truth(points):
        return np.sin(points[:, 0] / 40) * np.cos(2 * points[:, 1]) + points[:, 0] / 100

    points = np.random.default_rng(0).uniform(0, [200, 1], (20, 2))
    probed = np.array([solver.probe(point)["pressure"] for point in points])
    errors = (solver.pressure.dat.data_ro - truth(cell_centres(mesh)), probed - truth(points))
    return np.array([abs(error).max() for error in errors])


def test_the_pressure_that_users_see_is_of_second_order():
    assert (np.log2(wavy_errors(2) / wavy_errors(4)) / 2 > 1.7).all()


@pytest.mark.parametrize("dim, aspect", SHAPES)
def test_no_pressure_overshoots_far_in_a_short_first_step(dim, aspect):
    top = 2 * dim
    bcs = [biot.Roller(range(1, top)), biot.NormalTraction(-1, top), biot.Pressure(0, top)]
    problem = biot.BiotProblem(layer(dim, aspect), biot.Material(**UNIT, permeability=1), bcs)
    solver = biot.BiotSolver(problem)
    for dt, most in [(1e-7, 1.001), (3e-4, 1.07), (2e-3, 1.005)]:
        solver.set_state(displacement=np.zeros(dim), pressure=0)
        solver.step(dt)
        points = [[0.07 * aspect] * (dim - 1) + [height] for height in np.linspace(0.8, 1, 9)]
        probed = [solver.probe(point)["pressure"] for point in points]
        assert probed[-1] == 0 and -1e-6 < min(probed) and max(probed) < most
        assert solver.pressure.dat.data_ro.max(initial=0) < most


@pytest.mark.parallel(3)
def test_in_parallel():
    test_a_drain_serves_flat_cells_on_both_sides()
    for dim, aspect in SHAPES:
        test_no_pressure_overshoots_far_in_a_short_first_step(dim, aspect)


def test_a_probe_stays_below_the_load_where_clay_meets_sand():
    clay, sand = (biot.Material(**UNIT, permeability=k) for k in (1e-9, 1e3))
    bcs = [biot.Roller((1, 2, 3)), biot.NormalTraction(-1, 4), biot.Pressure(0, 4)]
    solver = solved(biot.BiotProblem(new_box(2, 2), {"lower": clay, "upper": sand}, bcs))
    probed = [solver.probe((0.3, height))["pressure"] for height in np.linspace(0.3, 0.6, 13)]
    assert -0.001 < min(probed) and 0.999 < max(probed) < 1.001


def test_a_write_to_the_pressure_of_flat_cells_is_the_state(tmp_path):
    material = biot.Material(**UNIT, permeability=1, biot_modulus=1)
    bcs = [biot.Roller((1, 2, 3)), biot.Pressure(0, 4)]
    problem = biot.BiotProblem(layer(2, 100), material, bcs)
    written, given, restarted = (biot.BiotSolver(problem) for _ in range(3))
    written.pressure.assign(2)
    given.set_state(pressure=2)
    for solver in (written, given):
        solver.step(0.1)
    assert_close(written.pressure, given.pressure, 1e-12)
    given.save(tmp_path / "state.h5")
    restarted.load(tmp_path / "state.h5")
    assert_close(restarted.pressure, given.pressure, 1e-12)
