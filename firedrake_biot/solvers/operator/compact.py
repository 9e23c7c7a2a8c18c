"""An order of points that suits caches of any size."""

import numpy as np

_DEPTH = 20  # of the tree of boxes whose leaves order the points


def compact_order(points: np.ndarray) -> np.ndarray:
    """Morton's order, which keeps most neighbours close together."""
    if not len(points):
        return np.arange(0)
    dim = points.shape[1]
    points = (points - points.min(axis=0)) / (np.ptp(points, axis=0).max() or 1)
    boxes = (points * (2**_DEPTH - 1)).astype(np.int64)
    digits = 1 << np.arange(dim)
    morton = sum((boxes >> bit & 1) @ digits << dim * bit for bit in range(_DEPTH))
    return np.argsort(morton, kind="stable")
