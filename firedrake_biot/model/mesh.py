"""Mesh hierarchies, and the checks that a mesh or a hierarchy can be solved on.

Every function that takes a mesh is collective, and raises its errors on every rank.
"""

from itertools import combinations, combinations_with_replacement
from numbers import Integral

import numpy as np
from firedrake import (
    DistributedMeshOverlapType,
    HierarchyBase,
    Mesh,
    MeshGeometry,
    MeshHierarchy,
)
from firedrake.mg.utils import get_level
from ufl import H1

from firedrake_biot._compat import mesh_overlap, plex_without_overlap
from firedrake_biot.errors import InputError, MeshError
from firedrake_biot.model.tetrahedra import choose_diagonals

VERTEX_OVERLAP = (DistributedMeshOverlapType.VERTEX, 1)

_REBUILD = "Build the hierarchy with firedrake_biot.mesh_hierarchy(coarse_mesh, refinements)"


def mesh_hierarchy(mesh: MeshGeometry, refinements: int) -> HierarchyBase:
    """Refine a mesh uniformly, into a hierarchy for multigrid.

    Unlike a plain ``MeshHierarchy``, every level has the overlap between ranks that vertex
    patches need, follows coordinates that were changed after `mesh` was made, and splits
    tetrahedra so that they keep the best shapes. Tags and their names reach every level.

    Parameters
    ----------
    mesh
        The coarse mesh, of triangles or tetrahedra. It is left as it is: level 0 is a copy.
    refinements
        How many times to halve the edges.

    Returns
    -------
    firedrake.HierarchyBase
        The ``refinements + 1`` meshes, coarsest first. Pose the problem on the last. It keeps
        the others alive.

    Examples
    --------
    >>> mesh = mesh_hierarchy(UnitSquareMesh(4, 4), 3)[-1]
    """
    check_refinements(refinements)
    check_mesh(mesh)
    plex = plex_without_overlap(mesh)
    if mesh.topological_dimension == 3:
        choose_diagonals(plex)
    coarse = Mesh(
        plex,
        name=mesh.name,
        distribution_parameters={"partition": False, "overlap_type": VERTEX_OVERLAP},
        tolerance=mesh.tolerance,
        comm=mesh.comm,
    )
    return MeshHierarchy(coarse, int(refinements))


def mesh_levels(mesh: MeshGeometry) -> list[MeshGeometry]:
    """Return the meshes from the coarsest to `mesh`: just ``[mesh]`` if it has no hierarchy."""
    hierarchy, level = get_level(mesh)
    # A fractional level is a mesh that its hierarchy skips.
    if hierarchy is None or level != int(level):
        return [mesh]
    return [*hierarchy[: int(level)], mesh]


def check_refinements(refinements: int) -> None:
    """Raise an `InputError` unless `refinements` is a count."""
    if isinstance(refinements, bool) or not isinstance(refinements, Integral) or refinements < 0:
        raise InputError(f"refinements is {refinements!r}. Give a whole number, 0 or more.")


def check_mesh(mesh: MeshGeometry) -> None:
    """Raise a `MeshError` unless `mesh` has sound, straight triangles or tetrahedra."""
    _check_kind(mesh)
    corners = _corners(mesh, mesh.coordinates.cell_node_map().values_with_halo)
    volumes, degenerate = _signed_volumes(corners)
    owned = mesh.cell_set.size
    _refuse(
        mesh,
        corners[:, :, :owned],
        degenerate[:owned],
        "The mesh has degenerate cells, which are flat or have coordinates that are not finite: "
        "{found}. Mesh that part again.",
    )
    _refuse(
        mesh,
        corners[:, :, :owned],
        _folded(mesh, volumes)[:owned],
        "The mesh is tangled, with cells that overlap a neighbour: {found}. Mesh that part again "
        "or, if you moved the vertices, move them less.",
    )


def check_hierarchy(mesh: MeshGeometry) -> None:
    """Raise a `MeshError` unless multigrid can use the levels up to `mesh`.

    Each must be one regular refinement of the one before, and have the overlap of
    `check_overlap`. A mesh with no coarser level passes.
    """
    levels = mesh_levels(mesh)
    if len(levels) == 1:
        return
    hierarchy, _ = get_level(mesh)
    for index, level in enumerate(levels):
        if get_level(level)[0] is not hierarchy:
            raise MeshError(
                f"Level {index} of the mesh hierarchy has since been put into another hierarchy, "
                f"and a mesh can be in only one. {_REBUILD}, which copies the coarse mesh."
            )
        _check_kind(level)
        check_overlap(level)
    if not hierarchy.nested:
        raise MeshError(f"The mesh hierarchy is not nested. {_REBUILD}.")
    for index in range(1, len(levels)):
        _check_refinement(hierarchy, index, levels[index - 1], levels[index])


def check_overlap(mesh: MeshGeometry) -> None:
    """Raise a `MeshError` unless each rank holds all the cells around each of its vertices."""
    kind, depth = mesh_overlap(mesh)
    if mesh.comm.size > 1 and (kind != DistributedMeshOverlapType.VERTEX or depth < 1):
        raise MeshError(
            f"The mesh is shared among ranks with the overlap ({kind.name}, {depth}), but vertex "
            f"patches need (VERTEX, 1). {_REBUILD}, which adds it."
        )


def _check_kind(mesh: MeshGeometry) -> None:
    if isinstance(mesh, HierarchyBase):
        raise MeshError("This is a whole hierarchy, not a mesh. Pass its finest mesh, [-1].")
    if not isinstance(mesh, MeshGeometry):
        raise MeshError(f"{mesh!r} is not a Firedrake mesh. To load a file, use read_mesh(path).")
    remedy = "Use a mesh of triangles in 2D or of tetrahedra in 3D."
    dim = mesh.topological_dimension
    if mesh.extruded:
        raise MeshError(f"The mesh is extruded. {remedy}")
    if dim < 2:
        raise MeshError(f"The mesh is {dim}D. {remedy} For a column, use a strip with rollers.")
    if len(mesh.topology.dm_cell_types) > 1:
        raise MeshError(f"The mesh mixes several types of cell. {remedy}")
    if not mesh.ufl_cell().is_simplex:
        raise MeshError(f"The mesh has {mesh.ufl_cell().cellname} cells. {remedy}")
    if mesh.geometric_dimension != dim:
        raise MeshError(
            f"The mesh is a surface immersed in {mesh.geometric_dimension}D. {remedy} "
            "read_mesh drops a z coordinate that is the same everywhere."
        )
    element = mesh.ufl_coordinate_element()
    if element.embedded_superdegree > 1:
        raise MeshError(
            f"The mesh is curved: its coordinates have degree {element.embedded_superdegree}. "
            "Use straight cells, with coordinates of degree 1."
        )
    if element not in H1:
        raise MeshError(
            "The mesh is periodic, or has discontinuous coordinates. Use an ordinary mesh, with "
            "rollers on planes of symmetry."
        )


def _check_refinement(
    hierarchy: HierarchyBase, index: int, coarse: MeshGeometry, fine: MeshGeometry
) -> None:
    """Check that level `index` has the corners and edge midpoints of the one below as vertices."""
    dim = fine.topological_dimension
    children = hierarchy.coarse_to_fine_cells.get(index - 1)
    regular = (
        hierarchy.refinements_per_level == 1
        and children is not None
        and children.size == 2**dim * coarse.cell_set.size == fine.cell_set.size
        and (children >= 0).all()
    )
    if not all(fine.comm.allgather(regular)):
        raise MeshError(
            f"Level {index} of the mesh hierarchy is not one regular refinement of level "
            f"{index - 1}, with every cell split into {2**dim}. {_REBUILD}."
        )
    points = fine.coordinates.dat.data_ro_with_halos.real
    parent = np.full(len(points), -1)
    parent[fine.coordinates.cell_node_map().values] = hierarchy.fine_to_coarse_cells[index]
    points = np.ascontiguousarray(points[parent >= 0].T)
    corners = _corners(coarse, coarse.coordinates.cell_node_map().values[parent[parent >= 0]])
    offsets = corners - points[:, None]
    gap = np.full(points.shape[1], np.inf)
    for i, j in combinations_with_replacement(range(dim + 1), 2):
        gap = np.minimum(gap, np.abs(offsets[:, i] + offsets[:, j]).max(axis=0))
    tolerance = 1e-9 * np.abs(offsets).max(axis=(0, 1)) + _rounding(points)
    _refuse(
        fine,
        points[:, None],
        ~(gap <= tolerance),
        f"The mesh hierarchy is not nested: level {index} has vertices that are neither corners "
        f"nor edge midpoints of level {index - 1} ({{found}}). Moving one level does not move the "
        "others. Move the coarse mesh first, and then call mesh_hierarchy.",
    )


def _corners(mesh: MeshGeometry, cells: np.ndarray) -> np.ndarray:
    """Return coordinates by axis, corner and cell: NumPy is fastest with the long index last."""
    points = np.ascontiguousarray(mesh.coordinates.dat.data_ro_with_halos.real.T)
    return points.take(cells.T, axis=1)


def _rounding(points: np.ndarray) -> np.ndarray:
    """Return the uncertainty in the position of points, which grows away from the origin."""
    return 16 * np.finfo(float).eps * np.abs(points).max(axis=0)


def _signed_volumes(corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each cell's Jacobian determinant, and whether it is zero but for rounding."""
    dim = len(corners)
    with np.errstate(invalid="ignore", over="ignore"):
        edges = corners[:, 1:] - corners[:, :1]
        x, y = edges[:2]
        minors = [x[i] * y[j] - x[j] * y[i] for i, j in combinations(range(dim), 2)]
        volumes = minors[0]
        if dim == 3:
            z = edges[2]
            volumes = minors[0] * z[2] - minors[1] * z[1] + minors[2] * z[0]
        size = np.abs(edges, out=edges).max(axis=(0, 1))
        least = (1e-12 * size + _rounding(corners[:, 0])) * size ** (dim - 1)
        return volumes, ~(np.abs(volumes) > least)


def _folded(mesh: MeshGeometry, volumes: np.ndarray) -> np.ndarray:
    """Find the cells that lie on the same side of a facet as their neighbour."""
    count = mesh.topological_dimension + 1
    # Both cells of a facet list its vertices in the same order, and facet i is opposite vertex i.
    facets = np.ascontiguousarray(mesh.cell_closure[:, -1 - count : -1].T)
    sides = np.outer((-1.0) ** np.arange(count), np.sign(volumes))
    one_sided = np.abs(np.bincount(facets.ravel(), sides.ravel())) > 1
    return one_sided[facets].any(axis=0)


def _refuse(mesh: MeshGeometry, corners: np.ndarray, bad: np.ndarray, message: str) -> None:
    """Raise `message` on every rank, with a count and a place, if any rank has a bad entry."""
    place = corners[:, :, bad.argmax()].mean(axis=1) if bad.any() else None
    reports = [report for report in mesh.comm.allgather((bad.sum(), place)) if report[0]]
    if reports:
        where = ", ".join(f"{x:.9g}" for x in reports[0][1])
        count = sum(count for count, _ in reports)
        raise MeshError(message.format(found=f"{count} found, one at ({where})"))
