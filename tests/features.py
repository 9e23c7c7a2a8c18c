"""A check of each feature against an independent answer, with the default multigrid.

Each takes the dimension and runs on any number of ranks.
"""

import firedrake as fd
import numpy as np
import pytest
from checks import difference, solved
from ground import (
    CONFINED,
    LAME,
    ROCK,
    SHEAR,
    SOIL,
    assert_close,
    box,
    cell_centres,
    column,
    confined,
    new_box,
    sides,
    upward,
)
from scipy.spatial.transform import Rotation

import firedrake_biot as biot

DT, LONG = 0.01, 100


def assert_few_iterations(solver, dt=DT):
    """Allow three more than the same material takes under a plain strip of load or pressure."""
    problem = solver.problem
    mesh, dim = problem.mesh, problem.mesh.geometric_dimension
    strip = fd.Function(fd.FunctionSpace(mesh, "DG", 0))
    strip.dat.data[:] = cell_centres(mesh)[:, 0] < 0.25
    load, head = fd.Constant(1), fd.Constant(0)
    bcs = [biot.NormalTraction(-load * strip, "top"), biot.Pressure(head * strip, "top")]
    plain = biot.BiotProblem(mesh, problem.material, [*confined(dim), *bcs])
    loaded = solved(plain, dt=dt).iterations
    load.assign(0), head.assign(1)
    allowed = max(loaded, solved(plain, dt=dt).iterations) + 3
    assert solver.iterations <= allowed, f"{solver.iterations} iterations, {allowed} allowed"


def settle(solver):
    """Reach the steady state: in 3D by a long step, which has no further kernels to compile."""
    if solver.problem.mesh.geometric_dimension == 2:
        solver.solve_steady()
    else:
        solver.step(1e8)
    assert_few_iterations(solver, LONG)


def check_gravity(dim):
    """Two layers under their own weight, and then under a load, in SI units."""
    mesh, g, load = box(dim), 9.81, 5e4
    common = {"poisson_ratio": 0.2, "viscosity": 1e-3, "fluid_density": 1000}
    layers = {
        "upper": biot.Material(youngs_modulus=1.8e7, permeability=1e-12, density=1700, **common),
        "lower": biot.Material(youngs_modulus=3.6e6, permeability=1e-17, density=2100, **common),
    }
    bcs = [*confined(dim), biot.NormalTraction(-load, "top"), biot.Pressure(0, "top")]
    solver = biot.BiotSolver(biot.BiotProblem(mesh, layers, bcs, gravity=upward(dim, -g)))
    solver.equilibrate()
    depth = 1 - cell_centres(mesh)[:, -1]
    assert_close(solver.pressure, 1000 * g * depth)
    assert not solver.displacement.dat.data_ro.any()
    assert_close(solver.probe(np.full(dim, 0.3))["pressure"], 700 * g)
    buoyant = g * (700 * depth + 400 * (depth - 0.5).clip(min=0))
    stress = solver.effective_stress().dat.data_ro
    # Cell by cell it is within half the weight of a cell, and in the mean it is exact.
    half_cell = 1100 * g / 2 / (16 if dim == 2 else 8)
    assert_close(stress[:, dim - 1, dim - 1], -buoyant, 1, scale=half_cell)
    assert_close(stress[:, 0, 0], -buoyant / 4, 1, scale=half_cell)
    assert_close(
        *mesh.comm.allreduce(np.array([stress[:, dim - 1, dim - 1].sum(), -buoyant.sum()]))
    )

    solver.step(3600)
    assert_few_iterations(solver, 3600)
    assert_close(solver.boundary_force("base")[-1], 1900 * g + load)
    solver.solve_steady()
    assert solver.time == 3600
    assert_close(solver.normal_displacement("top"), -load * (0.5 / 2e7 + 0.5 / 4e6))
    assert_close(solver.pressure, 1000 * g * depth)


def check_plate(dim):
    """Mandel's problem, whose plate moves as the series says."""
    mesh, exact = box(dim), biot.exact.Mandel(**ROCK, half_width=1, load=1)
    walls = [tag for tag in sides(dim) if tag != 2]
    bcs = [biot.Roller([*walls, "base"]), biot.RigidPlate(1, "top"), biot.Pressure(0, "right")]
    problem = biot.BiotProblem(mesh, biot.Material(**ROCK), bcs)
    # The plate's answer is a sum of solves, whose errors would add up to the tolerance below.
    solver = biot.BiotSolver(problem, solver_parameters={"ksp_rtol": 1e-9}, scheme="sdirk2")
    solver.step(0)
    assert_close(solver.pressure, exact.undrained_pressure)
    assert_close(solver.normal_displacement("top"), exact.displacement((0, 1), 0)[1])
    assert not solver.flux.dat.data_ro.any()
    solver.run(0.1, dt=0.025)
    assert_few_iterations(solver)
    settlement = exact.displacement((0, 1), 0.1)[1]
    assert_close(solver.normal_displacement("top"), settlement, 2e-3)
    for x in (0.1, 0.9):
        on_plate = solver.probe([x, 0.4, 1] if dim == 3 else [x, 1])
        assert_close(on_plate["displacement"][-1], settlement, 3e-3)
    assert_close(solver.probe(np.zeros(dim))["pressure"], exact.pressure((0, 0), 0.1), 0.01)
    assert_close(solver.boundary_force("top"), upward(dim, -1))
    assert_close(solver.boundary_force("base"), upward(dim))


def check_wells(dim):
    """Wells at every vertex and on every edge of the coarse mesh, so on the ranks' borders too."""
    mesh = box(dim)
    points = [*np.indices((5,) * dim).reshape(dim, -1).T / 4, np.full(dim, 0.33), [1 / 64] * dim]
    rates = np.random.default_rng(1).uniform(1, 2, len(points))
    ramp = biot.LoadTable([0, 4 * DT], [0, 1])
    wells = [biot.Well(ramp * rate, point) for rate, point in zip(rates, points, strict=True)]
    solver = biot.BiotSolver(column(mesh, wells=wells))
    solver.step(DT)
    assert_few_iterations(solver)
    balance = solver.mass_balance()
    totals = balance.totals()
    assert_close(totals["injected"], DT * rates.sum() / 4, 1e-12)
    assert_close(totals["outflow"], DT * solver.boundary_flow("top"), 1e-12)
    assert_close(balance.imbalance, 0, scale=totals["injected"] / len(points))
    gained = fd.assemble((0.6 * fd.div(solver.displacement) + 0.2125 * solver.pressure) * fd.dx)
    assert_close(gained + totals["outflow"], DT * rates.sum() / 4)
    with pytest.raises(biot.InputError, match=r"A well is at \[1.001, .*outside the mesh"):
        column(mesh, wells=[biot.Well(1, np.full(dim, 1.001))])


def check_leakage(dim):
    """Steady flow through the body and a leaky skin, whose resistances add up."""
    mesh, leakance = box(dim), fd.Constant(1)
    bcs = [*confined(dim), biot.Pressure(5, "base"), biot.Leakage(leakance, 2, "top")]
    solver = biot.BiotSolver(biot.BiotProblem(mesh, biot.Material(**ROCK), bcs))
    for value in (1e-3, 1e6):
        leakance.assign(value)
        solver.set_state(displacement=np.zeros(dim), pressure=0)
        solver.step(DT)
        assert_few_iterations(solver)
    leakance.assign(3)
    settle(solver)
    flow = 3 / (1 / 1.5 + 1 / 3)
    assert_close(solver.boundary_flow("top"), flow)
    assert_close(solver.darcy_velocity(), upward(dim, flow))
    assert_close(solver.pressure, 5 - flow / 1.5 * cell_centres(mesh)[:, -1])


def check_walls(dim):
    """A uniform strain with shear, in a box whose walls lie along no axis."""
    turn = Rotation.from_rotvec([0.3, -0.4, 0.5] if dim == 3 else [0, 0, 0.5]).as_matrix()
    mesh = new_box(dim, 3 if dim == 2 else 2, turn=turn[:dim, :dim])
    gradient = np.random.default_rng(2).uniform(-1, 1, (dim, dim))
    strain = np.pad(gradient + gradient.T, (0, 3 - dim)) / 2
    stress = 2 * SHEAR * strain + LAME * np.trace(strain) * np.eye(3)
    u, n = fd.Constant(gradient) * fd.SpatialCoordinate(mesh), fd.FacetNormal(mesh)
    pressure = -0.6 * np.trace(strain) / 0.2125
    total = stress - 0.6 * pressure * np.eye(3)
    bcs = [
        biot.TangentialDisplacement(u + 7 * n, "on_boundary"),
        biot.NormalDisplacement(fd.dot(u, n), sides(dim)),
        biot.NormalTraction(fd.dot(n, fd.Constant(total[:dim, :dim]) * n), ("base", "top")),
    ]
    solver = biot.BiotSolver(biot.BiotProblem(mesh, biot.Material(**ROCK), bcs))
    solver.step(DT)
    assert_few_iterations(solver)
    assert_close(solver.strain(), strain, 1e-5)
    assert_close(solver.effective_stress(), stress, 1e-5)
    assert_close(solver.total_stress(), total, 1e-5)
    point = turn[:dim, :dim] @ np.full(dim, 0.7)
    assert_close(solver.probe(point)["displacement"], gradient @ point, 1e-5)
    assert_close(solver.boundary_force("top"), total[:dim, :dim] @ turn[:dim, dim - 1], 1e-5)


def check_drain(dim):
    """A drain half way up a column, whose two sides take different flows."""
    mesh = box(dim)
    bcs = [*confined(dim), biot.Pressure(5, "base"), biot.Pressure(2, "top"), biot.Drain(1, "seam")]
    solver = biot.BiotSolver(biot.BiotProblem(mesh, biot.Material(**ROCK), bcs))
    solver.step(DT)
    assert_few_iterations(solver)
    assert_close(solver.mass_balance().imbalance, 0, 1e-8, scale=1)
    settle(solver)
    above = cell_centres(mesh)[:, -1] - 0.5
    slope = np.where(above > 0, 2, -8)
    assert_close(solver.pressure, 1 + slope * above)
    assert_close(solver.darcy_velocity(), -1.5 * slope[:, None] * upward(dim))
    assert_close(solver.boundary_flow("seam"), 1.5 * 10)
    assert_close(solver.boundary_flow(("seam", "on_boundary")), 0, scale=15)


def check_floating_body(dim):
    """A body held by tractions alone shrinks about its centre, if they balance."""
    mesh, extra = box(dim), fd.Constant(np.zeros(dim))
    x, n = fd.SpatialCoordinate(mesh), fd.FacetNormal(mesh)
    bcs = [biot.Traction(-n + extra * x[0], "on_boundary")]
    solver = biot.BiotSolver(biot.BiotProblem(mesh, biot.Material(**ROCK), bcs))
    solver.step(DT)
    assert_few_iterations(solver)
    dilation = -1 / (LAME + 2 * SHEAR / dim + 0.6**2 / 0.2125)
    assert_close(solver.pressure, -0.6 * dilation / 0.2125)
    assert_close(solver.probe(np.ones(dim))["displacement"], dilation / dim / 2)
    solver.step(DT)

    extra.assign(upward(dim, 6))
    force, moment = (r"\(0, 12\)", "4") if dim == 2 else (r"\(0, 0, 18\)", r"\(0, -5, 0\)")
    message = f"force of {force} and a net moment of {moment} .*nothing holds the rigid motion"
    with pytest.raises(biot.InputError, match=message):
        solver.step(DT)
    assert solver.time == 2 * DT


def check_sealed_body(dim):
    """Fluid passes through a confined body with no storage, if as much leaves as enters."""
    mesh, outflow = box(dim), fd.Constant(3)
    bcs = [*confined(dim), biot.Roller("top"), biot.Flux(-3, "base"), biot.Flux(outflow, "top")]
    solver = biot.BiotSolver(biot.BiotProblem(mesh, biot.Material(**SOIL), bcs))
    solver.set_state(pressure=10)
    solver.step(DT)
    assert_few_iterations(solver)
    solver.solve_steady()
    assert_close(solver.pressure, 10 - 2 * (cell_centres(mesh)[:, -1] - 0.5))
    assert_close(solver.probe(np.full(dim, 0.5))["displacement"][-1], 0.25 / CONFINED, 0.02)

    outflow.assign(1)
    with pytest.raises(biot.InputError, match=r"inflow of 0.02 \(a rate of 2\).*nothing takes the"):
        solver.step(DT)
    with pytest.raises(biot.InputError, match="inflow of 2 .*no steady state"):
        solver.solve_steady()


def check_run_and_restart(dim, folder):
    """Chosen steps follow Terzaghi's series, and a restart takes the same ones."""
    exact = biot.exact.Terzaghi(**ROCK, height=1, load=1)
    unbroken, restarted = (biot.BiotSolver(column(box(dim))) for _ in range(2))
    unbroken.run(0.02, tolerance=0.03)
    unbroken.save(folder / "state.h5")
    restarted.load(folder / "state.h5")
    histories = [solver.run(0.1, tolerance=0.03) for solver in (unbroken, restarted)]
    assert_close(histories[1].times, histories[0].times)
    assert difference(restarted, unbroken) < 1e-6
    assert restarted.ksp.pc.getPythonContext().pc.getMGLevels() > 2
    assert_close(restarted.normal_displacement("top"), exact.displacement([1], 0.1)[0], 3e-3)


CHECKS = [
    check_gravity,
    check_plate,
    check_wells,
    check_leakage,
    check_walls,
    check_drain,
    check_floating_body,
    check_sealed_body,
]
