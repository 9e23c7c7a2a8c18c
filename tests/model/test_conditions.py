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
)

import firedrake_biot as biot


def solver_for(bcs, material=ROCK, mesh=None, **others):
    problem = biot.BiotProblem(mesh or box(2), biot.Material(**material), bcs, **others)
    return biot.BiotSolver(problem)


def test_a_plate_that_confines_an_incompressible_soil_loads_the_fluid():
    force = fd.Constant(2)
    solver = solver_for([*confined(2), biot.RigidPlate(force, "top"), biot.Pressure(0, 3)], SOIL)
    for load in (2, 3):
        force.assign(load)
        solver.step(0)
        assert_close(solver.pressure, load)
        assert_close(solver.displacement, 0, scale=1)
    solver.solve_steady()
    assert_close(solver.normal_displacement("top"), -3 / CONFINED)


def test_plates_alone_can_hold_a_body():
    force = fd.Constant(1)
    solver = solver_for([biot.RigidPlate(1, "top"), biot.RigidPlate(force, "base")])
    solver.step(1)
    exact = biot.exact.Mandel(**ROCK, half_width=1, load=1)
    assert_close(solver.probe((1, 1))["displacement"], exact.displacement((0.5, 0.5), 0))
    force.assign(1.5)
    with pytest.raises(biot.InputError, match=r"net force of \(0, 0.5\) and a net moment of 0 "):
        solver.step(1)


def test_a_plate_follows_a_change_of_material():
    stiffness = fd.Constant(1.8)
    bcs = [*confined(2), biot.RigidPlate(1, "top"), biot.Pressure(0, 3)]
    solver = solver_for(bcs, SOIL | {"youngs_modulus": stiffness})
    for factor in (1, 1.1):
        stiffness.assign(1.8 * factor)
        solver.step(1e8)
        assert_close(solver.normal_displacement("top"), -1 / CONFINED / factor)


def test_rollers_leave_a_slide_that_must_not_be_pushed():
    push = fd.Constant((0, 0))
    solver = solver_for([biot.Roller(("left", "right"))], body_force=push)
    solver.step(1)
    push.assign((5, 0))
    solver.step(1)
    assert_close(solver.boundary_force(("left", "right")), (-5, 0))
    push.assign((5, 2))
    with pytest.raises(biot.InputError, match=r"net force of \(0, 2\)"):
        solver.step(1)


def test_a_confined_soil_cannot_be_squeezed_undrained():
    bcs = [*confined(2), biot.NormalDisplacement(-0.01, "top"), biot.Pressure(0, "top")]
    solver = solver_for(bcs, SOIL)
    with pytest.raises(biot.InputError, match="net inflow of 0.01 in this step"):
        solver.step(0)
    solver.solve_steady()
    assert_close(solver.boundary_force("top"), (0, -0.01 * CONFINED))
    solver.step(0)  # the fluid has left by now
    assert_close(solver.boundary_force("top"), (0, -0.01 * CONFINED))


@pytest.mark.parametrize("load", [0, 3])
def test_the_force_of_a_traction_with_components_that_ufl_knows_are_zero(load):
    x, _ = fd.SpatialCoordinate(box(2))
    solver = solver_for([*confined(2), biot.Traction(fd.as_vector([0, -load * x]), "top")])
    solver.step(1)
    assert_close(solver.boundary_force("top"), (0, -load / 2), scale=1)


def test_the_balance_of_a_source_that_ufl_knows_is_zero():
    solver = biot.BiotSolver(column(box(2), source=0 * fd.SpatialCoordinate(box(2))[0]))
    solver.step(1)
    assert solver.mass_balance().totals()["injected"] == 0


def test_a_round_wall_that_holds_the_tangent_lets_a_disc_shrink():
    mesh = fd.UnitDiskMesh(4)
    bcs = [biot.TangentialDisplacement((0, 0), 1), biot.NormalTraction(-1, 1)]
    radius = fd.sqrt(fd.inner(*[fd.SpatialCoordinate(mesh)] * 2))
    solver = solver_for(bcs, ROCK | {"youngs_modulus": fd.conditional(radius < 2, 1.8, 1)}, mesh)
    solver.step(1)
    assert_close(2 * solver.normal_displacement(1), -1 / (LAME + SHEAR + 0.36 / 0.2125), 2e-3)


def test_a_drain_is_exactly_a_drained_boundary_on_each_side():
    """With gravity, anisotropy, and a pressure that varies along it."""
    fluid = ROCK | {"biot_coefficient": 0, "density": 2, "fluid_density": 1}
    fluid["permeability"] = [[2, 0.5], [0.5, 1]]
    solvers = []
    for height, kind, tag in [(1, biot.Drain, "seam"), (0.5, biot.Pressure, "top")]:
        mesh = new_box(2, 2, height)
        bcs = [*confined(2), kind(fd.SpatialCoordinate(mesh)[0] ** 2, tag)]
        solvers.append(solver_for(bcs, fluid, mesh, gravity=(1, -2)))
        solvers[-1].step(0.01)
    for point in [(0.1, 0.49), (0.8, 0.45), (0.5, 0.1)]:
        whole, half = (solver.probe(point) for solver in solvers)
        assert_close(whole["pressure"], half["pressure"])
        assert_close(whole["darcy_velocity"], half["darcy_velocity"])


def test_drains_may_meet_in_a_corner():
    bcs = [*confined(2), biot.Drain(0, "seam"), biot.Drain(0, "wall")]
    solver = solver_for(bcs, mesh=box(2, 4), source=1)
    solver.solve_steady()
    assert_close(solver.boundary_flow(("seam", "wall")), 1)
    assert_close(solver.boundary_flow("wall"), 0.25)
    # Each upper quarter is a quarter of a drained unit square, whose centre has this pressure.
    for corner in [(0, 1), (1, 1)]:
        assert_close(solver.probe(corner)["pressure"], 0.07367135 / 1.5, 2e-3)


def test_an_in_situ_stress_that_carries_the_weight_moves_nothing():
    mesh = box(2)
    depth = 1 - fd.SpatialCoordinate(mesh)[1]
    stress = -10 * depth * fd.Constant(np.diag([0.7, 1, 0.9]))
    material = SOIL | {"density": 2, "fluid_density": 1}
    load = fd.Constant(0)
    solver = biot.BiotSolver(column(mesh, load, material, gravity=(0, -10), in_situ_stress=stress))
    solver.set_state(pressure=10 * depth)
    solver.step(1)
    assert_close(solver.displacement, 0, 1e-10, scale=1)
    depths = 1 - cell_centres(mesh)[:, 1, None, None]
    assert_close(solver.total_stress(), -10 * depths * np.diag([1.7, 2, 1.9]))
    assert_close(solver.boundary_force("left"), (8.5, 0))
    load.assign(1e-6)
    solver.step(1e8)
    assert_close(solver.normal_displacement("top"), -1e-6 / CONFINED, 1e-3)


def test_loads_that_act_already_cause_no_settlement():
    mesh = box(2)
    lake, well = biot.NormalTraction(-3, "top"), biot.Well(-1, (0.3, 0.3))
    bcs = [biot.Displacement((0, 0), 3), biot.TangentialDisplacement((0, 0), (1, 2)), lake]
    material = ROCK | {"density": 2, "fluid_density": 1}
    solver = solver_for([*bcs, biot.Pressure(3, 4)], material, mesh, gravity=(0, -1), wells=well)
    solver.equilibrate(including=[lake, well])
    solver.step(1)
    assert_close(solver.displacement, 0, scale=1)
    assert_close(solver.boundary_force((1, 2, 3)), (0, 5))
    with pytest.raises(biot.InputError, match="not one of the problem's loads"):
        solver.equilibrate(biot.NormalTraction(-3, "top"))


def test_a_stock_solver_follows_tables_and_wells():
    mesh, ramp = box(2, 1), biot.LoadTable([0, 2], [0, 1])
    problem = column(mesh, ramp, wells=biot.Well(ramp, (0.5, 0.5)))
    Z = biot.function_space(mesh)
    state = fd.Function(Z)
    a, L = (
        biot.bilinear_form(Z, problem.material, 1),
        biot.linear_form(Z, problem, 1, state.copy(True)),
    )
    problem.set_time(1)
    bcs = biot.dirichlet_bcs(Z, problem)
    fd.solve(a == L, state, bcs=bcs, solver_parameters=biot.solver_parameters())
    expected = solved(column(mesh, 0.5, wells=biot.Well(0.5, (0.5, 0.5))))
    assert_close(state.subfunctions[2], expected.pressure)
    assert difference(solved(problem), expected) < 1e-9


@pytest.mark.parametrize(
    "condition",
    [
        biot.RigidPlate(1, 4),
        biot.Leakage(1, 0, 4),
        biot.Drain(0, "seam"),
        biot.TangentialDisplacement((0, 0), 4),
    ],
)
def test_a_stock_solver_cannot_silently_lose_a_condition(condition):
    problem = biot.BiotProblem(box(2), biot.Material(**ROCK), condition)
    Z = biot.function_space(box(2))
    with pytest.raises(biot.InputError, match="BiotSolver"):
        biot.dirichlet_bcs(Z, problem)
    with pytest.raises(biot.InputError, match="BiotSolver"):
        biot.linear_form(Z, problem, 1, fd.Function(Z))


@pytest.mark.parametrize(
    ("bcs", "message"),
    [
        ([biot.RigidPlate(1, "top"), biot.Roller(4)], "both govern the normal motion"),
        ([biot.RigidPlate(1, "top"), biot.Traction((0, 1), 4)], "both govern the normal motion"),
        ([biot.TangentialDisplacement((0, 0), 1), biot.Traction((0, 1), 1)], "tangential motion"),
        ([biot.Leakage(1, 0, "top"), biot.Flux(0, "on_boundary")], "both govern the fluid"),
        ([biot.Drain(0, "seam"), biot.Drain(1, ("wall", "seam"))], "both govern the fluid"),
        ([biot.Drain(0, "top")], "only interior facets"),
        ([biot.Pressure(0, "seam")], "inside the mesh.*Drain"),
        ([biot.Leakage(0, 0, "top")], "must be positive"),
        ([biot.RigidPlate((0, 1), "top")], "Give a scalar"),
        ([biot.RigidPlate(1, ("top", "left"))], "flat boundary"),
    ],
)
def test_bad_conditions_are_refused(bcs, message):
    with pytest.raises(biot.InputError, match=message):
        solver_for(bcs)


def test_bad_loads_are_refused():
    mesh = new_box(2, 1)
    with pytest.raises(biot.InputError, match="varies in space"):
        biot.Well(fd.SpatialCoordinate(mesh)[0], (0, 0))
    with pytest.raises(biot.InputError, match=r"Give each as Well\(rate, position\)"):
        column(mesh, wells=[(1, (0, 0))])
    with pytest.raises(biot.InputError, match="Give a 2 x 2 tensor"):
        column(mesh, in_situ_stress=(1, 2))
    with pytest.raises(biot.InputError, match="not symmetric"):
        column(mesh, in_situ_stress=[[1, 2], [0, 1]])
    solver = biot.BiotSolver(column(mesh, wells=biot.Well(1, (0.5, 0.5))))
    with pytest.raises(biot.InputError, match="no Drain"):
        solver.boundary_flow("seam")
    mesh.coordinates.dat.data[:] *= 2
    with pytest.raises(biot.InputError, match="mesh has moved"):
        solver.step(1)


def test_a_drain_costs_no_iterations_as_the_only_outlet_of_tight_layers():
    layers = {"upper": SOIL, "lower": SOIL | {"permeability": 1e-8}}
    layers = {name: biot.Material(**values) for name, values in layers.items()}
    for dt in (1, 1e8):
        plain, drained = (
            solved(biot.BiotProblem(box(2), layers, [*confined(2), outlet], source=1), dt=dt)
            for outlet in (biot.Pressure(0, "top"), biot.Drain(0, "wall"))
        )
        assert drained.iterations <= plain.iterations + 3
