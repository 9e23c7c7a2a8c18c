"""Bad input gets an error of ours, on every rank, that names the value and the remedy.

Meshes, tags, checkpoints and the arguments of a run are tested beside their own modules.
"""

import re
import warnings

import firedrake as fd
import numpy as np
import pytest
from checks import solved
from ground import ROCK, box, cell_centres, column, confined

import firedrake_biot as biot


def rock(**changes):
    return biot.Material(**ROCK | changes)


def posed(material=None, bcs=(), **loads):
    return biot.BiotProblem(box(2, 1), material or rock(), [*confined(2), *bcs], **loads)


def spoilt(good, bad):
    """A field that is `bad` in one corner cell, which only one rank owns."""
    mesh, shape = box(2, 1), np.shape(good)
    space = fd.TensorFunctionSpace if shape else fd.FunctionSpace
    field = fd.Function(space(mesh, "DG", 0))
    field.dat.data[:] = good
    field.dat.data[cell_centres(mesh).sum(axis=1) < 0.25] = bad
    return field


def negative_at_a_vertex():
    """A continuous field whose mean is positive in every cell."""
    mesh = box(2, 1)
    field = fd.Function(fd.FunctionSpace(mesh, "CG", 1))
    field.dat.data[:] = np.where(mesh.coordinates.dat.data_ro.any(axis=1), 1, -0.5)
    return field


def spoilt_between_steps():
    modulus = spoilt(1.0, 1.0)
    solver = solved(posed(rock(youngs_modulus=modulus)))
    modulus.assign(spoilt(1.0, -2.0))
    solver.step(1)


def stepped(dt=1, **options):
    return solved(column(box(2, 1)), options, dt)


def elsewhere():
    return fd.Function(fd.FunctionSpace(box(2, 2), "DG", 0)).assign(1)


UNIT, SKEW, SADDLE = np.eye(2), [[1, 0.5], [0, 1]], [[1, 2], [2, 1]]

# A part of each message, and a mistake that must raise it.
MISTAKES = {
    "youngs_modulus takes the value -1, but must be positive": lambda: rock(youngs_modulus=-1),
    "youngs_modulus takes the value inf": lambda: rock(youngs_modulus=np.inf),
    "viscosity takes the value nan": lambda: rock(viscosity=np.nan),
    "0.4999999 is safe": lambda: rock(poisson_ratio=0.5),
    "below 0.5 by 1e-9": lambda: rock(poisson_ratio=0.5 - 1e-13),
    "poisson_ratio takes the value -1,": lambda: rock(poisson_ratio=-1),
    "For a tight layer, a tiny value": lambda: rock(permeability=0),
    "biot_coefficient takes the value 1.5": lambda: rock(biot_coefficient=1.5),
    "math.inf for an incompressible constituent": lambda: rock(biot_modulus=0),
    "fluid_density takes the value -1": lambda: rock(fluid_density=-1),
    "viscosity is '1e-3'": lambda: rock(viscosity="1e-3"),
    "of shape (2,). Give a scalar, or a 2 x 2": lambda: rock(permeability=(1, 2)),
    "which is not symmetric": lambda: rock(permeability=SKEW),
    "which is not positive definite": lambda: rock(permeability=-UNIT),
    "shape (3, 3) on a 2D mesh": lambda: posed(rock(permeability=np.eye(3))),
    "poisson_ratio takes the value 0.6,": lambda: posed(rock(poisson_ratio=fd.Constant(0.6))),
    "youngs_modulus takes the value nan": lambda: posed(rock(youngs_modulus=spoilt(1, np.nan))),
    "permeability takes the value -3,": lambda: posed(rock(permeability=spoilt(1, -3))),
    "[0.0, 1.0]], which is not symmetric": lambda: posed(rock(permeability=spoilt(UNIT, SKEW))),
    "[2.0, 1.0]], which is not positive": lambda: posed(rock(permeability=spoilt(UNIT, SADDLE))),
    "viscosity takes the value -0.5,": lambda: posed(rock(viscosity=negative_at_a_vertex())),
    "youngs_modulus takes the value -2,": spoilt_between_steps,
    "viscosity is defined on another mesh": lambda: posed(rock(viscosity=elsewhere())),
    "Give a Material, or a dict": lambda: posed(ROCK),
    "16 cells have no material": lambda: posed({"lower": rock()}),
    "1 ('lower'), 2 ('upper')": lambda: posed({"lower": rock(), 3: rock()}),
    "would have two materials": lambda: posed({1: rock(), ("lower", "upper"): rock()}),
    "3 ('base'), 4 ('top')": lambda: posed(bcs=[biot.Pressure(0, 9)]),
    "Did you mean 'top'?": lambda: posed(bcs=[biot.Pressure(0, "Top")]),
    "both govern the fluid": lambda: posed(bcs=[biot.Pressure(0, 4), biot.Flux(1, "top")]),
    "both govern the normal motion": lambda: posed(bcs=[biot.Traction((0, 1), "base")]),
    "Give a vector of 2 components": lambda: posed(bcs=[biot.Traction(1, "top")]),
    "(0, 1), of shape (2,). Give a scalar": lambda: posed(bcs=[biot.Flux((0, 1), "top")]),
    "which holds a NaN": lambda: posed(bcs=[biot.Pressure(np.nan, "top")]),
    "not a condition of this package": lambda: posed(bcs=[{"top": 0}]),
    "body_force is (0, 0, 1)": lambda: posed(body_force=(0, 0, 1)),
    "gravity is 9.81": lambda: posed(rock(density=1), gravity=9.81),
    "the density is zero everywhere": lambda: posed(gravity=(0, -9.81)),
    "the density is zero in 16 cells": lambda: posed(
        {"lower": rock(density=2), "upper": rock()}, gravity=(0, -9.81)
    ),
    "the fluid_density is zero in 1 cell": lambda: posed(
        rock(density=2, fluid_density=spoilt(1, 0)), gravity=(0, -9.81)
    ),
    "another mesh": lambda: posed(source=elsewhere()),
    "BiotProblem.source cannot be replaced": lambda: setattr(posed(), "source", 1),
    "Flux.value cannot be replaced": lambda: setattr(biot.Flux(1, "top"), "value", 2),
    "outside the mesh": lambda: posed(wells=biot.Well(1, (0.5, -0.1))),
    "time is 0. Give a scalar Constant": lambda: posed(time=0),
    "dt is -1.0. A time step must be finite and not negative": lambda: stepped(-1),
    "dt is nan": lambda: stepped(np.nan),
    "dt is inf": lambda: stepped(fd.Constant(np.inf)),
    "Unknown preset 'vanca'. Did you mean 'vanka'?": lambda: stepped(preset="vanca"),
    "Did you mean 'direct'?": lambda: biot.solver_parameters("Direct"),
    "-biot_scaled_ksp_type: 'fgmers'. Did you mean 'fgmres'?": lambda: stepped(
        scaled_ksp_type="fgmers"
    ),
    "Did you mean 'matfree'?": lambda: stepped(mat_type="matfre"),
    "Did you mean 'ksponly'?": lambda: stepped(snes_type="kspony"),
    "Did you mean 'mumps'?": lambda: stepped(mg_coarse_pc_factor_mat_solver_type="mumsp"),
    "Did you mean 'diagonal'?": lambda: stepped(ksp_scaling="diag"),
    "-biot_ksp_rtol is -1. Give a number from 0 to below 1": lambda: stepped(ksp_rtol=-1),
    "-biot_ksp_rtol is 'tight'": lambda: stepped(ksp_rtol="tight"),
    "-biot_mg_levels_ksp_max_it is 2.5": lambda: stepped(mg_levels_ksp_max_it=2.5),
    "Did you mean 'balanced'?": lambda: stepped(mg_prolongation="balance"),
    "-biot_mg_storage_shift is '-1'": lambda: stepped(mg_storage_shift=-1),
}

# The same for warnings.
DOUBTS = {
    "Nothing used the PETSc options -biot_ksp_rtoll.": lambda: stepped(ksp_rtoll=1e-3),
    "-biot_mg_lag. Check their spelling": lambda: stepped(preset="direct", mg_lag=2),
    "stops on a norm that depends on the units": lambda: stepped(ksp_type="fgmres"),
    "-biot_ksp_type preonly applies the preconditioner once": lambda: stepped(ksp_type="preonly"),
    "-biot_scaled_ksp_type preonly applies": lambda: stepped(scaled_ksp_type="preonly"),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_is_refused(message):
    with pytest.raises(biot.InputError, match=re.escape(message)):
        MISTAKES[message]()


@pytest.mark.parametrize("message", DOUBTS)
def test_a_doubtful_option_gets_a_warning(message):
    with pytest.warns(UserWarning, match=re.escape(message)):
        DOUBTS[message]()


def test_the_command_line_is_checked_too(command_line):
    command_line(biot_ksp_rtoll=1e-3, biot_ksp_rtol=1e-6, other_ksp_rtoll=1e-3)
    with pytest.warns(UserWarning, match=r"options -biot_ksp_rtoll\. Check"):
        stepped()
    command_line(biot_preset="multgrid")
    with pytest.raises(biot.InputError, match="Did you mean 'multigrid'"):
        stepped()


def test_sound_options_get_no_warning():
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        stepped(ksp_rtol=1e-6, mg_levels_ksp_max_it=3, mg_lag=2)
        stepped(preset="direct", ksp_max_it=5)
        stepped(ksp_type="preonly", pc_type="lu")


@pytest.mark.parallel(2)
def test_every_rank_hears_of_it():
    for message in MISTAKES:
        test_a_mistake_is_refused(message)
    for message in DOUBTS:
        test_a_doubtful_option_gets_a_warning(message)
    with pytest.raises(biot.ConvergenceError, match="displacement .*, flux .*, pressure ") as error:
        stepped(ksp_max_it=1)
    assert len(set(fd.COMM_WORLD.allgather(str(error.value)))) == 1
