"""The shapes of chosen cells and facets, as arrays. Every function here is collective."""

from functools import cached_property
from math import factorial
from typing import NamedTuple

import numpy as np
import ufl
from firedrake import INC, MAX, Function, FunctionSpace, MeshGeometry, TestFunction, assemble
from numpy.typing import ArrayLike
from ufl.core.expr import Expr

from firedrake_biot.mesh.arrays import space_of_shape
from firedrake_biot.mesh.entities import extent
from firedrake_biot.model.dirichlet import Tags, boundary_nodes
from firedrake_biot.model.spaces import REFERENCE_SIGNS, Space, coefficient_per_flux, facet_nodes
from firedrake_biot.model.values import is_zero


def cofactors(corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the barycentric gradients of some simplices times their determinants, and those.

    This is several times as fast as LAPACK on each simplex.
    """
    edges = np.subtract(corners[:, 1:].T, corners[:, :1].T, order="C")  # by axis, edge and simplex
    scaled = np.empty(corners.shape[::-1])
    for i, a in np.ndindex(edges.shape[:2]):
        if len(edges) == 2:
            scaled[i, a + 1] = (-1) ** (i + a) * edges[i - 1, a - 1]
        else:
            first, second = edges[:, a - 2], edges[:, a - 1]
            scaled[i, a + 1] = first[i - 2] * second[i - 1] - first[i - 1] * second[i - 2]
    scaled[:, 0] = -scaled[:, 1:].sum(axis=1)
    return scaled.T, (edges[:, 0] * scaled[:, 1]).sum(axis=0)


class Simplices(NamedTuple):
    """The shapes of some cells, as `Cells` has them."""

    offsets: np.ndarray
    gradients: np.ndarray
    volumes: np.ndarray


class Cells:
    """Some of a rank's own cells, or all. Arrays are indexed by cell, then by vertex or facet.

    Facet i is opposite vertex i. `sizes`, `area_vectors` and `fluxes` are those of the mesh itself.
    `volumes`, `areas` and `outflows` are those of the body that it stands for.
    """

    def __init__(self, mesh: MeshGeometry, indices: np.ndarray | None = None) -> None:
        self.mesh, self.dim = mesh, mesh.geometric_dimension
        self.indices = np.arange(mesh.cell_set.size) if indices is None else indices
        self.vertices = mesh.coordinates.function_space().cell_node_list[self.indices]
        self.corners = mesh.coordinates.dat.data_ro_with_halos.take(self.vertices, axis=0)
        _, self._determinants = cofactors(self.corners)
        self.sizes = abs(self._determinants) / factorial(self.dim)
        self._facet_nodes: dict[str, np.ndarray] = {}

    @cached_property
    def volumes(self) -> np.ndarray:
        """The volumes."""
        return self.sizes

    @cached_property
    def centres(self) -> np.ndarray:
        """The centroids."""
        return np.einsum("cvi->ci", self.corners) / (self.dim + 1)

    @cached_property
    def offsets(self) -> np.ndarray:
        """The vectors from the centroid to the vertices."""
        return self.corners - self.centres[:, None]

    @cached_property
    def gradients(self) -> np.ndarray:
        """The gradients of the barycentric coordinates."""
        scaled, determinants = cofactors(self.corners)
        return np.divide(scaled, determinants[:, None, None], order="C")

    @cached_property
    def area_vectors(self) -> np.ndarray:
        """The outward normals times the areas of the facets."""
        return -self.dim * self.sizes[:, None, None] * self.gradients

    @cached_property
    def areas(self) -> np.ndarray:
        """The areas of the facets."""
        return np.linalg.norm(self.area_vectors, axis=2)

    @cached_property
    def to_facets(self) -> np.ndarray:
        """The vectors from the centroid to the facets' centres of area."""
        return -self.offsets / self.dim

    @cached_property
    def flow(self) -> Simplices:
        """The cells in which Darcy's drag is reckoned."""
        return Simplices(self.offsets, self.gradients, self.volumes)

    def barycentric(self, point: np.ndarray) -> np.ndarray:
        """The coordinates of one point in each cell."""
        return 1 / (self.dim + 1) + np.einsum("cvi,ci->cv", self.gradients, point - self.centres)

    def outward_coefficients(self, field: Function) -> np.ndarray:
        """The facet coefficients with which a unit of volume leaves through each facet."""
        return coefficient_per_flux(field.function_space()) * self._signs

    @cached_property
    def _signs(self) -> np.ndarray:
        return np.sign(self._determinants)[:, None] * REFERENCE_SIGNS[self.dim]

    def fluxes(self, field: Function) -> np.ndarray:
        """The integral of a displacement's or a velocity's outward component over each facet."""
        V = field.function_space()
        if (family := V.ufl_element().family()) not in self._facet_nodes:
            self._facet_nodes[family] = facet_nodes(V)[self.indices].astype(np.intp)
        fluxes = field.dat.data_ro_with_halos.take(self._facet_nodes[family])
        fluxes *= self._signs
        fluxes /= coefficient_per_flux(V)
        return fluxes

    def outflows(self, field: Function) -> np.ndarray:
        """The volume that a displacement or a Darcy velocity takes out through each facet."""
        return self.fluxes(field)

    def mean_gradient(self, at_vertices: np.ndarray, bubbles: np.ndarray) -> np.ndarray:
        """The mean gradient, 3 x 3, of a linear field plus bubbles with given means on facets."""
        return in_3d((at_vertices - self.dim * bubbles).swapaxes(1, 2) @ self.gradients)

    def weighted(self, form: ufl.Form) -> ufl.Form:
        """Turn integrals over the mesh into integrals over the body."""
        return form

    def vertex_nodes(self, V: Space) -> np.ndarray:
        """The node of each component of a displacement at each vertex."""
        return V.cell_node_list[self.indices, : -self.dim - 1].reshape(self.corners.shape)


class Facets:
    """Some facets of a rank's own cells. An interior facet is listed once for each side.

    Attributes
    ----------
    cells, sides
        The cell of each facet, and which of that cell's facets it is.
    """

    def __init__(self, cells: Cells, sides: np.ndarray) -> None:
        self.mesh, self.cells, self.sides = cells.mesh, cells, sides
        self.keys = cells.indices * (cells.dim + 1) + sides

    @classmethod
    def tagged(cls, mesh: MeshGeometry, tags: Tags) -> "Facets":
        """Those with some tags, or "on_boundary"."""
        W = FunctionSpace(mesh, "RT", 1)
        is_tagged = np.zeros(W.node_count, dtype=bool)
        is_tagged[boundary_nodes(W, tags)] = True
        indices, sides = np.nonzero(is_tagged[facet_nodes(W)[: mesh.cell_set.size]])
        return cls(Cells(mesh, indices), sides)

    def marked_in(self, cells: np.ndarray) -> np.ndarray:
        """For each facet of some cells, whether it is one of these."""
        width = self.cells.dim + 1
        return np.isin(cells[:, None] * width + np.arange(width), self.keys)

    def pick(self, table: np.ndarray) -> np.ndarray:
        """Choose each facet's entry from a table over `cells` and their facets."""
        return table[np.arange(len(self.sides)), self.sides]

    def total(self, values: np.ndarray) -> np.ndarray:
        """Add up a value of each facet over all ranks."""
        return self.mesh.comm.allreduce(values.sum(axis=0))

    @cached_property
    def sizes(self) -> np.ndarray:
        """The lengths or areas in the mesh."""
        return np.linalg.norm(self.pick(self.cells.area_vectors), axis=1)

    @cached_property
    def areas(self) -> np.ndarray:
        """The areas in the body."""
        return self.pick(self.cells.areas)

    @cached_property
    def normals(self) -> np.ndarray:
        """The unit normals, which point out of `cells`."""
        return self.pick(self.cells.area_vectors) / self.sizes[:, None]

    @cached_property
    def centres(self) -> np.ndarray:
        """The centroids."""
        return self.cells.centres - self.pick(self.cells.offsets) / self.cells.dim

    @cached_property
    def is_corner(self) -> np.ndarray:
        """For each vertex of the facet's cell, whether it is one of the facet's."""
        return np.arange(self.cells.dim + 1) != self.sides[:, None]

    def fluxes(self, field: Function) -> np.ndarray:
        """Each facet's entry of `Cells.fluxes`."""
        return self.pick(self.cells.fluxes(field))

    def outflows(self, field: Function) -> np.ndarray:
        """Each facet's entry of `Cells.outflows`."""
        return self.pick(self.cells.outflows(field))

    def vertex_sums(self, V: Space, values: np.ndarray) -> np.ndarray:
        """Add up values, by facet, vertex and component, at the nodes of a displacement."""
        sums = Function(V.collapse()).dat
        added = np.broadcast_to(values * self.is_corner[:, :, None], self.cells.corners.shape)
        np.add.at(sums.data_wo_with_halos, self.cells.vertex_nodes(V), added)
        sums.local_to_global_begin(INC)
        sums.local_to_global_end(INC)
        sums.halo_valid = False
        return sums.data_ro_with_halos.copy()

    def nodes(self, space: Space) -> np.ndarray:
        """The node of a displacement, a Darcy velocity or a trace on each facet."""
        return self.pick(facet_nodes(space)[self.cells.indices])

    def integrals(self, value: Expr, measure: ufl.Measure) -> np.ndarray:
        """Integrate a scalar or a vector over each facet, with a measure that covers them all."""
        if is_zero(value):  # UFL would drop the test function
            return np.zeros((len(self.sides), *value.ufl_shape))
        T = space_of_shape(self.mesh, "HDiv Trace", 0, value.ufl_shape)
        tested = ufl.inner(value, TestFunction(T))
        if measure.integral_type() == "interior_facet":
            tested = ufl.avg(tested)
        return assemble(self.cells.weighted(tested * measure)).dat.data_ro_with_halos[self.nodes(T)]


def in_3d(tensors: np.ndarray) -> np.ndarray:
    """Pad a tensor of each cell with zeros."""
    missing = 3 - tensors.shape[1]
    return np.pad(tensors, [(0, 0), (0, missing), (0, missing)])


def largest_at_vertices(mesh: MeshGeometry, vertices: np.ndarray, values: ArrayLike) -> np.ndarray:
    """The largest of the values that any rank gives each vertex, the halo included."""
    return largest_at_nodes(FunctionSpace(mesh, "CG", 1), vertices, values)


def largest_at_nodes(space: Space, nodes: np.ndarray, values: ArrayLike) -> np.ndarray:
    """The same for the nodes of a space. Where no rank gives any, it is minus infinity."""
    largest = Function(space).dat
    local = largest.data_wo_with_halos
    local[:] = -np.inf
    np.maximum.at(local, nodes.ravel(), np.broadcast_to(values, nodes.shape).ravel())
    largest.local_to_global_begin(MAX)
    largest.local_to_global_end(MAX)
    return largest.data_ro_with_halos


def diameter(mesh: MeshGeometry) -> float:
    """Return the diagonal of the bounding box."""
    low, high = extent(mesh)
    return float(np.linalg.norm(high - low))


def cell_function(mesh: MeshGeometry, values: np.ndarray, name: str) -> Function:
    """Return a Function with a given scalar, vector or tensor in each owned cell."""
    function = Function(space_of_shape(mesh, "DG", 0, values.shape[1:]), name=name)
    function.dat.data_wo[:] = values
    return function
