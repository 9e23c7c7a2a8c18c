"""The state of a solver, and what can be asked of it. All ranks must make each call."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from firedrake import Function, MixedFunctionSpace
from mpi4py import MPI
from numpy.typing import ArrayLike

from firedrake_biot.errors import InputError
from firedrake_biot.mesh.tags import FACET_LABEL, Ids, boundary_tags, describe_tags, facet_tags
from firedrake_biot.model.bores import Bore
from firedrake_biot.model.cells import Cells, Facets
from firedrake_biot.model.location import Location
from firedrake_biot.model.nonlinear import LawError
from firedrake_biot.model.problem import BiotProblem
from firedrake_biot.model.spaces import FIELDS, field_spaces, interpolate_displacement
from firedrake_biot.model.values import Value, as_data, expire_halos, functions_in
from firedrake_biot.simulation.results.kept_stress import KeptStress
from firedrake_biot.simulation.results.local_fields import Excess, LocalFields
from firedrake_biot.simulation.results.mean_pressure import ShownPressure
from firedrake_biot.simulation.results.point_pressure import limited_pressure
from firedrake_biot.simulation.results.recovery import Plan, Plans, Recovered
from firedrake_biot.simulation.results.response import Memory, Response


@dataclass(frozen=True)
class Moment:
    """When a state holds.

    Attributes
    ----------
    after_jump
        Whether the loads that jump at this time have done so.
    flowing
        Whether the flux obeys Darcy's law, as it does not in an undrained state.
    idle
        The wells that do not act yet, as after `equilibrate`.
    """

    time: float
    after_jump: bool = False
    flowing: bool = False
    idle: tuple[object, ...] = ()


class State:
    """The unknowns of a problem at a `moment`, with any stress that `equilibrate` has `kept`.

    Attributes
    ----------
    response
        That of the nonlinear materials, if there are any.
    """

    def __init__(self, problem: BiotProblem) -> None:
        self.problem, self.moment = problem, Moment(problem.start_time)
        self._kept: KeptStress | None = None
        problem.mesh_watch.check()
        self.unknowns = Function(MixedFunctionSpace(field_spaces(problem.mesh)))
        for field, name in zip(self.unknowns.subfunctions, FIELDS, strict=True):
            field.rename(name)
        self.displacement, self.flux, _ = self.unknowns.subfunctions
        self.pressure = ShownPressure(problem, self.unknowns)
        laws = problem.medium.laws
        self.response = None if laws is None else Response(problem, laws)
        with suppress(LawError):  # the user may yet set a state for which the laws hold
            self.follow_laws()

    @property
    def kept(self) -> KeptStress | None:
        """The stress that acts though it is no part of the unknowns."""
        return self._kept

    @kept.setter
    def kept(self, kept: KeptStress | None) -> None:
        self._kept = kept
        if self.response is not None:
            self.response.kept_stress = None if kept is None else kept.means

    @property
    def memory(self) -> Memory | None:
        """That of the `response`."""
        return None if self.response is None else self.response.memory

    @memory.setter
    def memory(self, memory: Memory | None) -> None:
        if self.response is not None:
            self.response.memory = memory or Memory.blank(self.problem.mesh)

    def past_functions(self) -> list[Function]:
        """Those of the kept stress and of the memory, as far as there are any."""
        parts = (each for each in (self.kept, self.memory) if each is not None)
        return [function for part in parts for function in part.functions.values()]

    def follow_laws(self, unknowns: Function | None = None) -> Excess | None:
        """Bring any nonlinear materials to these unknowns, or to some others."""
        if self.response is None:
            return None
        self.response.follow(self.unknowns if unknowns is None else unknowns)
        return self.response.excess

    def fields_of(self, unknowns: Function, cells: Cells) -> LocalFields:
        """The flows and the fluid content that some other unknowns would have."""
        return LocalFields(self.problem, cells, unknowns, excess=self.follow_laws(unknowns))

    def assign(self, displacement: Value | None, pressure: Value | None) -> None:
        """Take on the values that are given."""
        if displacement is not None:
            displacement = as_data(displacement, "displacement", self.displacement.ufl_shape)
            expire_halos(functions_in([displacement]))
            interpolate_displacement(self.displacement, displacement)
        if pressure is not None:
            pressure = as_data(pressure, "pressure", ())
            expire_halos(functions_in([pressure]))
            self.unknowns.sub(2).interpolate(self.problem.medium.in_pores(pressure))
            self.flux.zero()
            self.moment = replace(self.moment, flowing=False)
        for name, values in zip(FIELDS, self.unknowns.dat.data_ro, strict=True):
            if not self.unknowns.comm.allreduce(np.isfinite(values).all(), MPI.LAND):
                raise InputError(f"The {name} is NaN or infinite somewhere. Give a finite one.")

    def is_at_rest(self) -> bool:
        """Say whether all the unknowns are zero."""
        self.pressure.take_changes()
        has_moved = any(values.any() for values in self.unknowns.dat.data_ro)
        return not self.unknowns.comm.allreduce(has_moved, MPI.LOR)

    def refresh(self) -> None:
        """Bring the loads to the state's time, and take up what the user wrote to the pressure."""
        self.problem.set_time(self.moment.time, after_jump=self.moment.after_jump)
        self.pressure.take_changes()
        self._excess = self.follow_laws()

    def local(self, cells: Cells | None = None) -> LocalFields:
        """The fields in some cells, or in all."""
        self.refresh()
        return self._local(cells or self.problem.geometry.cells())

    def around(self, location: Location) -> LocalFields:
        """The fields in the porous cells that share a vertex with those that hold a point."""
        indices = self.problem.medium.porous_cells_around(location.cells.indices)
        return self.local(self.problem.geometry.cells(indices))

    def _local(self, cells: Cells) -> LocalFields:
        kept = None if self.kept is None else self.kept.means
        return LocalFields(
            self.problem, cells, self.unknowns, kept, self.moment.flowing, self._excess
        )

    @cached_property
    def plans(self) -> Plans:
        """Those of the recovery, which cost nothing until it is asked for."""
        return Plans(self.problem)

    def recovered(self) -> Recovered:
        """The recovered fields in all cells."""
        self.refresh()
        return self._recovered(self.plans.get())

    def _recovered(self, plan: Plan) -> Recovered:
        is_linear = np.ones(self.problem.mesh.cell_set.size, dtype=bool)
        for region in [] if self.response is None else self.response.solids:
            is_linear[region.cells] = False
        local, is_linear = self._local(plan.cells), is_linear[plan.cells.indices]
        fields = self.displacement, self.pressure.function
        return Recovered(self.problem, plan, local, *fields, self.kept, is_linear)

    def probe(self, point: ArrayLike) -> dict[str, np.ndarray]:
        """The fields at a point."""
        location = Location(self.problem.geometry, point, "A probe")
        local, point = self.local(location.cells), location.point
        pressure, velocity = np.zeros(()), np.zeros(len(point))
        is_porous = self.problem.medium.is_porous
        recovered = self._recovered(self.plans.get(location))
        weights = location.cells.barycentric(point)
        if (wet := location.among(is_porous) if self.problem.medium.has_solid else location).count:
            fluid = local if wet is location else self.local(wet.cells)
            around = self.around(wet)
            pressure = limited_pressure(
                self.problem, wet, around, wet.mean(fluid.pressure_at(point))
            )
            velocities = np.einsum("cv,cvi->ci", weights, recovered.darcy_velocity())
            velocity = wet.mean(velocities[is_porous[location.cells.indices]])
        stresses = np.einsum("cv,cvij->cij", weights, recovered.effective_stress())
        return {
            "displacement": location.mean(local.displacement.at(point)),
            "pressure": pressure,
            "darcy_velocity": velocity,
            "effective_stress": location.mean(stresses),
        }

    def bore_flow(self, bore: Bore) -> tuple[float, float]:
        """The pressure in a bore, and its rate."""
        bores = self.problem.bores
        if bores is None or not isinstance(bore, Bore) or bore not in bores.completions:
            raise InputError(f"{bore!r} is not one of the problem's bores. Give the same object.")
        self.refresh()
        completion, pressures = bores.completions[bore], self.unknowns.subfunctions[2]
        flowing = self.moment.flowing and bore not in self.moment.idle
        head = completion.pressure(pressures, flowing)
        return head, completion.rate(pressures, head) if flowing else 0.0

    def boundary(self, ids: Ids) -> Facets:
        """The facets of some boundaries."""
        return self.problem.geometry.facets(boundary_tags(self.problem.mesh, ids))

    def normal_displacement(self, ids: Ids) -> float:
        """The mean outward displacement of some boundaries."""
        facets = self.boundary(ids)
        if not (area := facets.total(facets.areas)):
            raise InputError(f"{ids!r} is the axis, which has no area. Use probe at a point on it.")
        return float(facets.total(facets.outflows(self.displacement)) / area)

    def boundary_flow(self, ids: Ids) -> float:
        """The volume that leaves through some boundaries or drains in a unit of time."""
        mesh, drains = self.problem.mesh, self.problem.drains
        exterior, interior = facet_tags(mesh, ids)
        outer, inner = map(self.problem.wet_facets, (exterior, interior))
        if inner.total(~np.isin(inner.keys, () if drains is None else drains.facets.keys)):
            raise InputError(
                f"Facet tag {describe_tags(mesh, FACET_LABEL, interior)} marks interior facets "
                "with no Drain, through which nothing leaves. Give a boundary or a drain."
            )
        flows = (part.total(part.pick(self.local(part.cells).outflows)) for part in (outer, inner))
        return float(sum(flows))
