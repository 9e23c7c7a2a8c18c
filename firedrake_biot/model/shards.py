"""Simplices cut into smaller ones along the surface on which a function is zero."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

_DEEPEST = 120  # halvings, after which a shard is lost in rounding
# Where an edge is sampled: not at round fractions, with which periodic data could keep step.
_ALONG = np.sqrt([2, 3, 5, 7, 11, 13, 17, 19, 23, 29, 31, 47]) % 1


@dataclass(frozen=True)
class Shards:
    """Parts of some simplices, all of one dimension.

    Attributes
    ----------
    parents
        The simplex that each shard is a part of.
    corners
        The barycentric coordinates in that simplex, by shard, corner and coordinate.
    """

    parents: np.ndarray
    corners: np.ndarray

    @classmethod
    def whole(cls, count: int, dim: int) -> "Shards":
        """Return some simplices uncut."""
        return cls(np.arange(count), np.broadcast_to(np.eye(dim + 1), (count, dim + 1, dim + 1)))

    @classmethod
    def joined(cls, groups: Sequence["Shards"]) -> "Shards":
        """Return the shards of several groups as one."""
        parents, corners = zip(*((each.parents, each.corners) for each in groups), strict=True)
        return cls(np.concatenate(parents), np.concatenate(corners))

    def __len__(self) -> int:
        return len(self.parents)

    def __getitem__(self, chosen: np.ndarray | slice) -> "Shards":
        return Shards(self.parents[chosen], self.corners[chosen])

    @property
    def edges(self) -> np.ndarray:
        """The pairs of corners that a shard's edges join."""
        return np.array(list(combinations(range(self.corners.shape[1]), 2)))

    @property
    def shares(self) -> np.ndarray:
        """The volume of each shard over that of its parent."""
        return abs(np.linalg.det(self.corners[:, 1:, 1:] - self.corners[:, :1, 1:]))

    def split(self, start: np.ndarray, end: np.ndarray, fraction: np.ndarray) -> "Shards":
        """Part each shard on an edge. The halves that keep the corner `start` come first."""
        rows, (first, second) = np.arange(len(self)), (self.corners.copy() for _ in range(2))
        point = first[rows, start] + fraction[:, None] * (first[rows, end] - first[rows, start])
        first[rows, end] = second[rows, start] = point
        return Shards(np.tile(self.parents, 2), np.concatenate([first, second]))


Level = Callable[[Shards, np.ndarray], np.ndarray]
"""A function's values in some shards at some barycentric points, the last of them the centroid."""


def cut(
    shards: Shards, level: Level, noise: np.ndarray, straightness: float, most: int
) -> tuple[Shards, np.ndarray]:
    """Cut shards where `level` is zero. That is exact if it is linear, however thin they get.

    Where it curves, shards are first halved until it strays from a linear function by only
    `straightness` times its rise, or until there are `most` of them.

    Parameters
    ----------
    noise
        For each parent, the size of `level` that is only rounding.

    Returns
    -------
    shards, doubt
        The new shards, and an estimate of the share of each parent that is on the wrong side.
    """
    edges, unit = shards.edges, np.eye(shards.corners.shape[1])
    along = _ALONG[: len(_ALONG) // len(edges)]
    between = np.vstack([(1 - t) * unit[edges[:, 0]] + t * unit[edges[:, 1]] for t in along])
    points = np.vstack([unit, between, unit.mean(axis=0)])
    finished: list[Shards] = []
    doubt = np.zeros(len(noise))
    for depth in range(_DEEPEST + 1):
        values, floor = level(shards, points), noise[shards.parents, None]
        values = np.where(np.isfinite(values) & (abs(values) > floor), values, 0)
        at_corners, on_edges = values[:, : len(unit)], values[:, len(unit) : -1]
        strays = abs(on_edges - at_corners @ between.T).reshape(-1, len(along), len(edges))
        bends = (strays / (4 * along * (1 - along))[:, None]).max(axis=1)  # as in the middle
        bend, low, high = bends.max(axis=1), at_corners.min(axis=1), at_corners.max(axis=1)
        # Inside a shard, even a cone strays by less than four times what it does on the edges.
        curved = (bend > 4 * floor[:, 0]) & (np.maximum(low, -high) <= 4 * bend)
        hidden = ((low > 0) & (values < 0).any(axis=1)) | ((high < 0) & (values > 0).any(axis=1))
        halve = curved & (hidden | (bend > straightness * (high - low)))
        if depth == _DEEPEST or sum(map(len, finished)) + len(shards) + halve.sum() > most:
            halve[:] = False

        left = curved & ~halve
        wrong = shards[left].shares * bend[left] / np.maximum(bend, high - low)[left]
        doubt += np.bincount(shards.parents[left], wrong, len(doubt))
        finished.append(_cut_straight(shards[~halve], at_corners[~halve]))
        if not halve.any():
            break
        start, end = edges[bends[halve].argmax(axis=1)].T
        shards = shards[halve].split(start, end, np.full(len(start), 0.5))
    return Shards.joined(finished), doubt


def _cut_straight(shards: Shards, values: np.ndarray) -> Shards:
    """Cut where the linear function with some values at the corners is zero."""
    crossed = (values.min(axis=1) < 0) & (values.max(axis=1) > 0)
    spared, shards, values = shards[~crossed], shards[crossed], values[crossed]
    for start, end in shards.edges:
        crossed = np.sign(values[:, start]) * np.sign(values[:, end]) < 0
        first, second = values[crossed], values[crossed]
        fraction = first[:, start] / (first[:, start] - first[:, end])
        first[:, end] = second[:, start] = 0
        shards = Shards.joined([shards[~crossed], shards[crossed].split(start, end, fraction)])
        values = np.concatenate([values[~crossed], first, second])
    return Shards.joined([spared, shards])
