"""The exact solutions against tabulated values, their series and Biot's equations."""

import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad
from scipy.optimize import brentq
from scipy.special import erf, j0, j1, y0, y1

from firedrake_biot import InputError
from firedrake_biot.exact import (
    AnisotropicMandel,
    Barron,
    BarryMercer,
    Cryer,
    DeLeeuw,
    DetournayCheng,
    Mandel,
    Terzaghi,
    Theis,
    Thiem,
)


def material(shear, bulk, alpha, biot_modulus, mobility):
    return {
        "youngs_modulus": 9 * bulk * shear / (3 * bulk + shear),
        "poisson_ratio": (3 * bulk - 2 * shear) / (6 * bulk + 2 * shear),
        "permeability": mobility * 1e-3,
        "viscosity": 1e-3,
        "biot_coefficient": alpha,
        "biot_modulus": biot_modulus,
    }


def bedded(across, along, coupling, shear):
    """The stiffness of a material whose axis is y."""
    stiffness = np.diag([across, along, across, shear, (across - coupling) / 2, shear])
    stiffness[:3, :3] += coupling * (1 - np.eye(3))
    return stiffness


SANDSTONE = material(6e9, 8e9, 0.8, 12e9, 3.7e-13 / 3)
ROCK = material(0.75, 1, 0.6, 1 / 0.2125, 1.5)
COLUMN = Terzaghi(**material(3, 4, 0.6, 16, 1.5), height=10, load=1)
SLAB = Mandel(**ROCK, half_width=1, load=1)
BALL = Cryer(**ROCK, radius=2, load=1)
SQUARE = BarryMercer(youngs_modulus=1e5, poisson_ratio=0.4, permeability=1e-2, viscosity=1)
CYLINDER = DeLeeuw(**ROCK, radius=2, load=1)
WELL = Theis(**ROCK, rate=-3, thickness=2)
ISLAND = Thiem(**ROCK, rate=-3, thickness=2, radius=2)
DRAIN = Barron(**ROCK, drain_radius=0.5, radius=2, load=3)
HOLE = DetournayCheng(
    **ROCK, radius=0.7, stress_xx=-2, stress_yy=-5, initial_pressure=1, wall_pressure=1.5
)
BEDS = AnisotropicMandel(
    stiffness=bedded(16e9, 7e9, 4e9, 3e9),
    biot_coefficient=np.diag([0.6, 0.75, 0.6]),
    permeability=np.diag([1.225e-16, 1e-18]),
    viscosity=1e-3,
    biot_modulus=1e10,
    half_width=1,
    load=1e6,
)


def test_terzaghi_table():
    times = np.array([0.1, 1, 5])
    pressures = [
        [0.314349, 0.695747, 0.697674],
        [0.104573, 0.454592, 0.616239],
        [0.024848, 0.112314, 0.158836],
    ]
    assert_allclose(COLUMN.consolidation_coefficient, 13.953488, atol=1e-6)
    assert_allclose(COLUMN.undrained_pressure, 0.697674, atol=1e-6)
    assert_allclose(COLUMN.pressure([[9], [5], [0]], times[:, None]), pressures, atol=1e-6)
    settlement = -COLUMN.displacement([3, 10], times)[:, 1]
    assert_allclose(settlement, [0.796489, 0.947276, 1.174161], atol=1e-6)


def test_mandel_table():
    times = [0, 0.002, 0.03, 0.11, 0.35]
    centre = [0.479520, 0.489901, 0.485128, 0.271464, 0.042713]
    plate = [-0.04182484, -0.04273027, -0.04550918, -0.04914670, -0.05267466]
    assert_allclose(SLAB.pressure([0, 0], times), centre, atol=1e-6)
    assert_allclose(SLAB.displacement([0.3, 0.1], times)[:, 1], plate, atol=1e-8)


def test_cryer_table():
    times = np.array([0, 0.01, 0.05, 0.1, 0.2, 0.5]) * 4 / BALL.consolidation_coefficient
    centre = [1.048035, 1.158234, 1.246615, 1.012207, 0.492475, 0.049283]
    half_way = [1.048035, 1.157353, 1.016946, 0.705782, 0.328588, 0.032807]
    assert_allclose(BALL.pressure([0, 0, 0], times), centre, atol=1e-6)
    assert_allclose(BALL.pressure([0.6, 0, -0.8], times), half_way, atol=1e-6)


def test_de_leeuw_table():
    cylinder = DeLeeuw(**SANDSTONE, radius=1, load=1e6, axisymmetric=True)
    times = [10, 50, 100, 300]
    axis = [562591.1, 578297.3, 514697.8, 196695.0]
    half_way = [562273.6, 492388.9, 375013.9, 133996.2]
    wall = [[-3.231040e-05, 0], [-3.701980e-05, 0], [-4.026437e-05, 0], [-4.653009e-05, 0]]
    assert_allclose(cylinder.pressure([0, 7], times), axis, rtol=1e-6)
    assert_allclose(cylinder.pressure([0.5, 7], times), half_way, rtol=1e-6)
    assert_allclose(cylinder.displacement([1, 7], times), wall, rtol=1e-6)


def test_anisotropic_mandel_table():
    times = [0, 50, 300, 1000]
    centre = [547945.2, 594766.6, 434423.6, 126492.3]
    plate = [-5.593607e-05, -6.089597e-05, -6.929118e-05, -7.924918e-05]
    assert_allclose(BEDS.pressure([0, 0], times), centre, rtol=1e-6)
    assert_allclose(BEDS.displacement([0.3, 0.5], times)[:, 1], plate, rtol=1e-6)
    assert_allclose(BEDS.undrained_pressure, centre[0], rtol=1e-6)


def test_borehole_table():
    hole = DetournayCheng(
        **SANDSTONE, radius=0.1, stress_xx=-15e6, stress_yy=-25e6, initial_pressure=10e6
    )
    points = [[0.11, 0], [0, 0.11], [0.15, 0], [0, 0.15]]
    pressures = [
        [7.54938, 3.29879, 12.48822, 7.50512],
        [2.59463, 1.66336, 9.35156, 6.30959],
        [0.97720, 0.89709, 4.10782, 3.76781],
    ]
    assert_allclose(hole.pressure(points, [[0.1], [1], [10]]) / 1e6, pressures, atol=1e-5)


@pytest.mark.parametrize("biot_modulus", [2, np.inf])
def test_anisotropic_mandel_includes_the_isotropic(biot_modulus):
    slab = replace(SLAB, half_width=1.5, load=2, biot_modulus=biot_modulus)
    beds = AnisotropicMandel(
        stiffness=bedded(2, 2, 0.5, 0.75),
        permeability=1.5,
        viscosity=1,
        biot_coefficient=0.6,
        biot_modulus=biot_modulus,
        half_width=1.5,
        load=2,
    )
    x, t = [[0, 1], [-0.8, 0.2], [1.5, -3]], [[0], [1e-6], [0.05], [np.inf]]
    assert_allclose(beds.pressure(x, t), slab.pressure(x, t), atol=1e-12)
    assert_allclose(beds.displacement(x, t), slab.displacement(x, t), atol=1e-12)


def test_anisotropic_mandel_has_free_sides():
    def stress_xx(x):
        strain = gradient(BEDS.displacement)(x, 100).diagonal()
        return strain @ [16e9, 4e9] - 0.6 * BEDS.pressure(x, 100)

    assert_allclose([stress_xx(np.array([x, 0.3])) for x in (0, 0.4, -0.9)], 0, atol=1e-2)


@pytest.mark.parametrize("solution", [BALL, CYLINDER, WELL, ISLAND, DRAIN])
def test_axisymmetric_points(solution):
    turned, point = replace(solution, axisymmetric=True), [0.6, -0.8, 0.5]
    assert_allclose(turned.pressure([1, 0.5], 0.1), solution.pressure(point, 0.1))
    radial, axial = turned.displacement([1, 0.5], 0.1)
    assert_allclose([0.6 * radial, -0.8 * radial, axial], solution.displacement(point, 0.1))


@pytest.mark.parametrize("well", [WELL, ISLAND])
def test_wells_draw_their_rate(well):
    inner, outer = well.pressure([[1e-5, 0], [0, 2e-5]], 1)
    assert_allclose(2 * np.pi * 2 * 1.5 * (inner - outer) / np.log(2), -3, rtol=1e-9)
    assert well.pressure([0, 0], 1) == -np.inf
    assert_allclose(well.displacement([[0, 0], [1e-9, 0]], 1), 0, atol=1e-8)


def test_wells_start_and_end_at_rest():
    points = [[0, 0], [2, 0]]
    assert not WELL.pressure(points, 0).any() and not WELL.displacement(points, 0).any()
    assert ISLAND.pressure([0, 2]) == 0 and not ISLAND.displacement([0, 2]).any()


@pytest.mark.parametrize("scaled_time", [1e-3, 0.1, 3])
def test_barron_series(scaled_time):
    def mode(k, r):
        return j0(k * r) * y1(k) - y0(k * r) * j1(k)

    inner, r = 0.25, np.linspace(0.25, 1, 7)
    starts = np.pi / (1 - inner) * np.arange(60) + 0.01
    k = np.array([brentq(mode, s, s + np.pi / (1 - inner), (inner,), xtol=1e-15) for s in starts])
    flux = inner * (j1(k * inner) * y1(k) - y1(k * inner) * j1(k))
    weights = -2 * flux / (k * (mode(k, 1) ** 2 - flux**2))
    expected = mode(k, r[:, None]) @ (weights * np.exp(-(k**2) * scaled_time))
    time = 4 * scaled_time / DRAIN.consolidation_coefficient
    pressure = DRAIN.pressure(np.outer(r, [2, 0, 0]), time)
    assert_allclose(pressure / DRAIN.undrained_pressure, expected, rtol=0, atol=1e-11)


@pytest.mark.parametrize("equal_strain", [False, True])
def test_barron_walls_and_plate(equal_strain):
    drain = replace(DRAIN, equal_strain=equal_strain, axisymmetric=True)
    assert_allclose(drain.displacement([[0.5, 1], [2, 1]], 0.3)[:, 0], 0, atol=1e-12)
    assert_allclose(drain.pressure([0.5, 1], 0.3), 0, atol=1e-12)
    mean = quad(lambda r: 2 * r * drain.pressure([r, 0], 0.3), 0.5, 2)[0] / (4 - 0.25)
    settlement = -drain.displacement([1, 1], [0, 0.3, np.inf])[:, 1]
    undrained_modulus = 2 + 0.6**2 / 0.2125
    assert_allclose(settlement, [3 / undrained_modulus, (3 - 0.6 * mean) / 2, 3 / 2])


def test_barron_theories_meet_at_a_narrow_drain():
    gaps = []
    for logarithm in (10, 20):
        free = replace(DRAIN, drain_radius=2 * np.exp(-logarithm))
        x, t = [[0.1, 0, 0], [2, 0, 0]], 2 * logarithm / free.consolidation_coefficient
        gaps += [replace(free, equal_strain=True).pressure(x, t) / free.pressure(x, t) - 1]
    assert np.abs(gaps[0]).max() < 3e-3 and np.abs(gaps[1]).max() < 1e-3


@pytest.mark.parametrize("time", [0.02, 1, 1e12])
def test_borehole_wall_carries_its_fluid(time):
    normal, distances = np.array([0.6, 0.8]), np.linspace(0.01, 0.04, 7)

    def traction(x):
        initial = np.diag([-2, -5]) + 0.6 * np.eye(2)  # the effective stress
        return (initial + stress(HOLE)(x, time)) @ normal

    tractions = [traction((0.7 + d) * normal) for d in distances]
    assert_allclose(np.polyfit(distances, tractions, 6)[-1], -1.5 * normal, atol=1e-6)
    assert_allclose(HOLE.pressure(0.7 * normal, time), 1.5)


def test_borehole_starts_and_ends_as_kirsch():
    def kirsch(r, poisson_ratio):
        return 0.7 / 1.5 * (-2 / r + 1.5 * (4 * (1 - poisson_ratio) / r - 1 / r**3))

    r, hole = np.array([1, 1.5, 40]), replace(HOLE, initial_pressure=1.5)
    points, undrained_bulk = np.outer(r, [0.7, 0]), 1 + 0.6**2 / 0.2125
    undrained_ratio = (3 * undrained_bulk - 1.5) / (6 * undrained_bulk + 1.5)
    assert_allclose(hole.displacement(points, 0)[:, 0], kirsch(r, undrained_ratio), rtol=1e-10)
    assert_allclose(hole.displacement(points, 1e20)[:, 0], kirsch(r, 0.2), rtol=1e-10)
    skempton = 0.6 / 0.2125 / undrained_bulk
    rise = 4 / 3 * skempton * (1 + undrained_ratio) * 1.5 / r**2
    assert_allclose(HOLE.pressure(points, 0), 1 + rise, rtol=1e-10)


@pytest.mark.parametrize("scaled_time", [1e-4, 1e-2, 1, 30])
def test_mandel_series_without_storage(scaled_time):
    slab = replace(SLAB, biot_modulus=np.inf, biot_coefficient=1, poisson_ratio=0.2)
    ratio = (1 - 0.2) / (0.5 - 0.2)
    starts = np.pi * np.arange(300) + 0.01
    a = np.array(
        [brentq(lambda a: np.sin(a) - ratio * a * np.cos(a), s, s + 2, xtol=1e-15) for s in starts]
    )
    x = np.linspace(-1, 1, 41)[:, None]
    terms = np.sin(a) / (a - np.sin(a) * np.cos(a)) * (np.cos(a * x) - np.cos(a))
    pressure = slab.pressure(x * [1, 0], scaled_time / slab.consolidation_coefficient)
    assert_allclose(pressure, terms @ np.exp(-(a**2) * scaled_time), rtol=0, atol=1e-12)


@pytest.mark.parametrize("time", [1e-20, 1e-12, 1e-4])
@pytest.mark.parametrize(
    "solution, surface",
    [(COLUMN, [10.0]), (SLAB, [1.0, 0]), (CYLINDER, [0, 2.0]), (BALL, [0, 0, 2.0])],
)
def test_early_boundary_layer_is_an_error_function(solution, surface, time):
    size, width = max(surface), 2 * np.sqrt(solution.consolidation_coefficient * time)
    points = np.outer(1 - np.linspace(0, 4, 9) * width / size, surface)
    expected = solution.undrained_pressure * erf((size - points.max(axis=1)) / width)
    # A body that is not confined feels the layer's shrinkage, in proportion to its width.
    tolerance = 1e-15 * size / width + (1e-12 if solution is COLUMN else width / size)
    assert_allclose(solution.pressure(points, time), expected, rtol=0, atol=tolerance)


def test_limits_without_storage():
    column, slab, ball = (replace(s, biot_modulus=np.inf) for s in (COLUMN, SLAB, BALL))
    assert_allclose(column.pressure([[0], [10]], 0), 1 / 0.6, rtol=1e-12)
    assert_allclose(slab.pressure([1, 0], 0), 0.5 / 0.6, rtol=1e-12)
    assert_allclose(ball.pressure([0, 2, 0], 0), 1 / 0.6, rtol=1e-12)
    assert_allclose(column.displacement([10], [0, np.inf]), [[0], [-10 / 8]], atol=1e-12)
    assert_allclose(slab.displacement([1, 1], 0), [1 / 3, -1 / 3], atol=1e-12)
    assert_allclose(ball.displacement([2, 0, 0], [0, np.inf])[:, 0], [0, -2 / 3], atol=1e-12)
    assert_allclose(ball.pressure([1, 0, 0], np.inf), 0, atol=1e-12)


def gradient(field, step=2e-3):
    """Differentiate along a new last axis, to fourth order."""

    def derivative(x, t):
        shifts = step * np.multiply.outer([1, -1, 2, -2], np.eye(x.shape[-1]))
        values = field(x[..., None, None, :] + shifts, t)
        values = np.moveaxis(values, (x.ndim - 1, x.ndim), (-1, -2))
        return values @ [8, -8, -1, 1] / (12 * step)

    return derivative


def stress(solution):
    nu = solution.poisson_ratio
    shear = solution.youngs_modulus / (2 + 2 * nu)

    def total(x, t):
        du = gradient(solution.displacement)(x, t)
        mean = 2 * shear * nu / (1 - 2 * nu) * np.einsum("...ii", du)
        mean -= solution.biot_coefficient * solution.pressure(x, t)
        return shear * (du + du.swapaxes(-1, -2)) + np.multiply.outer(mean, np.eye(x.shape[-1]))

    return total


@pytest.mark.parametrize(
    "solution, point, time",
    [
        (replace(COLUMN, height=1.5, load=2), [0, 0.9], 0.02),
        (replace(SLAB, half_width=1.5, load=2), [-0.7, 0.2], 0.05),
        (replace(SLAB, biot_modulus=np.inf), [0.7, 0.2], 0.01),
        (replace(BALL, load=2), [0.5, -0.9, 0.7], 0.05),
        (replace(BALL, biot_modulus=np.inf), [0.1, 0.05, 0], 0.05),
        (BarryMercer(**ROCK, well=(0.3, 0.6)), [0.55, 0.4], 0.1),
        (replace(CYLINDER, load=2), [0.5, -0.9, 0.7], 0.05),
        (replace(CYLINDER, biot_modulus=np.inf), [0.1, 0.05], 0.05),
        (WELL, [0.5, -0.4], 0.05),
        (ISLAND, [0.5, -0.9], 0.05),
        (DRAIN, [0.5, -0.9, 0.7], 0.05),
        (HOLE, [0.5, -0.9], 0.05),
        (replace(HOLE, biot_modulus=np.inf), [-1.5, 0.4], 1),
    ],
)
def test_equations(solution, point, time):
    x = np.array(point)
    force = np.einsum("ijj", gradient(stress(solution))(x, time))
    assert np.abs(force).max() < 1e-5 * np.abs(gradient(solution.pressure)(x, time)).max()

    def content(t):
        dilation = np.trace(gradient(solution.displacement)(x, t))
        stored = solution.pressure(x, t) / solution.biot_modulus
        return stored + solution.biot_coefficient * dilation

    rate = (content(1.001 * time) - content(0.999 * time)) / (0.002 * time)
    inflow = 1.5 * np.trace(gradient(gradient(solution.pressure))(x, time))
    assert_allclose(rate, inflow, rtol=1e-5, atol=1e-8 if solution is ISLAND else 0)


def test_surfaces_carry_the_load():
    inside = np.array([5, 10, 15, 20]) * 1e-3  # extrapolate: differences cannot cross the surface
    for solution, surface, load in [
        (BALL, np.array([2.0, 0, 0]), 1),
        (CYLINDER, np.array([2.0, 0]), 1),
        (SLAB, np.array([1.0, 0]), 0),
    ]:
        normal_stress = [stress(solution)(surface * (1 - d), 0.1)[0, 0] for d in inside]
        assert_allclose(np.polyfit(inside, normal_stress, 3)[-1], -load, atol=1e-6)


@pytest.mark.parametrize("scaled_time", [0.05, np.pi / 2, 3 * np.pi / 2, 100])
def test_barry_mercer_series(scaled_time):
    k = np.pi * np.arange(1, 1501)
    eigenvalue = k[:, None] ** 2 + k**2
    response = eigenvalue * np.sin(scaled_time) - np.cos(scaled_time)
    response = (response + np.exp(-eigenvalue * scaled_time)) / (eigenvalue**2 + 1)
    # The filter makes the series converge fast away from the well.
    source = np.sin(k / 4) * np.exp(-36 * (k / k[-1]) ** 8)
    modes = 8 * np.outer(source, source) * response
    confined_modulus = 1e5 * 0.6 / (1.4 * 0.2)
    time = scaled_time / (confined_modulus * 1e-2)
    for x, y in [(0.25, 0.31), (0.7, 0.4), (0, 0.6), (0.95, 1)]:
        p = np.sin(k * x) @ modes @ np.sin(k * y)
        ux = -(k * np.cos(k * x)) @ (modes / eigenvalue) @ np.sin(k * y)
        uy = -np.sin(k * x) @ (modes / eigenvalue) @ (k * np.cos(k * y))
        assert_allclose(SQUARE.pressure([x, y], time) / confined_modulus, p, rtol=0, atol=1e-11)
        assert_allclose(SQUARE.displacement([x, y], time), [ux, uy], rtol=0, atol=1e-11)


def test_barry_mercer_starts_from_rest():
    points = [[0.25, 0.25], [0.25, 0.2501], [0.5, 0.5]]
    assert not SQUARE.pressure(points, 0).any() and not SQUARE.displacement(points, 0).any()
    assert SQUARE.pressure(points[0], 1e-9) == np.inf
    # Early on, the volume injected so far, (c t)², pushes the solid straight outwards.
    u = SQUARE.displacement(points[1], 1e-12 / SQUARE.consolidation_coefficient)
    assert_allclose(u[1], 1e-24 / (2 * np.pi * 1e-4), rtol=1e-3)


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: replace(BALL, poisson_ratio=0.5), "poisson_ratio is 0.5"),
        (lambda: replace(BALL, radius=np.nan), "radius is nan"),
        (lambda: replace(SQUARE, well=(1, 0.5)), "inside the unit square"),
        (lambda: replace(SQUARE, biot_coefficient=0), "biot_modulus is inf"),
        (lambda: COLUMN.pressure([0, -1], 1), "is -1.0, outside"),
        (lambda: COLUMN.pressure(np.linspace(0, 10, 5), 1), r"shape \(5,\)"),
        (lambda: SLAB.pressure([0, 0], -1), "time -1.0"),
        (lambda: SLAB.pressure(np.zeros((4, 2)), [1, 2, 3]), "do not match"),
        (lambda: SQUARE.pressure([0.5, 0.5], np.inf), "never settles"),
        (lambda: WELL.pressure([1, 0], np.inf), "Use Thiem"),
        (lambda: HOLE.pressure([1, 0], np.inf), "never settles"),
        (lambda: HOLE.pressure([[1, 0], [0.5, 0]], 1), "outside the rock"),
        (lambda: ISLAND.pressure([2, 1]), "outside the body"),
        (lambda: DRAIN.pressure([0.4, 0, 0], 1), "from 0.5 to 2"),
        (lambda: DRAIN.pressure([1, 0], 1), "3 for each point"),
        (lambda: replace(CYLINDER, axisymmetric=True).pressure([0, 0, 0], 1), "2 for each point"),
        (lambda: replace(DRAIN, drain_radius=2), "less than radius"),
        (lambda: replace(BEDS, stiffness=np.eye(3)), "6 × 6"),
        (lambda: replace(BEDS, stiffness=bedded(1, 1, 2, 1)), "positive definite"),
        (lambda: replace(BEDS, stiffness=np.eye(6) + 0.1), "axes along"),
        (lambda: replace(BEDS, permeability=[[2, 1], [1, 2]]), "diagonal"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(InputError, match=message):
        call()


def test_needs_no_firedrake():
    code = "import sys, firedrake_biot.exact; sys.exit('firedrake' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], cwd=Path(__file__).parents[2], check=True)
