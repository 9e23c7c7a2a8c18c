"""A pytest plugin that lets a process which has started MPI launch workers and MPI jobs.

Open MPI leaves variables in the environment that make a child take itself for part of the same
job. They are set from C, so `os.environ` still holds the environment without them.
"""

import os
import subprocess

import pytest


@pytest.hookimpl(tryfirst=True)  # before pytest-xdist starts its workers
def pytest_sessionstart():
    from mpi4py import MPI

    if MPI.COMM_WORLD.size > 1:
        return
    for entry in subprocess.check_output(["env", "-0"]).split(b"\0"):
        name = entry.partition(b"=")[0]
        if name.startswith((b"OMPI_", b"ORTE_", b"PMIX_", b"PRTE_")) and name not in os.environb:
            os.unsetenv(name)
