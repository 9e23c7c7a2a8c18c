"""Barron's vertical drain: a hollow cylinder of soil drains inwards under a load from time zero.

Under a rigid plate the vertical strain is uniform, so f = (lambda + 2 G) div u - alpha p is too.
Between fixed walls, f is the mean vertical stress, which is constant. The pressure then solves the
heat equation that Barron derived for free strain, and the soil moves radially as it drains.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from firedrake_biot.exact.laplace import Complex, bessel_i, bessel_k, step_response
from firedrake_biot.exact.solution import (
    Array,
    Isotropic,
    fraction,
    offsets_and_times,
    points_and_times,
)


@dataclass(frozen=True, kw_only=True)
class Barron(Isotropic):
    """The soil round an ideal vertical drain, pressed by a rigid, frictionless, sealed plate.

    Its base z = 0 and its two walls are rollers, and only the inner wall drains. The pressure is
    that of Barron's theory of free strain, which solves Biot's equations for this body exactly.

    Parameters
    ----------
    drain_radius, radius
        The radii of the inner and the outer wall.
    load
        The mean stress under the plate, positive when it presses.
    equal_strain
        Give his simpler theory of equal strain instead, in which the soil moves only vertically
        and the mean pressure falls as one exponential. It nears the other as the drain narrows.
    axisymmetric
        Whether points are (r, z). If not they are (x, y, z), with the drain about x = y = 0.
    """

    drain_radius: float
    radius: float
    load: float
    equal_strain: bool = False
    axisymmetric: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require("drain_radius", self.drain_radius < self.radius, "less than radius")

    @property
    def undrained_pressure(self) -> float:
        """The mean pressure at time zero."""
        return self.biot_coefficient * self.load / (self._storage * self._confined_modulus)

    def pressure(self, points: ArrayLike, time: ArrayLike) -> Array:
        """Return the pore pressure. See `Solution.pressure`.

        At time zero it is undrained, at the drain too. With `equal_strain` only its mean is.
        """
        _, _, r, t = self._locate(points, time)
        if self.equal_strain:
            shape = np.log(r / self._inner) - (r**2 - self._inner**2) / 2
            return self._mean_pressure(t) * shape / self._drain_factor
        r = np.where(t == 0, 1, r)
        return self.undrained_pressure * step_response(lambda q: 1 - self._phi(q, r), t)

    def displacement(self, points: ArrayLike, time: ArrayLike) -> Array:
        """Return the displacement, whose last component is minus the settlement."""
        x, offsets, r, t = self._locate(points, time)
        compliance = self.biot_coefficient / self._confined_modulus
        u = np.zeros(x.shape)
        if not self.equal_strain:
            # The ring beyond r keeps its outer wall, and swells by its excess of pressure.
            excess = step_response(
                lambda q: (1 - r**2) / 2 * self._mean_phi(q) - self._phi_beyond(q, r), t
            )
            u -= offsets * np.expand_dims(compliance * self.undrained_pressure * excess / r**2, -1)
        strain_zz = compliance * self._mean_pressure(t) - self.load / self._confined_modulus
        u[..., -1] = x[..., -1] * strain_zz
        return u

    def _mean_pressure(self, t: Array) -> Array:
        if self.equal_strain:
            return self.undrained_pressure * np.exp(-2 * t / self._drain_factor)
        return self.undrained_pressure * step_response(lambda q: 1 - self._mean_phi(q), t)

    def _phi(self, q: Complex, r: Array) -> Complex:
        """Return the solution of laplace(phi) = q² phi that is 1 at the drain, and flat at 1."""
        return np.exp(q * (self._inner - r)) * _ring(q, r, 0) / _ring(q, self._inner, 0)

    def _phi_beyond(self, q: Complex, r: Array | float) -> Complex:
        """Return the integral of r phi from r to 1."""
        return np.exp(q * (self._inner - r)) * r * _ring(q, r, 1) / (q * _ring(q, self._inner, 0))

    def _mean_phi(self, q: Complex) -> Complex:
        return 2 * self._phi_beyond(q, self._inner) / (1 - self._inner**2)

    @property
    def _inner(self) -> float:
        return self.drain_radius / self.radius

    @property
    def _drain_factor(self) -> float:
        """Barron's F(n), where n is the ratio of the radii."""
        return -np.log(self._inner) / (1 - self._inner**2) - (3 - self._inner**2) / 4

    def _locate(self, points: ArrayLike, time: ArrayLike) -> tuple[Array, Array, Array, Array]:
        """Return the points, their offsets from the axis, r / radius and c t / radius²."""
        x, t = points_and_times(points, time, (2,) if self.axisymmetric else (3,))
        offsets, _ = offsets_and_times(x, t, self.axisymmetric)
        distance = np.linalg.norm(offsets, axis=-1)
        r = fraction("distance from the axis", distance, self.radius, start=self.drain_radius)
        return x, offsets, r, self.consolidation_coefficient * t / self.radius**2


def _ring(q: Complex, r: Array | float, order: int) -> Complex:
    """Return exp(q (r - 1)) (K(q r) I_1(q) ± I(q r) K_1(q)), with a minus for order 1."""
    reflected = (-1) ** order * np.exp(2 * q * (r - 1)) * bessel_i(q * r, order) * bessel_k(q, 1)
    return bessel_k(q * r, order) * bessel_i(q, 1) + reflected
