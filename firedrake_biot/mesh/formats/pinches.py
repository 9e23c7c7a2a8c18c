"""Cells whose edges shrink to nothing where a layer pinches out."""

from functools import partial

import numpy as np

from firedrake_biot._sparse import components
from firedrake_biot.mesh.formats.raw import RawMesh
from firedrake_biot.mesh.formats.rows import in_batches


def close_pinches(mesh: RawMesh) -> None:
    """Give one node to both ends of each edge of no length, as some programs do and others do not.

    This cannot close a crack, since one cell holds both nodes. A flat simplex is still refused.
    """
    axes, pairs = np.ascontiguousarray(mesh.points.T), [np.empty((0, 2), int)]
    for block in mesh.blocks_of(mesh.dim):
        if not block.shape.is_simplex:
            edges = np.array(block.shape.edges)
            pairs.append(in_batches(partial(_pinched_edges, axes, edges), block.nodes))
    if not any(map(len, pairs)):
        return
    groups = components(len(mesh.points), *np.vstack(pairs).T)
    order = np.lexsort(axes)  # so that the node that stays does not depend on the numbering
    stays = order[np.unique(groups[order], return_index=True)[1]][groups]
    mesh.replace_blocks(lambda block: [block._replace(nodes=stays[block.nodes])])
    mesh.node_sets = [nodes._replace(nodes=stays[nodes.nodes]) for nodes in mesh.node_sets]


def _pinched_edges(axes: np.ndarray, edges: np.ndarray, cells: np.ndarray) -> np.ndarray:
    starts, ends = cells.T[edges.T]
    points = axes.take(starts, axis=1)
    lengths = np.abs(axes.take(ends, axis=1) - points).max(axis=0)
    rounding = 64 * np.finfo(float).eps * np.abs(points[:, 0]).max(axis=0)
    pinched = (lengths <= 1e-10 * lengths.max(axis=0) + rounding) & (starts != ends)
    return np.column_stack([starts[pinched], ends[pinched]])
