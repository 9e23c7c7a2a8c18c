import firedrake as fd
import numpy as np
import pytest
from checks import difference, fields, most_iterations, solved

import firedrake_biot as biot
from benchmarks.footing import footing, soil, unit_mesh

HEIGHT, LOAD, DAY = 10.0, 1e5, 86400.0
CLAY = dict(
    youngs_modulus=3e7, poisson_ratio=0.3, permeability=1e-15, viscosity=1e-3, biot_modulus=5e9
)


def column(angle=0.0, metre=1.0, pascal=1.0, second=1.0, steps=40):
    """Consolidate for 10 days, in units in which a metre, a pascal and a second have any size.

    Return the centres and the pressures of the cells, upright and in SI, the settlement, and the
    iterations of each step.
    """
    turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    coarse = fd.RectangleMesh(1, 10, 1.0, HEIGHT)
    coarse.coordinates.dat.data[:] = metre * coarse.coordinates.dat.data_ro @ turn.T
    mesh = biot.mesh_hierarchy(coarse, 2)[-1]
    units = (pascal, 1, metre**2, pascal * second, pascal)
    clay = {name: value * unit for (name, value), unit in zip(CLAY.items(), units, strict=True)}
    bcs = [
        biot.Displacement((0, 0), 3),
        biot.Roller((1, 2)),
        biot.Traction(-LOAD * pascal * turn[:, 1], 4),
        biot.Pressure(0, 4),
    ]
    solver = biot.BiotSolver(biot.BiotProblem(mesh, biot.Material(**clay), bcs))
    iterations = []
    for _ in range(steps):
        solver.step(10 * DAY * second / steps)
        iterations.append(solver.iterations)
    corners = mesh.coordinates.dat.data_ro[mesh.coordinates.cell_node_map().values]
    rise = fd.assemble(fd.dot(solver.displacement, fd.FacetNormal(mesh)) * fd.ds(4))
    pressure = solver.pressure.dat.data_ro / pascal
    return corners.mean(axis=1) @ turn / metre, pressure, -rise / metre**2, iterations


@pytest.mark.parametrize("angle", [0, 0.6])
def test_terzaghi(angle):
    centres, pressure, settlement, _ = column(angle)
    series = biot.exact.Terzaghi(height=HEIGHT, load=LOAD, **CLAY)
    expected = series.pressure(centres, 10 * DAY)
    assert 0.3 < expected.max() / LOAD < 0.7
    assert abs(pressure - expected).max() < 0.01 * expected.max()
    assert settlement == pytest.approx(-series.displacement([0, HEIGHT], 10 * DAY)[1], rel=0.01)


def test_units_change_neither_the_answer_nor_the_iterations():
    _, pressure, settlement, iterations = column(steps=5)
    _, *converted = column(metre=1e3, pascal=1e-6, second=1 / DAY, steps=5)
    np.testing.assert_allclose(converted[0], pressure, rtol=1e-7)
    assert converted[1] == pytest.approx(settlement, rel=1e-8)
    assert converted[2] == iterations


def test_no_checkerboard_in_the_cantilever_bracket():
    mesh = unit_mesh(2, 2)
    material = biot.Material(
        youngs_modulus=1e5, poisson_ratio=0.4, biot_coefficient=0.93, permeability=1e-7, viscosity=1
    )
    bcs = [biot.Displacement((0, 0), 1), biot.Traction((0, -1), 4)]
    solver = solved(biot.BiotProblem(mesh, material, bcs), dt=1e-3)
    # Away from the singular corners of the clamp, neighbours differ by O(h) of the pressure.
    p, away = solver.pressure, fd.conditional(fd.SpatialCoordinate(mesh)[0] > 0.25, 1, 0)
    jumps = fd.assemble(away("+") * fd.jump(p) ** 2 * fd.dS)
    means = fd.assemble(away("+") * fd.avg(p) ** 2 * fd.dS)
    assert (jumps / means) ** 0.5 < 0.1
    assert p.dat.data_ro.min() < -1 and p.dat.data_ro.max() > 1


@pytest.mark.parametrize("preset", ["multigrid", "direct"])
@pytest.mark.parametrize("poisson_ratio", [0.3, 0.4999999])
def test_a_steady_state_keeps_stepping(preset, poisson_ratio):
    solver = solved(footing(unit_mesh(2, 1), soil(poisson_ratio, 1.0)), preset)
    for _ in range(5):
        solver.step(1.0)
    steady = solver.displacement.dat.data_ro.copy()
    for _ in range(20):
        solver.step(1.0)
    assert solver.time == 26
    assert abs(solver.displacement.dat.data_ro - steady).max() < 1e-7 * abs(steady).max()
    assert abs(solver.pressure.dat.data_ro).max() < 1e-6


def test_the_solver_follows_dt_and_the_material():
    mesh, young, permeability = unit_mesh(2, 2), fd.Constant(3e4), fd.Constant(1e-6)
    problem = footing(mesh, soil(permeability=permeability, youngs_modulus=young))
    solver = solved(problem)
    for dt, modulus, k, usual in [
        (1.1, 3e4, 1e-6, 7),
        (1e-5, 3e4, 1e-6, 10),
        (1e-5, 3e9, 1e-6, 6),
        (1e-5, 3e9, 1, 6),
    ]:
        young.assign(modulus)
        permeability.assign(k)
        solver.set_state(displacement=(0, 0), pressure=0)
        fields(solver)[1].zero()
        solver.step(dt)
        fresh = solved(footing(mesh, soil(permeability=k, youngs_modulus=modulus)), "direct", dt)
        assert solver.iterations <= most_iterations(usual)
        assert difference(solver, fresh) < 1e-6


def sliding_error(mesh):
    """A disc in a smooth ring, whose motion is a swelling plus a flow that slides along the rim."""
    x = fd.SpatialCoordinate(mesh)
    r2, shear, lame = fd.dot(x, x), 3e4 / 2.6, 3e4 * 0.3 / (1.3 * 0.4)
    # This stream function is zero on the rim and gives no shear stress there.
    stream = x[1] * (1 - r2) * (3 - r2)
    expected = 3 * (1 - r2) * x + fd.perp(fd.grad(stream))
    stress = 2 * shear * fd.sym(fd.grad(expected)) + lame * fd.div(expected) * fd.Identity(2)
    bcs = [biot.Roller(1), biot.Pressure(0, 1)]
    solver = solved(biot.BiotProblem(mesh, soil(0.3, 1e3), bcs, body_force=-fd.div(stress)))
    assert solver.iterations <= most_iterations(7)
    return fd.norm(solver.displacement - expected) / fd.norm(expected)


def test_a_roller_on_a_curved_wall():
    # Refinement keeps the polygon's corners, which grip: the error goes with their angle.
    errors = [sliding_error(biot.mesh_hierarchy(fd.UnitDiskMesh(n), 1)[-1]) for n in (3, 4, 5)]
    assert (np.log2(np.divide(errors[:-1], errors[1:])) > 0.9).all()
    assert errors[-1] < 0.02
