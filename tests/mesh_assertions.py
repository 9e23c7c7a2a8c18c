"""Assertions about what read_mesh makes of a file."""

import numpy as np
import pytest

from firedrake_biot import MeshError, read_mesh
from firedrake_biot.mesh.tags import cell_tags, facet_tags

# The size of each group of the layered mesh. For facets: on the boundary, and inside.
CELLS = {"clay": 0.25, "sand": 0.75, 7: 1}
FACETS = {"base": (1, 0), "top": (1, 0), "seam": (0, 1), "drains": (1, 1), 5: (2, 0), 6: (2, 0)}


def size(mesh, kind, tags):
    """Add up the cells or facets that Firedrake would integrate over, without compiling."""
    total = 0
    points = mesh.coordinates.dat.data_ro_with_halos
    nodes = mesh.coordinates.cell_node_map().values_with_halo
    for tag in tags:
        subset = mesh.measure_set(kind, tag)
        owned = subset.indices[: subset.size]
        if kind == "cell":
            rows = nodes[owned]
        else:
            facets = getattr(mesh, f"{kind}s")
            count = nodes.shape[1]
            opposite = facets.local_facet_dat.data_ro_with_halos.reshape(facets.facet_cell.shape)
            rows = nodes[facets.facet_cell[owned, 0]]
            rows = rows[np.arange(count) != opposite[owned, :1]].reshape(-1, count - 1)
        edges = points[rows[:, 1:]] - points[rows[:, :1]]
        gram = np.linalg.det(edges @ edges.transpose(0, 2, 1))
        total += np.sqrt(gram).sum() / np.arange(1, rows.shape[1]).prod()
    return mesh.comm.allreduce(total)


def assert_sizes(mesh, cells=CELLS, facets=FACETS):
    for ids, expected in cells.items():
        assert size(mesh, "cell", cell_tags(mesh, ids)) == pytest.approx(expected), ids
    for ids, expected in facets.items():
        exterior, interior = facet_tags(mesh, ids)
        found = size(mesh, "exterior_facet", exterior), size(mesh, "interior_facet", interior)
        assert found == pytest.approx(expected), ids


def boundary_size(mesh):
    """A crack would add to it."""
    return size(mesh, "exterior_facet", ["everywhere"])


def cell_volumes(mesh):
    """Those of the cells that this rank owns."""
    corners = own_corners(mesh)
    edges = corners[:, 1:] - corners[:, :1]
    return np.abs(np.linalg.det(edges)) / np.arange(1, corners.shape[1]).prod()


def own_corners(mesh):
    return mesh.coordinates.dat.data_ro_with_halos[mesh.coordinates.cell_node_map().values]


def assert_refused(path, message):
    with pytest.raises(MeshError, match=message) as error:
        read_mesh(path)
    assert str(path) in str(error.value)
