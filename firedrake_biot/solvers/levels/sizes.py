"""How large the levels of a cycle are, for a user to read."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from firedrake_biot.solvers.operator.layout import Layout


@dataclass(frozen=True)
class LevelSize:
    """The figures of one level, the same on every rank.

    Attributes
    ----------
    unknowns
        The displacements and fluxes that each rank owns.
    entries
        Those of the level's matrix with the pressure eliminated, whether it is stored or not.
    """

    kind: str
    unknowns: np.ndarray
    entries: int


def mesh_level_size(layout: Layout) -> LevelSize:
    """Count the unknowns of a mesh, and the pairs of them that share a cell. Collective."""
    dim, counts = layout.dim, [layout.vertex_count, layout.solid_count, layout.cell_count]
    vertices, solid, cells = layout.comm.allreduce(np.array(counts, dtype=np.int64))
    facets = solid - dim * vertices
    edges = facets if dim == 2 else vertices + facets - cells - 1  # Euler's formula, but for holes
    # A vertex has `dim` unknowns, and a facet two.
    entries = dim**2 * (vertices + 2 * edges)
    entries += 4 * dim * (dim * facets + (dim + 1) * cells)
    entries += 4 * (facets + dim * (dim + 1) * cells)
    return LevelSize("mesh", np.diff(layout.starts), int(entries))


def describe_levels(levels: Sequence[LevelSize]) -> str:
    """Tabulate some levels, given coarsest first, under the numbers that PETSc's options use."""
    is_spread = len(levels[0].unknowns) > 1
    rows = [["level", "kind", "unknowns", "entries", "least on a rank", "most on a rank"]]
    for number, level in reversed(list(enumerate(levels))):
        counts = (level.unknowns.sum(), level.entries, level.unknowns.min(), level.unknowns.max())
        rows.append([str(number), level.kind, *(f"{count:,}" for count in counts)])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)][: 6 if is_spread else 4]
    lines = ["  ".join(map(str.rjust, row, widths)) for row in rows]
    complexity = sum(level.entries for level in levels) / levels[-1].entries
    return "\n".join([*lines, f"Operator complexity {complexity:.2f}. Pressures are not counted."])
