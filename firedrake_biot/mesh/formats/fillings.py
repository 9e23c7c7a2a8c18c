"""Every way to fill a solid with tetrahedra, given the diagonals of its faces.

A pattern holds one digit in base 3 for each four-sided face of a shape, the first face lowest.
"""

from collections.abc import Iterator
from functools import cache
from itertools import permutations, product

import numpy as np

from firedrake_biot.mesh.formats import shapes
from firedrake_biot.mesh.formats.shapes import Corners, Shape

# A face's diagonal starts at its first corner or at its second, or either will do.
FIRST, SECOND, EITHER = 0, 1, 2

_SQUARE = [(0, 0, 0), (2, 0, 0), (2, 2, 0), (0, 2, 0)]
_MODELS = {
    shapes.PYRAMID: [*_SQUARE, (1, 1, 2)],
    shapes.OCTAHEDRON: [*_SQUARE, (1, 1, 2), (1, 1, -2)],
    shapes.WEDGE: [(x, y, z) for z in (0, 2) for x, y, _ in _SQUARE[:3]],
    shapes.HEXAHEDRON: [(x, y, z) for z in (0, 2) for x, y, _ in _SQUARE],
}


def as_patterns(digits: np.ndarray) -> np.ndarray:
    """Turn a row of digits for each cell into its pattern."""
    return digits @ 3 ** np.arange(digits.shape[1])


@cache
def fillings(shape: Shape, pattern: int) -> np.ndarray:
    """Return the fillings that add no vertex, indexed by filling, tetrahedron and corner.

    There may be none. The shorter ones end in tetrahedra that have one corner four times.
    """
    found = [
        filling
        for digits in product(*_choices(shape, pattern))
        for filling in _fillings(shape, digits)
    ]
    table = np.zeros((len(found), max(map(len, found), default=0), 4), dtype=int)
    for row, filling in zip(table, found, strict=True):
        row[: len(filling)] = filling
    return table


def fan(shape: Shape, pattern: int) -> np.ndarray:
    """Return the tetrahedra that join the faces to the centre, which counts as a last corner."""
    digits = tuple(choices[0] for choices in _choices(shape, pattern))
    return np.array([(*triangle, shape.corners) for triangle in _skin(shape, digits)])


def _choices(shape: Shape, pattern: int) -> list[list[int]]:
    digits = [pattern // 3**face % 3 for face in range(len(shape.quadrilaterals))]
    return [[FIRST, SECOND] if digit == EITHER else [digit] for digit in digits]


def _skin(shape: Shape, digits: tuple[int, ...]) -> list[Corners]:
    """Return the triangles of the surface, which face inward."""
    triangles: list[Corners] = [side for side in shape.sides if len(side) == 3]
    for face, digit in zip(shape.quadrilaterals, digits, strict=True):
        a, b, c, d = face[digit:] + face[:digit]
        triangles += [(a, b, c), (a, c, d)]
    return triangles


@cache
def _volumes(shape: Shape) -> dict[Corners, int]:
    """Return six times the signed volume of each tetrahedron on the corners of a regular solid."""
    tetrahedra = list(permutations(range(shape.corners), 4))
    points = np.array(_MODELS[shape])[tetrahedra]
    volumes = np.rint(np.linalg.det(points[:, 1:] - points[:, :1])).astype(int)
    return dict(zip(tetrahedra, volumes.tolist(), strict=True))


@cache
def _fillings(shape: Shape, digits: tuple[int, ...]) -> list[list[Corners]]:
    volumes, skin = _volumes(shape), _skin(shape, digits)

    def fill(front: set[Corners], room: int) -> Iterator[list[Corners]]:
        """Stand a tetrahedron on one triangle of the hollow that is left, and fill the rest."""
        if not front:
            yield []
            return
        a, b, c = min(front)
        for d in range(shape.corners):
            if not 0 < (volume := volumes.get((a, b, c, d), 0)) <= room:
                continue
            own = set(map(_lowest_first, [(a, b, c), (a, d, b), (b, d, c), (c, d, a)]))
            exposed = {_lowest_first(triangle[::-1]) for triangle in own - front}
            if not exposed & front:
                for others in fill((front - own) | exposed, room - volume):
                    yield [(a, b, c, d), *others]

    total = sum(volumes.get((*triangle, 0), 0) for triangle in skin)
    return list(fill(set(map(_lowest_first, skin)), total))


def _lowest_first(triangle: Corners) -> Corners:
    start = triangle.index(min(triangle))
    return triangle[start:] + triangle[:start]
