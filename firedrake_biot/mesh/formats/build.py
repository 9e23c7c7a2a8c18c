"""A Firedrake mesh from the arrays that the first rank holds."""

import warnings
from collections.abc import Callable

import numpy as np
from firedrake import DEFAULT_MESH_NAME, Mesh, MeshGeometry
from firedrake.mesh import plex_from_cell_list
from firedrake.petsc import PETSc
from mpi4py import MPI

from firedrake_biot.errors import InputError, MeshError
from firedrake_biot.mesh import tags
from firedrake_biot.mesh.arrays import CellArrays, keep_cell_arrays, source_cells
from firedrake_biot.mesh.checks import check_mesh
from firedrake_biot.mesh.formats.tidy import TidyMesh
from firedrake_biot.mesh.hierarchy import VERTEX_OVERLAP


def build_mesh(
    load: Callable[[], TidyMesh], subject: str, comm: MPI.Comm, name: str = DEFAULT_MESH_NAME
) -> MeshGeometry:
    """Call `load` on the first rank, and share its mesh out. Errors and warnings reach all ranks.

    The warnings start with `subject`.
    """
    tidy = _load_on_first(load, comm)
    for note in dict.fromkeys(tidy.notes):
        warnings.warn(f"{subject} {note}", stacklevel=3)
    dim = tidy.points.shape[1]
    plex = plex_from_cell_list(dim, tidy.cells, tidy.points, comm, f"{name}_topology")
    _label(plex, tidy)
    mesh = Mesh(
        plex, name=name, distribution_parameters={"overlap_type": VERTEX_OVERLAP}, comm=comm
    )
    check_mesh(mesh)
    if comm.bcast(bool(tidy.arrays.tables)):
        keep_cell_arrays(mesh, _share(tidy.arrays, source_cells(mesh), comm))
    return mesh


def _load_on_first(load: Callable[[], TidyMesh], comm: MPI.Comm) -> TidyMesh:
    """Return a mesh that is whole on the first rank, and on the others has no cells."""
    tidy, cause, problem = None, None, None
    if comm.rank == 0:
        try:
            with np.errstate(all="ignore"):  # wild numbers get errors of ours
                tidy = load()
        except InputError as error:
            cause, problem = error.__cause__, str(error)
        except Exception as error:  # the other ranks must hear of it
            cause, problem = error, f"its cells cannot be made into simplices ({error!r})"
    problem, shell = comm.bcast((problem, tidy and tidy.without_cells()))
    if problem:
        raise MeshError(problem) from cause
    return tidy or shell


def _label(plex: PETSc.DMPlex, mesh: TidyMesh) -> None:
    first_vertex, _ = plex.getDepthStratum(0)
    facets = {
        tag: np.array([plex.getFullJoin(vertices)[0] for vertices in first_vertex + rows])
        for tag, rows in mesh.facet_groups.items()
    }
    for label, groups, names in [
        (tags.CELL_LABEL, mesh.cell_groups, mesh.cell_names),
        (tags.FACET_LABEL, facets, mesh.facet_names),
    ]:
        plex.createLabel(label)
        for tag, points in groups.items():
            indices = np.sort(np.asarray(points, dtype=PETSc.IntType))
            stratum = PETSc.IS().createGeneral(indices, comm=PETSc.COMM_SELF)
            plex.getLabel(label).setStratumIS(tag, stratum)
        tags.set_tag_names(plex, label, names)
    if mesh.axisymmetric:
        tags.set_drawn_for_axisymmetry(plex)


def _share(arrays: CellArrays, cells: np.ndarray, comm: MPI.Comm) -> CellArrays:
    """Give each rank the values of its `cells`, from those that the first rank has of all."""
    if comm.size == 1:
        return arrays.pick(cells)
    wanted = comm.gather(cells)
    return comm.scatter(wanted and [arrays.pick(own).trimmed() for own in wanted])
