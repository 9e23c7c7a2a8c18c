"""Sums and products of states and residuals, with no kernel to compile."""

from firedrake import Cofunction, Function

BALANCED = 1e-6
"""Data balance if what is left over is this fraction of them. Quadrature leaves about as much."""


def add_multiple(state: Function | Cofunction, amount: float, mode: Function | Cofunction) -> None:
    """Add a multiple of one state, or residual, to another."""
    with state.dat.vec as target, mode.dat.vec_ro as source:
        target.axpy(amount, source)


def pairing(dual: Cofunction, field: Function) -> float:
    """Apply an assembled linear form to a Function."""
    with dual.dat.vec_ro as left, field.dat.vec_ro as right:
        return left.dot(right)
