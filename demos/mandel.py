"""Mandel's slab, squeezed by a rigid plate whose motion is a result.

The drained side softens first and sheds its load on the centre, whose pressure rises before it
falls. The mesh is a quarter of the slab.
"""

from firedrake import RectangleMesh
from firedrake.petsc import PETSc
from matplotlib.figure import Figure
from options import parse

import firedrake_biot as biot

THICKNESS = 0.1
ROCK = {
    "youngs_modulus": 1.8,
    "poisson_ratio": 0.2,
    "permeability": 1.5,
    "viscosity": 1.0,
    "biot_coefficient": 0.6,
    "biot_modulus": 1 / 0.2125,
}
AXIS, SIDE, MIDPLANE, PLATE = 1, 2, 3, 4

options = parse(__doc__)
mesh = biot.mesh_hierarchy(RectangleMesh(10, 1, 1, THICKNESS), 2 if options.small else 3)[-1]
conditions = [biot.Roller((AXIS, MIDPLANE)), biot.RigidPlate(1, PLATE), biot.Pressure(0, SIDE)]
solver = biot.BiotSolver(biot.BiotProblem(mesh, biot.Material(**ROCK), conditions))

solver.step(0)
history = solver.run(
    times=(0.002, 0.03, 0.11, 0.35),
    tolerance=3e-3,
    probes={"centre": (0, 0)},
    monitor=lambda solver: {"plate displacement": solver.normal_displacement(PLATE)},
)
history.save_csv(options.output / "mandel.csv")

exact = biot.exact.Mandel(**ROCK, half_width=1, load=1)
series = {
    "centre pressure": exact.pressure((0, 0), history.times),
    "plate displacement": exact.displacement((0, THICKNESS), history.times)[:, 1],
}
figure = Figure(figsize=(8, 3.2), layout="constrained")
for axes, (name, expected) in zip(figure.subplots(1, 2), series.items(), strict=True):
    error = abs(history[name] / expected - 1).max()
    PETSc.Sys.Print(f"The {name} is within {error:.2%} of Mandel's series.")
    axes.semilogx(history.times[1:], expected[1:], "k", linewidth=0.7, label="series")
    axes.semilogx(history.times[1:], history[name][1:], ".", label="computed")
    axes.set(title=f"Mandel: {name}", xlabel="time", xlim=(1e-4, 0.5))
axes.legend()
if mesh.comm.rank == 0:
    figure.savefig(options.output / "mandel.png", dpi=100)
    print(f"Wrote mandel.png and mandel.csv in {options.output}/")
