"""A problem's data as a graph: the fields that NumPy fills, with the rules that they follow."""

from functools import cached_property
from itertools import product

import numpy as np
import ufl
from firedrake import Constant, Function, FunctionSpace, TensorFunctionSpace, TestFunction
from numpy.typing import ArrayLike
from ufl.algorithms import expand_derivatives
from ufl.core.expr import Expr

from firedrake_biot._sparse import table
from firedrake_biot.model.edges import EdgedData, has_edges
from firedrake_biot.model.geometry import entries
from firedrake_biot.model.problem import BiotProblem
from firedrake_biot.model.spaces import Space
from firedrake_biot.model.values import functions_in, is_parameter, is_zero
from firedrake_biot.simulation.adjoint.graph import Graph
from firedrake_biot.simulation.adjoint.rules import Formula, Quantity, Refusal, Scratch, Sparse


class Twin(Graph):
    """A graph for one problem, which knows its wells, its edges and its medium's copies."""

    def __init__(self, problem: BiotProblem, scratch: Scratch) -> None:
        super().__init__()
        self.problem, self.mesh, self.scratch = problem, problem.mesh, scratch
        self.cells = problem.geometry.cells()
        self._slopes: list[EdgedData] = []
        self._fits = {data.fit: self._expanded_fit(data) for data in problem.edged}
        if (source := problem.well_source) is not None:
            quantity = []
            for well, cells, shares in source.shares:
                if functions_in([well.rate]):
                    quantity += self.in_cells(well.rate * self.marker(cells, shares))
            self.define(source.field, quantity, is_given=True)

    def forget_values(self) -> None:
        super().forget_values()
        for data in self._slopes:
            data.update()

    def formula(self, form: ufl.Form | int, scale: np.ndarray | float = 1.0) -> Quantity:
        """The coefficients of a linear form, which may be zero."""
        if not (isinstance(form, ufl.Form) and form.arguments()):
            return []
        return [Formula(self.scratch, self.followed(form), scale)]

    def followed(self, form: ufl.Form) -> ufl.Form:
        """Return a form in which the data with edges, and the medium's copies, have their rules."""
        if self._fits.keys() & set(form.coefficients()):
            form = ufl.replace(form, self._fits)
        for expression, copy in self.problem.medium.copies.items():
            if copy in form.coefficients() and copy not in self.definitions:
                self.define(copy, self.in_cells(expression), is_given=True)
        return form

    def number(self, integrand: Expr, measure: ufl.Measure, scale: float) -> Quantity:
        """An integral over the body, times a scale."""
        form = integrand * TestFunction(FunctionSpace(self.mesh, "R", 0)) * measure
        return self.formula(self.problem.geometry.weighted(form), scale)

    def cell_space(self, shape: tuple[int, ...]) -> Space:
        """The space of a tensor in each cell."""
        if shape:
            return TensorFunctionSpace(self.mesh, "DG", 0, shape=shape)
        return FunctionSpace(self.mesh, "DG", 0)

    def in_cells(self, expression: Expr) -> Quantity:
        """The value of an expression at each centroid."""
        tested = ufl.inner(expression, TestFunction(self.cell_space(expression.ufl_shape)))
        measure = self.problem.geometry.centroid_measure
        return self.formula(tested / ufl.CellVolume(self.mesh) * measure)

    def cell_field(self, expression: Expr) -> Function:
        """A field of those values. Such steps keep the kernels of derivatives small."""
        field = Function(self.cell_space(expression.ufl_shape))
        return self.define(field, self.in_cells(expression))

    def stored(self, scalars: np.ndarray) -> np.ndarray:
        """The same for an array of UFL scalars for one cell."""
        return entries(self.cell_field(as_tensor(scalars)))

    def table(self, values: np.ndarray) -> np.ndarray:
        """Some numbers of each owned cell, as UFL scalars for one."""
        field = Function(self.cell_space(values.shape[1:]))
        field.dat.data_wo[:] = values
        return entries(field)

    def marker(self, cells: np.ndarray, values: ArrayLike = 1.0) -> Function:
        """A field that is zero but in some owned cells."""
        field = Function(self.cell_space(()))
        field.dat.data[cells] = values
        return field

    def sparse(
        self,
        source: Function,
        rows: ArrayLike,
        columns: ArrayLike,
        values: ArrayLike,
        target: Space | int = 1,
    ) -> Quantity:
        """A matrix times a field: see `Sparse`. `target` is a space, or a count of numbers."""
        space, height = (None, target) if isinstance(target, int) else (target, target.dof_count)
        matrix = table(rows, columns, (height, source.function_space().dof_count), values)
        return [Sparse(self.scratch, source, matrix.astype(float), space)]

    @cached_property
    def size(self) -> float:
        """The volume of the body."""
        return self.mesh.comm.allreduce(self.cells.volumes.sum())

    def _expanded_fit(self, data: EdgedData) -> Expr:
        """The fit of some data, with its Taylor series in the numbers that they follow."""
        placing, functions = functions_in(data.edges), functions_in([data.value])
        numbers = [each for each in functions if is_parameter(each) and not each.ufl_shape]
        refusals: Quantity = [
            Refusal(
                placing,
                "A control moves an edge of a load or a boundary value, which has no derivative. "
                "Keep controls out of its conditions and extrema, or give it a smooth shape.",
            ),
            Refusal(
                [each for each in functions if each not in numbers],
                "A control that varies in space is part of a load or a boundary value with an edge "
                "inside a cell or a facet. Put the edge on the mesh, or make the control a number.",
                lambda: data.cuts_anywhere,
            ),
        ]
        self.define(data.fit, refusals, is_given=True)
        numbers, series = [each for each in numbers if each not in placing], data.fit
        for path in [*product(numbers), *product(numbers, numbers)]:
            slope, factor = data.value, 1 / len(path)
            for number in path:
                slope = expand_derivatives(ufl.derivative(slope, number, Constant(1.0)))
                factor *= number - data.copies[number]
                if is_zero(slope):
                    break
            else:
                slope = ufl.replace(slope, data.copies)
                if has_edges(slope):
                    self._slopes.append(data.for_value(slope))
                    slope = self._slopes[-1].integrand
                series = series + factor * (slope if slope.ufl_shape else ufl.as_vector([slope]))
        return series


def as_tensor(scalars: np.ndarray) -> Expr:
    """The inverse of `entries`."""
    return ufl.as_tensor(scalars[0].tolist()) if scalars.ndim > 1 else ufl.as_ufl(scalars[0])
