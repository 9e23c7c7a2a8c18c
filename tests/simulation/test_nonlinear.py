"""Materials that follow the state, against closed forms and against the linear solver."""

from pathlib import Path

import firedrake as fd
import numpy as np
import pytest
from checks import difference, most_iterations
from firedrake.petsc import PETSc
from ground import ROCK, SOIL, assert_close, box, column, confined, new_box
from scipy.optimize import brentq

import firedrake_biot as biot
from firedrake_biot.simulation.stepping.newton import _CircleBreaker

LEFT, RIGHT, BASE, TOP = 1, 2, 3, 4
CLAY = {
    "compression_index": 0.3,
    "recompression_index": 0.05,
    "void_ratio": 1.2,
    "poisson_ratio": 0.3,
    "viscosity": 1e-3,
}
TIGHTENING = biot.e_log_k(permeability=1e-15, void_ratio=1.2, change_index=0.5)


def clay(**changes):
    return biot.Material.from_compression_index(**{"permeability": TIGHTENING} | CLAY | changes)


def at_rest(vertical, dim=2):
    """The stress of one-dimensional compression, with Poisson's ratio 0.3."""
    return -vertical * np.diag([1 if axis == dim - 1 else 0.3 / 0.7 for axis in range(3)])


def softening(k0, rate):
    k0, rate = fd.Constant(k0), fd.Constant(rate)
    return lambda state: k0 * fd.exp(rate * state.pressure)


class Stiffening(biot.Law):
    """The norm has no slope at zero strain, where every run starts."""

    def __init__(self, factor):
        self.factor = fd.Constant(factor)

    def stress(self, strain, moduli):
        return moduli.stress(strain) * (1 + self.factor * fd.sqrt(fd.inner(strain, strain)))


def test_davis_and_raymonds_clay():
    mesh = fd.RectangleMesh(1, 80, 1 / 80, 1)
    material = clay(
        compression_index=0.05 * np.log(10) * 2.2,
        permeability=lambda state: -5e-9 / state.effective_stress[1, 1],
        viscosity=1,
    )
    bcs = [biot.Roller((LEFT, RIGHT, BASE)), biot.NormalTraction(-2e5, TOP), biot.Pressure(0, TOP)]
    solver = biot.BiotSolver(biot.BiotProblem(mesh, material, bcs, in_situ_stress=at_rest(5e4)))
    known = {
        1e6: (146359.7, 127868.7, 0.024733),
        2e6: (131443.0, 107106.6, 0.034941),
        5e6: (80381.1, 60948.1, 0.052953),
        1e7: (27804.7, 20087.3, 0.064550),
    }
    for time, expected in known.items():
        solver.run(time)
        pressures = (solver.probe((0.004, height))["pressure"] for height in (0, 0.5))
        computed = (*pressures, -solver.normal_displacement(TOP))
        assert computed == pytest.approx(expected, rel=0.005)
    assert abs(solver.mass_balance().totals()["imbalance"]) < 1e-12


@pytest.mark.parametrize(
    "axisymmetric, pressures, flow",
    [
        (False, (966718.7, 785146.7, 355885.3), 6.361846e-06),
        (True, (892955.7, 587352.5, 188172.9), 1.666989e-05),
    ],
)
def test_steady_flow_where_the_permeability_follows_the_pressure(axisymmetric, pressures, flow):
    mesh = fd.RectangleMesh(100, 1, 1.1, 0.01, originX=0.1)
    material = biot.Material(
        **SOIL | {"youngs_modulus": 1e9, "permeability": softening(1e-12, 3e-6)}
    )
    bcs = [biot.Roller((LEFT, RIGHT, BASE)), biot.Pressure(1e6, LEFT), biot.Pressure(0, RIGHT)]
    solver = biot.BiotSolver(biot.BiotProblem(mesh, material, bcs, axisymmetric=axisymmetric))
    solver.solve_steady()
    computed = [solver.probe((x, 0.005))["pressure"] for x in (0.2, 0.6, 1.0)]
    assert computed == pytest.approx(pressures, rel=0.005)
    assert solver.boundary_flow(RIGHT) / 0.01 == pytest.approx(flow, rel=0.005)


def oedometer(mesh, support, axisymmetric=False, **changes):
    dim = mesh.geometric_dimension
    bcs = [*confined(dim), support, biot.Pressure(0, "top")]
    if axisymmetric:
        bcs[1] = biot.Roller("right")
    stress = at_rest(5e4, dim)
    problem = biot.BiotProblem(
        mesh, clay(**changes), bcs, in_situ_stress=stress, axisymmetric=axisymmetric
    )
    return biot.BiotSolver(problem)


def check_oedometer(mesh, steps, axisymmetric=False):
    load, area = fd.Constant(5e4), np.pi if axisymmetric else 1
    plate = biot.RigidPlate(area * load, "top")
    solver = oedometer(mesh, plate, axisymmetric, overconsolidation_ratio=1.5)
    largest = 7.5e4
    for target in (4e5, 1e5, 8e5):
        for stress in np.geomspace(float(load), target, steps + 1)[1:]:
            load.assign(stress)
            solver.solve_steady()
            largest = max(largest, stress)
            fall = 0.05 * np.log10(stress / 5e4) + 0.25 * np.log10(largest / 7.5e4)
            assert -2.2 * solver.normal_displacement("top") == pytest.approx(fall, rel=1e-6)
    expected = at_rest(8e5, mesh.geometric_dimension)
    assert_close(solver.effective_stress().dat.data_ro, expected)
    assert solver.boundary_force("base")[-1] == pytest.approx(8e5 * area, rel=1e-6)
    # With no way out for the water, a further load goes to it alone.
    load.assign(9e5)
    solver.step(0)
    assert_close(solver.pressure, 1e5)


@pytest.mark.parametrize("dim, steps, axisymmetric", [(2, 1, False), (2, 4, True), (3, 1, False)])
def test_an_oedometer_follows_both_slopes_in_steps_of_any_size(dim, steps, axisymmetric):
    check_oedometer(box(dim, 1), steps, axisymmetric)


def test_a_prescribed_displacement_is_spread_before_it_can_crush_a_cell():
    solver = oedometer(box(2), biot.NormalDisplacement(-0.1, "top"))
    solver.solve_steady()
    assert_close(solver.effective_stress().dat.data_ro, at_rest(5e4 * 10 ** (0.22 / 0.3)))


def test_an_ideal_gas_keeps_its_mass_and_flows_by_the_square_of_its_pressure():
    gas = SOIL | {
        "youngs_modulus": 1e7,
        "permeability": 1e-13,
        "viscosity": lambda state: 1.8e-5 * 1e5 / state.pressure,
        "fluid_content": lambda state: (0.2 + state.volumetric_strain) * state.pressure / 1e5,
    }
    mesh, walls = fd.RectangleMesh(40, 1, 1, 0.025), biot.Roller((LEFT, RIGHT, BASE, TOP))
    ends = [biot.Pressure(5e5, LEFT), biot.Pressure(1e5, RIGHT)]
    solver = biot.BiotSolver(biot.BiotProblem(mesh, biot.Material(**gas), [walls, *ends]))
    with pytest.raises(biot.InputError, match="pressure is 0 .* viscosity takes the value inf"):
        solver.step(1)
    solver.set_state(pressure=1e5)
    solver.solve_steady()
    assert solver.probe((0.5, 0.01))["pressure"] == pytest.approx(13e10**0.5, rel=1e-3)

    inflow = biot.Flux(-1e-3, LEFT)
    problem = biot.BiotProblem(mesh, biot.Material(**gas), [walls, inflow])
    solver = biot.BiotSolver(problem, scheme="sdirk2")
    solver.set_state(pressure=1e5)
    solver.run(600, dt=200)
    dilation = np.einsum("cii->c", solver.strain().dat.data_ro)
    mass = np.mean((0.2 + dilation) * solver.pressure.dat.data_ro / 1e5)
    assert mass == pytest.approx(0.2 + 0.6, rel=1e-8)
    balance = solver.mass_balance()
    assert_close(balance.imbalance, 0, scale=abs(balance.stored.dat.data_ro).max())


def test_newton_converges_quadratically_as_the_permeability_changes_100_fold():
    soil = SOIL | {"youngs_modulus": 1e7, "permeability": softening(1e-10, np.log(100) / 1e5)}
    solver = biot.BiotSolver(column(box(2), 1e5, soil))
    history = solver.run(times=np.geomspace(0.1, 3000, 19))
    assert solver.pressure.dat.data_ro.max() < 1e3
    assert history["newton_iterations"][1:].mean() <= 5
    assert history["iterations"][1:].mean() <= most_iterations(20)

    solver = biot.BiotSolver(column(box(2), 1e5, soil))
    solver.snes.setConvergenceHistory()
    solver.step(10)
    norms = solver.snes.getConvergenceHistory()[0]
    drops = np.log(norms[1:] / norms[:-1])
    assert norms[-1] < 1e-8 * norms[0] and drops[-2] < 1.7 * drops[-3]


def test_newton_stops_circling_long_before_its_limit():
    """From 0, full steps on x³ - 2x + 2 go to 1 and back for ever."""

    def residual(snes, x, f):
        f.array_w[:] = x.array_r**3 - 2 * x.array_r + 2

    def jacobian(snes, x, J, P):
        J[0, 0] = 3 * x.array_r[0] ** 2 - 2
        J.assemble()

    matrix = PETSc.Mat().createDense(1, comm=PETSc.COMM_SELF)
    x, f = matrix.createVecs()
    snes = PETSc.SNES().create(comm=PETSc.COMM_SELF)
    snes.setFunction(residual, f)
    snes.setJacobian(jacobian, matrix)
    snes.getLineSearch().setType("none")
    snes.setMonitor(_CircleBreaker())
    snes.solve(None, x)
    assert snes.reason == snes.ConvergedReason.DIVERGED_LOCAL_MIN and snes.its < 12


def busy_site(mesh, lower, upper):
    """Flat cells, a drain, bores of both kinds, a plate and gravity."""
    bcs = [
        *confined(2),
        biot.RigidPlate(1.5, "top"),
        biot.Leakage(2.0, 0.1, "top"),
        biot.Drain(0.2, "wall"),
    ]
    bores = [biot.Bore((0.3, 0.2), 1e-4, rate=0.1), biot.Bore((0.8, 0.7), 1e-4, pressure=0.5)]
    weights = {"density": 2, "fluid_density": 1}
    materials = {"lower": lower(**weights), "upper": upper(**weights)}
    others = {"wells": bores, "gravity": (0, -0.1), "in_situ_stress": at_rest(1.0)}
    return biot.BiotProblem(mesh, materials, bcs, **others)


BEDDING = np.array([[3.0, 0.1], [0.1, 0.05]])


def check_against_the_linear_solver(mesh):
    """Laws that hardly change must give the linear answer, by another path."""

    def solved(permeability, law):
        problem = busy_site(
            mesh,
            lambda **more: biot.Material(**ROCK | more | {"permeability": BEDDING}),
            lambda **more: biot.Material(**ROCK | more | {"permeability": permeability}, law=law),
        )
        solver = biot.BiotSolver(problem, scheme="sdirk2")
        solver.equilibrate()
        solver.step(0)
        solver.run(0.2, dt=0.1)
        return solver

    linear, nonlinear = solved(1.5, None), solved(softening(1.5, 0), Stiffening(0))
    assert linear.newton_iterations == 0 < nonlinear.newton_iterations
    assert difference(nonlinear, linear) < 1e-5
    assert_close(nonlinear.total_stress(), linear.total_stress(), 1e-5)
    assert_close(nonlinear.boundary_force("base"), linear.boundary_force("base"))


def check_jacobian(mesh):
    def bedded(state):
        along = fd.exp(state.pressure + state.strain[0, 1])
        return fd.as_matrix([[3 * along, 0.1], [0.1, 0.05 * fd.exp(-state.effective_stress[1, 1])]])

    def gas(state):
        return (0.3 + state.volumetric_strain) * fd.exp(state.pressure / 2)

    pores = biot.kozeny_carman(permeability=1.0, porosity=0.4)
    problem = busy_site(
        mesh,
        lambda **more: clay(permeability=pores, viscosity=1, stress_floor=0.01, **more),
        lambda **more: biot.Material(
            **SOIL | more | {"permeability": bedded, "viscosity": softening(1, 0.3)},
            law=Stiffening(3),
            fluid_content=gas,
        ),
    )
    solver = biot.BiotSolver(problem)
    solver.step(0.05)
    snes = solver.snes
    x, jacobian = snes.getSolution().copy(), snes.getJacobian()[0]
    x.scale(0.7)
    snes.computeJacobian(x, jacobian)
    direction, action, ahead, behind = (x.duplicate() for _ in range(4))
    direction.array_w[:] = x.array_r * np.random.default_rng(0).normal(size=len(x.array_r))
    jacobian.mult(direction, action)
    snes.computeFunction(x + 1e-7 * direction, ahead)
    snes.computeFunction(x - 1e-7 * direction, behind)
    assert ((ahead - behind) / 2e-7 - action).norm() < 1e-6 * action.norm()


def test_laws_that_do_not_change_give_the_linear_answer():
    check_against_the_linear_solver(box(2, 2))


def test_the_jacobian_is_exact():
    check_jacobian(box(2, 2))


def test_a_users_law_keeps_its_strain_through_equilibrate():
    load = fd.Constant(0.3)
    problem = column(box(2, 1), load, SOIL | {"law": Stiffening(20)})
    solver = biot.BiotSolver(problem)
    solver.equilibrate(including=problem.bcs[2])
    load.assign(1.0)
    solver.solve_steady()
    first, second = (brentq(lambda e, s=s: 2 * e * (1 + 20 * e) - s, 0, 1) for s in (0.3, 1))
    assert solver.normal_displacement("top") == pytest.approx(first - second, rel=1e-6)
    assert_close(solver.effective_stress().dat.data_ro[:, 1, 1], -1)


def test_a_free_or_a_sealed_body_keeps_its_mean_motion_and_pressure():
    mesh, material = box(2, 2), biot.Material(**SOIL | {"permeability": softening(1, 2)})
    squeeze = [biot.NormalTraction(-1, "on_boundary"), biot.Pressure(0, "top")]
    solver = biot.BiotSolver(biot.BiotProblem(mesh, material, squeeze))
    solver.step(0.1)
    assert abs(fd.assemble(solver.displacement[1] * fd.dx)) < 1e-10 < fd.norm(solver.displacement)

    through = [biot.Roller("on_boundary"), biot.Flux(-1, "left"), biot.Flux(1, "right")]
    solver = biot.BiotSolver(biot.BiotProblem(mesh, material, through))
    solver.set_state(pressure=0.5)
    solver.step(0.1)
    assert fd.assemble(solver.pressure * fd.dx) == pytest.approx(0.5) and solver.newton_iterations


def footing_on_clay(mesh, load, **others):
    """Five metres of ground whose stress falls to nothing at its surface."""
    weights = {"density": 1800, "fluid_density": 1000}
    sand = biot.Material(**SOIL | weights | {"youngs_modulus": 3e7, "permeability": 1e-9})
    materials = {"lower": sand, "upper": clay(overconsolidation_ratio=1.2, **weights)}
    x = fd.SpatialCoordinate(mesh)[0]
    bcs = [*confined(2), biot.NormalTraction(-load * (1 - x / 5), "top"), biot.Pressure(0, "top")]
    return biot.BiotSolver(biot.BiotProblem(mesh, materials, bcs, gravity=(0, -10)), **others)


def check_restart(mesh, path):
    load = fd.Constant(0)
    solver, restarted = footing_on_clay(mesh, load), footing_on_clay(mesh, load)
    with pytest.raises(biot.InputError, match="in_situ_stress.*equilibrate"):
        solver.step(1)
    solver.equilibrate()
    stress = solver.effective_stress().dat.data_ro
    assert_close(stress[:, 0, 0], 0.3 / 0.7 * stress[:, 1, 1], 0.6)
    solver.step(1e9)
    assert_close(solver.displacement, 0, 1e-7, scale=1)

    load.assign(4e4)
    solver.run(2e9, dt=5e8)
    settled = solver.normal_displacement("top")
    solver.save(path)
    restarted.load(path)
    load.assign(1e4)
    for each in (solver, restarted):
        each.step(1e7)
    assert difference(restarted, solver) < 1e-6
    solver.solve_steady()
    assert 0.75 < solver.normal_displacement("top") / settled < 0.95


def test_a_clay_starts_from_equilibrate_and_a_restart_carries_its_past(tmp_path):
    mesh = new_box(2, turn=5 * np.eye(2))
    check_restart(mesh, tmp_path / "clay.h5")
    with pytest.raises(biot.CheckpointError, match="nonlinear solid"):
        biot.BiotSolver(column(mesh)).load(tmp_path / "clay.h5")


def test_a_checkpoint_of_a_linear_run_opens(tmp_path):
    linear = biot.BiotSolver(column(box(2, 1)))
    linear.step(0.1)
    linear.save(tmp_path / "linear.h5")
    same = ROCK | {"permeability": softening(1.5, 0), "law": Stiffening(0)}
    solver = biot.BiotSolver(column(box(2, 1), material=same))
    solver.load(tmp_path / "linear.h5")
    for each in (linear, solver):
        each.step(0.1)
    assert difference(solver, linear) < 1e-6


def test_a_failed_step_changes_nothing_and_run_cuts_it():
    def loaded(options):
        load = biot.LoadTable([0, 1e7, 2e7], [5e4, 6e4, 2e6])
        bcs = [*confined(2), biot.NormalTraction(-load, "top"), biot.Pressure(0, "top")]
        problem = biot.BiotProblem(box(2, 1), clay(), bcs, in_situ_stress=at_rest(5e4))
        solver = biot.BiotSolver(problem, solver_parameters=options)
        solver.step(1e7)
        return solver

    solver, untouched = loaded({"snes_max_it": 5}), loaded({"snes_max_it": 5})
    with pytest.raises(biot.ConvergenceError, match="5 iterations .DIVERGED_MAX_IT"):
        solver.step(1e7)
    assert solver.time == 1e7 and difference(solver, untouched) == 0
    assert_close(solver.effective_stress(), untouched.effective_stress(), 0)
    history = solver.run(2e7, dt=1e7)
    assert len(history) > 2 and solver.time == 2e7
    untouched.run(times=history.times)
    assert difference(solver, untouched) < 1e-6


def test_a_law_that_goes_negative_is_named_with_its_cell():
    x = fd.SpatialCoordinate(box(2, 1))
    closing = {"permeability": lambda state: 1 - 4 * x[0] * x[1] * state.pressure}
    solver = biot.BiotSolver(column(box(2, 1), material=SOIL | closing))
    with pytest.raises(biot.ConvergenceError, match=r"cell at \(0.*permeability takes the value -"):
        solver.step(0)
    assert not solver.pressure.dat.data_ro.any()


def with_conditions(*bcs):
    return biot.BiotSolver(biot.BiotProblem(box(2, 1), clay(), bcs))


REFUSED = {
    "above the compression_index": lambda: clay(recompression_index=0.4),
    "at least 1": lambda: clay(overconsolidation_ratio=0.5),
    "place of biot_modulus": lambda: biot.Material(**ROCK, fluid_content=lambda state: 0),
    "viscosity.*Give a scalar": lambda: column(
        box(2, 1), material=SOIL | {"viscosity": lambda state: state.strain}
    ),
    "Use a Displacement": lambda: with_conditions(biot.TangentialDisplacement((0, 0), "top")),
    "nonlinear material": lambda: biot.bilinear_form(biot.function_space(box(2, 1)), clay(), 1),
}


@pytest.mark.parametrize("message", REFUSED)
def test_bad_input_is_refused(message):
    with pytest.raises(biot.InputError, match=message):
        REFUSED[message]()


@pytest.mark.parallel(2)
def test_in_parallel(tmp_path):
    check_oedometer(box(2, 1), 1)
    check_jacobian(box(2, 2))
    path = Path(fd.COMM_WORLD.bcast(tmp_path)) / "clay.h5"
    check_restart(new_box(2, turn=5 * np.eye(2)), path)
