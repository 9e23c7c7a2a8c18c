"""Time one solver on one footing, and print the figures as a line of JSON.

PETSc options pass through, so `-log_view` gives a profile.
"""

import argparse
import gc
import json
import os
import resource
from functools import partial
from pathlib import Path
from time import perf_counter
from timeit import repeat, timeit

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

import firedrake_biot as biot
from benchmarks.footing import footing, soil, unit_mesh

FURTHER_STEPS, UNCOUPLED_SWEEPS = 3, 60


class PlainMumps:
    """What a Firedrake user would write: assemble, factorise as LDLᵀ, and keep the factors."""

    iterations = 1

    def __init__(self, problem):
        Z = biot.function_space(problem.mesh)
        self.state, self.previous, self.dt = fd.Function(Z), fd.Function(Z), fd.Constant(1.0)
        self.displacement = self.state.subfunctions[0]
        a = biot.bilinear_form(Z, problem.medium, self.dt)
        L = biot.linear_form(Z, problem, self.dt, self.previous)
        bcs = biot.dirichlet_bcs(Z, problem)
        self.solver = fd.LinearVariationalSolver(
            fd.LinearVariationalProblem(a, L, self.state, bcs=bcs, constant_jacobian=True),
            solver_parameters={
                "mat_type": "aij",
                "ksp_type": "preonly",
                "pc_type": "cholesky",
                "pc_factor_mat_solver_type": "mumps",
            },
            options_prefix="mumps",
        )

    def step(self, dt):
        if dt != float(self.dt):
            self.dt.assign(dt)
            self.solver.invalidate_jacobian()
        self.previous.assign(self.state)
        self.solver.solve()


def material(mesh, varied):
    young, permeability = 2e7, 1e-10
    if varied:
        x, cells = fd.SpatialCoordinate(mesh), fd.FunctionSpace(mesh, "DG", 0)
        wave, other = (
            fd.sin(fd.dot(x, fd.as_vector(direction[: len(x)])))
            for direction in ([5.1, 3.7, 2.3], [-2.9, 6.1, 4.3])
        )
        young = fd.Function(cells).interpolate(young * 2**wave)
        permeability = fd.Function(cells).interpolate(permeability * 10**other)
    return soil(0.45, permeability, youngs_modulus=young)


def time_footing(name, mesh, varied):
    return time_steps(name, mesh, partial(footing, material=material(mesh, varied)))


def stolen_seconds():
    """How long the host of a virtual machine has kept its cores from it, in all, under Linux."""
    counters = Path("/proc/stat")
    return int(counters.read_text().split()[8]) / 100 if counters.exists() else 0.0


def time_steps(name, mesh, pose):
    """Return the solver and its figures. The first step includes `pose(mesh)` and all set-up."""
    seconds, iterations = [], []
    gc.collect()  # what the warm-up and the meshes left
    mesh.comm.barrier()
    start, system = perf_counter(), [os.times().system]
    stolen = stolen_seconds()
    problem = pose(mesh)
    if name == "mumps":
        solver = PlainMumps(problem)
    else:
        solver = biot.BiotSolver(problem, solver_parameters=name)
    for dt in [1.0] * (1 + FURTHER_STEPS) + [10.0]:
        with PETSc.Log.Stage(
            f"{mesh.comm.allreduce(mesh.cell_set.size)} cells, step {len(seconds)}"
        ):
            solver.step(dt)
        mesh.comm.barrier()
        seconds.append(perf_counter() - start)
        iterations.append(solver.iterations)
        system.append(os.times().system)
        start = perf_counter()
    return (
        solver,
        {
            "unknowns": biot.function_space(mesh).dim(),
            "first": seconds[0],
            "first_own": seconds[0] - (system[1] - system[0]),  # mostly, without page faults
            "further": np.mean(seconds[1:-1]),
            "new_dt": seconds[-1],
            "stolen": (stolen_seconds() - stolen) / sum(seconds),
            "iterations": iterations,
            "settlement": -fd.assemble(solver.displacement[len(solver.displacement) - 1] * fd.dx),
        },
    )


def peak_memory(comm):
    """The bytes of all ranks together."""
    return comm.allreduce(1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, MPI.SUM)


def best_time(action):
    return min(repeat(action, number=1, repeat=5))


def finest_sweep(solver):
    """Return the finest level's maps, a solution, and a function that sweeps with no exchange."""
    cycle = solver.ksp.pc.getPythonContext().pc
    smoother = cycle.getMGSmoother(cycle.getMGLevels() - 1).getPythonContext()
    maps, solves = smoother.maps, np.concatenate(smoother.order.stages(1))
    x = np.ones(maps.sets.size, maps.dtype)
    return maps, x, lambda: maps.relaxation(None, x)(solves)


def uncoupled_time(solver, comm):
    """The mean time of a sweep when no rank waits for another: what the cores themselves allow."""
    *_, relax = finest_sweep(solver)
    comm.barrier()
    return comm.allreduce(timeit(relax, number=UNCOUPLED_SWEEPS), MPI.MAX) / UNCOUPLED_SWEEPS


def bandwidths(solver):
    """The bytes that a sweep on the finest level reads in a second, and those a copy moves."""
    maps, x, relax = finest_sweep(solver)
    sweep = best_time(relax)
    source, target = np.ones(2**25), np.ones(2**25)
    copy = best_time(lambda: np.copyto(target, source))
    return {
        "sweep_seconds": sweep,
        "sweep_bandwidth": (maps.traffic + 2 * x.nbytes) / sweep,
        "copy_bandwidth": 2 * source.nbytes / copy,
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("solver", help="mumps, or the name of a preset")
    for name in ("dim", "coarse", "refinements"):
        parser.add_argument(name, type=int)
    parser.add_argument("--varied", action="store_true", help="another material in every cell")
    case, _ = parser.parse_known_args()

    # This compiles the kernels. Were it dropped, the timed solver would have to free it under MPI.
    _warm_up = time_footing(case.solver, unit_mesh(case.dim, 1, 4), case.varied)
    mesh = unit_mesh(case.dim, case.refinements, case.coarse)
    solver, figures = time_footing(case.solver, mesh, case.varied)
    figures["memory"] = peak_memory(mesh.comm)
    if case.solver == "multigrid":
        figures["uncoupled"] = uncoupled_time(solver, mesh.comm)
        if mesh.comm.size == 1:
            figures |= bandwidths(solver)
    PETSc.Sys.Print(json.dumps(figures))


if __name__ == "__main__":
    main()
