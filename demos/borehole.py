"""A horizontal borehole in level beds of shale, an hour after it is drilled.

The overburden exceeds the horizontal stress, so the rock beside the hole is squeezed and its
pressure rises, while that above the hole falls. The beds change how much, and how hard the
wall is pressed. The same hole in isotropic rock checks the mesh against a series.
"""

import numpy as np
from firedrake import RectangleMesh
from firedrake.petsc import PETSc
from matplotlib.figure import Figure
from options import parse

import firedrake_biot as biot

RADIUS, REACH, HOUR = 0.1, 10.0, 3600.0
HORIZONTAL, VERTICAL = -30e6, -45e6  # the total stresses
PORE_PRESSURE, MUD_PRESSURE = 18e6, 20e6
FLUID = {"viscosity": 1e-3, "biot_modulus": 12e9}
ISOTROPIC = {
    "youngs_modulus": 14e9,
    "poisson_ratio": 0.22,
    "permeability": 1e-20,
    "biot_coefficient": 0.8,
    **FLUID,
}
SHALE = biot.Material.transversely_isotropic(
    youngs_modulus=20e9,
    poisson_ratio=0.18,
    axial_youngs_modulus=9e9,
    axial_poisson_ratio=0.2,
    axial_shear_modulus=3e9,
    axis=(0, 1),
    permeability=np.diag([3e-20, 3e-21]),
    biot_coefficient=np.diag([0.7, 0.85, 0.7]),
    **FLUID,
)

options = parse(__doc__)

# A quarter of the section, with cells that grow with the distance from the hole.
rings, sectors = (48, 12) if options.small else (128, 40)
mesh = RectangleMesh(rings, sectors, 1, np.pi / 2)
outward, angle = mesh.coordinates.dat.data_ro.T
distance = RADIUS * (REACH / RADIUS) ** outward**1.5
mesh.coordinates.dat.data[:] = (distance * [np.cos(angle), np.sin(angle)]).T
WALL, FAR, PLANES = 1, 2, (3, 4)
conditions = [
    biot.NormalTraction(-MUD_PRESSURE, WALL),
    biot.Pressure(MUD_PRESSURE, WALL),
    biot.Displacement((0, 0), FAR),
    biot.Roller(PLANES),
]
distances, angles = RADIUS * np.linspace(1, 2.5, 31), np.radians(np.linspace(1, 89, 23))
lines = {"beside": np.outer(distances, [1, 0]), "above": np.outer(distances, [0, 1])}


def drill(material):
    """Return the pressure along each line, and the effective hoop stress around the wall."""
    carried = np.eye(3) * PORE_PRESSURE * material.biot_coefficient
    effective = np.diag([HORIZONTAL, VERTICAL, HORIZONTAL]) + carried
    problem = biot.BiotProblem(mesh, material, conditions, in_situ_stress=effective)
    solver = biot.BiotSolver(problem, scheme="sdirk2")
    solver.set_state(pressure=PORE_PRESSURE)
    solver.run(HOUR, dt=HOUR / 8)
    pressures = {name: [solver.probe(x)["pressure"] for x in line] for name, line in lines.items()}
    hoop = []
    for cos, sin in zip(np.cos(angles), np.sin(angles), strict=True):
        stress = solver.probe(1.02 * RADIUS * np.array([cos, sin]))["effective_stress"]
        hoop.append([-sin, cos, 0] @ stress @ [-sin, cos, 0])
    return pressures, np.array(hoop)


results = {"isotropic": drill(biot.Material(**ISOTROPIC)), "bedded": drill(SHALE)}
exact = biot.exact.DetournayCheng(
    **ISOTROPIC,
    radius=RADIUS,
    stress_xx=HORIZONTAL,
    stress_yy=VERTICAL,
    initial_pressure=PORE_PRESSURE,
    wall_pressure=MUD_PRESSURE,
)
series = {name: exact.pressure(line, HOUR) for name, line in lines.items()}
error = max(abs(results["isotropic"][0][name] - series[name]).max() for name in lines)
PETSc.Sys.Print(f"In isotropic rock the pressure is within {error / 1e6:.2f} MPa of the series.")

figure = Figure(figsize=(8, 3.2), layout="constrained")
left, right = figure.subplots(1, 2)
for colour, (rock, (pressures, hoop)) in zip(("C0", "C1"), results.items(), strict=True):
    for name, style in zip(lines, ("-", "--"), strict=True):
        values = np.array(pressures[name]) / 1e6
        left.plot(distances / RADIUS, values, colour + style, label=f"{rock}, {name}")
    right.plot(np.degrees(angles), -hoop / 1e6, colour, label=rock)
left.plot(distances[::2] / RADIUS, np.transpose(list(series.values()))[::2] / 1e6, "k.", ms=3)
left.set_ylim(bottom=7)
left.set(title="Pore pressure (MPa); dots: series", xlabel="distance from the centre, in radii")
right.set(title="Effective hoop compression (MPa)", xlabel="degrees from the horizontal")
left.legend(fontsize="small", ncols=2, loc="lower center")
right.legend()
if mesh.comm.rank == 0:
    options.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(options.output / "borehole.png", dpi=100)
    print(f"Wrote borehole.png in {options.output}/")
