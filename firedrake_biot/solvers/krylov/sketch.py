"""Residuals cut down to a few thousand numbers, which keep their scaled norms for any dt."""

import numpy as np
from mpi4py import MPI
from scipy.sparse import csc_array

_SUMS = 509  # for each kind of row. A fit of m vectors misses the best by about m over twice this.
_DECADES = 12  # by which a row's flow can outweigh the rest of its diagonal, or the reverse
_SOLID, _DARCY = 0, 2 * _DECADES + 1  # the kinds of row with no flow, and with nothing else


def _kinds(flow_shares: np.ndarray) -> np.ndarray:
    kinds = np.where(flow_shares == 1, np.int8(_DARCY), np.int8(_SOLID))
    is_mixed = (flow_shares > 0) & (flow_shares < 1)
    decades = np.log10(flow_shares[is_mixed] / (1 - flow_shares[is_mixed]))
    kinds[is_mixed] = np.rint(decades).clip(1 - _DECADES, _DECADES) + _DECADES
    return kinds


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
        self._comm, size, kinds = comm, len(weights), _kinds(flow_shares)
        counts = np.array(comm.allgather(np.bincount(kinds, minlength=_DARCY + 1)))
        widths = counts.sum(axis=0).clip(max=_SUMS)
        firsts, earlier = np.cumsum(widths) - widths, counts[: comm.rank].sum(axis=0)
        sums = np.empty(size, np.int32)
        for kind in np.flatnonzero(counts[comm.rank]):
            # Taking the sums in turn keeps neighbours apart, and so resolves a local residual.
            turn = firsts[kind] + np.roll(np.arange(widths[kind]), -earlier[kind])
            sums[kinds == kind] = np.resize(turn.astype(np.int32), counts[comm.rank, kind])

        kind_of_sum = np.repeat(np.arange(_DARCY + 1), widths)
        self.is_darcy = kind_of_sum == _DARCY
        self._shares = 1 / (1 + 10.0 ** (_DECADES - kind_of_sum))
        self._shares[kind_of_sum == _SOLID], self._shares[self.is_darcy] = 0, 1

        signs = 2 * np.random.default_rng(comm.rank).integers(2, size=size, dtype=np.int8) - 1
        structure = (sums, np.arange(size + 1, dtype=np.int32))
        self._matrix = csc_array((signs * weights, *structure), shape=(len(self), size))

    def __len__(self) -> int:
        return len(self._shares)

    def __call__(self, residual: np.ndarray) -> np.ndarray:
        """Return the sums over all ranks. A short residual is the last rows, after zeros."""
        matrix, count = self._matrix, len(residual)
        if first := matrix.shape[1] - count:
            last = (matrix.data[first:], matrix.indices[first:], matrix.indptr[: count + 1])
            matrix = csc_array(last, shape=(len(self), count))
        sums = matrix @ residual
        self._comm.Allreduce(MPI.IN_PLACE, sums)
        return sums

    def scales(self, growth: float) -> np.ndarray:
        """What to multiply the sums by, once dt has grown by some factor."""
        return (1 - self._shares + self._shares * growth) ** -0.5
