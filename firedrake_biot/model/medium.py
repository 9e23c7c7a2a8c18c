"""Materials laid out on a mesh: one value of each property in each cell."""

from collections.abc import Mapping
from functools import cached_property, reduce
from typing import Any, TypeAlias

import numpy as np
import ufl
from firedrake import Function, FunctionSpace, MeshGeometry, TestFunction, assemble
from mpi4py import MPI
from ufl.algorithms.analysis import has_type
from ufl.core.expr import Expr

from firedrake_biot._compat import with_connected_halo
from firedrake_biot.errors import InputError
from firedrake_biot.mesh.arrays import space_of_shape
from firedrake_biot.mesh.tags import cell_tags
from firedrake_biot.model.cells import largest_at_vertices
from firedrake_biot.model.geometry import Geometry, resized
from firedrake_biot.model.law import Coefficients, Moduli, isotropic_stiffness, voigt_stress
from firedrake_biot.model.material import PROPERTIES, Material
from firedrake_biot.model.nonlinear import NonlinearLaws
from firedrake_biot.model.pieces import Pieces
from firedrake_biot.model.ranges import out_of_plane_fault, range_fault
from firedrake_biot.model.values import (
    ChangeDetector,
    as_expression,
    as_numbers,
    check_on_mesh,
    is_uniform,
    own,
    scalars,
    uniform_value,
    unpacked,
)

Materials: TypeAlias = Material | Mapping[Any, Material]
"""One material, or a material for each cell tag."""


def _coefficients(properties: Mapping[str, Any], alpha: Any, resistivity: Any) -> Coefficients:
    shear, lame = Moduli.of(properties["youngs_modulus"], properties["poisson_ratio"])
    return Coefficients(shear, lame, alpha, properties["storage"], resistivity)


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
        An expression for each of `PROPERTIES`, with "storage" in place of "biot_modulus".
    stiffness, stiffness_values
        The 6 x 6 matrix of the materials' laws, or None if all have the isotropic one, and its
        values in the cells at the last call of `arrays`.
    is_porous, has_solid
        Whether each cell has pores, the halo included, and whether any material has none.
    laws
        Those of the materials that follow the state, or None. Everything else here is linear: for
        such materials it has the values that a solver last gave to their stand-ins.
    copies
        The field that `on_facets` gives for each expression.
    """

    def __init__(
        self, mesh: MeshGeometry, materials: Materials, geometry: Geometry | None = None
    ) -> None:
        self.mesh, self.geometry = mesh, geometry or Geometry(mesh)
        # The properties and the coordinates are soon exchanged, and the mesh keeps these halos.
        with_connected_halo(FunctionSpace(mesh, "DG", 0))
        with_connected_halo(mesh.coordinates.function_space())
        self._materials, self._material_index = self._assign(materials)
        self.laws: NonlinearLaws | None = None
        if not all(material.is_linear for material in self._materials):
            self.laws = NonlinearLaws(mesh, self._materials, self._material_index)
            self._materials = self.laws.stand_ins
        porous = np.array([material.is_porous for material in self._materials])
        self.is_porous, self.has_solid = porous[self._material_index], not porous.all()
        names = (name.replace("biot_modulus", "storage") for name in PROPERTIES)
        self.properties = {name: self._property(name) for name in names}
        self.stiffness = self._stiffness()
        self.copies: dict[Expr, Function] = {}
        self._detector = ChangeDetector([*self.expressions(), mesh.coordinates], mesh.comm)
        self.arrays()

    def expressions(self) -> list[Expr]:
        """All its data in UFL."""
        return [*self.properties.values(), *([] if self.stiffness is None else [self.stiffness])]

    @property
    def is_isotropic(self) -> bool:
        """Whether the solid is isotropic by its very form, in stiffness and in coupling."""
        return self.stiffness is None and not self.properties["biot_coefficient"].ufl_shape

    @property
    def moduli(self) -> Moduli:
        """The moduli of the isotropic solid, in UFL."""
        return Moduli.of(self.properties["youngs_modulus"], self.properties["poisson_ratio"])

    @property
    def coefficients(self) -> Coefficients:
        """The coefficients in UFL. `alpha` may be a tensor."""
        properties, dim = self.properties, self.geometry.dim
        if (permeability := properties["permeability"]).ufl_shape:
            inverse = ufl.inv(resized(permeability, dim))
        else:
            inverse = ufl.Identity(dim) / permeability
        alpha = properties["biot_coefficient"]
        return _coefficients(properties, alpha, properties["viscosity"] * inverse)

    def arrays(self) -> Coefficients:
        """Check the present values and return the coefficients of each cell, the halo included.

        They are those of an isotropic solid near the true one. The same object comes back for as
        long as nothing has changed.
        """
        self._detector.follow(self._evaluate)
        return self._arrays

    def in_pores(self, expression: Expr) -> Expr:
        """An expression in the porous cells, and zero in the others."""
        return self._porosity_marker * expression if self.has_solid else expression

    @cached_property
    def fluid_pieces(self) -> Pieces:
        """The pieces within which fluid can flow. Any solid with no pores is the last."""
        return Pieces(
            self.mesh, self.is_porous[: self.mesh.cell_set.size] if self.has_solid else None
        )

    def porous_cells_around(self, cells: np.ndarray) -> np.ndarray:
        """The owned cells with pores that share a vertex with any of some cells, of any rank."""
        vertices = self.mesh.coordinates.cell_node_map().values
        is_marked = largest_at_vertices(self.mesh, vertices[cells], 1) > 0
        touches = reduce(np.logical_or, is_marked[vertices].T)
        return np.flatnonzero(touches & self.is_porous[: len(vertices)])

    def stress(self, strain: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """The effective stress that a 3 x 3 strain gives in each of some cells."""
        material = self.arrays()
        if self.stiffness is not None:
            return voigt_stress(self.stiffness_values[cells], strain)
        moduli = Moduli(material.shear[cells, None, None], material.lame[cells, None, None])
        return moduli.stress(strain)

    def biot_tensors(self, cells: np.ndarray) -> np.ndarray:
        """The Biot coefficient of some cells, 3 x 3."""
        self.arrays()
        alpha = self._alpha_values[cells]
        return alpha if alpha.ndim > 1 else alpha[:, None, None] * np.eye(3)

    def cell_values(self, expression: Expr) -> np.ndarray:
        """Evaluate an expression that is constant in each cell, the halo included."""
        shape, cells = expression.ufl_shape, len(self._material_index)
        if is_uniform(expression):
            return np.broadcast_to(uniform_value(expression), (cells, *shape))
        field = expression
        if not self._is_cell_field(expression):
            field = self._cell_field(shape)
            tested = ufl.inner(expression, TestFunction(field.function_space()))
            means = assemble(tested / ufl.CellVolume(self.mesh) * self.geometry.centroid_measure)
            field.dat.data_wo[:] = means.dat.data_ro
        return field.dat.data_ro_with_halos.reshape(cells, *shape).copy()

    def on_facets(self, expression: Expr) -> Expr:
        """Make what is constant in each cell fit for a facet integral, which has no cell mean.

        The result follows the material whenever `arrays` is called.
        """
        if not has_type(expression, ufl.classes.CellAvg) and expression is not self.stiffness:
            return expression
        if expression not in self.copies:
            self.copies[expression] = self._cell_field(expression.ufl_shape)
            self.copies[expression].dat.data_wo_with_halos[:] = self.cell_values(expression)
        return self.copies[expression]

    def fluid_weights(self, gravity: Expr | None, cells: np.ndarray) -> np.ndarray:
        """The weight of a unit volume of the fluid in some cells, a vector."""
        if gravity is None:
            return np.zeros((len(cells), self.mesh.geometric_dimension))
        density = self.cell_values(self.properties["fluid_density"])
        return density[cells, None] * self.cell_values(gravity)[cells]

    def _evaluate(self) -> None:
        values = {name: self.cell_values(value) for name, value in self.properties.items()}
        if self.stiffness is not None:
            values["stiffness"] = self.stiffness_values = self.cell_values(self.stiffness)
        self._check(values)
        for expression, copy in self.copies.items():
            copy.dat.data_wo_with_halos[:] = self.cell_values(expression)
        dim, permeability = self.geometry.dim, values["permeability"]
        if permeability.ndim == 1:
            inverse = np.eye(dim) / permeability[:, None, None]
        else:
            inverse = np.linalg.inv(permeability[:, :dim, :dim])
        alpha = self._alpha_values = values["biot_coefficient"]
        if alpha.ndim > 1:
            alpha = np.einsum("cii->c", alpha[:, :dim, :dim]) / dim
        resistivity = values["viscosity"][:, None, None] * inverse
        if self.has_solid:  # nothing flows there, so any value is right, and a usual one harmless
            sizes = np.einsum("cii->c", resistivity[self.is_porous]) / dim
            usual = self.mesh.comm.allreduce(sizes.max(initial=0), MPI.MAX) or 1.0
            resistivity[~self.is_porous] = usual * np.eye(dim)
        self._arrays = _coefficients(values, alpha, resistivity)

    def _check(self, cell_values: Mapping[str, np.ndarray]) -> None:
        faults = []
        for name, values in cell_values.items():
            if name == "storage":
                with np.errstate(divide="ignore"):
                    name, values = "biot_modulus", 1 / (values + 0.0)
            # A field can stray at its nodes while its means stay in range.
            for index, material in enumerate(self._materials):
                field = getattr(material, name, None)
                if isinstance(field, Function) and _has_point_values(field):
                    nodes = field.cell_node_map().values_with_halo[self._material_index == index]
                    nodal = field.dat.data_ro_with_halos[nodes.ravel()]
                    faults.append(range_fault(name, unpacked(field, nodal)))
            faults.append(range_fault(name, values))
            if self.geometry.dim == 2:
                faults.append(out_of_plane_fault(name, values, self.geometry.strain_size))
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

    def _property(self, name: str) -> Expr:
        """Join the materials' values of one property."""
        values: list[Any] = [
            1 / material.biot_modulus if name == "storage" else getattr(material, name)  # type: ignore[operator]
            for material in self._materials
        ]
        pieces = [as_expression(value, name) for value in values]
        shape, dim = max(piece.ufl_shape for piece in pieces), self.geometry.dim
        sizes = (dim, self.geometry.strain_size) if name == "permeability" else (3, 3)
        size = shape[0] if shape and shape[0] in sizes else sizes[0]
        for piece in pieces:
            if piece.ufl_shape not in ((), (size, size)):
                raise InputError(
                    f"{name} has shape {piece.ufl_shape} on a {dim}D mesh. "
                    f"Give a scalar or a {size} x {size} tensor."
                )
            check_on_mesh(piece, name, self.mesh)
        if all(as_numbers(value) is not None for value in values):
            unit = np.eye(size) if shape else 1.0
            return self._tabulated([value if np.ndim(value) else value * unit for value in values])
        means = [self._cell_mean(piece) for piece in pieces]
        if shape:
            means = [mean if mean.ufl_shape else mean * ufl.Identity(size) for mean in means]
        return self._joined(means)

    def _stiffness(self) -> Expr | None:
        if all(material.law is None for material in self._materials):
            return None
        matrices = []
        for material in self._materials:
            constants = material.youngs_modulus, material.poisson_ratio
            is_fixed = material.law is None and as_numbers(constants) is not None
            moduli = Moduli.of(*constants) if is_fixed else self.moduli
            law = material.law
            matrices.append(
                isotropic_stiffness(moduli) if law is None else law.voigt_matrix(moduli)
            )
        if all(as_numbers(matrix) is not None for matrix in matrices):
            return self._tabulated(matrices)
        stiffness = self._joined([as_expression(matrix, "stiffness") for matrix in matrices])
        check_on_mesh(stiffness, "The stiffness", self.mesh)
        return stiffness

    def _tabulated(self, numbers: list[np.ndarray]) -> Function:
        """Put each material's numbers in a field, so that one kernel serves any materials."""
        field = self._cell_field(np.shape(numbers[0]))
        field.dat.data_wo_with_halos[:] = np.array(numbers)[self._material_index]
        return field

    def _joined(self, pieces: list[Expr]) -> Expr:
        """Give the cells of each material its own expression."""
        joined = pieces[0]
        for index, piece in enumerate(pieces[1:], 1):
            joined = ufl.conditional(self._marker > index - 0.5, piece, joined)
        return joined

    @cached_property
    def _porosity_marker(self) -> Function:
        return self._tabulated([np.array(float(each.is_porous)) for each in self._materials])

    @cached_property
    def _marker(self) -> Function:
        marker = self._cell_field(())
        marker.dat.data_wo_with_halos[:] = self._material_index
        return marker

    def _cell_mean(self, expression: Expr) -> Expr:
        if is_uniform(expression) or self._is_cell_field(expression):
            return expression
        # One by one, because a cell mean of a uniform component cannot be compiled.
        means = [each if is_uniform(each) else ufl.cell_avg(each) for each in scalars(expression)]
        if not expression.ufl_shape:
            return means[0]
        size = expression.ufl_shape[0]
        return ufl.as_matrix([means[row * size : (row + 1) * size] for row in range(size)])

    def _cell_field(self, shape: tuple[int, ...]) -> Function:
        return own(Function(space_of_shape(self.mesh, "DG", 0, shape)))

    @staticmethod
    def _is_cell_field(expression: Expr) -> bool:
        if not isinstance(expression, Function):
            return False
        element = expression.ufl_element()
        return (
            element.family() == "Discontinuous Lagrange"
            and element.degree() == 0
            and expression.function_space().block_size == np.prod(expression.ufl_shape)
        )
