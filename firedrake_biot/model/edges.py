"""Data with an edge: a jump or a kink that may fall inside a facet or a cell.

A quadrature rule misjudges such data, or misses them altogether. So the facets or cells that an
edge crosses are cut along it, and there the data give way to the polynomial that has their moments.
"""

import warnings
from collections.abc import Iterator
from functools import partial, reduce
from itertools import combinations_with_replacement

import numpy as np
import ufl
from firedrake import Constant, Function, FunctionSpace, MeshGeometry, VectorFunctionSpace
from ufl import classes
from ufl.checks import is_cellwise_constant
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_post_traversal

from firedrake_biot.model.cells import Cells, Facets
from firedrake_biot.model.dirichlet import Tags
from firedrake_biot.model.pointwise import Evaluator, Points, can_evaluate
from firedrake_biot.model.shards import Shards, cut
from firedrake_biot.model.spaces import data_degree, mean_rule
from firedrake_biot.model.values import ChangeDetector, in_order, own, scalars, variables

_COMPARISONS = (classes.LT, classes.LE, classes.GT, classes.GE, classes.MinValue, classes.MaxValue)
_TOLERANCE = 0.01  # of the integral of the data's size
_MOST_SHARDS = 400_000  # on a rank, beyond 20 for each facet or cell
_BATCH = 10_000  # shards that are evaluated at once
_ADVICE = "Put its edges on those of the cells, or give it as a Function."


def has_edges(value: Expr) -> bool:
    """Say whether a value holds a conditional, an extremum or a modulus that can turn in a cell."""
    return bool(_switches([value]))


def _switches(expressions: list[Expr]) -> list[tuple[Expr, ...]]:
    """The operands of each comparison, or the one of a modulus, with inner ones first."""
    nodes = (node for expression in expressions for node in unique_post_traversal(expression))
    turning = (node for node in nodes if isinstance(node, (*_COMPARISONS, classes.Abs)))
    return list({node.ufl_operands: 0 for node in turning if not is_cellwise_constant(node)})


def _blank_like(variable: Constant | Function) -> Constant | Function:
    if isinstance(variable, Function):
        return Function(variable.function_space())
    return Constant(np.zeros(variable.ufl_shape))


class EdgedData:
    """A scalar or a vector that `has_edges`, made fit for the usual quadrature.

    Parameters
    ----------
    tags
        The facets on which it is integrated, or None for the cells.
    degree
        That of the polynomials against which its integral must be right.

    Attributes
    ----------
    integrand
        What to integrate in place of `value`. If the data change, it is `value` itself until the
        next `update`.
    is_cut, fit
        Fields that are one where an edge crosses, and the polynomials there, always as a vector.
    cuts_anywhere
        Whether an edge crosses a facet or a cell, on any rank.
    copies
        The values that the data's Constants and Functions had at the last `update`.
    """

    def __init__(
        self, value: Expr, name: str, mesh: MeshGeometry, tags: Tags | None, degree: int
    ) -> None:
        self._name, self._mesh, self._tags, self._degree = name, mesh, tags, degree
        self.value, self._scalars = value, scalars(value)
        self._detector = ChangeDetector([value, mesh.coordinates], mesh.comm)
        family = "DG" if tags is None else "HDiv Trace"
        self.is_cut = own(Function(FunctionSpace(mesh, family, 0)))
        self.fit = own(Function(VectorFunctionSpace(mesh, family, degree, dim=len(self._scalars))))
        self.copies = {each: own(_blank_like(each)) for each in in_order(variables([value]))}
        current = [
            ufl.le(ufl.inner(each - copy, each - copy), 1e-24 * ufl.inner(copy, copy))
            for each, copy in self.copies.items()
        ]
        fit = self.fit if value.ufl_shape else self.fit[0]
        self.integrand = ufl.conditional(reduce(ufl.And, current, self.is_cut > 0.5), fit, value)
        self.cuts_anywhere = False
        self.update()

    @property
    def edges(self) -> list[Expr]:
        """The expressions that say where the edges lie."""
        return [side for sides in _switches([self.value]) for side in sides]

    def for_value(self, value: Expr) -> "EdgedData":
        """The same treatment of another value."""
        return EdgedData(value, self._name, self._mesh, self._tags, self._degree)

    def update(self) -> None:
        """Follow the present data."""
        self._detector.follow(self._refit)

    def _refit(self) -> None:
        if not all(map(can_evaluate, self._scalars)):
            self._warn("holds a quantity that exists only in integrals")
            return
        region = _Region(self._mesh, self._tags, self._scalars)
        for straightness in 2.0 ** -np.arange(4, 16):
            shards, doubt, is_spent = region.cut(straightness)
            parents, moments, size, spread = region.integrate(shards, self._degree)
            sums = np.array([(doubt * spread) @ region.sizes, size @ region.sizes, is_spent])
            error, total, is_spent = self._mesh.comm.allreduce(sums)
            if is_spent or not error > _TOLERANCE * total:
                break
        if error > _TOLERANCE * total or (is_spent and not total):
            self._warn("has edges that are too intricate for the mesh")
        self.is_cut.zero()
        self.cuts_anywhere = bool(self._mesh.comm.allreduce(len(parents)))
        if self.cuts_anywhere:
            region.write(self.is_cut, parents, np.ones((len(parents), 1, 1)))
            region.write(self.fit, parents, moments)
        for variable, copy in self.copies.items():
            copy.dat.data_wo[...] = variable.dat.data_ro

    def _warn(self, cause: str) -> None:
        warnings.warn(
            f"{self._name} {cause}, so its integral may err by more than {_TOLERANCE:.0%}. "
            + _ADVICE,
            stacklevel=2,
        )


class _Region:
    """A rank's own cells or tagged facets, the parents of `Shards`, and some data on them."""

    def __init__(self, mesh: MeshGeometry, tags: Tags | None, data: list[Expr]) -> None:
        self._mesh, self._data, self._evaluate = mesh, data, Evaluator(mesh, data)
        dim = mesh.geometric_dimension
        self._reference = np.eye(dim + 1)[:, 1:]
        self._normals = None
        if tags is None:
            cells = Cells(mesh)
            self._dim, self._cells, self.sizes = dim, cells.indices, cells.sizes
            self._sides, self._frames = np.zeros_like(cells.indices), self._reference[None]
        else:
            facets = Facets.tagged(mesh, tags)
            self._dim, self._cells, self.sizes = dim - 1, facets.cells.indices, facets.sizes
            self._sides, self._normals = facets.sides, facets.normals
            self._frames = np.array([np.delete(self._reference, i, 0) for i in range(dim + 1)])
        self._whole = Shards.whole(len(self._cells), self._dim)

    def cut(self, straightness: float) -> tuple[Shards, np.ndarray, bool]:
        """Return the shards, each parent's share in doubt, and whether the shards ran out."""
        shards, doubt = self._whole, np.zeros(len(self._whole))
        most = _MOST_SHARDS + 20 * len(shards)
        # A facet that lies in an edge has only rounding on it, so the scale comes from its cell.
        shape = (len(shards), *self._reference.shape)
        vertices = Points(self._cells, np.broadcast_to(self._reference, shape), self._normals)
        for sides in _switches(self._data):
            scale = sum(abs(self._evaluate(side, vertices)) for side in sides)
            noise = 1e-13 * np.nan_to_num(scale, posinf=0).max(axis=1)
            shards, wrong = cut(shards, partial(self._level, sides), noise, straightness, most)
            doubt += wrong
        return shards, doubt, len(shards) > most / 2

    def integrate(self, shards: Shards, degree: int) -> tuple[np.ndarray, ...]:
        """Integrate the data over the parents that are in several shards.

        Returns
        -------
        parents, moments
            Those parents, and their means of the data times each of the `_monomials`.
        size, spread
            For all parents, about the mean of the data's size, and the range of the data.
        """
        count = len(self._whole)
        is_cut = np.bincount(shards.parents, minlength=count) > 1
        parents, size = np.flatnonzero(is_cut), np.zeros(count)
        points, weights = mean_rule(self._dim, data_degree(self._mesh) + degree)
        centre = (weights @ points)[None]
        for batch in _batches(self._whole[~is_cut]):
            size[batch.parents] = np.linalg.norm(self._values(batch, centre)[:, 0], axis=1)
        moments = np.zeros((len(parents), _monomials(centre, degree).size, len(self._data)))
        least, greatest = (np.full((count, len(self._data)), end) for end in (np.inf, -np.inf))
        for batch in _batches(shards[is_cut[shards.parents]]):
            values = self._values(batch, points)
            weighted = values * (batch.shares[:, None] * weights)[:, :, None]
            tested = _monomials(points @ batch.corners, degree).swapaxes(1, 2) @ weighted
            np.add.at(moments, np.searchsorted(parents, batch.parents), tested)
            np.add.at(size, batch.parents, np.linalg.norm(weighted, axis=2).sum(axis=1))
            np.minimum.at(least, batch.parents, values.min(axis=1))
            np.maximum.at(greatest, batch.parents, values.max(axis=1))
        return parents, moments, size, np.where(is_cut, (greatest - least).max(axis=1), 0)

    def write(self, field: Function, parents: np.ndarray, moments: np.ndarray) -> None:
        """Give a field, in some parents, the polynomials that have some moments."""
        space = field.function_space()
        element, degree = space.finat_element.fiat_equivalent, space.ufl_element().degree()
        nodes = np.array([next(iter(node.get_point_dict())) for node in element.dual_basis()])
        points, weights = mean_rule(self._dim, 2 * degree)
        basis, data = _monomials(points, degree), field.dat.data
        coefficients = np.linalg.inv(basis.T * weights @ basis) @ moments
        for side, local in element.entity_dofs()[self._dim].items():
            barycentric = np.column_stack([1 - nodes[local].sum(axis=1), nodes[local]])
            if self._normals is not None:
                barycentric = np.delete(barycentric, side, axis=1)
            chosen = self._sides[parents] == side
            rows = space.cell_node_list[self._cells[parents[chosen]]][:, local]
            values, owned = _monomials(barycentric, degree) @ coefficients[chosen], rows < len(data)
            data[rows[owned]] = values[owned].reshape(-1, *data.shape[1:])

    def _level(self, sides: tuple[Expr, ...], shards: Shards, points: np.ndarray) -> np.ndarray:
        levels = [np.zeros((0, len(points)))]
        for batch in _batches(shards):
            # The corners of a shard lie on earlier edges, where a comparison could go either way.
            placed = self._place(batch, points)
            first, *others = (self._evaluate(side, placed, one_branch=True) for side in sides)
            levels.append(first - sum(others))
        return np.concatenate(levels)

    def _values(self, shards: Shards, points: np.ndarray) -> np.ndarray:
        placed = self._place(shards, points)
        return np.stack([self._evaluate(each, placed) for each in self._data], axis=-1)

    def _place(self, shards: Shards, points: np.ndarray) -> Points:
        parents = shards.parents
        reference = points @ (shards.corners @ self._frames[self._sides[parents]])
        normals = None if self._normals is None else self._normals[parents]
        return Points(self._cells[parents], reference, normals)


def _batches(shards: Shards) -> Iterator[Shards]:
    return (shards[start : start + _BATCH] for start in range(0, len(shards), _BATCH))


def _monomials(barycentric: np.ndarray, degree: int) -> np.ndarray:
    """A basis of the polynomials of some degree, along the last axis."""
    factors = combinations_with_replacement(range(barycentric.shape[-1]), degree)
    return np.stack([barycentric[..., list(each)].prod(axis=-1) for each in factors], axis=-1)
