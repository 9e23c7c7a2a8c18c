"""How a cell splits into children, on the reference cell and on a pair of meshes."""

from dataclasses import dataclass
from functools import cache
from itertools import combinations, combinations_with_replacement

import numpy as np

from firedrake_biot.model.spaces import bubbles, mean_rule
from firedrake_biot.solvers.operator.layout import Layout, area_vectors


@dataclass(frozen=True)
class Split:
    """One regular split of the reference cell. A tetrahedron has three, by its inner diagonal.

    Its points are the parent's vertices and the middles of its edges, and a set of points is a bit
    mask. "Facets" are the children's, each with a direction of its own; "sides" are the parent's.
    """

    points: np.ndarray
    """The barycentric coordinates of each point."""
    facet_of_mask: np.ndarray
    """The number of the facet with given points, or -1."""
    ends: np.ndarray
    """For each facet, 1 at its points."""
    outward: np.ndarray
    """For a facet and the point opposite it in a child, +1 if the facet points out of the child."""
    side: np.ndarray
    """The side that each facet lies on, or -1 inside the parent."""
    area_weights: np.ndarray
    """Each facet's area vector, as a combination of those of the sides."""
    linear_means: np.ndarray
    """The mean of each barycentric coordinate over each facet."""
    bubble_means: np.ndarray
    """The mean over each facet of each side's bubble, whose mean on its own side is one."""
    bubble_values: np.ndarray
    """The value of each side's bubble at each point."""
    fluid_fluxes: np.ndarray
    """The flux through each facet of each side's Raviart-Thomas function."""
    divergence: np.ndarray
    """The signed incidence of facets on children. The corner children come first."""


def _point_pairs(dim: int) -> list[tuple[int, ...]]:
    return list(combinations_with_replacement(range(dim + 1), 2))


def _children(dim: int, choice: int) -> list[list[int]]:
    pairs = _point_pairs(dim)
    corners = [[k for k, pair in enumerate(pairs) if vertex in pair] for vertex in range(dim + 1)]
    middles = [k for k, (a, b) in enumerate(pairs) if a != b]
    if dim == 2:
        return [*corners, middles]
    diagonal = [middles[choice], middles[-1 - choice]]
    equator = combinations([k for k in middles if k not in diagonal], 2)
    return [*corners, *([*diagonal, j, k] for j, k in equator if set(pairs[j]) & set(pairs[k]))]


@cache
def splits(dim: int) -> list[Split]:
    """Return the ways to split the reference cell."""
    return [_split(dim, choice) for choice in range(1 if dim == 2 else 3)]


def _split(dim: int, choice: int) -> Split:
    points = np.eye(dim + 1)[np.array(_point_pairs(dim))].mean(axis=1)
    children = _children(dim, choice)
    child_areas, _ = area_vectors(points[np.array(children)][..., 1:])
    facets = sorted({facet for child in children for facet in combinations(sorted(child), dim)})
    facet_of_mask = np.full(2 ** len(points), -1, dtype=np.int8)
    facet_of_mask[(1 << np.array(facets)).sum(axis=1)] = np.arange(len(facets))

    areas, outward = np.zeros((len(facets), dim)), np.zeros((len(facets), len(points)), np.int8)
    divergence = np.zeros((len(children), len(facets)))
    for index, child in enumerate(children):
        for point, area in zip(child, child_areas[index], strict=True):
            facet = facet_of_mask[sum(1 << other for other in child if other != point)]
            if not areas[facet].any():
                areas[facet] = area
            outward[facet, point] = divergence[index, facet] = np.sign(areas[facet] @ area)

    corners = points[np.array(facets)]
    means = corners.mean(axis=1)
    abscissae, weights = mean_rule(dim - 1, dim)
    reference = np.eye(dim + 1)[:, 1:]
    (side_areas,), (volume,) = area_vectors(reference[None])
    arms = means[:, None, 1:] - reference
    return Split(
        points=points,
        facet_of_mask=facet_of_mask,
        ends=np.eye(len(points))[np.array(facets)].sum(axis=1),
        outward=outward,
        side=np.where(means.min(axis=1) == 0, means.argmin(axis=1), -1),
        area_weights=areas @ np.linalg.pinv(side_areas),
        linear_means=means,
        bubble_means=weights @ bubbles(abscissae @ corners),
        bubble_values=bubbles(points),
        fluid_fluxes=np.einsum("fi,fsi->fs", areas, arms).round(12) / (dim * volume),
        divergence=divergence,
    )


@dataclass(frozen=True)
class Families:
    """Some parents that are split alike, and the fine unknowns at their points and facets."""

    split: Split
    parents: np.ndarray
    point_dofs: np.ndarray
    solid_facets: np.ndarray
    fluid_facets: np.ndarray
    signs: np.ndarray
    """+1 where a fine facet's unknowns count in the direction that the split gives the facet."""

    def solid_dofs(self) -> np.ndarray:
        """The displacements at the points of each parent, and then those of its facets."""
        return np.hstack([self.point_dofs.reshape(len(self.parents), -1), self.solid_facets])


def families(coarse: Layout, fine: Layout, children: np.ndarray) -> list[Families]:
    """Match the children of each owned coarse cell to a reference split, by their positions."""
    dim, count = coarse.dim, len(children)
    corners = coarse.points(coarse.vertices[:count])
    areas, volumes = area_vectors(corners)
    # Read twice the last barycentric coordinates of a point as the digits of a number in base 3.
    digits = 3.0 ** np.arange(dim)
    reader = -2 * (digits @ areas[:, 1:]) / (dim * abs(volumes))[:, None]
    offsets = fine.points(fine.vertices[children]) - corners[:, None, :1]
    point_of_code = np.zeros(3**dim, dtype=np.int16)
    reference = splits(dim)[0].points
    point_of_code[(2 * reference[:, 1:] @ digits).astype(int)] = np.arange(len(reference))
    points = point_of_code[np.rint(np.einsum("pcvi,pi->pcv", offsets, reader)).astype(np.int8)]
    bits = 1 << points
    masks = np.einsum("pcv->pc", bits)[..., None] - bits

    result = []
    for split in splits(dim):
        facets = split.facet_of_mask[masks]
        parents = np.flatnonzero((facets >= 0).all(axis=(1, 2)))
        cells, facets, at = children[parents], facets[parents], points[parents]
        signs = split.outward[facets, at] * fine.signs[cells]
        result.append(
            Families(
                split,
                parents,
                _arrange(fine.vertex_dofs[cells], at, len(split.points)),
                _arrange(fine.solid_facets[cells], facets, len(split.side)),
                _arrange(fine.fluid_facets[cells], facets, len(split.side)),
                _arrange(signs, facets, len(split.side)),
            )
        )
    return [family for family in result if len(family.parents)]


def _arrange(values: np.ndarray, slots: np.ndarray, width: int) -> np.ndarray:
    """Put what each child has at each of its corners into a slot of its parent."""
    table = np.empty((len(values), width, *values.shape[3:]), dtype=values.dtype)
    table[np.arange(len(values))[:, None, None], slots] = values
    return table
