"""Strong conditions on spaces whose facet coefficients are fluxes.

Each class can be rebuilt as `type(bc)(V, value, sub_domain)`, as Firedrake does when it splits or
coarsens a problem.
"""

from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import ufl
from firedrake import DirichletBC, Function, FunctionSpace, TestFunction, assemble
from ufl.core.expr import Expr

from firedrake_biot.model.spaces import (
    Space,
    coefficient_per_flux,
    data_degree,
    facet_nodes,
    mesh_of,
    set_facet_fluxes,
    set_vertex_values,
)
from firedrake_biot.model.values import ChangeDetector

Tags: TypeAlias = tuple[int, ...] | str


def boundary_measure(V: Space, tags: Tags) -> ufl.Measure:
    """The measure for data on some tagged facets, or on "on_boundary"."""
    mesh = mesh_of(V)
    subdomain = "everywhere" if "on_boundary" in (tags, *tags) else tags
    return ufl.ds(subdomain, domain=mesh, degree=data_degree(mesh))


def boundary_nodes(V: Space, tags: Tags) -> np.ndarray:
    """The nodes of `V` on the closure of some tagged facets, the halo included."""
    parts = (tags,) if isinstance(tags, str) else tags
    nodes = [V.boundary_nodes(tag if isinstance(tag, str) else (tag,)) for tag in parts]
    return np.unique(np.concatenate([np.empty(0, V.cell_node_list.dtype), *nodes]))


def facet_signs(W: Space) -> Expr:
    """On its own facet, the sign of a Raviart-Thomas test function, over `coefficient_per_flux`."""
    mesh = mesh_of(W)
    return ufl.dot(TestFunction(W), ufl.FacetNormal(mesh)) * ufl.FacetArea(mesh)


class NormalBC(DirichletBC):
    """Fix the flux through each facet of a boundary, and nothing else.

    The value is the outward normal component, a scalar expression, or else a Function in `V`.
    """

    @cached_property
    def nodes(self) -> np.ndarray:
        V = self.function_space()
        on_facet = np.zeros(V.node_count, dtype=bool)
        on_facet[facet_nodes(V)] = True
        nodes = boundary_nodes(V, self.sub_domain)
        return nodes[on_facet[nodes]]

    @property
    def function_arg(self) -> Expr:
        return self.field()

    @function_arg.setter
    def function_arg(self, value: Any) -> None:
        V, value = self.function_space(), ufl.as_ufl(value)
        self.value, self._field, self._detector = value, value, None
        in_space = isinstance(value, Function) and value.function_space() == V
        if not (in_space or isinstance(value, ufl.classes.Zero)):
            self._field = Function(V)
            self._detector = ChangeDetector([value, mesh_of(V).coordinates], V.comm)

    def field(self) -> Expr:
        """Zero, or a Function in `V` that has the present value."""
        if self._detector is not None and self._detector.changed():
            self._evaluate()
        return self._field

    def normal_component(self) -> Expr:
        """What has the given flux as its integral over a facet."""
        return self.value

    def _evaluate(self) -> None:
        V = self.function_space()
        W = FunctionSpace(mesh_of(V), "RT", 1)
        tested = self.normal_component() * facet_signs(W)
        fluxes, velocity = assemble(tested * boundary_measure(V, self.sub_domain)), Function(W)
        velocity.dat.data_wo[:] = coefficient_per_flux(W) ** 2 * fluxes.dat.data_ro
        set_facet_fluxes(self._field, velocity)


class DisplacementBC(NormalBC):
    """Fix the displacement at the vertices of a boundary, and its flux through each facet."""

    @cached_property
    def nodes(self) -> np.ndarray:
        return boundary_nodes(self.function_space(), self.sub_domain)

    def normal_component(self) -> Expr:
        return ufl.dot(self.value, ufl.FacetNormal(mesh_of(self.function_space())))

    def _evaluate(self) -> None:
        set_vertex_values(self._field, self.value)
        super()._evaluate()


class SealedBC(DirichletBC):
    """Stop the flow through every boundary facet that is not in `sub_domain`, tagged or not."""

    @cached_property
    def nodes(self) -> np.ndarray:
        W = self.function_space()
        return np.setdiff1d(boundary_nodes(W, "on_boundary"), boundary_nodes(W, self.sub_domain))


class NodeBC(DirichletBC):
    """Fix some nodes, given by their local numbers with the halo included, in place of a tag."""

    def __init__(self, V: Space, value: Any, nodes: Any) -> None:
        super().__init__(V, value, ())
        self.sub_domain = self.nodes = np.asarray(nodes, dtype=V.cell_node_list.dtype)
