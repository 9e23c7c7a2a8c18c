"""Hierarchies of meshes, by uniform refinement."""

from math import inf
from numbers import Integral

import numpy as np
from firedrake import DistributedMeshOverlapType, HierarchyBase, Mesh, MeshGeometry, MeshHierarchy

from firedrake_biot._compat import plex_without_overlap
from firedrake_biot._memory import available_bytes, describe_bytes
from firedrake_biot.errors import InputError, MeshError
from firedrake_biot.mesh.arrays import cell_arrays, keep_cell_arrays, source_cells
from firedrake_biot.mesh.checks import check_mesh
from firedrake_biot.mesh.tetrahedra import choose_diagonals

VERTEX_OVERLAP = (DistributedMeshOverlapType.VERTEX, 1)

# By dimension, a little less than a hierarchy was measured to take for each of its finest cells.
_BYTES_PER_CELL = {2: 800, 3: 1000}


def mesh_hierarchy(mesh: MeshGeometry, refinements: int) -> HierarchyBase:
    """Refine a mesh uniformly, into a hierarchy for multigrid.

    Unlike a plain ``MeshHierarchy``, every level has the overlap between ranks that vertex
    patches need, follows coordinates that were changed after `mesh` was made, and splits
    tetrahedra so that they keep the best shapes. Tags, their names and cell data reach every
    level.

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

    Raises
    ------
    InputError
        If the meshes would not fit in the memory that this job has.

    Examples
    --------
    >>> mesh = mesh_hierarchy(UnitSquareMesh(4, 4), 3)[-1]
    """
    check_refinements(refinements)
    check_mesh(mesh)
    _check_memory(mesh, int(refinements))
    if mesh.topology_dm.getCoordinateDim() != mesh.geometric_dimension:
        raise MeshError(
            "The mesh was made from the coordinates of a surface in 3D, and cannot be refined as "
            "a flat one. Load it as 2D from the start, with read_mesh."
        )
    plex = plex_without_overlap(mesh)
    originals = plex.getSubpointIS().indices
    if mesh.topological_dimension == 3:
        choose_diagonals(plex)
    coarse = Mesh(
        plex,
        name=mesh.name,
        distribution_parameters={"partition": False, "overlap_type": VERTEX_OVERLAP},
        tolerance=mesh.tolerance,
        comm=mesh.comm,
    )
    if (arrays := cell_arrays(mesh)).tables:
        cells = np.argsort(mesh.cell_closure[:, -1])  # by their DMPlex points
        keep_cell_arrays(coarse, arrays.pick(cells[originals[source_cells(coarse)]]))
    return MeshHierarchy(coarse, int(refinements))


def check_refinements(refinements: int) -> None:
    """Raise an `InputError` unless `refinements` is a count."""
    if isinstance(refinements, bool) or not isinstance(refinements, Integral) or refinements < 0:
        raise InputError(f"refinements is {refinements!r}. Give a whole number, 0 or more.")


def _check_memory(mesh: MeshGeometry, refinements: int) -> None:
    """Refuse a hierarchy that cannot fit, however evenly the ranks share it."""
    dim, comm = mesh.topological_dimension, mesh.comm
    cells = comm.allreduce(mesh.cell_set.size)
    available = comm.size * available_bytes(comm)
    most = 0
    while cells and cells * 2 ** (dim * (most + 1)) * _BYTES_PER_CELL[dim] <= available:
        most += 1
    if cells and refinements > most:
        finest = cells * 2.0 ** (dim * refinements) if refinements < 300 else inf
        raise InputError(
            f"refinements is {refinements}, which turns {cells} cells into {finest:.3g}. The "
            f"meshes alone would take about {describe_bytes(finest * _BYTES_PER_CELL[dim])}, and "
            f"this job has {describe_bytes(available)} free. Each refinement multiplies the cells "
            f"by {2**dim}: at most {most} would fit, and a solver needs several times the memory "
            "of its meshes. Refine less, or run on more nodes."
        )
