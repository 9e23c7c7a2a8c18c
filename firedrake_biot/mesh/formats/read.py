"""Load a mesh file into Firedrake."""

import os
from collections.abc import Mapping
from pathlib import Path

from firedrake import COMM_WORLD, MeshGeometry
from mpi4py import MPI

from firedrake_biot.errors import InputError, MeshError
from firedrake_biot.mesh.formats.boundary_files import add_outline, add_tagged_facets
from firedrake_biot.mesh.formats.build import build_mesh
from firedrake_biot.mesh.formats.readers import read_raw
from firedrake_biot.mesh.formats.tidy import TidyMesh, tidy
from firedrake_biot.mesh.hierarchy import check_refinements, mesh_hierarchy
from firedrake_biot.mesh.selection import Where, checked_parts

StrPath = str | os.PathLike[str]


def read_mesh(
    path: StrPath,
    refinements: int = 0,
    *,
    boundaries: Mapping[str, Where | StrPath] | StrPath | None = None,
    regions: Mapping[str, Where] | None = None,
    comm: MPI.Comm = COMM_WORLD,
) -> MeshGeometry:
    """Read a mesh, with its tags, their names and its cell data, and refine it if asked.

    Cells of other shapes and of second order are split into straight triangles or tetrahedra.
    Whatever bears on the mesh and is left out gets a warning.

    Parameters
    ----------
    path
        A file from Gmsh (``.msh``), Abaqus (``.inp``), Exodus (``.e``, ``.exo``), VTK (``.vtu``,
        ``.vtk``, ``.vts``, ``.vtr``, ``.vti``), XDMF or Medit, or another that meshio reads. Only
        the first rank reads it.
    refinements
        How many times to halve the edges, as in `mesh_hierarchy`. Multigrid works with none.
    boundaries
        Further boundaries by name. Each is a function as in `name_parts`, or a file of its facets.
        Or give one file of facets with their tags.
    regions
        Further regions by name, as in `name_parts`. Parts are picked from the file's own cells and
        facets, before those are split and refined.
    comm
        The ranks that share the mesh. They must all make this call.

    Returns
    -------
    firedrake.MeshGeometry
        The finest mesh. One that lies in a plane of constant x, y or z is 2D.

    Raises
    ------
    MeshError
        On every rank, if a file cannot be read, its mesh cannot be used, or a part is empty.

    Examples
    --------
    >>> mesh = read_mesh("site.vtu", boundaries={"top": lambda x, y: y > 9.99, "base": "base.vtu"})
    >>> drained = Pressure(0, "top")
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"{path!r} is not a path. To refine a mesh, use mesh_hierarchy.")
    check_refinements(refinements)
    tagged_facets = Path(boundaries) if isinstance(boundaries, str | os.PathLike) else None
    named = None if tagged_facets else boundaries
    facet_parts = checked_parts(named, "boundaries", may_be_files=True)
    cell_parts = checked_parts(regions, "regions")
    path = Path(path)

    def load() -> TidyMesh:
        raw = read_raw(path)
        if tagged_facets:
            add_tagged_facets(raw, tagged_facets)
        for name, part in facet_parts.items():
            if not callable(part):
                add_outline(raw, name, Path(part))
        return tidy(raw, facet_parts, cell_parts)

    try:
        mesh = build_mesh(load, f"The mesh file '{path}'", comm)
    except MeshError as error:
        message = f"Cannot use the mesh file '{path}': {str(error).rstrip('.')}."
        raise MeshError(message) from error.__cause__
    return mesh_hierarchy(mesh, refinements)[-1] if refinements else mesh
