"""Terzaghi's, Mandel's and Cryer's problems: a body drains under a load applied at time zero.

In all three, equilibrium makes f = (lambda + 2 G) div u - alpha p uniform in space. After a Laplace
transform in time the mass balance then gives

    p = -alpha f (1 - phi) / (S (lambda + 2 G)),      S = 1/M + alpha² / (lambda + 2 G),

where phi is 1 on the drained boundary and solves laplace(phi) = q² phi, with q² = s / c. The load
fixes f. The residues of these transforms are the classical series, which need ever more terms as
the time nears zero. We sum them all at once with a contour integral, which is good to about 1e-12
of the undrained values at any time.
"""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from math import factorial

import numpy as np
from numpy.typing import ArrayLike, NDArray

from firedrake_biot.exact.solution import Array, Solution, fraction, points_and_times

Complex = NDArray[np.complex128]


def _step_response(transfer: Callable[[Complex], Complex], time: Array) -> Array:
    """Invert the Laplace transform transfer(sqrt(s)) / s, whose poles are on the negative axis."""
    # The midpoint rule on the upper half of a Talbot contour. Its error falls as 3.89^-nodes.
    nodes = 26
    angle = np.pi * np.arange(1, nodes, 2) / nodes
    cot = 1 / np.tan(0.6407 * angle)
    contour = nodes * (0.5017 * angle * cot - 0.6122 + 0.2645j * angle)
    tangent = nodes * (0.5017 * (cot - 0.6407 * angle * (1 + cot**2)) + 0.2645j)
    weights = 2 / nodes * np.exp(contour) * tangent / contour
    time = np.clip(time, 1e-60, 1e60)  # both limits are reached, to rounding
    terms = (w * transfer(np.sqrt(z / time)) for w, z in zip(weights, contour, strict=True))
    return np.imag(sum(terms, np.complex128(0)))


# Three functions that are 1 at zero, each times exp(-x) so that nothing overflows. The second is
# the mean of the first over a slab, and the third is the mean of the second over a ball.


def _cosh(x: Complex) -> Complex:
    return (1 + np.exp(-2 * x)) / 2


def _sinhc(x: Complex) -> Complex:
    """Return exp(-x) sinh(x) / x."""
    x = np.where(x == 0, 1e-100, x)
    return -np.expm1(-2 * x) / (2 * x)


def _ball_mean(x: Complex) -> Complex:
    """Return 3 exp(-x) (x cosh(x) - sinh(x)) / x³, by its Taylor series where that cancels."""
    is_small = np.abs(x) < 1
    small, large = np.where(is_small, x, 0), np.where(is_small, 1, x)
    series = np.polyval([6 * k / factorial(2 * k + 1) for k in range(10, 0, -1)], small**2)
    return np.where(
        is_small, np.exp(-small) * series, 3 * (_cosh(large) - _sinhc(large)) / large**2
    )


@dataclass(frozen=True, kw_only=True)
class _Consolidation(Solution):
    """A slab that drains at r = 1, in lengths relative to its size."""

    load: float

    _profile = staticmethod(_cosh)
    _mean_profile = staticmethod(_sinhc)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require("load", np.isfinite(self.load), "finite")

    @abstractmethod
    def _locate(self, points: ArrayLike, time: ArrayLike) -> tuple[Array, Array, Array]:
        """Return the points, their relative distance r from the centre, and c t / size²."""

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
        return scale * _step_response(transfer, t)

    def _compliance(self, q: Complex, r: Array | float = 1.0) -> Complex:
        """Return the mean of div u within r, divided by f."""
        phi = np.exp(q * (r - 1)) * self._mean_profile(q * r) / self._profile(q)
        coupling = self.biot_coefficient**2 / self._confined_modulus
        return (1 / self.biot_modulus + coupling * phi) / (self._storage * self._confined_modulus)

    def _mean_dilation(self, r: Array, t: Array) -> Array:
        return _step_response(lambda q: self._stress(q) * self._compliance(q, r), t)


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

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require_positive("height")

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

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require_positive("half_width")

    def displacement(self, points: ArrayLike, time: ArrayLike) -> Array:
        """Return the displacement, with its two components along the last axis."""
        x, r, t = self._locate(points, time)
        strain_yy = _step_response(self._stress, t) / (2 * self._shear_modulus)
        return x * np.stack([self._mean_dilation(r, t) - strain_yy, strain_yy], axis=-1)

    def _locate(self, points: ArrayLike, time: ArrayLike) -> tuple[Array, Array, Array]:
        x, t = points_and_times(points, time, (2,))
        r = fraction("|x|", np.abs(x[..., 0]), self.half_width)
        return x, r, self.consolidation_coefficient * t / self.half_width**2

    def _stress(self, q: Complex) -> Complex:
        # With no stress along x, f = 2 G strain_yy, and the stress along y is 2 f - 2 G div u.
        return -self.load / (2 - 2 * self._shear_modulus * self._compliance(q))


@dataclass(frozen=True, kw_only=True)
class Cryer(_Consolidation):
    """A ball about the origin, loaded on its drained surface. Points have 3 coordinates.

    Parameters
    ----------
    radius
        The radius of the ball.
    load
        The normal stress on the surface, positive when it presses.
    """

    radius: float

    _profile = staticmethod(_sinhc)
    _mean_profile = staticmethod(_ball_mean)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require_positive("radius")

    def displacement(self, points: ArrayLike, time: ArrayLike) -> Array:
        """Return the displacement, with its three components along the last axis."""
        x, r, t = self._locate(points, time)
        return x * np.expand_dims(self._mean_dilation(r, t), -1) / 3

    def _locate(self, points: ArrayLike, time: ArrayLike) -> tuple[Array, Array, Array]:
        x, t = points_and_times(points, time, (3,))
        r = fraction("distance from the origin", np.linalg.norm(x, axis=-1), self.radius)
        return x, r, self.consolidation_coefficient * t / self.radius**2

    def _stress(self, q: Complex) -> Complex:
        # The radial stress is f - 4 G u / r, and u / r is a third of the mean of div u within r.
        return -self.load / (1 - 4 / 3 * self._shear_modulus * self._compliance(q))
