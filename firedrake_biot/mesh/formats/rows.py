"""Sorting, finding and working through rows of indices."""

from collections.abc import Callable
from itertools import combinations

import numpy as np

_BATCH = 8192


def find(table: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Return the index of each number in a sorted table, or -1."""
    if not len(table):
        return np.full(wanted.shape, -1)
    places = np.searchsorted(table, wanted).clip(max=len(table) - 1)
    return np.where(table[places] == wanted, places, -1)


class RowSet:
    """Distinct rows of indices, each sorted, in sorted order.

    Attributes
    ----------
    rows
        The rows.
    first
        For each, the index of a row that was given and is the same.
    counts
        How often each was given.
    places
        For each row that was given, its index in `rows`.
    """

    def __init__(self, rows: np.ndarray) -> None:
        rows = np.sort(rows, axis=1)
        # Integers sort far faster than rows. So we pack as many columns as fit into one, replace
        # it by its rank, and go on to pack that with the next columns.
        self._base = int(rows.max(initial=0)) + 3  # the digits also stand for -1 and for "larger"
        self._stages: list[tuple[slice, np.ndarray]] = []
        self.places = np.zeros(len(rows), np.int64)
        start, count = 0, 1
        while start < rows.shape[1]:
            width = max(n for n in range(1, 9) if count * self._base**n < 2**63)
            columns = slice(start, start + width)
            keys = self._pack(self.places, rows[:, columns])
            table, self.places = np.unique(keys, return_inverse=True)
            self._stages.append((columns, table))
            start, count = start + width, len(table)
        self.first = np.empty(count, np.int64)
        self.first[self.places] = np.arange(len(rows))
        self.counts = np.bincount(self.places, minlength=count)
        self.rows = rows[self.first]

    def find(self, rows: np.ndarray) -> np.ndarray:
        """Return the index of each row, whatever the order of its entries, or -1."""
        rows = np.sort(rows, axis=1).clip(-1, self._base - 2)
        places = np.zeros(len(rows), np.int64)
        for columns, table in self._stages:
            places = find(table, self._pack(places, rows[:, columns]))
        return places

    def _pack(self, places: np.ndarray, columns: np.ndarray) -> np.ndarray:
        keys = places.astype(np.int64)
        for column in columns.T:
            keys *= self._base
            keys += column + 1
        return keys


def sides(simplices: np.ndarray) -> np.ndarray:
    """Return the sides of each simplex in turn, one to a row."""
    count = simplices.shape[1]
    corners = [[i for i in range(count) if i != left_out] for left_out in range(count)]
    return simplices[:, corners].reshape(-1, count - 1)


def has_repeats(rows: np.ndarray) -> np.ndarray:
    """Say which rows, along the last axis, hold an entry twice."""
    repeats = np.zeros(rows.shape[:-1], dtype=bool)
    for first, second in combinations(range(rows.shape[-1]), 2):
        repeats |= rows[..., first] == rows[..., second]
    return repeats


def in_batches(function: Callable[[np.ndarray], np.ndarray], rows: np.ndarray) -> np.ndarray:
    """Apply a function to rows, a few at a time so that its working arrays stay in the cache."""
    starts = range(0, len(rows) or 1, _BATCH)
    return np.concatenate([function(rows[start : start + _BATCH]) for start in starts])


def ramps(counts: np.ndarray) -> np.ndarray:
    """Count from 0 up to each of `counts` in turn."""
    return np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)


def first_alike(rows: np.ndarray) -> np.ndarray:
    """Return, for each row of any numbers, the index of the first that equals it."""
    _, first, places = np.unique(rows, axis=0, return_index=True, return_inverse=True)
    return first[places.ravel()]
