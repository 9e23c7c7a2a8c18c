"""The predictions against the solver that runs with the options that they print."""

from itertools import product
from math import inf

import pytest

pytest.importorskip("firedrake")

from demos.paper.factors import TwoGridIteration  # noqa: E402
from demos.paper.study import Method, unit_square  # noqa: E402
from firedrake_biot.lfa import TwoGrid, optimize_damping  # noqa: E402
from firedrake_biot.solvers import VankaPC  # noqa: E402


@pytest.mark.parametrize(
    "case, method, dampings",
    [
        ((0.4, 1e-6), dict(variant="paper"), [0.8]),
        ((0.499, 1e-10), dict(variant="paper"), [0.74]),
        ((0.2, 1e-10), dict(variant="flux"), [(0.706, 1.85)]),
        ((0.0, 1.0), dict(variant="flux"), [(0.706, 1.85)]),
        ((0.499, 1e-2), dict(variant="flux", storage_shift=0.1), [1.07]),
        ((0.45, 1e-4), dict(variant="paper", relaxation="braess-sarazin"), [0.72, 1.1]),
        ((0.49, 1e-8), dict(variant="flux", relaxation="braess-sarazin", schur="exact"), [1.0]),
    ],
    ids=str,
)
def test_measured_factor(case, method, dampings):
    cycle = TwoGrid(poisson_ratio=case[0], permeability=case[1], h=1 / 32, domain_size=1, **method)
    iteration = TwoGridIteration(unit_square(32), Method("", cycle.petsc_options(*dampings)))
    assert iteration.factor(case) == pytest.approx(cycle.factor(*dampings), abs=0.03)


def test_an_error_in_the_corners_which_fourier_modes_miss_decays_by_about_a_third():
    case, damping = (0.2, 1e-8), (0.7, 2.2)
    cycle = TwoGrid(poisson_ratio=case[0], permeability=case[1], h=1 / 32, variant="flux")
    iteration = TwoGridIteration(unit_square(32), Method("", cycle.petsc_options(damping)))
    assert cycle.factor(damping) < iteration.factor(case) < 1 / 3


def test_the_presets_dampings_are_the_optimisers_with_a_margin():
    # These materials decide the optimum of `python -m firedrake_biot.lfa --preset-range`.
    cycles = [
        TwoGrid(
            poisson_ratio=nu, permeability=k, biot_modulus=inf, variant="flux", storage_shift=0.1
        )
        for nu, k in product((0, 0.4999999), (1, 1e-16))
    ]
    first, second = optimize_damping(cycles, count=2).damping
    assert VankaPC.default_damping("flux", 2) == pytest.approx((first, 0.85 * second), abs=0.01)
