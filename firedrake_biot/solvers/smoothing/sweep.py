"""The compiled Vanka smoother of the default preconditioner."""

from collections.abc import Iterator
from contextlib import contextmanager
from weakref import WeakKeyDictionary

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from firedrake_biot.errors import InputError
from firedrake_biot.solvers.operator.cellwise import CondensedOperator
from firedrake_biot.solvers.operator.cycle_level import CycleLevel
from firedrake_biot.solvers.operator.layout import Layout
from firedrake_biot.solvers.operator.short_edges import STRETCH
from firedrake_biot.solvers.petsc.database import Options, describe
from firedrake_biot.solvers.smoothing.lines import line_solves
from firedrake_biot.solvers.smoothing.maps import PRECISIONS
from firedrake_biot.solvers.smoothing.patches import PatchSweeps
from firedrake_biot.solvers.smoothing.stars import StarMaps, Stars
from firedrake_biot.solvers.smoothing.sweep_order import SweepOrder

_Local = tuple[np.ndarray | None, np.ndarray]  # a right-hand side and a solution, with ghosts

# The order and the numbering of stars outlive a change of material or dt. A layout has one solver.
_STARS: WeakKeyDictionary[Layout, tuple[SweepOrder, Stars]] = WeakKeyDictionary()
# Rounding a smooth flow leaves noise in its divergence, which the pressure magnifies. Above these
# conditions of a star, sweeps take the true residual first, and round only their own change.
_CHANGE_LIMITS = {"half": 1e3, "single": 3e4, "double": np.inf}


class SweepKSP:
    """Relax a level of `MultigridPC` with `ksp_max_it` sweeps over the stars of its vertices.

    An agglomerated level has a patch for each node in their place. Its sweeps are multiplicative.

    PETSc options
    -------------
    sweep_type : "multiplicative" (default) or "additive"
        The additive sweep has natural weights, as PCPATCH's partition of unity does.
    damping : 1
        For the additive sweep, one number or one for each sweep.
    sweep_relaxation : as `plan_sweeps` says
        A multiplicative sweep takes this many times each solve's change. It must be below 2.
    sweep_precision : "auto" (default), "half", "single" or "double"
        Of the stars' maps. "auto" takes the quickest that converges about as well as double.
    sweep_lines : true
        Follow multiplicative sweeps with exact solves on lines of stars, where they are needed.
    sweep_lines_stretch : 4
        Lines follow the edges that are this many times shorter than the longest of their cell, in
        length or in resistance to flow.
    sweep_lines_every : as `plan_sweeps` says
        The sweeps between solves on the lines, each of which costs as much as several sweeps.
    sweep_lines_limit : 5000
        A line with more vertices than this on a rank is split. The flux has no lines where they
        would be that large and thick, and the permeabilities differ by less than 200 times.
    sweep_lines_pc_factor_mat_solver_type, ...
        Any option of PETSc's Cholesky factorisation, which then takes the thin lines too.
    """

    def setFromOptions(self, ksp: PETSc.KSP) -> None:
        options = Options(ksp)
        # PETSc refuses "none" for a Python type. No norm is ever computed.
        ksp.setNormType(PETSc.KSP.NormType.PRECONDITIONED)
        self._type = options.choice("sweep_type", ("multiplicative", "additive"))
        self._precision = options.choice("sweep_precision", PRECISIONS)
        if self._type == "additive":
            self._dampings = options.numbers("damping", [1.0])
        self._use_lines = options.flag("sweep_lines", True) and self._type != "additive"
        self._stretch = options.number("sweep_lines_stretch", STRETCH, least=1)
        self._limit = int(options.number("sweep_lines_limit", 5000, least=2))
        self._use_bands = not options.has_any("sweep_lines_pc_")
        self._lines_every = int(options.number("sweep_lines_every", 0))
        self._relaxation = (
            0.0 if self._type == "additive" else options.number("sweep_relaxation", 0)
        )
        if self._relaxation >= 2:
            raise InputError(
                f"-{options.prefix}sweep_relaxation is {self._relaxation:g}, and the sweeps would "
                "diverge. Give a number below 2."
            )

    def setUp(self, ksp: PETSc.KSP) -> None:
        matrix, _ = ksp.getOperators()
        level = matrix.getPythonContext() if matrix.getType() == "python" else None
        if not isinstance(level, CycleLevel):
            raise InputError("SweepKSP smooths the levels of MultigridPC, and nothing else.")
        self._level, operator = level, level.operator
        self._factor = self._relaxation or level.plan.relaxation
        self.patches: PatchSweeps | None = None
        self.lines = []
        if not isinstance(operator, CondensedOperator):
            self.patches = PatchSweeps(operator, self._precision)
            return
        self._layout = layout = operator.layout
        if layout not in _STARS:
            order = SweepOrder(layout)
            _STARS[layout] = order, Stars(layout, operator.fixed, order.centres)
        self.order, stars = _STARS[layout]
        self.maps = StarMaps(operator, stars, self._precision)
        prefix = f"{ksp.getOptionsPrefix()}sweep_lines_"
        if self._use_lines:
            self.lines = line_solves(operator, self._stretch, self._limit, self._use_bands, prefix)
        self._every = self._lines_every or level.plan.lines_every
        self._rhs_state: tuple[int, int] | None = None
        condition = layout.comm.allreduce(self.maps.condition, MPI.MAX)
        self._sweeps_change = not level.shift and condition > _CHANGE_LIMITS[self.maps.precision]
        self._x = np.zeros(layout.size, self.maps.dtype)

    @PETSc.Log.EventDecorator("BiotSweep")
    def solve(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        ksp.its, ksp.reason = ksp.max_it, PETSc.KSP.ConvergedReason.CONVERGED_ITS
        # Lines are dear, and some need more iterations if they come only after the correction.
        level = self._level
        may_defer = level.plan.defers and self._type != "additive" and not self.lines
        if may_defer and not level.owed_sweeps and x.norm(PETSc.NormType.INFINITY) == 0:
            level.owed_sweeps = ksp.max_it
            return
        sweeps, level.owed_sweeps = ksp.max_it + level.owed_sweeps, 0
        with level.condensed(b, x) as (rhs, solution):
            if self.patches is not None:
                self.patches.relax(rhs, solution, sweeps, self._factor)
            else:
                self._relax(rhs, solution, sweeps)

    def _relax(self, b: PETSc.Vec, x: PETSc.Vec, sweeps: int) -> None:
        is_additive = self._type == "additive"
        together = 1 if is_additive else self._every if self.lines else max(sweeps, 1)
        lend = self._local_change if self._sweeps_change else self._local_solution
        for index in range(0, sweeps, together):
            with lend(b, x) as (rhs, local):
                if is_additive:
                    self._add(rhs, local, self._dampings[index % len(self._dampings)])
                else:
                    self._multiply(rhs, local, min(together, sweeps - index))
            for colour in self.lines:
                colour.relax(b, x)

    @contextmanager
    def _local_solution(self, b: PETSc.Vec, x: PETSc.Vec) -> Iterator[_Local]:
        """Lend a right-hand side if it is new, and a solution in the precision of the maps."""
        layout, owned = self._layout, x.array_w
        is_new = (b.id, b.stateGet()) != self._rhs_state
        rhs = layout.with_ghosts(b.array_r, layout.star_ghosts) if is_new else None
        if layout.comm.size == 1 and owned.dtype == self._x.dtype:
            yield rhs, owned
        else:
            self._x[: len(owned)] = owned
            layout.star_ghosts.fill(self._x)
            yield rhs, self._x
            owned[:] = self._x[: len(owned)]
        self._rhs_state = (b.id, b.stateGet())

    @contextmanager
    def _local_change(self, b: PETSc.Vec, x: PETSc.Vec) -> Iterator[_Local]:
        """Lend the residual, and a zero that is then added to the solution."""
        layout, residual = self._layout, self._layout.vectors[2]
        self._level.operator.mult(None, x, residual)
        residual.aypx(-1, b)
        self._x.fill(0)
        yield layout.with_ghosts(residual.array_r, layout.star_ghosts), self._x
        x.array_w[:] += self._x[: layout.owned]

    def _multiply(self, rhs: np.ndarray | None, x: np.ndarray, sweeps: int) -> None:
        relax = self.maps.relaxation(rhs, x, self._factor)
        for stage, solves in enumerate(self.order.stages(sweeps)):
            relax(solves)
            self.order.exchange(stage, x)

    def _add(self, rhs: np.ndarray | None, x: np.ndarray, damping: float) -> None:
        layout, change = self._layout, np.zeros_like(x)
        self.maps.relaxation(rhs, x, change=change)(np.concatenate(self.order.stages(1)))
        layout.star_ghosts.add(change)
        change[np.unique(layout.vertex_dofs)] *= layout.dim
        x += damping / layout.dim * change

    def view(self, ksp: PETSc.KSP, viewer: PETSc.Viewer) -> None:
        if (patches := self.patches) is not None:
            total = ksp.comm.tompi4py().allreduce
            return describe(
                viewer,
                f"sweep_relaxation: {self._factor:g}",
                f"sweep_precision: {self._precision} ({patches.precision})",
                f"{total(patches.count)} patches have maps of "
                f"{total(patches.nbytes) / 1e6:.3g} MB in all",
            )
        maps, total = self.maps, self._layout.comm.allreduce
        factor = f"sweep_relaxation: {self._factor:g}"
        if self._type == "additive":
            factor = f"damping: {self._dampings}"
        describe(
            viewer,
            f"sweep_type: {self._type}, {factor}",
            f"sweep_precision: {self._precision} ({maps.precision})",
            f"{total(maps.sets.count)} stars share {total(maps.distinct)} maps "
            f"of {total(maps.nbytes) / 1e6:.3g} MB in all",
            f"sweep_lines: {self._use_lines}, sweep_lines_stretch: {self._stretch:g}, "
            f"sweep_lines_limit: {self._limit}, "
            f"{total(sum(len(each.rows) for each in self.lines))} unknowns "
            f"in {len(self.lines)} colours of lines",
        )
