"""One-line plots of a field, a deformed mesh and a history.

All ranks must call these. The first draws and gets the axes, and the others get None.
"""

from collections.abc import Callable, Sequence
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np
from firedrake import Function, MeshGeometry
from matplotlib import pyplot
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from mpi4py import MPI
from mpl_toolkits.mplot3d.art3d import Poly3DCollection

from firedrake_biot.errors import InputError
from firedrake_biot.output.files import StrPath, fail_together
from firedrake_biot.output.history import History
from firedrake_biot.output.sampling import (
    common_mesh,
    is_broken_linear,
    is_continuous,
    sample,
    sample_corners,
    vertices_and_cells,
)

_SMOOTH = 20_000  # so many triangles of one colour each look like a smooth field


def plot_field(
    field: Function,
    path: StrPath | None = None,
    *,
    component: int | tuple[int, int] | None = None,
    label: str | None = None,
    axes: Axes | None = None,
) -> Axes | None:
    """Colour the mesh, or its surface in 3D, by a field.

    Parameters
    ----------
    field
        A scalar, vector or tensor Function. One in DG1, as a recovered field is, is shaded within
        each cell.
    path
        An image file to write. With neither this nor `axes`, the plot is a new pyplot figure.
    component
        The component of a vector or tensor to show. By default, its magnitude.
    label
        The text on the colour bar. By default, the Function's name.
    axes
        Where to draw. In 3D they need ``projection="3d"``.
    """
    mesh = common_mesh({"field": field})
    name, (corners, values) = field.name(), _tiles(mesh, field)
    if component is not None:
        index = component if isinstance(component, tuple) else (component,)
        if index not in np.ndindex(field.ufl_shape):
            raise InputError(f"A field of shape {field.ufl_shape} has no component {component}.")
        values, name = values[:, :, *index], f"{name} [{', '.join(map(str, index))}]"
    elif field.ufl_shape:
        values, name = np.sqrt(np.square(values).sum(tuple(range(2, values.ndim)))), f"|{name}|"
    corners, colours = gather_rows(mesh.comm, corners), gather_rows(mesh.comm, values.mean(axis=1))

    def draw(axes: Axes) -> None:
        _draw_triangles(axes, corners, colours, name if label is None else label, edges=False)

    return draw_on_first(mesh.comm, mesh.comm.rank == 0, draw, path, axes, corners.shape[2])


def plot_deformed(
    displacement: Function,
    path: StrPath | None = None,
    *,
    scale: float | None = None,
    axes: Axes | None = None,
) -> Axes | None:
    """Draw the displaced mesh, or its surface in 3D, coloured by the size of the displacement.

    Parameters
    ----------
    displacement
        A continuous vector Function.
    path, axes
        As for `plot_field`.
    scale
        The factor on the displacement, which the title states. By default, a round one that makes
        the largest displacement up to a tenth of the body's size.
    """
    mesh = common_mesh({"displacement": displacement})
    vertices, triangles, _ = _visible_triangles(mesh)
    if displacement.ufl_shape != vertices.shape[1:] or not is_continuous(displacement):
        raise InputError(
            f"{displacement.name()!r} is not a continuous vector. Give a displacement."
        )
    corners = gather_rows(mesh.comm, vertices[triangles])
    motion = gather_rows(mesh.comm, sample(displacement)[triangles])

    def draw(axes: Axes) -> None:
        sizes, factor = np.linalg.norm(motion, axis=-1), scale
        if factor is None:
            extent = np.ptp(corners, axis=(0, 1)).max()
            factor = _round_down(0.1 * extent / sizes.max()) if sizes.max() > 0 else 1
        moved = corners + factor * motion
        _draw_triangles(axes, moved, sizes.mean(axis=1), "|displacement|", edges=True)
        axes.set_title(f"displacement × {factor:g}")

    return draw_on_first(mesh.comm, mesh.comm.rank == 0, draw, path, axes, vertices.shape[1])


def plot_history(
    history: History,
    path: StrPath | None = None,
    *,
    names: str | Sequence[str] = (),
    log_time: bool = False,
    axes: Axes | None = None,
) -> Axes | None:
    """Draw values against time.

    Parameters
    ----------
    history
        The table to draw.
    path, axes
        As for `plot_field`.
    names
        The values to draw, which share the vertical axis. By default, all.
    log_time
        Use a logarithmic axis for time, which leaves out time zero.
    """
    columns = history.columns(names) if isinstance(names, str) else history.columns(*names)
    if not columns:
        raise InputError("The history is empty. Append to it before you plot it.")
    shown = history.times > (0 if log_time else -np.inf)

    def draw(axes: Axes) -> None:
        times = history.times[shown]
        lines = [axes.plot(times, c[shown], ".-", label=name)[0] for name, c in columns.items()]
        axes.set(xlabel="time", xscale="log" if log_time else "linear")
        axes.grid(True, alpha=0.3)
        if len(lines) == 1:
            axes.set_ylabel(next(iter(columns)), parse_math=False)
        else:
            for text in axes.legend(lines, list(columns)).get_texts():
                text.set_parse_math(False)

    return draw_on_first(history.comm, history.is_writer(path), draw, path, axes)


def draw_on_first(
    comm: MPI.Comm,
    is_drawn_here: bool,
    draw: Callable[[Axes], None],
    path: StrPath | None,
    axes: Axes | None,
    dimension: int = 2,
) -> Axes | None:
    """Let one rank draw and save a plot, while all learn of any failure."""
    with fail_together(comm, f"plot {path}" if path else "plot"):
        if is_drawn_here:
            if axes is None:
                # pyplot keeps its figures for ever, so one that is only saved stays out of it.
                figure = (pyplot.figure if path is None else Figure)(layout="constrained")
                axes = figure.add_subplot(projection="3d" if dimension == 3 else None)
            if (axes.name == "3d") != (dimension == 3):
                raise InputError('axes need projection="3d" for a 3D mesh, and only then.')
            draw(axes)
            if path is not None:
                Path(path).parent.mkdir(parents=True, exist_ok=True)
                axes.figure.figure.savefig(path, dpi=150, bbox_inches="tight")
    return axes if is_drawn_here else None


def _visible_triangles(mesh: MeshGeometry) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return this rank's vertices, its triangles to draw, and the cell of each triangle."""
    vertices, triangles = vertices_and_cells(mesh)
    cells = np.arange(len(triangles))
    if vertices.shape[1] == 3:
        faces = np.sort(triangles[:, list(combinations(range(4), 3))]).reshape(-1, 3)
        faces, first, count = np.unique(faces, axis=0, return_index=True, return_counts=True)
        triangles, cells = faces[count == 1], first[count == 1] // 4
    owned = cells < mesh.cell_set.size
    return vertices, triangles[owned], cells[owned]


def _tiles(mesh: MeshGeometry, field: Function) -> tuple[np.ndarray, np.ndarray]:
    """Return the corners of this rank's triangles to colour, and some values in each."""
    vertices, triangles, cells = _visible_triangles(mesh)
    corners = vertices[triangles]
    if not is_broken_linear(field):
        return corners, sample(field)[triangles if is_continuous(field) else cells[:, None]]
    places = (vertices_and_cells(mesh)[1][cells, None] == triangles[:, :, None]).argmax(axis=2)
    values = sample_corners(field)[cells[:, None], places]
    while 0 < mesh.comm.allreduce(len(corners)) < _SMOOTH / 4:
        corners, values = _quartered(corners), _quartered(values)
    return corners, values


def _quartered(at_corners: np.ndarray) -> np.ndarray:
    """Split triangles into four, given something linear at their corners."""
    six = np.concatenate([at_corners, (at_corners + np.roll(at_corners, -1, axis=1)) / 2], axis=1)
    return np.concatenate([six[:, each] for each in ([0, 3, 5], [3, 1, 4], [5, 4, 2], [3, 4, 5])])


def gather_rows(comm: MPI.Comm, array: np.ndarray) -> np.ndarray:
    """Return the rows of all ranks on the first, and its own on each other."""
    return np.concatenate(comm.gather(array) or [array])


def fit_axes(axes: Any, low: np.ndarray, high: np.ndarray, least_side: float = 0) -> None:
    """Show a box. In 3D, stretch each side to at least `least_side` times the longest."""
    axes.set(xlabel="x", ylabel="y", xlim=(low[0], high[0]), ylim=(low[1], high[1]))
    if len(low) == 3:
        axes.set(zlabel="z", zlim=(low[2], high[2]))
        axes.set_box_aspect((high - low).clip(min=least_side * (high - low).max()), zoom=0.9)
        axes.locator_params(nbins=4)
    else:
        axes.set_aspect("equal")


def _draw_triangles(
    axes: Any, corners: np.ndarray, colours: np.ndarray, label: str, edges: bool
) -> None:
    low, high = corners.min(axis=(0, 1)), corners.max(axis=(0, 1))
    if len(low) == 3:
        surface = Poly3DCollection(corners, array=colours)
        axes.add_collection3d(surface)
        bar = axes.figure.colorbar(surface, ax=axes, shrink=0.6, pad=0.08)
    else:
        surface = axes.add_collection(PolyCollection(list(corners), array=colours))
        size = (high - low).max() / (high - low)[0]  # the longer side, in widths of the axes
        beside = axes.inset_axes([1 + 0.03 * size, 0, 0.04 * size, 1])
        bar = axes.figure.colorbar(surface, cax=beside)
    fit_axes(axes, low, high)
    bar.set_label(label, parse_math=False)
    if edges:
        surface.set(edgecolor="black", linewidth=min(0.4, 10 / np.sqrt(len(corners))))
    else:
        surface.set(linewidth=0, antialiased=False)  # or seams show between the triangles


def _round_down(number: float) -> float:
    """Round down to 1, 2 or 5 times a power of ten."""
    power = 10 ** np.floor(np.log10(number))
    return float(power * (5 if number >= 5 * power else 2 if number >= 2 * power else 1))
