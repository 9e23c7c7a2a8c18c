"""Boundary conditions, in physical words.

A boundary with no condition on the solid is free of traction, and one with no condition on the
fluid is sealed.
"""

from typing import ClassVar

import ufl
from firedrake import DirichletBC, MeshGeometry, TestFunctions
from ufl.core.expr import Expr

from firedrake_biot.model.dirichlet import DisplacementBC, NormalBC, Tags, boundary_measure
from firedrake_biot.model.spaces import Space, mesh_of
from firedrake_biot.model.tags import Ids, boundary_tags
from firedrake_biot.model.values import Value, as_data, is_zero

NORMAL, TANGENTIAL, FLUID = "the normal motion", "the tangential motion", "the fluid"


class Condition:
    """What every condition has. A subclass overrides `dirichlet_bcs`, `load`, or both."""

    governs: ClassVar[frozenset[str]]
    """Two conditions that govern the same thing on one facet contradict each other."""
    is_vector: ClassVar[bool] = False

    def __init__(self, value: Value, ids: Ids) -> None:
        self.value, self.ids = value, ids

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.value}, {self.ids!r})"

    def tags(self, mesh: MeshGeometry) -> Tags:
        """The numbers of the tags, which the mesh must have."""
        return boundary_tags(mesh, self.ids)

    def expression(self, mesh: MeshGeometry) -> Expr:
        """The value in UFL, after a check of its shape."""
        shape = (mesh.geometric_dimension,) if self.is_vector else ()
        return as_data(self.value, f"The value of {type(self).__name__} on {self.ids!r}", shape)

    def dirichlet_bcs(self, Z: Space) -> list[DirichletBC]:
        """The coefficients that the condition fixes."""
        return []

    def load(self, Z: Space, dt: Expr) -> ufl.Form | int:
        """The term that the condition adds to the right-hand side."""
        return 0

    def _fix(self, kind: type[DirichletBC], V: Space) -> list[DirichletBC]:
        mesh = mesh_of(V)
        return [kind(V, 0 if is_zero(self.value) else self.expression(mesh), self.tags(mesh))]


class Displacement(Condition):
    """Prescribe the displacement, a vector, on the boundaries `ids`."""

    governs = frozenset({NORMAL, TANGENTIAL})
    is_vector = True

    def dirichlet_bcs(self, Z: Space) -> list[DirichletBC]:
        return self._fix(DisplacementBC, Z.sub(0))


class Roller(Condition):
    """Let the solid slide without friction along the walls `ids`, flat or curved."""

    governs = frozenset({NORMAL})

    def __init__(self, ids: Ids) -> None:
        super().__init__(0, ids)

    def __repr__(self) -> str:
        return f"Roller({self.ids!r})"

    def dirichlet_bcs(self, Z: Space) -> list[DirichletBC]:
        return self._fix(NormalBC, Z.sub(0))


class Traction(Condition):
    """Prescribe the total stress times the outward normal, a vector, on the boundaries `ids`."""

    governs = frozenset({NORMAL, TANGENTIAL})
    is_vector = True

    def load(self, Z: Space, dt: Expr) -> ufl.Form | int:
        mesh, (v, _, _) = mesh_of(Z), TestFunctions(Z)
        return ufl.dot(self.expression(mesh), v) * boundary_measure(Z, self.tags(mesh))


class Pressure(Condition):
    """Drain the boundaries `ids` at a given pore pressure."""

    governs = frozenset({FLUID})

    def load(self, Z: Space, dt: Expr) -> ufl.Form | int:
        if is_zero(self.value):
            return 0
        mesh, (_, r, _) = mesh_of(Z), TestFunctions(Z)
        outflow = ufl.dot(r, ufl.FacetNormal(mesh))
        return -dt * self.expression(mesh) * outflow * boundary_measure(Z, self.tags(mesh))


class Flux(Condition):
    """Prescribe the outward normal Darcy velocity, a scalar, on the boundaries `ids`."""

    governs = frozenset({FLUID})

    def dirichlet_bcs(self, Z: Space) -> list[DirichletBC]:
        return self._fix(NormalBC, Z.sub(1))
