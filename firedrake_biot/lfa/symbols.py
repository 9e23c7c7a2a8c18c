"""The 40 x 40 symbols of a two-grid cycle: ten kinds of unknown at each of four harmonics."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from firedrake_biot.lfa import lattice
from firedrake_biot.lfa.coarse_grid import prolongation
from firedrake_biot.lfa.elements import Coefficients, assemble
from firedrake_biot.lfa.lattice import DISPLACEMENT, KINDS, PRESSURE, VECTORS, Array

SIZE = len(lattice.HARMONICS) * KINDS


class CycleSymbols(NamedTuple):
    """All that does not depend on the dampings. The first axis of each array is the frequency.

    Attributes
    ----------
    relaxation, jacobi
        For each harmonic, the parts of an undamped sweep without and with the Jacobi damping.
    correction
        What the coarse correction leaves of an error.
    shift
        For each harmonic, the inverse of the cycle's own operator times the true one.
    """

    relaxation: Array
    jacobi: Array
    correction: Array
    shift: Array

    def take(self, index: Sequence[int]) -> "CycleSymbols":
        """Return the symbols at some of the frequencies."""
        return CycleSymbols(*(array[index] for array in self))

    @classmethod
    def join(cls, parts: Sequence["CycleSymbols"]) -> "CycleSymbols":
        """Stack symbols, which may be of different materials."""
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def smoother(self, damping: Sequence[float], jacobi_damping: float, sweeps: int) -> Array:
        """Return what some sweeps leave of an error, for each frequency and harmonic."""
        sweep = self.relaxation + jacobi_damping * self.jacobi
        error = np.broadcast_to(np.eye(KINDS), sweep.shape)
        for number in range(sweeps):
            error = error - damping[number % len(damping)] * (sweep @ error)
        return error

    def cycle(
        self, damping: Sequence[float], jacobi_damping: float, sweeps: tuple[int, int]
    ) -> Array:
        """Return what one cycle leaves of an error, for each frequency."""
        before, after = (self.smoother(damping, jacobi_damping, count) for count in sweeps)
        error = _block_diagonal(after) @ self.correction @ _block_diagonal(before @ self.shift)
        return error + _block_diagonal(np.eye(KINDS) - self.shift)


def spectral_radius(matrices: Array) -> Array:
    """Return the largest modulus of an eigenvalue, for each of a stack of matrices."""
    return np.abs(np.linalg.eigvals(matrices)).max(axis=-1)


def coarse_correction(
    coefficients: Coefficients, name: str, frequency: Array, pressure_scale: float
) -> Array:
    """Return I - P inv(A_coarse) P^T A, acting on the pressure times `pressure_scale`.

    The coarse operator is rediscretised, and `name` is that of the prolongation.
    """
    harmonics = frequency[:, None] + lattice.HARMONICS
    fine = assemble(lattice.SQUARE, coefficients).real_symbol(harmonics)
    coarse = assemble(lattice.COARSE_SQUARE, coefficients).real_symbol(frequency)[:, None]
    # A coarse square holds four fine ones: P and its transpose share that factor.
    prolong = prolongation(name).real_symbol(harmonics, frequency[:, None]) / 2
    restrict = prolong.swapaxes(-1, -2)
    residual = restrict @ fine

    # The coarse solve returns the mean of a pressure error over each parent, plus the answer to
    # a force that arises only if the prolongation changes the divergence. Splitting them keeps
    # zeros exact, where the pressure's scale would magnify rounding errors without bound.
    mean = restrict[..., PRESSURE, PRESSURE] / 4
    force = (residual[..., PRESSURE] - coarse[..., PRESSURE] @ mean)[..., DISPLACEMENT, :]
    residual[..., PRESSURE] = 0
    if name != "flux":
        residual[..., DISPLACEMENT, PRESSURE] = force / pressure_scale
    solution = np.linalg.solve(coarse, residual)
    solution[..., PRESSURE, :] *= pressure_scale
    solution[..., PRESSURE, PRESSURE] += mean
    solution = solution.swapaxes(1, 2).reshape(-1, KINDS, SIZE)
    return np.eye(SIZE) - prolong.reshape(-1, SIZE, KINDS) @ solution


def shift_mismatch(
    coefficients: Coefficients, shift: float, frequency: Array, pressure_scale: float
) -> Array:
    """Return inv(A) A_true, where `shift` of the storage in A is not in the true operator."""
    mismatch = np.tile(np.eye(KINDS), (*frequency.shape[:-1], 1, 1))
    if shift:
        operator = assemble(lattice.SQUARE, coefficients).real_symbol(frequency)
        excess = np.zeros_like(operator[..., PRESSURE])
        excess[..., PRESSURE, :] = operator[..., PRESSURE, PRESSURE] * shift / coefficients.storage
        response = np.linalg.solve(operator, excess)
        response[..., VECTORS, :] /= pressure_scale
        mismatch[..., PRESSURE] -= response
    return mismatch


def _block_diagonal(blocks: Array) -> Array:
    matrix = np.zeros((len(blocks), SIZE, SIZE))
    for harmonic, start in enumerate(range(0, SIZE, KINDS)):
        matrix[:, start : start + KINDS, start : start + KINDS] = blocks[:, harmonic]
    return matrix
