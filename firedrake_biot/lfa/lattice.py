"""The periodic mesh, its unknowns and its Fourier modes.

The mesh is the plane, tiled with unit squares that are cut from top left to bottom right. It has
ten kinds of unknown, in the paper's order:

====  ============================================================================
0-2   flux of displacement through the diagonal, vertical and horizontal edges
3, 4  x and y displacement at the vertices
5-7   flux of Darcy velocity through the diagonal, vertical and horizontal edges
8, 9  pressure in the lower and upper triangles
====  ============================================================================
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import block_diag

Array = NDArray[np.float64]
Point = tuple[int, int]
Triangle = tuple[Point, Point, Point]

KINDS = 10
EDGE, VERTEX, DISPLACEMENT = slice(0, 3), slice(3, 5), slice(0, 5)
FLUX, PRESSURE = slice(5, 8), slice(8, 10)
VECTORS = slice(0, 8)

#: The normal of each kind of edge, as long as the edge is in a unit square.
NORMALS = np.array([(1.0, 1.0), (1.0, 0.0), (0.0, 1.0)])
#: The vertices of a triangle's edges. Edge i lies opposite vertex i.
EDGE_ENDS = ((1, 2), (0, 2), (0, 1))

SQUARE: tuple[Triangle, ...] = (((0, 0), (1, 0), (0, 1)), ((1, 1), (0, 1), (1, 0)))
COARSE_SQUARE: tuple[Triangle, ...] = (((0, 0), (2, 0), (0, 2)), ((2, 2), (0, 2), (2, 0)))
_RING = ((1, 0), (0, 1), (-1, 1), (-1, 0), (0, -1), (1, -1))
STAR: tuple[Triangle, ...] = tuple(((0, 0), _RING[i - 1], _RING[i]) for i in range(6))

#: What to add to a low frequency to get the four that the coarse mesh cannot tell apart.
HARMONICS = np.pi * np.array([(0, 0), (1, 0), (0, 1), (1, 1)])

# A half turn maps the mesh to itself and swaps its two triangles. So every symbol is real, and its
# eigenvalues cheaper, in terms of the pressures' difference and i times their sum.
_REAL_BASIS = block_diag(np.eye(8), np.array([(1, 1j), (-1, 1j)]) / np.sqrt(2))


class Unknown(NamedTuple):
    """One coefficient: its kind and the centre of its vertex, edge or triangle."""

    kind: int
    x: float
    y: float


def edge_kinds(triangle: Triangle) -> list[int]:
    """Return 0, 1 or 2 for each edge of a triangle: diagonal, vertical or horizontal."""
    ends = [(triangle[i], triangle[j]) for i, j in EDGE_ENDS]
    return [1 if xa == xb else 2 if ya == yb else 0 for (xa, ya), (xb, yb) in ends]


def unknowns(triangle: Triangle) -> list[Unknown]:
    """Return a triangle's 13 unknowns: on 3 edges, 2 on each vertex, 3 fluxes and the pressure."""
    vertices = np.array(triangle)
    kinds = edge_kinds(triangle)
    midpoints = vertices[np.array(EDGE_ENDS)].mean(axis=1)
    centre = vertices.mean(axis=0)
    is_upper = centre.sum() > midpoints[kinds.index(0)].sum()
    return [
        *(Unknown(EDGE.start + kinds[i], *midpoints[i]) for i in range(3)),
        *(Unknown(VERTEX.start + axis, *vertex) for vertex in vertices for axis in range(2)),
        *(Unknown(FLUX.start + kinds[i], *midpoints[i]) for i in range(3)),
        Unknown(PRESSURE.start + int(is_upper), *centre),
    ]


def select(among: Sequence[Unknown], kinds: slice) -> NDArray[np.bool_]:
    """Return the mask of the unknowns that are of the given kinds."""
    return np.array([kinds.start <= unknown.kind < kinds.stop for unknown in among])


@dataclass(frozen=True)
class Stencil:
    """A small matrix that stands for the sum of its copies, one for each period of the mesh."""

    rows: Sequence[Unknown]
    columns: Sequence[Unknown]
    matrix: Array

    def symbol(
        self, frequency: Array, column_frequency: Array | None = None
    ) -> NDArray[np.complex128]:
        """Return the 10 x 10 action on the modes exp(i frequency . x), for each frequency.

        The columns of a prolongation are on the coarse mesh, and have a frequency of their own.
        """
        rows = _modes(self.rows, frequency).conj().swapaxes(-1, -2)
        columns = _modes(self.columns, frequency if column_frequency is None else column_frequency)
        return rows @ self.matrix @ columns

    def real_symbol(self, frequency: Array, column_frequency: Array | None = None) -> Array:
        """Return the symbol in the basis of the two pressures that makes it real."""
        symbol = _REAL_BASIS.conj().T @ self.symbol(frequency, column_frequency) @ _REAL_BASIS
        return np.ascontiguousarray(symbol.real)


def _modes(at: Sequence[Unknown], frequency: Array) -> NDArray[np.complex128]:
    kinds, x, y = np.transpose(at)
    phases = np.exp(1j * (frequency @ np.array([x, y])))
    return phases[..., None] * np.eye(KINDS)[kinds.astype(int)]


def low_frequencies(samples: int) -> tuple[Array, NDArray[np.intp]]:
    """Sample (-pi/2, pi/2)^2 evenly, missing the origin, and drop what symmetry repeats.

    The spectrum is the same at (a, b) and (b, a), as the mesh is its own mirror image, and at
    (-a, -b), as the matrices are real. That leaves about a quarter of the samples.

    Returns
    -------
    frequencies
        The distinct frequencies, of shape (n, 2).
    index
        For each of the samples x samples frequencies, the row of the one that stands for it.
    """
    odd = np.arange(1 - samples, samples, 2)
    a, b = np.meshgrid(odd, odd, indexing="ij")
    larger = np.maximum(abs(a), abs(b))
    smaller = np.minimum(abs(a), abs(b)) * np.sign(a * b)
    pairs = np.column_stack([larger.ravel(), smaller.ravel()])
    distinct, index = np.unique(pairs, axis=0, return_inverse=True)
    return distinct * np.pi / (2 * samples), index.reshape(samples, samples)
