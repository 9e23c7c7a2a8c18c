"""A first guess for Newton's method, from the changes of the last few steps."""

from collections import deque
from collections.abc import Callable

import numpy as np
from mpi4py import MPI

from firedrake_biot.simulation.constraints.freedoms import Freedoms

_KEPT, _MOST_PASSES = 8, 4
_DEPENDENT = 1e-14  # an eigenvalue of the Gram matrix this far below the largest is rounding

Map = Callable[[np.ndarray], np.ndarray]


class Predictor:
    """Solves a step within the span of earlier changes, which takes no preconditioner."""

    def __init__(self, comm: MPI.Comm) -> None:
        self._comm = comm
        self.changes: deque[np.ndarray] = deque(maxlen=_KEPT)

    def guess(self, freedoms: Freedoms, residual: Map, jacobian: Map) -> np.ndarray:
        """Return the coordinates with the least residual that a few passes find, or zeros."""
        total = self._comm.allreduce
        directions = np.array([freedoms.coordinates_of(change) for change in self.changes])
        images = np.array([jacobian(direction) for direction in directions])
        gram = total(images @ images.T)
        scales = np.where(gram.diagonal() > 0, gram.diagonal(), 1) ** -0.5
        inverse = np.linalg.pinv(scales[:, None] * gram * scales, _DEPENDENT, hermitian=True)
        best = trial = np.zeros(directions.shape[1])
        left = residual(best)
        least = total(left @ left)
        for count in range(_MOST_PASSES):
            trial = trial - scales * (inverse @ (scales * total(images @ left))) @ directions
            left = residual(trial)
            square, before = total(left @ left), least
            if square < least:
                best, least = trial, square
            # The first pass can raise the residual and still be a good one, as Newton's can.
            if not square < (0.25 if count else 100) * before:
                break
        return best
