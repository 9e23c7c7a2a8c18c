"""Load a mesh file into Firedrake."""

import os
import warnings
from pathlib import Path

import numpy as np
from firedrake import COMM_WORLD, DEFAULT_MESH_NAME, Mesh, MeshGeometry
from firedrake.mesh import plex_from_cell_list
from firedrake.petsc import PETSc
from mpi4py import MPI

from firedrake_biot.errors import InputError, MeshError
from firedrake_biot.mesh.checks import check_mesh
from firedrake_biot.mesh.formats.abaqus import read_abaqus
from firedrake_biot.mesh.formats.exodus import read_exodus
from firedrake_biot.mesh.formats.gmsh import read_gmsh
from firedrake_biot.mesh.formats.medit import read_medit
from firedrake_biot.mesh.formats.raw import RawMesh
from firedrake_biot.mesh.formats.tidy import TidyMesh, tidy
from firedrake_biot.mesh.formats.vtk import read_vtk
from firedrake_biot.mesh.formats.vtu import read_vtu
from firedrake_biot.mesh.formats.xdmf import read_xdmf
from firedrake_biot.mesh.hierarchy import VERTEX_OVERLAP, check_refinements, mesh_hierarchy
from firedrake_biot.mesh.tags import (
    CELL_LABEL,
    FACET_LABEL,
    set_drawn_for_axisymmetry,
    set_tag_names,
)

_READERS = {
    ".msh": read_gmsh,
    ".inp": read_abaqus,
    **dict.fromkeys((".e", ".exo", ".ex2", ".g"), read_exodus),
    ".vtu": read_vtu,
    ".vtk": read_vtk,
    ".xdmf": read_xdmf,
    ".mesh": read_medit,
}


def read_mesh(
    path: str | os.PathLike[str], refinements: int = 0, *, comm: MPI.Comm = COMM_WORLD
) -> MeshGeometry:
    """Read a mesh, with its tags and their names, and refine it if asked.

    Quadrilaterals, pyramids, wedges and hexahedra are split into triangles or tetrahedra. Whatever
    bears on the mesh and is left out gets a warning.

    Parameters
    ----------
    path
        A file from Gmsh (``.msh``, format 2.2 or 4.1), Abaqus (``.inp``), Exodus (``.e``,
        ``.exo``, ``.ex2``, ``.g``), VTK (``.vtu``, ``.vtk``), XDMF (``.xdmf``) or Medit
        (``.mesh``). Only the first rank reads it.
    refinements
        How many times to halve the edges, as in `mesh_hierarchy`. Multigrid works with none.
    comm
        The ranks that share the mesh. They must all make this call.

    Returns
    -------
    firedrake.MeshGeometry
        The finest mesh. Triangles in a plane of constant z give a 2D mesh.

    Raises
    ------
    MeshError
        On every rank, if the file cannot be read or its mesh cannot be used.

    Examples
    --------
    >>> mesh = read_mesh("footing.msh")
    >>> drained = Pressure(0, "surface")
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"{path!r} is not a path. To refine a mesh, use mesh_hierarchy.")
    check_refinements(refinements)
    path = Path(path)
    try:
        plex = _read_plex(path, comm)
        mesh = Mesh(plex, distribution_parameters={"overlap_type": VERTEX_OVERLAP}, comm=comm)
        check_mesh(mesh)
    except MeshError as error:
        message = f"Cannot use the mesh file '{path}': {str(error).rstrip('.')}."
        raise MeshError(message) from error.__cause__
    return mesh_hierarchy(mesh, refinements)[-1] if refinements else mesh


def _read_plex(path: Path, comm: MPI.Comm) -> PETSc.DMPlex:
    """Return a DMPlex that is whole on the first rank and empty on the others."""
    mesh, raw = TidyMesh(np.empty((0, 0)), np.empty((0, 0))), RawMesh(np.empty((0, 0)))
    cause, problem = None, None
    if comm.rank == 0:
        try:
            with np.errstate(all="ignore"):  # wild numbers get errors of ours
                raw = _read_raw(path)
                mesh = tidy(raw)
        except MeshError as error:
            problem = str(error)
        except OSError as error:
            problem = error.strerror or str(error)
        except Exception as error:  # a parser can fail in any way, and the other ranks must hear
            cause = error
            problem = f"it is damaged, or not a {path.suffix} file ({error!r})"
    problem, dim, names, notes = comm.bcast((problem, mesh.points.shape[1], raw.names, raw.notes))
    if problem:
        raise MeshError(problem) from cause
    for note in dict.fromkeys(notes):
        warnings.warn(f"The mesh file '{path}' {note}", stacklevel=3)
    plex = plex_from_cell_list(dim, mesh.cells, mesh.points, comm, f"{DEFAULT_MESH_NAME}_topology")
    _label(plex, mesh)
    for label, label_dim in ((CELL_LABEL, dim), (FACET_LABEL, dim - 1)):
        named = {tag: name for (d, tag), name in names.items() if d == label_dim and name}
        set_tag_names(plex, label, named)
    if comm.bcast(raw.axisymmetric):
        set_drawn_for_axisymmetry(plex)
    return plex


def _read_raw(path: Path) -> RawMesh:
    size = path.stat().st_size
    suffix = path.suffix.lower()
    if path.is_dir():
        raise MeshError("it is a folder")
    if suffix == ".geo":
        raise MeshError("it is a geometry. Mesh it first, with gmsh -2 or gmsh -3")
    if suffix not in _READERS:
        raise MeshError(f"its suffix is not one of {', '.join(_READERS)}. Convert or rename it")
    if not size:
        raise MeshError("it is empty")
    return _READERS[suffix](path)


def _label(plex: PETSc.DMPlex, mesh: TidyMesh) -> None:
    plex.createLabel(CELL_LABEL)
    plex.createLabel(FACET_LABEL)
    first_vertex, _ = plex.getDepthStratum(0)
    facets = {
        tag: [plex.getFullJoin(vertices)[0] for vertices in first_vertex + rows.astype(np.int32)]
        for tag, rows in mesh.facet_groups.items()
    }
    for label, groups in ((CELL_LABEL, mesh.cell_groups), (FACET_LABEL, facets)):
        for tag, points in groups.items():
            indices = np.sort(np.asarray(points, dtype=PETSc.IntType))
            stratum = PETSc.IS().createGeneral(indices, comm=PETSc.COMM_SELF)
            plex.getLabel(label).setStratumIS(tag, stratum)
