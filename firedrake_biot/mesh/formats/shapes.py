"""The kinds of element, and the order of their nodes."""

from typing import NamedTuple

Corners = tuple[int, ...]


class Shape(NamedTuple):
    """A kind of element. All the formats number its corners alike, but for a mirror image.

    Attributes
    ----------
    dim, corners
        Its dimension, and how many corners it has.
    sides
        The corners of each side, in Abaqus's order. In 3D they turn so as to face inward.
    middles
        For each node after the corners, the corners that it lies amid.
    """

    dim: int
    corners: int
    sides: tuple[Corners, ...] = ()
    middles: tuple[Corners, ...] = ()

    @property
    def size(self) -> int:
        """How many nodes it has."""
        return self.corners + len(self.middles)

    @property
    def is_simplex(self) -> bool:
        """Whether it is a point, a line, a triangle or a tetrahedron."""
        return self.corners == self.dim + 1

    @property
    def first_order(self) -> "Shape":
        """The same shape with no nodes but its corners."""
        return self._replace(middles=())

    @property
    def edges(self) -> list[Corners]:
        """The two corners of each edge, in rising order."""
        loops = self.sides or [tuple(range(self.corners))]
        pairs = (sorted((loop[i - 1], loop[i])) for loop in loops for i in range(len(loop)))
        return sorted({(low, high) for low, high in pairs if low != high})

    @property
    def quadrilaterals(self) -> list[Corners]:
        """The corners of each four-sided face, which in 2D is the element itself."""
        if self.first_order == QUADRILATERAL:
            return [(0, 1, 2, 3)]
        return [side for side in self.sides if len(side) == 4]

    def with_middles(self, text: str) -> "Shape":
        """Return the shape with further nodes, each given as in `corner_lists`."""
        return self._replace(middles=self.middles + corner_lists(text))


def corner_lists(text: str) -> tuple[Corners, ...]:
    """Read words of digits: "01 12" is the corners 0 and 1, and then 1 and 2."""
    return tuple(tuple(map(int, word)) for word in text.split())


POINT = Shape(0, 1)
LINE = Shape(1, 2)
TRIANGLE = Shape(2, 3, corner_lists("01 12 20"))
QUADRILATERAL = Shape(2, 4, corner_lists("01 12 23 30"))
TETRAHEDRON = Shape(3, 4, corner_lists("012 031 132 230"))
PYRAMID = Shape(3, 5, corner_lists("0123 041 142 243 340"))
WEDGE = Shape(3, 6, corner_lists("012 354 0341 1452 2530"))
HEXAHEDRON = Shape(3, 8, corner_lists("0123 4765 0451 1562 2673 3740"))
# No file has this one. It is the core of a tetrahedron whose edges are halved.
OCTAHEDRON = Shape(3, 6, corner_lists("041 142 243 340 015 125 235 305"))

# Elements of second order, with their nodes in VTK's order, which most formats share.
LINE_3 = LINE.with_middles("01")
TRIANGLE_6 = TRIANGLE.with_middles("01 12 20")
TRIANGLE_7 = TRIANGLE_6.with_middles("012")
QUADRILATERAL_8 = QUADRILATERAL.with_middles("01 12 23 30")
QUADRILATERAL_9 = QUADRILATERAL_8.with_middles("0123")
TETRAHEDRON_10 = TETRAHEDRON.with_middles("01 12 20 03 13 23")
PYRAMID_13 = PYRAMID.with_middles("01 12 23 30 04 14 24 34")
PYRAMID_14 = PYRAMID_13.with_middles("0123")
WEDGE_15 = WEDGE.with_middles("01 12 20 34 45 53 03 14 25")
WEDGE_18 = WEDGE_15.with_middles("0143 1254 2035")
HEXAHEDRON_20 = HEXAHEDRON.with_middles("01 12 23 30 45 56 67 74 04 15 26 37")
HEXAHEDRON_27 = HEXAHEDRON_20.with_middles("0374 1265 0154 3267 0123 4567 01234567")

# Grids count the corners of a box along each axis in turn. These put them in our order.
FROM_GRID_ORDER = {1: [0, 1], 2: [0, 1, 3, 2], 3: [0, 1, 3, 2, 4, 5, 7, 6]}
