"""Terzaghi's, Mandel's, de Leeuw's and Cryer's problems: a body drains under a sudden load.

In all four, equilibrium makes f = (lambda + 2 G) div u - alpha p uniform in space. After a Laplace
transform in time the mass balance then gives

    p = -alpha f (1 - phi) / (S (lambda + 2 G)),      S = 1/M + alpha² / (lambda + 2 G),

where phi is 1 on the drained boundary and solves laplace(phi) = q² phi, with q² = s / c. The load
fixes f. The residues of these transforms are the classical series, which need ever more terms as
the time nears zero. We sum them all at once with a contour integral, which is good to about 1e-12
of the undrained values at any time.
"""

from abc import abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from firedrake_biot.exact.laplace import (
    Complex,
    ball_mean,
    bessel_i,
    cosh,
    disc_mean,
    sinhc,
    step_response,
)
from firedrake_biot.exact.solution import (
    Array,
    Isotropic,
    fraction,
    offsets_and_times,
    points_and_times,
)


@dataclass(frozen=True, kw_only=True)
class _Consolidation(Isotropic):
    """A slab that drains at r = 1, in lengths relative to its size."""

    load: float

    # The shape of phi, and its mean within r. Each is 1 at the centre, and scaled by exp(-q r).
    _profile = staticmethod(cosh)
    _mean_profile = staticmethod(sinhc)

    @abstractmethod
    def _locate(self, points: ArrayLike, time: ArrayLike) -> tuple[Array, Array, Array]:
        """Return the offsets from the centre, the relative distance r, and c t / size²."""

    @abstractmethod
    def _stress(self, q: Complex) -> Complex | float:
        """Return f."""

    @property
    def undrained_pressure(self) -> float:
        """The uniform pressure at time zero."""
        return float(self._pressure(np.array(0.0), np.array(0.0)))

    def pressure(self, points: ArrayLike, time: ArrayLike) -> Array:
        """Return the pore pressure, which at time zero is undrained, on the boundary too.

        See `Solution.pressure` for the arguments. An infinite time gives the drained state.
        """
        _, r, t = self._locate(points, time)
        return self._pressure(np.where(t == 0, 0, r), t)

    def _pressure(self, r: Array, t: Array) -> Array:
        def transfer(q: Complex) -> Complex:
            phi = np.exp(q * (r - 1)) * self._profile(q * r) / self._profile(q)
            return self._stress(q) * (phi - 1)

        scale = self.biot_coefficient / (self._storage * self._confined_modulus)
        return scale * step_response(transfer, t)

    def _compliance(self, q: Complex, r: Array | float = 1.0) -> Complex:
        """Return the mean of div u within r, divided by f."""
        phi = np.exp(q * (r - 1)) * self._mean_profile(q * r) / self._profile(q)
        coupling = self.biot_coefficient**2 / self._confined_modulus
        return (1 / self.biot_modulus + coupling * phi) / (self._storage * self._confined_modulus)

    def _mean_dilation(self, r: Array, t: Array) -> Array:
        return step_response(lambda q: self._stress(q) * self._compliance(q, r), t)


@dataclass(frozen=True, kw_only=True)
class Terzaghi(_Consolidation):
    """A laterally confined column on a fixed, sealed base, loaded on its drained top.

    Points have 1, 2 or 3 coordinates, of which the last is the height above the base.

    Parameters
    ----------
    height
        The height of the column.
    load
        The stress on the top, positive when it presses.
    """

    height: float

    def displacement(self, points: ArrayLike, time: ArrayLike) -> Array:
        """Return the displacement, whose last component is minus the settlement."""
        x, r, t = self._locate(points, time)
        u = np.zeros(x.shape)
        u[..., -1] = x[..., -1] * self._mean_dilation(r, t)
        return u

    def _locate(self, points: ArrayLike, time: ArrayLike) -> tuple[Array, Array, Array]:
        x, t = points_and_times(points, time, (1, 2, 3))
        r = fraction("last coordinate", x[..., -1], self.height)
        return x, r, self.consolidation_coefficient * t / self.height**2

    def _stress(self, q: Complex) -> float:
        return -self.load  # f is the vertical stress


@dataclass(frozen=True, kw_only=True)
class Mandel(_Consolidation):
    """A slab in plane strain, squeezed along y between rigid, frictionless, sealed plates.

    The origin is its centre, and its sides x = ±`half_width` are free and drained. The solution
    holds for any thickness. Points have 2 coordinates.

    Parameters
    ----------
    half_width
        The distance from the centre to a side.
    load
        The mean stress under a plate, positive when it presses: on the quarter x, y > 0, the
        plate's force divided by `half_width`.
    """

    half_width: float

    def displacement(self, points: ArrayLike, time: ArrayLike) -> Array:
        """Return the displacement, with its two components along the last axis."""
        x, r, t = self._locate(points, time)
        strain_yy = step_response(self._stress, t) / (2 * self._shear_modulus)
        return x * np.stack([self._mean_dilation(r, t) - strain_yy, strain_yy], axis=-1)

    def _locate(self, points: ArrayLike, time: ArrayLike) -> tuple[Array, Array, Array]:
        x, t = points_and_times(points, time, (2,))
        r = fraction("|x|", np.abs(x[..., 0]), self.half_width)
        return x, r, self.consolidation_coefficient * t / self.half_width**2

    def _stress(self, q: Complex) -> Complex:
        # With no stress along x, f = 2 G strain_yy, and the stress along y is 2 f - 2 G div u.
        return -self.load / (2 - 2 * self._shear_modulus * self._compliance(q))


@dataclass(frozen=True, kw_only=True)
class _Round(_Consolidation):
    radius: float
    axisymmetric: bool = False

    _directions: ClassVar[int]  # in which it swells

    def displacement(self, points: ArrayLike, time: ArrayLike) -> Array:
        """Return the displacement, which is radial, with its components along the last axis."""
        offsets, r, t = self._locate(points, time)
        return offsets * np.expand_dims(self._mean_dilation(r, t), -1) / self._directions


@dataclass(frozen=True, kw_only=True)
class DeLeeuw(_Round):
    """A cylinder between sealed rollers, loaded on its drained wall.

    Parameters
    ----------
    radius
        The radius of the cylinder.
    load
        The normal stress on the wall, positive when it presses.
    axisymmetric
        Whether points are (r, z). If not they are (x, y) or (x, y, z), with the axis at x = y = 0.
    """

    _directions = 2
    _profile = staticmethod(bessel_i)
    _mean_profile = staticmethod(disc_mean)

    def _locate(self, points: ArrayLike, time: ArrayLike) -> tuple[Array, Array, Array]:
        offsets, t = offsets_and_times(points, time, self.axisymmetric)
        r = fraction("distance from the axis", np.linalg.norm(offsets, axis=-1), self.radius)
        return offsets, r, self.consolidation_coefficient * t / self.radius**2

    def _stress(self, q: Complex) -> Complex:
        # The radial stress is f - 2 G u / r, and u / r is half of the mean of div u within r.
        return -self.load / (1 - self._shear_modulus * self._compliance(q))


@dataclass(frozen=True, kw_only=True)
class Cryer(_Round):
    """A ball about the origin, loaded on its drained surface.

    Parameters
    ----------
    radius
        The radius of the ball.
    load
        The normal stress on the surface, positive when it presses.
    axisymmetric
        Whether points are (r, z). If not they are (x, y, z).
    """

    _directions = 3
    _profile = staticmethod(sinhc)
    _mean_profile = staticmethod(ball_mean)

    def _locate(self, points: ArrayLike, time: ArrayLike) -> tuple[Array, Array, Array]:
        x, t = points_and_times(points, time, (2,) if self.axisymmetric else (3,))
        r = fraction("distance from the origin", np.linalg.norm(x, axis=-1), self.radius)
        return x, r, self.consolidation_coefficient * t / self.radius**2

    def _stress(self, q: Complex) -> Complex:
        # The radial stress is f - 4 G u / r, and u / r is a third of the mean of div u within r.
        return -self.load / (1 - 4 / 3 * self._shear_modulus * self._compliance(q))
