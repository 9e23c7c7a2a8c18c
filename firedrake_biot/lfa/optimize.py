"""The dampings that make the largest two-grid factor least.

Few frequencies of few materials decide the answer. So the search runs on a short list of them,
checks its result on all, adds the worst offenders to the list, and repeats until there are none.
"""

import warnings
from collections.abc import Callable, Iterable
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.stats import qmc

from firedrake_biot.errors import InputError
from firedrake_biot.lfa import inputs
from firedrake_biot.lfa.lattice import Array
from firedrake_biot.lfa.symbols import CycleSymbols, spectral_radius
from firedrake_biot.lfa.two_grid import TwoGrid, cycle_symbols

_BOUNDS = (0.05, 10.0)
_LEAST_START, _GREATEST_START = 0.4, 3.0  # of the local searches
_SAMPLES_PER_DAMPING = 32
_STARTS = 3
_TOLERANCE = 5e-4
_DECIMALS = 3


class Optimum(NamedTuple):
    """The best `damping` and `jacobi_damping`, their largest `factor`, and its cycle, `worst`."""

    damping: tuple[float, ...]
    jacobi_damping: float | None
    factor: float
    worst: TwoGrid


def optimize_damping(cycles: TwoGrid | Iterable[TwoGrid], *, count: int = 1) -> Optimum:
    """Find the dampings for one cycle, or for the worst case among several.

    The search is deterministic, starts from many points, and stays between 0.05 and 10. It finds
    the Jacobi damping too, if the relaxation has one. The factor is that of the rounded dampings.

    Parameters
    ----------
    cycles
        One cycle, or several with the same relaxation and sweeps.
    count
        How many dampings the sweeps take in turn.

    Warns
    -----
    RuntimeWarning
        If the cycle diverges even with the best dampings.
    """
    cases = _check(cycles, count)
    first = cases[0]

    def split(point: Array) -> tuple[list[float], float]:
        return point[:count].tolist(), float(point[-1]) if first.has_jacobi_damping else 1.0

    def radii(symbols: CycleSymbols, point: Array) -> Array:
        return spectral_radius(symbols.cycle(*split(point), first.sweep_counts))

    def worst_first(among: Iterable[TwoGrid], point: Array) -> list[tuple[float, int, TwoGrid]]:
        """Return each cycle's factor, the frequency that has it, and the cycle."""
        values = [(radii(cycle_symbols(cycle), point), cycle) for cycle in among]
        maxima = [(float(value.max()), int(value.argmax()), cycle) for value, cycle in values]
        return sorted(maxima, key=lambda maximum: -maximum[0])

    # Sweeps commute, so the order matters only if some dampings are used more than others.
    in_any_order = all(sweeps % count == 0 for sweeps in first.sweep_counts)
    size = count + first.has_jacobi_damping
    samples = qmc.Halton(size, scramble=False).random(_SAMPLES_PER_DAMPING * size)
    samples = _LEAST_START * (_GREATEST_START / _LEAST_START) ** samples
    if in_any_order:
        samples[:, :count].sort()
    sample_factors = np.zeros(len(samples))

    listed: list[tuple[int, TwoGrid]] = []
    parts: list[CycleSymbols] = []
    point = np.full(size, 0.8)
    offenders = [(frequency, cycle) for _, frequency, cycle in worst_first([first], point)]
    while offenders:
        for frequency, cycle in offenders[:_STARTS]:
            listed.append((frequency, cycle))
            parts.append(cycle_symbols(cycle).take([frequency]))
            sample_factors = np.maximum(sample_factors, [radii(parts[-1], x)[0] for x in samples])
        short_list = CycleSymbols.join(parts)
        starts = [point, *samples[np.argsort(sample_factors)[:_STARTS]]]
        found = [_minimax(radii, short_list, start) for start in starts]
        _, point = min(found, key=lambda result: result[0])
        # The factor can rise steeply on one side of its minimum, so round in the better direction.
        corners = np.array(list(product((0, 1), repeat=size)))
        rounded = (np.floor(point * 10**_DECIMALS) + corners) / 10**_DECIMALS
        point = rounded[np.argmin([radii(short_list, x).max() for x in rounded])]
        allowed = radii(short_list, point).max() * (1 + _TOLERANCE)
        # The cycles on the list are the likely offenders, and their symbols are at hand.
        for among in (dict.fromkeys(cycle for _, cycle in listed), cases):
            maxima = worst_first(among, point)
            offenders = [(i, c) for rho, i, c in maxima if rho > allowed and (i, c) not in listed]
            if offenders or len(among) == len(cases):
                break

    factor, _, worst = maxima[0]
    if factor >= 1:
        warnings.warn(
            f"No damping makes this cycle converge: the best gives {factor:.3g} for {worst}.",
            RuntimeWarning,
            stacklevel=2,
        )
    if in_any_order:
        point[:count].sort()
    damping, jacobi = split(point)
    return Optimum(tuple(damping), jacobi if first.has_jacobi_damping else None, factor, worst)


def _minimax(
    radii: Callable[[CycleSymbols, Array], Array], symbols: CycleSymbols, start: Array
) -> tuple[float, Array]:
    """Return a local minimum of the largest radius, and where it is."""
    seen: list[tuple[float, Array]] = []

    def slack(x: Array) -> Array:
        values = radii(symbols, x[:-1])
        seen.append((float(values.max()), x[:-1].copy()))
        return x[-1] - np.log1p(values)

    # Minimise a bound on all the radii: the kinks of their maximum become smooth constraints.
    minimize(
        lambda x: x[-1],
        np.append(start, np.log1p(radii(symbols, start).max())),
        jac=lambda x: np.eye(len(x))[-1],
        method="SLSQP",
        bounds=[_BOUNDS] * len(start) + [(0, np.inf)],
        constraints={"type": "ineq", "fun": slack},
        options={"maxiter": 20, "ftol": 1e-5, "eps": 1e-5},
    )
    # Two eigenvalues can still meet in a kink, where the last iterate need not be the best.
    return min(seen, key=lambda result: result[0])


def _check(cycles: TwoGrid | Iterable[TwoGrid], count: int) -> list[TwoGrid]:
    cases = list(cycles) if isinstance(cycles, Iterable) else [cycles]
    if not cases or not all(isinstance(cycle, TwoGrid) for cycle in cases):
        raise InputError(f"cycles is {cycles!r}. Give a TwoGrid, or a list of at least one.")
    methods = {(cycle.relaxation, cycle.sweep_counts, cycle.has_jacobi_damping) for cycle in cases}
    if len(methods) > 1:
        raise InputError(
            "The cycles differ in relaxation, sweeps or schur, so they cannot share dampings. "
            "Optimise each method on its own."
        )
    sweeps = cases[0].sweep_counts
    if not inputs.is_count(count) or not 1 <= count <= max(sweeps):
        raise InputError(
            f"count is {count!r}, for sweeps={sweeps}. "
            f"Ask for a whole number of dampings from 1 to {max(sweeps)}."
        )
    return list(dict.fromkeys(cases))
