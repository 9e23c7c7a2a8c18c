"""Facets and cells, picked by functions of the coordinates."""

import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from firedrake_biot.errors import InputError
from firedrake_biot.mesh.positions import describe_extent, describe_place
from firedrake_biot.mesh.tags import ON_BOUNDARY

Where = Callable[..., Any]
_EXAMPLE = 'such as {"top": lambda x, y: y > 9.99}'


@dataclass(frozen=True)
class _Inside:
    where: Where

    def __call__(self, *coordinates: Any) -> Any:
        return self.where(*coordinates)


def inside(where: Where) -> Where:
    """Make a function in ``boundaries=`` pick the facets inside the mesh, as a `Drain` needs.

    It then picks none on the boundary.

    Examples
    --------
    >>> mesh = name_parts(mesh, {"wick": inside(lambda x, y: abs(x - 5) < 1e-6)})
    """
    if not callable(where):
        raise InputError(f"inside takes a function of the coordinates, not {where!r}.")
    return _Inside(where)


def checked_parts(parts: object, argument: str, may_be_files: bool = False) -> dict[str, Any]:
    """Check what a user gave as `boundaries` or `regions`, and return it as a dict."""
    if parts is None:
        return {}
    if not isinstance(parts, Mapping):
        raise InputError(f"{argument} is {parts!r}. Give functions by name, {_EXAMPLE}.")
    for name, where in parts.items():
        if not isinstance(name, str) or not name.strip() or name == ON_BOUNDARY:
            raise InputError(f"{name!r} cannot be a name in {argument}. Give other text.")
        if isinstance(where, _Inside) and argument == "regions":
            raise InputError(f"The region {name!r} is wrapped in inside, which is for facets only.")
        if not (callable(where) or (may_be_files and isinstance(where, str | os.PathLike))):
            raise InputError(
                f"{name!r} in {argument} is {where!r}. Give a function of the coordinates, "
                f"{_EXAMPLE}. In read_mesh, a boundary may also be a file."
            )
    return dict(parts)


def pick_facets(
    name: str, where: Where, points: np.ndarray, facets: np.ndarray, is_exterior: np.ndarray
) -> np.ndarray:
    """Return a mask of the facets, given as rows of vertices, whose vertices all pass."""
    picked = ~is_exterior if isinstance(where, _Inside) else is_exterior.copy()
    picked[picked] = _evaluate(name, where, points)[facets[picked]].all(axis=1)
    return picked


def pick_cells(name: str, where: Where, points: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Return a mask of the cells, given as rows of vertices, whose centres pass."""
    # Sorted, so that the rounding does not depend on the order of a cell's vertices.
    centres = [np.sort(axis[cells], axis=1).mean(axis=1) for axis in points.T]
    return _evaluate(name, where, np.transpose(centres))


def corner_cutters(name: str, where: Where, points: np.ndarray, facets: np.ndarray) -> np.ndarray:
    """Return the centres of the picked facets that pass only by spanning a corner between others.

    Such a facet's own centre fails, and each of its vertices is on one whose centre passes.
    """
    corners = points[facets]
    centres = corners[:, 0] + (corners - corners[:, :1]).mean(axis=1)  # exactly in a level plane
    is_sure = _evaluate(name, where, centres)
    return centres[~is_sure & np.isin(facets, facets[is_sure]).all(axis=1)]


def corner_warning(name: str, centres: np.ndarray) -> str:
    """Return the warning for some `corner_cutters`, in words that follow "The mesh"."""
    first = centres[np.lexsort(centres.T[::-1])[:1]]
    return (
        f"has a facet at {describe_place(first)} that is taken for {name!r} since its vertices "
        "pass, though its centre does not. If it is on another wall, give each wall its own name."
    )


def empty_boundary(name: str, where: Where, low: np.ndarray, high: np.ndarray) -> InputError:
    """Return the error for a function that picks no facet of a mesh between two corners."""
    if isinstance(where, _Inside):
        place, remedy = "inside the mesh", "The facets must lie along the line or the plane"
    else:
        place, remedy = "on the boundary", "For facets inside, wrap the function in inside(...)"
    return InputError(
        f"The boundary {name!r} is empty: no facet {place} has all its vertices pass. The mesh "
        f"spans {describe_extent(low, high)}. Allow for rounding, as in y > 9.99. {remedy}."
    )


def empty_region(name: str, low: np.ndarray, high: np.ndarray) -> InputError:
    """Return the error for a function that picks no cell of a mesh between two corners."""
    return InputError(
        f"The region {name!r} is empty: the centre of no cell passes. The mesh spans "
        f"{describe_extent(low, high)}. Check the function and its units."
    )


def new_tags(names: Iterable[str], taken: Iterable[int]) -> dict[str, int]:
    """Give each name the next number after those that are taken."""
    return {name: tag for tag, name in enumerate(names, 1 + max(taken, default=0))}


def _evaluate(name: str, where: Where, points: np.ndarray) -> np.ndarray:
    if not len(points):
        return np.zeros(0, dtype=bool)
    coordinates = points.T.copy()  # which the function may overwrite
    try:
        try:
            passes = np.asarray(where(*coordinates))
        except (TypeError, ValueError):  # one with "and" or "if" takes a point at a time
            passes = np.array([where(*point) for point in points.tolist()])
    except Exception as error:
        axes = ", ".join("xyz"[: points.shape[1]])
        raise InputError(
            f"The function for {name!r} fails with {error!r}. It must take {axes}, and say whether "
            "that point belongs."
        ) from error
    if passes.dtype != bool or passes.shape not in ((), (len(points),)):
        raise InputError(
            f"The function for {name!r} does not give True or False for each point. Return a "
            "comparison, such as y > 9.99."
        )
    return np.broadcast_to(passes, len(points)).copy()
