import resource

import pytest
from mpi4py import MPI

from firedrake_biot import _memory
from firedrake_biot._memory import available_bytes, describe_bytes

MB = 2**20
NODE = {"proc/meminfo": "MemTotal: 9999999 kB\nMemAvailable: 921600 kB\n"}


def pretend(monkeypatch, root, files, address_space=resource.RLIM_INFINITY):
    """Put files of our own in the place of the kernel's."""
    for name, text in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(f"{text}\n")
    limits = {resource.RLIMIT_AS: address_space, resource.RLIMIT_DATA: resource.RLIM_INFINITY}
    monkeypatch.setattr(_memory, "_PROC", root / "proc")
    monkeypatch.setattr(_memory, "_CGROUPS", root / "cgroup")
    monkeypatch.setattr(resource, "getrlimit", lambda kind: (limits[kind],) * 2)


@pytest.mark.parametrize(
    ("files", "megabytes"),
    [
        ({}, 900),
        (
            {
                "proc/self/cgroup": "0::/job/step",
                "cgroup/job/step/memory.max": "max",
                "cgroup/job/step/memory.current": 100 * MB,
                "cgroup/job/memory.max": 500 * MB,
                "cgroup/job/memory.current": 300 * MB,
                "cgroup/job/memory.stat": f"active_file {20 * MB}\ninactive_file {30 * MB}",
            },
            250,
        ),
        (
            {  # a container sees its own group at the root
                "proc/self/cgroup": "5:cpu,cpuacct:/docker/a\n4:memory:/docker/a\n0::/",
                "cgroup/memory/memory.limit_in_bytes": 400 * MB,
                "cgroup/memory/memory.usage_in_bytes": 100 * MB,
                "cgroup/memory/memory.stat": f"total_inactive_file {10 * MB}",
            },
            310,
        ),
    ],
)
def test_the_tightest_limit_counts(monkeypatch, tmp_path, files, megabytes):
    pretend(monkeypatch, tmp_path, NODE | files)
    assert available_bytes(MPI.COMM_SELF) == megabytes * MB


def test_a_limit_on_the_address_space(monkeypatch, tmp_path):
    status = {"proc/self/status": "Name:\tpython\nVmSize:\t102400 kB"}
    pretend(monkeypatch, tmp_path, NODE | status, address_space=300 * MB)
    assert available_bytes(MPI.COMM_SELF) == 200 * MB


def test_a_system_with_no_proc(monkeypatch, tmp_path):
    here = available_bytes(MPI.COMM_SELF)
    pretend(monkeypatch, tmp_path, {})
    assert 0 < here < available_bytes(MPI.COMM_SELF)


@pytest.mark.parallel(2)
def test_ranks_share_a_node_but_not_groups_of_their_own(monkeypatch, tmp_path):
    comm = MPI.COMM_WORLD
    root = comm.bcast(tmp_path)
    pretend(monkeypatch, root / str(comm.rank), NODE)
    assert available_bytes(comm) == 450 * MB
    group = {
        "proc/self/cgroup": f"0::/task{comm.rank}",
        f"cgroup/task{comm.rank}/memory.max": (400 - 100 * comm.rank) * MB,
        f"cgroup/task{comm.rank}/memory.current": 0,
    }
    pretend(monkeypatch, root / str(comm.rank), group)
    assert available_bytes(comm) == 300 * MB


def test_amounts_in_messages():
    amounts = [describe_bytes(count) for count in (5e5, 9.997e8, 2.34e10, 1e21)]
    assert amounts == ["0.5 MB", "1 GB", "23.4 GB", "1e+06 PB"]
