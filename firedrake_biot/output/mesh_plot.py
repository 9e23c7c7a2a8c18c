"""A picture of a mesh's boundaries and regions."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from firedrake import MeshGeometry
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import to_rgba_array
from matplotlib.patches import Patch
from mpl_toolkits.mplot3d.art3d import Poly3DCollection

from firedrake_biot.errors import check_choice
from firedrake_biot.mesh.checks import check_kind
from firedrake_biot.mesh.entities import Entities, extent
from firedrake_biot.mesh.tags import CELL_LABEL, FACET_LABEL, present_tags, tag_names
from firedrake_biot.output.files import StrPath
from firedrake_biot.output.plots import draw_on_first, fit_axes, gather_rows

_PALETTES = {FACET_LABEL: "tab10", CELL_LABEL: "Set3"}
_PLAIN = "0.93"
_LEGEND_PLACES: dict[int, dict[str, Any]] = {
    2: {"loc": "upper left", "bbox_to_anchor": (1.02, 1)},
    3: {"loc": "lower center", "bbox_to_anchor": (0.5, 1), "ncols": 3},
}


class _Part(NamedTuple):
    """A boundary or a region, and its segments or triangles by simplex, corner and axis."""

    title: str
    corners: np.ndarray
    colour: Any


def plot_mesh(
    mesh: MeshGeometry,
    path: StrPath | None = None,
    *,
    names: str | int | Sequence[str | int] = (),
    axes: Axes | None = None,
) -> Axes | None:
    """Draw a mesh with its boundaries and regions in colour, and a legend.

    In 3D the regions get one panel, and the boundaries one from above and one from below. To see a
    part that others hide, ask for it alone. All ranks must call this. The first draws and gets the
    axes, and the others get None.

    Parameters
    ----------
    mesh
        A mesh of triangles or tetrahedra.
    path, axes
        As for `plot_field`. Given axes hold one panel.
    names
        The names or tags of the parts to show. By default, all.
    """
    check_kind(mesh)
    wanted = [names] if isinstance(names, str | int | np.integer) else list(names)
    tags = _chosen_tags(mesh, list(map(str, wanted)))
    cells, facets = Entities(mesh, CELL_LABEL), Entities(mesh, FACET_LABEL)
    low, high = extent(mesh)
    is_solid = len(low) == 3

    def skin(mask: np.ndarray) -> np.ndarray:
        """Return the triangles to draw for some cells: in 3D, those of their surface."""
        if not is_solid:
            return gather_rows(mesh.comm, cells.corners(mask))
        points, counts = np.unique(mesh.cell_closure[mask, -5:-1], return_counts=True)
        return gather_rows(mesh.comm, facets.corners(np.isin(facets.points, points[counts == 1])))

    def parts(label: str, corners: list[np.ndarray]) -> list[_Part]:
        palette, titles = colormaps[_PALETTES[label]], tag_names(mesh, label)
        return [
            _Part(titles.get(tag, str(tag)), own, palette(index % palette.N))
            for index, (tag, own) in enumerate(zip(tags[label], corners, strict=True))
        ]

    body = skin(np.ones(len(cells.points), dtype=bool))
    regions = parts(CELL_LABEL, [skin(cells.tagged(tag)) for tag in tags[CELL_LABEL]])
    masks = [facets.tagged(tag) for tag in tags[FACET_LABEL]]
    boundaries = parts(FACET_LABEL, [gather_rows(mesh.comm, facets.corners(m)) for m in masks])
    any_inside = any(mesh.comm.allgather(any((m & ~facets.is_exterior).any() for m in masks)))
    has_own_figure = axes is None

    def draw(axes: Any) -> None:
        if not is_solid:
            _draw_flat(axes, body, regions, boundaries)
            _frame(axes, low, high, regions + boundaries)
            return
        panels = [(axes, regions + boundaries)]
        if has_own_figure and boundaries:
            groups = [group for group in (regions, boundaries, boundaries) if group]
            panels = list(zip(_side_by_side(axes, len(groups)), groups, strict=True))
            panels[-1][0].view_init(elev=-25, azim=120)
        for panel, shown in panels:
            _draw_solid(panel, body, shown, see_through=any_inside and shown is not regions)
            _frame(panel, low, high, shown)

    return draw_on_first(mesh.comm, mesh.comm.rank == 0, draw, path, axes, len(low))


def _chosen_tags(mesh: MeshGeometry, wanted: list[str]) -> dict[str, list[int]]:
    words = {
        (label, tag): [tag_names(mesh, label).get(tag, str(tag)), str(tag)]
        for label in _PALETTES
        for tag in present_tags(mesh, label)
    }
    for word in wanted:
        check_choice("part", word, dict.fromkeys(each for own in words.values() for each in own))
    chosen = [key for key, own in words.items() if not wanted or set(own) & set(wanted)]
    return {label: [tag for own, tag in chosen if own == label] for label in _PALETTES}


def _largest_first(parts: list[_Part]) -> list[_Part]:
    """Order parts so that one within another is drawn over it."""
    return sorted(parts, key=lambda part: -len(part.corners))


def _edges(body: np.ndarray) -> dict[str, Any]:
    return {"edgecolors": (0, 0, 0, 0.35), "linewidths": min(0.4, 10 / np.sqrt(len(body)))}


def _draw_flat(axes: Any, body: np.ndarray, regions: list[_Part], boundaries: list[_Part]) -> None:
    for part in [_Part("", body, _PLAIN), *_largest_first(regions)]:
        cells = PolyCollection(list(part.corners), facecolors=part.colour, **_edges(body))
        axes.add_collection(cells)
    widths = np.linspace(5, 2.5, len(boundaries))  # so that a line that is covered still shows
    for part, width in zip(_largest_first(boundaries), widths, strict=True):
        lines = LineCollection(list(part.corners), colors=part.colour, linewidths=width)
        axes.add_collection(lines).set(zorder=3, clip_on=False)


def _side_by_side(axes: Any, count: int) -> list[Any]:
    """Make room beside the only 3D axes of a figure, and return them with further ones."""
    axes.figure.set_size_inches(4.5 * count, 4.5)
    grid = axes.figure.add_gridspec(1, count)
    axes.set_subplotspec(grid[0])
    return [axes, *(axes.figure.add_subplot(grid[i], projection="3d") for i in range(1, count))]


def _draw_solid(axes: Any, body: np.ndarray, parts: list[_Part], see_through: bool) -> None:
    # Matplotlib sorts by depth only within a collection, so all goes in one, each triangle once.
    layers = [_Part("", body, _PLAIN), *_largest_first(parts)]
    corners = np.concatenate([part.corners for part in layers])
    owners = np.repeat(np.arange(len(layers)), [len(part.corners) for part in layers])
    centres = np.sort(corners, axis=1).sum(axis=1)
    shown = len(corners) - 1 - np.unique(centres[::-1], axis=0, return_index=True)[1]
    colours = to_rgba_array([part.colour for part in layers], 0.6 if see_through else 1)
    colours[0, 3] = 0.05 if parts else 1
    faces = colours[owners[shown]]
    axes.add_collection3d(Poly3DCollection(corners[shown], facecolors=faces, **_edges(body)))


def _frame(axes: Any, low: np.ndarray, high: np.ndarray, parts: list[_Part]) -> None:
    fit_axes(axes, low, high, least_side=0.3)  # or the sides of a thin site could not be seen
    if parts:
        patches = [Patch(facecolor=part.colour) for part in parts]
        legend = axes.legend(patches, [part.title for part in parts], **_LEGEND_PLACES[len(low)])
        for text in legend.get_texts():
            text.set_parse_math(False)
