"""What nonlinear laws add to the Jacobian of a step, beyond the operator of their stand-ins.

Each cell's terms follow that cell's state alone, so they are small tables and no matrix is made.
"""

import numpy as np
from firedrake import INC, Cofunction, Function

from firedrake_biot.model.cells import Cells
from firedrake_biot.model.drag import adapted_shape, drag_matrices, plain_shape
from firedrake_biot.model.material import FLOW
from firedrake_biot.model.nonlinear import PRESSURE, Values
from firedrake_biot.model.problem import BiotProblem
from firedrake_biot.model.spaces import facet_nodes
from firedrake_biot.simulation.results.local_fields import LocalFields
from firedrake_biot.simulation.results.response import Response

_IMAGINARY_STEP = 1e-30


class Tangent:
    """Those terms at the state that a response has last followed.

    Tables are indexed by cell, and then by the entry of the cell's state that changes.
    """

    def __init__(
        self,
        problem: BiotProblem,
        response: Response,
        state: Function,
        dt: float,
        stores_fluid: bool,
    ) -> None:
        self._problem, self._response, self._dt = problem, response, dt
        self._directions = directions = [*response.strains, PRESSURE]
        cells, shape = response.cells, (len(response.cells.indices), len(directions))
        self._stress = np.zeros((*shape, 6)) if response.solids else None
        self._mass, self._drags = np.zeros(shape), None
        # The relative change in the size of the resistivity, and the changes in its shape.
        self._growth, distortions = np.zeros(shape), []
        names = ["stress", *FLOW * (dt > 0), *["fluid_content"] * stores_fluid]
        for region, values, slopes in response.laws.slopes(response.inputs, directions, names):
            chosen = region.cells
            if self._stress is not None and "stress" in slopes:
                units = np.eye(7)[None, directions, :6]
                self._stress[chosen] = slopes["stress"] - response.linear_stress(region, units)
            if "fluid_content" in slopes:
                excess = slopes["fluid_content"] - response.content_slopes(region)[:, directions]
                self._mass[chosen] = -cells.volumes[chosen, None] * excess
            if "viscosity" in slopes:
                self._growth[chosen] = slopes["viscosity"] / values["viscosity"][:, None]
            if "permeability" in slopes:
                growth, distortion = self._resistivity_slopes(chosen, values, slopes)
                self._growth[chosen] += growth
                distortions += [] if distortion is None else [(chosen, distortion)]
        if dt > 0 and any(map(response.laws.having, FLOW)):
            self._differentiate_drag(state, distortions)
        self._heads: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []
        if dt > 0 and problem.bores is not None:
            self._differentiate_bores(state.subfunctions[2])

    def _resistivity_slopes(
        self, cells: np.ndarray, values: Values, slopes: Values
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """The relative growth of the resistivity, and for a tensor what else changes in it."""
        permeability, slope = values["permeability"], slopes["permeability"]
        if permeability.ndim == 1:
            return -slope / permeability[:, None], None
        dim = self._problem.geometry.dim
        relative = -slope[:, :, :dim, :dim] @ np.linalg.inv(permeability[:, None, :dim, :dim])
        growth = np.einsum("ckii->ck", relative) / dim
        resistivity = self._problem.medium.arrays().resistivity[cells, None]
        return growth, resistivity @ (relative - growth[:, :, None, None] * np.eye(dim))

    def _differentiate_drag(
        self, state: Function, distortions: list[tuple[np.ndarray, np.ndarray]]
    ) -> None:
        problem, cells, drains = self._problem, self._response.cells, self._problem.drains
        local = LocalFields(problem, cells, state)
        # The drag is in proportion to the size of the resistivity.
        drags = self._growth[:, :, None] * local.facet_drags()[:, None]
        for chosen, distortion in distortions:
            changes = _drag_slopes(problem, problem.geometry.cells(chosen), distortion)
            drags[chosen] += np.einsum("ckfg,cg->ckf", changes, local.outflows[chosen])
        if drains is not None:
            drained = drains.cells.indices
            outflows, drags[drained] = drains.relieve(drags[drained])
            self._mass[drained] -= self._dt * outflows.sum(axis=2)
        unit = Function(state.function_space().sub(1).collapse())
        unit.dat.data_wo_with_halos[:] = 1
        self._drags = self._dt * drags * cells.outflows(unit)[:, None]
        self._nodes = facet_nodes(unit.function_space())[cells.indices].ravel()
        self._sums = unit.dat

    def _differentiate_bores(self, pressures: Function) -> None:
        assert self._problem.bores is not None
        for bore, each in self._problem.bores.completions.items():
            chosen, inflows = each.cells.indices, each.inflows(pressures, each.pressure(pressures))
            slopes = -inflows[:, None] * self._growth[chosen]
            np.add.at(self._mass, chosen, self._dt * slopes)
            if bore.rate is not None:  # its head changes so that the rate does not
                slopes[:, -1] -= each.indices
                shares = each.indices / pressures.comm.allreduce(each.indices.sum())
                self._heads.append((chosen, slopes, shares))

    def add_action(self, change: Function, image: Cofunction) -> None:
        """Add the terms' action on a change of the state to an image."""
        response, comm = self._response, change.comm
        states, mass = response.cell_states(change)[:, self._directions], image.dat[2].data
        if self._stress is not None:
            image.dat[0].data[:] += response.forces(np.einsum("ck,cks->cs", states, self._stress))
        if self._drags is not None:
            drags, sums = np.einsum("ck,ckf->cf", states, self._drags).ravel(), self._sums
            local = sums.data_wo_with_halos
            local[:] = np.bincount(self._nodes, drags, len(local))
            sums.local_to_global_begin(INC)
            sums.local_to_global_end(INC)
            image.dat[1].data[:] += sums.data_ro
        mass += np.einsum("ck,ck->c", states, self._mass)
        for chosen, slopes, shares in self._heads:
            rate = comm.allreduce((slopes * states[chosen]).sum())
            np.add.at(mass, chosen, -self._dt * rate * shares)


def _drag_slopes(problem: BiotProblem, cells: Cells, changes: np.ndarray) -> np.ndarray:
    """The slopes of some cells' `drag_matrices` along some changes of the resistivity in each.

    The drag of a flat cell is no simple function of it, and a complex step is exact.
    """
    flow, slopes = cells.flow, []
    for change in changes.swapaxes(0, 1):
        resistivity = problem.medium.arrays().resistivity[cells.indices]
        resistivity = resistivity + 1j * _IMAGINARY_STEP * change
        if problem.drag == "plain":
            shape = plain_shape(flow, resistivity)
        else:
            mobility = np.linalg.inv(resistivity)
            shape = adapted_shape(flow.offsets, flow.gradients, resistivity, mobility)
        slopes.append(drag_matrices(flow, shape, resistivity).imag / _IMAGINARY_STEP)
    return np.stack(slopes, axis=1)
