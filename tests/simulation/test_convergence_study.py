import numpy as np
import pytest
from ground import ROCK, box, column

import firedrake_biot as biot


def test_the_error_bar_holds_the_true_settlement():
    """One backward Euler step of Terzaghi's problem has a closed form."""

    def build(refinements):
        solver = biot.BiotSolver(column(box(2, refinements)), solver_parameters="direct")
        solver.step(0.02)
        return {"settlement": -solver.normal_displacement("top")}

    series = biot.exact.Terzaghi(**ROCK, height=1, load=1)
    first, last = (-series.displacement([1], time)[0] for time in (0, np.inf))
    reach = np.sqrt(0.02 * series.consolidation_coefficient)
    truth = first + (last - first) * reach * np.tanh(1 / reach)
    for refinements in ([1, 2], [1, 2, 3]):
        found = biot.convergence_study(build, refinements)["settlement"]
        assert abs(found.extrapolated - truth) < abs(found.values[-1] - truth) / 5
        assert abs(found.extrapolated - truth) < found.error < 5 * abs(found.values[-1] - truth)
    assert found.converging and 1.8 < found.order < 2.2


@pytest.mark.parametrize("order", [0.7, 1, 2])
def test_a_power_of_the_size_is_removed(order):
    study = biot.convergence_study(lambda n: {"x": np.array(3 - n**-order), "y": 7}, (4, 8, 16))
    assert (study["x"].order, study["x"].extrapolated) == pytest.approx((order, 3))
    assert (study["y"].extrapolated, study["y"].error, study["y"].converging) == (7, 0, True)
    assert f"{order:.2f}" in str(study).splitlines()[1]
    pair = biot.convergence_study(lambda n: {"x": 3 - n**-order}, (4, 8), order=order)["x"]
    assert pair.extrapolated == pytest.approx(3) and pair.order is pair.converging is None


def test_a_lucky_last_change_does_not_shrink_the_error_bar():
    """Terms of second and third order all but cancel between the last two meshes."""
    found = biot.convergence_study(lambda n: {"x": 4.0**-n - 1.8 * 8.0**-n}, [0, 1, 2])["x"]
    assert found.order > 2 and abs(found.extrapolated) < found.error < 0.25


@pytest.mark.parametrize("values", [(1, 2, 4), (1, 2, 3), (1, 2, 1.5), (1, 1, 2)])
def test_values_that_do_not_converge_are_called_so(values):
    with pytest.warns(UserWarning, match="'x' is not converging"):
        study = biot.convergence_study(lambda n: {"x": values[n]}, range(3))
    assert study["x"].converging is False and "not converging" in str(study)
    assert (study["x"].extrapolated, study["x"].error) == (values[-1], np.inf)


@pytest.mark.parametrize(
    "build, refinements, message",
    [
        ({"x": 1}, [1, 2], "Give a function"),
        *(
            (lambda n: {"x": n}, bad, "halves")
            for bad in (3, [1], [2, 1], [2, 4], [8, 12], [1.0, 2])
        ),
        (lambda n: 1.0, [1, 2], "in a dict"),
        (lambda n: {"u": np.ones(2)}, [1, 2], "each component"),
        (lambda n: {"x": np.nan}, [1, 2], "finite"),
        (lambda n: {str(n): 1}, [1, 2], "same names"),
    ],
)
def test_bad_input(build, refinements, message):
    with pytest.raises(biot.InputError, match=message):
        biot.convergence_study(build, refinements)
