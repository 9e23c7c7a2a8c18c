"""A level whose operator is a sparse matrix."""

from functools import cached_property

import numpy as np
from firedrake.petsc import PETSc
from scipy.sparse import csr_array, diags_array, vstack

from firedrake_biot._sparse import first_rows, membership
from firedrake_biot.solvers.kernels import Kernels
from firedrake_biot.solvers.petsc.distribution import Distribution, Shared


class SparseOperator:
    """A positive definite matrix, with the patches that smooth it.

    Parameters
    ----------
    terms
        The matrix is the sum of these two, in the rows that this rank owns. The first is large and
        outlives a change of dt, so it is never copied: its columns are positions of the `unknowns`.
        Those of the second are global numbers.
    patches
        The global numbers of the unknowns in each.
    demands, capacity
        The fluid that the local `unknowns` take from each cell, and that a unit pressure puts in.
    lame_ratio, is_singular
        The largest lambda / G, and whether there is a null space. Either can forbid rounding.

    Attributes
    ----------
    local
        The owned unknowns, and all others that the rows of the patches read.
    terms, patches
        The same rows, and those of the patches' other unknowns, with `local` columns.
    """

    @PETSc.Log.EventDecorator("BiotSparse")
    def __init__(
        self,
        kernels: Kernels,
        unknowns: Distribution,
        terms: tuple[csr_array, csr_array],
        patches: csr_array,
        demands: csr_array,
        capacity: np.ndarray,
        lame_ratio: float,
        is_singular: bool,
    ) -> None:
        self.kernels, self.comm, self.owned = kernels, unknowns.comm, unknowns.owned
        self._unknowns, self._demands, self.capacity = unknowns, demands, capacity
        self.lame_ratio, self.is_singular = lame_ratio, is_singular
        large, small = terms
        self.entries = self.comm.allreduce(int(large.indptr[self.owned]) + small.nnz)
        ghosts = unknowns.numbers[self.owned :]  # first, so that they keep their positions
        if self.comm.size > 1:
            written = Shared(self.comm, self.owned, ghosts, patches.indices)
            small = vstack([small, self._ghost_rows(written, large, small, patches)], format="csr")
        self.local = Shared(self.comm, self.owned, ghosts, patches.indices, small.indices)
        small, self.patches = self._localised(small), self._localised(patches)
        self.terms = [first_rows(large, self.owned, small.shape), small]
        self.records = list(map(kernels.sparse, self.terms))

    def _ghost_rows(
        self, written: Shared, large: csr_array, small: csr_array, patches: csr_array
    ) -> csr_array:
        """The whole rows of those ghosts that are in a patch here. The others stay empty."""
        ghosts, owned = written.numbers[self.owned :], self.owned
        wanted = np.flatnonzero(np.isin(ghosts, patches.indices))
        is_wanted = diags_array(written.mark(owned + wanted)[:owned], dtype=bool).tocsr()
        offered = self._unknowns.in_numbers(is_wanted @ first_rows(large, owned))
        rows = written.fetch(ghosts[wanted], offered + is_wanted @ small)
        return membership(wanted, len(ghosts)) @ rows

    def _localised(self, rows: csr_array) -> csr_array:
        structure = (rows.data, self.local.positions(rows.indices), rows.indptr)
        return csr_array(structure, shape=(rows.shape[0], self.local.size))

    @PETSc.Log.EventDecorator("BiotSparseMult")
    def mult(self, mat: PETSc.Mat | None, x: PETSc.Vec, y: PETSc.Vec) -> None:
        source = self.local.with_ghosts(x.array_r, self.local.ghosts)
        y.set(0)
        for matrix in self.records:
            self.kernels.multiply_rows(matrix=matrix, x=source, y=y.array_w)

    def act(self, x: PETSc.Vec, y: PETSc.Vec, pressure: np.ndarray, mass: np.ndarray) -> None:
        """Multiply with the pressure kept. `mass` gets the rows of the mass balance."""
        self.mult(None, x, y)
        mass[:] = -self._demand(x.array_r) - self.capacity * pressure
        self.condense(-mass, y.array_w)

    def _demand(self, x: np.ndarray) -> np.ndarray:
        return self._demands @ self._unknowns.with_ghosts(x, self._unknowns.ghosts)

    def condense(self, mass: np.ndarray, loads: np.ndarray) -> None:
        """Move the right-hand side of the mass balance into `loads`, that of the other rows."""
        with self._unknowns.adding_to(loads, self._unknowns.ghosts) as sums:
            sums -= (mass / self.capacity) @ self._demands

    def recover(self, mass: np.ndarray, x: np.ndarray, pressure: np.ndarray) -> None:
        """Find the pressure that goes with x, for a right-hand side of the mass balance."""
        pressure[:] = -(mass + self._demand(x)) / self.capacity

    def assemble(self) -> PETSc.Mat:
        """Return the operator as one of PETSc's sparse matrices."""
        return self.local.distribute((self.terms[0] + self.terms[1])[: self.owned])

    @cached_property
    def stages(self) -> list[np.ndarray]:
        """The patches of each stage of a sweep, after which the ranks exchange their changes.

        Ranks that share unknowns relax the patches with those in different stages, and the other
        patches meanwhile. So a sweep is a serial one in another order.
        """
        local, patches = self.local, np.arange(self.patches.shape[0], dtype=np.int32)
        if (stage_count := local.colours.max() + 1) == 1:
            return [patches]
        is_shared = local.mark(np.arange(local.owned, local.size))
        on_border = np.logical_or.reduceat(
            is_shared[self.patches.indices], self.patches.indptr[:-1]
        )
        # Each stage gets an equal share of the work, or the ranks would wait for each other.
        colour, inner = local.colours[self.comm.rank], patches[~on_border]
        ends = np.arange(1, stage_count) * len(patches) // stage_count
        start = ends[colour - 1].clip(max=len(inner)) if colour else 0
        ends[colour:] = (ends[colour:] - on_border.sum()).clip(min=start)
        stages = np.split(inner, ends)
        stages[colour] = np.concatenate([patches[on_border], stages[colour]])
        return stages
