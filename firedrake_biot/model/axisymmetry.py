"""A body of revolution, on a mesh of half its section: x is the radius and y the axis.

Each triangle stands for a ring. Tensors are in the order r, z, theta.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from firedrake import DirichletBC, Function, MeshGeometry
from ufl.core.expr import Expr

from firedrake_biot.errors import InputError, MeshError
from firedrake_biot.mesh.entities import extent
from firedrake_biot.model.cells import Cells, Facets, Simplices
from firedrake_biot.model.dirichlet import DisplacementBC, NodeBC, NormalBC, Tags
from firedrake_biot.model.geometry import Geometry
from firedrake_biot.model.spaces import Space, facet_nodes, mesh_of

_ROUNDING = 1e-12  # of the body's size: a vertex that is nearer to the axis lies on it
_MOST_STRETCH = 0.5  # which is that of a cell with a facet on the axis
_ENDS = [1, 2, 0], [2, 0, 1]  # the two vertices of each facet


def _straightened(section: Simplices, radius: np.ndarray) -> Simplices:
    """Redraw triangles with r**2 / 2 in place of r, scaled to keep lengths at the centroid.

    There a flow along the axis is uniform, and so is that into a well. So the plane drag is exact
    for both, however flat or tall the cell. The arrays may hold numbers or UFL scalars.
    """
    offsets, gradients = section.offsets.copy(), section.gradients
    shifts = offsets[:, :, 0] ** 2 / (2 * radius[:, None])
    slope = (shifts[:, :, None] * gradients).sum(axis=1)
    # A sliver that lies aslant could turn inside out, and so goes only a part of the way.
    most = np.frompyfunc(ufl.max_value, 2, 1) if offsets.dtype == object else np.maximum
    part = _MOST_STRETCH / most(abs(slope[:, :1]), _MOST_STRETCH)
    offsets[:, :, 0] += part * (shifts - shifts.sum(axis=1, keepdims=True) / 3)
    stretch = 1 + part * slope[:, :1]
    gradients = gradients - gradients[:, :, :1] * (part * slope / stretch)[:, None]
    return Simplices(offsets, gradients, section.volumes * stretch[:, 0])


class Rings(Cells):
    """The rings that some triangles sweep out."""

    @cached_property
    def volumes(self) -> np.ndarray:
        return 2 * np.pi * self.centres[:, 0] * self.sizes

    @cached_property
    def areas(self) -> np.ndarray:
        return 2 * np.pi * self._facet_radii * np.linalg.norm(self.area_vectors, axis=2)

    @cached_property
    def to_facets(self) -> np.ndarray:
        edges, radii = self._along_facets(self.corners), self._facet_radii[:, :, None]
        lean = np.divide(edges[:, :, :1], 12 * radii, out=np.zeros_like(radii), where=radii > 0)
        return lean * edges - self.offsets / 2

    @cached_property
    def flow(self) -> Simplices:
        section = Simplices(self.offsets, self.gradients, self.volumes)
        return _straightened(section, self.centres[:, 0])

    def outflows(self, field: Function) -> np.ndarray:
        moments = self._facet_radii * self.fluxes(field)
        if field.ufl_element().family() != "Raviart-Thomas":
            values = field.dat.data_ro_with_halos[self.vertex_nodes(field.function_space())]
            tilts = (self._along_facets(values) * self.area_vectors).sum(axis=2)
            moments += tilts * self._along_facets(self.corners)[:, :, 0] / 12
        return 2 * np.pi * moments

    def mean_gradient(self, at_vertices: np.ndarray, bubbles: np.ndarray) -> np.ndarray:
        radius, gradient = self.centres[:, :1], super().mean_gradient(at_vertices, bubbles)
        # The gradient is linear, so its mean is its value at the ring's centre of volume.
        leaning = self.offsets[:, :, :1] / (2 * radius[:, None])
        first, second = _ENDS
        slopes = leaning[:, first] * self.gradients[:, second]
        slopes += leaning[:, second] * self.gradients[:, first]
        gradient[:, :2, :2] += bubbles.swapaxes(1, 2) @ slopes
        gradient[:, 2, 2] = (at_vertices / 3 + bubbles / 2)[:, :, 0].sum(axis=1) / radius[:, 0]
        return gradient

    def weighted(self, form: ufl.Form) -> ufl.Form:
        return _around_the_axis(form, self.mesh)

    @cached_property
    def _facet_radii(self) -> np.ndarray:
        return self.corners[:, _ENDS, 0].mean(axis=1)

    @staticmethod
    def _along_facets(at_vertices: np.ndarray) -> np.ndarray:
        return at_vertices[:, _ENDS[1]] - at_vertices[:, _ENDS[0]]


def _around_the_axis(form: ufl.Form, mesh: MeshGeometry) -> ufl.Form:
    circle = 2 * np.pi * ufl.SpatialCoordinate(mesh)[0]
    return ufl.Form([each.reconstruct(circle * each.integrand()) for each in form.integrals()])


class Axisymmetry(Geometry):
    """The geometry of a body of revolution. Its integrals are over the whole circle."""

    is_axisymmetric = True

    def __init__(self, mesh: MeshGeometry) -> None:
        super().__init__(mesh)
        if self.dim != 2:
            raise InputError(
                "axisymmetric is True, but the mesh is 3D. Give a 2D mesh of half the section, "
                "with the radius as x and the axis as y."
            )
        low, high = extent(mesh)
        self._on_axis = _ROUNDING * (high - low).max()
        if low[0] < -self._on_axis:
            raise MeshError(
                f"The mesh reaches x = {low[0]:g}, but in axisymmetry x is the radius. Mesh only "
                "the half of the section in which x is not negative."
            )
        self._radius = ufl.SpatialCoordinate(mesh)[0]

    @property
    def strain_size(self) -> int:
        return 3

    @property
    def operator_measure(self) -> ufl.Measure:
        # This is exact but for the square of the hoop strain, which is no polynomial.
        return ufl.dx(domain=self.mesh, degree=4)

    def weighted(self, form: ufl.Form) -> ufl.Form:
        return _around_the_axis(form, self.mesh)

    def strain(self, u: Expr) -> Expr:
        e, hoop = super().strain(u), u[0] / self._radius
        return ufl.as_matrix([[e[0, 0], e[0, 1], 0], [e[1, 0], e[1, 1], 0], [0, 0, hoop]])

    def divergence(self, w: Expr) -> Expr:
        return ufl.div(w) + w[0] / self._radius

    def mean(self, scalar: Expr) -> Expr:
        return ufl.cell_avg(self._radius * scalar) / self._centroid_radius()

    def transport(self, w: Expr) -> Expr:
        return w + self.centroid_offset() * self.divergence(w)

    def flow_simplex(self) -> Simplices:
        radius = np.empty(1, dtype=object)
        radius[0] = self._centroid_radius()
        return _straightened(super().flow_simplex(), radius)

    def flux_moments(self, w: Expr) -> tuple[Expr, Expr]:
        section, ring, radius = super().flow_simplex(), self.flow_simplex(), self._centroid_radius()
        mean, divergence = super().flux_moments(w)
        velocity, total = ufl.zero(2), 0
        for facet in range(3):
            gradient = ufl.as_vector(list(section.gradients[0, facet]))
            # The facet's outflow, over the volume of the ring as the drag has it.
            outflow = divergence / 3 - 2 * ufl.dot(mean, gradient)
            outflow *= (1 - section.offsets[0, facet, 0] / (2 * radius)) / ring.volumes[0]
            velocity -= outflow / 2 * ufl.as_vector(list(ring.offsets[0, facet]))
            total += outflow
        return velocity, total

    def cells(self, indices: np.ndarray | None = None) -> Rings:
        return Rings(self.mesh, indices)

    def facets(self, tags: Tags) -> Facets:
        """The tagged facets, but for those on the axis, which bound nothing."""
        tagged = super().facets(tags)
        off_axis = ~tagged.pick(self._axial_facets(tagged.cells))
        return Facets(self.cells(tagged.cells.indices[off_axis]), tagged.sides[off_axis])

    def rigid_motions(self, arms: np.ndarray) -> np.ndarray:
        """The one rigid motion is along the axis."""
        return np.broadcast_to([0.0, 1.0], (len(arms), 1, 2))

    def adapted_bcs(self, bcs: Sequence[DirichletBC]) -> list[DirichletBC]:
        return [self._adapted(bc) for bc in bcs]

    def own_bcs(self, Z: Space) -> list[DirichletBC]:
        """Nothing moves or flows across the axis."""
        corners = self.mesh.coordinates.function_space().cell_node_list
        on_axis = self.mesh.coordinates.dat.data_ro_with_halos[corners, 0] <= self._on_axis
        axial = on_axis[:, _ENDS].all(axis=1)
        V, W = Z.sub(0), Z.sub(1)
        solid = np.union1d(V.cell_node_list[:, :6:2][on_axis], facet_nodes(V)[axial])
        return [NodeBC(V, 0, solid), NodeBC(W, 0, np.unique(facet_nodes(W)[axial]))]

    def _centroid_radius(self) -> Expr:
        return ufl.cell_avg(self._radius)

    def _axial_facets(self, cells: Cells) -> np.ndarray:
        return (cells.corners[:, _ENDS, 0] <= self._on_axis).all(axis=1)

    @staticmethod
    def _adapted(bc: DirichletBC) -> DirichletBC:
        if not isinstance(bc, NormalBC) or isinstance(bc, DisplacementBC):
            return bc
        kind = WallBC if bc.function_space_index() == 0 else _RingFluxBC
        return kind(bc.function_space(), bc.value, bc.sub_domain)


class _RingFluxBC(NormalBC):
    """Fix the flow through the whole ring of each facet."""

    def normal_component(self) -> Expr:
        radius = ufl.SpatialCoordinate(mesh_of(self.function_space()))[0]
        middle = ufl.max_value(ufl.facet_avg(radius), np.finfo(float).tiny)
        return self.value * radius / middle


class WallBC(NormalBC):
    """Fix the flux through each facet of a wall, and the height of its vertices where it is level.

    A facet that only kept its flux could tilt, and a ring that tilts sweeps out a volume.
    """

    @cached_property
    def level(self) -> Facets:
        """The level facets."""
        wall = Facets.tagged(mesh_of(self.function_space()), self.sub_domain)
        is_level = abs(wall.normals[:, 0]) < 1e-8
        return Facets(Cells(wall.mesh, wall.cells.indices[is_level]), wall.sides[is_level])

    @cached_property
    def facet_count(self) -> np.ndarray:
        """The number of them at the axial node of each vertex, and zero at all other nodes."""
        return self._vertex_sums(np.ones(len(self.level.sides)))

    @cached_property
    def nodes(self) -> np.ndarray:
        return np.union1d(super().nodes, np.flatnonzero(self.facet_count)).astype(np.int32)

    def field(self) -> Any:
        field = super().field()
        if isinstance(field, Function):
            level, count = self.level, self.facet_count
            heights = level.fluxes(field) / level.pick(level.cells.area_vectors)[:, 1]
            sums = self._vertex_sums(heights)
            field.dat.data_with_halos[count > 0] = sums[count > 0] / count[count > 0]
        return field

    def _vertex_sums(self, values: np.ndarray) -> np.ndarray:
        """Add up a value of each level facet at the axial nodes of its vertices."""
        return self.level.vertex_sums(self.function_space(), values[:, None, None] * [0, 1])
