"""Divergence-free displacements: the local ones, and the error that full quadrature leaves."""

import numpy as np
from firedrake import (
    Function,
    FunctionSpace,
    MeshGeometry,
    SpatialCoordinate,
    UnitSquareMesh,
    VectorFunctionSpace,
    curl,
    div,
)
from matplotlib.colors import CenteredNorm
from matplotlib.figure import Figure
from matplotlib.tri import Triangulation
from ufl.core.expr import Expr

from demos.paper.factors import FULL_QUADRATURE, TwoGridIteration
from demos.paper.study import FIGURE_PERMEABILITY, Study, unit_square
from firedrake_biot.model.spaces import field_spaces, set_facet_fluxes, set_vertex_values


def local_functions(mesh: MeshGeometry, vertex: tuple[float, float]) -> dict[str, Function]:
    """Return the three displacements on a vertex's star that keep the area of every cell."""
    V, W, _ = field_spaces(mesh)
    hat = Function(FunctionSpace(mesh, "CG", 1))
    hat.dat.data_wo[:] = np.isclose(mesh.coordinates.dat.data_ro, vertex).all(axis=1)
    functions = {name: Function(V) for name in ("vortex", "along x", "along y")}
    set_facet_fluxes(functions["vortex"], Function(W).interpolate(curl(hat)))
    # With no flux through any edge, the bubbles cancel that of the hat.
    set_vertex_values(functions["along x"], hat * SpatialCoordinate(mesh).dx(0))
    set_vertex_values(functions["along y"], hat * SpatialCoordinate(mesh).dx(1))
    return functions


def _sample(mesh: MeshGeometry, value: Expr, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the evenly spaced points of each cell, and the values there."""
    vectors = VectorFunctionSpace(mesh, "DG", degree, variant="equispaced")
    space = vectors if value.ufl_shape else FunctionSpace(mesh, "DG", degree, variant="equispaced")
    points = Function(vectors).interpolate(SpatialCoordinate(mesh))
    return points.dat.data_ro.copy(), Function(space).interpolate(value).dat.data_ro.copy()


def _cells(points: np.ndarray) -> Triangulation:
    return Triangulation(*points.T, np.arange(len(points)).reshape(-1, 3))


def draw_local_functions(study: Study) -> None:
    """The three functions around one vertex."""
    mesh = UnitSquareMesh(2, 2)
    corners, _ = _sample(mesh, SpatialCoordinate(mesh), 1)
    figure = Figure(figsize=(10.5, 4), layout="constrained")
    functions = local_functions(mesh, (0.5, 0.5))
    for (name, function), axes in zip(functions.items(), figure.subplots(1, 3), strict=True):
        points, values = _sample(mesh, function, 6)
        axes.triplot(_cells(corners), color="0.7")
        (x, y), (u, v) = points.T, values.T / abs(values).max()
        axes.quiver(x, y, u, v, scale=11, minlength=0, color="C0")
        axes.set(title=name, aspect="equal")
        axes.set_axis_off()
    study.save("divergence-free-basis", figure)


def draw_slow_error(study: Study) -> None:
    """The displacement's error after 40 cycles with full quadrature, for nu = 0.49."""
    mesh = unit_square()
    iteration = TwoGridIteration(mesh, FULL_QUADRATURE["vanka"], "full")
    iteration.factor((0.49, FIGURE_PERMEABILITY), cycles=40)
    error = iteration.error.subfunctions[0]
    points, values = _sample(mesh, error, 1)
    _, divergence = _sample(mesh, div(error), 1)
    titles = ("error along x", "error along y", "its divergence, near the centre")
    fields = np.vstack([values.T, divergence]) / abs(values).max()
    figure = Figure(figsize=(13, 3.7), layout="constrained")
    for title, field, axes in zip(titles, fields, figure.subplots(1, 3), strict=True):
        colours = axes.tripcolor(
            _cells(points), field, shading="gouraud", cmap="RdBu_r", norm=CenteredNorm()
        )
        figure.colorbar(colours)
        axes.set(title=title, aspect="equal", xlim=(0, 1), ylim=(0, 1))
    axes.set(xlim=(0.375, 0.625), ylim=(0.375, 0.625))
    study.save("slow-error", figure)


def figures(study: Study) -> None:
    """The local divergence-free functions, and the slow error of full quadrature."""
    draw_local_functions(study)
    draw_slow_error(study)
