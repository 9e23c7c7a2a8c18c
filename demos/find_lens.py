"""Find a hidden lens of clay in a section of sand, from a pumping test and the surface's motion.

Three lines of wells pump in turn. Ten piezometers and a survey of the surface are read after each.
The data are synthetic: they are made on a finer mesh, and noise is added.
"""

import firedrake as fd
import numpy as np
from firedrake.adjoint import (
    Control,
    ReducedFunctional,
    continue_annotation,
    pause_annotation,
)
from firedrake.petsc import PETSc
from firedrake.pyplot import tripcolor
from matplotlib.figure import Figure
from options import parse
from pyadjoint.reduced_functional_numpy import ReducedFunctionalNumPy
from scipy.optimize import Bounds, minimize

import firedrake_biot as biot

WIDTH, DEPTH, SAND, HOUR = 120.0, 40.0, 1e-12, 3600.0
PIEZOMETERS = [(x, y) for x in (30, 50, 65, 80, 100) for y in (13, 27)]
WELLS, SPELL = [(40, 10), (70, 10), (90, 10)], 6 * HOUR
PRESSURE_NOISE, SURVEY_NOISE, ROUGHNESS = 1e3, 5e-4, 0.3
SIDES, BASE, TOP = (1, 2), 3, 4

options = parse(__doc__)
rows = 4 if options.small else 12
mesh, finer = biot.mesh_hierarchy(fd.RectangleMesh(3 * rows, rows, WIDTH, DEPTH), 1)


def lens(mesh):
    """The decimal logarithm of the true permeability, over that of the sand."""
    x, y = fd.SpatialCoordinate(mesh)
    return -1.5 * fd.exp(-((((x - 68) / 20) ** 2 + ((y - 20) / 5) ** 2) ** 2))


def pumping_test(mesh, decades):
    """Yield a solver at the end of each well's spell."""
    ground = biot.Material(
        youngs_modulus=5e7,
        poisson_ratio=0.3,
        permeability=SAND * fd.exp(np.log(10) * decades),
        viscosity=1e-3,
    )
    wells = [
        biot.Well(biot.LoadTable(SPELL * (turn + np.array([0, 0, 1, 1])), [0, -2e-4, -2e-4, 0]), at)
        for turn, at in enumerate(WELLS)
    ]
    conditions = [biot.Roller(SIDES), biot.Displacement((0, 0), BASE), biot.Pressure(0, TOP)]
    solver = biot.BiotSolver(biot.BiotProblem(mesh, ground, conditions, wells=wells))
    for _ in WELLS:
        solver.run(solver.time + SPELL, dt=SPELL / 2)
        yield solver


def piezometers(solver):
    return [solver.probe(point)["pressure"] for point in PIEZOMETERS]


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
    for computed, measured in zip(piezometers(solver), pressures, strict=True):
        misfit += ((computed - measured) / PRESSURE_NOISE) ** 2
    misses = (solver.displacement[1] - survey) / SURVEY_NOISE
    misfit += fd.assemble(misses**2 / spacing * fd.ds(TOP))
# Total variation allows sharp edges, and the second term keeps the sand where the data are silent.
variation = fd.sqrt(fd.inner(fd.grad(decades), fd.grad(decades)) + 1e-4)
penalty = fd.assemble((ROUGHNESS * variation + 0.003 * decades**2) * fd.dx(degree=2))
objective = misfit + penalty
pause_annotation()

control = Control(decades, riesz_map="l2")  # SciPy takes the derivative by each coefficient
reduced = ReducedFunctionalNumPy(ReducedFunctional(objective, control))
fit = minimize(
    lambda values: (reduced(values), reduced.derivative()),
    reduced.get_controls(),
    jac=True,
    method="L-BFGS-B",
    bounds=Bounds(-3, 1),
    options={"maxiter": 8 if options.small else 80, "maxcor": 40},
)
(found,), reduction = reduced.set_local([fd.Function(linear)], fit.x), fit.fun / objective
expected = fd.Function(linear).interpolate(lens(mesh))
error = fd.norm(found - expected) / fd.norm(expected)
PETSc.Sys.Print(f"The objective fell to {reduction:.2%}, and the error in log k to {error:.0%}.")

if mesh.comm.size == 1:  # Firedrake draws only what one rank has
    options.output.mkdir(parents=True, exist_ok=True)
    figure = Figure(figsize=(8, 1.9), layout="constrained")
    truth = fd.Function(fd.FunctionSpace(finer, "CG", 1)).interpolate(lens(finer))
    panels = figure.subplots(1, 2, sharey=True)
    for axes, field, title in zip(panels, (truth, found), ("The truth", "The fit"), strict=True):
        colours = tripcolor(field, axes=axes, vmin=-1.5, vmax=0.25)
        axes.plot(*np.transpose(PIEZOMETERS), "wo", markeredgecolor="k")
        axes.plot(*np.transpose(WELLS), "rv", markeredgecolor="k")
        axes.set(title=title, aspect="equal", xlabel="x (m)", xlim=(0, WIDTH), ylim=(0, DEPTH))
    figure.colorbar(colours, ax=panels, label="log₁₀ k / k of sand", shrink=0.7)
    figure.savefig(options.output / "find_lens.png", dpi=100)
    print(f"Wrote find_lens.png in {options.output}/")
