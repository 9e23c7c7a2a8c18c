"""The inverse Laplace transform, and the functions that the transforms are made of.

Each function of x is scaled by exp(-x) or exp(x), so that nothing overflows at early times.
"""

from collections.abc import Callable
from math import factorial

import numpy as np
from numpy.typing import NDArray
from scipy.special import ive, kve

from firedrake_biot.exact.solution import Array

Complex = NDArray[np.complex128]

_FAR = 1e4  # SciPy's Bessel functions give up at 1e9, and from here Hankel's series is as good


def step_response(transfer: Callable[[Complex], Complex], time: Array) -> Array:
    """Invert the transform transfer(sqrt(s)) / s, which is singular only on the negative axis."""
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


def cosh(x: Complex) -> Complex:
    """Return exp(-x) cosh(x)."""
    return (1 + np.exp(-2 * x)) / 2


def sinhc(x: Complex) -> Complex:
    """Return exp(-x) sinh(x) / x: the mean of cosh over a slab."""
    x = np.where(x == 0, 1e-100, x)
    return -np.expm1(-2 * x) / (2 * x)


def ball_mean(x: Complex) -> Complex:
    """Return 3 exp(-x) (x cosh(x) - sinh(x)) / x³: the mean of sinh(x) / x over a ball."""
    is_small = np.abs(x) < 1  # where that cancels, and we sum its Taylor series
    small, large = np.where(is_small, x, 0), np.where(is_small, 1, x)
    series = np.polyval([6 * k / factorial(2 * k + 1) for k in range(10, 0, -1)], small**2)
    return np.where(is_small, np.exp(-small) * series, 3 * (cosh(large) - sinhc(large)) / large**2)


def disc_mean(x: Complex) -> Complex:
    """Return 2 exp(-x) I_1(x) / x: the mean of I_0 over a disc."""
    x = np.where(x == 0, 1e-100, x)
    return 2 * bessel_i(x, 1) / x


def bessel_i(x: Complex, order: int = 0) -> Complex:
    """Return exp(-x) I(x)."""
    is_far = np.abs(x) > _FAR
    near, far = np.where(is_far, 1, x), np.where(is_far, x, 1)
    series = _hankel(-far, order) / np.sqrt(2 * np.pi * far)
    return np.where(is_far, series, ive(order, near) * np.exp(-1j * near.imag))


def bessel_k(x: Complex, order: int = 0) -> Complex:
    """Return exp(x) K(x)."""
    is_far = np.abs(x) > _FAR
    near, far = np.where(is_far, 1, x), np.where(is_far, x, 1)
    return np.where(is_far, _hankel(far, order) * np.sqrt(np.pi / (2 * far)), kve(order, near))


def _hankel(x: Complex, order: int) -> Complex:
    term = total = np.ones_like(x)
    for k in range(1, 4):
        term = term * (4 * order**2 - (2 * k - 1) ** 2) / (8 * k * x)
        total = total + term
    return total
