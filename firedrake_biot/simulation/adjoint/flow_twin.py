"""The flow within a cell, in UFL, by the very code that reckons it on arrays."""

from functools import cached_property

import numpy as np
import ufl
from firedrake import Function, FunctionSpace, TestFunction

from firedrake_biot.model.cells import Cells, Simplices
from firedrake_biot.model.drag import DragShape, symbolic_shape
from firedrake_biot.model.drains import EliminatedFlows
from firedrake_biot.model.geometry import entries
from firedrake_biot.model.spaces import data_degree, facet_nodes
from firedrake_biot.simulation.adjoint.twin import Twin, as_tensor
from firedrake_biot.simulation.results.local_fields import LocalFields


class _SymbolicCells(Cells):
    """One cell that stands for all."""

    def __init__(self, twin: Twin) -> None:
        self.dim, cells = twin.cells.dim, twin.cells
        for name in ("centres", "offsets", "gradients", "to_facets", "volumes"):
            setattr(self, name, twin.table(getattr(cells, name)))
        self.flow = Simplices(self.offsets, self.gradients, self.volumes)
        if twin.problem.geometry.is_axisymmetric:
            self.flow = Simplices(*map(twin.table, cells.flow))


class _SymbolicFields(LocalFields):
    """The members of `LocalFields` that concern the flow."""

    def __init__(self, flow: "FlowTwin", outflows: Function) -> None:
        self.cells, self.pressure, self.outflows = flow.cells, flow.pressure, entries(outflows)
        self._resistivity, self._drag = entries(flow.resistivity), flow.shape
        self.fluid_weights = flow.weights


class FlowTwin:
    """The flow of a state in a `Twin`, to which it adds the drains."""

    def __init__(self, twin: Twin, flux: Function, pressure: Function, drag: str) -> None:
        self._twin, self._problem, self._drag = twin, twin.problem, drag
        self._flux, self.pressure = flux, entries(pressure)
        if (drains := twin.problem.drains) is not None:
            for field, term in zip(drains.fields, self._drains.terms(), strict=True):
                twin.define(field, twin.in_cells(as_tensor(term)), is_given=True)

    def outflows(self, flowing: bool) -> Function:
        """`LocalFields.outflows`, as a field."""
        return self._with_drains if flowing and self._problem.drains else self._through_facets

    def fields(self, flowing: bool) -> LocalFields:
        """The flow and the pressure within a cell."""
        return _SymbolicFields(self, self.outflows(flowing))

    @cached_property
    def cells(self) -> Cells:
        """The shape of a cell."""
        return _SymbolicCells(self._twin)

    @cached_property
    def resistivity(self) -> Function:
        """That of the medium."""
        return self._twin.cell_field(self._problem.medium.coefficients.resistivity)

    @cached_property
    def shape(self) -> DragShape:
        """The terms of the drag."""
        shape = symbolic_shape(self.cells.flow, self.resistivity, self._drag)
        if self._drag == "plain":
            return shape
        terms = self._twin.stored(np.column_stack(shape))
        return DragShape(terms[:, :-2], terms[:, -2], terms[:, -1])

    @cached_property
    def weights(self) -> np.ndarray:
        """The weight of a unit volume of the fluid."""
        if (gravity := self._problem.gravity) is None:
            return np.zeros((1, self.cells.dim))
        return self._twin.stored(
            entries(self._problem.medium.properties["fluid_density"] * gravity)
        )

    @cached_property
    def _through_facets(self) -> Function:
        twin, W = self._twin, self._flux.function_space()
        space, unit = twin.cell_space((twin.cells.dim + 1,)), Function(W.collapse())
        unit.dat.data_wo_with_halos[:] = 1
        factors, nodes = twin.cells.outflows(unit), facet_nodes(W)[twin.cells.indices]
        rows = np.arange(nodes.size).reshape(nodes.shape)
        return twin.define(Function(space), twin.sparse(self._flux, rows, nodes, factors, space))

    @cached_property
    def _with_drains(self) -> Function:
        others = entries(self._through_facets)
        return self._twin.cell_field(
            as_tensor(others + self._drains.outflows(others, self.pressure))
        )

    @cached_property
    def _drains(self) -> EliminatedFlows:
        twin, drains = self._twin, self._problem.drains
        assert drains is not None
        width = twin.cells.dim + 1
        space, traces = twin.cell_space((width,)), FunctionSpace(twin.mesh, "HDiv Trace", 0)
        means = []
        for value, tags, facets in drains.parts:
            dS = ufl.dS(tags, domain=twin.mesh, degree=data_degree(twin.mesh))
            form = self._problem.geometry.weighted(ufl.avg(value * TestFunction(traces)) * dS)
            integrals = twin.define(Function(traces), twin.formula(form))
            means += twin.sparse(
                integrals, facets.keys, facets.nodes(traces), 1 / facets.areas, space
            )

        def invert(matrices: np.ndarray) -> np.ndarray:
            return entries(twin.cell_field(ufl.inv(twin.cell_field(as_tensor(matrices)))))

        return EliminatedFlows(
            self.cells,
            self.shape,
            entries(self.resistivity),
            twin.table(drains.facets.marked_in(twin.cells.indices)),
            entries(twin.define(Function(space), means)),
            self.weights,
            invert,
        )
