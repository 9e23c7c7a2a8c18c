"""UFL expressions at points that are known only at run time, which no form can be compiled for."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from firedrake import Function, FunctionSpace, MeshGeometry
from scipy.special import erf
from ufl import classes
from ufl.algorithms import estimate_total_polynomial_degree
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_pre_traversal

from firedrake_biot.model.values import is_uniform, uniform_value

_OPERATORS: dict[type, Callable[..., np.ndarray]] = {
    classes.Sum: np.add,
    classes.Product: np.multiply,
    classes.Division: np.divide,
    classes.Power: np.power,
    classes.Abs: np.abs,
    classes.MinValue: np.minimum,
    classes.MaxValue: np.maximum,
    classes.Conditional: np.where,
    classes.LT: np.less,
    classes.LE: np.less_equal,
    classes.GT: np.greater,
    classes.GE: np.greater_equal,
    classes.EQ: np.equal,
    classes.NE: np.not_equal,
    classes.AndCondition: np.logical_and,
    classes.OrCondition: np.logical_or,
    classes.NotCondition: np.logical_not,
    classes.Sqrt: np.sqrt,
    classes.Exp: np.exp,
    classes.Ln: np.log,
    classes.Cos: np.cos,
    classes.Sin: np.sin,
    classes.Tan: np.tan,
    classes.Cosh: np.cosh,
    classes.Sinh: np.sinh,
    classes.Tanh: np.tanh,
    classes.Acos: np.arccos,
    classes.Asin: np.arcsin,
    classes.Atan: np.arctan,
    classes.Atan2: np.arctan2,
    classes.Erf: erf,
    classes.Conj: np.conj,
    classes.Real: np.real,
    classes.Variable: lambda value, label: value,
    classes.Label: lambda: np.zeros(()),
}
_ONLY_IN_INTEGRALS = (classes.GeometricFacetQuantity, classes.CellAvg, classes.FacetAvg)


class Points(NamedTuple):
    """Rows of points, each row in one cell.

    Attributes
    ----------
    cells
        The cell of each row.
    reference
        The coordinates on the reference cell, by row, point and axis.
    normals
        The normal of each row's facet, or None if the points are not on facets.
    """

    cells: np.ndarray
    reference: np.ndarray
    normals: np.ndarray | None


def can_evaluate(expression: Expr) -> bool:
    """Say whether an expression has a value at a point, outside any integral."""
    return not any(
        isinstance(node, _ONLY_IN_INTEGRALS) and not isinstance(node, classes.FacetNormal)
        for node in unique_pre_traversal(expression)
    )


class Evaluator:
    """Evaluate `scalars` with NumPy, for as long as their data hold. Making one is collective."""

    def __init__(self, mesh: MeshGeometry, expressions: list[Expr]) -> None:
        self._vertices = mesh.coordinates.function_space().cell_node_list
        self._coordinates = mesh.coordinates.dat.data_ro_with_halos
        self._leaves: dict[Expr, Callable[[Points], np.ndarray]] = {}
        for expression in expressions:
            self._prepare(mesh, expression)

    def __call__(self, expression: Expr, points: Points, one_branch: bool = False) -> np.ndarray:
        """Return the values by row and point, of one of the expressions or of a part of one.

        With `one_branch`, all of a row takes the branches that hold at its last point.
        """
        known: dict[Expr, np.ndarray] = {}

        def evaluate(node: Expr) -> np.ndarray:
            if node not in known:
                if node in self._leaves:
                    known[node] = self._leaves[node](points)
                else:
                    known[node] = _OPERATORS[type(node)](*map(evaluate, node.ufl_operands))
                if one_branch and isinstance(node, classes.Condition) and known[node].ndim:
                    known[node] = known[node][:, -1:]
            return known[node]

        with np.errstate(all="ignore"):  # a branch that is not taken may be undefined
            values = evaluate(expression)
        known.clear()  # the closure refers to itself, and would keep these until a collection
        return np.broadcast_to(values, points.reference.shape[:2])

    def _prepare(self, mesh: MeshGeometry, node: Expr) -> None:
        if type(node) in _OPERATORS:
            for operand in node.ufl_operands:
                self._prepare(mesh, operand)
        elif node not in self._leaves:
            self._leaves[node] = self._leaf(mesh, node)

    def _leaf(self, mesh: MeshGeometry, node: Expr) -> Callable[[Points], np.ndarray]:
        if is_uniform(node):
            value = uniform_value(node)
            return lambda points: value
        if isinstance(node, classes.Indexed):
            whole, (axis, *_) = node.ufl_operands
            if isinstance(whole, classes.SpatialCoordinate):
                coordinate, vertices = self._coordinates[:, int(axis)], self._vertices
                return lambda points: _linear(coordinate[vertices[points.cells]], points)
            if isinstance(whole, classes.FacetNormal):
                return lambda points: np.asarray(points.normals)[:, int(axis), None]
        return _polynomial(mesh, node)


def _linear(at_vertices: np.ndarray, points: Points) -> np.ndarray:
    rises = at_vertices[:, 1:] - at_vertices[:, :1]
    return at_vertices[:, :1] + (points.reference @ rises[:, :, None])[:, :, 0]


def _polynomial(mesh: MeshGeometry, node: Expr) -> Callable[[Points], np.ndarray]:
    """Leave a Function, or whatever else NumPy has no name for, to Firedrake to interpolate."""
    space = FunctionSpace(mesh, "DG", min(estimate_total_polynomial_degree(node), 6))
    nodal = Function(space).interpolate(node).dat.data_ro
    element, dim = space.finat_element.fiat_equivalent, mesh.geometric_dimension

    def evaluate(points: Points) -> np.ndarray:
        basis = element.tabulate(0, points.reference.reshape(-1, dim))[(0,) * dim]
        basis = basis.reshape(len(basis), *points.reference.shape[:2])
        return np.einsum("brp,rb->rp", basis, nodal[space.cell_node_list[points.cells]])

    return evaluate
