"""How much more memory this job can take."""

import os
import resource
from collections import Counter
from pathlib import Path

from mpi4py import MPI

_PROC = Path("/proc")
_CGROUPS = Path("/sys/fs/cgroup")

# By controller: its folder, the files of the limit and the use, and the prefix in memory.stat.
_CGROUP_LAYOUTS = {
    "": ("", "memory.max", "memory.current", ""),  # version 2
    "memory": ("memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),  # version 1
}


def available_bytes(comm: MPI.Comm) -> int:
    """Return the least memory that any rank can count on for itself, beyond what it has now.

    The ranks of `comm` share equally what is free on their node, and in each control group that
    they are in, as under Slurm or Docker. Swap does not count. The call is collective.
    """
    pools = {"node": _free_on_node(), **_free_in_cgroups()}
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    sharers = Counter(pool for names in node.allgather(list(pools)) for pool in names)
    node.Free()
    shares = [free // sharers[pool] for pool, free in pools.items()]
    return max(0, comm.allreduce(min(shares + _free_under_ulimits()), MPI.MIN))


def describe_bytes(count: float) -> str:
    """Give an amount of memory for a message."""
    units = ["MB", "GB", "TB", "PB"]
    count /= 1e6
    while count >= 999.5 and len(units) > 1:
        count, units = count / 1000, units[1:]
    return f"{count:.3g} {units[0]}"


def _free_on_node() -> int:
    total = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")  # macOS has no /proc
    return _table(_PROC / "meminfo").get("MemAvailable", total)


def _free_in_cgroups() -> dict[str, int]:
    """Return what is left under each limit, from this process's control group up to the root."""
    free = {}
    for line in _text(_PROC / "self/cgroup").splitlines():
        _, controllers, name = line.split(":", 2)
        for controller in _CGROUP_LAYOUTS.keys() & controllers.split(","):
            mount, limit_file, use_file, prefix = _CGROUP_LAYOUTS[controller]
            own = Path(name.lstrip("/"))
            for folder in (_CGROUPS / mount / group for group in (own, *own.parents)):
                limit, use = _text(folder / limit_file), _text(folder / use_file)
                if limit.isdigit() and use.isdigit():
                    # The use takes in cached files, which the kernel gives up on demand.
                    stat = _table(folder / "memory.stat")
                    cache = sum(stat.get(f"{prefix}{k}_file", 0) for k in ("active", "inactive"))
                    free[str(folder)] = int(limit) - int(use) + cache
    return free


def _free_under_ulimits() -> list[int]:
    used = _table(_PROC / "self/status")
    limits = {"VmSize": resource.RLIMIT_AS, "VmData": resource.RLIMIT_DATA}
    return [
        limit - used.get(name, 0)
        for name, kind in limits.items()
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY
    ]


def _text(path: Path) -> str:
    try:
        return path.read_text(errors="replace").strip()
    except OSError:
        return ""


def _table(path: Path) -> dict[str, int]:
    """Return the amounts, in bytes, of a file with lines such as ``MemAvailable: 123 kB``."""
    rows = [line.split() for line in _text(path).splitlines()]
    return {
        row[0].rstrip(":"): int(row[1]) * (1024 if row[-1] == "kB" else 1)
        for row in rows
        if len(row) > 1 and row[1].isdigit()
    }
