"""The footing that iteration counts and speeds are measured on.

A square or a cube stands on a fixed base, with rollers on its sides and 1 kPa on one corner of its
top. It takes steps of dt = 1 from rest.
"""

from math import inf
from typing import Any

from firedrake import (
    MeshGeometry,
    SpatialCoordinate,
    UnitCubeMesh,
    UnitSquareMesh,
    as_vector,
    conditional,
)

import firedrake_biot as biot


def unit_mesh(dim: int, refinements: int, coarse: int | None = None) -> MeshGeometry:
    """Refine 8 x 8 squares or 2 x 2 x 2 cubes, or `coarse` of them along each edge."""
    n = coarse or (8 if dim == 2 else 2)
    mesh = UnitSquareMesh(n, n) if dim == 2 else UnitCubeMesh(n, n, n)
    return biot.mesh_hierarchy(mesh, refinements)[-1]


def soil(
    poisson_ratio: Any = 0.3,
    permeability: Any = 1e-6,
    biot_modulus: Any = inf,
    youngs_modulus: Any = 3e4,
) -> biot.Material:
    """The material for iteration counts."""
    return biot.Material(
        youngs_modulus=youngs_modulus,
        poisson_ratio=poisson_ratio,
        permeability=permeability,
        viscosity=1,
        biot_modulus=biot_modulus,
    )


def footing(
    mesh: MeshGeometry, material: Any, *, sealed: bool = False, width: float = 1
) -> biot.BiotProblem:
    """Pose the problem on a mesh with the tags of `UnitSquareMesh` or `UnitCubeMesh`."""
    *across, _ = SpatialCoordinate(mesh)
    load: Any = -1e3
    for x in across:
        load = conditional(x < width / 4, load, 0)
    *sides, base, top = range(1, 2 * mesh.geometric_dimension + 1)
    bcs = [
        biot.Displacement((0,) * mesh.geometric_dimension, base),
        biot.Roller(sides),
        biot.Traction(as_vector([0] * len(across) + [load]), top),
    ]
    return biot.BiotProblem(mesh, material, bcs if sealed else [*bcs, biot.Pressure(0, top)])
