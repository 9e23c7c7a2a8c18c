"""An embankment, built in three stages on soft clay.

The clay stiffens and tightens as it consolidates. A linear clay with the stiffness and the
permeability that this one starts with settles nearly twice as much. Their pressures are alike,
because the stiffening and the tightening nearly cancel in the rate of consolidation.
The fill acts as a pressure on the ground. The clay never fails here, so check stability elsewhere.
"""

import numpy as np
from firedrake import RectangleMesh, SpatialCoordinate, max_value, min_value
from firedrake.petsc import PETSc
from matplotlib.figure import Figure
from options import parse

import firedrake_biot as biot

DAY = 86400.0
HALF_WIDTH, DEPTH, CREST, TOE = 40.0, 10.0, 7.5, 15.0
VOID_RATIO, COMPRESSION_INDEX, PERMEABILITY = 1.5, 0.45, 1e-15
OVERBURDEN = 2e4  # of a sand blanket, which also drains the clay
GROUND = {"poisson_ratio": 0.3, "viscosity": 1e-3, "density": 1600, "fluid_density": 1000}
AXIS, FAR, BASE, TOP = 1, 2, 3, 4

options = parse(__doc__)
mesh = biot.mesh_hierarchy(RectangleMesh(16, 4, HALF_WIDTH, DEPTH), 1 if options.small else 3)[-1]
x, y = SpatialCoordinate(mesh)

stages = np.array([0, 30, 230, 260, 460, 490]) * DAY
height = biot.LoadTable(stages, [0, 2, 2, 4, 4, 6])
fill = 2e4 * height * min_value(max_value((TOE - x) / (TOE - CREST), 0), 1)
conditions = [
    biot.Roller((AXIS, FAR)),
    biot.Displacement((0, 0), BASE),
    biot.Pressure(0, TOP),
    biot.Pressure(9810 * DEPTH, BASE),
    load := biot.NormalTraction(-OVERBURDEN - fill, TOP),
]

clay = biot.Material.from_compression_index(
    compression_index=COMPRESSION_INDEX,
    recompression_index=COMPRESSION_INDEX / 6,
    void_ratio=VOID_RATIO,
    permeability=biot.e_log_k(permeability=PERMEABILITY, void_ratio=VOID_RATIO, change_index=0.6),
    **GROUND,
)
vertical_stress = OVERBURDEN + 600 * 9.81 * (DEPTH - y)
confined_modulus = np.log(10) * (1 + VOID_RATIO) * vertical_stress / COMPRESSION_INDEX
linear = biot.Material(
    youngs_modulus=confined_modulus * 1.3 * 0.4 / 0.7, permeability=PERMEABILITY, **GROUND
)

times = np.concatenate([np.arange(0, 700, 50 if options.small else 10), np.arange(700, 2001, 100)])
points = {"surface": (0, DEPTH), "middle": (0, DEPTH / 2)}
histories = {}
for name, material in {"soft clay": clay, "linear": linear}.items():
    problem = biot.BiotProblem(mesh, material, conditions, gravity=(0, -9.81))
    solver = biot.BiotSolver(problem, scheme="sdirk2")
    solver.equilibrate(including=load)
    histories[name] = history = solver.run(times=times * DAY, probes=points)
    PETSc.Sys.Print(f"{name}: settles {-history['surface displacement'][-1, 1]:.2f} m.")
histories["soft clay"].save_csv(options.output / "embankment.csv")
newton = histories["soft clay"]["newton_iterations"][1:]
PETSc.Sys.Print(f"Newton's method took {newton.mean():.1f} iterations on average.")

figure = Figure(figsize=(8, 3.2), layout="constrained")
left, right = figure.subplots(1, 2)
for (name, history), style in zip(histories.items(), ("-", "--"), strict=True):
    days, pressure = history.times / DAY, history["middle pressure"]
    left.plot(days, history["surface displacement"][:, 1], style, label=name)
    right.plot(days, (pressure - pressure[0]) / 1e3, style)
left.set(title="The ground under the crest", xlabel="days", ylabel="displacement (m)")
right.set(title="In the middle of the clay", xlabel="days", ylabel="excess pressure (kPa)")
left.legend()
if mesh.comm.rank == 0:
    figure.savefig(options.output / "embankment.png", dpi=100)
    print(f"Wrote embankment.png and embankment.csv in {options.output}/")
