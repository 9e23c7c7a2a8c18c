"""The command line that the demos share."""

import argparse
import sys
from pathlib import Path

from firedrake.petsc import PETSc


def parse(description: str) -> argparse.Namespace:
    """Read --output and --small. Options with one dash are PETSc's, which reads them itself."""
    parser = argparse.ArgumentParser(
        description=description,
        epilog="PETSc options are passed on: try -biot_ksp_monitor or -biot_preset direct.",
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.add_argument("--output", type=Path, default="out", help="the folder for the results")
    parser.add_argument("--small", action="store_true", help="use a coarser mesh")
    for word in filter(lambda word: word.startswith("--"), sys.argv):
        PETSc.Options().delValue(word)  # or PETSc would report it as unused
    options, others = parser.parse_known_args()
    if misspelt := [word for word in others if word.startswith("--")]:
        parser.error(f"unknown option {misspelt[0]}")
    return options
