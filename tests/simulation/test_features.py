import firedrake as fd
import pytest
from features import (
    CHECKS,
    check_floating_body,
    check_plate,
    check_run_and_restart,
    check_sealed_body,
)


@pytest.mark.parametrize("check", CHECKS)
@pytest.mark.parametrize("dim", [2, 3])
def test_feature(dim, check):
    check(dim)


@pytest.mark.parametrize("check", [check_plate, check_floating_body, check_sealed_body])
def test_feature_with_the_direct_solver(check, command_line):
    command_line(biot_preset="direct")
    check(2)


def test_run_and_restart_in_2d(tmp_path):
    check_run_and_restart(2, tmp_path)


@pytest.mark.parallel(2)
def test_features_in_3d_and_in_parallel(tmp_path):
    for check in CHECKS:
        check(3)
    check_run_and_restart(2, fd.COMM_WORLD.bcast(tmp_path))
