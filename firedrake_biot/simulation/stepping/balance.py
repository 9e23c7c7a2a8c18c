"""The balance of fluid over a step."""

from typing import NamedTuple

import numpy as np
from firedrake import Function, FunctionSpace, TestFunction, assemble

from firedrake_biot.model.cells import cell_function
from firedrake_biot.model.problem import BiotProblem
from firedrake_biot.model.values import is_zero
from firedrake_biot.simulation.results.state import State
from firedrake_biot.simulation.stepping.schemes import Step


class MassBalance(NamedTuple):
    """The volumes of fluid over one step, each a Function with one value for each cell.

    Attributes
    ----------
    stored
        What the cell gained, by swelling and by compression.
    injected
        What sources, wells and bores put in.
    outflow
        What left through the cell's facets.
    imbalance
        stored + outflow - injected, which is zero but for the solver's tolerance.
    """

    stored: Function
    injected: Function
    outflow: Function
    imbalance: Function

    def totals(self) -> dict[str, float]:
        """Return the sum of each over the whole body."""
        return {
            name: float(field.comm.allreduce(field.dat.data_ro.sum()))
            for name, field in zip(self._fields, self, strict=True)
        }


def injected_rates(problem: BiotProblem) -> np.ndarray:
    """The volume that sources and wells now put into each owned cell in a unit of time."""
    if problem.injection is None or is_zero(problem.injection):
        return np.zeros(problem.mesh.cell_set.size)
    tested = problem.injection * TestFunction(FunctionSpace(problem.mesh, "DG", 0))
    return assemble(problem.geometry.weighted(tested * problem.geometry.data_measure)).dat.data_ro


def mass_balance(state: State, step: Step) -> MassBalance:
    """Return the balance of a step. It leaves the problem's data at the end of that step."""
    problem = state.problem
    mesh, cells = problem.mesh, problem.geometry.cells()
    injected, outflow = np.zeros((2, len(cells.indices)))
    before = after = state.fields_of(step.start, cells).fluid_content()
    for stage in step.stages:
        problem.set_time(stage.time, after_jump=stage.duration == 0)
        end = state.fields_of(stage.state, cells)
        after = end.fluid_content()
        outflow += stage.duration * end.outflows.sum(axis=1)
        injected += stage.duration * injected_rates(problem)
        if problem.bores is not None:
            injected += stage.duration * problem.bores.inflows(stage.state.subfunctions[2])
    stored = after - before
    volumes = (stored, injected, outflow, stored + outflow - injected)
    named = zip(volumes, MassBalance._fields, strict=True)
    return MassBalance(*(cell_function(mesh, values, name) for values, name in named))
