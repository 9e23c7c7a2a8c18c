"""The private Firedrake names that we cannot do without, in one place."""

from typing import Any

from firedrake import DistributedMeshOverlapType, MeshGeometry
from firedrake.cython.mgimpl import get_entity_renumbering
from firedrake.mg.mesh import make_unoverlapped_dm
from firedrake.petsc import PETSc


def mesh_overlap(mesh: MeshGeometry) -> tuple[DistributedMeshOverlapType, int]:
    """Return the kind and depth of the overlap between ranks that `mesh` was made with."""
    return mesh._distribution_parameters["overlap_type"]


def plex_without_overlap(mesh: MeshGeometry) -> PETSc.DMPlex:
    """Copy the cells that each rank owns, with their labels and their present coordinates."""
    source = mesh.topology_dm
    plex = make_unoverlapped_dm(source)
    plex.setName(source.getName())
    # A DMPlex keeps the coordinates that the mesh was made with, however it has moved since.
    nodes, _ = get_entity_renumbering(source, mesh._vertex_numbering, "vertex")
    vertices = plex.getSubpointIS().indices[slice(*plex.getDepthStratum(0))]
    points = mesh.coordinates.dat.data_ro_with_halos[nodes[vertices - source.getDepthStratum(0)[0]]]
    coordinates = plex.getCoordinatesLocal()
    coordinates.array[:] = points.ravel()
    plex.setCoordinatesLocal(coordinates)
    return plex


def used_options(solver: Any) -> set[str]:
    """The options of a Firedrake solver that PETSc has read, without their prefix."""
    return solver._used_options
