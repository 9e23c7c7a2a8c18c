from dataclasses import replace
from itertools import combinations_with_replacement

import numpy as np
import pytest

from firedrake_biot.errors import InputError
from firedrake_biot.lfa import TwoGrid, optimize_damping
from firedrake_biot.lfa.paper_tables import BRAESS_SARAZIN, VANKA

CYCLE = TwoGrid(poisson_ratio=0.0, permeability=1.0, variant="flux", samples=4)


# A sample of the entries. `benchmarks/lfa.py --tables` goes through all 72.
@pytest.mark.parametrize(
    "entry", VANKA[14::14] + BRAESS_SARAZIN[21::14], ids=lambda entry: str(entry[:3])
)
def test_as_good_as_the_paper(entry):
    best = optimize_damping(entry.cycle())
    assert best.factor <= entry.predicted + 0.005
    assert best.factor == pytest.approx(entry.cycle().factor(best.damping, best.jacobi_damping))


def test_worst_case_beats_brute_force():
    cycles = [CYCLE, replace(CYCLE, poisson_ratio=0.4999999, permeability=1e-16)]
    best = optimize_damping(cycles, count=2)
    pairs = combinations_with_replacement(np.geomspace(0.5, 3, 16), 2)
    assert best.factor <= min(max(cycle.factor(pair) for cycle in cycles) for pair in pairs)
    assert best.factor == pytest.approx(max(cycle.factor(best.damping) for cycle in cycles))
    assert best.factor == pytest.approx(best.worst.factor(best.damping))
    assert best.damping[0] < best.damping[1]
    assert best.jacobi_damping is None


def test_warns_if_no_damping_converges():
    with pytest.warns(RuntimeWarning, match="No damping"):
        best = optimize_damping(replace(CYCLE, variant="paper", biot_modulus=1e14, sweeps=(1, 0)))
    assert best.factor > 1


@pytest.mark.parametrize(
    "cycles, count, message",
    [
        ([], 1, "at least one"),
        (0.3, 1, "Give a TwoGrid"),
        ([CYCLE, replace(CYCLE, sweeps=(1, 1))], 1, "cannot share"),
        (CYCLE, 3, "from 1 to 2"),
    ],
)
def test_bad_input(cycles, count, message):
    with pytest.raises(InputError, match=message):
        optimize_damping(cycles, count=count)
