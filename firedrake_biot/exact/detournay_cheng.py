"""Detournay and Cheng's borehole (1988): a hole opens in rock under unequal stresses.

Lengths are in radii of the hole. After a Laplace transform, with q² = s / c, the change has two
parts. In the round one f = (lambda + 2 G) div u - alpha p is zero, and the pressure goes as
K_0(q r). In the oval one f is harmonic, f = F cos(2 theta) / r², and the mass balance gives

    p = alpha F (K_2(q r) / K_2(q) - 1 / r²) cos(2 theta) / (S (lambda + 2 G)).

The displacement follows from its divergence and its curl, -F sin(2 theta) / (G r²), up to the
gradient of cos(2 theta) / r². The two tractions on the wall fix that and F.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import digamma, factorial

from firedrake_biot.errors import InputError
from firedrake_biot.exact.laplace import Complex, bessel_k, step_response
from firedrake_biot.exact.solution import Array, Isotropic, points_and_times


@dataclass(frozen=True, kw_only=True)
class DetournayCheng(Isotropic):
    """A round hole about the origin, opened at time zero in endless rock, in plane strain.

    Points have 2 coordinates. The pressure includes the initial one, and the displacement is that
    since the hole was opened.

    Parameters
    ----------
    radius
        The radius of the hole.
    stress_xx, stress_yy
        The initial total stresses, which are principal ones. Tension is positive.
    initial_pressure
        The initial pore pressure.
    wall_pressure
        The pressure of the fluid in the hole, which both presses on the wall and drains it.
    """

    radius: float
    stress_xx: float
    stress_yy: float
    initial_pressure: float = 0.0
    wall_pressure: float = 0.0

    def pressure(self, points: ArrayLike, time: ArrayLike) -> Array:
        """Return the pore pressure, which at time zero is undrained, on the wall too."""
        r, theta, t = self._locate(points, time)
        r = np.where((t == 0) & (r == 1), np.nextafter(1, 2), r)
        scale = self.biot_coefficient / (self._storage * self._confined_modulus)

        def change(q: Complex) -> Complex:
            oval = scale * self._oval_stress(q) * (_decay(q, r, 2) - 1 / r**2)
            return self._overbalance * _decay(q, r, 0) + oval * np.cos(2 * theta)

        return self.initial_pressure + step_response(change, t)

    def displacement(self, points: ArrayLike, time: ArrayLike) -> Array:
        """Return the displacement, with its two components along the last axis."""
        r, theta, t = self._locate(points, time)
        mean_stress = (self.stress_xx + self.stress_yy) / 2
        closure = (mean_stress + self.wall_pressure) / (2 * self._shear_modulus)
        swelling = self.biot_coefficient * self._overbalance / self._confined_modulus
        radial = (closure + swelling * step_response(lambda q: _decay_within(q, r), t)) / r
        oval_radial, oval_hoop = step_response(lambda q: self._oval_displacement(q, r), t)
        u = (radial + oval_radial * np.cos(2 * theta)) + 1j * oval_hoop * np.sin(2 * theta)
        u = self.radius * u * np.exp(1j * theta)
        return np.stack([u.real, u.imag], axis=-1)

    def _oval_stress(self, q: Complex) -> Complex:
        """Return F."""
        drained = 2 * bessel_k(q, 1) / (q * bessel_k(q, 2))  # from 0 at first to 1 in the end
        compliance = (1 - self._coupling * (1 - drained)) / self._confined_modulus
        return (self.stress_yy - self.stress_xx) / (1 - self._shear_modulus * compliance)

    def _oval_displacement(self, q: Complex, r: Array) -> Complex:
        """Return the factors of cos(2 theta) in u_r and of sin(2 theta) in u_theta."""
        K0, K1, K2 = (bessel_k(q, order) for order in range(3))
        # Undrained rock moves as 1 / r, and drainage adds the gradient of psi cos(2 theta).
        radial = -1 / (2 * self._shear_modulus)
        hoop = (1 - self._coupling) / (2 * self._confined_modulus)
        drainage = self._coupling / self._confined_modulus
        # This is drainage (K_2(q r) / K_2(q) - 1 / r²) / q², in a form that does not cancel.
        psi = drainage * K0 / (q**2 * K2) * (_decay(q, r, 0) - (1 + 2 * _decay_within(q, r)) / r**2)
        wall_slope = -drainage * K1 / (q * K2)
        slope = wall_slope * _decay(q, r, 1) - 2 * psi / r
        harmonic = (radial + hoop + wall_slope) / (2 * r**3)
        parts = [radial / r + slope - harmonic, hoop / r - 2 * psi / r - harmonic]
        return self._oval_stress(q) * np.stack(parts)

    @property
    def _overbalance(self) -> float:
        return self.wall_pressure - self.initial_pressure

    @property
    def _coupling(self) -> float:
        """The solid's share of the storage."""
        return self.biot_coefficient**2 / (self._storage * self._confined_modulus)

    def _locate(self, points: ArrayLike, time: ArrayLike) -> tuple[Array, Array, Array]:
        """Return r / radius, theta and c t / radius²."""
        x, t = points_and_times(points, time, (2,))
        if np.isinf(t).any():
            raise InputError("The time is infinite, but the rock never settles. Give a finite one.")
        r = np.linalg.norm(x, axis=-1) / self.radius
        outside = ~(np.isfinite(r) & (r >= 1 - 1e-6))  # but for the rounding of a mesh file
        if outside.any():
            raise InputError(
                f"The point {x[outside][0]} is outside the rock. "
                f"Give points at least {self.radius} from the origin."
            )
        theta = np.arctan2(x[..., 1], x[..., 0])
        return np.maximum(r, 1), theta, self.consolidation_coefficient * t / self.radius**2


def _decay(q: Complex, r: Array, order: int) -> Complex:
    """Return K(q r) / K(q)."""
    return np.exp(q * (1 - r)) * bessel_k(q * r, order) / bessel_k(q, order)


def _decay_within(q: Complex, r: Array) -> Complex:
    """Return the integral of r K_0(q r) / K_0(q) from 1 to r."""
    is_late = np.abs(q) < 1  # then the two ends of the plain integral cancel
    late: Complex = np.where(is_late, q, 1)
    from_axis = (r**2 * _k0_moment(late * r) - _k0_moment(late)) * np.exp(late) / bessel_k(late)
    plain = bessel_k(q, 1) / (q * bessel_k(q)) * (1 - r * _decay(q, r, 1))
    return np.where(is_late, from_axis, plain)


def _k0_moment(x: Complex) -> Complex:
    """Return (1 - x K_1(x)) / x², by its series where that cancels."""
    is_small = np.abs(x) < 1
    half = np.where(is_small, x, 1)[..., None] / 2
    k = np.arange(10)
    logarithms = (digamma(k + 1) + digamma(k + 2)) / 4 - np.log(half) / 2
    series = np.sum(logarithms * half ** (2 * k) / (factorial(k) * factorial(k + 1)), axis=-1)
    return np.where(is_small, series, (1 - x * np.exp(-x) * bessel_k(x, 1)) / x**2)
