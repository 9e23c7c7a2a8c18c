"""Wells: sources of fluid at points."""

from collections.abc import Sequence

import numpy as np
from firedrake import Function, FunctionSpace
from numpy.typing import ArrayLike
from ufl.core.expr import Expr

from firedrake_biot.errors import InputError
from firedrake_biot.model.location import Location
from firedrake_biot.model.medium import Medium
from firedrake_biot.model.values import FixedAttributes, Value, as_uniform, own, uniform_value


class Well(FixedAttributes):
    """A source of fluid at a point. The cells that touch the point share its rate equally.

    Parameters
    ----------
    rate
        The volume injected in a unit of time, in plane strain for each unit of thickness. It is
        negative for pumping, and may be a Constant, a `LoadTable` or an expression of the time.
    position
        A point in the mesh or on its boundary. In axisymmetry, one off the axis is a ring.
    """

    def __init__(self, rate: Value, position: ArrayLike) -> None:
        self.position = position
        self.rate = as_uniform(rate, f"The rate of the well at {position!r}")

    def __repr__(self) -> str:
        return f"Well({self.rate}, {self.position!r})"

    def expressions(self) -> list[Expr]:
        """All its data in UFL."""
        return [self.rate]


class WellSource:
    """Some wells as one source for each unit of volume, `field`, however many they are.

    Attributes
    ----------
    shares
        Each well, with its owned cells and the source in each for a unit rate.
    """

    def __init__(self, medium: Medium, wells: Sequence[Well]) -> None:
        self.shares: list[tuple[Well, np.ndarray, np.ndarray]] = []
        for well in wells:
            location = Location(medium.geometry, well.position, "A well").among(medium.is_porous)
            if not location.count:
                raise InputError(f"{well!r} lies in a solid with no pores. Put it in the ground.")
            cells = location.cells
            self.shares.append((well, cells.indices, 1 / (location.count * cells.volumes)))
        self.field = own(Function(FunctionSpace(medium.mesh, "DG", 0)))

    def update(self) -> None:
        """Follow the present rates."""
        source = self.field.dat.data
        source[:] = 0
        for well, cells, shares in self.shares:
            if not np.isfinite(rate := uniform_value(well.rate)):
                raise InputError(f"{well!r} now has the rate {rate}. Give a finite one.")
            source[cells] += rate * shares
