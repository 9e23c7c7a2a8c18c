"""Draw the figures of method.md into docs/images. The solver's own code makes what they show."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.collections import LineCollection

import firedrake_biot as biot
from firedrake_biot.model.drag import adapted_shape
from firedrake_biot.solvers.levels.agglomeration.coarsening import CellMaterials, Coarsening
from firedrake_biot.solvers.levels.agglomeration.topology import mesh_topology
from firedrake_biot.solvers.operator.layout import Layout

DOCS = Path(__file__).parent
SOLID, FLUID, PRESSURE, FAINT = "#b4531a", "#1f6fb4", "#222222", "#bbbbbb"


def panels(rows: int, columns: int, size: tuple[float, float]) -> tuple[plt.Figure, np.ndarray]:
    """A figure whose panels have true shapes and no axes."""
    figure, axes = plt.subplots(rows, columns, figsize=size, layout="constrained")
    for each in axes.flat:
        each.set_aspect("equal")
        each.set_axis_off()
    return figure, axes


def draw_fluxes(axes: plt.Axes, start: np.ndarray, end: np.ndarray, is_free: bool = True) -> None:
    """Draw an edge, with an arrow across it for the solid's flux and one for the fluid's."""
    along = (end - start) / np.linalg.norm(end - start)
    across = 0.24 * np.array([along[1], -along[0]])
    axes.plot(*np.transpose([start, end]), color="gray" if is_free else FAINT, linewidth=1)
    for side, colour in ((-1, SOLID), (1, FLUID)):
        tail = (start + end) / 2 + 0.06 * side * along - across / 2
        style = {"color": colour if is_free else FAINT, "length_includes_head": True, "zorder": 3}
        axes.arrow(*tail, *across, width=0.012, head_width=0.06, **style)


def unknowns() -> plt.Figure:
    """The unknowns of a triangle, and those of a star."""
    figure, (cell, star) = panels(1, 2, (8, 3.3))
    corners = 1.5 * np.array([[0, 0], [1, 0], [0.5, 0.75**0.5]])
    cell.plot(*corners.T, "o", color=SOLID, markersize=9, zorder=4, label="displacement")
    for start, end in zip(corners, np.roll(corners, -1, axis=0), strict=True):
        draw_fluxes(cell, start, end)
    cell.plot([], [], color=SOLID, linewidth=2, label="flux of the solid")
    cell.plot([], [], color=FLUID, linewidth=2, label="flux of the fluid")
    cell.plot(*corners.mean(axis=0), "s", color=PRESSURE, label="pressure")
    cell.set_title("A cell")

    angles = np.arange(6) * np.pi / 3
    rim = np.column_stack([np.cos(angles), np.sin(angles)])
    for start, end in zip(rim, np.roll(rim, -1, axis=0), strict=True):
        draw_fluxes(star, np.zeros(2), start)
        draw_fluxes(star, start, end, is_free=False)
    star.plot(0, 0, "o", color=SOLID, markersize=9)
    star.plot(*rim.T, "o", color=FAINT, markersize=9, label="held in the star's solve")
    star.set_title("A star")
    figure.legend(loc="outside right center", frameon=False)
    return figure


def flat_cells() -> plt.Figure:
    """Where the pressure lies in ever flatter triangles."""
    aspects = (1, 4, 10)
    figure, axes = panels(1, len(aspects), (8, 2.2))
    for panel, aspect in zip(axes, aspects, strict=True):
        corners = np.array([[0, 0], [1, 0], [0, 1 / aspect]])
        centroid, identity = corners.mean(axis=0), np.eye(2)[None]
        gradients = np.linalg.inv(np.column_stack([corners, np.ones(3)]))[:2].T
        shape = adapted_shape((corners - centroid)[None], gradients[None], identity, identity)
        panel.fill(*corners.T, facecolor="#f2f2f2", edgecolor="gray")
        panel.plot(*(centroid - shape.offset[0]), "s", color=PRESSURE, markersize=4)
        panel.plot(*centroid, "o", color=SOLID, markerfacecolor="none", markersize=9)
        panel.text(0.5, -0.15, f"{aspect} to 1: θ = {shape.kept[0]:.2g}", ha="center")
        panel.set(xlim=(-0.05, 1.05), ylim=(-0.2, 1.02))
    figure.legend(axes[0].lines, ["the pressure's point", "the centroid"], frameon=False)
    return figure


def agglomerates() -> plt.Figure:
    """Two coarsenings of a small graded mesh."""
    layout = Layout(biot.read_mesh(DOCS.parent / "demos/meshes/footing.msh"))
    count, points, cells = layout.cell_count, layout.coordinates, layout.vertices
    level = mesh_topology(layout, np.zeros(layout.size, dtype=bool), np.ones(count))
    materials = CellMaterials(np.zeros((count, 1)), np.tile(np.eye(2), (count, 1, 1)))
    edges = np.sort(cells[:, [[0, 1], [1, 2], [2, 0]]].reshape(-1, 2), axis=1)

    figure, axes = panels(1, 2, (10, 2.9))
    groups = np.arange(count)
    for panel in axes:
        coarsening = Coarsening(layout.kernels, level, materials)
        level, materials = coarsening.coarse, coarsening.coarse_materials(materials)
        groups = coarsening.groups[groups]
        # An edge inside an agglomerate is listed twice for it, and one on its border once.
        listed = np.column_stack([edges, groups.repeat(3)])
        sides, times = np.unique(listed, axis=0, return_counts=True)
        panel.triplot(*points.T, cells, color=FAINT, linewidth=0.5)
        panel.add_collection(LineCollection(points[sides[times == 1, :2]], colors=FLUID, zorder=2))
        panel.plot(*level.nodes.points.T, "o", color=SOLID, markersize=4)
        panel.set_title(f"{len(level.nodes.points)} roots, {len(level.volumes)} agglomerates")
    return figure


if __name__ == "__main__":
    for draw in (unknowns, flat_cells, agglomerates):
        draw().savefig(DOCS / f"images/method-{draw.__name__.replace('_', '-')}.png", dpi=110)
