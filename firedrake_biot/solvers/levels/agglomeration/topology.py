"""What coarsening needs to know of a level: its nodes, its cells and the facets between them.

A rank holds its own cells, and their nodes and facets. A table that sums over cells is not
assembled: each rank has the part that its own cells give.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI
from scipy.sparse import csr_array

from firedrake_biot._sparse import incidence, membership, row_of_entries, table, table_of_rows
from firedrake_biot.solvers.kernels import Kernels, Record
from firedrake_biot.solvers.levels.agglomeration.cell_shapes import CellShapes
from firedrake_biot.solvers.levels.agglomeration.columns import Columns
from firedrake_biot.solvers.levels.solid_fluxes import cell_tilts
from firedrake_biot.solvers.operator import rings
from firedrake_biot.solvers.operator.layout import Layout, area_vectors
from firedrake_biot.solvers.petsc.distribution import Distribution, Shared

JUMP = np.log(30)  # a property that changes by more than this marks another material


@dataclass(frozen=True)
class Nodes:
    """The points that carry a displacement.

    Attributes
    ----------
    dofs
        The position of each component among the level's unknowns.
    neighbours, along_surfaces
        The edges, and those of them that lie in the boundary or in a jump of the stiffness.
    surface_count
        How many such surfaces meet at each node: none inside a material, and most at a corner.
    stiffness
        The logarithms of the least and the greatest shear modulus around each node.
    leaders
        For each owned node on a column, the one that is to be its root. The others have -1.
    """

    shared: Shared
    points: np.ndarray
    dofs: np.ndarray
    neighbours: csr_array
    along_surfaces: csr_array
    surface_count: np.ndarray
    stiffness: np.ndarray
    leaders: np.ndarray


@dataclass(frozen=True)
class Sides:
    """The free facets of the solid or of the fluid, once for each cell that they bound.

    Attributes
    ----------
    signs
        1 where the facet's unknown counts out of that cell, or else -1.
    areas
        The outward normals times the areas.
    """

    cells: np.ndarray
    dofs: np.ndarray
    signs: np.ndarray
    areas: np.ndarray

    def outflow(self, cell_count: int, size: int) -> csr_array:
        """The matrix that gives the flux out of each cell."""
        return table(self.cells, self.dofs, (cell_count, size), self.signs.astype(float))


@dataclass(frozen=True)
class Elements:
    """The unknowns of the solid or of the fluid in each cell, in the order of the cell's matrix.

    `signs` are those of `Sides`, and zero for a node.
    """

    start: np.ndarray
    dofs: np.ndarray
    signs: np.ndarray

    @cached_property
    def sizes(self) -> np.ndarray:
        """The count of each cell's unknowns."""
        return np.diff(self.start).astype(np.int64)

    @cached_property
    def matrix_start(self) -> np.ndarray:
        """Where each cell's matrix starts in an array of them all."""
        return np.append(0, np.cumsum(self.sizes**2))

    def incidence(self, size: int) -> csr_array:
        """The table of the cells and their unknowns."""
        entries = np.ones(len(self.dofs), dtype=bool)
        return csr_array((entries, self.dofs, self.start), shape=(len(self.sizes), size))

    def record(self, kernels: Kernels, size: int) -> Record:
        """The kernels' `Elements`, in a vector of some size."""
        return kernels.record(
            "Elements",
            count=len(self.sizes),
            size=size,
            start=self.start,
            dofs=self.dofs,
            signs=self.signs,
            matrix_start=self.matrix_start,
        )

    def assemble(self, kernels: Kernels, matrices: np.ndarray, size: int) -> csr_array:
        """Add up the cells' matrices."""
        start, columns = np.empty(size + 1, np.int32), np.empty(len(matrices), np.int32)
        values = np.empty_like(matrices)  # of which the part that is never written takes no memory
        kernels.assemble_elements(
            cells=self.record(kernels, size),
            matrices=matrices,
            holders=kernels.sparse(membership(self.dofs, size)),
            cell_of=np.repeat(np.arange(len(self.sizes), dtype=np.int32), self.sizes),
            start=start,
            column=columns,
            value=values,
        )
        for each in (values, columns):
            each.resize(start[-1], refcheck=False)  # in place, for SciPy would copy a short slice
        return csr_array((values, columns, start), shape=(size, size))


@dataclass(frozen=True)
class Topology:
    """One level.

    Attributes
    ----------
    unknowns, fixed
        The level's vectors, and a mask of their entries that are held at zero.
    anchors
        The nodes that say where each cell lies.
    sides, elements
        For the solid, and for the fluid.
    linear_flux
        From the nodes' displacements, the flux of their linear field through each solid facet.
    patches
        The facets that are relaxed with each node. They hold every small loop of flow.
    tilts
        On an axisymmetric mesh, the part of each solid facet's flux that its unknown leaves out.
    stacks
        On a mesh, the stack of flat cells that each one is in, or zero. No agglomerate spans two.
    """

    unknowns: Distribution
    fixed: np.ndarray
    nodes: Nodes
    volumes: np.ndarray
    shapes: CellShapes
    anchors: csr_array
    sides: tuple[Sides, Sides]
    elements: tuple[Elements, Elements]
    linear_flux: csr_array
    patches: csr_array
    tilts: csr_array | None = None
    stacks: np.ndarray | int = 0


@PETSc.Log.EventDecorator("BiotTopology")
def mesh_topology(layout: Layout, fixed: np.ndarray, shear: np.ndarray) -> Topology:
    """Describe a mesh, given the shear modulus of each owned cell."""
    dim, count, size = layout.dim, layout.cell_count, layout.size
    vertices, signs = layout.vertices[:count], layout.signs[:count]
    points = layout.points(vertices)
    areas = area_vectors(points)[0]
    others = np.array([np.delete(np.arange(dim + 1), facet) for facet in range(dim + 1)])
    corners = vertices[:, others]  # of each facet
    columns = Columns(layout)
    nodes = _mesh_nodes(layout, areas, corners, np.log(shear), columns)
    stacks, anchors = columns.stacks()
    tilts = None
    if layout.is_axisymmetric:
        tilts = cell_tilts(layout)
        areas *= rings.facet_circles(points)[..., None]
    solid, fluid = np.split(layout.dofs[:count], [-dim - 1], axis=1)
    solid_facets = solid[:, -dim - 1 :]

    # For each free facet, one of its places in the tables over the cells and their sides.
    places = np.full((2, size), -1)
    for row, facets in zip(places, (solid_facets, fluid), strict=True):
        row[facets] = np.arange(signs.size).reshape(signs.shape)
    places[:, fixed] = -1
    corners, oriented = corners.reshape(-1, dim), (areas * signs[:, :, None]).reshape(-1, dim)
    either = places.max(axis=0)
    rows = np.flatnonzero(either >= 0)
    touching = table_of_rows(rows, corners[either[rows]], (size, len(nodes.points)))
    rows = np.flatnonzero(places[0] >= 0)
    at_corners = nodes.dofs[corners[places[0, rows]]].reshape(len(rows), dim * dim)
    fluxes = np.tile(oriented[places[0, rows]] / dim, dim)
    linear_flux = table_of_rows(rows, at_corners, (size, size), fluxes)
    if tilts is not None:
        cells, sides = np.divmod(places[0, rows], dim + 1)
        tilts = table_of_rows(rows, solid[cells, : -dim - 1], (size, size), tilts[cells, sides])
        linear_flux += tilts
    return Topology(
        unknowns=layout,
        fixed=fixed,
        nodes=nodes,
        volumes=layout.measures[:count],
        shapes=CellShapes.of_simplices(points),
        anchors=incidence(anchors, len(nodes.points)),
        sides=(_sides(solid_facets, signs, areas, fixed), _sides(fluid, signs, areas, fixed)),
        elements=(_elements(solid, signs), _elements(fluid, signs)),
        linear_flux=linear_flux,
        patches=touching.T.tocsr(),
        tilts=tilts,
        stacks=stacks,
    )


def _sides(facets: np.ndarray, signs: np.ndarray, areas: np.ndarray, fixed: np.ndarray) -> Sides:
    free, sides = np.flatnonzero(~fixed[facets]), facets.shape[1]
    areas = areas.reshape(-1, sides - 1).take(free, axis=0)
    return Sides(free // sides, facets.take(free), signs.take(free), areas)


def _elements(dofs: np.ndarray, signs: np.ndarray) -> Elements:
    """From a table of each cell's unknowns, which ends with its facets."""
    width = dofs.shape[1]
    signs = np.pad(signs, [(0, 0), (width - signs.shape[1], 0)])
    start = np.arange(0, dofs.size + 1, width, dtype=np.int32)
    return Elements(start, dofs.astype(np.int32).ravel(), signs.ravel())


def _mesh_nodes(
    layout: Layout, areas: np.ndarray, corners: np.ndarray, shear: np.ndarray, columns: Columns
) -> Nodes:
    dim, cells, count = layout.dim, slice(layout.cell_count), len(layout.coordinates)
    dofs = np.empty((count, dim), np.int32)
    dofs[layout.vertices] = layout.vertex_dofs
    numbers = np.zeros(layout.size)
    first = layout.comm.scan(layout.vertex_count) - layout.vertex_count
    numbers[dofs[:, 0]] = first + np.arange(count)
    layout.ghosts.fill(numbers)
    shared = Shared(layout.comm, layout.vertex_count, numbers[dofs[layout.vertex_count :, 0]])

    facets, signs = layout.solid_facets[cells], layout.signs[cells]
    vertices = layout.vertices[cells]
    is_outer = layout.total(facets, signs)[facets] != 0
    on_surface = is_outer | (abs(layout.total(facets, signs * shear[:, None])[facets]) > JUMP)
    normals = areas[on_surface] / np.linalg.norm(areas[on_surface], axis=1, keepdims=True)
    spread = np.empty((count, dim, dim))
    for i, j in np.ndindex(dim, dim):
        products = np.repeat(normals[:, i] * normals[:, j], dim)
        spread[:, i, j] = shared.total(corners[on_surface], products)
    touched = np.flatnonzero(np.einsum("vii->v", spread))
    strengths = np.linalg.eigvalsh(spread[touched])
    surface_count = np.zeros(count, dtype=int)
    surface_count[touched] = (strengths > 0.1 * strengths.sum(axis=1, keepdims=True)).sum(axis=1)

    extremes = np.full((2, count), -np.inf)
    for row, sign in zip(extremes, (-1, 1), strict=True):
        np.maximum.at(row, vertices.ravel(), np.repeat(sign * shear, dim + 1))
        shared.combine(row, MPI.MAX)

    def edges(simplices: np.ndarray) -> csr_array:
        holders = incidence(simplices, count)
        pairs = holders.T.tocsr() @ holders
        pairs.data &= pairs.indices != row_of_entries(pairs)
        pairs.eliminate_zeros()
        return pairs.sorted_indices()

    return Nodes(
        shared=shared,
        points=layout.coordinates,
        dofs=dofs,
        neighbours=edges(vertices),
        along_surfaces=edges(corners[on_surface]),
        surface_count=surface_count,
        stiffness=np.column_stack([-extremes[0], extremes[1]]),
        leaders=columns.leaders(surface_count),
    )
