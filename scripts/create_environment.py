"""Create a conda environment with py-rattler, on a machine that has no conda.

Usage: create_environment.py ENVIRONMENT_YML PREFIX DOWNLOADS
"""

import asyncio
import sys
from pathlib import Path

import rattler
import yaml


async def create(specification: Path, prefix: Path, downloads: Path) -> None:
    """Install the packages of `specification` in `prefix`."""
    wanted = yaml.safe_load(specification.read_text())
    client = rattler.Client.default_client()  # which tries a failed download again
    records = await rattler.solve(
        [channel for channel in wanted["channels"] if channel != "nodefaults"],
        [rattler.MatchSpec(package, strict=False) for package in wanted["dependencies"]],
        gateway=rattler.Gateway(downloads / "index", client=client),
        virtual_packages=rattler.VirtualPackage.detect(),
    )
    await rattler.install(
        records, prefix, downloads / "packages", client=client, show_progress=False
    )


if __name__ == "__main__":
    asyncio.run(create(*map(Path, sys.argv[1:])))
