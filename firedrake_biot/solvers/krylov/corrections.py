"""The space of a solver's earlier corrections, in which the next one nearly lies."""

from math import ceil, log10

import numpy as np
from firedrake.petsc import PETSc

from firedrake_biot.solvers.krylov.sketch import Sketch
from firedrake_biot.solvers.operator.cellwise import BiotOperator

_KEPT = 0.625  # the share of a full space that outlives a compression
_FADING = 1e-6  # of a solution's claim to be kept, over as many solves as there are vectors
_DEPENDENT = 1e-12  # a singular value this far below the largest is rounding
_LEAST_GAIN = 1.2  # a guess that divides the residual by less is not worth forming
_PRODUCTS_PER_DECADE = 8  # about so many cost as much as the cycles that gain a decade
_CHUNK = 4096  # columns that are recombined at once, in the cache


class Corrections:
    """Some vectors, and the combination of them that leaves the least scaled residual.

    Only a `Sketch` of each vector's image is kept. So a guess takes one pass over the vectors, and
    a new dt none. The guess is a proposal, whose true residual the caller must take.
    Every method is collective.
    """

    def __init__(self, matrix: PETSc.Mat, capacity: int) -> None:
        self._comm, self._capacity = matrix.comm.tompi4py(), capacity
        # A row takes no memory until it is written.
        self._vectors = np.empty((capacity, matrix.getLocalSize()[0]))
        self._family: object = None
        self.forget()

    def __len__(self) -> int:
        return self._solutions.shape[1]

    def forget(self) -> None:
        """Empty the space."""
        self._solutions = np.empty((0, 0))  # the recent ones, as combinations of the vectors
        self._sketch: Sketch | None = None

    def follow(
        self, matrix: PETSc.Mat, weights: PETSc.Vec, operator: BiotOperator | None, revision: int
    ) -> None:
        """Take a new matrix. Give the `operator` if it is that, and is linear in dt."""
        family = None if operator is None else (operator.layout, revision)
        if family is None or family != self._family:
            self._sketch = None
        self._matrix, self._weights = matrix, weights
        self._operator, self._family = operator, family

    @PETSc.Log.EventDecorator("BiotGuess")
    def guess(self, residual: PETSc.Vec, size: float) -> PETSc.Vec | None:
        """Begin a solve, whose scaled residual has some size. Return a guess, if one would help."""
        self._size, amounts, gain = size, np.zeros(len(self)), 1.0
        has_new_images = len(self) > 0 and self._sketch is None
        if has_new_images:
            self._take_images()
        if len(self):
            # One rank decides, since the others' rounding could differ.
            amounts, gain = self._comm.bcast(self._fit(residual.array_r))
        guess = None
        if gain >= _LEAST_GAIN:
            guess = residual.duplicate()
            np.dot(amounts, self._vectors[: len(self)], out=guess.array_w)
        solutions = np.vstack([_FADING ** (1 / self._capacity) * self._solutions, amounts / size])
        self._solutions = solutions[-2 * self._capacity :]
        # The matrix may change at every solve. Keep no more vectors than repay their products.
        worthwhile = int(_PRODUCTS_PER_DECADE * (1 + log10(gain)))
        if has_new_images and worthwhile < _KEPT * len(self):
            self._compress(worthwhile)
        return guess

    @PETSc.Log.EventDecorator("BiotRemember")
    def add(self, vector: PETSc.Vec, image: PETSc.Vec) -> None:
        """Take what the solve has added to the last `guess`, and the matrix times that."""
        if len(self) == self._capacity:
            if self._sketch is None:
                self._take_images()
            self._compress(min(ceil(_KEPT * len(self)), len(self) - 1))
        self._vectors[len(self)] = vector.array_r
        if self._sketch is not None:
            self._images[len(self)] = self._split(vector.array_r, image.array_r)
        self._solutions = np.pad(self._solutions, ((0, 0), (0, 1)))
        self._solutions[-1, -1] = 1 / self._size

    def _take_images(self) -> None:
        """Sketch the images of all the vectors. A solver that solves once never comes here."""
        weights, operator = self._weights.array_r, self._operator
        shares = np.zeros(len(weights)) if operator is None else operator.flow_shares()
        self._sketch = Sketch(self._comm, weights, shares)
        self._sketched_dt = 1.0 if operator is None else operator.dt
        self._images = np.empty((self._capacity, 2, len(self._sketch)))
        source, image = self._matrix.createVecs()
        for index, vector in enumerate(self._vectors[: len(self)]):
            source.array_w[:] = vector
            self._matrix.mult(source, image)
            self._images[index] = self._split(vector, image.array_r)

    @property
    def _growth(self) -> float:
        return 1.0 if self._operator is None else self._operator.dt / self._sketched_dt

    def _split(self, vector: np.ndarray, image: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Sketch a vector's image: the part that stays, and the part that grows with dt."""
        assert self._sketch is not None
        whole = self._sketch(image)
        if self._operator is None:
            return whole, np.zeros_like(whole)
        inflows = self._sketch(self._operator.inflows(vector))
        flowing = np.where(self._sketch.is_darcy, whole, inflows)
        return whole - flowing, flowing / self._growth

    def _triangle(self, *others: np.ndarray) -> np.ndarray:
        """The R of a QR factorisation of the present images, and then of some other sketches."""
        assert self._sketch is not None
        staying, flowing = self._images[: len(self)].swapaxes(0, 1)
        rows = np.vstack([staying + self._growth * flowing, *others])
        rows *= self._sketch.scales(self._growth)
        triangle = np.linalg.qr(rows.T, mode="r")
        return np.pad(triangle, ((0, len(rows) - len(triangle)), (0, 0)))  # with few unknowns

    def _fit(self, residual: np.ndarray) -> tuple[np.ndarray, float]:
        """The best amounts of the vectors, and the factor by which they should cut a residual."""
        assert self._sketch is not None
        triangle = self._triangle(self._sketch(residual))
        images, target = triangle[:, :-1], triangle[:, -1]
        if not (np.isfinite(triangle).all() and target.any()):
            return np.zeros(len(self)), 1.0
        amounts = _inverse(images) @ target
        left = np.linalg.norm(target - images @ amounts) / np.linalg.norm(target)
        return amounts, 1 / float(left.clip(_DEPENDENT, 1))

    def _compress(self, kept: int) -> None:
        """Keep the directions that the recent solutions have most of, in the residual's norm."""
        count, triangle = len(self), self._triangle()
        parts = self._solutions @ triangle.T
        directions = np.linalg.svd(parts)[2][:kept]
        mixing = directions @ _inverse(triangle).T
        mixing, self._solutions = self._comm.bcast((mixing, parts @ directions.T))
        for start in range(0, self._vectors.shape[1], _CHUNK):
            columns = self._vectors[:count, start : start + _CHUNK]
            columns[:kept] = mixing @ columns
        self._images[:kept] = np.tensordot(mixing, self._images[:count], 1)


def _inverse(matrix: np.ndarray) -> np.ndarray:
    """A pseudoinverse that does not depend on the sizes of the columns."""
    sizes = np.linalg.norm(matrix, axis=0)
    sizes[sizes == 0] = 1
    return np.linalg.pinv(matrix / sizes, _DEPENDENT) / sizes[:, None]
