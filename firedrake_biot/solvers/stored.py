"""A level whose operator is a stored sparse matrix, and the sweep over its patches."""

import sys
from functools import cached_property

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI
from scipy.sparse import csr_array, vstack

from firedrake_biot.solvers.distribution import Distribution, Shared
from firedrake_biot.solvers.kernels import Kernels, Record, sparse_record
from firedrake_biot.solvers.maps import (
    LAME_LIMIT,
    UNREFINED_CONDITION_LIMITS,
    Maps,
    Neighbourhoods,
    padded,
)


class StoredOperator:
    """A positive definite matrix, with the patches that smooth it.

    Parameters
    ----------
    rows, patches
        Those that this rank owns, with global numbers as their columns.
    lame_ratio
        The largest lambda / mu, which says whether a sweep may be rounded.

    Attributes
    ----------
    local
        The owned unknowns, and all others that the rows of the patches read.
    """

    @PETSc.Log.EventDecorator("BiotStored")
    def __init__(
        self,
        kernels: Kernels,
        unknowns: Distribution,
        rows: csr_array,
        patches: csr_array,
        lame_ratio: float,
    ) -> None:
        self.kernels, self.comm, self.owned = kernels, unknowns.comm, unknowns.owned
        self.lame_ratio = lame_ratio
        self.entries = self.comm.allreduce(rows.nnz)
        written = Shared(self.comm, self.owned, patches.indices)
        if self.comm.size > 1:
            others = written.fetch(written.numbers[self.owned :], rows)
            rows = vstack([rows, others], format="csr")
        self.local = Shared(self.comm, self.owned, patches.indices, rows.indices)
        shape = (rows.shape[0], self.local.size)
        self.rows = csr_array((rows.data, self.local.positions(rows.indices), rows.indptr), shape)
        self.record = sparse_record(self.rows)
        self.patch_start = patches.indptr.astype(np.int32)
        self.patch_dofs = self.local.positions(patches.indices)

    @PETSc.Log.EventDecorator("BiotStoredMult")
    def mult(self, mat: PETSc.Mat | None, x: PETSc.Vec, y: PETSc.Vec) -> None:
        source = self.local.with_ghosts(x.array_r, self.local.ghosts)
        self.kernels("multiply_rows", self.record, self.owned, source, y.array_w)

    def assemble(self) -> PETSc.Mat:
        """Return the operator as one of PETSc's sparse matrices."""
        return self.local.distribute(self.rows[: self.owned])

    @cached_property
    def stages(self) -> list[np.ndarray]:
        """The patches of each stage of a sweep, after which the ranks exchange their changes.

        Ranks that share unknowns relax the patches with those in different stages, and the other
        patches meanwhile. So a sweep is a serial one in another order.
        """
        local, count = self.local, len(self.patch_start) - 1
        patches = np.arange(count, dtype=np.int32)
        if (stage_count := local.colours.max() + 1) == 1:
            return [patches]
        is_shared = local.mark(np.arange(local.owned, local.size))
        on_border = np.logical_or.reduceat(is_shared[self.patch_dofs], self.patch_start[:-1])
        stages = np.array_split(patches[~on_border], stage_count - 1)
        stages.insert(local.colours[self.comm.rank], patches[on_border])
        return stages


class Patches(Neighbourhoods):
    """The patches of a `StoredOperator`, with the unknowns that their rows read."""

    def __init__(self, operator: StoredOperator) -> None:
        start, dofs = operator.patch_start, operator.patch_dofs
        no_cells = (np.zeros_like(start), np.empty(0, np.int32), np.empty(0, np.int8))
        room = len(dofs) + np.diff(operator.rows.indptr)[dofs].sum()
        super().__init__(no_cells, operator.local.size, room)
        place = np.full(self.size, -1, np.int32)
        operator.kernels(
            "number_patches", operator.record, start, dofs, self.record, self.count, place
        )
        self._finish()


class PatchSweeps:
    """Sweeps over the patches of a `StoredOperator`.

    With rounded maps they are those of the stars. In double precision the couplings would be many
    times the size of the matrix, so then a solve takes its residual from the matrix.

    Attributes
    ----------
    precision
        That in force, which is never "auto".
    """

    @PETSc.Log.EventDecorator("BiotPatches")
    def __init__(self, operator: StoredOperator, precision: str) -> None:
        self._operator, self.count = operator, len(operator.patch_start) - 1
        self._rhs_state: tuple[int, int] | None = None
        limit = sys.float_info.max / 2
        if precision == "auto":
            precision = "double" if operator.lame_ratio > LAME_LIMIT else "half"
            limit = UNREFINED_CONDITION_LIMITS[operator.kernels.dim]
        self._maps = None if precision == "double" else self._round(precision, limit)
        if self._maps is None:
            self._invert()
        else:
            self.precision, self.nbytes = precision, self._maps.nbytes

    def _round(self, precision: str, limit: float) -> Maps | None:
        operator, each = self._operator, np.arange(self.count, dtype=np.int32)
        maps = Maps(operator.kernels, Patches(operator), each, each)
        is_built = maps.build(None, operator.record, precision, limit)
        return maps if operator.comm.allreduce(is_built, MPI.LAND) else None

    def _invert(self) -> None:
        operator, sizes = self._operator, np.diff(self._operator.patch_start).astype(np.int64)
        entries = padded(sizes) * sizes
        starts, inverses = np.cumsum(entries) - entries, np.empty(entries.sum())
        self.precision, self.nbytes = "double", inverses.nbytes
        self._inverses = Record(operator.patch_start, operator.patch_dofs, starts, inverses)
        place = np.full(operator.local.size, -1, np.int32)
        operator.kernels("invert_patches", operator.record, self._inverses, self.count, place)

    @PETSc.Log.EventDecorator("BiotPatchSweep")
    def relax(self, b: PETSc.Vec, x: PETSc.Vec, sweeps: int) -> None:
        """Improve x, for the right-hand side b."""
        operator, local, maps = self._operator, self._operator.local, self._maps
        rhs = local.with_ghosts(b.array_r, local.ghosts).copy()
        solution = local.with_ghosts(x.array_r, local.ghosts).astype(maps.dtype if maps else float)
        renews = (b.id, b.stateGet()) != self._rhs_state
        for _ in range(sweeps):
            for patches in operator.stages:
                before = solution[local.owned :].copy()
                if maps is None:
                    terms = operator.record, self._inverses, rhs, solution
                    operator.kernels("sweep_patches", *terms, patches, len(patches))
                else:
                    maps.relaxation(rhs, solution)(~patches if renews else patches)
                solution[local.owned :] -= before
                local.combine(solution)
            self._rhs_state, renews = (b.id, b.stateGet()), False
        x.array_w[:] = solution[: local.owned]
