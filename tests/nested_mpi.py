"""A pytest plugin that lets mpi-pytest call mpiexec after Firedrake has started MPI.

Open MPI leaves variables in the environment that make a later mpiexec take itself for part of the
same job, and exit. They are set from C, so `os.environ` still holds the environment without them.
"""

import os
import subprocess

import pytest


@pytest.fixture(autouse=True)
def _forget_the_running_mpi_job(request):
    launched = "OMPI_COMM_WORLD_SIZE" in os.environ
    if launched or not request.node.get_closest_marker("parallel"):
        return
    for entry in subprocess.check_output(["env", "-0"]).split(b"\0"):
        name = entry.partition(b"=")[0]
        if name and name not in os.environb:
            os.unsetenv(name)
