"""Install the requirements in setup.cfg that this Python lacks, but not the package itself.

Usage: install_requirements.py [EXTRA...]
"""

import fcntl
import os
import subprocess
import sys
from configparser import ConfigParser
from contextlib import suppress
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path

from packaging.requirements import Requirement

# Built against the machine's MPI and PETSc: pip must never replace these in a working Firedrake.
COMPILED = {"firedrake", "h5py", "mpi4py", "petsc4py"}


def is_missing(requirement: Requirement) -> bool:
    """Tell whether pip has to install or upgrade a requirement."""
    try:
        installed = version(requirement.name)
    except PackageNotFoundError:
        return requirement.name not in COMPILED
    suits = requirement.specifier.contains(installed, prereleases=True)
    if not suits and requirement.name in COMPILED:
        sys.exit(
            f"{sys.prefix} has {requirement.name} {installed}, but firedrake-biot needs "
            f"{requirement}. Activate one that suits, or deactivate this one and let make build it."
        )
    return not suits


def wait_for_others() -> None:
    """Lock the environment until this process ends, since two pips at once can damage it."""
    with suppress(OSError):  # some network file systems cannot lock a folder
        fcntl.flock(os.open(sys.prefix, os.O_RDONLY), fcntl.LOCK_EX)


def main(extras: list[str]) -> None:
    """Install what the package and its `extras` need."""
    config = ConfigParser()
    config.read(Path(__file__).parents[1] / "setup.cfg")
    lists = [config["options"]["install_requires"]]
    lists += [config["options.extras_require"][extra] for extra in extras]
    lines = [line for text in lists for line in text.splitlines() if line]
    wait_for_others()
    missing = [line for line in lines if is_missing(Requirement(line))]
    if missing:
        print(f"Installing {', '.join(missing)} in {sys.prefix}", flush=True)
        pip = [sys.executable, "-m", "pip", "install", "--quiet", "--root-user-action=ignore"]
        sys.exit(subprocess.call([*pip, *missing]))


if __name__ == "__main__":
    main(sys.argv[1:])
