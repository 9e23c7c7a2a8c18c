"""What each kind of physics costs the default multigrid, beside the plain footing.

The time is that of a first step with its set-up, three further steps and one with a new dt.
"""

import argparse
from functools import reduce
from time import process_time

import firedrake as fd
import numpy as np

import firedrake_biot as biot
from benchmarks.footing import footing, soil
from benchmarks.sample_meshes import unstructured_mesh

ROUNDS = 3
YOUNG, PERMEABILITY = 2e7, 1e-10
CONCRETE = biot.Material.solid(youngs_modulus=3e10, poisson_ratio=0.2)
# For each name: the dimension, and the cells along an edge and refinements to warm up on and time.
MESHES = {
    "2D refined": (2, (8, 1), (8, 4)),
    "2D unrefined": (2, (16, 0), (128, 0)),
    "3D refined": (3, (4, 1), (4, 2)),
    "3D unrefined": (3, (4, 0), (16, 0)),
}


def make_mesh(dim, cells, refinements, grading):
    """The unit square or cube, with a "slab" under the load. `grading` draws it to the axis."""
    if refinements or grading:
        mesh = fd.UnitSquareMesh(cells, cells) if dim == 2 else fd.UnitCubeMesh(*[cells] * 3)
    else:
        mesh = unstructured_mesh(dim, cells, seed=0)
    if grading:
        radii = mesh.coordinates.dat.data[:, 0]
        radii[:] = np.expm1(radii * np.log(grading)) / (grading - 1)

    def in_slab(*x):
        return reduce(np.logical_and, [each < 0.5 for each in x[:-1]], x[-1] > 0.75)

    regions = {"slab": in_slab, "ground": lambda *x: ~in_slab(*x)}
    mesh = biot.name_parts(mesh, regions=regions)
    return biot.mesh_hierarchy(mesh, refinements)[-1] if refinements else mesh


def ground(poisson_ratio=0.3):
    return soil(poisson_ratio, PERMEABILITY, youngs_modulus=YOUNG)


def shale(dim):
    """Beds that dip at 30 degrees, and are 2.5 times as stiff along as across."""
    return biot.Material.transversely_isotropic(
        youngs_modulus=2.5 * YOUNG,
        poisson_ratio=0.2,
        axial_youngs_modulus=YOUNG,
        axial_poisson_ratio=0.25,
        axial_shear_modulus=0.3 * YOUNG,
        axis=[0.5, *[0] * (dim - 2), 0.75**0.5],
        permeability=PERMEABILITY,
        viscosity=1,
    )


def bore(dim, **given):
    path = (0.61, 0.43) if dim == 2 else [(0.61, 0.43, 0.9), (0.55, 0.47, 0.2)]
    return biot.Bore(path, 1e-4, **given)


# For each name: the material, and the problem's other arguments, in some dimension.
CASES = {
    "plain": lambda dim: (ground(), {}),
    "axisymmetric": lambda dim: (ground(), {"axisymmetric": True}),
    "graded by 1e4": lambda dim: (ground(), {}),
    "axisymmetric, graded by 1e4": lambda dim: (ground(), {"axisymmetric": True}),
    "bedded": lambda dim: (shale(dim), {}),
    "bore with a pressure": lambda dim: (ground(), {"wells": bore(dim, pressure=-1e3)}),
    "bore with a rate": lambda dim: (ground(), {"wells": bore(dim, rate=-1e-7)}),
    "concrete slab": lambda dim: ({"slab": CONCRETE, "ground": ground()}, {}),
}


def time_steps(mesh, material, others):
    """Return the seconds of processor time, and the most iterations of a step."""
    start, iterations = process_time(), 0
    problem = biot.BiotProblem(mesh, material, footing(mesh, ground()).bcs, **others)
    solver = biot.BiotSolver(problem, solver_parameters="multigrid")
    for dt in [1.0] * 4 + [10.0]:
        solver.step(dt)
        iterations = max(iterations, solver.iterations)
    return process_time() - start, iterations


def measure(dim, sizes, cases):
    """Return each case's median seconds and iterations. They take turns, as speeds drift."""
    small, large = (
        {grading: make_mesh(dim, *size, grading) for grading in set(map(grading_of, cases))}
        for size in sizes
    )
    runs = {case: [] for case in cases}
    for meshes in [small] + [large] * ROUNDS:
        for case in cases:
            runs[case].append(time_steps(meshes[grading_of(case)], *CASES[case](dim)))
    return {case: np.median(timed, axis=0) for case, (_, *timed) in runs.items()}


def grading_of(case):
    return 1e4 if "graded" in case else None


def main():
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("--meshes", nargs="+", choices=MESHES, default=list(MESHES))
    parser.add_argument("--only", default="", help="the cases with this in their name")
    arguments, _ = parser.parse_known_args()
    print("| mesh | case | iterations | seconds | over the plain case's |\n" + "|---" * 5 + "|")
    for name in arguments.meshes:
        dim, *sizes = MESHES[name]
        cases = [case for case in CASES if arguments.only in case or case == "plain"]
        if dim == 3:
            cases = [case for case in cases if "axisymmetric" not in case and not grading_of(case)]
        results = measure(dim, sizes, cases)
        for case, (seconds, iterations) in results.items():
            ratio = seconds / results["plain"][0]
            print(f"| {name} | {case} | {iterations:g} | {seconds:.2f} | {ratio:.2f} |", flush=True)


if __name__ == "__main__":
    main()
