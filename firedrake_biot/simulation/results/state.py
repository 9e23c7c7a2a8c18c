"""What can be asked of a state."""

import numpy as np
from firedrake import (
    Function,
    FunctionSpace,
    MeshGeometry,
    TensorFunctionSpace,
    VectorFunctionSpace,
)
from numpy.typing import ArrayLike

from firedrake_biot.errors import InputError
from firedrake_biot.mesh.tags import FACET_LABEL, Ids, boundary_tags, describe_tags, facet_tags
from firedrake_biot.model.cells import Cells, Facets, Location
from firedrake_biot.model.problem import BiotProblem
from firedrake_biot.model.spaces import FIELDS, function_space
from firedrake_biot.model.values import FixedAttributes
from firedrake_biot.simulation.results.kept_stress import KeptStress
from firedrake_biot.simulation.results.local_fields import LocalFields
from firedrake_biot.simulation.results.pressures import ShownPressure, limited_pressure
from firedrake_biot.simulation.results.reactions import boundary_force
from firedrake_biot.simulation.stepping.equations import Equations


def cell_function(mesh: MeshGeometry, values: np.ndarray, name: str) -> Function:
    """Return a Function with a given scalar, vector or tensor in each owned cell."""
    if values.ndim == 3:
        space = TensorFunctionSpace(mesh, "DG", 0, shape=values.shape[1:])
    else:
        space = (FunctionSpace if values.ndim == 1 else VectorFunctionSpace)(mesh, "DG", 0)
    function = Function(space, name=name)
    function.dat.data_wo[:] = values
    return function


class Results(FixedAttributes):
    """A state at a time, and the results that follow from it. All ranks must make each call."""

    _equations: Equations

    def __init__(self, problem: BiotProblem) -> None:
        self.problem = problem
        self._state = Function(function_space(problem.mesh))
        for field, name in zip(self._state.subfunctions, FIELDS, strict=True):
            field.rename(name)
        self.displacement, self.flux, _ = self._state.subfunctions
        self._shown = ShownPressure(problem, self._state)
        self.pressure = self._shown.function
        self._time, self._after_jump = problem.start_time, False
        self._flowing = False  # whether the flux obeys Darcy's law
        self._kept: KeptStress | None = None

    @property
    def time(self) -> float:
        """The time of the present state."""
        return self._time

    def strain(self) -> Function:
        """Return the mean strain of each cell, a 3 x 3 tensor."""
        strain = self._local(Cells(self.problem.mesh)).displacement.strain()
        return cell_function(self.problem.mesh, strain, "strain")

    def effective_stress(self) -> Function:
        """Return the mean effective stress of each cell, in-situ stress included.

        It is 3 x 3 in plane strain too, which has a stress out of the plane.
        """
        stress = self._local(Cells(self.problem.mesh)).effective_stress()
        return cell_function(self.problem.mesh, stress, "effective_stress")

    def total_stress(self) -> Function:
        """Return the effective stress less the Biot coefficient times the pressure."""
        stress = self._local(Cells(self.problem.mesh)).total_stress(self.pressure)
        return cell_function(self.problem.mesh, stress, "total_stress")

    def darcy_velocity(self) -> Function:
        """Return the mean Darcy velocity of each cell. Unlike `flux`, it has the flow to drains."""
        velocity = self._local(Cells(self.problem.mesh)).velocity
        return cell_function(self.problem.mesh, velocity, "darcy_velocity")

    def fields(self) -> dict[str, Function]:
        """Return the state and all derived fields by name, as a `ParaViewSeries` takes them."""
        derived = (self.darcy_velocity, self.strain, self.effective_stress, self.total_stress)
        functions = [self.displacement, self.pressure, *(derive() for derive in derived)]
        return {function.name(): function for function in functions}

    def probe(self, point: ArrayLike) -> dict[str, np.ndarray]:
        """Return the displacement, pressure, darcy_velocity and effective_stress at a point.

        Darcy's law carries the pressure from a cell's mean to the point, as far as the cells and
        the conditions around it allow. Where cells meet, each value is their average.
        """
        location = Location(self.problem.mesh, point, "A probe")
        local, point = self._local(location.cells), location.point
        pressure = location.mean(local.pressure_at(point))
        around = self._local(location.surroundings())
        return {
            "displacement": location.mean(local.displacement.at(point)),
            "pressure": limited_pressure(self.problem, location, around, pressure),
            "darcy_velocity": location.mean(local.velocity_at(point)),
            "effective_stress": location.mean(local.effective_stress()),
        }

    def normal_displacement(self, ids: Ids) -> float:
        """Return the mean outward displacement of the boundaries `ids`, or of a plate on them."""
        facets = Facets(self.problem.mesh, boundary_tags(self.problem.mesh, ids))
        return float(facets.total(facets.outflows(self.displacement)) / facets.total(facets.areas))

    def boundary_force(self, ids: Ids) -> np.ndarray:
        """Return the force that loads and supports apply to the boundaries `ids`, a vector."""
        problem, kept = self.problem, self._kept
        facets = Facets(problem.mesh, boundary_tags(problem.mesh, ids))
        self._refresh()
        force = boundary_force(problem, facets, self.displacement, self._equations.reactions())
        return force if kept is None else force + kept.wall_force(facets)

    def boundary_flow(self, ids: Ids) -> float:
        """Return the volume that leaves in a unit of time, through boundaries or drains `ids`."""
        mesh, drains = self.problem.mesh, self.problem.drains
        exterior, interior = facet_tags(mesh, ids)
        drained = Facets(mesh, () if drains is None else drains.tags).keys
        inner = Facets(mesh, interior)
        if inner.total(~np.isin(inner.keys, drained)):
            raise InputError(
                f"Facet tag {describe_tags(mesh, FACET_LABEL, interior)} marks interior facets "
                "with no Drain, through which nothing leaves. Give a boundary or a drain."
            )
        parts = (Facets(mesh, exterior), inner)
        return float(sum(part.total(part.pick(self._local(part.cells).outflows)) for part in parts))

    def _refresh(self) -> None:
        """Bring the loads to the state's time, and take up what the user wrote to `pressure`."""
        self.problem.set_time(self._time, after_jump=self._after_jump)
        self._shown.take_changes()

    def _local(self, cells: Cells) -> LocalFields:
        self._refresh()
        kept = None if self._kept is None else self._kept.means
        return LocalFields(self.problem, cells, self._state, kept, self._flowing)
