"""Cryer's ball, pressed and drained all round.

Its skin drains first, shrinks, and squeezes the core, whose pressure rises before it falls. The
mesh is an eighth of the ball, graded towards the skin, and is used just as Gmsh made it.
"""

from pathlib import Path

import numpy as np
from firedrake.petsc import PETSc
from matplotlib.figure import Figure
from options import parse

import firedrake_biot as biot

ROCK = {
    "youngs_modulus": 1.8,
    "poisson_ratio": 0.2,
    "permeability": 1.5,
    "viscosity": 1.0,
    "biot_coefficient": 0.6,
    "biot_modulus": 1 / 0.2125,
}

options = parse(__doc__)
mesh_file = "cryer_small.msh" if options.small else "cryer.msh"
mesh = biot.read_mesh(Path(__file__).parent / "meshes" / mesh_file)
conditions = [biot.Roller("planes"), biot.NormalTraction(-1, "skin"), biot.Pressure(0, "skin")]
problem = biot.BiotProblem(mesh, biot.Material(**ROCK), conditions)
solver = biot.BiotSolver(problem, scheme="sdirk2")
exact = biot.exact.Cryer(**ROCK, radius=1, load=1)
unit = 1 / exact.consolidation_coefficient

solver.step(0)
times = unit * np.geomspace(1e-3, 0.5, 12 if options.small else 24)
history = solver.run(times=times, probes={"centre": (0, 0, 0)})
history.save_csv(options.output / "cryer.csv")
PETSc.Sys.Print(solver)

computed, expected = history["centre pressure"], exact.pressure((0, 0, 0), history.times)
PETSc.Sys.Print(
    f"The central pressure rises from {computed[0]:.4f} to {computed.max():.4f}, and in Cryer's "
    f"series from {expected[0]:.4f} to {expected.max():.4f}.\nIt is within "
    f"{abs(computed - expected).max() / expected[0]:.2%} of the undrained pressure from the series."
)

figure = Figure(figsize=(5, 3.5), layout="constrained")
axes = figure.subplots()
curve = np.geomspace(times[0], times[-1], 200)
axes.semilogx(curve / unit, exact.pressure((0, 0, 0), curve), "k", linewidth=0.7, label="series")
axes.semilogx(times / unit, computed[1:], ".", label="computed")
axes.set(title="Cryer's ball", xlabel="c t / R²", ylabel="central pressure / load")
axes.legend()
if mesh.comm.rank == 0:
    figure.savefig(options.output / "cryer.png", dpi=100)
    print(f"Wrote cryer.png and cryer.csv in {options.output}/")
