"""The facets across which the stress or the velocity may truly jump."""

from collections.abc import Iterator, Mapping
from functools import reduce

import numpy as np
from firedrake import FunctionSpace

from firedrake_biot.mesh.entities import column_ranges
from firedrake_biot.mesh.tags import cell_tags
from firedrake_biot.model.cells import largest_at_nodes
from firedrake_biot.model.problem import BiotProblem
from firedrake_biot.model.spaces import Space, facet_nodes

_SLIGHT = 1e-3  # of a property's size: a smaller step is no jump
_STEEP = 2 / 3  # and a larger one, a factor of three, always is


def jumps(problem: BiotProblem) -> np.ndarray:
    """Mark the facets of each owned cell that lie on a drain, or where the material jumps.

    One material may have jumps too, if a Function or a conditional gives its properties.
    """
    mesh, owned = problem.mesh, problem.mesh.cell_set.size
    V, W = FunctionSpace(mesh, "CG", 1), FunctionSpace(mesh, "RT", 1)
    vertices, facets = V.cell_node_list[:owned], facet_nodes(W)[:owned]
    marks = np.zeros(facets.shape, dtype=bool)
    if problem.drains is not None:
        marks.flat[problem.drains.facets.keys] = True
    if isinstance(problem.material, Mapping):
        index = np.zeros(mesh.cell_set.total_size)
        for position, ids in enumerate(problem.material):
            for tag in cell_tags(mesh, ids):
                index[mesh.cell_subset(tag).indices] = position
        marks |= np.subtract(*_extremes(W, facets, index[:owned])) > 0
    for table, is_positive in _properties(problem):
        table = table[:owned].reshape(owned, np.prod(table.shape[1:], dtype=int))
        least, greatest = column_ranges(table, mesh.comm)
        if not (varying := np.flatnonzero(greatest > least)).size:
            continue
        size = largest_at_nodes(W, facets, abs(table).max(axis=1, keepdims=True))[facets]
        for values in table.T[varying]:
            step = np.subtract(*_extremes(W, facets, values))
            # A cell beside a jump has a vertex away from it, which shows the smooth variation.
            calm = reduce(np.minimum, np.subtract(*_extremes(V, vertices, values)).T)
            marks |= step > 2 * np.add(*_extremes(W, facets, calm)) + _SLIGHT * size
            if is_positive:
                marks |= step > _STEEP * size
    return marks


def _properties(problem: BiotProblem) -> Iterator[tuple[np.ndarray, bool]]:
    """The data of each cell, and whether their size stays clear of zero where they are smooth."""
    medium = problem.medium
    material = medium.arrays()
    yield material.shear, True
    yield material.lame + 2 * material.shear, True
    yield material.resistivity, True
    yield material.storage, False
    yield medium.cell_values(medium.properties["biot_coefficient"]), False
    if medium.stiffness is not None:
        yield medium.cell_values(medium.stiffness), True
    if problem.in_situ_stress is not None:
        yield medium.cell_values(problem.in_situ_stress), False


def _extremes(space: Space, nodes: np.ndarray, values: np.ndarray) -> list[np.ndarray]:
    """At each node of each cell, the most and the least of the cells that share it."""
    return [
        sign * largest_at_nodes(space, nodes, sign * values[:, None])[nodes] for sign in (1, -1)
    ]
