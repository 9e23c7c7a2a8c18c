"""The solver that a modeller uses."""

import warnings
from collections.abc import Iterable, Mapping
from typing import Any, TypeAlias

import numpy as np
from firedrake import Function
from firedrake.petsc import PETSc
from numpy.typing import ArrayLike
from pyadjoint import no_annotations

from firedrake_biot.errors import InputError, check_choice
from firedrake_biot.mesh.checks import mesh_levels
from firedrake_biot.mesh.tags import Ids
from firedrake_biot.model.bores import Bore
from firedrake_biot.model.cells import cell_function
from firedrake_biot.model.conditions import Condition
from firedrake_biot.model.forms import as_time_step
from firedrake_biot.model.problem import BiotProblem
from firedrake_biot.model.values import (
    FixedAttributes,
    Value,
    as_number,
    check_not_taped,
    uniform_value,
)
from firedrake_biot.model.wells import Well
from firedrake_biot.output.files import StrPath
from firedrake_biot.output.history import History
from firedrake_biot.output.paraview import ParaViewSeries
from firedrake_biot.output.progress import Progress
from firedrake_biot.simulation import restart
from firedrake_biot.simulation.adjoint.taping import Taping, observed, refuse_on_tape
from firedrake_biot.simulation.recorder import Monitor, Recorder
from firedrake_biot.simulation.results.estimate import ErrorEstimate, estimate_error
from firedrake_biot.simulation.results.reactions import boundary_force
from firedrake_biot.simulation.results.recovery import corner_function
from firedrake_biot.simulation.results.state import Moment, State
from firedrake_biot.simulation.stepping.balance import MassBalance
from firedrake_biot.simulation.stepping.schedule import Schedule
from firedrake_biot.simulation.stepping.schemes import SCHEMES
from firedrake_biot.simulation.stepping.step_system import Settings
from firedrake_biot.simulation.stepping.stepper import Stepper
from firedrake_biot.solvers.configuration import merge_parameters
from firedrake_biot.solvers.levels.sizes import describe_levels

Load: TypeAlias = Condition | Well | Bore


class BiotSolver(FixedAttributes):
    """Step a `BiotProblem` through time, from rest.

    A call that fails or is interrupted leaves the state and the time as they were. Printing a
    solver lists the levels of its multigrid. Under MPI, all ranks make each call.

    Parameters
    ----------
    problem
        What to solve.
    solver_parameters
        PETSc options. A whole preset replaces the default, and other keys go over it one by one.
        The default is "multigrid", or "direct" on a small mesh with no hierarchy. If multigrid
        stalls and you have not set `ksp_max_it`, something stronger takes over, with a warning.
    options_prefix
        The prefix of the options on the command line, which go over both. It is "biot_" by default.
    scheme
        For steps whose size you give: "backward-euler", or "sdirk2", which is second order and
        L-stable and takes two solves.

    Attributes
    ----------
    displacement, flux, pressure
        The present state. `flux` is the Darcy velocity.
    """

    @no_annotations
    def __init__(
        self,
        problem: BiotProblem,
        *,
        solver_parameters: Mapping[str, Any] | str | None = None,
        options_prefix: str | None = None,
        scheme: str = "backward-euler",
    ) -> None:
        if not isinstance(problem, BiotProblem):
            raise InputError(f"problem is {problem!r}. Give a BiotProblem.")
        check_choice("scheme", scheme, SCHEMES)
        self.problem, self._scheme = problem, scheme
        self._state = state = State(problem)
        self.displacement, self.flux = state.displacement, state.flux
        self.pressure = state.pressure.function
        prefix = "biot" if options_prefix is None else options_prefix.removesuffix("_")
        prefix = prefix and f"{prefix}_"
        Z, flat_share = state.unknowns.function_space(), problem.cell_drag.flat_share()
        configuration = merge_parameters(
            solver_parameters, prefix, Z, flat_share, is_linear=state.response is None
        )
        self._settings = Settings(prefix, configuration)
        self._stepper = Stepper(state, self._settings, SCHEMES[scheme])
        self._taping = Taping(state, self._stepper)
        self._doubts_time = problem.inherits_time

    def __repr__(self) -> str:
        unknowns = self._state.unknowns.function_space().dim()
        levels = len(self._settings.levels or mesh_levels(self.problem.mesh))
        return (
            f"<BiotSolver at time {self.time:g}: {unknowns:,} unknowns "
            f"on {levels} level{'s' * (levels > 1)}, preset {self._settings.preset!r}, "
            f"scheme {self._scheme!r}>"
        )

    def __str__(self) -> str:
        levels = self._settings.levels
        if levels is None and self._settings.preset != "direct":
            return f"{self!r}\nThe levels are not built yet. The first solve builds them."
        return f"{self!r}\n{describe_levels(levels)}" if levels else repr(self)

    @property
    def ksp(self) -> PETSc.KSP:
        """The Krylov solver of the last step."""
        return self._stepper.equations.system.ksp

    @property
    def snes(self) -> PETSc.SNES:
        """The solver around `ksp`. With a nonlinear material, it works in scaled unknowns."""
        return self._stepper.equations.system.snes

    @property
    def iterations(self) -> int:
        """The Krylov iterations of the last step. If it took several solves, the most of any."""
        return self._stepper.iterations

    @iterations.setter
    def iterations(self, count: int) -> None:
        self._stepper.iterations = count

    @property
    def newton_iterations(self) -> int:
        """The same of Newton's method, or zero. All its Krylov iterations count as one solve's."""
        return self._stepper.newton_iterations

    @property
    def time(self) -> float:
        """The time of the present state."""
        return self._state.moment.time

    def set_state(
        self,
        *,
        displacement: Value | None = None,
        pressure: Value | None = None,
        time: float | None = None,
    ) -> None:
        """Set any of the displacement, the pressure and the time."""
        state = self._state
        check_not_taped([displacement, pressure, time])
        with self._taping.changing(time), self._stepper.transaction():
            if time is not None:
                state.moment = Moment(as_number(time, "time"), flowing=state.moment.flowing)
            self.problem.set_clock(state.moment.time, state.moment.after_jump)
            state.assign(displacement, pressure)
            self._taping.assigned(displacement, pressure)
        self._stepper.control = None
        self._doubts_time &= time is None

    def step(self, dt: float) -> None:
        """Take one step. One of zero gives the undrained response, in which no fluid moves."""
        size = float(uniform_value(as_time_step(dt)))
        self._check_start()
        with self._taping.changing(dt):
            self._stepper.step(size)

    def run(
        self,
        end: float | None = None,
        *,
        dt: float | None = None,
        times: Iterable[float] | None = None,
        tolerance: float | None = None,
        output: StrPath | ParaViewSeries | None = None,
        output_times: Iterable[float] | None = None,
        probes: Mapping[str, ArrayLike] | None = None,
        monitor: Monitor | None = None,
        history: History | None = None,
        progress: bool | None = None,
    ) -> History:
        """Step to the time `end`, landing on `times`, `output_times` and the load tables' times.

        A step in which Newton's method fails is cut into shorter ones. If the run fails or is
        interrupted, the solver stays at the last step that it completed.

        Parameters
        ----------
        end
            The time to reach. By default, the last of `times`.
        dt
            The longest step. Steps are equal between one time that must be met and the next.
        times
            Times to step to. Those that have passed, or lie beyond `end`, are skipped.
        tolerance
            Choose the steps, of the scheme "sdirk2", so that errors in time stay below this
            fraction of the change in the state. It is 1e-3 if neither `dt` nor `times` is given.
        output
            A `ParaViewSeries`, or the path of a new one, for all the `fields`.
        output_times
            When to write them. By default, at the start and after every step.
        probes
            Points by name. The history gets each value of `probe`, as in "centre pressure".
        monitor
            A function of the solver, called at the start and after every step. If it returns a
            dict of values, the history gets them.
        history
            A table to go on with. You still have it if the run is interrupted.
        progress
            Whether to show a progress bar. By default, on a terminal only.

        Returns
        -------
        History
            A row for the start and for each step, with its "iterations", and with a nonlinear
            material its "newton_iterations".
        """
        corners = (time for table in self.problem.tables for time in table.times)
        schedule = Schedule(self.time, end, dt, times, tolerance, output_times, corners)
        self._check_start(is_idle=schedule.end <= self.time)
        recorder = Recorder(self, output, probes, monitor, history)
        recorder.start(schedule.is_output(self.time))
        with Progress(self.time, schedule.end, comm=self.problem.mesh.comm, show=progress) as bar:
            for _ in self._taping.each_of(self._stepper.steps(schedule), end, dt):
                recorder.record(
                    self.iterations, self.newton_iterations, schedule.is_output(self.time)
                )
                bar.update(self.time, self.iterations)
        return recorder.history

    def solve_steady(self) -> None:
        """Go to the state in which the present loads would leave the body. The time stays."""
        self._check_start()
        with self._taping.changing():
            self._stepper.solve_steady()

    def equilibrate(self, including: Iterable[Load] | Load = ()) -> None:
        """Bring the ground to rest under its own weight, and count displacement from there.

        This is the steady state under gravity, the body force, the in-situ stress and the
        conditions on the fluid, with the supports at rest. Its stress, pressure and flow remain,
        and a later change of stiffness bears only on the displacement since.

        Parameters
        ----------
        including
            Those of the problem's tractions, plates and wells that act already. The others, and
            the source, start afterwards.
        """
        acting = list(including) if isinstance(including, Iterable) else [including]
        site = self.problem.before_loading(acting)
        self._check_start()
        with self._taping.changing():
            self._stepper.equilibrate(site)

    def mass_balance(self) -> MassBalance:
        """Return the balance of fluid in each cell over the last step.

        It is zero if no step led to the state. Ask for it before you change a Constant of the
        loads or the material.
        """
        refuse_on_tape("mass_balance")
        return self._stepper.mass_balance()

    @no_annotations
    def save(self, path: StrPath) -> None:
        """Write a checkpoint. An earlier file stays whole until the new one is complete."""
        restart.save(path, self._state, self._stepper.control)

    def load(self, path: StrPath) -> None:
        """Go on from a checkpoint of the same mesh, saved on any number of ranks."""
        refuse_on_tape("load")
        with self._taping.changing():
            restart.load(path, self._state, self._stepper)
        self._doubts_time = False

    @observed
    def strain(self, *, recovered: bool = False) -> Function:
        """Return the mean strain of each cell, a 3 x 3 tensor.

        With `recovered`, this and the other fields are linear in each cell and of second order.
        They are continuous, but for where the material jumps and across drains.
        """
        if recovered:
            return corner_function(self.problem.mesh, self._state.recovered().strain(), "strain")
        return cell_function(self.problem.mesh, self._state.local().displacement.strain(), "strain")

    @observed
    def effective_stress(self, *, recovered: bool = False) -> Function:
        """Return the mean effective stress of each cell, in-situ stress included.

        It is 3 x 3 in plane strain too, which has a stress out of the plane.
        """
        if recovered:
            stress = self._state.recovered().effective_stress()
            return corner_function(self.problem.mesh, stress, "effective_stress")
        stress = self._state.local().effective_stress()
        return cell_function(self.problem.mesh, stress, "effective_stress")

    @observed
    def total_stress(self, *, recovered: bool = False) -> Function:
        """Return the effective stress less the Biot coefficient times the pressure."""
        if recovered:
            stress = self._state.recovered().total_stress()
            return corner_function(self.problem.mesh, stress, "total_stress")
        stress = self._state.local().total_stress(self.pressure)
        return cell_function(self.problem.mesh, stress, "total_stress")

    @observed
    def darcy_velocity(self, *, recovered: bool = False) -> Function:
        """Return the mean Darcy velocity of each cell. Unlike `flux`, it has the flow to drains."""
        if recovered:
            velocity = self._state.recovered().darcy_velocity()
            return corner_function(self.problem.mesh, velocity, "darcy_velocity")
        return cell_function(self.problem.mesh, self._state.local().velocity, "darcy_velocity")

    def fields(self, *, recovered: bool = False) -> dict[str, Function]:
        """Return the state and all derived fields by name, as a `ParaViewSeries` takes them.

        With `recovered`, all but the displacement are so, the pressure too.
        """
        if recovered:
            refuse_on_tape("A recovered field")
            return {
                self.displacement.name(): self.displacement,
                **self._state.recovered().functions(),
            }
        derived = (self.darcy_velocity, self.strain, self.effective_stress, self.total_stress)
        functions = [self.displacement, self.pressure, *(derive() for derive in derived)]
        return {function.name(): function for function in functions}

    def error_estimate(self) -> ErrorEstimate:
        """Estimate the error that the mesh leaves in the cells' effective stress and pressure.

        Returns
        -------
        indicators : Function
            The part of each cell. Their squares add up to that of the total.
        relative : float
            The total, over the size of the fields. Both are roots of the integral of
            (stress : stress + pressure²) / shear modulus.
        """
        refuse_on_tape("error_estimate")
        return estimate_error(self._state)

    @observed
    def probe(self, point: ArrayLike) -> dict[str, np.ndarray]:
        """Return the displacement, pressure, darcy_velocity and effective_stress at a point.

        Darcy's law carries the pressure from a cell's mean to the point, as far as the cells and
        the conditions around it allow. The velocity and the stress are the recovered ones. Where
        cells meet, each value is their average.
        """
        return self._state.probe(point)

    @observed
    def normal_displacement(self, ids: Ids) -> float:
        """Return the mean outward displacement of the boundaries `ids`, or of a plate on them."""
        return self._state.normal_displacement(ids)

    @observed
    def boundary_force(self, ids: Ids) -> np.ndarray:
        """Return the force that loads and supports apply to the boundaries `ids`, a vector."""
        state, facets = self._state, self._state.boundary(ids)
        state.refresh()
        residual = self._stepper.equations.reactions()
        force = boundary_force(self.problem, facets, state.unknowns, residual)
        return force if state.kept is None else force + state.kept.wall_force(facets)

    @observed
    def boundary_flow(self, ids: Ids) -> float:
        """Return the volume that leaves in a unit of time, through boundaries or drains `ids`."""
        return self._state.boundary_flow(ids)

    def bore_pressure(self, bore: Bore) -> float:
        """Return the pressure in one of the problem's bores, at the first point of its path."""
        refuse_on_tape("A Bore")
        return self._state.bore_flow(bore)[0]

    def bore_rate(self, bore: Bore) -> float:
        """Return the volume that one of the problem's bores injects in a unit of time."""
        refuse_on_tape("A Bore")
        return self._state.bore_flow(bore)[1]

    def _check_start(self, is_idle: bool = False) -> None:
        """Warn if the time is another solver's, and this one is at rest or has nothing to do."""
        if not self._doubts_time:
            return
        if is_idle or self._state.is_at_rest():
            warnings.warn(
                f"This solver starts at time {self.time:g}, where another solver left the "
                "Constant given as time. To start again, assign the first time to it before you "
                "make the problem. To go on from there, say so with set_state(time=...) or load.",
                stacklevel=3,
            )
        self._doubts_time = False
