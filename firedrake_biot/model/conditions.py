"""Boundary conditions, in physical words.

A boundary with no condition on the solid is free of traction, and one with no condition on the
fluid is sealed.
"""

from functools import cached_property
from typing import ClassVar, Self

import numpy as np
import ufl
from firedrake import Constant, DirichletBC, MeshGeometry, TestFunctions
from mpi4py import MPI
from ufl import dot, grad, sym
from ufl.core.expr import Expr

from firedrake_biot.errors import InputError
from firedrake_biot.mesh.tags import Ids, boundary_tags, interior_tags
from firedrake_biot.model.body import Body
from firedrake_biot.model.cells import Facets
from firedrake_biot.model.dirichlet import DisplacementBC, NormalBC, Tags, boundary_measure
from firedrake_biot.model.edges import EdgedData, has_edges
from firedrake_biot.model.geometry import resized
from firedrake_biot.model.law import unit_strains, voigt_stress
from firedrake_biot.model.spaces import Space, mesh_of
from firedrake_biot.model.values import (
    FixedAttributes,
    Value,
    as_data,
    as_uniform,
    check_not_taped,
    is_uniform,
    is_zero,
    uniform_value,
)

NORMAL, TANGENTIAL, FLUID = "the normal motion", "the tangential motion", "the fluid"

Fields = tuple[Expr, Expr, Expr]


class Condition(FixedAttributes):
    """What every condition has.

    A subclass overrides any of `dirichlet_bcs`, `traction`, `load` and `operator`. The motions that
    it holds and its reaction follow from those. It writes its terms as in plane strain or in 3D:
    the problem weights them for axisymmetry.
    """

    governs: ClassVar[frozenset[str]]
    """Two conditions that govern the same thing on one facet contradict each other."""
    is_vector: ClassVar[bool] = False
    is_load: ClassVar[bool] = False
    """Whether it pushes on the solid. A condition on the solid that does not, holds it."""
    drains: ClassVar[bool] = False
    """Whether it lets the pressure drive fluid out."""
    needs_solver: ClassVar[bool] = False
    """Whether it is more than a right-hand side and DirichletBCs."""
    moves_as_one: ClassVar[bool] = False
    """Whether its facets share one normal displacement, which the solver finds."""
    is_interior: ClassVar[bool] = False
    """Whether it lies on interior facets, which drain from both sides at the pressure `value`."""

    def __init__(self, value: Value, ids: Ids) -> None:
        check_not_taped(value)
        self.value, self.ids = value, ids

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.value}, {self.ids!r})"

    def tags(self, mesh: MeshGeometry) -> Tags:
        """The numbers of the tags, which the mesh must have."""
        return boundary_tags(mesh, self.ids)

    def measure(self, mesh: MeshGeometry) -> ufl.Measure:
        """The measure on its facets."""
        return boundary_measure(mesh.coordinates.function_space(), self.tags(mesh))

    def expression(self, mesh: MeshGeometry) -> Expr:
        """The value in UFL, after a check of its shape."""
        shape = (mesh.geometric_dimension,) if self.is_vector else ()
        return as_data(self.value, self._name("value"), shape)

    def integrand(self, mesh: MeshGeometry) -> Expr:
        """The value for an integral with `measure`, which is right even if it jumps in a facet."""
        # A load works on the bubbles. The others see a facet's mean, in axisymmetry a weighted one.
        degree = mesh.geometric_dimension if self.is_load else 1
        return self._integrand("value", self.expression(mesh), mesh, degree)

    def expressions(self, mesh: MeshGeometry) -> list[Expr]:
        """All its data in UFL."""
        return [self.expression(mesh)]

    def check(self, mesh: MeshGeometry) -> None:
        """Follow its present data, and raise an error if they are out of range."""
        for data in self.edged.values():
            data.update()

    def dirichlet_bcs(self, Z: Space) -> list[DirichletBC]:
        """The coefficients that the condition fixes."""
        return []

    def traction(self, problem: Body, u: Expr | None = None) -> Expr | None:
        """The traction that it applies other than by fixing coefficients, at a displacement."""
        return None

    def load(self, Z: Space, problem: Body, dt: Expr) -> ufl.Form | int:
        """The term that the condition adds to the right-hand side."""
        traction, (v, _, _) = self.traction(problem), TestFunctions(Z)
        return 0 if traction is None else dot(traction, v) * self.measure(problem.mesh)

    def operator(self, problem: Body, trial: Fields, test: Fields, dt: Expr) -> ufl.Form | int:
        """The term that the condition adds to the left-hand side."""
        return 0

    def given_pressure(self, mesh: MeshGeometry) -> Expr | None:
        """The pore pressure on its facets, if it says what that is."""
        return None

    def outlet_resistance(self, mesh: MeshGeometry) -> float:
        """The most pressure that it takes to drive a unit Darcy velocity out, if it `drains`."""
        return 0.0

    def at_rest(self, mesh: MeshGeometry) -> Self:
        """Return this support with no motion prescribed, but with its operator: springs stay."""
        zero = np.zeros(self.expression(mesh).ufl_shape)
        return self._copy_with(value=zero, operator=self.operator)

    def _fix(self, kind: type[DirichletBC], V: Space, value: Expr) -> list[DirichletBC]:
        return [kind(V, 0 if is_zero(self.value) else value, self.tags(mesh_of(V)))]

    def _name(self, what: str) -> str:
        return f"The {what} of {type(self).__name__} on {self.ids!r}"

    @cached_property
    def edged(self) -> dict[str, EdgedData]:
        """Those of its data that have edges, by name."""
        return {}

    def _integrand(self, what: str, value: Expr, mesh: MeshGeometry, degree: int) -> Expr:
        if not has_edges(value):
            return value
        if what not in self.edged:
            self.edged[what] = EdgedData(value, self._name(what), mesh, self.tags(mesh), degree)
        return self.edged[what].integrand


class Displacement(Condition):
    """Prescribe the displacement, a vector, on the boundaries `ids`."""

    governs = frozenset({NORMAL, TANGENTIAL})
    is_vector = True

    def dirichlet_bcs(self, Z: Space) -> list[DirichletBC]:
        return self._fix(DisplacementBC, Z.sub(0), self.expression(mesh_of(Z)))


class NormalDisplacement(Condition):
    """Move the frictionless walls `ids` along their outward normal by `value`, a scalar."""

    governs = frozenset({NORMAL})

    def dirichlet_bcs(self, Z: Space) -> list[DirichletBC]:
        return self._fix(NormalBC, Z.sub(0), self.integrand(mesh_of(Z)))

    def traction(self, problem: Body, u: Expr | None = None) -> Expr | None:
        # The reaction is uniform on each facet, so it cannot hold a stress that grows with depth.
        known, n = problem.known_traction(), ufl.FacetNormal(problem.mesh)
        return None if known is None else dot(n, known) * n


class Roller(NormalDisplacement):
    """Let the solid slide without friction along the walls `ids`, flat or curved."""

    def __init__(self, ids: Ids) -> None:
        super().__init__(0, ids)

    def __repr__(self) -> str:
        return f"Roller({self.ids!r})"


class TangentialDisplacement(Condition):
    """Hold the displacement along the walls `ids`, flat or curved, and leave the normal one free.

    `value` is a vector, whose normal part is ignored. Nitsche's method imposes it at the centre of
    each facet, so it holds to the accuracy of the discretisation.
    """

    governs = frozenset({TANGENTIAL})
    is_vector = needs_solver = True
    # Any cell is stable above 1.5 in 2D and 5 in 3D. Much more costs iterations.
    _PENALTY = 6

    def measure(self, mesh: MeshGeometry) -> ufl.Measure:
        # With more points, the corners of a curved wall could not move at all.
        # One point leaves nothing to optimise, and in 3D trying takes minutes.
        return super().measure(mesh)(metadata={"quadrature_degree": 1, "mode": "vanilla"})

    def traction(self, problem: Body, u: Expr | None = None) -> Expr:
        mesh = problem.mesh
        traction = self._penalty(problem, self.expression(mesh))
        if (known := problem.known_traction()) is not None:
            traction += _tangential(known, mesh)
        return traction if u is None else traction - self._holding(problem, u)

    def load(self, Z: Space, problem: Body, dt: Expr) -> ufl.Form | int:
        mesh, (v, _, _) = problem.mesh, TestFunctions(Z)
        symmetry = dot(self._shear(problem, v), self.expression(mesh))
        return (dot(self.traction(problem), v) - symmetry) * self.measure(mesh)

    def operator(self, problem: Body, trial: Fields, test: Fields, dt: Expr) -> ufl.Form | int:
        self._check_coupling(problem)
        self._check_laws(problem)
        u, v = trial[0], test[0]
        work = dot(self._holding(problem, u), v) - dot(self._shear(problem, v), u)
        return work * self.measure(problem.mesh)

    def _holding(self, problem: Body, u: Expr) -> Expr:
        return self._penalty(problem, u) - self._shear(problem, u)

    @staticmethod
    def _shear(problem: Body, u: Expr) -> Expr:
        medium = problem.medium
        if medium.stiffness is None:
            stress = 2 * medium.on_facets(medium.moduli.shear) * sym(grad(u))
        else:
            stress = voigt_stress(medium.on_facets(medium.stiffness), problem.geometry.strain(u))
        traction = resized(stress, problem.geometry.dim) * ufl.FacetNormal(problem.mesh)
        return _tangential(traction, problem.mesh)

    def _penalty(self, problem: Body, u: Expr) -> Expr:
        mesh, medium = problem.mesh, problem.medium
        modulus = 2 * medium.on_facets(medium.moduli.shear)
        if medium.stiffness is not None:
            # The square of the stiffest shear over the stiffness of the bubbles, or more.
            stiffness = medium.on_facets(medium.stiffness)
            units = (voigt_stress(stiffness, unit) for unit in unit_strains())
            squares = sum(ufl.inner(ufl.dev(stress), ufl.dev(stress)) for stress in units)
            modulus = ufl.max_value(modulus, squares / (2 * modulus))
        stiffness = modulus * ufl.FacetArea(mesh) / ufl.CellVolume(mesh)
        return self._PENALTY * stiffness * _tangential(u, mesh)

    def _check_laws(self, problem: Body) -> None:
        """Nitsche's terms have the stress of a linear solid."""
        if problem.medium.laws is None:
            return
        facets = problem.geometry.facets(self.tags(problem.mesh))
        for region in problem.medium.laws.having("stress"):
            if facets.total(np.isin(facets.cells.indices, region.cells)):
                raise InputError(
                    f"{self!r} is on a solid whose stress is not linear. Use a Displacement there."
                )

    def _check_coupling(self, problem: Body) -> None:
        """The pressure has no term here, so it must not shear the wall."""
        if not problem.medium.properties["biot_coefficient"].ufl_shape:
            return
        facets, dim = problem.geometry.facets(self.tags(problem.mesh)), problem.geometry.dim
        alpha = problem.medium.biot_tensors(facets.cells.indices)[:, :dim, :dim]
        pushes = np.einsum("fij,fj->fi", alpha, facets.normals)
        pushes -= (pushes * facets.normals).sum(axis=1, keepdims=True) * facets.normals
        if facets.total(abs(pushes).max(axis=1, initial=0) > 1e-8):
            raise InputError(
                f"{self!r} is on a wall that lies aslant to the axes of the tensor "
                "biot_coefficient. Use a Displacement there, or a scalar biot_coefficient."
            )


def _tangential(vector: Expr, mesh: MeshGeometry) -> Expr:
    n = ufl.FacetNormal(mesh)
    return vector - dot(vector, n) * n


class Traction(Condition):
    """Prescribe the total stress times the outward normal, a vector, on the boundaries `ids`."""

    governs = frozenset({NORMAL, TANGENTIAL})
    is_vector = is_load = True

    def traction(self, problem: Body, u: Expr | None = None) -> Expr:
        return self.integrand(problem.mesh)


class NormalTraction(Condition):
    """Prescribe the total normal stress, a scalar that is negative when it presses, on `ids`."""

    governs = frozenset({NORMAL})
    is_load = True

    def traction(self, problem: Body, u: Expr | None = None) -> Expr:
        return self.integrand(problem.mesh) * ufl.FacetNormal(problem.mesh)


class RigidPlate(Condition):
    """Press a frictionless plate on the flat boundary `ids`. It neither bends nor tilts.

    `force` is a scalar, positive when it presses, and in plane strain for each unit of thickness.
    The plate's motion is a result: see `BiotSolver.normal_displacement`.
    """

    governs = frozenset({NORMAL})
    is_load = needs_solver = moves_as_one = True

    def __init__(self, force: Value, ids: Ids) -> None:
        super().__init__(force, ids)

    def expression(self, mesh: MeshGeometry) -> Expr:
        return as_uniform(self.value, self._name("force"))

    def traction(self, problem: Body, u: Expr | None = None) -> Expr:
        # Only the resultant counts: the solver adds whatever reactions keep the plate flat.
        mesh = problem.mesh
        facets = problem.geometry.facets(self.tags(mesh))
        area = facets.total(facets.areas)
        mean_normal = facets.total(facets.areas[:, None] * facets.normals) / area
        if mesh.comm.allreduce((abs(facets.normals - mean_normal) > 1e-5).any(), MPI.LOR):
            raise InputError(
                f"{self!r} is on facets that face different ways. Give each plate a flat boundary."
            )
        return -self.expression(mesh) / Constant(area) * ufl.FacetNormal(mesh)


class Pressure(Condition):
    """Drain the boundaries `ids` at a given pore pressure."""

    governs = frozenset({FLUID})
    drains = True

    def load(self, Z: Space, problem: Body, dt: Expr) -> ufl.Form | int:
        if is_zero(self.value):
            return 0
        mesh, (_, r, _) = problem.mesh, TestFunctions(Z)
        return -dt * self.integrand(mesh) * dot(r, ufl.FacetNormal(mesh)) * self.measure(mesh)

    def given_pressure(self, mesh: MeshGeometry) -> Expr | None:
        return self.expression(mesh)


class Leakage(Pressure):
    """Let fluid leak through the boundaries `ids`: w . n = leakance (p - pressure).

    For a thin layer, `leakance` is its permeability over the viscosity and its thickness.
    `pressure` is the pressure beyond it.
    """

    needs_solver = True

    def __init__(self, leakance: Value, pressure: Value, ids: Ids) -> None:
        super().__init__(pressure, ids)
        self.leakance = as_data(leakance, f"The leakance on {ids!r}", ())

    def __repr__(self) -> str:
        return f"Leakage({self.leakance}, {self.value}, {self.ids!r})"

    def expressions(self, mesh: MeshGeometry) -> list[Expr]:
        return [self.expression(mesh), self.leakance]

    def given_pressure(self, mesh: MeshGeometry) -> None:
        return None

    def outlet_resistance(self, mesh: MeshGeometry) -> float:
        return 1 / self.least_leakance(mesh)

    def least_leakance(self, mesh: MeshGeometry) -> float:
        """The least mean of the leakance over a facet, or NaN if any is not finite."""
        if is_uniform(self.leakance):
            means = uniform_value(self.leakance)
        else:
            facets = Facets.tagged(mesh, self.tags(mesh))
            means = facets.integrals(self._leakance(mesh), self.measure(mesh)) / facets.areas
        least = np.where(np.isfinite(means), means, np.nan).min(initial=np.inf)
        return float(np.min(mesh.comm.allgather(least)))

    def check(self, mesh: MeshGeometry) -> None:
        super().check(mesh)
        if not (least := self.least_leakance(mesh)) > 0:
            raise InputError(
                f"The leakance on {self.ids!r} takes the value {least:g}, but must be positive and "
                "finite. For a sealed boundary give no condition, and for a drained one Pressure."
            )

    def operator(self, problem: Body, trial: Fields, test: Fields, dt: Expr) -> ufl.Form | int:
        mesh, n = problem.mesh, ufl.FacetNormal(problem.mesh)
        return dt / self._leakance(mesh) * dot(trial[1], n) * dot(test[1], n) * self.measure(mesh)

    def _leakance(self, mesh: MeshGeometry) -> Expr:
        return self._integrand("leakance", self.leakance, mesh, degree=0)


class Flux(Condition):
    """Prescribe the outward normal Darcy velocity, a scalar, on the boundaries `ids`."""

    governs = frozenset({FLUID})

    def dirichlet_bcs(self, Z: Space) -> list[DirichletBC]:
        return self._fix(NormalBC, Z.sub(1), self.integrand(mesh_of(Z)))


class Drain(Condition):
    """Hold the pore pressure at `value` on the interior facets `ids`. Both sides drain into it."""

    governs = frozenset({FLUID})
    drains = needs_solver = is_interior = True

    def tags(self, mesh: MeshGeometry) -> tuple[int, ...]:
        return interior_tags(mesh, self.ids)

    def given_pressure(self, mesh: MeshGeometry) -> Expr:
        return self.expression(mesh)

    def dirichlet_bcs(self, Z: Space) -> list[DirichletBC]:
        # The terms of `Drains` stand in for this flux.
        return [NormalBC(Z.sub(1), 0, self.tags(mesh_of(Z)))]
