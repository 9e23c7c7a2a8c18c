"""Mandel's problem in bedded rock, after Abousleiman, Cheng, Cui, Detournay and Roegiers (1996).

The strain e along y is uniform, and the stress along x is zero. That fixes the strain along x, and
leaves the fluid content S p + b e and the stress E e - b p along y, with

    S = 1/M + alpha_x² / C_xx,     b = alpha_y - alpha_x C_xy / C_xx,     E = C_yy - C_xy² / C_xx.

After a Laplace transform p = -b e (1 - phi) / S, with phi as in the isotropic problem, and the
plate's force fixes e.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from firedrake_biot.exact.laplace import Complex, cosh, sinhc, step_response
from firedrake_biot.exact.solution import Array, Solution, fraction, points_and_times

_X, _Y = 0, 1
_ROUNDING = 1e-12


@dataclass(frozen=True, kw_only=True)
class AnisotropicMandel(Solution):
    """`Mandel`'s slab in a material with its axes along x, y and z, such as level beds.

    Parameters
    ----------
    stiffness
        The drained 6 × 6 matrix, in the order xx, yy, zz, yz, xz, xy. Its shear moduli play no
        part.
    permeability, biot_coefficient
        Each is a number, or a diagonal 2 × 2 or 3 × 3 matrix.
    viscosity, biot_modulus
        Numbers, with the meaning that they have in `Material`.
    half_width, load
        As in `Mandel`.
    """

    stiffness: ArrayLike
    permeability: ArrayLike
    viscosity: float
    biot_coefficient: ArrayLike = 1.0
    biot_modulus: float = np.inf
    half_width: float
    load: float

    def __post_init__(self) -> None:
        self._check_numbers()
        self._check_stiffness()
        self._require("permeability", self._diagonal("permeability").min() > 0, "positive")
        alpha = self._diagonal("biot_coefficient")
        self._require("biot_coefficient", 0 <= alpha.min() and alpha.max() <= 1, "from 0 to 1")
        self._require("biot_modulus", self.biot_modulus > 0, "positive")
        self._require("biot_modulus", self._storage > 0, "finite when biot_coefficient is 0")

    @property
    def consolidation_coefficient(self) -> float:
        """The diffusivity c of the pressure along x: mobility / (1/M + alpha_x² / C_xx)."""
        return float(self._diagonal("permeability")[_X] / self.viscosity / self._storage)

    @property
    def undrained_pressure(self) -> float:
        """The uniform pressure at time zero."""
        return float(self.pressure([0, 0], 0))

    def pressure(self, points: ArrayLike, time: ArrayLike) -> Array:
        """Return the pore pressure, which at time zero is undrained, on the boundary too."""
        _, r, t = self._locate(points, time)
        r = np.where(t == 0, 0, r)
        return step_response(lambda q: self._pressure(q, r, cosh(q * r)), t)

    def displacement(self, points: ArrayLike, time: ArrayLike) -> Array:
        """Return the displacement, with its two components along the last axis."""
        x, r, t = self._locate(points, time)
        C, alpha = self._matrix, self._diagonal("biot_coefficient")
        strain_yy = step_response(self._strain, t)
        mean_pressure = step_response(lambda q: self._pressure(q, r, sinhc(q * r)), t)
        mean_strain_xx = (alpha[_X] * mean_pressure - C[_X, _Y] * strain_yy) / C[_X, _X]
        return x * np.stack([mean_strain_xx, strain_yy], axis=-1)

    def _strain(self, q: Complex) -> Complex:
        """Return e."""
        C = self._matrix
        drained = C[_Y, _Y] - C[_X, _Y] ** 2 / C[_X, _X]
        return -self.load / (drained + self._coupling**2 * (1 - sinhc(q) / cosh(q)) / self._storage)

    def _pressure(self, q: Complex, r: Array, profile: Complex) -> Complex:
        """Return p at r, or its mean within r, as `profile` is cosh(q r) or its mean."""
        phi = np.exp(q * (r - 1)) * profile / cosh(q)
        return self._coupling * self._strain(q) * (phi - 1) / self._storage

    def _locate(self, points: ArrayLike, time: ArrayLike) -> tuple[Array, Array, Array]:
        x, t = points_and_times(points, time, (2,))
        r = fraction("|x|", np.abs(x[..., _X]), self.half_width)
        return x, r, self.consolidation_coefficient * t / self.half_width**2

    @property
    def _matrix(self) -> Array:
        return np.asarray(self.stiffness, dtype=float)

    @property
    def _storage(self) -> float:
        alpha = self._diagonal("biot_coefficient")
        return 1 / self.biot_modulus + alpha[_X] ** 2 / self._matrix[_X, _X]

    @property
    def _coupling(self) -> float:
        """b."""
        C, alpha = self._matrix, self._diagonal("biot_coefficient")
        return alpha[_Y] - alpha[_X] * C[_X, _Y] / C[_X, _X]

    def _diagonal(self, name: str) -> Array:
        """Return the diagonal of a property that is a number or a matrix."""
        value = np.asarray(getattr(self, name), dtype=float)
        self._require(name, np.isfinite(value).all(), "finite")
        if value.ndim == 0:
            return np.full(2, value)
        rule = "a number, or a diagonal 2 × 2 or 3 × 3 matrix"
        self._require(name, value.shape in [(2, 2), (3, 3)], rule)
        off_diagonal = value - np.diag(value.diagonal())
        self._require(name, np.abs(off_diagonal).max() <= _ROUNDING * np.abs(value).max(), rule)
        return value.diagonal()

    def _check_stiffness(self) -> None:
        C = self._matrix
        self._require("stiffness", C.shape == (6, 6) and np.isfinite(C).all(), "6 × 6 and finite")
        noise = _ROUNDING * np.abs(C).max()
        is_positive = np.abs(C - C.T).max() <= noise and np.linalg.eigvalsh(C).min() > 0
        self._require("stiffness", is_positive, "symmetric and positive definite")
        stretch_to_shear = C[:3, 3:]
        is_aligned = np.abs(stretch_to_shear).max() <= noise
        self._require("stiffness", is_aligned, "that of a material with its axes along x, y and z")
