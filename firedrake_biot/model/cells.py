"""The shapes of chosen cells and facets, as arrays. Every function here is collective."""

from functools import cached_property
from math import factorial

import numpy as np
import ufl
from firedrake import (
    Function,
    FunctionSpace,
    MeshGeometry,
    TestFunction,
    VectorFunctionSpace,
    assemble,
)
from mpi4py import MPI
from numpy.typing import ArrayLike
from ufl.core.expr import Expr

from firedrake_biot.errors import InputError
from firedrake_biot.model.dirichlet import Tags, boundary_nodes
from firedrake_biot.model.spaces import coefficient_per_flux, facet_nodes
from firedrake_biot.model.values import is_zero

# Firedrake's facet coefficients count outwards, or inwards, in this pattern on the reference cell.
_REFERENCE_SIGNS = {2: (1, -1, 1), 3: (1, -1, 1, -1)}


class Cells:
    """Some of a rank's own cells, or all. Arrays are indexed by cell, then by vertex or facet.

    Facet i is opposite vertex i.
    """

    def __init__(self, mesh: MeshGeometry, indices: np.ndarray | None = None) -> None:
        self.mesh, self.dim = mesh, mesh.geometric_dimension
        self.indices = np.arange(mesh.cell_set.size) if indices is None else indices
        self.vertices = mesh.coordinates.function_space().cell_node_list[self.indices]
        self.corners = mesh.coordinates.dat.data_ro_with_halos[self.vertices]
        self._determinants = np.linalg.det(self.corners[:, 1:] - self.corners[:, :1])
        self.volumes = abs(self._determinants) / factorial(self.dim)

    @cached_property
    def centres(self) -> np.ndarray:
        """The centroids."""
        return self.corners.mean(axis=1)

    @cached_property
    def offsets(self) -> np.ndarray:
        """The vectors from the centroid to the vertices."""
        return self.corners - self.centres[:, None]

    @cached_property
    def gradients(self) -> np.ndarray:
        """The gradients of the barycentric coordinates."""
        last = np.linalg.inv(self.corners[:, 1:] - self.corners[:, :1]).swapaxes(1, 2)
        return np.concatenate([-last.sum(axis=1, keepdims=True), last], axis=1)

    @cached_property
    def area_vectors(self) -> np.ndarray:
        """The outward normals times the areas of the facets."""
        return -self.dim * self.volumes[:, None, None] * self.gradients

    def barycentric(self, point: np.ndarray) -> np.ndarray:
        """The coordinates of one point in each cell."""
        return 1 / (self.dim + 1) + np.einsum("cvi,ci->cv", self.gradients, point - self.centres)

    def outward_coefficients(self, field: Function) -> np.ndarray:
        """The facet coefficients with which a unit of volume leaves through each facet."""
        signs = np.sign(self._determinants)[:, None] * _REFERENCE_SIGNS[self.dim]
        return coefficient_per_flux(field.function_space()) * signs

    def outflows(self, field: Function) -> np.ndarray:
        """The outward flux of a displacement or a Darcy velocity through each facet."""
        nodes = facet_nodes(field.function_space())[self.indices]
        return field.dat.data_ro_with_halos[nodes] / self.outward_coefficients(field)

    def vertex_nodes(self, displacement: Function) -> np.ndarray:
        """The node of each component of a displacement at each vertex."""
        nodes = displacement.function_space().cell_node_list[self.indices, : -self.dim - 1]
        return nodes.reshape(self.corners.shape)


class Facets:
    """The tagged facets of a rank's own cells. An interior facet is listed once for each side.

    Attributes
    ----------
    cells, sides
        The cell of each facet, and which of that cell's facets it is.
    """

    def __init__(self, mesh: MeshGeometry, tags: Tags) -> None:
        W = FunctionSpace(mesh, "RT", 1)
        tagged = np.zeros(W.node_count, dtype=bool)
        tagged[boundary_nodes(W, tags)] = True
        indices, self.sides = np.nonzero(tagged[facet_nodes(W)[: mesh.cell_set.size]])
        self.mesh, self.cells = mesh, Cells(mesh, indices)
        self.keys = indices * (self.cells.dim + 1) + self.sides

    def pick(self, table: np.ndarray) -> np.ndarray:
        """Choose each facet's entry from a table over `cells` and their facets."""
        return table[np.arange(len(self.sides)), self.sides]

    def total(self, values: np.ndarray) -> np.ndarray:
        """Add up a value of each facet over all ranks."""
        return self.mesh.comm.allreduce(values.sum(axis=0))

    @cached_property
    def areas(self) -> np.ndarray:
        """The lengths or areas."""
        return np.linalg.norm(self.pick(self.cells.area_vectors), axis=1)

    @cached_property
    def normals(self) -> np.ndarray:
        """The unit normals, which point out of `cells`."""
        return self.pick(self.cells.area_vectors) / self.areas[:, None]

    @cached_property
    def centres(self) -> np.ndarray:
        """The centroids."""
        return self.cells.centres - self.pick(self.cells.offsets) / self.cells.dim

    def outflows(self, field: Function) -> np.ndarray:
        """The outward flux of a displacement or a Darcy velocity through each facet."""
        return self.pick(self.cells.outflows(field))

    def nodes(self, field: Function) -> np.ndarray:
        """The node of a displacement or a Darcy velocity on each facet."""
        return self.pick(facet_nodes(field.function_space())[self.cells.indices])

    def integrals(self, value: Expr, measure: ufl.Measure) -> np.ndarray:
        """Integrate a scalar or a vector over each facet, with a measure that covers them all."""
        if is_zero(value):  # UFL would drop the test function
            return np.zeros((len(self.sides), *value.ufl_shape))
        T = (VectorFunctionSpace if value.ufl_shape else FunctionSpace)(self.mesh, "HDiv Trace", 0)
        tested = ufl.inner(value, TestFunction(T))
        if measure.integral_type() == "interior_facet":
            tested = ufl.avg(tested)
        values = assemble(tested * measure).dat.data_ro_with_halos
        return values[self.pick(T.cell_node_list[self.cells.indices])]


def bounding_box(mesh: MeshGeometry) -> tuple[np.ndarray, np.ndarray]:
    """Return the least and the greatest coordinates."""
    points = mesh.coordinates.dat.data_ro
    extremes = np.array([-points.min(axis=0, initial=np.inf), points.max(axis=0, initial=-np.inf)])
    mesh.comm.Allreduce(MPI.IN_PLACE, extremes, MPI.MAX)
    return -extremes[0], extremes[1]


def diameter(mesh: MeshGeometry) -> float:
    """Return the diagonal of the bounding box."""
    low, high = bounding_box(mesh)
    return float(np.linalg.norm(high - low))


class Location:
    """A point, and the cells that hold it: several if it lies on a facet, an edge or a vertex.

    Attributes
    ----------
    cells, count
        Those that this rank owns, and how many there are on all ranks.
    """

    def __init__(self, mesh: MeshGeometry, point: ArrayLike, what: str) -> None:
        self.point = _as_point(point, mesh.geometric_dimension, what)
        rounding = 8 * np.spacing(abs(self.point).max())
        near = Cells(mesh, _cells_near(mesh, self.point, 1e-8 * diameter(mesh) + rounding))
        slack = 1e-8 + rounding * np.linalg.norm(near.gradients, axis=2)
        self.cells = Cells(mesh, near.indices[(near.barycentric(self.point) >= -slack).all(axis=1)])
        self.count = mesh.comm.allreduce(len(self.cells.indices))
        if not self.count:
            low, high = bounding_box(mesh)
            raise InputError(
                f"{what} is at {self.point.tolist()}, outside the mesh, which lies between "
                f"{low.tolist()} and {high.tolist()}. Give a point inside it or on its boundary."
            )

    def surroundings(self) -> Cells:
        """The owned cells that share a vertex with one that holds the point, on whichever rank."""
        mesh = self.cells.mesh
        corners = np.concatenate(mesh.comm.allgather(self.cells.corners))
        corners = corners.reshape(-1, self.cells.dim)
        points = mesh.coordinates.dat.data_ro_with_halos
        near = np.flatnonzero(((points >= corners.min(0)) & (points <= corners.max(0))).all(axis=1))
        is_corner = np.zeros(len(points), dtype=bool)
        is_corner[near] = (points[near, None] == corners).all(axis=2).any(axis=1)
        vertices = mesh.coordinates.function_space().cell_node_list[: mesh.cell_set.size]
        return Cells(mesh, np.unique(np.flatnonzero(is_corner[vertices]) // vertices.shape[1]))

    def mean(self, values: np.ndarray) -> np.ndarray:
        """Average a value of each cell over all ranks."""
        return self.cells.mesh.comm.allreduce(values.sum(axis=0)) / self.count


def _as_point(point: ArrayLike, dim: int, what: str) -> np.ndarray:
    try:
        coordinates = np.array(point, dtype=float)
    except (TypeError, ValueError):
        coordinates = np.empty(0)
    if coordinates.shape != (dim,) or not np.isfinite(coordinates).all():
        raise InputError(f"{what} is at {point!r}, which is not a point. Give {dim} numbers.")
    return coordinates


def _cells_near(mesh: MeshGeometry, point: np.ndarray, margin: float) -> np.ndarray:
    """The owned cells whose bounding boxes come within `margin` of a point."""
    offsets = mesh.coordinates.dat.data_ro_with_halos - point
    beyond = np.packbits(np.hstack([offsets > margin, offsets < -margin]), axis=1)[:, 0]
    vertices = mesh.coordinates.function_space().cell_node_list[: mesh.cell_set.size]
    return np.flatnonzero(np.bitwise_and.reduce(beyond[vertices], axis=1) == 0)
