"""What a run keeps and writes as it goes."""

from collections.abc import Callable, Mapping
from typing import Any, Protocol, TypeAlias

import numpy as np
from firedrake import Function
from numpy.typing import ArrayLike
from pyadjoint import no_annotations

from firedrake_biot.errors import InputError
from firedrake_biot.model.problem import BiotProblem
from firedrake_biot.output.files import StrPath
from firedrake_biot.output.history import History
from firedrake_biot.output.paraview import ParaViewSeries

Monitor: TypeAlias = Callable[[Any], Mapping[str, ArrayLike] | None]


class Recorded(Protocol):
    """What a recorder asks of a solver."""

    problem: BiotProblem

    @property
    def time(self) -> float: ...

    def probe(self, point: ArrayLike) -> dict[str, np.ndarray]: ...

    def fields(self, *, recovered: bool) -> dict[str, Function]: ...


class Recorder:
    """The arguments of `BiotSolver.run` that concern results, checked."""

    def __init__(
        self,
        solver: Recorded,
        output: StrPath | ParaViewSeries | None,
        probes: Mapping[str, ArrayLike] | None,
        monitor: Monitor | None,
        history: History | None,
    ) -> None:
        if not isinstance(probes, Mapping | None):
            raise InputError(f"probes is {probes!r}. Give points by name: {{'centre': (0, 0)}}.")
        if not (monitor is None or callable(monitor)):
            raise InputError(f"monitor is {monitor!r}. Give a function of the solver.")
        self._solver, self._probes, self._monitor = solver, probes or {}, monitor
        self._series = (
            output if isinstance(output, ParaViewSeries | None) else ParaViewSeries(output)
        )
        self.history = History() if history is None else history
        self.history.default_to(solver.problem.mesh.comm)

    def start(self, write: bool) -> None:
        """Record the first state, unless an earlier run ended with it."""
        if np.array_equal(self.history.times[-1:], [self._solver.time]):
            self._write(write)
        else:
            self.record(0, 0, write)

    def record(self, iterations: int, newton_iterations: int, write: bool) -> None:
        """Add a row to the history, and a frame to the series if `write`."""
        solver = self._solver
        row: dict[str, ArrayLike] = {"iterations": iterations}
        if solver.problem.medium.laws is not None:
            row["newton_iterations"] = newton_iterations
        for name, point in self._probes.items():
            row |= {f"{name} {field}": value for field, value in solver.probe(point).items()}
        if self._monitor is not None and isinstance(values := self._monitor(solver), Mapping):
            row |= values
        self.history.append(solver.time, row)
        self._write(write)

    @no_annotations
    def _write(self, write: bool) -> None:
        if write and self._series is not None:
            fields = self._solver.fields(recovered=self._series.recovered)
            self._series.write(self._solver.time, fields)
