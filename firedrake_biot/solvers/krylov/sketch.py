"""Residuals cut down to a few thousand numbers, which keep their scaled norms for any dt."""

import numpy as np
from mpi4py import MPI
from scipy.sparse import csc_array

# The sums for each kind of row. Fitting m vectors then misses the best by about m over this.
_SUMS = 509
_DECADES = 12  # by which a row's flow can outweigh the rest of its diagonal, or the reverse


class Sketch:
    """Sums of the weighted rows of a residual, with random signs.

    The weight of a row is the inverse root of a + b dt. Rows share a sum only if their b / a agree
    within a decade, so a new dt just scales each sum.

    Parameters
    ----------
    weights
        Those of the owned rows.
    flow_shares
        For each of them, the part of its diagonal that grows with dt.

    Attributes
    ----------
    is_darcy
        For each sum, whether its rows are proportional to dt as a whole.
    """

    def __init__(self, comm: MPI.Comm, weights: np.ndarray, flow_shares: np.ndarray) -> None:
        self._comm, size, last = comm, len(weights), 2 * _DECADES + 1
        kinds = np.where(flow_shares == 1, np.int8(last), np.int8(0))
        is_mixed = (flow_shares > 0) & (flow_shares < 1)
        decades = np.log10(flow_shares[is_mixed] / (1 - flow_shares[is_mixed]))
        kinds[is_mixed] = np.rint(decades).clip(1 - _DECADES, _DECADES) + _DECADES

        sums, odds = np.empty(size, np.int32), []
        for kind in range(last + 1):
            rows = kinds == kind
            counts = comm.allgather(np.count_nonzero(rows))
            if width := min(sum(counts), _SUMS):
                # Taking the sums in turn keeps neighbours apart, and so resolves a local residual.
                turn = np.arange(width, dtype=np.int32) + len(odds)
                turn = np.roll(turn, -sum(counts[: comm.rank]))
                sums[rows] = np.tile(turn, counts[comm.rank] // width + 1)[: counts[comm.rank]]
                odds += [kind] * width
        kind_of_sum = np.array(odds)
        self.is_darcy = kind_of_sum == last
        self._shares = 1 / (1 + 10.0 ** (_DECADES - kind_of_sum))
        self._shares[kind_of_sum == 0], self._shares[self.is_darcy] = 0, 1

        signs = 2 * np.random.default_rng(comm.rank).integers(2, size=size, dtype=np.int8) - 1
        structure = (sums, np.arange(size + 1, dtype=np.int32))
        self._matrix = csc_array((signs * weights, *structure), shape=(len(odds), size))

    def __len__(self) -> int:
        return len(self._shares)

    def __call__(self, residual: np.ndarray) -> np.ndarray:
        """Return the sums over all ranks."""
        sums = self._matrix @ residual
        self._comm.Allreduce(MPI.IN_PLACE, sums)
        return sums

    def scales(self, growth: float) -> np.ndarray:
        """What to multiply the sums by, once dt has grown by some factor."""
        return (1 - self._shares + self._shares * growth) ** -0.5
