"""Comparisons that many tests share."""

import re
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import pytest
from firedrake import norm
from firedrake.petsc import PETSc
from scipy.sparse import csr_array

import firedrake_biot as biot


def solved(problem, parameters=None, dt=1.0):
    """Return a solver after one step."""
    solver = biot.BiotSolver(problem, solver_parameters=parameters)
    solver.step(dt)
    return solver


@contextmanager
def raises_through_petsc(kind, match):
    """Expect an error inside a stock solver, which PETSc gives as the cause of its own."""
    with pytest.raises(PETSc.Error) as caught:
        yield
    cause = caught.value
    while isinstance(cause, PETSc.Error):
        cause = cause.__cause__
    assert isinstance(cause, kind) and re.search(match, str(cause)), repr(cause)


def most_iterations(usual):
    """A limit that a weaker smoother exceeds: a fifth over the usual count, or one over a few."""
    return usual + max(usual // 5, 1)


def solved_directly(problem):
    """Solve with a copy of the material, whose fields are made in the order of those of numbers.

    A form's kernel depends on that order, and one in 3D takes long to compile.
    """
    medium, copies = problem.medium, {}
    for name in ("youngs_modulus", "poisson_ratio", "permeability"):
        copies[name] = medium.properties[name].copy(deepcopy=True)
    material = replace(problem.material, **copies)
    return solved(biot.BiotProblem(problem.mesh, material, problem.bcs), "direct")


def fields(solver):
    return solver.displacement, solver.flux, solver.pressure


def relative_errors(computed, expected):
    """The relative L2 error of each of some Functions."""
    return np.array([norm(a - b) / norm(b) for a, b in zip(computed, expected, strict=True)])


def difference(solver, reference):
    """The largest relative difference in the coefficients of any field of two solvers."""
    return coefficient_difference(fields(solver), fields(reference))


def coefficient_difference(computed, expected):
    errors = []
    for a, b in zip(computed, expected, strict=True):
        with a.dat.vec_ro as x, b.dat.vec_ro as y:
            errors.append((x - y).norm() / y.norm())
    return max(errors)


def as_scipy(matrix):
    return csr_array(matrix.getValuesCSR()[::-1], shape=matrix.getSize())
