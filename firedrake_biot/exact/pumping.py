"""Theis's and Thiem's wells: a line source through a layer that lies between sealed rollers.

The displacement is radial, so (lambda + 2 G) div u - alpha p is uniform. In an endless layer it is
zero, and the pressure solves a heat equation with the storage of a confined column.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import exp1

from firedrake_biot.errors import InputError
from firedrake_biot.exact.solution import Array, Isotropic, fraction, offsets_and_times


@dataclass(frozen=True, kw_only=True)
class _Pumping(Isotropic):
    rate: float
    thickness: float = 1.0
    axisymmetric: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require("rate", np.isfinite(self.rate) and self.rate != 0, "finite, and not zero")

    @property
    def _strength(self) -> float:
        """The fall in steady pressure as the radius grows by a factor of e."""
        return self.rate * self.viscosity / (2 * np.pi * self.permeability * self.thickness)


@dataclass(frozen=True, kw_only=True)
class Theis(_Pumping):
    """A well of no width through an endless layer between sealed rollers, from time zero.

    Parameters
    ----------
    rate
        The volume injected in unit time, as for `Well`: a negative rate draws the pressure down.
    thickness
        The thickness of the layer.
    axisymmetric
        Whether points are (r, z). If not they are (x, y) or (x, y, z), with the well at x = y = 0.
    """

    def pressure(self, points: ArrayLike, time: ArrayLike) -> Array:
        """Return the pore pressure, which is infinite at the well. See `Solution.pressure`."""
        _, w = self._locate(points, time)
        return self._strength / 2 * exp1(w)

    def displacement(self, points: ArrayLike, time: ArrayLike) -> Array:
        """Return the displacement, which is radial, with its components along the last axis."""
        offsets, w = self._locate(points, time)
        w = np.where(w == 0, 1, w)  # the well itself stays where it is
        mean_pressure = self._strength / 2 * (exp1(w) - np.expm1(-w) / w)
        mean_dilation = self.biot_coefficient * mean_pressure / self._confined_modulus
        return offsets * np.expand_dims(mean_dilation, -1) / 2

    def _locate(self, points: ArrayLike, time: ArrayLike) -> tuple[Array, Array]:
        """Return the offsets from the well, and r² / (4 c t)."""
        offsets, t = offsets_and_times(points, time, self.axisymmetric)
        if np.isinf(t).any():
            raise InputError("The time is infinite, but the layer never settles. Use Thiem.")
        spread = 4 * self.consolidation_coefficient * np.where(t == 0, 1, t)
        return offsets, np.where(t == 0, np.inf, np.sum(offsets**2, axis=-1) / spread)


@dataclass(frozen=True, kw_only=True)
class Thiem(_Pumping):
    """The steady state of `Theis`'s well, at the centre of a round wall that is fixed and drained.

    The time plays no part, and may be left out. The pressure in a bore of radius a with the skin
    factor s is that at the radius a exp(-s).

    Parameters
    ----------
    radius
        The radius of the wall.
    rate, thickness, axisymmetric
        As in `Theis`.
    """

    radius: float

    def pressure(self, points: ArrayLike, time: ArrayLike = np.inf) -> Array:
        """Return the pore pressure, which is infinite at the well. See `Solution.pressure`."""
        offsets, _ = offsets_and_times(points, time, self.axisymmetric)
        r = fraction("distance from the axis", np.linalg.norm(offsets, axis=-1), self.radius)
        with np.errstate(divide="ignore"):
            return -self._strength * np.log(r)

    def displacement(self, points: ArrayLike, time: ArrayLike = np.inf) -> Array:
        """Return the displacement, which is radial, with its components along the last axis."""
        offsets, _ = offsets_and_times(points, time, self.axisymmetric)
        p = self.pressure(points, time)
        p = np.where(np.isinf(p), 0, p)  # the well itself stays where it is
        hoop_strain = self.biot_coefficient * p / (2 * self._confined_modulus)
        return offsets * np.expand_dims(hoop_strain, -1)
