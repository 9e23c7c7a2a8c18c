"""What the exact solutions share: a uniform material, and the checks of their arguments."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from firedrake_biot.errors import InputError

Array = NDArray[np.float64]

# The arguments that are checked alike in whichever solution has them.
_POSITIVE = "youngs_modulus viscosity height half_width radius drain_radius thickness".split()
_FINITE = "load stress_xx stress_yy initial_pressure wall_pressure".split()


class Solution(ABC):
    """A solution of Biot's equations in a uniform material."""

    @abstractmethod
    def pressure(self, points: ArrayLike, time: ArrayLike) -> Array:
        """Return the pore pressure.

        Parameters
        ----------
        points
            One point or an array of them, with the coordinates along the last axis.
        time
            A time, or an array of times that broadcasts against ``points[..., 0]``.
        """

    @abstractmethod
    def displacement(self, points: ArrayLike, time: ArrayLike) -> Array:
        """Return the displacement, with its components along the last axis. See `pressure`."""

    def _require(self, name: str, holds: bool | np.bool_, rule: str) -> None:
        if not holds:
            raise InputError(f"{name} is {getattr(self, name)}, but must be {rule}.")

    def _check_numbers(self) -> None:
        for name, value in vars(self).items():
            if name in _POSITIVE:
                self._require(name, 0 < value < np.inf, "positive and finite")
            elif name in _FINITE:
                self._require(name, np.isfinite(value), "finite")


@dataclass(frozen=True, kw_only=True)
class Isotropic(Solution):
    """A solution in an isotropic material. Each class of this kind takes these keywords too.

    Parameters
    ----------
    youngs_modulus, poisson_ratio, permeability, viscosity, biot_coefficient, biot_modulus
        Numbers, with the meaning that they have in `Material`.
    """

    youngs_modulus: float
    poisson_ratio: float
    permeability: float
    viscosity: float
    biot_coefficient: float = 1.0
    biot_modulus: float = np.inf

    def __post_init__(self) -> None:
        self._check_numbers()
        self._require("permeability", 0 < self.permeability < np.inf, "positive and finite")
        self._require("poisson_ratio", -1 < self.poisson_ratio < 0.5, "above -1 and below 0.5")
        self._require("biot_coefficient", 0 <= self.biot_coefficient <= 1, "from 0 to 1")
        self._require("biot_modulus", self.biot_modulus > 0, "positive")
        self._require("biot_modulus", self._storage > 0, "finite when biot_coefficient is 0")

    @property
    def consolidation_coefficient(self) -> float:
        """The diffusivity c of the pressure: mobility / (1/M + alpha² / (lambda + 2 G))."""
        return self.permeability / self.viscosity / self._storage

    @property
    def _shear_modulus(self) -> float:
        return self.youngs_modulus / (2 * (1 + self.poisson_ratio))

    @property
    def _confined_modulus(self) -> float:
        return 2 * self._shear_modulus * (1 - self.poisson_ratio) / (1 - 2 * self.poisson_ratio)

    @property
    def _storage(self) -> float:
        return 1 / self.biot_modulus + self.biot_coefficient**2 / self._confined_modulus


def points_and_times(
    points: ArrayLike, time: ArrayLike, dimensions: tuple[int, ...]
) -> tuple[Array, Array]:
    """Check points and times, and broadcast them to the shapes (..., dimension) and (...)."""
    x, t = np.asarray(points, dtype=float), np.asarray(time, dtype=float)
    if x.ndim == 0 or x.shape[-1] not in dimensions:
        raise InputError(
            f"The points have shape {x.shape}. Give the coordinates along the last axis, "
            f"{' or '.join(map(str, dimensions))} for each point."
        )
    if not np.all(t >= 0):
        raise InputError(f"The time {t.min()} is not allowed: the solution starts at 0.")
    try:
        shape = np.broadcast_shapes(x.shape[:-1], t.shape)
    except ValueError:
        raise InputError(
            f"Times of shape {t.shape} do not match points of shape {x.shape}. "
            "For every point at every time, pass times[:, None]."
        ) from None
    return np.broadcast_to(x, (*shape, x.shape[-1])), np.broadcast_to(t, shape)


def offsets_and_times(
    points: ArrayLike, time: ArrayLike, axisymmetric: bool
) -> tuple[Array, Array]:
    """As `points_and_times`, but return each point's offset from the z axis."""
    x, t = points_and_times(points, time, (2,) if axisymmetric else (2, 3))
    is_across = np.arange(x.shape[-1]) < (1 if axisymmetric else 2)
    return np.where(is_across, x, 0), t


def fraction(what: str, position: Array, size: float, start: float = 0) -> Array:
    """Return `position` / `size`, for a position from `start` to `size` but for rounding."""
    inside = (position >= start - 1e-6 * size) & (position <= size + 1e-6 * size)
    if not inside.all():
        raise InputError(
            f"A point's {what} is {position[~inside][0]}, outside the body. "
            f"Give points where it is from {start} to {size}."
        )
    return np.clip(position, start, size) / size
