"""The cells and the unknowns of one mesh, as arrays for the compiled kernels."""

from functools import cached_property
from math import factorial

import numpy as np
from firedrake import Function, MeshGeometry, VectorFunctionSpace
from firedrake.mg.utils import get_level
from firedrake.petsc import PETSc
from mpi4py import MPI

from firedrake_biot._sparse import table
from firedrake_biot.mesh.checks import holds_whole_stars
from firedrake_biot.model.cells import cofactors
from firedrake_biot.model.spaces import REFERENCE_SIGNS, coefficient_per_flux, field_spaces
from firedrake_biot.solvers.kernels import Kernels
from firedrake_biot.solvers.operator import rings
from firedrake_biot.solvers.petsc.distribution import Distribution, Ghosts, Shared

# No likely mesh has an edge or a facet at right angles to this, so it orders and orients them all.
_ASKEW = np.array([0.8191725133961645, 0.3710436067037892, 0.1497004779019703])


def area_vectors(corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each cell's outward normals times facet areas, and its signed volume."""
    dim, (scaled, determinants) = corners.shape[-1], cofactors(corners)
    vectors = np.multiply(scaled, -np.sign(determinants)[:, None, None] / (dim - 1), order="C")
    return vectors, determinants / factorial(dim)


class Layout(Distribution):
    """The displacement and flux unknowns of a mesh, and the cells that hold them.

    A local vector lists the owned displacements, the owned fluxes, and then the ghosts. Its owned
    part lines up with the start of a Firedrake vector, which goes on with one pressure for each
    cell. But a facet's unknown here is exactly its flux, and geometry sets its sign and the order
    of a cell's vertices, so that congruent cells have equal matrices.

    The halo has every cell that holds an owned unknown. Those that the mesh's own overlap lacks are
    fetched, and they come last, as do their vertices and their unknowns.

    Attributes
    ----------
    vertices, dofs, signs
        For each cell, the halo included, as the kernels' `Cells` has them.
    corners
        For each owned cell, which of Firedrake's vertices each of `vertices` is.
    volumes, measures
        The volume of each cell, and that of the ground which it stands for.
    places
        For the displacement and for the flux, the local position of each of Firedrake's nodes.
    basis
        Times a Firedrake coefficient, this is the unknown at the same position.
    is_axisymmetric
        Whether each cell stands for a ring. A facet's unknown is then its flux times the length of
        the circle through its middle. See `rings`.
    depth
        How many finer levels there are.
    """

    depth = 0

    @PETSc.Log.EventDecorator("BiotLayout")
    def __init__(self, mesh: MeshGeometry, is_axisymmetric: bool = False) -> None:
        self.is_axisymmetric = is_axisymmetric
        self.mesh, self.comm, self.dim = mesh, mesh.comm, mesh.geometric_dimension
        self.kernels = Kernels(self.dim, self.comm)
        self.cell_count = mesh.cell_set.size
        self.coordinates = mesh.coordinates.dat.data_ro_with_halos.copy()
        self.vertex_count = mesh.coordinates.node_set.size
        self.spaces = field_spaces(mesh)[:2]
        self._number_unknowns()
        self._describe_cells()
        self._fetched: Shared | None = None
        if not holds_whole_stars(mesh):
            self._fetched = self._missing_cells()
            self._describe_fetched_cells()
        self.measures = self.volumes
        if is_axisymmetric:
            self.measures = self.volumes * rings.cell_circles(self.points(self.vertices))

    def _number_unknowns(self) -> None:
        V, W = self.spaces
        self.solid_count, fluid_count = V.node_set.size, W.node_set.size
        self.owned, self.size = self.solid_count + fluid_count, V.node_count + W.node_count
        self.places = [np.arange(space.node_count, dtype=np.int32) for space in self.spaces]
        self.places[0][self.solid_count :] += fluid_count
        self.places[1][:fluid_count] += self.solid_count
        self.places[1][fluid_count:] += V.node_count

        self.starts = np.cumsum([0, *self.comm.allgather(self.owned)])
        self.numbers = np.arange(self.size, dtype=PETSc.IntType)
        self.numbers += self.starts[self.comm.rank]
        if self.comm.size > 1:
            for space, places in zip(self.spaces, self.places, strict=True):
                numbers = Function(space)
                numbers.dat.data_wo[:] = self.numbers[places[: space.node_set.size]]
                self.numbers[places] = numbers.dat.data_ro_with_halos
        self._connect_ghosts()

    def _describe_cells(self) -> None:
        dim, (V, W) = self.dim, self.spaces
        vertices = self.mesh.coordinates.function_space().cell_node_list
        vectors, volumes = area_vectors(self.points(vertices))
        self.volumes = abs(volumes)
        signs = np.sign(volumes).astype(np.int8)[:, None] * np.array(REFERENCE_SIGNS[dim], np.int8)
        solid, fluid = self.places[0][V.cell_node_list], self.places[1][W.cell_node_list]
        at_vertices, at_facets = np.split(solid, [-dim - 1], axis=1)

        self.basis = np.ones(self.size)
        flips = np.where(vectors @ _ASKEW[:dim] > 0, signs, -signs)
        weights = rings.facet_circles(self.points(vertices)) if self.is_axisymmetric else 1
        self.basis[at_facets] = flips * (weights / coefficient_per_flux(V))
        self.basis[fluid] = flips * (weights / coefficient_per_flux(W))
        self.ghosts.fill(self.basis)
        signs = np.where(self.basis[at_facets] > 0, signs, -signs)

        heights = (self.coordinates - self.coordinates[:1]) @ _ASKEW[:dim]
        order = np.argsort(heights[vertices], axis=1)
        self.corners = order[: self.cell_count].astype(np.int8)
        order += (dim + 1) * np.arange(len(vertices))[:, None]
        self.vertices = vertices.take(order).astype(np.int32)
        self.signs = signs.take(order)
        at_vertices = at_vertices.reshape(-1, dim).take(order, axis=0).reshape(at_vertices.shape)
        self.dofs = np.hstack([at_vertices, at_facets.take(order), fluid.take(order)])

    def _missing_cells(self) -> Shared:
        """The owned cells, and as ghosts those that hold an owned unknown but are not here."""
        comm, count = self.comm, self.cell_count
        numbers = comm.scan(count) - count + np.arange(count)
        cells, columns = np.nonzero(self.dofs[:count] >= self.owned)
        owners = self.owners(self.numbers[self.dofs[cells, columns]])
        offers = table(owners, cells, (comm.size, count))
        needed = comm.alltoall(np.split(numbers[offers.indices], offers.indptr[1:-1]))
        held = self.with_halo(numbers[:, None])
        return Shared(comm, count, np.setdiff1d(np.concatenate(needed), held))

    def _describe_fetched_cells(self) -> None:
        held = len(self.dofs)
        numbers = self.with_fetched(self.numbers[self.dofs])[held:]
        corners = self.with_fetched(self.points(self.vertices))[held:]
        self.signs, self.volumes = self.with_fetched(self.signs), self.with_fetched(self.volumes)

        unknowns = Shared(self.comm, self.owned, self.numbers, numbers)
        self.numbers, self.size, self.ghosts = unknowns.numbers, unknowns.size, unknowns.ghosts
        self.dofs = np.vstack([self.dofs, unknowns.positions(numbers)])
        self.basis = np.pad(self.basis, (0, self.size - len(self.basis)))
        self.ghosts.fill(self.basis)

        # A vertex is known by its first unknown.
        known, fetched = np.split(self.vertex_dofs[..., 0], [held])
        vertex_of = np.full(self.size, -1, np.int32)
        vertex_of[known] = self.vertices
        is_new = vertex_of[fetched] < 0
        new, first = np.unique(fetched[is_new], return_index=True)
        vertex_of[new] = len(self.coordinates) + np.arange(len(new))
        self.vertices = np.vstack([self.vertices, vertex_of[fetched]])
        self.coordinates = np.vstack([self.coordinates, corners[is_new][first]])

    @property
    def is_refined(self) -> bool:
        """Whether the mesh is one of a hierarchy of several."""
        return len(get_level(self.mesh)[0] or ()) > 1

    def points(self, vertices: np.ndarray) -> np.ndarray:
        """The coordinates of a table of vertices, several times as fast as by indexing."""
        return self.coordinates.take(vertices, axis=0)

    @property
    def vertex_dofs(self) -> np.ndarray:
        """The displacement unknowns at each vertex of each cell."""
        return self.dofs[:, : -2 * self.dim - 2].reshape(-1, self.dim + 1, self.dim)

    @property
    def solid_facets(self) -> np.ndarray:
        """The displacement unknown on each facet of each cell."""
        return self.dofs[:, -2 * self.dim - 2 : -self.dim - 1]

    @property
    def fluid_facets(self) -> np.ndarray:
        """The flux unknown on each facet of each cell."""
        return self.dofs[:, -self.dim - 1 :]

    @cached_property
    def outer_facets(self) -> tuple[np.ndarray, np.ndarray]:
        """For each owned flux on the boundary, its cell and its unknown."""
        facets, signs = self.fluid_facets[: self.cell_count], self.signs[: self.cell_count]
        cells, sides = np.nonzero((self.total(facets, signs)[facets] != 0) & (facets < self.owned))
        return cells, facets[cells, sides]

    @cached_property
    def diameter(self) -> float:
        """Twice the largest distance from the centre, which no rotation changes."""
        points = self.coordinates[: self.vertex_count]
        centre = self.comm.allreduce(points.sum(axis=0)) / self.comm.allreduce(len(points))
        radius = np.linalg.norm(points - centre, axis=1).max(initial=0)
        return 2 * self.comm.allreduce(radius, MPI.MAX)

    @cached_property
    def cell_ghosts(self) -> Ghosts:
        """The ghosts in the owned cells: a small part of the halo, and all that operators need."""
        dofs = self.dofs[: self.cell_count]
        return Ghosts(self, np.unique(dofs[dofs >= self.owned]))

    @cached_property
    def star_ghosts(self) -> Ghosts:
        """The ghosts in the owned cells and in those around the owned vertices."""
        halo = slice(self.cell_count, None)
        dofs = self.dofs[halo][(self.vertices[halo] < self.vertex_count).any(axis=1)]
        return Ghosts(self, np.union1d(dofs[dofs >= self.owned], self.cell_ghosts.positions))

    @cached_property
    def shape_keys(self) -> np.ndarray:
        """A hash of each cell's shape, equal for cells that are translates of each other.

        In axisymmetry they must be translates along the axis.
        """
        corners = self.points(self.vertices)
        edges = (corners[:, 1:] - corners[:, :1]).reshape(-1, self.dim**2)
        if self.is_axisymmetric:
            edges = np.column_stack([edges, rings.cell_circles(corners)])
        # The odd factor keeps round sizes away from the steps of the exponent.
        _, exponent = np.frexp(1.37 * self.volumes ** (1 / self.dim))
        rounded = np.rint(np.ldexp(edges, 22 - exponent[:, None])).astype(np.int64)
        return hash_rows(np.column_stack([rounded, exponent, self.signs]))

    def star_unknowns(self, centres: np.ndarray, flux_only: bool = False) -> np.ndarray:
        """Mark the local unknowns in the stars of the marked vertices."""
        marks, sides = np.zeros(self.size, dtype=bool), np.arange(self.dim + 1)
        for corner in sides:
            cells = np.flatnonzero(centres[self.vertices[:, corner]])
            touching = np.ix_(cells, sides[sides != corner])
            marks[self.fluid_facets[touching]] = True
            if not flux_only:
                marks[self.vertex_dofs[cells, corner]] = marks[self.solid_facets[touching]] = True
        return marks

    def on(self, mesh: MeshGeometry) -> "Layout":
        """Return a layout of the same kind on another level."""
        return Layout(mesh, self.is_axisymmetric)

    def with_halo(self, rows: np.ndarray) -> np.ndarray:
        """Extend a table with a row for each owned cell to the cells of the halo."""
        if self.comm.size == 1:
            return rows
        if rows.ndim == 1:
            return self.with_halo(as_columns(rows)).view(rows.dtype).ravel()
        field = Function(VectorFunctionSpace(self.mesh, "DG", 0, dim=rows.shape[1]))
        field.dat.data_wo[:] = rows.reshape(field.dat.data_ro.shape)
        return self.with_fetched(field.dat.data_ro_with_halos.reshape(-1, rows.shape[1]).copy())

    def with_fetched(self, rows: np.ndarray) -> np.ndarray:
        """Extend a table with a row for each cell that the mesh has here to the fetched cells."""
        if (cells := self._fetched) is None:
            return rows
        return np.concatenate([rows, cells.fetch(cells.numbers[cells.owned :], rows)])


def as_columns(rows: np.ndarray) -> np.ndarray:
    """View a list of doubles, or of structs of them, as a plain table."""
    return rows.view(float).reshape(len(rows), rows.itemsize // 8)


def hash_rows(rows: np.ndarray) -> np.ndarray:
    """Hash each row of a table of 64-bit integers."""
    weights = np.random.default_rng(0).integers(2**63, size=rows.shape[1], dtype=np.uint64)
    return rows.view(np.uint64) @ (2 * weights + 1)
