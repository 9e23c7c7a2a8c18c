"""Regions with no pores."""

import numpy as np
import pytest
from ground import CONFINED, ROCK, SOIL, assert_close, box, cell_centres, confined, upward

import firedrake_biot as biot

SLAB = biot.Material.solid(youngs_modulus=1800, poisson_ratio=0.2, density=3)


def covered(dim, *others, ground=ROCK, **options):
    """The lower layer under a slab, which carries a unit load."""
    bcs = [*confined(dim), biot.NormalTraction(-1, "top"), *others]
    materials = {"lower": biot.Material(**ground), "upper": SLAB}
    return biot.BiotSolver(biot.BiotProblem(box(dim), materials, bcs, **options))


def check_drain_under_a_slab(dim):
    solver = covered(dim, biot.Drain(0, "seam"))
    exact = biot.exact.Terzaghi(**ROCK, height=0.5, load=1)
    solver.run(0.02, dt=0.0005)
    base, settlement = np.zeros(dim), exact.displacement(upward(dim, 0.5), 0.02)[-1]
    assert_close(solver.probe(base)["pressure"], exact.pressure(base, 0.02), 0.02)
    assert_close(solver.normal_displacement("top"), settlement - 0.5 / 2000, 0.005)
    assert not solver.pressure.dat.data_ro[cell_centres(box(dim))[:, -1] > 0.5].any()
    assert solver.probe(np.full(dim, 0.7))["pressure"] == 0
    assert_close(solver.mass_balance().imbalance, np.zeros(1), scale=1e-4)


def check_sealed_under_a_slab():
    """The ground keeps its fluid, so that carries the load for ever."""
    solver = covered(2, ground=SOIL)
    solver.solve_steady()
    assert_close(solver.probe((0.3, 0.5))["pressure"], 1)
    assert_close(solver.normal_displacement("top"), -0.5 / 2000, 1e-4)


@pytest.mark.parametrize("dim", [2, 3])
def test_a_drain_under_a_slab(dim):
    check_drain_under_a_slab(dim)


def test_a_slab_seals():
    check_sealed_under_a_slab()


@pytest.mark.parallel(2)
def test_a_slab_on_ranks():
    check_drain_under_a_slab(2)
    check_sealed_under_a_slab()


def test_a_slab_has_weight_but_takes_no_fluid():
    ground = SOIL | {"density": 2, "fluid_density": 1}
    solver = covered(2, biot.Drain(0, "seam"), ground=ground, gravity=(0, -1), source=1)
    solver.equilibrate()
    assert_close(solver.probe((0.3, 0))["pressure"], 0.5)
    assert_close(solver.boundary_force("base")[1], 2.5)
    solver.solve_steady()
    assert_close(solver.boundary_flow("seam"), 0.5)
    swelling = 0.5**3 / (3 * SOIL["permeability"])
    assert_close(solver.normal_displacement("top"), (swelling - 0.5) / CONFINED - 0.5 / 2000, 1e-3)


def test_fluid_for_a_solid_is_refused():
    with pytest.raises(biot.InputError, match="lies on a solid"):
        covered(2, biot.Pressure(0, "top"))
    with pytest.raises(biot.InputError, match="lies in a solid"):
        covered(2, wells=biot.Well(1, (0.5, 0.8)))
    with pytest.raises(biot.InputError, match="no porous cell"):
        covered(2, wells=biot.Bore((0.5, 0.8), 1e-3, rate=1))
    with pytest.raises(biot.InputError, match="cannot seal"):
        biot.bilinear_form(biot.function_space(box(2)), SLAB, 1.0)
