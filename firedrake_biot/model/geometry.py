"""What a mesh stands for, and so how its integrals, strains and motions are reckoned."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np
import ufl
from firedrake import DirichletBC, MeshGeometry
from ufl.core.expr import Expr

from firedrake_biot.model.cells import Cells, Facets, Simplices
from firedrake_biot.model.dirichlet import Tags
from firedrake_biot.model.spaces import Space, data_degree


class Geometry:
    """Plane strain on triangles, for each unit of thickness, or three dimensions on tetrahedra.

    Forms are written with `strain` and `divergence` on plain measures, and then `weighted`.
    """

    is_axisymmetric = False

    def __init__(self, mesh: MeshGeometry) -> None:
        self.mesh, self.dim = mesh, mesh.geometric_dimension

    @property
    def strain_size(self) -> int:
        """The rows of `strain`. The rest of a 3 x 3 strain is zero."""
        return self.dim

    @property
    def operator_measure(self) -> ufl.Measure:
        """The cheapest measure that integrates the operator of a step."""
        return ufl.dx(domain=self.mesh, degree=2 * (self.dim - 1))

    @property
    def data_measure(self) -> ufl.Measure:
        """The measure for loads and sources."""
        return ufl.dx(domain=self.mesh, degree=data_degree(self.mesh))

    @property
    def centroid_measure(self) -> ufl.Measure:
        """The measure for what is constant in each cell. One point leaves nothing to optimise."""
        return ufl.dx(domain=self.mesh, metadata={"quadrature_degree": 0, "mode": "vanilla"})

    def weighted(self, form: ufl.Form) -> ufl.Form:
        """Turn integrals over the mesh into integrals over the body."""
        return form

    def strain(self, u: Expr) -> Expr:
        """The small strain of a displacement."""
        return ufl.sym(ufl.grad(u))

    def divergence(self, w: Expr) -> Expr:
        """The divergence of a displacement or a flux."""
        return ufl.div(w)

    def mean(self, scalar: Expr) -> Expr:
        """The mean over each cell."""
        return ufl.cell_avg(scalar)

    def centroid_offset(self) -> Expr:
        """The position, counted from the centroid of its cell."""
        centroid = ufl.as_vector([1 / (self.dim + 1)] * self.dim)
        return ufl.Jacobian(self.mesh) * (ufl.classes.CellCoordinate(self.mesh) - centroid)

    def transport(self, w: Expr) -> Expr:
        """A field whose integral is a flux's outflows times their ways from the centroid."""
        return w

    def flow_simplex(self) -> Simplices:
        """`Cells.flow` in UFL, for one cell. Its volume is given as a multiple of the cell's."""
        dim = self.dim
        corners = np.eye(dim + 1, dim, -1) - 1 / (dim + 1)
        slopes = np.vstack([-np.ones(dim), np.eye(dim)])
        return Simplices(
            offsets=corners @ entries(ufl.Jacobian(self.mesh).T),
            gradients=slopes @ entries(ufl.JacobianInverse(self.mesh)),
            volumes=np.ones(1, dtype=object),
        )

    def flux_moments(self, w: Expr) -> tuple[Expr, Expr]:
        """The mean and the divergence of a flux in the `flow_simplex`."""
        return w - self.centroid_offset() / self.dim * ufl.div(w), ufl.div(w)

    def cells(self, indices: np.ndarray | None = None) -> Cells:
        """Some of this rank's own cells, or all."""
        return Cells(self.mesh, indices)

    def facets(self, tags: Tags) -> Facets:
        """The tagged facets of this rank's own cells."""
        return Facets.tagged(self.mesh, tags)

    def rigid_motions(self, arms: np.ndarray) -> np.ndarray:
        """How some points move, by point and motion: the translations, and then the rotations.

        `arms` lead to them from the centre of the rotations, which are about z, or x, y and z.
        """
        dim = self.dim
        spins = np.zeros((dim * (dim - 1) // 2, dim, dim))
        for spin, (i, j) in zip(spins[::-1], combinations(range(dim), 2), strict=True):
            spin[i, j], spin[j, i] = (-1) ** (j - i), -((-1) ** (j - i))
        shifted = np.broadcast_to(np.eye(dim), (len(arms), dim, dim))
        return np.hstack([shifted, np.einsum("mij,pj->pmi", spins, arms)])

    def adapted_bcs(self, bcs: Sequence[DirichletBC]) -> list[DirichletBC]:
        """The strong conditions that do here what some others do in a plane."""
        return list(bcs)

    def own_bcs(self, Z: Space) -> list[DirichletBC]:
        """The strong conditions that hold whatever the user gives."""
        return []


def entries(tensor: Expr) -> np.ndarray:
    """A UFL tensor as an array of its scalars, for one cell."""
    scalars = np.empty((1, *tensor.ufl_shape), dtype=object)
    for index in np.ndindex(tensor.ufl_shape):
        scalars[(0, *index)] = tensor[index]
    return scalars


def resized(tensor: Expr, size: int) -> Expr:
    """Crop a square tensor, or pad it with zeros."""
    given, indices = tensor.ufl_shape[0], range(size)
    if given == size:
        return tensor
    return ufl.as_matrix(
        [[tensor[i, j] if max(i, j) < given else 0 for j in indices] for i in indices]
    )
