"""VTK's structured grids, spelt out as lists of nodes and cells."""

from itertools import product

import numpy as np

from firedrake_biot.errors import MeshError
from firedrake_biot.mesh.formats.vtk_cells import GHOSTS, HIDDEN_CELL, HIDDEN_POINT, CellList

_BOX_TYPES = {1: 3, 2: 8, 3: 11}  # by dimension: lines, pixels and voxels


def grid_points(axes: list[np.ndarray]) -> np.ndarray:
    """Return the nodes at all combinations of some coordinates, with x changing fastest."""
    x, y, z = axes
    return np.stack(np.meshgrid(z, y, x, indexing="ij")[::-1], axis=-1).reshape(-1, 3).astype(float)


def check_counts(counts: np.ndarray) -> None:
    """Refuse numbers of nodes along the three axes that no mesh can have."""
    if counts.shape != (3,) or counts.min() < 1 or not 1 < counts.prod(dtype=float) < 2**28:
        raise MeshError(f"its grid has {counts.tolist()} nodes along the axes. Save it again")


def grid_cells(counts: np.ndarray, node_count: int) -> CellList:
    """Return the cells of a grid with some numbers of nodes along x, y and z."""
    if counts.prod() != node_count:
        raise MeshError(f"its grid of {counts.tolist()} nodes has {node_count}. Save it again")
    index = np.arange(node_count).reshape(counts[::-1]).squeeze()
    corners = product([slice(-1), slice(1, None)], repeat=index.ndim)
    nodes = np.column_stack([index[corner].ravel() for corner in corners])
    sizes = np.full(len(nodes), nodes.shape[1])
    return CellList(nodes.ravel(), sizes, np.full(len(nodes), _BOX_TYPES[index.ndim]))


def hide_cells(cells: CellList, point_ghosts: np.ndarray, arrays: dict[str, np.ndarray]) -> None:
    """Blank, in the arrays of a grid's cells, those cells that have a blanked node."""
    is_hidden = point_ghosts[cells.nodes].reshape(len(cells.types), -1) & HIDDEN_POINT
    arrays[GHOSTS] = arrays.get(GHOSTS, 0) | HIDDEN_CELL * is_hidden.any(axis=1, keepdims=True)
