"""A pumping test in a leaky aquifer, in axisymmetry.

As the aquifer drains it contracts towards the well, and drags the clay above it along. That
squeezes the clay, whose pressure rises for days before the drawdown reaches it: the Noordbergum
effect, which a model of flow alone cannot show.
"""

import numpy as np
from firedrake import RectangleMesh
from firedrake.petsc import PETSc
from matplotlib.figure import Figure
from options import parse

import firedrake_biot as biot

WELL_RADIUS, REACH = 0.1, 5000.0
AQUIFER_TOP, SURFACE = 20.0, 40.0
RATE = 0.02  # m³/s
WATER = {"viscosity": 1e-3, "biot_modulus": 7e9}
SAND = {"youngs_modulus": 8e7, "poisson_ratio": 0.25, "permeability": 2e-11, **WATER}
CLAY = {"youngs_modulus": 2e7, "poisson_ratio": 0.3, "permeability": 1e-15, **WATER}
METRE_OF_HEAD = 9810.0

options = parse(__doc__)

# The rings widen with the radius, since the drawdown goes with its logarithm.
columns, rows = (30, 8) if options.small else (80, 40)
mesh = RectangleMesh(columns, rows, 1, SURFACE)
radii = mesh.coordinates.dat.data[:, 0]
radii[:] = WELL_RADIUS * (REACH / WELL_RADIUS) ** radii
mesh = biot.name_parts(
    mesh,
    boundaries={"screen": lambda r, z: (r < 1.01 * WELL_RADIUS) & (z < AQUIFER_TOP + 0.01)},
    regions={"sand": lambda r, z: z < AQUIFER_TOP, "clay": lambda r, z: z > AQUIFER_TOP},
)
CASING, FAR, BASE, TOP = 1, 2, 3, 4

conditions = [
    biot.Roller((CASING, FAR, BASE)),
    biot.Flux(RATE / (2 * np.pi * WELL_RADIUS * AQUIFER_TOP), "screen"),
    biot.Pressure(0, (FAR, TOP)),
]
materials = {"sand": biot.Material(**SAND), "clay": biot.Material(**CLAY)}
solver = biot.BiotSolver(biot.BiotProblem(mesh, materials, conditions, axisymmetric=True))

piezometers = {"aquifer": (20, 10), "clay, 5 m up": (20, 25), "clay, 10 m up": (20, 30)}
history = solver.run(times=np.geomspace(10, 1e6, 16 if options.small else 61), probes=piezometers)
history.save_csv(options.output / "pumping_test.csv")
heads = {name: history[f"{name} pressure"][1:] / METRE_OF_HEAD for name in piezometers}
times = history.times[1:]
theis = biot.exact.Theis(**SAND, rate=-RATE, thickness=AQUIFER_TOP, axisymmetric=True)
confined = theis.pressure(piezometers["aquifer"], times) / METRE_OF_HEAD
rise = max(heads[name].max() for name in piezometers)
PETSc.Sys.Print(f"The well takes {solver.boundary_flow('screen'):.4f} m³/s.")
PETSc.Sys.Print(f"The head in the clay rises by up to {100 * rise:.1f} cm before it falls.")

figure = Figure(figsize=(8, 3.2), layout="constrained")
left, right = figure.subplots(1, 2)
left.semilogx(times, confined, "k", linewidth=0.7, label="Theis, with no leakage")
left.semilogx(times, heads["aquifer"], ".", label="computed")
left.set(title="In the aquifer, 20 m from the well", xlabel="time (s)", ylabel="head (m)")
for name in list(piezometers)[1:]:
    right.semilogx(times, heads[name], label=name)
right.axhline(0, color="k", linewidth=0.7)
right.set(title="In the clay above", xlabel="time (s)", ylim=(-3 * rise, 1.5 * rise))
left.legend()
right.legend()
if mesh.comm.rank == 0:
    figure.savefig(options.output / "pumping_test.png", dpi=100)
    print(f"Wrote pumping_test.png and pumping_test.csv in {options.output}/")
