"""A well drains a layered reservoir in a dome for five years, and the ground above it sinks.

The model comes as reservoir models do: a .vtu file of flat, warped hexahedra, with a permeability
in each cell, a shale that pinches out, and no named boundaries. The demo writes that file first.
Pressures are changes from the initial state. Units are SI.
"""

import meshio
import numpy as np
from firedrake import COMM_WORLD
from firedrake.petsc import PETSc
from matplotlib.collections import PolyCollection
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from options import parse
from scipy.ndimage import gaussian_filter

import firedrake_biot as biot

YEAR, REACH, DEPTH = 365 * 86400.0, 2000.0, 1200.0
COVER, SAND, SHALE, BASEMENT = 1, 2, 3, 4


def write_model(path, columns, cuts):
    """Write a grid of columns, whose layers are each cut into `cuts` cells."""
    even = np.linspace(-1, 1, columns + 1)
    graded = REACH * even * (0.4 + 0.6 * abs(even))
    x, y = np.meshgrid(graded, graded, indexing="ij")
    cap = -700 + 180 * np.exp(-((x / 1300) ** 2) - (y / 800) ** 2) + 25 * np.sin(x * y / 8e5)
    shale = 20 * np.clip(0.5 - x / 1500, 0, 1)  # which is gone east of x = 750
    horizons = [0 * x, cap, cap - 40, cap - 40 - shale, cap - 90 - shale, 0 * x - DEPTH]
    steps = np.linspace(0, 1, cuts + 1)[1:]
    layers = zip(horizons, horizons[1:], strict=False)
    z = np.array([0 * x, *(top + step * (base - top) for top, base in layers for step in steps)])
    points = np.stack(np.broadcast_arrays(x, y, z), axis=-1).reshape(-1, 3)
    index = np.arange(len(points)).reshape(z.shape)
    low, high = slice(-1), slice(1, None)
    square = [(low, low), (high, low), (high, high), (low, high)]
    cells = np.stack([index[k, i, j] for k in (high, low) for i, j in square], axis=-1)

    rock = np.repeat([COVER, SAND, SHALE, SAND, BASEMENT], cuts * columns**2)
    noise = np.random.default_rng(1).normal(size=cells.shape[:3])
    noise = gaussian_filter(noise, (0.5, columns / 16, columns / 16)).ravel()
    typical = np.select([rock == SAND, rock == SHALE], [1e-13, 1e-18], 1e-17)
    arrays = {"MaterialIDs": [rock], "PERM": [typical * 10 ** (0.5 * noise / noise.std())]}
    path.parent.mkdir(parents=True, exist_ok=True)
    meshio.write_points_cells(path, points, {"hexahedron": cells.reshape(-1, 8)}, cell_data=arrays)


options = parse(__doc__)
path = options.output / "reservoir_model.vtu"
if COMM_WORLD.rank == 0:
    write_model(path, columns=4 if options.small else 20, cuts=1 if options.small else 2)

mesh = biot.read_mesh(
    path,
    boundaries={
        "surface": lambda x, y, z: z > -1,
        "base": lambda x, y, z: z < 1 - DEPTH,
        "sides": lambda x, y, z: (abs(x) > REACH - 1) | (abs(y) > REACH - 1),
    },
)
PETSc.Sys.Print(biot.describe(mesh))
permeability = biot.cell_data(mesh, "PERM")
rocks = {
    tag: biot.Material(
        youngs_modulus=stiffness,
        poisson_ratio=0.25,
        permeability=permeability,
        viscosity=1e-3,
        biot_modulus=5e9,
    )
    for tag, stiffness in {COVER: 1e9, SAND: 2e9, SHALE: 1e9, BASEMENT: 1e10}.items()
}
conditions = [
    biot.Displacement((0, 0, 0), "base"),
    biot.Roller("sides"),
    biot.Pressure(0, ("surface", "sides")),
]
well = biot.Well(-0.02, (20, 10, -600))
solver = biot.BiotSolver(biot.BiotProblem(mesh, rocks, conditions, wells=[well]))
history = solver.run(
    5 * YEAR,
    dt=(2.5 if options.small else 0.5) * YEAR,
    probes={"above the well": (0, 0, 0)},
    output=biot.ParaViewSeries(options.output / "reservoir.pvd", overwrite=True),
)

grid = REACH * np.linspace(-1, 1, 5 if options.small else 21)
surface = np.array([(x, y, 0) for x in grid for y in grid])
sinking = np.array([-1e3 * solver.probe(point)["displacement"][2] for point in surface])
PETSc.Sys.Print(
    f"The ground sinks by up to {sinking.max():.1f} mm.\n"
    f"Iterations: at most {history['iterations'].max():g}."
)

# The section shows the facets that lie in the plane y = 0, each with the value of its cell.
corners = mesh.coordinates.dat.data_ro_with_halos[mesh.coordinates.cell_node_map().values]
in_plane = corners[:, :, 1] == 0
touches = in_plane.sum(axis=1) == 3
triangles = corners[touches][in_plane[touches]].reshape(-1, 3, 3)[:, :, ::2]
triangles = np.concatenate(mesh.comm.allgather(triangles))
values = np.concatenate(mesh.comm.allgather(permeability.dat.data_ro[touches]))

figure = Figure(figsize=(9, 3.5), layout="constrained")
left, right = figure.subplots(1, 2, width_ratios=(1.3, 1))
section = left.add_collection(PolyCollection(triangles, array=values, norm=LogNorm(), ec="face"))
figure.colorbar(section, label="permeability (m²)")
left.set(title="A section of the model", xlabel="x (m)", ylabel="z (m)")
left.set(xlim=(-REACH, REACH), ylim=(-DEPTH, 0))
contours = right.tricontourf(surface[:, 0], surface[:, 1], sinking, 12)
figure.colorbar(contours, label="subsidence (mm)")
right.set(title="The ground after five years", xlabel="x (m)", ylabel="y (m)", aspect="equal")
if mesh.comm.rank == 0:
    figure.savefig(options.output / "reservoir.png", dpi=100)
    print(f"Wrote reservoir.png and reservoir.pvd (for ParaView) in {options.output}/")
