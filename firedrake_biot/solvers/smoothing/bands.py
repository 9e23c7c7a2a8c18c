"""Exact solves on sets of unknowns whose matrices are narrow bands, or small."""

from collections.abc import Callable

import numpy as np

from firedrake_biot.solvers.kernels import Kernels, Record


class BandFactors:
    """The Cholesky factors of the sets of the kernels' record `Bands`."""

    def __init__(self, kernels: Kernels, bands: Record) -> None:
        self._kernels, self.bands = kernels, bands
        lengths = np.empty(len(bands.dofs), np.int32)
        kernels.measure_bands(bands=bands, lengths=lengths)
        row_start = np.append(0, np.cumsum(lengths, dtype=np.int64))
        values = np.empty(row_start[-1])
        self.nbytes = values.nbytes
        self._factors = kernels.record("Factors", bands=bands, row_start=row_start, values=values)
        kernels.factorise_bands(factors=self._factors)

    def relaxation(
        self, rhs: np.ndarray, x: np.ndarray, factor: float = 1
    ) -> Callable[[np.ndarray], None]:
        """Return a function that solves on some of the sets in turn, and so improves x."""
        work = {"image": np.zeros(len(x)), "change": np.empty(len(self.bands.dofs))}
        sweep = self._kernels.sweep_bands.bind(
            factors=self._factors, rhs=rhs, factor=factor, x=x, **work
        )
        return lambda solves: sweep(solves=solves)
