"""A strip footing settles on clay for thirty years. Units are SI.

The mesh is the right half of the ground, 20 m by 10 m. The footing is 4 m wide and lets no water
through. Pressures are counted from the hydrostatic one, so gravity drops out.
"""

from pathlib import Path

import numpy as np
from firedrake.petsc import PETSc
from matplotlib.figure import Figure
from options import parse

import firedrake_biot as biot

DAY = 86400.0

options = parse(__doc__)
mesh = biot.read_mesh(Path(__file__).parent / "meshes/footing.msh", 1 if options.small else 3)
clay = biot.Material.from_porosity(
    youngs_modulus=1e7,
    poisson_ratio=0.3,
    permeability=1e-16,
    viscosity=1e-3,
    porosity=0.45,
    fluid_compressibility=4.5e-10,
)
conditions = [
    biot.Displacement((0, 0), "base"),
    biot.Roller(("axis", "side")),
    biot.Traction((0, -1e5), "footing"),
    biot.Pressure(0, "surface"),
]
solver = biot.BiotSolver(biot.BiotProblem(mesh, clay, conditions))
PETSc.Sys.Print(solver)

times = DAY * np.geomspace(0.1, 1e4, 12 if options.small else 41)
series = biot.ParaViewSeries(options.output / "footing.pvd", overwrite=True)


def settlement(solver):
    return {"settlement (mm)": -1e3 * solver.normal_displacement("footing")}


history = solver.run(10 * DAY, times=times, output=series, monitor=settlement)
early_pressure = solver.pressure.copy(deepcopy=True)
solver.run(times=times, output=series, monitor=settlement, history=history)
history.save_csv(options.output / "footing.csv")

days, settled = history.times[1:] / DAY, history["settlement (mm)"][1:]
iterations = history["iterations"][1:]
PETSc.Sys.Print(
    f"Settlement: {settled[0]:.1f} mm after {days[0]:g} days, {settled[-1]:.1f} mm after "
    f"{days[-1]:g} days.\nIterations: {iterations.min():g} to {iterations.max():g} in each of "
    f"{len(days)} steps."
)

figure = Figure(figsize=(10, 3.2), layout="constrained")
left, right = figure.subplots(1, 2, width_ratios=(3, 2))
early_pressure /= 1e3
biot.plot_field(early_pressure, axes=left, label="pore pressure (kPa)")
left.set(title="After 10 days", xlabel="x (m)", ylabel="y (m)")
right.semilogx(days, settled, ".-")
right.set(title="Mean settlement of the footing", xlabel="time (days)", ylabel="mm")
right.invert_yaxis()
if mesh.comm.rank == 0:
    figure.savefig(options.output / "footing.png", dpi=100)
    print(f"Wrote footing.png, footing.csv and footing.pvd (for ParaView) in {options.output}/")
