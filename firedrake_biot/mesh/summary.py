"""A mesh in words: its size, its worst shapes and its tags."""

from itertools import combinations
from math import factorial

import numpy as np
from firedrake import MeshGeometry

from firedrake_biot.mesh.arrays import cell_arrays
from firedrake_biot.mesh.checks import check_kind, mesh_levels
from firedrake_biot.mesh.entities import Entities, extent
from firedrake_biot.mesh.positions import batches, describe_extent, describe_place, facet_normals
from firedrake_biot.mesh.tags import CELL_LABEL, FACET_LABEL, describe_tags, present_tags

_MEASURES = {1: "length", 2: "area", 3: "volume"}


def describe(mesh: MeshGeometry) -> str:
    """Return a summary of a mesh: its cells, extent, worst shapes, tags and cell data.

    A cell's aspect ratio is its longest edge over its least height. Its angles are those between
    its facets. All ranks must make this call, and they get the same text.

    Examples
    --------
    >>> print(describe(mesh))
    """
    check_kind(mesh)
    comm, dim = mesh.comm, mesh.topological_dimension
    cells, facets = Entities(mesh, CELL_LABEL), Entities(mesh, FACET_LABEL)
    everything = np.ones(len(cells.points), dtype=bool)
    count, size = _count_and_size(mesh, cells.corners(everything))
    vertices, levels = comm.allreduce(mesh.coordinates.node_set.size), len(mesh_levels(mesh))
    low, high = extent(mesh)
    lines = [
        f"{count} {'triangles' if dim == 2 else 'tetrahedra'} and {vertices} vertices, of "
        f"{_MEASURES[dim]} {size:.6g}" + (f", the finest of {levels} levels" if levels > 1 else ""),
        f"Extent: {describe_extent(low, high)}",
        *_worst_shapes(mesh, cells.corners(everything)),
    ]
    for title, label, entities, among in [
        ("Regions", CELL_LABEL, cells, everything),
        ("Boundaries", FACET_LABEL, facets, facets.is_exterior),
        ("Facets inside", FACET_LABEL, facets, ~facets.is_exterior),
    ]:
        groups = {
            describe_tags(mesh, label, [tag]): entities.tagged(tag) & among
            for tag in present_tags(mesh, label)
        }
        if title != "Facets inside":
            groups["no tag"] = among & ~np.any(list(groups.values()), axis=0)
        noun = "cells" if label == CELL_LABEL else "facets"
        measure, rows = _MEASURES[entities.vertices.shape[1] - 1], []
        for name, mask in groups.items():
            count, size = _count_and_size(mesh, entities.corners(mask))
            if count:
                counted = noun if count > 1 else noun[:-1]
                rows.append(f"  {name}: {count} {counted}, {measure} {size:.6g}")
        lines += [f"{title}:", *rows] if rows else []
    if tables := cell_arrays(mesh).tables:
        lines.append(f"Cell data: {', '.join(map(repr, tables))}")
    return "\n".join(lines)


def _count_and_size(mesh: MeshGeometry, corners: np.ndarray) -> tuple[int, float]:
    """Add up the simplices of all ranks, given by simplex, corner and axis."""
    edges = corners[:, 1:] - corners[:, :1]
    if edges.shape[1] == edges.shape[2]:
        sizes = np.abs(np.linalg.det(edges))
    else:
        sizes = np.linalg.norm(facet_normals(corners), axis=1)
    total = sizes.sum() / factorial(edges.shape[1])
    return mesh.comm.allreduce(len(corners)), mesh.comm.allreduce(total)


def _worst_shapes(mesh: MeshGeometry, corners: np.ndarray) -> list[str]:
    ratios, angles = np.empty((2, len(corners)))
    with np.errstate(all="ignore"):  # a flat cell is the very thing to report
        for batch in batches(len(corners)):
            ratios[batch], angles[batch] = _ratios_and_angles(corners[batch])
    lines = []
    for title, unit, values in [("aspect ratio", "", ratios), ("angle", " degrees", angles)]:
        # Rounded, and then taken by place, so that equal cells give one text on any ranks.
        values = np.nan_to_num(values, nan=np.inf, posinf=np.inf).astype(np.float32)
        centres = corners[values == values.max(initial=0)].mean(axis=1)
        last = centres[np.lexsort(centres.T[::-1])[-1:]].tolist()
        value, place = max(mesh.comm.allgather((values.max(initial=0), last)))
        lines.append(f"Largest {title}: {value:.4g}{unit}, at {describe_place(np.array(place))}")
    return lines


def _ratios_and_angles(corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    count = corners.shape[1]
    pairs = list(combinations(range(count), 2))
    normals = np.array([(-1) ** i * facet_normals(np.delete(corners, i, 1)) for i in range(count)])
    sizes = np.linalg.norm(normals, axis=2)
    heights = np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1])) / sizes.max(axis=0)
    lengths = [np.linalg.norm(corners[:, i] - corners[:, j], axis=1) for i, j in pairs]
    cosines = [-(normals[i] * normals[j]).sum(axis=1) / (sizes[i] * sizes[j]) for i, j in pairs]
    angles = np.degrees(np.arccos(np.min(cosines, axis=0).clip(-1, 1)))
    return np.max(lengths, axis=0) / heights, angles
