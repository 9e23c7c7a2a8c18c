"""The solver that a modeller uses."""

import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
from firedrake import Function
from firedrake.petsc import PETSc
from mpi4py import MPI
from numpy.typing import ArrayLike

from firedrake_biot.errors import ConvergenceError, InputError, check_choice
from firedrake_biot.mesh.checks import mesh_levels
from firedrake_biot.model.conditions import Condition
from firedrake_biot.model.forms import as_time_step
from firedrake_biot.model.problem import BiotProblem
from firedrake_biot.model.spaces import FIELDS, interpolate_displacement
from firedrake_biot.model.tables import SAME_TIME
from firedrake_biot.model.values import (
    Value,
    as_data,
    as_number,
    expire_halos,
    functions_in,
    uniform_value,
)
from firedrake_biot.model.wells import Well
from firedrake_biot.output.checkpoint import load_checkpoint, save_checkpoint
from firedrake_biot.output.files import StrPath
from firedrake_biot.output.history import History
from firedrake_biot.output.paraview import ParaViewSeries
from firedrake_biot.output.progress import Progress
from firedrake_biot.simulation.recorder import Monitor, Recorder
from firedrake_biot.simulation.results.kept_stress import KeptStress
from firedrake_biot.simulation.results.state import Results
from firedrake_biot.simulation.stepping.balance import MassBalance, mass_balance
from firedrake_biot.simulation.stepping.control import StepControl, StepTooLong
from firedrake_biot.simulation.stepping.equations import Equations, Kind
from firedrake_biot.simulation.stepping.schedule import Schedule, is_among, next_step
from firedrake_biot.simulation.stepping.schemes import SCHEMES, Scheme, Step, backward_euler, sdirk2
from firedrake_biot.simulation.stepping.steady import solve_steady
from firedrake_biot.simulation.stepping.step_system import Settings, StepSystem
from firedrake_biot.solvers.configuration import merge_parameters
from firedrake_biot.solvers.levels.sizes import describe_levels


class BiotSolver(Results):
    """Step a `BiotProblem` through time, from rest.

    A call that fails or is interrupted leaves the state and the time as they were. Printing a
    solver lists the levels of its multigrid.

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
    iterations
        The Krylov iterations of the last step. If it took several solves, the most of any.
    """

    _may_change = ("iterations",)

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
        super().__init__(problem)
        self.iterations = 0
        self._scheme, self._previous = scheme, Function(self._state.function_space())
        prefix = "biot" if options_prefix is None else options_prefix.removesuffix("_")
        prefix = prefix and f"{prefix}_"
        configuration = merge_parameters(solver_parameters, prefix, self._state.function_space())
        self._settings = Settings(prefix, configuration)
        self._equations = self._create_equations("transient")
        self._undrained: Equations | None = None
        self._last_step: Step | None = Step(self._state, (), 0)
        self._control: StepControl | None = None
        self._doubts_time = problem.inherits_time

    def __repr__(self) -> str:
        levels = len(self._settings.levels or mesh_levels(self.problem.mesh))
        return (
            f"<BiotSolver at time {self._time:g}: {self._state.function_space().dim():,} unknowns "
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
        return self._system.ksp

    def set_state(
        self,
        *,
        displacement: Value | None = None,
        pressure: Value | None = None,
        time: float | None = None,
    ) -> None:
        """Set any of the displacement, the pressure and the time."""
        with self._transaction():
            if time is not None:
                self._time, self._after_jump = as_number(time, "time"), False
                self._doubts_time = False
            self.problem.set_clock(self._time, self._after_jump)
            if displacement is not None:
                shape = self.displacement.ufl_shape
                displacement = as_data(displacement, "displacement", shape)
                expire_halos(functions_in([displacement]))
                interpolate_displacement(self.displacement, displacement)
            if pressure is not None:
                pressure = as_data(pressure, "pressure", ())
                expire_halos(functions_in([pressure]))
                self._state.sub(2).interpolate(pressure)
                self.flux.zero()
                self._flowing = False
            for name, values in zip(FIELDS, self._state.dat.data_ro, strict=True):
                if not self._state.comm.allreduce(np.isfinite(values).all(), MPI.LAND):
                    raise InputError(f"The {name} is NaN or infinite somewhere. Give a finite one.")
        self._control = None

    def step(self, dt: float) -> None:
        """Take one step. One of zero gives the undrained response, in which no fluid moves."""
        dt = float(uniform_value(as_time_step(dt)))
        self._check_start()
        if dt == 0:  # so that chosen steps count the undrained response as part of the change
            self._start_control()
        self._advance(SCHEMES[self._scheme] if dt else backward_euler, dt, self._time + dt)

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

        If it fails or is interrupted, the solver stays at the last step that it completed.

        Parameters
        ----------
        end
            The time to reach. By default, the last of `times`.
        dt
            The longest step. Steps are equal between one landing and the next.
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
            A row for the start and for each step, with its "iterations".
        """
        corners = (time for table in self.problem.tables for time in table.times)
        schedule = Schedule(self._time, end, dt, times, tolerance, output_times, corners)
        self._check_start(is_idle=schedule.end <= self._time)
        recorder = Recorder(self, output, probes, monitor, history)
        recorder.start(schedule.is_output(self._time))
        with Progress(self._time, schedule.end, comm=self._state.comm, show=progress) as bar:
            for _ in self._steps(schedule):
                recorder.record(self.iterations, schedule.is_output(self._time))
                bar.update(self._time, self.iterations)
        return recorder.history

    def solve_steady(self) -> None:
        """Go to the state in which the present loads would leave the body. The time stays."""
        self._check_start()
        with self._transaction():
            self._drain(self.problem, after_jump=True)
        self._control = None

    def equilibrate(self, including: Iterable[Condition | Well] | Condition | Well = ()) -> None:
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
        with self._transaction():
            self._drain(site, after_jump=False)
            self._keep(self._plus_stress(self._kept, self.displacement))
            self.displacement.zero()
        self._control = None

    def mass_balance(self) -> MassBalance:
        """Return the balance of fluid in each cell over the last step.

        It is zero if no step led to the state. Ask for it before you change a Constant of the
        loads or the material.
        """
        if self._last_step is None:
            raise InputError("The last call failed, and left no balance. Take a step, then ask.")
        return mass_balance(self.problem, self._last_step)

    def save(self, path: StrPath) -> None:
        """Write a checkpoint. An earlier file stays whole until the new one is complete."""
        self._shown.take_changes()
        functions = dict(zip(FIELDS, self._state.subfunctions, strict=True))
        scalars = {"time": self._time, "after_jump": self._after_jump, "flowing": self._flowing}
        if self._kept is not None:
            functions |= self._kept.functions
            scalars |= {"has_datum": True, "has_kept_stress": True}
        if self._control is not None:
            functions |= self._control.origin
            scalars |= self._control.scalars
        save_checkpoint(path, functions, scalars)

    def load(self, path: StrPath) -> None:
        """Go on from a checkpoint of the same mesh, saved on any number of ranks."""
        control, kept = StepControl(self.problem, self._state), KeptStress.zero(self.problem.mesh)
        extras = kept.functions | control.origin
        functions = dict(zip(FIELDS, self._state.subfunctions, strict=True)) | extras
        with self._transaction():
            scalars = load_checkpoint(path, functions, optional=extras, required_scalars=["time"])
            self._time, self._after_jump = scalars["time"], bool(scalars.get("after_jump"))
            self._flowing = bool(scalars.get("flowing", True))
            self._doubts_time = False
            # The pressure that is shown needs the drains' flows, and a datum the stiffness.
            if self.problem.drains is not None or scalars.get("has_datum"):
                self.problem.set_time(self._time, after_jump=self._after_jump)
            if scalars.get("has_kept_stress"):
                self._keep(kept.held_by(self.problem))
            elif scalars.get("has_datum"):  # format 1 has neither the stress nor the stiffness
                self._keep(self._plus_stress(None, kept.datum))
            elif self._kept is not None:
                self._keep(None)
        self._control = control if control.resume(scalars) else None

    @property
    def _system(self) -> StepSystem:
        return self._equations.system

    def _create_equations(self, kind: Kind, problem: BiotProblem | None = None) -> Equations:
        return Equations(
            *(problem or self.problem, self._state, self._previous, self._settings),
            kind=kind,
            kept_forces=None if self._kept is None else self._kept.forces,
        )

    def _plus_stress(self, kept: KeptStress | None, displacement: Function) -> KeptStress:
        forces = self._equations.elastic_forces(displacement)
        return (kept or KeptStress.zero(self.problem.mesh)).plus(self.problem, displacement, forces)

    def _keep(self, kept: KeptStress | None) -> None:
        self._kept, self._undrained = kept, None
        self._equations = self._create_equations("transient")

    def _check_start(self, is_idle: bool = False) -> None:
        """Warn if the time is another solver's, and this one is at rest or has nothing to do."""
        if not self._doubts_time:
            return
        self._shown.take_changes()
        has_moved = any(values.any() for values in self._state.dat.data_ro)
        if is_idle or not self._state.comm.allreduce(has_moved, MPI.LOR):
            warnings.warn(
                f"This solver starts at time {self._time:g}, where another solver left the "
                "Constant given as time. To start again, assign the first time to it before you "
                "make the problem. To go on from there, say so with set_state(time=...) or load.",
                stacklevel=3,
            )
        self._doubts_time = False

    @contextmanager
    def _transaction(self) -> Iterator[None]:
        """Keep the state in `_previous`, and put everything back if the block does not finish."""
        self._last_step = None
        self._shown.take_changes()
        self._previous.assign(self._state)
        attributes = dict(vars(self))
        try:
            self._last_step = Step(self._state, (), 0)
            yield
            self._shown.update(self._flowing)
        except BaseException:
            vars(self).update(attributes)
            self._state.assign(self._previous)
            raise
        finally:
            self.problem.set_clock(self._time, self._after_jump)

    def _advance(
        self, scheme: Scheme, dt: float, time: float, judge: Callable[[Step], None] | None = None
    ) -> None:
        with self._transaction():
            if dt:
                self._undrained = None  # two preconditioners need not share the memory for long
            elif self._undrained is None:
                self._undrained = self._create_equations("undrained")
            step = scheme(self._undrained or self._equations, self._previous, time, dt)
            if judge is not None:
                judge(step)
            self._time, self._after_jump, self._flowing = time, dt == 0, dt > 0
            self._last_step, self.iterations = step, step.iterations

    def _steps(self, schedule: Schedule) -> Iterator[None]:
        """Take the steps of a run, one for each item."""
        dt = 0.0
        for stop in schedule.stops:
            while self._time < stop:
                if schedule.tolerance is None:
                    dt, time = next_step(self._time, stop, schedule.longest, dt)
                    self._advance(SCHEMES[self._scheme], dt, time)
                else:
                    dt = self._choose_step(stop, schedule, schedule.tolerance, dt)
                yield

    def _start_control(self) -> StepControl:
        """Return the control of the steps, which begins at the present state if there is none."""
        self._shown.take_changes()
        self._control = self._control or StepControl(self.problem, self._state)
        return self._control

    def _choose_step(self, stop: float, schedule: Schedule, tolerance: float, dt: float) -> float:
        """Take one step that meets the tolerance, and return its size."""
        control = self._start_control()
        if is_among(self._time, schedule.corners):
            control.dt = np.inf
        for _ in range(50):
            dt, time = next_step(self._time, stop, min(control.dt, schedule.longest), dt)
            try:
                self._advance(sdirk2, dt, time, partial(control.judge, tolerance=tolerance))
                return dt
            except StepTooLong:
                if control.dt <= 10 * SAME_TIME * abs(self._time):
                    break
        control.dt = np.inf
        raise ConvergenceError(
            f"At time {self._time:g}, even a step of {dt:g} misses the tolerance {tolerance:g}. "
            "Give loads that jump as a LoadTable, loosen the tolerance, or give the steps yourself."
        )

    def _drain(self, problem: BiotProblem, after_jump: bool) -> None:
        problem.set_time(self._time, after_jump=after_jump)
        self.flux.zero()  # over so long a time, a passing flow would swamp the first residual
        create = partial(self._create_equations, problem=problem)
        self.iterations = solve_steady(problem, self._previous, create)
        self._after_jump, self._flowing = after_jump, True
