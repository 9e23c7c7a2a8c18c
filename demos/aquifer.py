"""A well pumps a sand aquifer under clay for a year, and the ground sinks into a bowl.

The mesh is a quarter of the site, with the well on its edge. The water table stays at the surface.
Units are SI.
"""

from pathlib import Path

import numpy as np
from firedrake import SpatialCoordinate
from firedrake.petsc import PETSc
from matplotlib.figure import Figure
from options import parse

import firedrake_biot as biot

DAY, WIDTH, WATER_WEIGHT = 86400.0, 600.0, 9810.0


def soil(youngs_modulus, permeability, density):
    return biot.Material.from_porosity(
        youngs_modulus=youngs_modulus,
        poisson_ratio=0.3,
        permeability=permeability,
        viscosity=1e-3,
        porosity=0.35,
        fluid_compressibility=4.5e-10,
        density=density,
        fluid_density=1000,
    )


options = parse(__doc__)
mesh = biot.read_mesh(Path(__file__).parent / "meshes/aquifer.msh", 1 if options.small else 2)
layers = {
    "cover": soil(6e7, 1e-13, 1900),
    "clay": soil(2e7, 1e-16, 1800),
    "aquifer": soil(2e8, 2e-12, 2000),
}
hydrostatic = -WATER_WEIGHT * SpatialCoordinate(mesh)[2]
rate = biot.LoadTable(DAY * np.array([0, 30, 360, 360]), np.array([0, -0.04, -0.04, 0]) / 4)
problem = biot.BiotProblem(
    mesh,
    layers,
    [
        biot.Displacement((0, 0, 0), "base"),
        biot.Roller(("symmetry", "far")),
        biot.Pressure(hydrostatic, ("surface", "far")),
    ],
    wells=[biot.Well(rate, (0, 0, -120))],
    gravity=(0, 0, -9.81),
)
solver = biot.BiotSolver(problem)
PETSc.Sys.Print(solver)
solver.equilibrate()

steps = {
    "dt": (90 if options.small else 30) * DAY,
    "probes": {"above the well": (0, 0, 0)},
    "output": biot.ParaViewSeries(options.output / "aquifer.pvd", overwrite=True),
}
history = solver.run(360 * DAY, **steps)
grid = WIDTH * np.linspace(0, 1, 13) ** 1.5
bowl = np.array([[solver.probe((x, y, 0))["displacement"][2] for x in grid] for y in grid])
solver.run(720 * DAY, **steps, history=history)
history.save_csv(options.output / "aquifer.csv")

sinking = -1e3 * history["above the well displacement"][:, 2]
PETSc.Sys.Print(
    f"The ground above the well sinks by {sinking.max():.1f} mm, of which {sinking[-1]:.1f} mm "
    f"remain a year after the pump stops.\nIterations: at most {history['iterations'].max():g}."
)

figure = Figure(figsize=(9, 3.5), layout="constrained")
left, right = figure.subplots(1, 2)
mirror, across = np.r_[12:0:-1, 0:13], np.r_[-grid[:0:-1], grid]
contours = left.contourf(across, across, -1e3 * bowl[mirror][:, mirror], 12)
figure.colorbar(contours, label="subsidence (mm)")
left.set(title="The bowl after a year", xlabel="x (m)", ylabel="y (m)", aspect="equal")
right.plot(history.times / DAY, sinking, ".-")
right.set(title="Subsidence above the well", xlabel="time (days)", ylabel="mm")
right.invert_yaxis()
if mesh.comm.rank == 0:
    figure.savefig(options.output / "aquifer.png", dpi=100)
    print(f"Wrote aquifer.png, aquifer.csv and aquifer.pvd (for ParaView) in {options.output}/")
