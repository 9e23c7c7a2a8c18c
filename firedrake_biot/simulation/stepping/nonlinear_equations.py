"""The equations of one implicit step, where some material follows the state."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager

import numpy as np
from firedrake import Cofunction, Function
from firedrake.petsc import PETSc
from mpi4py import MPI

from firedrake_biot.model.problem import BiotProblem
from firedrake_biot.simulation.constraints.arithmetic import add_multiple, coefficients_of, fill
from firedrake_biot.simulation.constraints.freedoms import Freedoms
from firedrake_biot.simulation.results.local_fields import LocalFields
from firedrake_biot.simulation.results.response import Response
from firedrake_biot.simulation.stepping.equations import Equations, Kind, Linear
from firedrake_biot.simulation.stepping.newton import Newton
from firedrake_biot.simulation.stepping.step_system import Settings
from firedrake_biot.simulation.stepping.tangent import Tangent


class NonlinearEquations(Equations):
    """`Equations` that are a `NonlinearStep` for Newton's method.

    A solve leaves the laws' memory as it is, so that all the stages of a step start from the same.
    """

    system: Newton

    def __init__(
        self,
        problem: BiotProblem,
        state: Function,
        previous: Function,
        settings: Settings,
        response: Response,
        *,
        kind: Kind = "transient",
        kept_forces: Callable[[], Function | None] = lambda: None,
    ) -> None:
        self._response, self._change = response, Function(state.function_space())
        self._given_content: np.ndarray | None = None
        self._start_content = np.zeros(len(response.cells.indices))
        super().__init__(problem, state, previous, settings, kind=kind, kept_forces=kept_forces)

    def _may_be_flat(self) -> bool:
        regions = self._response.laws.having("permeability")
        can_flatten = any(each.outputs["permeability"].ufl_shape for each in regions)
        return (can_flatten and self.problem.drag == "adapted") or super()._may_be_flat()

    def _create_system(self) -> Newton:
        modes = [*self._rigid.past_plates, *(self._pressure.modes if self._pressure else ())]
        return Newton(self._form.linearisation, self._bcs, modes, self._settings)

    def solve(self, dt: float) -> int:
        if not self._response.is_equilibrating:
            self._response.check_start()
        if self.kind != "steady":
            given = self._given_content
            self._start_content = self._content(self._previous) if given is None else given
        self._response.follow(self.state)
        return super().solve(dt)

    @contextmanager
    def starting_beyond(self, stage: Function, factor: float) -> Iterator[None]:
        # It is the fluid content that the scheme extrapolates, and that is not linear in the state.
        start = self._content(self._previous)
        self._given_content = start + factor * (self._content(stage) - start)
        try:
            yield
        finally:
            self._given_content = None

    def finish_step(self) -> None:
        response = self._response
        if response.solids:
            before = self.solid_forces()
            response.memory = response.advanced()
            response.follow(self.state)
            response.memory.forces.dat.data[:] += before - self.solid_forces()

    def solid_forces(self) -> np.ndarray:
        """The owned forces of the stress that the present displacement has added."""
        self._change.zero()
        self._change.dat[0].data_wo[:] = self.state.dat[0].data_ro
        return self.action(self._change).dat[0].data_ro + self._response.excess_forces()

    def _content(self, state: Function) -> np.ndarray:
        response, excess = self._response, None
        if response.laws.having("fluid_content"):
            response.follow(state)
            excess = response.excess
        return LocalFields(self.problem, response.cells, state, excess=excess).fluid_content()

    def _residual(self) -> Cofunction:
        response, residual = self._response, self.action(self.state)
        add_multiple(residual, -1, self._loads.total)
        residual.dat[0].data[:] += response.excess_forces()
        if self.kind != "steady":
            excess = response.cells.volumes * response.excess.content
            residual.dat[2].data[:] += self._start_content - excess
        return residual

    def _solve_system(self) -> int:
        state, start = self.state, coefficients_of(self.state)
        for bc in self._bcs:
            bc.apply(state)
        self._origin, moved = coefficients_of(state), slice(len(state.dat[0].data_ro))
        self._boundary_change = np.zeros_like(start)
        self._boundary_change[moved] = self._origin[moved] - start[moved]
        self._origin -= self._boundary_change
        self._find_freedoms()
        return self.system.solve(self, float(self._dt))

    def respond(self, forces: np.ndarray, jacobian: Linear) -> np.ndarray:
        image = Cofunction(self.state.function_space().dual())

        def reduced(values: np.ndarray) -> np.ndarray:
            fill(image, values)
            return self.freedoms.reduce(image)

        def expanded(coordinates: np.ndarray) -> np.ndarray:
            self.freedoms.expand(coordinates, self._change)
            return coefficients_of(self._change)

        self._find_freedoms()
        solution = self.system.solve_linear(
            self, float(self._dt), lambda x: reduced(jacobian(expanded(x))), reduced(forces)
        )
        return expanded(solution)

    def _find_freedoms(self) -> None:
        self.freedoms = Freedoms(
            self.state,
            self._unconstrained.operator().diagonal,
            self.system.fixed_rows,
            () if self._plates is None else self._plates.motions,
            self._rigid.past_plates,
            self._pressure,
        )

    @PETSc.Log.EventDecorator("BiotNonlinearResidual")
    def move(self, coordinates: np.ndarray) -> np.ndarray:
        self.freedoms.expand(coordinates, self._change)
        fill(self.state, self._origin + coefficients_of(self._change))
        self._response.follow(self.state)
        if self._heads is not None:
            self._heads.hold()
        self._update_loads()
        self._subtract_kept_forces()
        return self.freedoms.reduce(self._residual())

    @PETSc.Log.EventDecorator("BiotTangent")
    def linearise(self) -> None:
        dt = 0.0 if self.kind == "undrained" else float(self._dt)
        self._linear_part = self._unconstrained.operator()
        self._tangent = Tangent(self.problem, self._response, self.state, dt, self.kind != "steady")

    def jacobian_action(self, coordinates: np.ndarray) -> np.ndarray:
        self.freedoms.expand(coordinates, self._change)
        return self._act_on_change()

    def _act_on_change(self) -> np.ndarray:
        image = Cofunction(self.state.function_space().dual())
        with self._change.dat.vec_ro as x, image.dat.vec_wo as y:
            self._linear_part.mult(None, x, y)
        self._tangent.add_action(self._change, image)
        return self.freedoms.reduce(image)

    def lifting(self) -> np.ndarray | None:
        comm = self.state.comm
        moved, size = (
            comm.allreduce(abs(each).max(initial=0), MPI.MAX)
            for each in (self._boundary_change, self.state.dat[0].data_ro)
        )
        if moved <= 1e-12 * size:  # as when a plate is placed where it is
            return None
        self.linearise()
        fill(self._change, self._boundary_change)
        return self._act_on_change()

    def lift(self, coordinates: np.ndarray) -> None:
        self.freedoms.expand(coordinates, self._change)
        self._origin += self._boundary_change + coefficients_of(self._change)
        self._boundary_change[:] = 0

    def symmetric_tangent(self) -> AbstractContextManager[None]:
        return self._response.tangent_moduli()

    def rounding(self) -> float:
        freedoms, held = self.freedoms, Cofunction(self.state.function_space().dual())
        add_multiple(held, 1, self._loads.total)
        held.dat[2].data[:] = abs(held.dat[2].data_ro) + abs(self._start_content)
        data = self.state.comm.allreduce(np.square(freedoms.reduce(held)).sum()) ** 0.5
        sizes = freedoms.size_of(self.state) + data + self._response.rounding_scale()
        return float(np.finfo(float).eps * sizes)
