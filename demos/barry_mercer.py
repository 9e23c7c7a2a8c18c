"""Barry and Mercer's pulsating well, in a drained square whose walls move only in and out."""

import numpy as np
from firedrake import Constant, UnitSquareMesh, sin
from firedrake.petsc import PETSc
from matplotlib.figure import Figure
from options import parse

import firedrake_biot as biot

SOIL = {"youngs_modulus": 1e5, "poisson_ratio": 0.4, "permeability": 1e-2, "viscosity": 1.0}

options = parse(__doc__)
exact = biot.exact.BarryMercer(**SOIL, well=(0.25, 0.25))
c, t = exact.consolidation_coefficient, Constant(0)
mesh = biot.mesh_hierarchy(UnitSquareMesh(4, 4), 3 if options.small else 4)[-1]
problem = biot.BiotProblem(
    mesh,
    biot.Material(**SOIL),
    [biot.TangentialDisplacement((0, 0), "on_boundary"), biot.Pressure(0, "on_boundary")],
    wells=[biot.Well(2 * c * sin(c * t), exact.well)],
    time=t,
)
solver = biot.BiotSolver(problem, scheme="sdirk2")
solver.run(np.pi / 2 / c, dt=np.pi / 20 / c)

# Along the diagonal, but not next to the well, where the pressure is infinite.
along = np.array([x for x in np.linspace(0, 1, 41) if abs(x - 0.25) > 0.04])
points = np.column_stack([along, along])
curve = np.linspace((0, 0), (1, 1), 200)
probes = [solver.probe(point) for point in points]
figure = Figure(figsize=(11, 3.2), layout="constrained")
field, *graphs = figure.subplots(1, 3)
errors = {}
for axes, name in zip(graphs, ("pressure", "displacement"), strict=True):
    computed = np.array([probe[name] for probe in probes]).reshape(len(along), -1)[:, 0]
    expected = getattr(exact, name)(points, solver.time).reshape(len(along), -1)[:, 0]
    errors[name] = abs(computed - expected).max() / abs(expected).max()
    PETSc.Sys.Print(f"The {name} is within {errors[name]:.2%} of Barry and Mercer's series.")
    series = getattr(exact, name)(curve, solver.time).reshape(len(curve), -1)[:, 0]
    axes.plot(curve[:, 0], series, "k", linewidth=0.7, label="series")
    axes.plot(along, computed, ".", label="computed")
    axes.set(title=f"{name.capitalize()} on the diagonal", xlabel="x = y")
axes.legend()
biot.plot_field(solver.pressure, axes=field)
if mesh.comm.rank == 0:
    options.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(options.output / "barry_mercer.png", dpi=100)
    print(f"Wrote {options.output}/barry_mercer.png")
