"""A consolidation problem: a mesh, its materials, its conditions and its loads."""

from collections.abc import Iterable
from itertools import combinations

import numpy as np
from firedrake import Constant, DirichletBC, FunctionSpace, MeshGeometry
from mpi4py import MPI

from firedrake_biot.errors import InputError
from firedrake_biot.model.conditions import FLUID, Condition
from firedrake_biot.model.dirichlet import SealedBC, boundary_nodes
from firedrake_biot.model.medium import Materials, Medium
from firedrake_biot.model.mesh import check_mesh
from firedrake_biot.model.spaces import Space, check_space
from firedrake_biot.model.values import Value, as_data


class BiotProblem:
    """Biot's equations on a mesh of triangles (plane strain) or tetrahedra.

    Parameters
    ----------
    mesh
        For multigrid, the finest mesh of a `mesh_hierarchy`.
    material
        A `Material`, or a dict from cell tag to `Material`.
    bcs
        The boundary conditions. A boundary with none is free of traction and sealed.
    source
        The volume of fluid injected into a unit of volume in a unit of time.
    body_force
        The force on a unit of volume, besides its weight.
    gravity
        The acceleration of gravity, a vector. It acts on the solid and on the fluid.
    time
        A Constant that the solver advances, for loads that depend on time.
    """

    def __init__(
        self,
        mesh: MeshGeometry,
        material: Materials,
        bcs: Condition | Iterable[Condition] = (),
        *,
        source: Value | None = None,
        body_force: Value | None = None,
        gravity: Value | None = None,
        time: Constant | None = None,
    ) -> None:
        check_mesh(mesh)
        vector = (mesh.geometric_dimension,)
        self.mesh, self.material = mesh, material
        self.medium = Medium(mesh, material)
        self.bcs = tuple(bcs) if isinstance(bcs, Iterable) else (bcs,)
        self.source = None if source is None else as_data(source, "source", ())
        self.body_force = None if body_force is None else as_data(body_force, "body_force", vector)
        self.gravity = None if gravity is None else as_data(gravity, "gravity", vector)
        self.time = Constant(0.0) if time is None else time
        if not isinstance(self.time, Constant) or self.time.ufl_shape:
            raise InputError(
                f"time is {time!r}. Give a scalar Constant, for the solver to advance."
            )
        self.start_time = float(self.time)
        self._check_conditions()
        self._check_density()

    def _check_conditions(self) -> None:
        for condition in self.bcs:
            if not isinstance(condition, Condition):
                raise InputError(
                    f"bcs holds {condition!r}, which is not a condition of this package. "
                    "Use Displacement, Roller, Traction, Pressure, Flux and their kin."
                )
            condition.expression(self.mesh)
        W = FunctionSpace(self.mesh, "RT", 1)
        facets = [boundary_nodes(W, condition.tags(self.mesh)) for condition in self.bcs]
        for (first, here), (second, there) in combinations(zip(self.bcs, facets, strict=True), 2):
            contested = sorted(first.governs & second.governs)
            if contested and self.mesh.comm.allreduce(np.isin(here, there).any(), MPI.LOR):
                raise InputError(
                    f"{first!r} and {second!r} both govern {contested[0]} on the same facets. "
                    "Keep one of them, or give them separate boundaries."
                )

    def _check_density(self) -> None:
        if self.gravity is None:
            return
        density = self.medium.cell_values(self.medium.properties["density"])
        if not self.mesh.comm.allreduce(density.any(), MPI.LOR):
            raise InputError(
                "gravity is given, but the density is zero everywhere, so nothing has weight. "
                "Give each Material a density and a fluid_density."
            )


def dirichlet_bcs(Z: Space, problem: BiotProblem) -> list[DirichletBC]:
    """Return the strong conditions of a problem, with no flow where it gives no condition."""
    check_space(Z, problem.mesh)
    open_tags: list[int | str] = []
    for condition in problem.bcs:
        if FLUID in condition.governs:
            tags = condition.tags(problem.mesh)
            open_tags += [tags] if isinstance(tags, str) else tags
    strong = [bc for condition in problem.bcs for bc in condition.dirichlet_bcs(Z)]
    return [*strong, SealedBC(Z.sub(1), 0, tuple(open_tags))]
