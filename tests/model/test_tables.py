import numpy as np
import pytest

import firedrake_biot as biot


def test_a_table_ramps_jumps_and_holds_its_ends():
    table = biot.LoadTable([1, 3, 3, 4], [2, 6, -1, 0])
    assert [table.value_at(t) for t in (-5, 1, 2, 3, 3.5, 9)] == [2, 2, 4, 6, -0.5, 0]
    assert table.value_at(3, after_jump=True) == -1


def test_a_sum_of_steps_reaches_a_jump_despite_rounding():
    table = biot.LoadTable([0.3, 0.3], [(1, 2), (0, 0)])
    assert table.value_at(0.1 + 0.1 + 0.1).tolist() == [1, 2]
    assert table.value_at(0.7 - 0.4, after_jump=True).tolist() == [0, 0]


@pytest.mark.parametrize(
    ("times", "values", "message"),
    [
        ([], [], "finite numbers"),
        ([0, 1], [0, np.nan], "finite numbers"),
        ([0, 1], [0, (1, 2)], "finite numbers"),
        ([0, 1], [0, 1, 2], "one value for each"),
        ([1, 0], [0, 1], "increasing"),
        ([1, 1, 1], [0, 1, 2], "twice for a jump"),
    ],
)
def test_a_bad_table_is_refused(times, values, message):
    with pytest.raises(biot.InputError, match=message):
        biot.LoadTable(times, values)
