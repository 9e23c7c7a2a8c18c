"""Sorting and finding rows of indices."""

import numpy as np


def keys(rows: np.ndarray) -> np.ndarray:
    """Return one key for each row of indices, which sorts as the rows do."""
    packed = np.ascontiguousarray(rows + 1, dtype=">u4")
    return packed.view(f"S{4 * rows.shape[1]}").ravel()


def find(table: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Return the index of each number or key in a sorted table, or -1."""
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
    counts
        How often each was given.
    places
        For each row that was given, its index in `rows`.
    """

    def __init__(self, rows: np.ndarray) -> None:
        rows = np.sort(rows, axis=1)
        self._keys, first, self.places, self.counts = np.unique(
            keys(rows), return_index=True, return_inverse=True, return_counts=True
        )
        self.rows = rows[first]

    def find(self, rows: np.ndarray) -> np.ndarray:
        """Return the index of each row, whatever the order of its entries, or -1."""
        return find(self._keys, keys(np.sort(rows, axis=1)))


def sides(simplices: np.ndarray) -> np.ndarray:
    """Return the sides of each simplex in turn, one to a row."""
    count = simplices.shape[1]
    corners = [[i for i in range(count) if i != left_out] for left_out in range(count)]
    return simplices[:, corners].reshape(-1, count - 1)
