"""Facets in files of their own, which are found in the mesh by the places of their nodes."""

from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

from firedrake_biot.errors import MeshError
from firedrake_biot.mesh.formats.raw import Block, RawMesh, listing
from firedrake_biot.mesh.formats.readers import read_raw
from firedrake_biot.mesh.positions import describe_place

# A node may be off the mesh's by this part of its facet's size, since files round coordinates.
_ROUNDING = 1e-2


def add_outline(mesh: RawMesh, name: str, path: Path) -> None:
    """Take all the facets of a file for the boundary `name`."""
    file = _BoundaryFile(mesh, path)
    mesh.outlines[name] = [file.in_mesh(block) for block in file.source.blocks_of(mesh.dim - 1)]


def add_tagged_facets(mesh: RawMesh, path: Path) -> None:
    """Take the groups of facets of a file, with their tags and names."""
    file, dim = _BoundaryFile(mesh, path), mesh.dim - 1
    groups = {key: blocks for key, blocks in file.source.groups.items() if key[0] == dim}
    if not groups:
        raise MeshError(
            f"the facets in '{path}' have no tags. Name their array 'tags', or give the file a "
            f"name: boundaries={{'top': '{path}'}}"
        )
    taken = mesh.groups.keys() | mesh.names.keys() | {(dim, nodes.tag) for nodes in mesh.node_sets}
    if shared := sorted(tag for _, tag in groups.keys() & taken):
        raise MeshError(
            f"it has facet tags that '{path}' has too: {listing(shared)}. Number them apart"
        )
    for key, blocks in groups.items():
        mesh.groups[key] = [file.in_mesh(block) for block in blocks]
        mesh.names[key] = file.source.names.get(key, "")
    mesh.notes += [f"has boundaries in '{path}', which {note}" for note in file.source.notes]


class _BoundaryFile:
    """A file of facets, and for each of its nodes the nearest corner of a mesh's cells."""

    def __init__(self, mesh: RawMesh, path: Path) -> None:
        self._path = path
        try:
            self.source = read_raw(path)
        except MeshError as error:
            raise MeshError(f"its boundary file '{path}' fails: {error}") from error.__cause__
        if not self.source.blocks_of(mesh.dim - 1):
            raise MeshError(
                f"its boundary file '{path}' has no {mesh.dim - 1}D elements, so it holds no "
                "facets. For a source at a point, use a Well"
            )
        self._points, targets = _in_space(self.source.points), _in_space(mesh.points)
        if np.array_equal(self._points, targets):  # which settles the sides of a crack too
            self._gaps, self._nodes = np.zeros(len(targets)), np.arange(len(targets))
            return
        is_corner = np.zeros(len(targets), dtype=bool)
        for block in mesh.blocks_of(mesh.dim):
            is_corner[block.first_order().nodes] = True
        tree = KDTree(targets[is_corner], balanced_tree=False)
        self._gaps, nearest = tree.query(np.nan_to_num(self._points))
        self._nodes = np.flatnonzero(is_corner)[nearest]

    def in_mesh(self, block: Block) -> Block:
        """Return some of the file's facets with the nodes of the mesh."""
        shape, nodes, _ = block.first_order()
        sizes = np.ptp(self._points[nodes], axis=1).max(axis=1, keepdims=True)
        if (astray := nodes[self._gaps[nodes] > _ROUNDING * sizes + 1e-9 * sizes.max()]).size:
            raise MeshError(
                f"its boundary file '{self._path}' has a node at "
                f"{describe_place(self._points[astray[:1]])}, where the mesh has none. Save both "
                "from the same mesh"
            )
        return Block(shape, self._nodes[nodes])


def _in_space(points: np.ndarray) -> np.ndarray:
    return np.pad(points, [(0, 0), (0, 3 - points.shape[1])])
