"""Time one solver on one mesh that nobody refined, and print the figures as a line of JSON.

PETSc options pass through, so `-log_view` gives a profile.
"""

import argparse
import json
from functools import partial

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

import firedrake_biot as biot
from benchmarks.footing import soil
from benchmarks.measure import peak_memory, time_steps

HOLE = 9


def ground(poisson_ratio=0.3, permeability=1e-10, youngs_modulus=2e7):
    return soil(poisson_ratio, permeability, youngs_modulus=youngs_modulus)


def bedded(dim, dip):
    """Ground that is 100 times as permeable along its beds as across them."""
    across = np.zeros(dim)
    across[[0, -1]] = np.sin(dip), np.cos(dip)
    return ground(permeability=1e-7 * (np.eye(dim) - 0.99 * np.outer(across, across)))


MATERIALS = {
    "uniform": lambda dim: ground(0.45),
    "layered": lambda dim: {
        1: ground(0.3, 1e-9, 1e9),
        2: ground(0.4, 1e-14, 1e6),
        3: ground(0.3, 1e-5, 2e7),
    },
    "incompressible": lambda dim: ground(0.4999),
    "anisotropic": lambda dim: bedded(dim, 0),
    "tilted": lambda dim: bedded(dim, np.radians(30)),
}


def make_mesh(dim, source, width):
    """Read a file, or else divide each edge of a box of height 1 into `source` parts."""
    if not source.isdigit():
        return biot.read_mesh(source)
    box = fd.RectangleMesh if dim == 2 else fd.BoxMesh
    return box(*[int(source)] * dim, *[width] * (dim - 1), 1)


def loaded_corner(mesh, material, width):
    """A bell of load on one corner of the top. The top drains, and so does any hole."""
    dim = mesh.geometric_dimension
    *across, _ = fd.SpatialCoordinate(mesh)
    *sides, base, top = range(1, 2 * dim + 1)
    load = -1e4 * fd.exp(-16 * sum((x / width) ** 2 for x in across))
    has_hole = HOLE in mesh.exterior_facets.unique_markers
    bcs = [
        biot.Displacement((0,) * dim, base),
        biot.Roller(sides),
        biot.Traction(fd.as_vector([0] * len(across) + [load]), top),
        biot.Pressure(0, (top, HOLE) if has_hole else top),
    ]
    return biot.BiotProblem(mesh, material, bcs)


def main():
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("solver", help="mumps, or the name of a preset")
    parser.add_argument("dim", type=int)
    parser.add_argument("material", choices=MATERIALS)
    parser.add_argument("mesh", help="a file of graded_mesh.py, or the cells along a box's edge")
    parser.add_argument("warm_up", help="a small mesh of the same kind")
    parser.add_argument("--width", type=float, default=1.0, help="of the box, over its height")
    case, _ = parser.parse_known_args()
    pose = partial(loaded_corner, material=MATERIALS[case.material](case.dim), width=case.width)

    # This compiles the kernels. Were it dropped, the timed solver would have to free it under MPI.
    _warm_up = time_steps(case.solver, make_mesh(case.dim, case.warm_up, case.width), pose)
    mesh = make_mesh(case.dim, case.mesh, case.width)
    solver, figures = time_steps(case.solver, mesh, pose)
    figures["memory"] = peak_memory(mesh.comm)
    figures["displacement"] = solver.displacement.dat.norm
    if case.solver != "mumps":
        figures["description"] = str(solver)
    PETSc.Sys.Print(json.dumps(figures))


if __name__ == "__main__":
    main()
