"""The footing on ground that multigrid finds hard."""

import numpy as np
from firedrake import (
    Function,
    FunctionSpace,
    SpatialCoordinate,
    conditional,
    exp,
    pi,
    sin,
)

import firedrake_biot as biot
from benchmarks.footing import footing, soil, unit_mesh
from benchmarks.sample_meshes import unstructured_mesh


def _cell_field(mesh, value=0.0):
    return Function(FunctionSpace(mesh, "DG", 0)).interpolate(value)


def _centres(mesh):
    coordinates = mesh.coordinates
    return coordinates.dat.data_ro_with_halos[coordinates.cell_node_map().values].mean(axis=1)


def _four_orders(mesh, values):
    """A permeability whose logarithm follows `values` from 1e-8 to 1e-4."""
    low = min(mesh.comm.allgather(values.min(initial=np.inf)))
    high = max(mesh.comm.allgather(values.max(initial=-np.inf)))
    field = _cell_field(mesh)
    field.dat.data[:] = 10 ** (4 * (values - low) / (high - low) - 8)
    return field


def layers(dim, refinements, nu):
    """Soft, tight clay between stiff, open sand: 1e3 in stiffness and 1e10 in permeability."""
    mesh = unit_mesh(dim, refinements, 8 if dim == 2 else 4)
    sand = conditional(sin(4 * pi * SpatialCoordinate(mesh)[dim - 1]) > 0, 1.0, 0.0)
    k, young = (
        _cell_field(mesh, a * exp(np.log(b) * sand)) for a, b in [(1e-12, 1e10), (3e4, 1e3)]
    )
    return footing(mesh, soil(nu, k, youngs_modulus=young))


def log_normal(dim, refinements, nu):
    """The logarithm of the permeability is a sum of 50 random waves."""
    mesh, rng = unit_mesh(dim, refinements), np.random.default_rng(0)
    waves = np.cos(_centres(mesh) @ rng.normal(0, 8, (dim, 50)) + rng.uniform(0, 2 * np.pi, 50))
    return footing(mesh, soil(nu, _four_orders(mesh, waves.sum(axis=1))))


def noise(dim, refinements, nu):
    """Each cell has its own permeability, uniform in its logarithm."""
    mesh = unit_mesh(dim, refinements)
    scrambled = 1e5 * np.sin(_centres(mesh) @ [127.1, 311.7, 74.7][:dim]) % 1  # on any ranks
    return footing(mesh, soil(nu, _four_orders(mesh, scrambled)))


def _coarse_delaunay(dim, grading=1):
    return unstructured_mesh(dim, 8 if dim == 2 else 3, seed=1, grading=grading)


def _unstructured(dim, refinements, grading):
    return biot.mesh_hierarchy(_coarse_delaunay(dim, grading), refinements)[-1]


def graded(dim, refinements, nu):
    """A Delaunay mesh whose cells grow twentyfold."""
    return footing(_unstructured(dim, refinements, 20), soil(nu))


def _anisotropic(easy_axes, angle=0.0, unstructured=False):
    def build(dim, refinements, nu):
        mesh = _unstructured(dim, refinements, 1) if unstructured else unit_mesh(dim, refinements)
        turn = np.eye(dim)
        turn[:: dim - 1, :: dim - 1] = [
            [np.cos(angle), -np.sin(angle)],
            [np.sin(angle), np.cos(angle)],
        ]
        k = np.full(dim, 1e-6)
        k[easy_axes] = 1e-3
        return footing(mesh, soil(nu, turn * k @ turn.T))

    return build


def _stretched(ratio, tall=False, unstructured=False):
    def build(dim, refinements, nu):
        coarse = _coarse_delaunay(dim) if unstructured else unit_mesh(dim, 0)
        width, height = (1, ratio) if tall else (ratio, 1)
        coarse.coordinates.dat.data[:] *= [width] * (dim - 1) + [height]
        return footing(biot.mesh_hierarchy(coarse, refinements)[-1], soil(nu), width=width)

    return build


CASES = {
    "layers": layers,
    "log-normal permeability": log_normal,
    "noisy permeability": noise,
    "graded mesh": graded,
    "easy flow sideways": _anisotropic(slice(-1)),
    "easy flow upwards": _anisotropic(-1),
    "easy flow at 30°": _anisotropic(slice(-1), np.pi / 6),
    "easy flow sideways, unstructured": _anisotropic(slice(-1), unstructured=True),
    "flat cells, 10 to 1": _stretched(10),
    "flat cells, 100 to 1": _stretched(100),
    "flat cells, 100 to 1, unstructured": _stretched(100, unstructured=True),
    "tall cells, 10 to 1": _stretched(10, tall=True),
    "tall cells, 100 to 1": _stretched(100, tall=True),
}
