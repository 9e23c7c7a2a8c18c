"""Data that jump or bend inside a facet or a cell are integrated to 1%, or get a warning."""

import firedrake as fd
import numpy as np
import pytest
from checks import solved
from ground import ROCK, assert_close, box, column, confined

import firedrake_biot as biot
from firedrake_biot.model.edges import EdgedData

pytestmark = pytest.mark.filterwarnings("error:.*its integral may err")


def where(condition, value=1.0):
    return fd.conditional(condition, value, 0)


def within(x, centre, radius):
    return sum((x[i] - each) ** 2 for i, each in enumerate(centre)) < radius**2


def bowl(x):
    """(x - 0.3)^2, as a Function."""
    return fd.Function(fd.FunctionSpace(box(2, 1), "CG", 2)).interpolate((x[0] - 0.3) ** 2)


# The dimension, whether it is on the top or in the cells, the data, their integral and its error.
SHAPES = {
    "sliver": (2, True, lambda x: where(x[0] < 1e-4, 1 + x[0]), 1e-4 + 5e-9, 1e-9),
    "strip": (2, True, lambda x: where(abs(x[0] - 0.3) < 1e-5), 2e-5, 1e-9),
    "product": (2, True, lambda x: where(x[0] > 0.3) * where(x[0] < 0.31), 0.01, 1e-9),
    "nested": (2, True, lambda x: where(where(x[0] > 0.3, 0.31 - x[0]) > 0), 0.01, 1e-9),
    "hat": (2, True, lambda x: fd.max_value(0.01 - abs(x[0] - 0.3), 0), 1e-4, 1e-9),
    "in the edge": (2, True, lambda x: where(fd.And(x[1] >= 1, x[0] < 0.1)), 0.1, 1e-9),
    "Hertz": (2, True, lambda x: where(bowl(x) < 1e-4, fd.sqrt(1e-4 - bowl(x))), 1.5708e-4, 0.01),
    "sleepers": (2, True, lambda x: where(fd.sin(200 * np.pi * x[0]) > 0.5), 1 / 3, 0.01),
    "ring": (2, False, lambda x: where(abs(fd.sqrt(x**2) - 0.3) < 0.01), 0.003 * np.pi, 0.01),
    "pad": (3, True, lambda x: where(within(x, (0.4, 0.3), 0.01)), 1e-4 * np.pi, 0.01),
    "layer": (3, False, lambda x: where(abs(x[2] - 0.3) < 1e-3, x[0]), 1e-3, 1e-9),
    "ball": (3, False, lambda x: where(within(x, (0.4, 0.3, 0.6), 0.03)), 3.6e-5 * np.pi, 0.01),
}


@pytest.mark.parametrize("name", SHAPES)
def test_the_integral_is_right_however_narrow_the_data(name):
    dim, on_top, shape, exact, tolerance = SHAPES[name]
    mesh = box(dim, 1)
    data = EdgedData(
        shape(fd.SpatialCoordinate(mesh)), name, mesh, (2 * dim,) if on_top else None, 1
    )
    measure = fd.ds(2 * dim, degree=4) if on_top else fd.dx(degree=4)
    assert fd.assemble(data.integrand * measure) == pytest.approx(exact, rel=tolerance)


def test_a_traction_in_3d_does_the_work_of_the_true_one():
    """The displacement is cubic on a facet."""
    mesh = box(3, 1)
    x, n = fd.SpatialCoordinate(mesh), fd.FacetNormal(mesh)
    load = biot.Traction(-where(fd.And(x[0] < 0.1, x[1] < 0.4)) * n, "top")
    work = fd.assemble(load.integrand(mesh)[2] * x[0] ** 2 * x[1] * load.measure(mesh))
    assert work == pytest.approx(-(0.1**3) / 3 * 0.4**2 / 2, rel=1e-9)


def moving_strip(mesh, edge):
    x = fd.SpatialCoordinate(mesh)[0]
    return where(fd.And(x > edge, x < edge + 0.01))


def test_a_moving_load_keeps_its_force_and_its_moment():
    mesh, edge = box(2, 1), biot.LoadTable([0, 1], [0.1, 0.9])
    strip, x = moving_strip(mesh, edge), fd.SpatialCoordinate(mesh)
    bcs = [biot.Displacement((0, 0), "base"), biot.NormalTraction(-strip, "top")]
    problem = biot.BiotProblem(mesh, biot.Material(**ROCK), [*bcs, biot.Flux(strip, "top")])
    solver = biot.BiotSolver(problem)
    for _ in range(3):
        solver.step(0.245)
        assert_close(solver.boundary_force("base"), [0, 0.01])
        assert_close(solver.boundary_force("top"), [0, -0.01])
        assert_close(solver.boundary_flow("top"), 0.01)
        moment = fd.assemble(x[0] * bcs[1].integrand(mesh) * bcs[1].measure(mesh))
        assert_close(moment, -0.01 * (float(edge) + 0.005))


def test_an_edge_that_leaves_the_vertices_and_comes_back():
    mesh, edge = box(2, 1), fd.Constant(0.5)
    load = biot.NormalTraction(-where(fd.SpatialCoordinate(mesh)[0] < edge), "top")
    bcs = [biot.Displacement((0, 0), "base"), load]
    solver = biot.BiotSolver(biot.BiotProblem(mesh, biot.Material(**ROCK), bcs))
    for place in (0.5, 0.501, 0.25):
        edge.assign(place)
        solver.step(1)
        assert load.edged["value"].cuts_anywhere == (place == 0.501)
        assert_close(solver.boundary_force("base"), [0, place])


@pytest.mark.parallel(2)
def test_a_moving_load_in_parallel():
    test_an_edge_that_leaves_the_vertices_and_comes_back()
    test_a_moving_load_keeps_its_force_and_its_moment()
    test_a_moving_source_and_body_force()
    test_edges_that_are_too_intricate_get_a_warning()


@pytest.mark.parametrize(
    "condition",
    [
        lambda value: biot.Pressure(value, "top"),
        lambda value: biot.Leakage(value, 1.0, "top"),
        lambda value: biot.Drain(value, "seam"),
    ],
    ids=["pressure", "leakance", "drain"],
)
def test_a_condition_on_the_fluid_acts_with_its_mean_over_each_facet(condition):
    def flow(value):
        bcs = [*confined(2), biot.Pressure(0, "base"), condition(value)]
        solver = solved(biot.BiotProblem(box(2, 1), biot.Material(**ROCK), bcs))
        return solver.boundary_flow("base")

    x = fd.SpatialCoordinate(box(2, 1))[0]
    mean = fd.Function(fd.FunctionSpace(box(2, 1), "DG", 0)).interpolate(where(x < 0.25, 4) + 1)
    assert_close(flow(where(x < 0.01, 100) + 1), flow(mean))


def test_a_moving_source_and_body_force():
    mesh, edge = box(2, 1), biot.LoadTable([0, 1], [0.1, 0.9])
    strip, base = moving_strip(mesh, edge), biot.Displacement((0, 0), "base")
    problem = biot.BiotProblem(
        mesh, biot.Material(**ROCK), base, source=strip, body_force=(0, strip)
    )
    solver = biot.BiotSolver(problem)
    for _ in range(2):
        solver.step(0.5)
        totals = solver.mass_balance().totals()
        assert_close([totals["injected"], totals["stored"]], 0.005)
        assert_close(solver.boundary_force("base"), [0, -0.01])


def test_a_narrow_inflow_balances_a_source_in_the_steady_state():
    bcs = [*confined(2), biot.Flux(-moving_strip(box(2, 1), 0.3), "top")]
    solver = biot.BiotSolver(biot.BiotProblem(box(2, 1), biot.Material(**ROCK), bcs, source=-0.01))
    solver.solve_steady()
    assert_close(solver.boundary_flow("top"), -0.01)


def test_a_form_follows_its_constants_without_set_time():
    """Until then it takes the data as they are, by the plain rule."""
    mesh, size = box(2, 1), fd.Constant(1.0)
    load = biot.NormalTraction(where(fd.SpatialCoordinate(mesh)[0] < 0.2, size), "top")
    problem = biot.BiotProblem(mesh, biot.Material(**ROCK), load)
    force = load.integrand(mesh) * load.measure(mesh)
    size.assign(3.0)
    assert_close(fd.assemble(force), fd.assemble(load.value * load.measure(mesh)))
    problem.set_time(0)
    assert_close(fd.assemble(force), 0.6)


def test_data_without_edges_go_into_the_form_as_they_are():
    mesh, time = box(2, 1), fd.Constant(0.0)
    x, layered = fd.SpatialCoordinate(mesh), fd.Function(fd.FunctionSpace(mesh, "DG", 0))
    for value in (fd.sin(x[0]), where(time < 1, x[0]), fd.max_value(layered, time)):
        assert biot.NormalTraction(value, "top").integrand(mesh) is value


def test_edges_that_are_too_intricate_get_a_warning():
    mesh = box(2, 1)
    x = fd.SpatialCoordinate(mesh)
    for value, cause in [
        (where(fd.sin(1e7 * x[0]) > 0), "too intricate"),
        (where(x[0] < 0.1, 1 / fd.FacetArea(mesh)), "only in integrals"),
    ]:
        with pytest.warns(UserWarning, match=f"NormalTraction on 'top' .*{cause}"):
            biot.BiotSolver(column(mesh, value))
