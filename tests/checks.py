"""Comparisons that many tests share."""

import numpy as np
from firedrake import norm
from scipy.sparse import csr_array

import firedrake_biot as biot


def solved(problem, parameters=None, dt=1.0):
    """Return a solver after one step."""
    solver = biot.BiotSolver(problem, solver_parameters=parameters)
    solver.step(dt)
    return solver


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
