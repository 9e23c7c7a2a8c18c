"""Terzaghi's column: 10 m of clay drains upwards under 100 kPa. Units are SI."""

import numpy as np
from firedrake import RectangleMesh
from firedrake.petsc import PETSc
from matplotlib.figure import Figure
from options import parse

import firedrake_biot as biot

HEIGHT, LOAD, DAY = 10.0, 1e5, 86400.0
CLAY = {"youngs_modulus": 3e7, "poisson_ratio": 0.3, "permeability": 1e-16, "viscosity": 1e-3}
LEFT, RIGHT, BASE, TOP = 1, 2, 3, 4

options = parse(__doc__)
mesh = biot.mesh_hierarchy(RectangleMesh(1, 10, 1, HEIGHT), 2 if options.small else 3)[-1]
conditions = [
    biot.Displacement((0, 0), BASE),
    biot.Roller((LEFT, RIGHT)),
    biot.Traction((0, -LOAD), TOP),
    biot.Pressure(0, TOP),
]
solver = biot.BiotSolver(biot.BiotProblem(mesh, biot.Material(**CLAY), conditions))
exact = biot.exact.Terzaghi(**CLAY, height=HEIGHT, load=LOAD)

figure = Figure(figsize=(6, 4), layout="constrained")
axes = figure.subplots()
points = np.linspace((0.5, 0), (0.5, HEIGHT), 21)
curve = np.linspace((0.5, 0), (0.5, HEIGHT), 200)
error = 0.0
for days in (3, 10, 30, 100, 300):
    solver.run(days * DAY, tolerance=3e-3)
    pressures = np.array([solver.probe(point)["pressure"] for point in points])
    error = max(error, abs(pressures - exact.pressure(points, solver.time)).max() / LOAD)
    axes.plot(exact.pressure(curve, solver.time) / 1e3, curve[:, 1], "k", linewidth=0.7)
    axes.plot(pressures / 1e3, points[:, 1], ".", label=f"{days} days")
PETSc.Sys.Print(f"The pressure is within {error:.2%} of the load from Terzaghi's series.")

axes.set(title="Terzaghi's column, and the series", xlabel="pressure (kPa)", ylabel="height (m)")
figure.legend(loc="outside right center")
if mesh.comm.rank == 0:
    options.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(options.output / "terzaghi.png", dpi=100)
    print(f"Wrote {options.output}/terzaghi.png")
