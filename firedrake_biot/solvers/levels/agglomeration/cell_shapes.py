"""Where the cells of a level lie, and how far they spread."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array


def means_of(means: csr_array, tensors: np.ndarray) -> np.ndarray:
    """Apply a matrix of weights to a tensor for each cell."""
    dim = tensors.shape[1]
    return (means @ tensors.reshape(-1, dim * dim)).reshape(-1, dim, dim)


class CellShapes(NamedTuple):
    """The centroid of each cell, and the mean of x xᵀ about that."""

    centres: np.ndarray
    spreads: np.ndarray

    @classmethod
    def of_simplices(cls, corners: np.ndarray) -> "CellShapes":
        sides = corners.shape[1]
        centres = np.einsum("cvi->ci", corners) / sides
        arms = corners - centres[:, None]
        return cls(centres, arms.swapaxes(1, 2) @ arms / (sides * (sides + 1)))

    def joined(self, means: csr_array, groups: np.ndarray) -> "CellShapes":
        """The shapes of some groups of cells, given the matrix that averages over each."""
        centres = means @ self.centres
        arms = self.centres - centres[groups]
        return CellShapes(centres, means_of(means, self.spreads + arms[:, None] * arms[..., None]))

    @property
    def squared_radii(self) -> np.ndarray:
        """The mean square of the distance from the centroid."""
        return np.einsum("cii->c", self.spreads)

    @property
    def roundness(self) -> np.ndarray:
        """One for a cell that spreads alike in all directions, and near zero for a flat one."""
        dim = self.centres.shape[1]
        return abs(np.linalg.det(self.spreads)) ** (1 / dim) * dim / self.squared_radii
