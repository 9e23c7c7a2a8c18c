"""The space of a solver's earlier corrections, in which the next one nearly lies."""

import numpy as np
from firedrake.petsc import PETSc
from scipy.linalg import qr

from firedrake_biot.solvers.krylov.sketch import Sketch
from firedrake_biot.solvers.operator.cellwise import BiotOperator
import os
_KEPT = float(os.environ.get("KEPT",0.75))  # the share of a full space that outlives a compression
_FADING = float(os.environ.get("FADING",0.7))  # of a solution's claim to be kept, with each later one
_DEPENDENT = 1e-12  # a singular value this far below the largest is rounding
_LEAST_GAIN = 0.5  # a guess that leaves more of the residual is not worth forming
_CHUNK = 4096  # columns that are recombined at once, in the cache


class Corrections:
    """Some vectors, and the combination of them that leaves the least scaled residual.

    Only a `Sketch` of each vector's image is kept. So a guess takes one pass over the vectors, and
    a new dt none. All work on a vector waits until a guess needs it. Every method is collective.
    """

    def __init__(self, matrix: PETSc.Mat, capacity: int) -> None:
        self._comm, self._capacity = matrix.comm.tompi4py(), capacity
        # A row takes no memory until it is written.
        self._vectors = np.empty((capacity, matrix.getLocalSize()[0]))
        self._solutions = np.empty((0, 0))  # the recent ones, as combinations of the vectors
        self._sketch: Sketch | None = None
        self._family: object = None
        self._splits = False

    def __len__(self) -> int:
        return self._solutions.shape[1]

    def follow(
        self, matrix: PETSc.Mat, weights: PETSc.Vec, operator: BiotOperator | None, revision: int
    ) -> None:
        """Take a new matrix. Give the `operator` if it is that, and is linear in dt."""
        family = None if operator is None else (operator.layout, revision)
        is_new_dt = family is not None and family == self._family
        if not (is_new_dt and self._splits):
            # Splitting the images doubles their cost, so it waits until dt is seen to change.
            self._sketch, self._splits = None, is_new_dt
        self._matrix, self._weights = matrix, weights
        self._operator, self._family = operator, family
        self._factors: tuple[np.ndarray, np.ndarray] | None = None

    @PETSc.Log.EventDecorator("BiotGuess")
    def guess(self, residual: PETSc.Vec) -> tuple[np.ndarray, PETSc.Vec] | None:
        """Return the amounts of the vectors that best remove a residual, and their sum."""
        if not len(self):
            return None
        basis, triangle = self._factorise()
        assert self._sketch is not None
        target = self._sketch(residual.array_r) * self._sketch.scales(self._growth)
        amounts, size = None, np.linalg.norm(target)
        if 0 < size < np.inf:
            inside = target @ basis
            if np.linalg.norm(target - basis @ inside) < _LEAST_GAIN * size:
                amounts = _inverse(triangle) @ inside
        if (amounts := self._comm.bcast(amounts)) is None:
            return None
        guess = residual.duplicate()
        np.dot(amounts, self._vectors[: len(self)], out=guess.array_w)
        return amounts, guess

    @PETSc.Log.EventDecorator("BiotRemember")
    def remember(self, amounts: np.ndarray | None, rest: PETSc.Vec | None, size: float) -> None:
        """Take note of a solution: some `amounts` of the vectors, and any `rest`.

        `size` is the norm of its right-hand side.
        """
        amounts = np.zeros(len(self)) if amounts is None else amounts
        solutions = np.vstack([_FADING * self._solutions, amounts / size])
        self._solutions = solutions[-2 * self._capacity :]
        if rest is None:
            return
        if len(self) == self._capacity:
            self._compress()
        self._vectors[len(self)] = rest.array_r
        self._solutions = np.pad(self._solutions, ((0, 0), (0, 1)))
        self._solutions[-1, -1] = 1 / size
        self._factors = None

    def _compress(self) -> None:
        """Keep the directions that the recent solutions have most of, in the residual's norm."""
        _, triangle = self._factorise()
        count, kept = len(self), int(_KEPT * len(self))
        parts = self._solutions @ triangle.T
        directions = np.linalg.svd(parts)[2][:kept]
        mixing = directions @ _inverse(triangle).T
        mixing, self._solutions = self._comm.bcast((mixing, parts @ directions.T))
        for start in range(0, self._vectors.shape[1], _CHUNK):
            columns = self._vectors[:count, start : start + _CHUNK]
            columns[:kept] = mixing @ columns
        self._images = np.tensordot(mixing, self._images, 1)

    def _factorise(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the QR factors of the sketched images under the present matrix."""
        if self._factors is None:
            dt = 1.0 if self._operator is None else self._operator.dt
            if self._sketch is None:
                weights = self._weights.array_r
                splits = self._splits and self._operator is not None
                shares = self._operator.flow_shares() if splits else np.zeros(len(weights))
                self._sketch, self._dt = Sketch(self._comm, weights, shares), dt
                self._images = np.empty((0, 2, len(self._sketch)))
            self._growth = dt / self._dt if self._splits else 1.0
            new = [self._image(vector) for vector in self._vectors[len(self._images) : len(self)]]
            self._images = np.array([*self._images, *new])
            images = self._images[:, 0] + self._growth * self._images[:, 1]
            images *= self._sketch.scales(self._growth)
            self._factors = qr(images.T, mode="economic", overwrite_a=True, check_finite=False)
        return self._factors

    def _image(self, vector: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Sketch a vector's image: the part that stays, and the part that grows with dt."""
        sketch, (source, image) = self._sketch, self._matrix.createVecs()
        assert sketch is not None
        source.array_w[:] = vector
        self._matrix.mult(source, image)
        whole = sketch(image.array_r)
        if not self._splits or self._operator is None:
            return whole, np.zeros_like(whole)
        layout = self._operator.layout
        source.array_w[: layout.solid_count] = source.array_w[layout.owned :] = 0
        self._matrix.mult(source, image)
        flowing = np.where(sketch.is_darcy, whole, sketch(image.array_r))
        return whole - flowing, flowing / self._growth


def _inverse(triangle: np.ndarray) -> np.ndarray:
    """A pseudoinverse that does not depend on the sizes of the columns."""
    sizes = np.linalg.norm(triangle, axis=0)
    sizes[sizes == 0] = 1
    return np.linalg.pinv(triangle / sizes, _DEPENDENT) / sizes[:, None]
