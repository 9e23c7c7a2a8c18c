"""Sparse matrices as tables: which things go with which."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components


def table(
    rows: ArrayLike, columns: ArrayLike, shape: tuple[int, int], values: ArrayLike = True
) -> csr_array:
    """Return a matrix from arrays that broadcast together. Entries in one place are added."""
    values, *places = (each.ravel() for each in np.broadcast_arrays(values, rows, columns))
    return csr_array((values, tuple(each.astype(np.int32) for each in places)), shape=shape)


def table_of_rows(
    rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int], values: np.ndarray | None = None
) -> csr_array:
    """The same, but quicker, for increasing `rows` that have equally many `columns` each."""
    starts = np.zeros(shape[0] + 1, dtype=np.int32)
    starts[rows + 1] = columns.shape[1]
    values = np.ones(columns.shape, dtype=bool) if values is None else values
    structure = (columns.astype(np.int32).ravel(), np.cumsum(starts, dtype=np.int32))
    return csr_array((values.ravel(), *structure), shape=shape)


def incidence(columns: np.ndarray, count: int, values: np.ndarray | None = None) -> csr_array:
    """The same for all rows, in a matrix of `count` columns."""
    return table_of_rows(np.arange(len(columns)), columns, (len(columns), count), values)


def membership(groups: np.ndarray, count: int) -> csr_array:
    """Return the table of `count` groups and their members, given the group of each member."""
    return table(groups, np.arange(len(groups)), (count, len(groups)))


def components(count: int, firsts: np.ndarray, seconds: np.ndarray) -> np.ndarray:
    """Give each of `count` things the number of the group into which some pairs link it."""
    return connected_components(table(firsts, seconds, (count, count)), directed=False)[1]


def row_of_entries(matrix: csr_array) -> np.ndarray:
    """Return the row of each stored entry."""
    return np.repeat(np.arange(matrix.shape[0], dtype=np.int32), np.diff(matrix.indptr))


def first_rows(matrix: csr_array, count: int, shape: tuple[int, int] | None = None) -> csr_array:
    """Return some rows without copying them, and then empty ones up to any larger `shape`."""
    shape, end = shape or (count, matrix.shape[1]), matrix.indptr[count]
    starts = np.pad(matrix.indptr[: count + 1], (0, shape[0] - count), "edge")
    return csr_array((matrix.data[:end], matrix.indices[:end], starts), shape=shape)


def renumbered(matrix: csr_array, columns: np.ndarray, count: int) -> csr_array:
    """Return a matrix of `count` columns, in which column j has become `columns[j]`."""
    indices = columns.astype(np.int32 if count < 2**31 else np.int64)[matrix.indices]
    return csr_array((matrix.data, indices, matrix.indptr), shape=(matrix.shape[0], count))


def column_of_largest(matrix: csr_array) -> np.ndarray:
    """Return the column of the largest entry in each row. No row may be empty."""
    rows, columns = row_of_entries(matrix), np.empty(matrix.shape[0], dtype=np.int32)
    is_largest = matrix.data == np.maximum.reduceat(matrix.data, matrix.indptr[:-1])[rows]
    columns[rows[is_largest]] = matrix.indices[is_largest]
    return columns


def reciprocal(values: np.ndarray) -> np.ndarray:
    """1 / values, and zero where they are zero."""
    return np.divide(1, values, out=np.zeros_like(values), where=values != 0)
