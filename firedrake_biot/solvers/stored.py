"""A level whose operator is a stored sparse matrix, and the sweep over its patches."""

import sys
from functools import cached_property

import numpy as np
from firedrake.petsc import PETSc
from scipy.sparse import csr_array, vstack

from firedrake_biot.solvers.distribution import Distribution, Shared
from firedrake_biot.solvers.kernels import PADDING, Kernels, Record, sparse_record
from firedrake_biot.solvers.stars import PRECISION_CODES, inverse_bytes, padded

# The residual is in double precision, so rounded inverses serve far longer than those of stars.
_CONDITION_LIMIT = 1e10


class StoredOperator:
    """A positive definite matrix, with the patches that smooth it.

    Parameters
    ----------
    rows, patches
        Those that this rank owns, with global numbers as their columns.

    Attributes
    ----------
    local
        The owned unknowns, and all others that the rows of the patches read.
    """

    @PETSc.Log.EventDecorator("BiotStored")
    def __init__(
        self, kernels: Kernels, unknowns: Distribution, rows: csr_array, patches: csr_array
    ) -> None:
        self.kernels, self.comm, self.owned = kernels, unknowns.comm, unknowns.owned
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


class PatchSweeps:
    """The inverses on the patches of a `StoredOperator`.

    Attributes
    ----------
    precision
        "single" or "double".
    """

    @PETSc.Log.EventDecorator("BiotPatches")
    def __init__(self, operator: StoredOperator, precision: str) -> None:
        self._operator, self._sizes = operator, np.diff(operator.patch_start).astype(np.int64)
        self.count = len(self._sizes)
        self._most_rows = int(padded(self._sizes).max(initial=PADDING))
        if precision == "double" or not self._invert("single", _CONDITION_LIMIT):
            self._invert("double", sys.float_info.max)

    def _invert(self, precision: str, limit: float) -> bool:
        operator, sizes = self._operator, inverse_bytes(self._sizes, precision)
        self.precision, self.nbytes = precision, int(sizes.sum())
        starts, inverses = np.cumsum(sizes) - sizes, np.empty(self.nbytes, np.uint8)
        self._patches = Record(operator.patch_start, operator.patch_dofs, starts, inverses)
        place, worst = np.full(operator.local.size, -1, np.int32), np.ones(1)
        operator.kernels(
            "invert_patches",
            operator.record,
            self._patches,
            self.count,
            PRECISION_CODES[precision],
            limit,
            place,
            np.empty(self._most_rows**2),
            worst,
        )
        return worst[0] <= limit

    @PETSc.Log.EventDecorator("BiotPatchSweep")
    def relax(self, b: np.ndarray, x: np.ndarray, sweeps: int) -> None:
        """Improve the owned values x, for the right-hand side b."""
        operator, local = self._operator, self._operator.local
        rhs, solution = (local.with_ghosts(each, local.ghosts).copy() for each in (b, x))
        sweep = operator.kernels.bind(
            "sweep_patches",
            operator.record,
            self._patches,
            self._most_rows,
            PRECISION_CODES[self.precision],
            rhs,
            solution,
        )
        for patches in operator.stages * sweeps:
            before = solution[local.owned :].copy()
            sweep(patches, len(patches))
            solution[local.owned :] -= before
            local.combine(solution)
        x[:] = solution[: local.owned]
