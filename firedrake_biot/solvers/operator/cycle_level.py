"""A level as the cycle sees it: with its pressure eliminated, or kept for a local shift."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from firedrake.petsc import PETSc

from firedrake_biot.solvers.operator.cellwise import CondensedOperator
from firedrake_biot.solvers.operator.sparse_level import SparseOperator


class SweepPlan(NamedTuple):
    """The defaults of a smoother's `ksp_max_it`, `sweep_relaxation` and `sweep_lines_every`.

    One that `defers` puts off its sweeps from a zero guess until after the coarse correction.
    """

    sweeps: int
    relaxation: float
    lines_every: int = 1
    defers: bool = True


@dataclass(frozen=True)
class LocalShift:
    """A capacity in each cell that resists only the pressure's departure from its group's mean.

    Where the fluid moves freely, the eliminated pressure magnifies each cell's imbalance of mass by
    orders of magnitude. Drainage within the group bounds that pressure, and this stands in for it.
    """

    capacities: np.ndarray
    groups: np.ndarray

    def total(self, values: np.ndarray) -> np.ndarray:
        """The sum over each group."""
        return np.bincount(self.groups, values).astype(float, copy=False)

    @cached_property
    def _shares(self) -> np.ndarray:
        totals = self.total(self.capacities)[self.groups]
        return self.capacities / totals.clip(min=np.finfo(float).tiny)

    def held(self, pressure: np.ndarray) -> np.ndarray:
        """The fluid that the capacities would hold at each group's mean pressure."""
        return self._shares * self.total(self.capacities * pressure)[self.groups]


class CycleLevel:
    """An operator with its smoother's plan. With a `shift`, the vectors end with the pressures.

    The operator's own capacity includes that of the shift.

    Attributes
    ----------
    owned, size
        The operator's unknowns on this rank, and those of the level.
    vectors
        For a right-hand side, a solution and a residual.
    owed_sweeps
        Those that the smoother has deferred. While there are any, the solution is zero.
    """

    def __init__(
        self,
        operator: CondensedOperator | SparseOperator,
        plan: SweepPlan,
        shift: LocalShift | None = None,
    ) -> None:
        self.operator, self.plan, self.shift, self.owed_sweeps = operator, plan, shift, 0
        space = operator.layout if isinstance(operator, CondensedOperator) else operator.local
        self.owned = self.size = space.owned
        self.vectors = self._condensed_vectors = space.vectors
        if shift is not None:
            self.size += len(operator.capacity)
            sizes = (self.size, None)
            self.vectors = [PETSc.Vec().createMPI(sizes, comm=space.comm) for _ in range(3)]

    def mult(self, mat: PETSc.Mat | None, x: PETSc.Vec, y: PETSc.Vec) -> None:
        if self.owed_sweeps:
            y.set(0)
        elif self.shift is None:
            self.operator.mult(mat, x, y)
        else:
            _, source, image = self._condensed_vectors
            source.array_w[:], pressure = np.split(x.array_r, [self.owned])
            self.operator.act(source, image, pressure, y.array_w[self.owned :])
            y.array_w[: self.owned] = image.array_r
            y.array_w[self.owned :] += self.shift.held(pressure)

    def add_mass(self, mass: np.ndarray, rhs: PETSc.Vec) -> None:
        """Complete a right-hand side with that of the mass balance."""
        if self.shift is None:
            self._mass = mass
            self.operator.condense(mass, rhs.array_w)
        else:
            rhs.array_w[self.owned :] = mass

    def find_pressure(self, solution: PETSc.Vec, pressure: np.ndarray) -> None:
        """Give the pressure of a solution for the last `add_mass`."""
        if self.shift is None:
            self.operator.recover(self._mass, solution.array_r, pressure)
        else:
            pressure[:] = solution.array_r[self.owned :]

    @contextmanager
    def condensed(self, b: PETSc.Vec, x: PETSc.Vec) -> Iterator[tuple[PETSc.Vec, PETSc.Vec]]:
        """Lend the same vectors without pressures, for a smoother. The groups' means stay fixed."""
        if self.shift is None:
            yield b, x
            return
        owned, (rhs, solution, _) = self.owned, self._condensed_vectors
        mass = b.array_r[owned:] - self.shift.held(x.array_r[owned:])
        rhs.array_w[:], solution.array_w[:] = b.array_r[:owned], x.array_r[:owned]
        self.operator.condense(mass, rhs.array_w)
        yield rhs, solution
        x.array_w[:owned] = solution.array_r
        self.operator.recover(mass, solution.array_r, x.array_w[owned:])
