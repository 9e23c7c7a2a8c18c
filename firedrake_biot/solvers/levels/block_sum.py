"""Matrices that are sums of small dense blocks, of which many are equal."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import coo_array, csr_array

from firedrake_biot.solvers.kernels import PADDING, Kernels, Record


@dataclass(frozen=True)
class Blocks:
    """Blocks of one shape, each with its own rows and columns. Negative ones are left out.

    Attributes
    ----------
    values, kinds
        The distinct blocks, and which of them each block is.
    """

    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray
    kinds: np.ndarray

    @cached_property
    def transposed(self) -> "Blocks":
        """The transpose."""
        return Blocks(self.columns, self.rows, self.values.swapaxes(1, 2), self.kinds)

    @cached_property
    def _record(self) -> Record:
        # The kernel reads whole vectors, and so past the end of the last column.
        by_columns = np.append(self.values.swapaxes(1, 2), np.zeros(PADDING))
        indices = (self.rows, self.columns, self.kinds)
        return Record(*(np.ascontiguousarray(each, np.int32) for each in indices), by_columns)

    def add_product(self, kernels: Kernels, x: np.ndarray, y: np.ndarray) -> None:
        """Add the product with x to y."""
        kernels("add_blocks", self._record, len(self.kinds), *self.values.shape[1:], x, y)

    def tocsr(self, shape: tuple[int, int]) -> csr_array:
        """Return the sum as a sparse matrix."""
        blocks, places = np.nonzero(self.rows >= 0)
        values, columns = self.values[self.kinds[blocks], places], self.columns[blocks]
        rows = np.broadcast_to(self.rows[blocks, places, None], values.shape)
        kept = (values != 0) & (columns >= 0)
        return coo_array((values[kept], (rows[kept], columns[kept])), shape=shape).tocsr()
