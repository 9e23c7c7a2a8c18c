"""Wells with a bore, whose one head drives a flow into each cell along its screen."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import ufl
from firedrake import Function, FunctionSpace
from mpi4py import MPI
from numpy.typing import ArrayLike
from ufl.core.expr import Expr

from firedrake_biot.errors import InputError
from firedrake_biot.model.body import Body
from firedrake_biot.model.cells import Cells
from firedrake_biot.model.location import Location, cells_meeting
from firedrake_biot.model.values import FixedAttributes, Value, as_number, as_uniform, uniform_value
from firedrake_biot.model.well_index import Screen, Surroundings, cross_section

_LEAST_LOGARITHM = (
    0.05  # a cell whose pressure is about the wall's gets this, or else it would pump
)
_ANISOTROPY_STEP = 0.05  # tensors that are alike to this share are calibrated as one


class Bore(FixedAttributes):
    """A well with a radius, for the `wells` of a problem. Give its `rate` or its `pressure`.

    The fluid in it is at rest, so the ground decides how a rate is shared along it. It is not part
    of the mesh, whose cells should be at least five times its radius.

    Parameters
    ----------
    path
        A point in 2D. In 3D, the points of a polyline along its screen.
    radius
        That of the bore.
    rate
        The volume injected in a unit of time, as for a `Well`. On a plane of symmetry, give the
        share of it that belongs to the mesh.
    pressure
        The pressure in the bore, at the first point of its path.
    skin
        The skin factor: damaged ground around the wall has a positive one.
    """

    def __init__(
        self,
        path: ArrayLike,
        radius: float,
        *,
        rate: Value | None = None,
        pressure: Value | None = None,
        skin: Value = 0,
    ) -> None:
        self.path, self.radius = path, as_number(radius, "The radius of a Bore")
        if self.radius <= 0:
            raise InputError(f"The radius of a Bore is {radius!r}. Give a positive one.")
        if (rate is None) == (pressure is None):
            raise InputError("Give a Bore either a rate or a pressure. The other is a result.")
        self.rate = None if rate is None else as_uniform(rate, "The rate of a Bore")
        self.pressure = None if pressure is None else as_uniform(pressure, "The pressure of a Bore")
        self.skin = as_uniform(skin, "The skin of a Bore")

    def __repr__(self) -> str:
        given = f"pressure={self.pressure}" if self.rate is None else f"rate={self.rate}"
        return f"Bore({self.path!r}, {self.radius:g}, {given})"

    def expressions(self) -> list[Expr]:
        """All its data in UFL."""
        return [self.pressure if self.rate is None else self.rate, self.skin]


class _Passage(NamedTuple):
    """The porous cells that a screen passes through, and its length in each."""

    screen: Screen
    cells: Cells
    lengths: np.ndarray


class Completion:
    """The connection of one bore to the cells of a body.

    Attributes
    ----------
    cells
        The owned cells that it passes through, each once for each straight part.
    indices
        The flow into each for a unit of pressure in the bore over that in the cell.
    rises
        The hydrostatic pressure at each, less that at the start of the bore.
    """

    def __init__(self, body: Body, bore: Bore) -> None:
        self.bore, self._body, self._comm = bore, body, body.mesh.comm
        screens = _screens(body, bore)
        self._parts = [_passage(body, screen) for screen in screens]
        self.cells = Cells(body.mesh, np.concatenate([part.cells.indices for part in self._parts]))
        if not self._comm.allreduce(len(self.cells.indices)):
            raise InputError(f"{bore!r} passes through no porous cell. Give a path that does.")
        self._origin = screens[0].start
        self._anisotropy = np.empty(0)

    def update(self) -> None:
        """Follow the present material and skin."""
        body, cells = self._body, self.cells
        given, skin = map(float, map(uniform_value, self.bore.expressions()))
        if not np.isfinite(given + skin):
            raise InputError(f"{self.bore!r} now has a value that is not finite. Give finite ones.")
        self._given, resistivity = given, body.medium.arrays().resistivity
        anisotropy = _anisotropy(resistivity[cells.indices])
        if self._comm.allreduce(not np.array_equal(anisotropy, self._anisotropy), MPI.LOR):
            logarithms = [self._calibrate(part, resistivity) for part in self._parts]
            self._logarithms, self._anisotropy = np.concatenate(logarithms), anisotropy
        resistances, lengths = (
            self._logarithms + skin,
            np.concatenate([part.lengths for part in self._parts]),
        )
        if self._comm.allreduce(lengths @ (resistances - 2 * _LEAST_LOGARITHM)) < 0:
            raise InputError(
                f"{self.bore!r} passes through cells that are too small for its radius and its "
                "skin. Make them at least five times radius * exp(-skin), or mesh the bore as a "
                "hole and give its wall a Pressure or a Flux."
            )
        sections = [
            cross_section(part.screen, resistivity[part.cells.indices]) for part in self._parts
        ]
        conductances = 2 * np.pi * lengths / np.linalg.det(np.concatenate(sections)) ** 0.5
        self.indices = conductances / resistances.clip(min=_LEAST_LOGARITHM)
        weights = body.medium.fluid_weights(body.gravity, cells.indices)
        self.rises = (weights * (cells.centres - self._origin)).sum(axis=1)

    def pressure(self, pressures: Function, flowing: bool = True) -> float:
        """The pressure in the bore that goes with some in the cells."""
        if self.bore.rate is None:
            return self._given
        balancing = flowing * self._given - self.rate(pressures, 0)
        return balancing / self._comm.allreduce(self.indices.sum())

    def inflows(self, pressures: Function, head: float) -> np.ndarray:
        """The flow into each of `cells`, for some pressure in the bore."""
        return self.indices * (head + self.rises - pressures.dat.data_ro[self.cells.indices])

    def rate(self, pressures: Function, head: float) -> float:
        """The sum of the `inflows`."""
        return float(self._comm.allreduce(self.inflows(pressures, head).sum()))

    def excess(self, pressures: Function, head: float) -> float:
        """The `rate` beyond the one that is given."""
        return self.rate(pressures, head) - self._given

    def _calibrate(self, part: _Passage, resistivity: np.ndarray) -> np.ndarray:
        screen, cells, _ = part
        tensors, logarithms = resistivity[cells.indices], np.empty(len(cells.indices))
        keys, all_tensors = _anisotropy(tensors), np.concatenate(self._comm.allgather(tensors))
        kinds, models = np.unique(_anisotropy(all_tensors), axis=0, return_index=True)
        for kind, tensor in zip(kinds, all_tensors[models], strict=True):
            chosen = (keys == kind).all(axis=1)
            around = Surroundings(Cells(cells.mesh, cells.indices[chosen]), screen, tensor)
            logarithms[chosen] = around.logarithms(self._body.drag)
        return logarithms


def _anisotropy(tensors: np.ndarray) -> np.ndarray:
    """A row of integers for each tensor, equal for those that are about multiples of each other."""
    spectra, axes = np.linalg.eigh(tensors)
    logarithms = np.log(spectra) - np.log(spectra).mean(axis=1, keepdims=True)
    shapes = (axes * logarithms[:, None]) @ axes.swapaxes(1, 2)
    return np.rint(shapes / _ANISOTROPY_STEP).astype(int).reshape(-1, tensors.shape[1] ** 2)


def _screens(body: Body, bore: Bore) -> list[Screen]:
    """The straight parts of a bore, after a check of its path."""
    geometry = body.geometry
    if geometry.is_axisymmetric:
        raise InputError(
            f"{bore!r} is in an axisymmetric problem, where the mesh itself can resolve a bore. "
            "Start the mesh at its radius and give that wall a Pressure or a Flux, or use a Well."
        )
    if geometry.dim == 2:
        return [Screen(Location(geometry, bore.path, "A bore").point, np.zeros(2), 1, bore.radius)]
    try:
        points = np.array(bore.path, dtype=float)
    except (TypeError, ValueError):
        points = np.empty(0)
    if points.ndim != 2 or len(points) < 2 or not np.diff(points, axis=0).any(axis=1).all():
        raise InputError(f"The path of {bore!r} is no polyline. Give two or more distinct points.")
    screens = []
    for start, end in pairwise(Location(geometry, point, "A bore").point for point in points):
        length = float(np.linalg.norm(end - start))
        screens.append(Screen(start, (end - start) / length, length, bore.radius))
    return screens


def _passage(body: Body, screen: Screen) -> _Passage:
    ends = np.array([screen.start, screen.start + screen.length * screen.direction])
    box = ends.min(axis=0) - screen.radius, ends.max(axis=0) + screen.radius
    near = Cells(body.mesh, cells_meeting(body.mesh, *box))
    lengths = screen.lengths_in(near.centres, near.gradients, endless=False)
    is_passed = (lengths > 1e-9 * screen.length) & body.medium.is_porous[near.indices]
    return _Passage(screen, Cells(body.mesh, near.indices[is_passed]), lengths[is_passed])


class Bores:
    """All the bores of a problem.

    Attributes
    ----------
    completions
        That of each bore.
    """

    def __init__(self, body: Body, bores: Sequence[Bore]) -> None:
        self.completions = {bore: Completion(body, bore) for bore in bores}
        space, self._dx = FunctionSpace(body.mesh, "DG", 0), body.geometry.centroid_measure
        self._conductance, self._supply = Function(space), Function(space)

    def with_rates(self) -> list[Completion]:
        """Those whose pressure is unknown."""
        return [each for bore, each in self.completions.items() if bore.rate is not None]

    def operator(self, p: Expr, q: Expr) -> ufl.Form:
        """The term that the bores add to the left-hand side, divided by dt."""
        return -self._conductance * p * q * self._dx

    def load(self, q: Expr) -> ufl.Form:
        """The term that they add to the right-hand side, divided by dt, for the heads held."""
        return -self._supply * q * self._dx

    def update(self) -> None:
        """Follow the present material and data."""
        conductance = self._conductance.dat.data
        conductance[:] = 0
        for each in self.completions.values():
            each.update()
            np.add.at(conductance, each.cells.indices, each.indices / each.cells.volumes)

    def hold(self, heads: dict[Completion, float]) -> None:
        """Let each bore have some pressure in the next solve."""
        supply = self._supply.dat.data
        supply[:] = 0
        for each, head in heads.items():
            driven = each.indices * (head + each.rises)
            np.add.at(supply, each.cells.indices, driven / each.cells.volumes)

    def inflows(self, pressures: Function) -> np.ndarray:
        """The volume that they put into each owned cell in a unit of time."""
        inflows = np.zeros(len(pressures.dat.data_ro))
        for each in self.completions.values():
            np.add.at(
                inflows, each.cells.indices, each.inflows(pressures, each.pressure(pressures))
            )
        return inflows
