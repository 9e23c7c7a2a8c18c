"""Matrices that are sums of small dense blocks, of which many are equal."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from firedrake_biot._sparse import table
from firedrake_biot.solvers.kernels import Kernels


@dataclass(frozen=True)
class Blocks:
    """Blocks of one shape, each with its own rows and columns. Negative ones are left out.

    Attributes
    ----------
    values, kinds
        The distinct blocks, and which of them each block is.
    """

    kernels: Kernels
    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray
    kinds: np.ndarray

    @cached_property
    def transposed(self) -> "Blocks":
        """The transpose."""
        return Blocks(self.kernels, self.columns, self.rows, self.values.swapaxes(1, 2), self.kinds)

    @cached_property
    def _add(self) -> Callable[..., None]:
        kind_count, height, width = self.values.shape
        spare = np.zeros(self.kernels.declared.constants["PADDING"])
        blocks = self.kernels.record(
            "Blocks",
            height=height,
            width=width,
            kind_count=kind_count,
            row_count=self.rows.max(initial=-1) + 1,
            column_count=self.columns.max(initial=-1) + 1,
            rows=np.ascontiguousarray(self.rows, np.int32).ravel(),
            columns=np.ascontiguousarray(self.columns, np.int32).ravel(),
            kinds=self.kinds.astype(np.int32),
            values=np.append(self.values.swapaxes(1, 2), spare),
        )
        return self.kernels.add_blocks.bind(blocks=blocks)

    def add_product(self, x: np.ndarray, y: np.ndarray) -> None:
        """Add the product with x to y."""
        self._add(x=x, y=y)

    def tocsr(self, shape: tuple[int, int]) -> csr_array:
        """Return the sum as a sparse matrix."""
        blocks, places = np.nonzero(self.rows >= 0)
        values, columns = self.values[self.kinds[blocks], places], self.columns[blocks]
        kept = np.nonzero((values != 0) & (columns >= 0))
        return table(self.rows[blocks, places][kept[0]], columns[kept], shape, values[kept])
