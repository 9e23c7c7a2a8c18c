import firedrake as fd
import numpy as np
import pytest
from ground import ROCK, assert_close, box, column, confined, new_box

import firedrake_biot as biot
from benchmarks.sample_meshes import unstructured_mesh


@pytest.mark.parametrize("dim", [2, 3])
def test_derived_fields_of_a_random_state_are_firedrakes(dim):
    mesh, rng = unstructured_mesh(dim, 2, seed=3), np.random.default_rng(3)
    clamp = biot.Displacement(np.zeros(dim), 1)
    problem = biot.BiotProblem(mesh, biot.Material(**ROCK), clamp, drag="plain")
    solver = biot.BiotSolver(problem, solver_parameters="direct")
    u, w = solver.displacement, solver.flux
    for field in (u, w):
        field.dat.data[:] = rng.uniform(-1, 1, field.dat.data.shape)
    weights = fd.Function(solver.pressure.function_space())
    weights.dat.data[:] = rng.uniform(-1, 1, weights.dat.data.shape)
    strain, velocity = solver.strain(), solver.darcy_velocity()
    mix = rng.uniform(-1, 1, (dim, dim))
    error = fd.inner(fd.sym(fd.grad(u)), fd.Constant(mix))
    error -= fd.inner(strain, fd.Constant(np.pad(mix, (0, 3 - dim))))
    error += fd.dot(w - velocity, fd.Constant(mix[0]))
    assert abs(fd.assemble(weights * error * fd.dx)) < 1e-12
    if dim == 2:
        point = (0.37, 0.61)
        quadratic = fd.Function(fd.VectorFunctionSpace(mesh, "CG", 2)).interpolate(u)
        expected = fd.PointEvaluator(mesh, [point]).evaluate(quadratic)[0]
        assert_close(solver.probe(point)["displacement"], expected, 1e-12)


def test_a_probe_gives_the_pressure_to_second_order():
    errors, points = [], np.random.default_rng(4).uniform(0, 1, (30, 2))
    for refinements in (2, 3):
        solver = biot.BiotSolver(column(box(2, refinements), source=3))
        solver.solve_steady()
        probed = np.array([solver.probe(point)["pressure"] for point in points])
        errors.append(abs(probed - (1 - points[:, 1] ** 2)).max())
    assert errors[1] < errors[0] / 3 and errors[1] < (1 / 16) ** 2


def test_the_forces_on_clamped_walls_that_meet_add_up():
    bcs = [
        biot.Displacement((0, 0), 1),
        biot.Displacement((0, 0), 3),
        biot.Traction((1, 1), (2, 4)),
    ]
    solver = biot.BiotSolver(biot.BiotProblem(box(2), biot.Material(**ROCK), bcs))
    solver.step(1)
    left, base = solver.boundary_force("left"), solver.boundary_force("base")
    assert_close(left + base, (-2, -2))
    assert_close(left, base[::-1])
    assert_close(solver.boundary_force("top"), (1, 1), 1e-12)
    assert_close(solver.boundary_force("on_boundary"), 0, scale=1)


def heavy_ground(comm):
    material = biot.Material(**ROCK, density=2, fluid_density=1)
    load = biot.LoadTable([0, 0.3], [0, 1])
    bcs = [*confined(2), biot.RigidPlate(load, "top"), biot.Pressure(0, "top")]
    mesh = new_box(2, 2, comm=comm)
    return biot.BiotSolver(biot.BiotProblem(mesh, material, bcs, gravity=(0, -10)), scheme="sdirk2")


@pytest.mark.parallel(3)
def test_a_restart_on_other_ranks_keeps_the_equilibrium_and_the_multigrid(tmp_path):
    world = fd.COMM_WORLD
    path = world.bcast(tmp_path) / "state.h5"
    unbroken = heavy_ground(world)
    unbroken.equilibrate()
    unbroken.run(0.2, dt=0.1)
    unbroken.save(path)
    unbroken.run(0.4, dt=0.1)
    restarted = heavy_ground(world.Split(world.rank > 0))
    restarted.load(path)
    assert restarted.time == 0.2
    restarted.run(0.4, dt=0.1)
    assert restarted.ksp.pc.getPythonContext().pc.getMGLevels() == 3
    for point in [(0.2, 0.9), (0.5, 0.5), (0.9, 0.3)]:
        computed, expected = restarted.probe(point), unbroken.probe(point)
        for name in expected:
            assert_close(computed[name], expected[name])


def test_a_checkpoint_needs_a_time_and_the_three_fields_alone(tmp_path):
    solver, path = heavy_ground(fd.COMM_WORLD), tmp_path / "state.h5"
    fields = {name: getattr(solver, name) for name in ("displacement", "flux", "pressure")}
    biot.save_checkpoint(path, fields, {})
    with pytest.raises(biot.CheckpointError, match="no scalar 'time'"):
        solver.load(path)
    biot.save_checkpoint(path, fields, {"time": 3})
    solver.equilibrate()
    solver.load(path)
    assert solver.time == 3 and not solver.total_stress().dat.data_ro.any()
