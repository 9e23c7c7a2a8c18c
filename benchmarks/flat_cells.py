"""Check the flat and the anisotropic hard cases against Terzaghi's series.

Each case's mesh and material become a column along each axis in turn, which takes one step to the
time factor 0.1. The table gives its settlement over the series', with the plain and the adapted
drag. A tilted permeability has no such series, so there the reference is a finer mesh.
"""

import argparse

import numpy as np

import firedrake_biot as biot
from benchmarks.hard_cases import CASES
from benchmarks.iterations import print_row

TIME_FACTOR = 0.1


def settlement(case, axis, drag):
    """The column's settlement over the series' for one backward Euler step."""
    mesh, material = case.mesh, case.material
    dim, top = mesh.geometric_dimension, 2 * axis + 2
    length = np.ptp(mesh.coordinates.dat.data_ro[:, axis])
    mobility = (np.asarray(material.permeability) * np.eye(dim))[axis, axis] / material.viscosity
    modulus = material.youngs_modulus  # confined too, with a Poisson's ratio of zero
    walls = [tag for tag in range(1, 2 * dim + 1) if tag != top]
    bcs = [biot.Roller(walls), biot.NormalTraction(-1, top), biot.Pressure(0, top)]
    solver = biot.BiotSolver(biot.BiotProblem(mesh, material, bcs, drag=drag))
    solver.step(TIME_FACTOR * length**2 / (mobility * modulus))
    series = length / modulus * TIME_FACTOR**0.5 * np.tanh(TIME_FACTOR**-0.5)
    return -solver.normal_displacement(top) / series


def main():
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("dim", type=int, choices=[2, 3])
    parser.add_argument("--refinements", type=int, default=2)
    options, _ = parser.parse_known_args()
    dim, refinements = options.dim, options.refinements
    print_row(f"{dim}D, plain and adapted", "sideways", "upwards")
    for name, build in CASES.items():
        if "cells" not in name and "easy" not in name:
            continue
        case, row = build(dim, refinements, 0), []
        finer = build(dim, refinements + 4 - dim, 0) if "°" in name else None
        for axis in (0, dim - 1):
            reference = settlement(finer, axis, "adapted") if finer else 1
            ratios = (settlement(case, axis, drag) / reference for drag in ("plain", "adapted"))
            row.append(", ".join(f"{ratio:.3f}" for ratio in ratios))
        print_row(name, *row)


if __name__ == "__main__":
    main()
