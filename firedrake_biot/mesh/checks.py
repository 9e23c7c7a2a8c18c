"""The checks that a mesh or a hierarchy can be solved on.

Every function that takes a mesh is collective, and raises its errors on every rank.
"""

import numpy as np
from firedrake import DistributedMeshOverlapType, HierarchyBase, MeshGeometry
from firedrake.mg.utils import get_level
from ufl import H1

from firedrake_biot._compat import mesh_overlap
from firedrake_biot.errors import MeshError
from firedrake_biot.mesh.cracks import warn_of_cracks
from firedrake_biot.mesh.positions import check_cells, check_nested

_REBUILD = "Build the hierarchy with firedrake_biot.mesh_hierarchy(coarse_mesh, refinements)"


def mesh_levels(mesh: MeshGeometry) -> list[MeshGeometry]:
    """Return the meshes from the coarsest to `mesh`: just ``[mesh]`` if it has no hierarchy."""
    hierarchy, level = get_level(mesh)
    # A fractional level is a mesh that its hierarchy skips.
    if hierarchy is None or level != int(level):
        return [mesh]
    return [*hierarchy[: int(level)], mesh]


def check_mesh(mesh: MeshGeometry) -> None:
    """Raise a `MeshError` unless `mesh` has sound, straight triangles or tetrahedra.

    A hanging node gets a warning.
    """
    check_kind(mesh)
    check_cells(mesh)
    warn_of_cracks(mesh)


def check_hierarchy(mesh: MeshGeometry) -> None:
    """Raise a `MeshError` unless every preset can use the levels up to `mesh`.

    They must pass `check_levels`, and hold the whole stars that Firedrake's patches need. A mesh
    with no coarser level passes.
    """
    check_levels(mesh)
    levels = mesh_levels(mesh)
    lacking = [level for level in levels if not holds_whole_stars(level)]
    if lacking and len(levels) > 1:
        kind, depth = mesh_overlap(lacking[0])
        raise MeshError(
            f"The mesh is shared among ranks with the overlap ({kind.name}, {depth}), but the "
            f"patches of this preset need (VERTEX, 1). {_REBUILD}, which adds it, or use the "
            "preset 'multigrid'."
        )


def check_levels(mesh: MeshGeometry) -> None:
    """Raise a `MeshError` unless each level up to `mesh` is one regular refinement of the last."""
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
        check_kind(level)
    if not hierarchy.nested:
        raise MeshError(f"The mesh hierarchy is not nested. {_REBUILD}.")
    for index in range(1, len(levels)):
        _check_refinement(hierarchy, index, levels[index - 1], levels[index])


def holds_whole_stars(mesh: MeshGeometry) -> bool:
    """Say whether the overlap gives each rank all the cells around each of its vertices."""
    if mesh.comm.size == 1:
        return True
    kind, depth = mesh_overlap(mesh)
    return kind == DistributedMeshOverlapType.VERTEX and depth >= 1


def check_kind(mesh: MeshGeometry) -> None:
    """Raise a `MeshError` unless `mesh` has straight triangles in 2D or tetrahedra in 3D."""
    check_is_mesh(mesh)
    split = "Turn it into triangles or tetrahedra with firedrake_biot.split_cells(mesh)."
    remedy = "Use a mesh of triangles in 2D or of tetrahedra in 3D."
    dim = mesh.topological_dimension
    if mesh.extruded:
        raise MeshError(f"The mesh is extruded. {split}")
    if dim < 2:
        raise MeshError(f"The mesh is {dim}D. {remedy} For a column, use a strip with rollers.")
    if len(mesh.topology.dm_cell_types) > 1:
        raise MeshError(
            "The mesh mixes several types of cell. Load its file with read_mesh, which splits "
            "them: split_cells takes a mesh of one type."
        )
    if not mesh.ufl_cell().is_simplex:
        raise MeshError(f"The mesh has {mesh.ufl_cell().cellname} cells. {split}")
    if mesh.geometric_dimension != dim:
        raise MeshError(
            f"The mesh is a surface immersed in {mesh.geometric_dimension}D. {remedy} "
            "read_mesh drops a coordinate that is the same everywhere."
        )
    check_straight(mesh)


def check_is_mesh(mesh: object) -> None:
    """Raise a `MeshError` unless `mesh` is a Firedrake mesh."""
    if isinstance(mesh, HierarchyBase):
        raise MeshError("This is a whole hierarchy, not a mesh. Pass its finest mesh, [-1].")
    if not isinstance(mesh, MeshGeometry):
        raise MeshError(f"{mesh!r} is not a Firedrake mesh. To load a file, use read_mesh(path).")


def check_straight(mesh: MeshGeometry) -> None:
    """Raise a `MeshError` unless the coordinates of `mesh` are those of its vertices."""
    element = mesh.ufl_coordinate_element()
    if (degree := np.max(element.degree())) > 1:
        raise MeshError(
            f"The mesh is curved: its coordinates have degree {degree}. Use coordinates of degree "
            "1, or load its file with read_mesh, which splits curved cells."
        )
    if element not in H1:
        raise MeshError(
            "The mesh is periodic, or has discontinuous coordinates. Use an ordinary mesh, with "
            "rollers on planes of symmetry."
        )


def _check_refinement(
    hierarchy: HierarchyBase, index: int, coarse: MeshGeometry, fine: MeshGeometry
) -> None:
    """Check that level `index` is what halving the edges of the level below gives."""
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
    check_nested(coarse, fine, hierarchy.fine_to_coarse_cells[index], index)
