"""Materials laid out on a mesh: one value of each property in each cell."""

from collections.abc import Mapping
from dataclasses import fields
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import ufl
from firedrake import (
    Function,
    FunctionSpace,
    MeshGeometry,
    TensorFunctionSpace,
    TestFunction,
    assemble,
)
from ufl.algorithms.analysis import has_type

from firedrake_biot._compat import with_connected_halo
from firedrake_biot.errors import InputError
from firedrake_biot.mesh.tags import cell_tags
from firedrake_biot.model.material import Material, range_fault
from firedrake_biot.model.values import (
    ChangeDetector,
    as_expression,
    as_numbers,
    is_uniform,
    scalars,
    uniform_value,
    unpacked,
)

Materials: TypeAlias = Material | Mapping[Any, Material]
"""One material, or a material for each cell tag."""


class Coefficients(NamedTuple):
    """The coefficients of Biot's equations, as UFL expressions or as arrays over the cells.

    `resistivity` is the viscosity times the inverse of the permeability: always a tensor.
    """

    shear: Any
    lame: Any
    alpha: Any
    storage: Any
    resistivity: Any


def _coefficients(properties: Mapping[str, Any], resistivity: Any) -> Coefficients:
    young, poisson = properties["youngs_modulus"], properties["poisson_ratio"]
    return Coefficients(
        shear=young / (2 + 2 * poisson),
        lame=young * poisson / ((1 + poisson) * (1 - 2 * poisson)),
        alpha=properties["biot_coefficient"],
        storage=properties["storage"],
        resistivity=resistivity,
    )


def _has_point_values(field: Function) -> bool:
    element = field.ufl_element()
    is_lagrange = element.family() in ("Lagrange", "Discontinuous Lagrange")
    return is_lagrange and "integral" not in (element.variant() or "")


class Medium:
    """The materials of a mesh, as expressions that are constant in each cell.

    The expressions refer to the user's Constants and Functions, so forms follow changes to those.

    Attributes
    ----------
    properties
        An expression for each field of `Material`, with "storage" in place of "biot_modulus".
    """

    def __init__(self, mesh: MeshGeometry, materials: Materials) -> None:
        self.mesh = mesh
        self._cell_space = with_connected_halo(FunctionSpace(mesh, "DG", 0))
        with_connected_halo(mesh.coordinates.function_space())  # detectors of change exchange it
        self._materials, self._material_index = self._assign(materials)
        self.properties = {
            name: self._piecewise(name)
            for name in (
                field.name.replace("biot_modulus", "storage") for field in fields(Material)
            )
        }
        self._copies: dict[ufl.core.expr.Expr, Function] = {}
        self._detector = ChangeDetector([*self.properties.values(), mesh.coordinates], mesh.comm)
        self.arrays()

    @property
    def coefficients(self) -> Coefficients:
        """The coefficients in UFL."""
        permeability = self.properties["permeability"]
        identity = ufl.Identity(self.mesh.geometric_dimension)
        inverse = ufl.inv(permeability) if permeability.ufl_shape else identity / permeability
        return _coefficients(self.properties, self.properties["viscosity"] * inverse)

    def arrays(self) -> Coefficients:
        """Check the present values and return the coefficients of each cell, the halo included.

        The same object comes back for as long as nothing has changed.
        """
        if self._detector.changed():
            try:
                self._arrays = self._evaluate()
            except BaseException:
                self._detector.forget()
                raise
        return self._arrays

    def cell_values(self, expression: ufl.core.expr.Expr) -> np.ndarray:
        """Evaluate an expression that is constant in each cell, the halo included."""
        shape, cells = expression.ufl_shape, len(self._material_index)
        if is_uniform(expression):
            return np.broadcast_to(uniform_value(expression), (cells, *shape))
        field = expression
        if not self._is_cell_field(expression):
            field = self._cell_field(shape)
            tested = ufl.inner(expression, TestFunction(field.function_space()))
            means = assemble(tested / ufl.CellVolume(self.mesh) * ufl.dx(degree=0))
            field.dat.data_wo[:] = means.dat.data_ro
        return field.dat.data_ro_with_halos.reshape(cells, *shape).copy()

    def on_facets(self, expression: ufl.core.expr.Expr) -> ufl.core.expr.Expr:
        """Make a scalar of the properties fit for a facet integral, which cannot hold a cell mean.

        The result follows the material whenever `arrays` is called.
        """
        if not has_type(expression, ufl.classes.CellAvg):
            return expression
        if expression not in self._copies:
            self._copies[expression] = self._cell_field(())
            self._copies[expression].dat.data_wo_with_halos[:] = self.cell_values(expression)
        return self._copies[expression]

    def fluid_weights(self, gravity: ufl.core.expr.Expr | None, cells: np.ndarray) -> np.ndarray:
        """The weight of a unit volume of the fluid in some cells, a vector."""
        if gravity is None:
            return np.zeros((len(cells), self.mesh.geometric_dimension))
        density = self.cell_values(self.properties["fluid_density"])
        return density[cells, None] * self.cell_values(gravity)[cells]

    def _evaluate(self) -> Coefficients:
        values = {name: self.cell_values(value) for name, value in self.properties.items()}
        self._check(values)
        for expression, copy in self._copies.items():
            copy.dat.data_wo_with_halos[:] = self.cell_values(expression)
        permeability, viscosity = values["permeability"], values["viscosity"][:, None, None]
        if permeability.ndim == 1:
            inverse = np.eye(self.mesh.geometric_dimension) / permeability[:, None, None]
        else:
            inverse = np.linalg.inv(permeability)
        return _coefficients(values, viscosity * inverse)

    def _check(self, cell_values: Mapping[str, np.ndarray]) -> None:
        faults = []
        for name, values in cell_values.items():
            if name == "storage":
                with np.errstate(divide="ignore"):
                    name, values = "biot_modulus", 1 / (values + 0.0)
            # A field can stray at its nodes while its means stay in range.
            for index, material in enumerate(self._materials):
                field = getattr(material, name)
                if isinstance(field, Function) and _has_point_values(field):
                    nodes = field.cell_node_map().values_with_halo[self._material_index == index]
                    nodal = field.dat.data_ro_with_halos[nodes.ravel()]
                    faults.append(range_fault(name, unpacked(field, nodal)))
            faults.append(range_fault(name, values))
        self._raise_anywhere(next(filter(None, faults), None))

    def _raise_anywhere(self, fault: str | None) -> None:
        for message in filter(None, self.mesh.comm.allgather(fault)):
            raise InputError(message)

    def _assign(self, materials: Materials) -> tuple[list[Material], np.ndarray]:
        """Return the materials and, for each cell, the index of its own."""
        index = np.zeros(self.mesh.cell_set.total_size, dtype=np.int32)
        if isinstance(materials, Material):
            return [materials], index
        if not isinstance(materials, Mapping) or not all(
            isinstance(material, Material) for material in materials.values()
        ):
            raise InputError(
                f"material is {materials!r}. Give a Material, or a dict from cell tag to Material."
            )
        index -= 1
        fault = None
        for position, ids in enumerate(materials):
            subsets = map(self.mesh.cell_subset, cell_tags(self.mesh, ids))
            cells = np.concatenate([subset.indices for subset in subsets])
            if (taken := index[cells].max(initial=-1)) >= 0:
                fault = (
                    f"The cell tags {list(materials)[taken]!r} and {ids!r} share cells, which "
                    "would have two materials. Give each cell one."
                )
            index[cells] = position
        self._raise_anywhere(fault)
        if bare := self.mesh.comm.allreduce(int((index[: self.mesh.cell_set.size] < 0).sum())):
            raise InputError(
                f"{bare} cells have no material: they are in none of the cell tags "
                f"{list(materials)}. Give a material for every cell tag, and tag every cell."
            )
        return list(materials.values()), index

    def _piecewise(self, name: str) -> ufl.core.expr.Expr:
        """Join the materials' values of one property."""
        values: list[Any] = [
            1 / material.biot_modulus if name == "storage" else getattr(material, name)  # type: ignore[operator]
            for material in self._materials
        ]
        pieces = [as_expression(value, name) for value in values]
        shape = max(piece.ufl_shape for piece in pieces)
        self._check_pieces(name, pieces)
        if all(as_numbers(value) is not None for value in values):
            # Numbers go into a field, so that one compiled kernel serves any set of materials.
            unit = np.eye(*shape) if shape else 1.0
            table = np.array([value if np.ndim(value) else value * unit for value in values])
            field = self._cell_field(shape)
            field.dat.data_wo_with_halos[:] = table[self._material_index]
            return field
        pieces = [self._cell_mean(piece) for piece in pieces]
        if shape:
            pieces = [
                piece if piece.ufl_shape else piece * ufl.Identity(shape[0]) for piece in pieces
            ]
        joined = pieces[0]
        for index, piece in enumerate(pieces[1:], 1):
            joined = ufl.conditional(self._marker > index - 0.5, piece, joined)
        return joined

    def _check_pieces(self, name: str, pieces: list[ufl.core.expr.Expr]) -> None:
        dim = self.mesh.geometric_dimension
        for piece in pieces:
            if piece.ufl_shape not in ((), (dim, dim)):
                raise InputError(
                    f"{name} has shape {piece.ufl_shape} on a {dim}D mesh. "
                    f"Give a scalar or a {dim} x {dim} tensor."
                )
            if any(domain is not self.mesh for domain in ufl.domain.extract_domains(piece)):
                raise InputError(
                    f"{name} is defined on another mesh than the problem. With a hierarchy, "
                    "define it on the finest mesh."
                )

    @cached_property
    def _marker(self) -> Function:
        marker = self._cell_field(())
        marker.dat.data_wo_with_halos[:] = self._material_index
        return marker

    def _cell_mean(self, expression: ufl.core.expr.Expr) -> ufl.core.expr.Expr:
        if is_uniform(expression) or self._is_cell_field(expression):
            return expression
        # One by one, because a cell mean of a uniform component cannot be compiled.
        means = [each if is_uniform(each) else ufl.cell_avg(each) for each in scalars(expression)]
        if not expression.ufl_shape:
            return means[0]
        dim = self.mesh.geometric_dimension
        return ufl.as_matrix([means[row * dim : (row + 1) * dim] for row in range(dim)])

    def _cell_field(self, shape: tuple[int, ...]) -> Function:
        if not shape:
            return Function(self._cell_space)
        return Function(TensorFunctionSpace(self.mesh, "DG", 0, shape=shape))

    @staticmethod
    def _is_cell_field(expression: ufl.core.expr.Expr) -> bool:
        if not isinstance(expression, Function):
            return False
        element = expression.ufl_element()
        return (
            element.family() == "Discontinuous Lagrange"
            and element.degree() == 0
            and expression.function_space().block_size == np.prod(expression.ufl_shape)
        )
