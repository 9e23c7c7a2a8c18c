"""The private Firedrake names that we cannot do without, in one place."""

from collections.abc import Callable
from typing import Any

import numpy as np
from firedrake import DistributedMeshOverlapType, Function, Interpolate, MeshGeometry
from firedrake.cython.mgimpl import get_entity_renumbering
from firedrake.functionspaceimpl import WithGeometry
from firedrake.interpolation import get_interpolator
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


def with_own_coordinates(mesh: MeshGeometry) -> MeshGeometry:
    """Stop a new `RelabeledMesh` from sharing its array of coordinates with the original."""
    dat = mesh.coordinates.dat
    dat._data = dat._numpy_data = dat._data.copy()
    return mesh


def with_connected_halo(space: WithGeometry) -> WithGeometry:
    """Give a space the star forest that Firedrake would, which PETSc builds 15 times as fast."""
    halo = space.node_set.halo
    if space.comm.size > 1 and "sf" not in vars(halo):
        points, section = halo.dm.getPointSF(), halo.dm.getLocalSection()
        offsets, leaves = points.distributeSection(section)
        offsets = np.pad(offsets, (leaves.getChart()[0], 0))
        halo.sf = points.createSectionSF(section, offsets, section)
        halo.sf.setType(PETSc.SF.Type.BASIC)
    return space


def interpolation_loop(interpolation: Interpolate, target: Function) -> Callable[[], object]:
    """The compiled loop of an interpolation. Firedrake would do the symbolic work at each call."""
    return get_interpolator(interpolation)._get_callable(tensor=target)


def used_options(solver: Any) -> set[str]:
    """The options of a Firedrake solver that PETSc has read, without their prefix."""
    return solver._used_options
