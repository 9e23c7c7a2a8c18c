"""Choosing steps to meet a tolerance.

Errors are measured in the fluid content, which unlike the pressure does not jump with the load. The
norm is that of the energy which the content stores, so no choice of units changes a step.
"""

from collections.abc import Mapping
from typing import Self

import numpy as np
from firedrake import Function

from firedrake_biot.model.cells import cell_function
from firedrake_biot.simulation.results.state import State
from firedrake_biot.simulation.stepping.schemes import GAMMA, Step

_SAFETY, _LEAST_GROWTH, _MOST_GROWTH, _MOST_SHRINKING = 0.85, 1.4, 5.0, 0.05
_UNRESOLVED = 0.1  # of the change: so large an error shows a step that resolves nothing
_NOISE = 1e-9  # of the whole state: the linear solver cannot be trusted below this


class StepTooLong(Exception):
    """A step missed the tolerance. The control has chosen a shorter one."""


class StepControl:
    """The memory of the steps so far, which a checkpoint keeps.

    Attributes
    ----------
    dt
        The next step to try. Infinity stands for the whole way to the next stop.
    scale
        The largest change so far from `origin`, the state in which the control began.
    """

    def __init__(self, state: State) -> None:
        problem = state.problem
        self._state, self._cells = state, problem.geometry.cells()
        self.dt, self.scale = np.inf, 0.0
        zeros = np.zeros(len(self._cells.indices))
        self.origin = {
            "origin_content": cell_function(problem.mesh, zeros, "content"),
            "origin_pressure": cell_function(problem.mesh, zeros, "pressure"),
        }

    def begin(self) -> Self:
        """Take the present state as the `origin`."""
        measures = self._measure(self._state.unknowns)
        for field, values in zip(self.origin.values(), measures, strict=True):
            field.dat.data_wo[:] = values
        return self

    @property
    def scalars(self) -> dict[str, float]:
        """The numbers that a checkpoint keeps beside `origin`."""
        return {"step_rate": 1 / self.dt, "step_scale": self.scale}

    def resume(self, scalars: Mapping[str, float]) -> bool:
        """Take up saved `scalars`, and say whether there were any."""
        if "step_rate" not in scalars:
            return False
        rate, self.scale = scalars["step_rate"], scalars["step_scale"]
        self.dt = 1 / rate if rate else np.inf
        return True

    def judge(self, step: Step, tolerance: float, is_retry: bool) -> None:
        """Compare a step of `sdirk2` with the line through its first stage, and size the next."""
        dt = sum(stage.duration for stage in step.stages)
        (start, _), (early, _), (content, pressure) = (
            self._measure(state) for state in (step.start, *(each.state for each in step.stages))
        )
        old_content, old_pressure = (field.dat.data_ro for field in self.origin.values())
        error, change, size = self._norms(
            [content - start - (early - start) / GAMMA, content - old_content, content],
            [0 * pressure, pressure - old_pressure, pressure],
        )
        allowed = tolerance * max(self.scale, change) + _NOISE * size
        accepted = bool(error <= allowed)
        # A load that grows from nothing has no scale yet, but too long a step hints at one.
        self.scale = max(self.scale, change if accepted else 0.1 * change)
        factor = _SAFETY * (allowed / error) ** 0.5 if error else np.inf
        if not accepted:
            self.dt = dt * max(0.8 * factor, _MOST_SHRINKING)
            if is_retry or error > _UNRESOLVED * max(self.scale, change):
                # As after a jump in the loads, the error falls no faster than the step does.
                self.dt = min(self.dt, dt * max(factor**2, _MOST_SHRINKING**2))
            raise StepTooLong
        if self.dt == np.inf or factor * dt >= _LEAST_GROWTH * self.dt:
            # Smaller gains do not pay for a new set-up.
            self.dt = dt * min(factor, _MOST_GROWTH)

    def _measure(self, state: Function) -> tuple[np.ndarray, np.ndarray]:
        local = self._state.fields_of(state, self._cells)
        return local.fluid_content(), local.pressure

    def _norms(self, contents: list[np.ndarray], pressures: list[np.ndarray]) -> np.ndarray:
        material, cells = self._state.problem.medium.arrays(), self._cells
        storage = material.storage + material.alpha**2 / (material.lame + 2 * material.shear)
        capacity = storage[cells.indices] * cells.volumes
        stiffness = np.divide(1, capacity, out=np.zeros_like(capacity), where=capacity > 0)
        energies = [
            content**2 @ stiffness + pressure**2 @ capacity
            for content, pressure in zip(contents, pressures, strict=True)
        ]
        return cells.mesh.comm.allreduce(np.array(energies)) ** 0.5
