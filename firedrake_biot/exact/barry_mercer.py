"""Barry and Mercer's problem: a pulsating well in the unit square.

The displacement is a gradient, with (lambda + 2 G) div u = alpha p, so the pressure solves a heat
equation. Its double sine series converges slowly, because of the well. We sum it as an integral
over the age of the injected fluid, in which the two directions separate.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from firedrake_biot.errors import InputError
from firedrake_biot.exact.solution import Array, Isotropic, fraction, points_and_times

_OLDEST = 2.0  # by this age, in units of 1 / c, the slowest mode has fallen to 1e-17


def _heat_kernel(x: Array, source: float, age: Array) -> tuple[Array, Array]:
    """Return the heat kernel of [0, 1] with cold ends, and its derivative in x."""
    value, slope = np.zeros_like(x), np.zeros_like(x)
    young = age < 0.025  # on either side of this, the terms left out are below 1e-17

    signs = np.repeat([1, -1], 3)
    offsets = x[young, None] - (signs * source + np.tile([-2, 0, 2], 2))
    spread = 4 * age[young, None]
    images = signs * np.exp(-(offsets**2) / spread) / np.sqrt(np.pi * spread)
    value[young], slope[young] = images.sum(-1), (-2 * offsets / spread * images).sum(-1)

    k = np.pi * np.arange(1, 14)
    modes = 2 * np.sin(k * source) * np.exp(-(k**2) * age[~young, None])
    phases = k * x[~young, None]
    value[~young] = (modes * np.sin(phases)).sum(-1)
    slope[~young] = (modes * k * np.cos(phases)).sum(-1)
    return value, slope


def _quadrature(start: Array, end: Array) -> Iterator[tuple[Array, Array]]:
    """Yield the nodes and weights of a Gauss rule in the logarithm of the age."""
    half = np.log(end / start) / 2
    for node, weight in zip(*np.polynomial.legendre.leggauss(128), strict=True):
        age = start * np.exp(half * (1 + node))
        yield age, weight * half * age


@dataclass(frozen=True, kw_only=True)
class BarryMercer(Isotropic):
    """The unit square in plane strain, with a well that injects 2 c sin(c t).

    Here c is the `consolidation_coefficient`. On every side the pressure, the tangential
    displacement and the normal stress are zero. Points have 2 coordinates.

    Parameters
    ----------
    well
        The position of the well.
    """

    well: tuple[float, float] = (0.25, 0.25)

    def __post_init__(self) -> None:
        super().__post_init__()
        inside = np.shape(self.well) == (2,) and all(0 < x < 1 for x in self.well)
        self._require("well", inside, "a point inside the unit square")

    def pressure(self, points: ArrayLike, time: ArrayLike) -> Array:
        """Return the pore pressure, which is infinite at the well. See `Solution.pressure`."""
        x, t, youngest, oldest = self._locate(points, time)
        p = np.zeros_like(t)
        for age, weight in _quadrature(youngest, oldest):
            (along_x, _), (along_y, _) = self._kernels(x, age)
            p += weight * np.sin(t - age) * along_x * along_y
        at_well = np.all(x == self.well, axis=-1) & (t > 0)
        return 2 / self._storage * np.where(at_well, np.copysign(np.inf, np.sin(t)), p)

    def displacement(self, points: ArrayLike, time: ArrayLike) -> Array:
        """Return the displacement, with its two components along the last axis."""
        x, t, youngest, oldest = self._locate(points, time)
        u = np.zeros(x.shape)
        # The inverse Laplacian is the integral of the heat kernel over all ages.
        for start, end in [(youngest, oldest), (oldest, np.full_like(t, _OLDEST))]:
            for age, weight in _quadrature(start, end):
                span = np.minimum(age, t)
                injected = 2 * np.sin(t - span / 2) * np.sin(span / 2)
                (along_x, slope_x), (along_y, slope_y) = self._kernels(x, age)
                u[..., 0] -= weight * injected * slope_x * along_y
                u[..., 1] -= weight * injected * along_x * slope_y
        return 2 * self.biot_coefficient / (self._storage * self._confined_modulus) * u

    def _kernels(self, x: Array, age: Array) -> list[tuple[Array, Array]]:
        return [_heat_kernel(x[..., i], self.well[i], np.asarray(age)) for i in range(2)]

    def _locate(self, points: ArrayLike, time: ArrayLike) -> tuple[Array, Array, Array, Array]:
        """Return the points, c t, and the least and greatest age of the fluid that is felt."""
        x, t = points_and_times(points, time, (2,))
        if np.isinf(t).any():
            raise InputError("The time is infinite, but the well never settles. Give a finite one.")
        x, t = fraction("coordinate", x, 1.0), self.consolidation_coefficient * t
        youngest = np.maximum(np.sum((x - self.well) ** 2, axis=-1), 1e-30) / 160
        return x, t, youngest, np.clip(t, youngest, _OLDEST)
