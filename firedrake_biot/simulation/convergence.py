"""How the results of a problem change as its mesh is refined, and where they are heading."""

import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from math import inf, isfinite, log2
from numbers import Integral, Real

import numpy as np

from firedrake_biot.errors import InputError

_SETTLED = 1e-7  # of a value: smaller changes are the solver's tolerance, and have no order
_LEAST_ORDER = 0.5
_SAFETY, _BLIND_SAFETY = (
    1.25,
    3.0,
)  # on the last correction, if the values bear out the order, or not


@dataclass(frozen=True)
class Convergence:
    """One quantity of a `convergence_study`.

    Attributes
    ----------
    values
        One for each mesh.
    order
        That of the last three values. It is None if there are two, or if they show none.
    extrapolated, error
        The value with no error of the mesh, and how far off that may be. If the values are not
        converging, these are the last value and infinity.
    converging
        Whether they are. Two values that differ cannot tell, and give None.
    remark
        The same in words.
    """

    values: tuple[float, ...]
    order: float | None
    extrapolated: float
    error: float
    converging: bool | None
    remark: str


class ConvergenceStudy(Mapping[str, Convergence]):
    """The `Convergence` of each quantity, by name. It prints as a table."""

    def __init__(self, refinements: Sequence[int], quantities: Mapping[str, Convergence]) -> None:
        self.refinements, self._quantities = tuple(refinements), dict(quantities)

    def __getitem__(self, name: str) -> Convergence:
        return self._quantities[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._quantities)

    def __len__(self) -> int:
        return len(self._quantities)

    def __repr__(self) -> str:
        rows = [["", *(f"n = {n}" for n in self.refinements), "order", "extrapolated", "error", ""]]
        for name, each in self.items():
            values = [f"{value:.6g}" for value in each.values]
            order = "-" if each.order is None else f"{each.order:.2f}"
            limit = f"{each.extrapolated:.6g}", f"{each.error:.2g}"
            rows.append([str(name), *values, order, *limit, each.remark])
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def convergence_study(
    build: Callable[[int], Mapping[str, float]], refinements: Iterable[int], *, order: float = 2
) -> ConvergenceStudy:
    """Solve on ever finer meshes, and extrapolate the results to cells of no size.

    It warns of any quantity that is not converging. Under MPI, all ranks make the call.

    Parameters
    ----------
    build
        A function of n that solves the problem and returns a dict of numbers.
    refinements
        Two or more n, each of which halves the cells of the last: counts of refinements, as in
        (1, 2, 3), or of four or more cells along a side, as in (8, 16, 32).
    order
        The order to assume with two meshes, and the most to believe with more.

    Returns
    -------
    Mapping
        By name, a record of `values`, the observed `order`, the `extrapolated` value, its `error`
        and whether it is `converging`. It prints as a table.

    Examples
    --------
    >>> study = convergence_study(lambda n: {"area": 1 + 4.0**-n}, [1, 2, 3])
    >>> study["area"].extrapolated
    1.0
    """
    if not callable(build):
        raise InputError(f"build is {build!r}. Give a function of n that returns a dict.")
    if not (isinstance(order, Real) and 0 < float(order) < inf):
        raise InputError(f"order is {order!r}. Give a positive number.")
    levels = _as_levels(refinements)
    rows: list[dict[str, float]] = []
    for n in levels:
        rows.append(_as_numbers(build(n), n))
        if rows[-1].keys() != rows[0].keys():
            raise InputError(
                f"build({n}) gives {list(rows[-1])}, but build({levels[0]}) gave "
                f"{list(rows[0])}. Return the same names each time."
            )
    results = {name: _extrapolate(tuple(row[name] for row in rows), order) for name in rows[0]}
    for name, result in results.items():
        if result.converging is False:
            warnings.warn(
                f"{name!r} is {result.remark}. Its values are {result.values}. Refine further, or "
                "see whether it is taken at a corner, a well or the edge of a load.",
                stacklevel=2,
            )
    return ConvergenceStudy(levels, results)


def _extrapolate(values: tuple[float, ...], expected: float) -> Convergence:
    """Richardson's extrapolation, with an error bar of the size of its correction."""
    last, changes = values[-1], [fine - coarse for coarse, fine in pairwise(values)][-2:]
    if (largest := max(map(abs, changes))) <= _SETTLED * abs(last):
        return Convergence(values, None, last, largest, True, "the same on each mesh")
    if len(changes) == 1:
        correction = changes[0] / (2**expected - 1)
        error, remark = _BLIND_SAFETY * abs(correction), f"order {expected:g} assumed"
        return Convergence(values, None, last + correction, error, None, remark)
    before, after = changes
    if abs(after) <= _SETTLED * abs(last):
        return Convergence(values, None, last, abs(before) / 2**expected, True, "settled")
    if before * after <= 0:
        return Convergence(values, None, last, inf, False, "not converging: it goes to and fro")
    observed = log2(before / after)
    if observed < min(_LEAST_ORDER, expected / 2):
        remark = "not converging: its changes do not shrink enough"
        return Convergence(values, observed, last, inf, False, remark)
    believed = min(observed, expected)
    # A change that is smaller than the order explains may be luck, so the one before it counts.
    safety = _SAFETY if observed < expected + 0.5 else _BLIND_SAFETY
    error = safety * abs(before) / 2**believed / (2**believed - 1)
    return Convergence(
        values, observed, last + after / (2**believed - 1), error, True, "converging"
    )


def _as_levels(refinements: Iterable[int]) -> list[int]:
    levels = list(refinements) if isinstance(refinements, Iterable) else []
    if len(levels) > 1 and all(isinstance(n, Integral) for n in levels):
        counts_up = all(fine == coarse + 1 for coarse, fine in pairwise(levels))
        # Smaller counts that double, such as (2, 4), could be refinements with one left out.
        doubles = levels[0] >= 4 and all(fine == 2 * coarse for coarse, fine in pairwise(levels))
        if counts_up or doubles:
            return [int(n) for n in levels]
    raise InputError(
        f"refinements is {refinements!r}. Give two or more whole numbers, each of which halves the "
        "cells of the last: refinements, as in (1, 2, 3), or cells along a side, as in (8, 16, 32)."
    )


def _as_numbers(results: Mapping[str, float], n: int) -> dict[str, float]:
    if not isinstance(results, Mapping) or not results:
        raise InputError(f"build({n}) gives {results!r}. Return numbers by name, in a dict.")
    for name, value in results.items():
        is_scalar = isinstance(value, Real) or (isinstance(value, np.ndarray) and not value.ndim)
        if not (is_scalar and isfinite(value)):
            raise InputError(
                f"build({n}) gives {name!r} as {value!r}. Give a finite number, and each "
                "component of a vector under a name of its own."
            )
    return {name: float(value) for name, value in results.items()}
