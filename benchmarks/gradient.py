"""What the gradient of a run of the footing costs, by the permeability of every cell.

The functional is the sum over all steps of the square of the settlement. Each case needs a process
of its own, for the peak of its memory.
"""

import argparse
import resource
from time import process_time

import firedrake as fd
from checkpoint_schedules import Revolve
from firedrake.adjoint import (
    Control,
    compute_derivative,
    continue_annotation,
    get_working_tape,
    pause_annotation,
)
from pyadjoint import Tape, set_working_tape

import firedrake_biot as biot
from benchmarks.footing import footing, soil, unit_mesh


def resident_megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def run(mesh, steps, is_taped, snapshots=0):
    """The seconds of a run with its set-up, and of its gradient."""
    x = fd.SpatialCoordinate(mesh)
    permeability = fd.Function(fd.FunctionSpace(mesh, "DG", 0))
    permeability.interpolate(1e-10 * 10 ** (fd.sin(7 * x[0]) * fd.cos(5 * x[1])))
    set_working_tape(Tape())
    if snapshots:
        get_working_tape().enable_checkpointing(Revolve(steps, snapshots))
    if is_taped:
        continue_annotation()
    start, total = process_time(), 0
    solver = biot.BiotSolver(footing(mesh, soil(0.3, permeability, youngs_modulus=2e7)))
    for _ in get_working_tape().timestepper(iter(range(steps))):
        solver.step(1.0)
        total += solver.normal_displacement(2 * mesh.geometric_dimension) ** 2
    forward = process_time() - start
    pause_annotation()
    if is_taped:
        compute_derivative(total, Control(permeability))
    return forward, process_time() - start - forward


def main():
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("--dim", type=int, default=2)
    parser.add_argument("--coarse", type=int, default=10, help="squares or cubes along an edge")
    parser.add_argument("--refinements", type=int, default=5)
    parser.add_argument("--steps", type=int, default=50)
    parser.add_argument("--snapshots", type=int, default=0, help="for the schedule Revolve")
    parser.add_argument("--untaped", action="store_true")
    given, _ = parser.parse_known_args()
    run(unit_mesh(given.dim, 1), 2, not given.untaped)  # which compiles the kernels
    mesh = unit_mesh(given.dim, given.refinements, given.coarse)
    forward, gradient = run(mesh, given.steps, not given.untaped, given.snapshots)
    print(
        f"{biot.function_space(mesh).dim():,} unknowns, {given.steps} steps: the run takes "
        f"{forward:.1f} s, the gradient {gradient:.1f} s, and both {resident_megabytes():.0f} MB"
    )


if __name__ == "__main__":
    main()
