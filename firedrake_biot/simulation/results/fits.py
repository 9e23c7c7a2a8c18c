"""Least-squares polynomials on many patches at once, as matrices that act on the samples."""

from collections.abc import Iterator
from itertools import combinations_with_replacement
from math import comb

import numpy as np
from scipy.sparse import csr_array

_BATCH = 20_000  # samples, which keeps the work in the cache
_MOST_GAIN = 12.0  # a fit that would magnify errors in its samples more drops a degree
_DECAY = 3  # the power of the squared distance with which a sample's weight falls
_RIDGE = 1e-5  # on the highest terms


def fit(
    patches: csr_array,
    points: np.ndarray,
    degree: int,
    *,
    origins: np.ndarray,
    frames: np.ndarray,
    slopes: bool = False,
) -> list[csr_array]:
    """Return the matrices from samples to each fit's value at its origin, or to its slopes.

    Parameters
    ----------
    patches
        A row for each fit, with an entry for each of its samples. An empty row gives zero.
    points
        Where the samples lie.
    frames
        For each fit, the matrix that makes the cells around it round, with edges of about one.
    """
    dim, patches = points.shape[1], patches.tocsr()
    weights = np.zeros((dim if slopes else 1, patches.nnz))
    for rows, entries in _batches(patches):
        arms = (points[patches.indices[entries]] - origins[rows, None]) @ frames[rows]
        found = _weights(arms, frames[rows], degree, slopes)
        weights[:, entries] = (frames[rows] @ found if slopes else found).swapaxes(0, 1)
    return [csr_array((each, patches.indices, patches.indptr), patches.shape) for each in weights]


def _batches(patches: csr_array) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Some rows of one length at a time, and the places of their entries."""
    lengths = np.diff(patches.indptr)
    for length in np.unique(lengths[lengths > 0]):
        rows = np.flatnonzero(lengths == length)
        for batch in np.array_split(rows, min(len(rows), 1 + len(rows) * length // _BATCH)):
            yield batch, patches.indptr[batch, None] + np.arange(length)


def _weights(arms: np.ndarray, frames: np.ndarray, degree: int, slopes: bool) -> np.ndarray:
    """The weights of the samples, by patch, result and sample."""
    count, length, dim = arms.shape
    terms, degrees = _monomials(arms, degree)
    nearness = (1 + np.einsum("psi,psi->ps", arms, arms)) ** -_DECAY
    weighted = terms * (nearness / nearness.sum(axis=1, keepdims=True))[:, None]
    # A thin layer leaves some terms open. The ridges drop those, the highest first.
    lowest = int(slopes)
    ridges = _RIDGE * np.array([0, 1e-3 if slopes else 1e-6, 1])[(degrees - lowest).clip(min=0)]
    gram = weighted @ terms.swapaxes(1, 2) + np.diag(ridges)
    if not slopes:  # an open slope must lie across the layer in space, not in the skewed frame
        axes = frames / np.linalg.norm(frames, axis=2, keepdims=True)
        gram[:, 1 : dim + 1, 1 : dim + 1] += _RIDGE / 100 * axes.swapaxes(1, 2) @ axes
    wanted = np.eye(len(degrees))[:, degrees == lowest]
    weights, open_rows = np.zeros((count, wanted.shape[1], length)), np.arange(count)
    for trial in range(degree, lowest - 1, -1):
        size = comb(trial + dim, dim)
        solved = np.linalg.solve(gram[open_rows, :size, :size], wanted[None, :size])
        weights[open_rows] = found = solved.swapaxes(1, 2) @ weighted[open_rows, :size]
        open_rows = open_rows[np.linalg.norm(found, axis=1).sum(axis=1) > _MOST_GAIN]
        if not len(open_rows):
            break
    # Rounding must not let a uniform field, however large, leak into the result.
    return weights + (1 - lowest - weights.sum(axis=2, keepdims=True)) / length


def _monomials(arms: np.ndarray, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """The terms by patch, term and sample, and their degrees.

    They are scaled so that a ridge on those of one degree favours no direction.
    """
    count, length, dim = arms.shape
    powers = [p for k in range(degree + 1) for p in combinations_with_replacement(range(dim), k)]
    terms, coordinates = np.ones((len(powers), count, length)), np.moveaxis(arms, 2, 0).copy()
    for index, power in enumerate(powers[1:], 1):
        np.multiply(terms[powers.index(power[:-1])], coordinates[power[-1]], out=terms[index])
        terms[index] *= (len(power) / power.count(power[-1])) ** 0.5
    return terms.swapaxes(0, 1), np.array([len(power) for power in powers])
