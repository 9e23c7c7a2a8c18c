"""What a nonlinear run of the 3D footing costs, beside the linear run and beside Newton with MUMPS.

A run is 20 equal steps from rest, with all its set-up. MUMPS takes two, which count ten times.
"""

import argparse
from time import process_time

import firedrake as fd
import numpy as np

import firedrake_biot as biot
from benchmarks.footing import footing, soil, unit_mesh

STEPS, MUMPS_STEPS = 20, 2
YOUNG, POISSON, PERMEABILITY = 2e7, 0.3, 1e-10
OPENING = np.log(100) / 600  # the pressure under the footing reaches 600 Pa


def linear(mesh):
    return footing(mesh, soil(POISSON, PERMEABILITY, youngs_modulus=YOUNG))


def opening(mesh):
    def permeability(state):
        return PERMEABILITY * fd.exp(OPENING * state.pressure)

    return footing(mesh, soil(POISSON, permeability, youngs_modulus=YOUNG))


def clay(mesh):
    """Normally consolidated under twice the footing's load, and as quick to drain as the others."""
    material = biot.Material.from_compression_index(
        compression_index=0.3,
        recompression_index=0.05,
        void_ratio=1.2,
        poisson_ratio=POISSON,
        stress_floor=10,
        permeability=biot.e_log_k(permeability=8e-8, void_ratio=1.2, change_index=0.5),
        viscosity=1,
    )
    bcs = list(linear(mesh).bcs)
    bcs[2] = biot.Traction(bcs[2].value + fd.Constant((0, 0, -2e3)), bcs[2].ids)
    stress = -2e3 * np.diag([POISSON / (1 - POISSON)] * 2 + [1])
    return biot.BiotProblem(mesh, material, bcs, in_situ_stress=stress)


class NewtonWithMumps:
    """What a Firedrake user would write for `opening`, with an LU factorisation each iteration."""

    iterations = 0

    def __init__(self, problem):
        Z = biot.function_space(problem.mesh)
        self.state, self.previous = fd.Function(Z), fd.Function(Z)
        self.displacement, _, self.pressure = self.state.subfunctions
        (_, w, p), (_, r, _) = fd.split(self.state), fd.TestFunctions(Z)
        residual = fd.action(biot.bilinear_form(Z, problem.medium, 1.0), self.state)
        residual += (fd.exp(-OPENING * p) - 1) / PERMEABILITY * fd.dot(w, r) * fd.dx(degree=2)
        residual -= biot.linear_form(Z, problem, 1.0, self.previous)
        self.solver = fd.NonlinearVariationalSolver(
            fd.NonlinearVariationalProblem(residual, self.state, biot.dirichlet_bcs(Z, problem)),
            # In SI the residual's norm misses the fluid, so only the size of a change can tell.
            solver_parameters={
                "snes_linesearch_type": "basic",
                "snes_rtol": 0,
                "snes_stol": 1e-4,
                "snes_divergence_tolerance": 1e30,
                "mat_type": "aij",
                "ksp_type": "preonly",
                "pc_type": "lu",
                "pc_factor_mat_solver_type": "mumps",
            },
            options_prefix="mumps",
        )

    def step(self, dt):
        self.previous.assign(self.state)
        self.solver.solve()
        self.newton_iterations = self.solver.snes.its


CASES = {
    "linear": lambda mesh: biot.BiotSolver(linear(mesh)),
    "permeability": lambda mesh: biot.BiotSolver(opening(mesh)),
    "clay": lambda mesh: biot.BiotSolver(clay(mesh)),
    "mumps": lambda mesh: NewtonWithMumps(linear(mesh)),
}


def run(create, mesh, steps):
    """The seconds of a whole run, its mean iterations, and figures that show what it solved."""
    start, counts, peak = process_time(), [], 0
    solver = create(mesh)
    for step in range(1, steps + 1):
        solver.step(1.0)
        counts.append((solver.newton_iterations, solver.iterations))
        peak = max(peak, solver.pressure.dat.data_ro.max())
        if step == MUMPS_STEPS:
            early = fd.norm(solver.pressure)
    return (process_time() - start) * STEPS / steps, *np.mean(counts, axis=0), peak, early


def main():
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--refinements", type=int, default=3)
    arguments, _ = parser.parse_known_args()
    small, mesh = unit_mesh(3, 1, coarse=3), unit_mesh(3, arguments.refinements, coarse=3)
    print(f"{biot.function_space(mesh).dim():,} unknowns\n")
    print("| case | seconds | Newton | Krylov | largest p | norm of p after two steps |")
    print("|---" * 6 + "|")
    for name in arguments.cases:
        run(CASES[name], small, MUMPS_STEPS)  # which compiles the kernels
        figures = run(CASES[name], mesh, MUMPS_STEPS if name == "mumps" else STEPS)
        print(f"| {name} |", " | ".join(f"{each:.6g}" for each in figures), "|", flush=True)


if __name__ == "__main__":
    main()
