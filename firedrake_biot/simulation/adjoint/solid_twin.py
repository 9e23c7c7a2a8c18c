"""The strain and the stress of a cell, and what `Response` makes of nonlinear laws, in UFL."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
import ufl
from firedrake import Constant, Function, TestFunction
from ufl.algorithms import expand_derivatives
from ufl.core.expr import Expr

from firedrake_biot.model.geometry import entries, resized
from firedrake_biot.model.law import VOIGT, fluid_content, swelling, voigt_strain, voigt_stress
from firedrake_biot.model.material import FLOW
from firedrake_biot.model.nonlinear import (
    NUDGE,
    PRESSURE,
    Region,
    past_record,
    strain_tensor,
    stress_tensor,
)
from firedrake_biot.simulation.adjoint.rules import Quantity
from firedrake_biot.simulation.adjoint.slots import Slots
from firedrake_biot.simulation.adjoint.twin import Twin
from firedrake_biot.simulation.results.response import LEAST_SHEAR, Response, nearest_moduli


class SolidTwin:
    """The solid of a state in a `Twin`, to which it adds the permeabilities that follow the state.

    The moduli and the storage of a stand-in cancel from the equations, all but the shear modulus of
    the strain that varies within a cell. So they count as fixed, and `shear_forces` mends that one.
    """

    def __init__(
        self, twin: Twin, slots: Slots, response: Response | None, flow_sees_strain: bool
    ) -> None:
        self._twin, self._slots, self._response = twin, slots, response
        self._medium, self._geometry = twin.problem.medium, twin.problem.geometry
        self._flow_sees_strain = Constant(float(flow_sees_strain))
        self._strains: dict[Function, Function] = {}
        self._shears: dict[Function, Function] = {}
        regions = [] if response is None else response.laws.regions
        self._markers = {region: twin.marker(region.cells) for region in regions}
        self.has_solids = any("stress" in region.outputs for region in regions)
        for region in regions:
            for name in (each for each in FLOW if each in region.outputs):
                law = self._output(region, name, slots.now)
                law = ufl.conditional(self._markers[region] > 0.5, law, ufl.zero(*law.ufl_shape))
                twin.define(region.fields[name], twin.in_cells(law), is_given=True)

    def strains(self, u: Function) -> Function:
        """The mean strain of each cell, in Voigt's order."""
        if u not in self._strains:
            twin, space = self._twin, self._twin.cell_space((6,))
            form = self._work(TestFunction(space), u)
            quantity = twin.formula(form, np.repeat(1 / twin.cells.volumes, 6))
            self._strains[u] = twin.define(Function(space), quantity)
        return self._strains[u]

    @cached_property
    def own_stress(self) -> Expr:
        """The effective stress that the displacement has added, 3 x 3."""
        medium, strain = self._medium, strain_tensor(self.strains(self._slots.now[0]))
        if medium.stiffness is None:
            stress = medium.moduli.stress(strain)
        else:
            stress = voigt_stress(medium.stiffness, strain)
        return stress + stress_tensor(self._excess_stress) if self.has_solids else stress

    @cached_property
    def start_stress(self) -> Expr:
        """The effective stress at zero strain, 3 x 3."""
        kept, in_situ = self._slots.kept.means, self._twin.problem.in_situ_stress
        return kept if in_situ is None else kept + resized(in_situ, 3)

    def excess_forces(self, v: Expr) -> Quantity:
        """The work of the nonlinear solids beyond their stand-ins', but for that in `Memory`."""
        if not self.has_solids:
            return []
        twin, past = self._twin, self._slots.memory.cells
        change = self._joined("stress", lambda _: self._shear(past) - self._medium.moduli.shear)
        return twin.formula(self._work(self._excess_stress, v)) + self.shear_forces(change, v)

    def shear_forces(self, shear: Expr, v: Expr) -> Quantity:
        """The work of a shear modulus on the strain that varies within each cell."""
        u, geometry, shear = self._slots.now[0], self._geometry, self._twin.cell_field(shear)
        varying = resized(geometry.strain(u), 3) - strain_tensor(self.strains(u))
        work = 2 * shear * ufl.inner(varying, resized(geometry.strain(v), 3))
        return self._twin.formula(geometry.weighted(work * geometry.operator_measure))

    def excess_content(self, state: Sequence[Function]) -> Function | None:
        """`Excess.content`, if any law has a fluid content."""
        if not any("fluid_content" in region.outputs for region in self._markers):
            return None
        (u, _, p), material = state, self._medium.coefficients
        linear = fluid_content(
            swelling(strain_tensor(self.strains(u)), material.alpha), p, material.storage
        )
        excess = self._joined(
            "fluid_content", lambda region: self._output(region, "fluid_content", state) - linear
        )
        return self._twin.cell_field(excess)

    def advanced(self) -> tuple[Function, Expr]:
        """The past with the state as a part of it, and the fall in the stand-ins' shear modulus."""
        now, past = self._slots.now, self._slots.memory.cells

        def record(region: Region) -> Expr:
            changed = past_record(past) | {
                "strain": list(self.strains(now[0])),
                "own_stress": list(self._output(region, "stress", now)),
                "memory": [self._output(region, "memory", now)],
            }
            return ufl.as_vector([each for part in changed.values() for each in part])

        advanced = self._twin.cell_field(self._joined("stress", record, past))
        return advanced, self._shear(past) - self._shear(advanced)

    def handed_over(self) -> Quantity:
        """The past once `equilibrate` has counted the strain as zero."""
        record = past_record(self._slots.memory.cells)
        kept = [a + b for a, b in zip(record["kept_strain"], record["strain"], strict=True)]
        changed = record | {
            "kept_strain": kept,
            "strain": [0] * 6,
            "own_stress": [0] * 6,
            "is_kept": [1],
        }
        return self._twin.in_cells(
            ufl.as_vector([each for part in changed.values() for each in part])
        )

    def _work(self, stress: Expr, v: Expr) -> ufl.Form:
        strain = ufl.as_vector(voigt_strain(self._geometry.strain(v)))
        return self._geometry.weighted(ufl.dot(stress, strain) * ufl.dx(self._twin.mesh, degree=2))

    @cached_property
    def _start(self) -> Function:
        return self._twin.cell_field(ufl.as_vector([self.start_stress[each] for each in VOIGT]))

    @cached_property
    def _nudge(self) -> Function:
        nudge = Function(self._twin.cell_space((6,)))
        nudge.dat.data_wo_with_halos[:] = NUDGE[:PRESSURE]
        return nudge

    def _output(self, region: Region, name: str, state: Sequence[Function]) -> Expr:
        (u, _, p), past = state, self._slots.memory.cells
        strains = self.strains(u) + self._nudge
        return region.output_for(name, strains, p, past, self._start, self._flow_sees_strain)

    def _joined(self, name: str, law: Callable[[Region], Expr], others: Expr | None = None) -> Expr:
        """A law in each region that has some output, and zero or another value elsewhere."""
        for region, marker in self._markers.items():
            if name in region.outputs:
                value = law(region)
                others = ufl.zero(*value.ufl_shape) if others is None else others
                others = ufl.conditional(marker > 0.5, value, others)
        return others

    @cached_property
    def _excess_stress(self) -> Function:
        now = self._slots.now
        linear = self._medium.moduli.stress(strain_tensor(self.strains(now[0])))
        linear = ufl.as_vector([linear[each] for each in VOIGT])
        excess = self._joined("stress", lambda region: self._output(region, "stress", now) - linear)
        return self._twin.cell_field(excess)

    def _shear(self, past: Function) -> Function:
        """The shear modulus of the stand-ins, for a step that starts from some past."""
        if past not in self._shears:
            shear = self._joined("stress", lambda region: self._resting_shear(region, past))
            self._shears[past] = self._twin.cell_field(shear)
        return self._shears[past]

    def _resting_shear(self, region: Region, past: Function) -> Expr:
        assert self._response is not None
        strains = ufl.as_vector(past_record(past)["strain"]) + self._nudge
        inputs = strains, ufl.zero(), past, self._start, self._flow_sees_strain
        stress, chosen = region.output_for("stress", *inputs), self._response.strains
        slopes = (ufl.derivative(stress, self._nudge, ufl.unit_vector(k, 6)) for k in chosen)
        tangent = np.stack(
            [entries(expand_derivatives(each))[:, chosen] for each in slopes], axis=1
        )
        (shear,) = nearest_moduli(tangent, self._geometry.strain_size).shear
        return ufl.max_value(shear, LEAST_SHEAR * region.output_for("shear_modulus", *inputs))
