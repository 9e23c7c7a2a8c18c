"""Fit the stiffness and the permeability of two layers of clay to a record of a preload.

The record is synthetic: this script makes it on a finer mesh with shorter steps, adds noise, and
writes it to a CSV file. Only that file reaches the fit.
"""

import numpy as np
from firedrake import Function, FunctionSpace, RectangleMesh, exp
from firedrake.adjoint import Control, ReducedFunctional, continue_annotation, pause_annotation
from firedrake.petsc import PETSc
from matplotlib.figure import Figure
from options import parse
from scipy.optimize import minimize

import firedrake_biot as biot

DAY = 86400.0
NAMES = ("upper E (Pa)", "upper k (m²)", "lower E (Pa)", "lower k (m²)")
TRUTH, GUESS = np.array([4e6, 2e-15, 9e6, 4e-16]), np.array([6e6, 1e-15, 6e6, 1e-15])
NOISE = {"settlement": 1e-3, "upper pressure": 1e3, "lower pressure": 1e3}
SIDES, BASE, TOP = (1, 2), 3, 4

options = parse(__doc__)


def preloaded(rows, logarithms):
    """A solver for 10 m of ground under 100 kPa, with the logarithms of its values over `GUESS`."""
    layers = {"upper": lambda x, y: y > 5, "lower": lambda x, y: y < 5}
    mesh = biot.name_parts(RectangleMesh(1, rows, 10 / rows, 10), regions=layers)
    controls = [Function(FunctionSpace(mesh, "R", 0), val=each) for each in logarithms]
    values = [guess * exp(control) for guess, control in zip(GUESS, controls, strict=True)]
    materials = {
        name: biot.Material(youngs_modulus=E, permeability=k, poisson_ratio=0.3, viscosity=1e-3)
        for name, (E, k) in {"upper": values[:2], "lower": values[2:]}.items()
    }
    conditions = [
        biot.Roller((*SIDES, BASE)),
        biot.NormalTraction(-1e5, TOP),
        biot.Pressure(0, TOP),
    ]
    problem = biot.BiotProblem(mesh, materials, conditions)
    return biot.BiotSolver(problem, scheme="sdirk2"), controls


def instruments(solver):
    return {
        "settlement": -solver.normal_displacement(TOP),
        "upper pressure": solver.probe((0, 7))["pressure"],
        "lower pressure": solver.probe((0, 2))["pressure"],
    }


days = np.geomspace(4, 1000, 5 if options.small else 12)
site, _ = preloaded(80, np.log(TRUTH / GUESS))
readings, random = biot.History(), np.random.default_rng(1)
for day in days:
    site.run(day * DAY, dt=(day * DAY - site.time) / 3)
    exact = instruments(site)
    readings.append(day, {name: random.normal(exact[name], NOISE[name]) for name in NOISE})
readings.save_csv(options.output / "record.csv")

days, *columns = np.loadtxt(options.output / "record.csv", delimiter=",", skiprows=1).T
record = dict(zip(NOISE, columns, strict=True))

continue_annotation()
solver, controls = preloaded(20, np.zeros(4))
first = solver.run(times=days * DAY, monitor=instruments)
misfit = sum(sum(((first[name][1:] - record[name]) / NOISE[name]) ** 2) for name in NOISE) / 2
pause_annotation()
reduced = ReducedFunctional(misfit, [Control(each) for each in controls])


def as_controls(numbers):
    return [Function(controls[0].function_space(), val=each) for each in numbers]


def as_numbers(derivatives):
    return np.array([each.dat.data_ro.item() for each in derivatives])


def misfit_and_gradient(logarithms):
    """The logarithm of the misfit, whose slope stays near one however poor the fit is."""
    value = float(reduced(as_controls(logarithms)))
    return np.log(value), as_numbers(reduced.derivative()) / value


fit = minimize(misfit_and_gradient, np.zeros(4), jac=True, method="BFGS", tol=0.1)
hessian = np.array([as_numbers(reduced.hessian(as_controls(unit))) for unit in np.eye(4)])
values = GUESS * np.exp(fit.x)
errors = values * np.linalg.inv(hessian).diagonal() ** 0.5
PETSc.Sys.Print(f"{fit.nfev} runs took chi² from {2 * misfit:.0f} to {2 * np.exp(fit.fun):.1f}.")
for name, value, error, truth in zip(NAMES, values, errors, TRUTH, strict=True):
    PETSc.Sys.Print(f"{name}: {value:.3g} ± {error:.1g}, and in truth {truth:.3g}")

fitted = preloaded(20, fit.x)[0].run(times=days * DAY, monitor=instruments)
figure = Figure(figsize=(8, 3.2), layout="constrained")
left, right = figure.subplots(1, 2)
for colour, (name, axes, unit) in enumerate(
    zip(NOISE, (left, right, right), (1e-3, 1e3, 1e3), strict=True)
):
    axes.semilogx(days, record[name] / unit, f"C{colour}o", markersize=4, label=name)
    axes.semilogx(days, fitted[name][1:] / unit, f"C{colour}-")
    axes.semilogx(days, first.columns(name)[name][1:] / unit, f"C{colour}:")
left.set(title="Record (dots), guess (dotted) and fit", xlabel="days", ylabel="settlement (mm)")
right.set(title="Two piezometers", xlabel="days", ylabel="excess pressure (kPa)")
left.invert_yaxis()
right.legend()
if solver.problem.mesh.comm.rank == 0:
    figure.savefig(options.output / "fit_layers.png", dpi=100)
    print(f"Wrote fit_layers.png and record.csv in {options.output}/")
