"""Derivatives of whole runs, by Taylor tests and against Terzaghi's series.

Each pair of controls has kernels of its own for the Hessian. So most tests check the gradient, and
their slow twins the tangent and the Hessian too.
"""

import firedrake as fd
import numpy as np
import pytest
from checkpoint_schedules import Revolve
from firedrake.adjoint import (
    Control,
    ReducedFunctional,
    continue_annotation,
    pause_annotation,
    stop_annotating,
)
from ground import ROCK, SOIL, box, column, confined
from pyadjoint import Tape, set_working_tape
from taylor import Controls, check

import firedrake_biot as biot
from firedrake_biot.model.conditions import Condition

both_orders = pytest.mark.parametrize("order", [1, pytest.param(2, marks=pytest.mark.slow)])
slow = pytest.mark.slow


@pytest.fixture(autouse=True)
def tape():
    with set_working_tape(Tape()) as tape:
        continue_annotation()
        try:
            yield tape
        finally:
            pause_annotation()


def solver_for(problem, **others):
    tolerance = "ksp_rtol" if problem.medium.laws is None else "snes_rtol"
    return biot.BiotSolver(problem, solver_parameters={tolerance: 1e-12}, **others)


def size_of(solver):
    """A functional of the state that is no polynomial, so that no remainder vanishes."""
    u, w, p = solver.displacement, solver.flux, solver.pressure
    return fd.assemble((fd.inner(u, u) + 0.1 * fd.inner(w, w) + p * p) * fd.dx(degree=2)) ** 1.5


def layered_site(c, is_hard):
    """Every kind of control, in two layers. A hard site has what takes long to compile too."""
    x, y = fd.SpatialCoordinate(c.mesh)
    along, across = c.number("k along", 3), c.field("k across", 0.05 if is_hard else 2)
    lower = biot.Material(
        youngs_modulus=c.field("E", 1.8),
        poisson_ratio=c.number("nu", 0.25),
        permeability=fd.as_matrix([[along, 0.1], [0.1, across]]) if is_hard else along * across,
        viscosity=c.number("mu", 1.2),
        biot_coefficient=c.field("alpha", 0.7, *("CG", 1) * is_hard),
        biot_modulus=c.number("M", 4),
        density=c.number("rho", 2),
        fluid_density=c.number("rho fluid", 1),
    )
    upper = biot.Material(**ROCK | {"permeability": c.field("k", 1.5)}, density=2, fluid_density=1)
    bcs = [
        biot.Displacement(c.field("base", (0.02, 0.05), "CG", 1), "base"),
        biot.NormalDisplacement(c.number("wall", 0.05) * y, "left"),
        biot.NormalTraction(fd.conditional(y > 0.6, -(c.number("push", 0.8) ** 2), 0), "right"),
        biot.RigidPlate(c.number("plate", 1.5), "top"),
        biot.Leakage(c.number("leakance", 2), c.number("beyond", 0.3), "top"),
        biot.Pressure(c.number("head", 0.4), "base"),
        biot.Flux(c.field("flux", 0.2), "left"),
    ]
    if is_hard:
        bcs.append(biot.TangentialDisplacement((0, c.number("slip", 0.1)), "right"))
        bcs.append(biot.Drain(c.number("drain", 0.2), "wall"))
    return biot.BiotProblem(
        c.mesh,
        {"lower": lower, "upper": upper},
        bcs,
        source=c.field("source", 0.5),
        wells=biot.Well(c.number("rate", 0.3), (0.3, 0.2)),
        body_force=c.field("force", (0.3, -0.2)),
        gravity=(0, c.number("g", -0.2)),
        in_situ_stress=c.number("stress", -0.5) * (1 + x) * fd.Identity(2),
    )


sites = pytest.mark.parametrize("is_hard, order", [(False, 1), pytest.param(True, 2, marks=slow)])


@sites
def test_every_kind_of_control(is_hard, order):
    c = Controls(box(2, 1))
    solver = solver_for(layered_site(c, is_hard))
    solver.set_state(displacement=c.field("u0", (0.1, 0.1), "CG", 1), pressure=c.field("p0", 1.0))
    solver.step(0.05)
    check(size_of(solver), c, order)


def integral(field):
    return fd.assemble(fd.inner(field, field) * fd.dx(degree=0))


OBSERVATIONS = {
    "strain": lambda s: integral(s.strain()),
    "effective_stress": lambda s: integral(s.effective_stress()),
    "total_stress": lambda s: integral(s.total_stress()),
    "darcy_velocity": lambda s: integral(s.darcy_velocity()),
    "normal_displacement": lambda s: s.normal_displacement("top"),
    "boundary_flow": lambda s: s.boundary_flow(("wall", "top") if s.problem.drains else "top"),
    "force on a clamp": lambda s: sum(s.boundary_force("base")),
    "force on a wall": lambda s: sum(s.boundary_force("right") * (1, 2)),
    "pressure": lambda s: s.probe((0.3, 0.35))["pressure"],
    "given pressure": lambda s: s.probe((0.6, 0))["pressure"],
    "displacement": lambda s: s.probe((0.3, 0.5))["displacement"][0],
}


def check_observations(is_hard, order):
    c = Controls(box(2, 1))
    solver = solver_for(layered_site(c, is_hard), scheme="sdirk2")
    solver.equilibrate()
    solver.step(0)
    solver.step(0.05)
    chosen = {name: c[name] for name in ("E", "k across", "head", "push", "rho fluid")}
    chosen |= {"drain": c["drain"]} if is_hard else {}
    values = {name: observe(solver) ** 3 for name, observe in OBSERVATIONS.items()}
    for name, value in values.items():
        print(name)
        check(value, chosen, order, each=False, size=[4e-4, 4e-3][order - 1])


@sites
def test_every_kind_of_observation(is_hard, order):
    check_observations(is_hard, order)


@slow
@pytest.mark.parallel(3)
def test_every_kind_of_observation_in_parallel():
    check_observations(True, 1)


def soil_of(c):
    return ROCK | {"youngs_modulus": c.field("E", 1.8), "permeability": c.field("k", 1.5)}


def check_chosen_steps(mesh, order=2):
    c = Controls(mesh)
    load = biot.LoadTable([0, 0.02], [0, 1])
    solver = solver_for(column(mesh, c.number("load", 1) * load, soil_of(c)))
    point = [0.3] * mesh.geometric_dimension
    history = solver.run(
        0.05,
        tolerance=0.1,
        probes={"a": point},
        monitor=lambda s: {"top": s.normal_displacement("top")},
    )
    assert len(set(np.diff(history.times).round(9))) > 1
    check(sum(history["a pressure"] ** 2) * sum(history["top"]), c, order, each=False)


def test_chosen_steps_are_replayed_as_they_were_taken():
    check_chosen_steps(box(2, 2))


@pytest.mark.parallel(2)
def test_in_parallel():
    check_chosen_steps(box(2, 2))


@slow
def test_in_3d():
    check_chosen_steps(box(3, 1))


def test_the_slope_of_terzaghis_settlement():
    mesh, time = fd.RectangleMesh(1, 40, 1 / 40, 1), 0.1
    c = Controls(mesh)
    soil = biot.Material(**SOIL | {"permeability": c.number("k", 1.5)})
    bcs = [biot.Roller((1, 2, 3)), biot.NormalTraction(-1, 4), biot.Pressure(0, 4)]
    solver = biot.BiotSolver(biot.BiotProblem(mesh, soil, bcs), scheme="sdirk2")
    solver.run(time, dt=time / 12)
    slope = ReducedFunctional(-solver.normal_displacement(4), Control(c["k"])).derivative()
    # The confined modulus is 2, and so the coefficient of consolidation is 2 k.
    squares = (np.pi * (np.arange(20) + 0.5)) ** 2
    assert slope.dat.data_ro.item() == pytest.approx(
        2 * time * np.exp(-squares * 3 * time).sum(), rel=2e-3
    )


def test_a_schedule_gives_the_same_gradient(tape):
    def gradient(tape):
        c, total = Controls(box(2, 2)), 0
        load = fd.Constant(0)
        solver = solver_for(column(c.mesh, load, soil_of(c)), scheme="sdirk2")
        for step in tape.timestepper(iter(range(6))):
            load.assign(step + 1.0)
            solver.step(0.01)
            total += solver.normal_displacement("top") ** 2
        with stop_annotating():
            reduced = ReducedFunctional(total, Control(c["k"]))
            reduced(c["k"]._ad_mul(2))
            return reduced.derivative().dat.data_ro

    expected = gradient(tape)
    with set_working_tape(Tape()) as scheduled:
        scheduled.enable_checkpointing(Revolve(6, 2))
        assert gradient(scheduled) == pytest.approx(expected, rel=1e-7)


@both_orders
def test_a_free_body_and_a_sealed_one(order):
    c = Controls(box(2, 2))
    squeeze = [biot.NormalTraction(-1, "on_boundary"), biot.Pressure(0, "top")]
    free = solver_for(biot.BiotProblem(c.mesh, biot.Material(**soil_of(c)), squeeze))
    free.set_state(displacement=c.field("u0", (0.1, 0.2), "CG", 1))
    free.step(0.1)
    through = [biot.Roller("on_boundary"), biot.Flux(-1, "left"), biot.Flux(1, "right")]
    soil = biot.Material(**SOIL | {"youngs_modulus": c["E"], "permeability": c["k"]})
    sealed = solver_for(biot.BiotProblem(c.mesh, soil, through))
    sealed.set_state(pressure=c.field("p0", 0.5))
    sealed.step(0.1)
    sealed.solve_steady()
    check(size_of(free) + size_of(sealed), c, order)


@slow
def test_in_axisymmetry():
    c = Controls(box(2, 1))
    x = fd.SpatialCoordinate(c.mesh)[0]
    bcs = [
        biot.NormalDisplacement(c.number("base", 0.1) * (1 + x), "base"),
        biot.Flux(c.number("flux", 0.3) * x, "base"),
        biot.RigidPlate(c.number("plate", 3), "top"),
        biot.Pressure(0, "right"),
        biot.Drain(c.number("drain", 0.2), "wall"),
    ]
    well = biot.Well(c.number("rate", 0.5), (0, 0.3))
    problem = biot.BiotProblem(
        c.mesh, biot.Material(**soil_of(c)), bcs, wells=well, axisymmetric=True
    )
    solver = solver_for(problem)
    solver.run(0.1, dt=0.05)
    force, probed = solver.boundary_force("base")[1], solver.probe((0.3, 0.4))
    check(
        size_of(solver) * force * probed["pressure"] * solver.boundary_flow("wall"),
        c,
        2,
        each=False,
    )


@slow
def test_the_constants_of_bedded_rock():
    c = Controls(box(2, 1))
    rock = biot.Material.transversely_isotropic(
        youngs_modulus=2,
        poisson_ratio=0.2,
        axial_youngs_modulus=c.number("E", 1),
        axial_poisson_ratio=0.2,
        axial_shear_modulus=0.5,
        axis=(c.number("dip", 0.5), 1, 0),
        permeability=1,
        viscosity=1,
        biot_coefficient=fd.diag(fd.as_vector([0.7, c.number("alpha", 0.8), 0.7])),
    )
    solver = solver_for(biot.BiotProblem(c.mesh, rock, column(c.mesh).bcs))
    solver.step(0.05)
    check(size_of(solver) + integral(solver.total_stress()), c, 2, each=False)


@both_orders
def test_a_permeability_and_a_fluid_that_follow_the_state(order):
    c = Controls(box(2, 1))
    rate, stiffness = c.number("rate", 0.8), c.number("stiffness", 2)
    gas = SOIL | {
        "permeability": lambda state: fd.exp(rate * state.pressure + state.volumetric_strain),
        "fluid_content": lambda state: (
            (0.3 + state.volumetric_strain) * fd.exp(state.pressure / stiffness)
        ),
    }
    solver = solver_for(column(c.mesh, 0.2, gas), scheme="sdirk2")
    solver.run(0.1, dt=0.05)
    check(size_of(solver), c, order)


@slow
@both_orders
def test_a_clay_that_is_loaded_and_unloaded(order):
    c = Controls(box(2, 1))
    clay = biot.Material.from_compression_index(
        compression_index=c.number("Cc", 0.3),
        recompression_index=c.number("Cr", 0.05),
        void_ratio=1.2,
        poisson_ratio=0.3,
        stress_floor=0.01,
        permeability=biot.e_log_k(permeability=1.0, void_ratio=1.2, change_index=0.5),
        viscosity=1,
    )
    x, load = fd.SpatialCoordinate(c.mesh)[0], fd.Constant(2)
    bcs = [*confined(2), biot.NormalTraction(-load * (1 + x / 5), "top"), biot.Pressure(0, "top")]
    stress = c.number("stress", -1) * fd.Identity(3)
    solver = solver_for(biot.BiotProblem(c.mesh, clay, bcs, in_situ_stress=stress))
    solver.equilibrate(including=bcs[2])
    for each in (4, 1.5):
        load.assign(float(each))
        solver.step(10)
    check(size_of(solver) * integral(solver.effective_stress()), c, order, size=2e-3)


@both_orders
def test_a_stock_solver_on_our_forms(order):
    c = Controls(box(2, 2))
    problem, Z = column(c.mesh, c.number("load", 1), soil_of(c)), biot.function_space(c.mesh)
    state, previous = fd.Function(Z), fd.Function(Z)
    forms = (
        biot.bilinear_form(Z, problem.material, 0.05),
        biot.linear_form(Z, problem, 0.05, previous),
    )
    options = {"ksp_rtol": 1e-12} | ({"mat_type": "aij"} if order == 2 else {})
    solver = fd.LinearVariationalSolver(
        fd.LinearVariationalProblem(*forms, state, bcs=biot.dirichlet_bcs(Z, problem)),
        solver_parameters=biot.solver_parameters("multigrid") | options,
    )
    for _ in range(2):
        solver.solve()
        previous.assign(state)
    check(fd.assemble(state[4] ** 2 * fd.dx) ** 1.5, c, order)


def settled(c, load=1.0, **changes):
    solver = solver_for(column(c.mesh, load, soil_of(c) | changes))
    solver.step(0.01)
    return solver


def test_a_failed_step_and_a_replay_leave_no_trace(tape):
    c = Controls(box(2, 2))
    solver = settled(c)
    blocks, before = len(tape.get_blocks()), solver.pressure.dat.data_ro.copy()
    with pytest.raises(biot.InputError, match="NaN"):
        solver.set_state(pressure=fd.ln(fd.Constant(-1.0)))
    assert len(tape.get_blocks()) == blocks
    ReducedFunctional(solver.normal_displacement("top"), Control(c["k"]))(
        c["k"].copy(deepcopy=True).assign(9.0)
    )
    assert solver.time == 0.01 and np.array_equal(solver.pressure.dat.data_ro, before)


def test_a_write_behind_the_tape_is_noticed_and_replayed():
    c = Controls(box(2, 2))
    solver = settled(c)
    c["E"].dat.data[:] *= 2
    with pytest.warns(UserWarning, match="other values than the tape"):
        solver.step(0.01)
    check(solver.normal_displacement("top"), {"k": c["k"]}, 1)


@pytest.mark.parametrize("how", ["a write", "a step"])
def test_a_state_that_changed_off_the_tape_is_replayed(how):
    c = Controls(box(2, 2))
    solver = settled(c)
    if how == "a write":
        solver.displacement.dat.data[:] *= 2
        with pytest.warns(UserWarning, match="displacement has other values than the tape"):
            solver.step(0.01)
    else:
        with stop_annotating():
            solver.step(0.01)
        solver.step(0.01)
    check(solver.normal_displacement("top"), {"k": c["k"]}, 1)


def test_the_tape_holds_one_state_for_each_step(tape):
    def coefficients_held():
        variables = {each for block in tape.get_blocks() for each in block.get_outputs()}
        saved = [each.checkpoint for each in variables if isinstance(each.checkpoint, fd.Function)]
        return sum(each.function_space().dim() for each in saved)

    solver = settled(Controls(box(2, 2)))
    counts = []
    for _ in range(2):
        solver.step(0.01)
        solver.normal_displacement("top")
        counts.append(coefficients_held())
    state, shown = biot.function_space(solver.problem.mesh), solver.pressure.function_space()
    assert counts[1] - counts[0] == state.dim() + shown.dim()


def test_the_first_pressure_can_be_a_control_but_no_later_one():
    c = Controls(box(2, 2))
    solver = solver_for(column(c.mesh, 0.0, soil_of(c)))
    first = Control(solver.pressure.assign(1.0))
    solver.step(0.01)
    later = Control(solver.pressure)
    solver.step(0.01)
    heave = solver.normal_displacement("top")
    assert ReducedFunctional(heave, first).derivative().dat.data_ro.sum() == pytest.approx(heave)
    with pytest.raises(biot.InputError, match="set_state"):
        ReducedFunctional(heave, later).derivative()


def by_a_constant(c):
    load = fd.Constant(1.0)
    return settled(c, load).normal_displacement("top"), load


def by_an_edge(c):
    edge, x = c.number("edge", 0.4), fd.SpatialCoordinate(c.mesh)[0]
    return settled(c, fd.conditional(x < edge, 1, 0)).normal_displacement("top"), edge


def by_a_step(c):
    solver = settled(c)
    solver.step(c.number("dt", 0.1))
    return solver.normal_displacement("top"), c["dt"]


def with_a_bore(c):
    return biot.BiotSolver(column(c.mesh, wells=biot.Bore((0.5, 0.5), 1e-3, rate=1))).step(1)


def with_a_hidden_rate(c):
    Z, problem = (
        biot.function_space(c.mesh),
        column(c.mesh, wells=biot.Well(c.number("q", 1), (0, 0))),
    )
    return biot.linear_form(Z, problem, 1, fd.Function(Z))


class Swirl(Condition):
    """A traction at right angles to the displacement."""

    governs, needs_solver = frozenset(), True

    def operator(self, problem, trial, test, dt):
        turned = self.expression(problem.mesh) * fd.perp(trial[0])
        return fd.dot(turned, test[0]) * self.measure(problem.mesh)


def with_a_swirl(c):
    bcs = [biot.Displacement((0, 0), "base"), biot.NormalTraction(-1, "top"), Swirl(0.1, "left")]
    problem = biot.BiotProblem(c.mesh, biot.Material(**soil_of(c)), bcs)
    solver = biot.BiotSolver(problem)
    solver.step(0.01)
    return solver.normal_displacement("top"), c["k"]


REFUSED = {
    "not symmetric": with_a_swirl,
    "Constant has no derivative": by_a_constant,
    "only decides a condition": by_an_edge,
    "sets a time or a step": by_a_step,
    "Bore": with_a_bore,
    "stock solver": with_a_hidden_rate,
    "of a probe": lambda c: (settled(c).probe((0.5, 0.5))["effective_stress"][1, 1], c["k"]),
    "recovered field": lambda c: settled(c).strain(recovered=True),
    "mass_balance": lambda c: settled(c).mass_balance(),
    "is on the tape": lambda c: settled(c, fd.assemble(1 * fd.dx(c.mesh))),
    "assign it to a Function": lambda c: column(c.mesh, source=fd.assemble(1 * fd.dx(c.mesh))),
    "used as a plain one": lambda c: settled(c, viscosity=fd.assemble(1 * fd.dx(c.mesh))),
}


@pytest.mark.parametrize("message", REFUSED)
def test_what_has_no_derivative_is_refused(message):
    with pytest.raises(biot.InputError, match=message):
        functional, control = REFUSED[message](Controls(box(2, 2)))
        ReducedFunctional(functional, Control(control)).derivative()
