from itertools import product

import firedrake as fd
import pytest
from features import (
    CHECKS,
    check_floating_body,
    check_gravity,
    check_plate,
    check_run_and_restart,
    check_sealed_body,
    check_walls,
)

SLOW_IN_3D = (check_gravity, check_walls)
QUICK_IN_3D = [check for check in CHECKS if check not in SLOW_IN_3D]


@pytest.mark.parametrize("dim, check", [*product([2], CHECKS), *product([3], QUICK_IN_3D)])
def test_feature(dim, check):
    check(dim)


@pytest.mark.slow
@pytest.mark.parallel([1, 2])
def test_the_other_features_in_3d():
    for check in SLOW_IN_3D:
        check(3)


@pytest.mark.parametrize("check", [check_plate, check_floating_body, check_sealed_body])
def test_feature_with_the_direct_solver(check, command_line):
    command_line(biot_preset="direct")
    check(2)


def test_run_and_restart_in_2d(tmp_path):
    check_run_and_restart(2, tmp_path)


@pytest.mark.parallel(2)
def test_features_in_3d_and_in_parallel(tmp_path):
    for check in QUICK_IN_3D:
        check(3)
    check_run_and_restart(2, fd.COMM_WORLD.bcast(tmp_path))
