"""Derivatives of whole runs, by Taylor tests and against Terzaghi's series."""

import firedrake as fd
import numpy as np
import pytest
from checkpoint_schedules import Revolve
from firedrake.adjoint import Control, ReducedFunctional, continue_annotation, pause_annotation, stop_annotating
from ground import ROCK, SOIL, box, column, confined
from pyadjoint import Tape, set_working_tape

import firedrake_biot as biot

TIGHT = {"ksp_rtol": 1e-13, "snes_rtol": 1e-13}


@pytest.fixture(autouse=True)
def tape():
    with set_working_tape(Tape()) as tape:
        continue_annotation()
        try:
            yield tape
        finally:
            pause_annotation()


class Controls(dict):
    """Functions by name, which it makes."""

    def __init__(self, mesh):
        self.mesh, self.random = mesh, np.random.default_rng(mesh.comm.rank)

    def number(self, name, value):
        self[name] = fd.Function(fd.FunctionSpace(self.mesh, "R", 0), val=float(value))
        return self[name]

    def field(self, name, value, family="DG", degree=0):
        shape = np.shape(value)
        kind = [fd.FunctionSpace, fd.VectorFunctionSpace][len(shape)]
        self[name] = field = fd.Function(kind(self.mesh, family, degree))
        field.dat.data[:] = value * self.random.uniform(0.9, 1.1, field.dat.data.shape)
        return field


def solver_for(problem, **others):
    keys = ["ksp_rtol"] if problem.medium.laws is None else ["snes_rtol"]
    options = {key: TIGHT[key] for key in keys} | others.pop("options", {})
    return biot.BiotSolver(problem, solver_parameters=options, **others)


def orders(functional, controls, size=2e-3):
    """The orders of the remainders after the gradient and after the Hessian."""
    pause_annotation()
    random = np.random.default_rng(fd.COMM_WORLD.rank)
    directions = [each.copy(deepcopy=True) for each in controls]
    for each in directions:
        is_number = each.ufl_element().family() == "Real"
        each.dat.data[:] *= size * (1 if is_number else random.uniform(0.2, 1.5, each.dat.data.shape))
    reduced = ReducedFunctional(functional, list(map(Control, controls)))
    start = [each.copy(deepcopy=True) for each in controls]

    def along(duals):
        return sum(each._ad_dot(direction) for each, direction in zip(duals, directions))

    value = reduced(start)
    assert value == pytest.approx(functional, rel=1e-9)
    slope = along(reduced.derivative())
    curvature = along(reduced.hessian(directions))
    assert slope and reduced.tlm(directions) == pytest.approx(slope, rel=1e-7)
    remainders = []
    for step in (1, 0.5):
        moved = [a._ad_add(b._ad_mul(step)) for a, b in zip(start, directions)]
        left = reduced(moved) - value - step * slope
        remainders.append([left, left - step**2 * curvature / 2])
    reduced(start)
    return np.log2(np.divide(*np.abs(remainders)))


def check(functional, controls, each=True, size=2e-2):
    """Test by each control in turn, or by all at once."""
    groups = {name: [control] for name, control in controls.items()}
    groups = groups if each else {"all": list(controls.values())}
    found = {name: orders(functional, group, size) for name, group in groups.items()}
    print(found)
    assert {name: o for name, o in found.items() if not (o[0] > 1.9 and o[1] > 2.9)} == {}


def size_of(solver):
    """A functional of the state that is no polynomial, so that no remainder vanishes."""
    u, w, p = solver.displacement, solver.flux, solver.pressure
    return fd.assemble((fd.inner(u, u) + 0.1 * fd.inner(w, w) + p * p) * fd.dx(degree=2)) ** 1.5


def layered_site(c):
    """Every kind of control, in two layers, one of them with flat drag."""
    x, y = fd.SpatialCoordinate(c.mesh)
    along, across = c.number("k along", 3), c.field("k across", 0.05)
    lower = biot.Material(
        youngs_modulus=c.field("E", 1.8),
        poisson_ratio=c.number("nu", 0.25),
        permeability=fd.as_matrix([[along, 0.1], [0.1, across]]),
        viscosity=c.number("mu", 1.2),
        biot_coefficient=c.field("alpha", 0.7, "CG", 1),
        biot_modulus=c.number("M", 4),
        density=c.number("rho", 2),
        fluid_density=c.number("rho fluid", 1),
    )
    upper = biot.Material(**ROCK | {"permeability": c.field("k", 1.5)}, density=2, fluid_density=1)
    bcs = [
        biot.Displacement(c.field("base", (0.02, 0.05), "CG", 1), "base"),
        biot.NormalDisplacement(c.number("wall", 0.05) * y, "left"),
        biot.TangentialDisplacement((0, c.number("slip", 0.1)), "right"),
        biot.NormalTraction(fd.conditional(y > 0.6, -c.number("push", 0.8) ** 2, 0), "right"),
        biot.RigidPlate(c.number("plate", 1.5), "top"),
        biot.Leakage(c.number("leakance", 2), c.number("beyond", 0.3), "top"),
        biot.Pressure(c.number("head", 0.4), "base"),
        biot.Flux(c.field("flux", 0.2), "left"),
        biot.Drain(c.number("drain", 0.2), "wall"),
    ]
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


def test_every_kind_of_control():
    c = Controls(box(2, 1))
    solver = solver_for(layered_site(c))
    solver.set_state(displacement=c.field("u0", (0.1, 0.1), "CG", 1), pressure=c.field("p0", 1.0))
    solver.step(0.05)
    check(size_of(solver), c)


def integral(field):
    return fd.assemble(fd.inner(field, field) * fd.dx(degree=0))


OBSERVATIONS = {
    "strain": lambda s: integral(s.strain()),
    "effective_stress": lambda s: integral(s.effective_stress()),
    "total_stress": lambda s: integral(s.total_stress()),
    "darcy_velocity": lambda s: integral(s.darcy_velocity()),
    "normal_displacement": lambda s: s.normal_displacement("top"),
    "boundary_flow": lambda s: s.boundary_flow(("wall", "top")),
    "force on a clamp": lambda s: s.boundary_force("base")[1],
    "force on a wall": lambda s: sum(s.boundary_force("right") * (1, 2)),
    "pressure": lambda s: s.probe((0.3, 0.35))["pressure"],
    "pressure on a drain": lambda s: s.probe((0.5, 0.6))["pressure"],
    "displacement": lambda s: s.probe((0.3, 0.5))["displacement"][0],
}


def check_observations(mesh, observations):
    c = Controls(mesh)
    solver = solver_for(layered_site(c), scheme="sdirk2")
    solver.equilibrate()
    solver.step(0)
    solver.step(0.05)
    values = {name: OBSERVATIONS[name](solver) ** 3 for name in observations}
    for name, value in values.items():
        print(name)
        check(value, c, each=False, size=5e-3)


def test_every_kind_of_observation():
    check_observations(box(2, 1), OBSERVATIONS)
