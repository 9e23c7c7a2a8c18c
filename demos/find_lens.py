"""Find a hidden lens of clay in a section of sand, from a pumping test and the surface's motion.

Two lines of wells pump in turn. Six piezometers and a survey of the surface are read four times.
The data are synthetic: they are made on a finer mesh, and noise is added.
"""

import firedrake as fd
import numpy as np
from firedrake.adjoint import (
    Control,
    ReducedFunctional,
    continue_annotation,
    minimize,
    pause_annotation,
)
from firedrake.petsc import PETSc
from firedrake.pyplot import tripcolor
from matplotlib.figure import Figure
from options import parse

import firedrake_biot as biot

WIDTH, DEPTH, SAND, HOUR = 120.0, 40.0, 1e-12, 3600.0
PIEZOMETERS = [(x, y) for x in (46.0, 61.0, 76.0) for y in (11.0, 31.0)]
TIMES = np.array([0.25, 1, 1.25, 2]) * HOUR
PRESSURE_NOISE, SURVEY_NOISE, ROUGHNESS = 200.0, 2e-5, 0.5
SIDES, BASE, TOP = (1, 2), 3, 4

options = parse(__doc__)
rows = 4 if options.small else 12
mesh, finer = biot.mesh_hierarchy(fd.RectangleMesh(3 * rows, rows, WIDTH, DEPTH), 1)


def lens(mesh):
    """The decimal logarithm of the true permeability, over that of the sand."""
    x, y = fd.SpatialCoordinate(mesh)
    return -1.5 * fd.exp(-((((x - 68) / 20) ** 2 + ((y - 22) / 5) ** 2) ** 2))


def pumping_test(mesh, decades):
    """Yield a solver at each of the `TIMES`."""
    ground = biot.Material(
        youngs_modulus=5e7,
        poisson_ratio=0.3,
        permeability=SAND * fd.exp(np.log(10) * decades),
        viscosity=1e-3,
    )
    wells = [
        biot.Well(biot.LoadTable([HOUR, HOUR], rates), (x, 6))
        for x, rates in ((36, (-2e-4, 0)), (86, (0, -2e-4)))
    ]
    conditions = [biot.Roller(SIDES), biot.Displacement((0, 0), BASE), biot.Pressure(0, TOP)]
    solver = biot.BiotSolver(biot.BiotProblem(mesh, ground, conditions, wells=wells))
    for time in TIMES:
        solver.run(time, dt=HOUR / 4)
        yield solver


def piezometers(solver):
    return np.array([solver.probe(point)["pressure"] for point in PIEZOMETERS])


linear, random, data = fd.FunctionSpace(mesh, "CG", 1), np.random.default_rng(0), []
for site in pumping_test(finer, lens(finer)):
    survey = fd.Function(linear)
    fd.inject(
        fd.Function(fd.FunctionSpace(finer, "CG", 1)).interpolate(site.displacement[1]), survey
    )
    survey.dat.data[:] += random.normal(0, SURVEY_NOISE, survey.dat.data.shape)
    data.append((mesh.comm.bcast(random.normal(piezometers(site), PRESSURE_NOISE)), survey))

continue_annotation()
decades, misfit, spacing = fd.Function(linear), 0, DEPTH / rows
for solver, (pressures, survey) in zip(pumping_test(mesh, decades), data, strict=True):
    misfit += sum(((piezometers(solver) - pressures) / PRESSURE_NOISE) ** 2)
    misses = (solver.displacement[1] - survey) / SURVEY_NOISE
    misfit += fd.assemble(misses**2 / spacing * fd.ds(TOP))
# Total variation allows sharp edges, and the second term keeps the sand where the data are silent.
variation = fd.sqrt(fd.inner(fd.grad(decades), fd.grad(decades)) + 1e-4)
penalty = fd.assemble((ROUGHNESS * variation + 0.01 * decades**2) * fd.dx(degree=2))
objective = misfit + penalty
pause_annotation()

reduced = ReducedFunctional(objective, Control(decades))
limits = {"maxiter": 4 if options.small else 60}
found = minimize(reduced, method="L-BFGS-B", bounds=(-3, 1), options=limits)
reduction = reduced(found) / objective
error = fd.norm(found - lens(mesh)) / fd.norm(lens(mesh))
PETSc.Sys.Print(f"The objective fell to {reduction:.2%}, and the error in log k to {error:.0%}.")

if mesh.comm.size == 1:  # Firedrake draws only what one rank has
    options.output.mkdir(parents=True, exist_ok=True)
    figure = Figure(figsize=(8, 2.1), layout="constrained")
    truth = fd.Function(fd.FunctionSpace(finer, "CG", 1)).interpolate(lens(finer))
    panels = figure.subplots(1, 2, sharey=True)
    for axes, field, title in zip(panels, (truth, found), ("The truth", "The fit"), strict=True):
        colours = tripcolor(field, axes=axes, vmin=-1.5, vmax=0.25)
        axes.plot(*np.transpose(PIEZOMETERS), "wo", (36, 86), (6, 6), "rv", markeredgecolor="k")
        axes.set(title=title, aspect="equal", xlabel="x (m)", xlim=(0, WIDTH), ylim=(0, DEPTH))
    figure.colorbar(colours, ax=panels, label="log₁₀ k / k of sand", shrink=0.7)
    figure.savefig(options.output / "find_lens.png", dpi=100)
    print(f"Wrote find_lens.png in {options.output}/")
