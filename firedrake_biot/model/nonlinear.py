"""The materials that follow the state, evaluated cell by cell with their derivatives.

Arrays are indexed by owned cell. A state has the six strains in Voigt's order, then the pressure.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import ufl
from firedrake import (
    Constant,
    Function,
    FunctionSpace,
    MeshGeometry,
    TensorFunctionSpace,
    VectorFunctionSpace,
    interpolate,
)
from pyop2 import op2
from ufl.algorithms import expand_derivatives
from ufl.core.expr import Expr

from firedrake_biot._compat import interpolation_loop
from firedrake_biot.errors import InputError
from firedrake_biot.model.cells import Cells
from firedrake_biot.model.flow_laws import CellState, follows_state
from firedrake_biot.model.law import VOIGT, VOIGT_INDEX, Law, Moduli, Past, is_linear
from firedrake_biot.model.material import FLOW, Material
from firedrake_biot.model.ranges import check_shape, out_of_plane_fault, range_fault
from firedrake_biot.model.values import as_expression, check_on_mesh, functions_in, own, variables

PRESSURE = 6
# At exactly zero strain, a law with a norm of the strain in it would have a slope of 0 / 0.
NUDGE = 1e-20 * np.array([3, 5, 7, 1, 2, 4, 0])

PAST = np.dtype(
    [
        ("strain", float, 6),
        ("own_stress", float, 6),
        ("memory", float),
        ("kept_strain", float, 6),
        ("is_kept", float),
    ]
)
"""What a cell remembers of its `Past`. `own_stress` is the stress less the `start_stress`."""


class LawError(InputError):
    """A law has a value that it may not take."""


class Inputs(NamedTuple):
    """What the laws are evaluated for.

    Attributes
    ----------
    past
        Records of `PAST`.
    flow_sees_strain
        False while `equilibrate` finds the strain that it will count as zero.
    """

    state: np.ndarray
    past: np.ndarray
    start_stress: np.ndarray
    flow_sees_strain: bool


class _Symbols:
    """The fields through which `Inputs` reach the laws."""

    def __init__(self, mesh: MeshGeometry) -> None:
        def field(size: int) -> Function:
            return Function(VectorFunctionSpace(mesh, "DG", 0, dim=size))

        self.strains, self.pressure = field(6), Function(FunctionSpace(mesh, "DG", 0))
        self._past, self._start = field(PAST.itemsize // 8), field(6)
        self.direction, self.flow_sees_strain = Constant(np.zeros(7)), Constant(1.0)
        self.variables = self.strains, self.pressure, self._past, self._start, self.flow_sees_strain
        self.strain, start = strain_tensor(self.strains), stress_tensor(self._start)
        record = past_record(self._past)
        self.past = Past(
            strain=strain_tensor(record["strain"]),
            stress=start + stress_tensor(record["own_stress"]),
            memory=record["memory"][0],
            start_stress=start,
            kept_strain=strain_tensor(record["kept_strain"]),
            is_kept=record["is_kept"][0],
        )

    def assign(self, inputs: Inputs) -> None:
        self.strains.dat.data_wo[:] = inputs.state[:, :PRESSURE]
        self.pressure.dat.data_wo[:] = inputs.state[:, PRESSURE]
        self._past.dat.data_wo[:] = inputs.past.view(float).reshape(-1, PAST.itemsize // 8)
        self._start.dat.data_wo[:] = inputs.start_stress
        self.flow_sees_strain.dat.data_wo[:] = inputs.flow_sees_strain

    def slope(self, expression: Expr) -> Expr:
        """The derivative along `direction`."""
        straining = ufl.as_vector([self.direction[k] for k in range(PRESSURE)])
        by_strain = ufl.derivative(expression, self.strains, straining)
        by_pressure = ufl.derivative(expression, self.pressure, self.direction[PRESSURE])
        return expand_derivatives(by_strain + by_pressure)


def past_record(past: Function) -> dict[str, list[Expr]]:
    """The components of a field that has a record of `PAST` in each cell, by name and in order."""
    return {
        name: [past[offset // 8 + k] for k in range(kind.itemsize // 8)]
        for name, (kind, offset, *_) in (PAST.fields or {}).items()
    }


def stress_tensor(entries: Any) -> Expr:
    """A stress in Voigt's order, made 3 x 3."""
    return ufl.as_matrix([[entries[int(k)] for k in row] for row in VOIGT_INDEX])


def strain_tensor(entries: Any) -> Expr:
    """A strain in Voigt's order, made 3 x 3."""
    return stress_tensor([entries[k] if k < 3 else entries[k] / 2 for k in range(6)])


def _flattened(expression: Expr) -> list[Expr]:
    shape = expression.ufl_shape
    return [expression[index] for index in np.ndindex(shape)] if shape else [expression]


Values = dict[str, np.ndarray]


class Region:
    """The owned cells of one material that follows the state, and a kernel for its laws.

    Attributes
    ----------
    outputs
        In UFL, those that it has of "stress" (less the start stress), "memory", "shear_modulus"
        (the nominal one), "permeability", "viscosity" and "fluid_content", and its `ranged_data`.
    stand_in
        A linear material for the forms, with `fields` in place of what follows the state.
    """

    def __init__(self, material: Material, cells: np.ndarray, symbols: _Symbols) -> None:
        self.cells, self.law, self._symbols = cells, material.law or Law(), symbols
        self._mesh = mesh = symbols.pressure.function_space().mesh()
        self.outputs = self._write_laws(material)
        for name, output in self.outputs.items():
            check_on_mesh(output, f"The {name}", mesh)
        self.follows_strain = symbols.strains in functions_in(self.outputs.values())

        shapes = {name: self.outputs[name].ufl_shape for name in FLOW if name in self.outputs}
        if "stress" in self.outputs:
            shapes |= {"youngs_modulus": (), "poisson_ratio": ()}
        if "fluid_content" in self.outputs:
            shapes["biot_modulus"] = ()
        self.fields = {name: _placeholder(mesh, shape) for name, shape in shapes.items()}
        law = None if "stress" in self.outputs else material.law
        self.stand_in = replace(material, law=law, fluid_content=None, **self.fields)

        values = ufl.as_vector([each for out in self.outputs.values() for each in _flattened(out)])
        both = ufl.as_tensor([values, symbols.slope(values)])
        space = TensorFunctionSpace(mesh, "DG", 0, shape=both.ufl_shape)
        self._results = Function(space)
        self._kernel = interpolation_loop(
            interpolate(both, space, subset=op2.Subset(mesh.cell_set, cells)), self._results
        )

    def _write_laws(self, material: Material) -> dict[str, Expr]:
        symbols, law, outputs = self._symbols, self.law, {}
        moduli = Moduli.of(
            as_expression(material.youngs_modulus, "youngs_modulus"),
            as_expression(material.poisson_ratio, "poisson_ratio"),
        )
        if is_linear(law):
            stress = symbols.past.start_stress + law.stress(symbols.strain, moduli)
        else:
            stress, memory = law.advance(symbols.strain, symbols.past, moduli)
            gained = ufl.sym(stress) - symbols.past.start_stress
            outputs = dict(law.ranged_data) | {"memory": memory, "shear_modulus": moduli.shear}
            outputs["stress"] = ufl.as_vector([gained[index] for index in VOIGT])
        state = CellState(symbols.pressure, symbols.strain, stress)
        for_flow = state._replace(strain=symbols.flow_sees_strain * symbols.strain)
        for name in (*FLOW, "fluid_content"):
            if follows_state(function := getattr(material, name)):
                outputs[name] = as_expression(function(for_flow if name in FLOW else state), name)
                check_shape(name, outputs[name], outputs[name].ufl_shape)
        return outputs

    def output_for(self, name: str, *inputs: Expr) -> Expr:
        """An output for some strains, pressure, past, start stress and `flow_sees_strain`."""
        return ufl.replace(
            self.outputs[name], dict(zip(self._symbols.variables, inputs, strict=True))
        )

    def evaluate(self, direction: int) -> tuple[Values, Values]:
        """The outputs for the inputs last assigned, and their slopes along one entry of a state."""
        self._symbols.direction.dat.data_wo[:] = np.eye(7)[direction]
        self._kernel()
        results, start = self._results.dat.data_ro[self.cells], 0
        values, slopes = {}, {}
        for name, output in self.outputs.items():
            end = start + int(np.prod(output.ufl_shape))
            values[name] = results[:, 0, start:end].reshape(-1, *output.ufl_shape)
            slopes[name] = results[:, 1, start:end].reshape(-1, *output.ufl_shape)
            start = end
        return values, slopes

    def show(self, name: str, values: np.ndarray) -> None:
        """Give one of the `fields` some values in the cells."""
        self.fields[name].dat.data[self.cells] = values


def _placeholder(mesh: MeshGeometry, shape: tuple[int, ...]) -> Function:
    """A field with a value that any property may take."""
    if shape:
        field = Function(TensorFunctionSpace(mesh, "DG", 0, shape=shape))
    else:
        field = Function(FunctionSpace(mesh, "DG", 0))
    field.dat.data_wo_with_halos[:] = 0.25 * (np.eye(shape[0]) if shape else 1)
    return own(field)


class NonlinearLaws:
    """The `regions` of a mesh whose materials follow the state. Every method is collective.

    Attributes
    ----------
    stand_ins
        All the materials, each made linear.
    """

    def __init__(
        self, mesh: MeshGeometry, materials: Sequence[Material], index: np.ndarray
    ) -> None:
        self._mesh, self._symbols, self._centres = mesh, _Symbols(mesh), Cells(mesh).centres
        self.regions, self.stand_ins = [], list(materials)
        for position, material in enumerate(materials):
            if not material.is_linear:
                cells = np.flatnonzero(index[: mesh.cell_set.size] == position)
                self.regions.append(Region(material, cells, self._symbols))
                self.stand_ins[position] = self.regions[-1].stand_in

    def having(self, output: str) -> list[Region]:
        """The regions with one of the `outputs`."""
        return [region for region in self.regions if output in region.outputs]

    def expressions(self) -> list[Expr]:
        """The user's data in the laws, in UFL."""
        outputs = [each for region in self.regions for each in region.outputs.values()]
        return list(variables(outputs) - set(self._symbols.variables))

    def values(self, inputs: Inputs) -> Iterator[tuple[Region, Values]]:
        """The outputs of each region, with the slope of any fluid content as "storage"."""
        self._symbols.assign(inputs)
        for region in self.regions:
            values, slopes = region.evaluate(PRESSURE)
            if "fluid_content" in values:
                values["storage"] = slopes["fluid_content"]
            self._check(region, values, inputs)
            yield region, values

    def slopes(
        self, inputs: Inputs, directions: Sequence[int], names: Sequence[str]
    ) -> Iterator[tuple[Region, Values, Values]]:
        """The outputs of each region that has any of some, and the slopes of those.

        The second index of a slope runs over `directions`, which are entries of the state.
        """
        self._symbols.assign(inputs._replace(state=inputs.state + NUDGE))
        for region in self.regions:
            if not (present := [name for name in names if name in region.outputs]):
                continue
            results = [region.evaluate(direction) for direction in directions]
            slopes = {name: np.stack([each[name] for _, each in results], 1) for name in present}
            self._check(region, {f"slope of the {name}": slopes[name] for name in present}, inputs)
            yield region, results[0][0], slopes

    def _check(self, region: Region, values: Values, inputs: Inputs) -> None:
        faults = (self._fault(region, name, each, inputs) for name, each in values.items())
        for message in filter(None, self._mesh.comm.allgather(next(filter(None, faults), None))):
            raise LawError(message)

    def _fault(self, region: Region, name: str, values: np.ndarray, inputs: Inputs) -> str | None:
        """Describe the first cell in which an output is out of range."""
        if not len(values) or self._range_fault(name, values) is None:
            return None
        first, last = 0, len(values)
        while last - first > 1:
            middle = (first + last) // 2
            if self._range_fault(name, values[first:middle]):
                last = middle
            else:
                first = middle
        cell = region.cells[first]
        centre, state = self._centres[cell], inputs.state[cell]
        strain = f" and the volumetric strain {state[:3].sum():.6g}" * region.follows_strain
        return (
            f"In the cell at ({', '.join(f'{x:.6g}' for x in centre)}), where the pressure is "
            f"{state[PRESSURE]:.6g}{strain}, the law for "
            f"{self._range_fault(name, values[first:last])} Check the law and the starting state."
        )

    def _range_fault(self, name: str, values: np.ndarray) -> str | None:
        if name in ("stress", "memory", "fluid_content") or name.startswith("slope"):
            if not np.isfinite(values).all():
                return f"the {name} is NaN or infinite."
            is_flat = self._mesh.geometric_dimension == 2
            if (
                name == "stress"
                and is_flat
                and abs(values[:, 3:5]).max() > 1e-8 * abs(values).max()
            ):
                return "the stress shears this 2D problem out of its plane."
            return None
        return range_fault(name, values) or (
            out_of_plane_fault(name, values, 2) if self._mesh.geometric_dimension == 2 else None
        )
