"""The search for cells that touch without sharing a facet, as they do at a hanging node.

Firedrake takes the facets on both sides of such a place for boundary, so it is a crack that is
sealed and free of traction. We look for a boundary facet whose centre lies on another that faces
it. In 3D that also finds a quadrilateral whose two sides are split along different diagonals.
"""

import warnings
from collections.abc import Iterator
from itertools import chain

import numpy as np
from firedrake import MeshGeometry
from mpi4py import MPI
from scipy.spatial import KDTree

from firedrake_biot.mesh.positions import batches, describe_place
from firedrake_biot.mesh.tags import tagged_points

# Facets touch if their gap is below this part of their cells' size. Files round coordinates.
GAP = 1e-3


def warn_of_cracks(mesh: MeshGeometry) -> None:
    """Warn on every rank of a crack whose two sides do not match. The cells must be sound.

    A slit with the same facets on both sides is taken to be meant.
    """
    own = _boundary(mesh)
    visitors = _exchange(mesh.comm, own)
    found = [_hanging(own[i], visitors[j]) for i, j in _near_pairs(own, visitors)]
    places = mesh.comm.allgather(min(filter(None, found), default=None))
    if any(places):
        is_centre, *place = min(filter(None, places))
        fault = "facets that do not match" if is_centre else "a hanging node"
        warnings.warn(
            f"The mesh has {fault} at {describe_place(np.array([place]))}. The cells there touch "
            "but are not joined, so no fluid and no force pass between them, as across a sealed "
            "crack. Mesh it so that neighbours share whole facets (in Gmsh, with Coherence or "
            "BooleanFragments).",
            stacklevel=2,
        )


def _boundary(mesh: MeshGeometry) -> np.ndarray:
    """Return a record for each boundary facet of the cells that this rank owns."""
    dim = mesh.topological_dimension
    outside = np.zeros(mesh.topology_dm.getChart()[1], dtype=bool)
    outside[tagged_points(mesh, "exterior_facets", 1)] = True
    # Facet i of a cell is opposite vertex i.
    cells, opposite = np.nonzero(outside[mesh.cell_closure[: mesh.cell_set.size, -2 - dim : -1]])
    order = (opposite[:, None] + np.arange(dim + 1)) % (dim + 1)
    nodes = mesh.coordinates.cell_node_map().values[cells[:, None], order]
    points = mesh.coordinates.dat.data_ro_with_halos.real[nodes]
    corners = points[:, 1:]
    # The gradients of the cell's barycentric coordinates, at the facet's corners.
    slopes = np.linalg.inv(corners - points[:, :1]).transpose(0, 2, 1)
    outward = slopes.sum(axis=1)
    height = 1 / np.linalg.norm(outward, axis=1)

    vectors: list[tuple] = [(name, float, (dim, dim)) for name in ("corners", "slopes")]
    vectors += [(name, float, (dim,)) for name in ("centre", "normal")]
    facets = np.empty(len(cells), [*vectors, ("radius", float), ("gap", float)])
    facets["corners"], facets["slopes"] = corners, slopes
    facets["centre"], facets["normal"] = corners.mean(axis=1), outward * height[:, None]
    facets["radius"] = np.linalg.norm(corners - facets["centre"][:, None], axis=2).max(axis=1)
    facets["gap"] = GAP * np.minimum(height, 2 * facets["radius"])
    return facets


def _exchange(comm: MPI.Comm, own: np.ndarray) -> np.ndarray:
    """Return the facets of all ranks whose centres are in the box around this rank's."""
    if comm.size == 1:
        return own
    margin = own["gap"].max(initial=0)
    low = own["corners"].min(axis=(0, 1), initial=np.inf) - margin
    high = own["corners"].max(axis=(0, 1), initial=-np.inf) + margin
    parcels = [
        own[((start <= own["centre"]) & (own["centre"] <= end)).all(axis=1)]
        if (start <= high).all() and (low <= end).all()
        else own[:0]
        for start, end in comm.allgather((low, high))
    ]
    return np.concatenate(comm.alltoall(parcels))


def _near_pairs(own: np.ndarray, others: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield the indices of facets, and of others within their reach that look the opposite way."""
    # Sorting by direction keeps a facet's neighbours in its own wall out of the search.
    dim = own["normal"].shape[1]
    directions = np.vstack([np.eye(dim), -np.eye(dim)])
    nearest = (own["normal"] @ directions.T).argmax(axis=1)
    for index, direction in enumerate(directions):
        facing = np.flatnonzero(others["normal"] @ direction < -0.5)
        tree = KDTree(others["centre"][facing], balanced_tree=False)
        seekers = np.flatnonzero(nearest == index)
        for part in batches(len(seekers)):
            batch = seekers[part]
            found = tree.query_ball_point(own["centre"][batch], own["radius"][batch])
            counts = np.fromiter(map(len, found), int)
            if counts.any():
                yield batch.repeat(counts), facing[np.fromiter(chain.from_iterable(found), int)]


def _hanging(facets: np.ndarray, others: np.ndarray) -> tuple[float, ...] | None:
    """Return the first place where one of `others` lies on its facet and does not match it.

    That is 0 and the coordinates of a hanging node or, if there is none, 1 and a facet's centre.
    """
    gap = np.minimum(facets["gap"], others["gap"])[:, None]

    def on_facet(points: np.ndarray) -> np.ndarray:
        offsets = points - facets["centre"][:, None]
        weights = 1 / points.shape[2] + np.einsum("fpx,fcx->fpc", offsets, facets["slopes"])
        distance = np.abs(np.einsum("fpx,fx->fp", offsets, facets["normal"]))
        return (distance <= gap) & (weights >= -GAP).all(axis=2)

    opposed = np.einsum("fx,fx->f", facets["normal"], others["normal"]) < -0.99
    touch = opposed & on_facet(others["centre"][:, None])[:, 0]
    facets, others, gap = facets[touch], others[touch], gap[touch]
    apart = others["corners"][:, :, None] - facets["corners"][:, None]
    unmatched = np.linalg.norm(apart, axis=3).min(axis=2) > gap
    nodes = others["corners"][unmatched & on_facet(others["corners"])]
    for is_centre, places in enumerate((nodes, others["centre"][unmatched.any(axis=1)])):
        if len(places):
            return is_centre, *places[np.lexsort(places.T[::-1])[0]].tolist()
    return None
