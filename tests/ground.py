"""A unit square or cube of two layers, and the conditions that many tests put on it."""

from functools import cache

import firedrake as fd
import numpy as np

import firedrake_biot as biot
from firedrake_biot.mesh.tags import CELL_LABEL, FACET_LABEL, set_tag_names

LOWER, UPPER, SEAM, WALL = 1, 2, 7, 8
SOIL = {"youngs_modulus": 1.8, "poisson_ratio": 0.2, "permeability": 1.5, "viscosity": 1.0}
ROCK = SOIL | {"biot_coefficient": 0.6, "biot_modulus": 1 / 0.2125}
SHEAR, LAME, CONFINED = 0.75, 0.5, 2.0


def new_box(dim, refinements=2, height=1, turn=None, comm=fd.COMM_WORLD):
    """Refine 2 x 2 squares or 2 x 2 x 2 cubes, or their lower half, and turn them by a matrix.

    The layers meet at the "seam", half way up. The "wall" stands on it at x = 1/2.
    """
    rows = round(2 * height)
    if dim == 2:
        mesh = fd.RectangleMesh(2, rows, 1, height, comm=comm)
    else:
        mesh = fd.BoxMesh(2, 2, rows, 1, 1, height, comm=comm)
    plex = mesh.topology_dm
    plex.createLabel(CELL_LABEL)
    points = plex.getCoordinatesLocal().array.reshape(-1, dim)
    section = plex.getCoordinateSection()

    def centre(point, count):
        vertices = plex.getTransitiveClosure(point)[0][-count:]
        return points[[section.getOffset(vertex) // dim for vertex in vertices]].mean(axis=0)

    for cell in range(*plex.getHeightStratum(0)):
        plex.setLabelValue(CELL_LABEL, cell, LOWER if centre(cell, dim + 1)[-1] < 0.5 else UPPER)
    for facet in range(*plex.getHeightStratum(1)) if height == 1 else ():
        x = centre(facet, dim)
        if np.isclose(x[-1], 0.5):
            plex.setLabelValue(FACET_LABEL, facet, SEAM)
        elif np.isclose(x[0], 0.5) and 0.5 < x[-1] < 0.99:
            plex.setLabelValue(FACET_LABEL, facet, WALL)
    set_tag_names(plex, CELL_LABEL, {LOWER: "lower", UPPER: "upper"})
    names = {1: "left", 2: "right", 2 * dim - 1: "base", 2 * dim: "top", SEAM: "seam", WALL: "wall"}
    set_tag_names(plex, FACET_LABEL, names)
    if turn is not None:
        mesh.coordinates.dat.data[:] = mesh.coordinates.dat.data_ro @ turn.T
    return biot.mesh_hierarchy(mesh, refinements)[-1]


@cache
def box(dim, refinements=None):
    """A `new_box` that tests share."""
    return new_box(dim, refinements or (3 if dim == 2 else 2))


def sides(dim):
    return tuple(range(1, 2 * dim - 1))


def upward(dim, size=1.0):
    return size * np.eye(dim)[-1]


def confined(dim):
    """A fixed base, and rollers on the sides."""
    return [biot.Displacement(np.zeros(dim), "base"), biot.Roller(sides(dim))]


def column(mesh, load=1.0, material=ROCK, **others):
    """Terzaghi's problem."""
    dim = mesh.geometric_dimension
    bcs = [*confined(dim), biot.NormalTraction(-load, "top"), biot.Pressure(0, "top")]
    return biot.BiotProblem(mesh, biot.Material(**material), bcs, **others)


def cell_centres(mesh):
    return mesh.coordinates.dat.data_ro_with_halos[mesh.coordinates.cell_node_map().values].mean(1)


def assert_close(computed, expected, tolerance=1e-6, scale=None):
    """Compare numbers, arrays or coefficients on all ranks, relative to the largest expected."""
    computed, expected = (
        each.dat.data_ro if isinstance(each, fd.Function) else np.asarray(each)
        for each in (computed, expected)
    )
    local = [abs(computed - expected).max(initial=0), abs(expected).max(initial=0)]
    error, size = np.max(fd.COMM_WORLD.allgather(local), axis=0)
    assert error <= tolerance * (scale or size), f"{error=:.3g}, {size=:.3g}"
