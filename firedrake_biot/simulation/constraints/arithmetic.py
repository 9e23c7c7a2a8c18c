"""Sums and products of states and residuals, with no kernel to compile."""

import numpy as np
from firedrake import Cofunction, Constant, Function

BALANCED = 1e-6
"""Data balance if what is left over is this fraction of them. Quadrature leaves about as much."""


def coefficients_of(function: Function | Cofunction | Constant) -> np.ndarray:
    """A copy of the owned coefficients, all in a row."""
    return np.concatenate([part.data_ro.ravel() for part in function.dat])


def fill(function: Function | Cofunction | Constant, values: np.ndarray) -> None:
    """Set the owned coefficients."""
    start = 0
    for part in function.dat:
        data = part.data_wo
        data[...] = values[start : start + data.size].reshape(data.shape)
        start += data.size


def add_multiple(state: Function | Cofunction, amount: float, mode: Function | Cofunction) -> None:
    """Add a multiple of one state, or residual, to another."""
    for part, other in zip(state.dat, mode.dat, strict=True):  # a mixed vector would be a copy
        with part.vec as target, other.vec_ro as source:
            target.axpy(amount, source)


def pairing(dual: Cofunction, field: Function) -> float:
    """Apply an assembled linear form to a Function."""
    with dual.dat.vec_ro as left, field.dat.vec_ro as right:
        return left.dot(right)
