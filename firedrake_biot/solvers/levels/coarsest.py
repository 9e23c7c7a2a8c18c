"""The matrix of the coarsest level."""

from itertools import combinations

import numpy as np
from firedrake.petsc import PETSc

from firedrake_biot._sparse import incidence
from firedrake_biot.solvers.operator.cellwise import CondensedOperator
from firedrake_biot.solvers.operator.layout import area_vectors

_TILT_STIFFNESS = 0.1  # about what the next level's bubbles take, in shear moduli


def make_invertible(matrix: PETSc.Mat) -> None:
    """Raise the diagonal of a matrix that has a null space, by little more than rounding."""
    diagonal = matrix.getDiagonal()
    diagonal.scale(1 + 1e-12)
    matrix.setDiagonal(diagonal)


def coarsest_matrix(operator: CondensedOperator) -> PETSc.Mat:
    """Assemble an operator, with its `tilt_springs`."""
    matrix = operator.assemble()
    matrix.axpy(1, tilt_springs(operator))
    return matrix


def tilt_springs(operator: CondensedOperator) -> PETSc.Mat:
    """Return springs that resist the tilt of each facet on a roller, for the coarsest mesh.

    A roller lets a whole facet tilt about its centre, but not its parts. Without the springs this
    level could be singular when the finer ones are not: a disc would turn freely in its ring.
    """
    layout, dim = operator.layout, operator.layout.dim
    cells, facets = np.nonzero(operator.fixed[layout.solid_facets])
    areas, volumes = area_vectors(layout.points(layout.vertices[cells]))
    weights = _TILT_STIFFNESS * operator.properties["shear"][cells] / abs(dim * volumes)
    weights *= layout.measures[cells] / layout.volumes[cells]
    normals = areas[np.arange(len(cells)), facets] * weights[:, None] ** 0.5

    edges = np.array(list(combinations(range(1, dim + 1), 2)))
    ends = (facets[:, None, None] + edges) % (dim + 1)
    dofs = layout.vertex_dofs[cells[:, None, None], ends]
    values = np.where(operator.fixed[dofs], 0, normals[:, None, None] * [[1], [-1]])
    tilts = incidence(dofs.reshape(-1, 2 * dim), layout.size, values)
    return layout.distribute((tilts.T @ tilts).tocsr()[: layout.owned])
