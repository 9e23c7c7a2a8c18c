"""What must hold on any mesh, with any material, under any conditions."""

import firedrake as fd
import numpy as np
import pytest
from ground import assert_close
from scipy.stats import special_ortho_group

import firedrake_biot as biot
from benchmarks.sample_meshes import unstructured_mesh

CASES = [(2, seed) for seed in range(8)] + [(3, 8), (3, 9)]


def random_step(dim, seed, preset="multigrid", units=(1, 1, 1), turn=None, origin=0):
    """Take two steps of a random problem, posed in some units of length, stress and time.

    The problem is the same, whatever the units, the rotation `turn` and the `origin`.
    """
    rng, (metre, pascal, second) = np.random.default_rng(seed), units
    turn = np.eye(dim) if turn is None else turn

    def decades(low, high, size=None):
        return 10 ** rng.uniform(low, high, size)

    def vector():
        return turn @ rng.normal(size=dim)

    def place(points):
        return metre * (points @ turn.T + origin)

    coarse = unstructured_mesh(dim, 3 if dim == 2 else 2, seed, grading=rng.choice([1, 3]))
    coarse.coordinates.dat.data[:] = place(coarse.coordinates.dat.data_ro)
    mesh = biot.mesh_hierarchy(coarse, 4 - dim)[-1]
    cells = mesh.cell_set.size

    def field(values):
        space = fd.TensorFunctionSpace if values.ndim > 1 else fd.FunctionSpace
        return fd.Function(space(mesh, "DG", 0), val=values)

    permeability = decades(-6, 2) * decades(-1, 1, cells)
    flow, speed = min(permeability.max(), 1), metre / second  # a flow of a fitting size
    if dim == 2:
        root = turn @ (np.eye(dim) + rng.uniform(-0.4, 0.4, (dim, dim)))
        permeability = permeability[:, None, None] * (root @ root.T)
    mass = pascal * second**2 / metre**2
    material = biot.Material(  # with its first three as fields, it has the kernels of numbers
        youngs_modulus=field(pascal * decades(-0.5, 0.5, cells)),
        poisson_ratio=field(np.full(cells, 0.5 - decades(-5, -0.2))),
        permeability=field(metre**2 * permeability),
        viscosity=pascal * second,
        biot_coefficient=rng.choice([1, rng.uniform(0.3, 1)]),
        biot_modulus=pascal * rng.choice([np.inf, decades(0, 3)]),
        density=mass * rng.uniform(1, 2),
        fluid_density=mass * rng.uniform(0, 1),
    )

    solid = [
        lambda side: biot.Roller(side),
        lambda side: biot.NormalTraction(pascal * rng.normal(), side),
        lambda side: biot.Traction(pascal * vector(), side),
        lambda side: biot.Displacement(metre * vector() / 10, side),
        lambda side: biot.RigidPlate(pascal * metre ** (dim - 1) * rng.normal(), side),
    ]
    fluid = [
        lambda side: biot.Pressure(pascal * rng.normal(), side),
        lambda side: biot.Flux(speed * flow * rng.normal(), side),
        lambda side: biot.Leakage(speed / pascal * flow, pascal * rng.normal(), side),
    ]
    loads = {"source": flow * rng.normal() / second, "gravity": speed / second * vector()}
    if dim == 3:  # where every kind of term takes long to compile
        solid, fluid, loads = solid[:2], fluid[:1], {}
    # One side is held and the opposite one is free, so that every problem has a solution.
    bcs = [biot.Displacement(np.zeros(dim), 1), biot.NormalTraction(-pascal, 2)]
    for kinds, first in [(solid, 3), (fluid, 1)]:
        sides = range(first, 2 * dim + 1)
        bcs += [rng.choice(kinds)(side) for side in sides if rng.random() < 0.7]
    well = biot.Well(metre**dim / second * flow * rng.normal(), place(rng.random(dim)))
    problem = biot.BiotProblem(mesh, material, bcs, wells=well if loads else (), **loads)

    solver = biot.BiotSolver(problem, solver_parameters=preset)
    for dt in decades(-1, 1, 2):
        solver.step(second * dt)
    return solver


def results(solver, units=(1, 1, 1), turn=None):
    """The pressure, the flow and the strain of each cell, in the first units and axes."""
    (metre, pascal, second), dim = units, solver.problem.mesh.geometric_dimension
    turn = np.eye(dim) if turn is None else turn
    return [
        solver.pressure.dat.data_ro / pascal,
        solver.darcy_velocity().dat.data_ro @ turn * second / metre,
        turn.T @ solver.strain().dat.data_ro[:, :dim, :dim] @ turn,
    ]


def assert_same(computed, expected):
    for ours, theirs in zip(computed, expected, strict=True):
        assert_close(ours, theirs, 1e-5)


@pytest.fixture(scope="module", params=CASES, ids=str)
def case(request):
    return *request.param, random_step(*request.param)


def test_multigrid_equals_direct(case):
    dim, seed, solver = case
    assert_same(results(solver), results(random_step(dim, seed, "direct")))


def test_mass_balances_in_every_cell(case):
    *_, solver = case
    *terms, imbalance = (abs(term.dat.data_ro).max() for term in solver.mass_balance())
    # An undrained or a steady cell has almost no terms, but still changes shape.
    distortion = abs(solver.strain().dat.data_ro).max() / solver.problem.mesh.cell_set.size
    assert imbalance < 1e-5 * max(terms) + 1e-8 * distortion


def test_units_change_nothing(case):
    dim, seed, solver = case
    units = 10 ** np.random.default_rng(seed).uniform([-3, -3, -3], [4, 10, 8])
    converted = random_step(dim, seed, units=units)
    assert_same(results(converted, units), results(solver))
    assert abs(converted.iterations - solver.iterations) <= 1


def test_a_rigid_motion_changes_nothing(case):
    dim, seed, solver = case
    turn = special_ortho_group.rvs(dim, random_state=seed)
    moved = random_step(dim, seed, turn=turn, origin=1e4)
    assert_same(results(moved, turn=turn), results(solver))
