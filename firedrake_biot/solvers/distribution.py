"""Vectors and matrices that are shared among ranks."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI
from scipy.sparse import csr_array


class Distribution:
    """A local vector has `size` unknowns: the `owned` ones, and then the ghosts.

    Attributes
    ----------
    numbers
        The global number of each local position.
    """

    comm: MPI.Intracomm
    owned: int
    size: int
    numbers: np.ndarray
    _starts: np.ndarray  # the first number of each rank

    def _connect_ghosts(self) -> None:
        ghosts = self.numbers[self.owned :]
        owners = self.owners(ghosts)
        remote = np.column_stack([owners, ghosts - self._starts[owners]]).astype(PETSc.IntType)
        self._ghosts = PETSc.SF().create(comm=self.comm)
        self._ghosts.setGraph(self.owned, None, remote)

    def owners(self, numbers: np.ndarray) -> np.ndarray:
        """The rank that owns each of some global numbers."""
        return np.searchsorted(self._starts, numbers, side="right") - 1

    def fill_ghosts(self, local: np.ndarray) -> None:
        """Copy the owners' values to the ghosts of a local vector."""
        if self.comm.size > 1:
            broadcast(self._ghosts, local[: self.owned], local[self.owned :])

    def add_ghosts(self, local: np.ndarray) -> None:
        """Add the ghosts of a local vector to their owners' values."""
        if self.comm.size > 1:
            unit = MPI.Datatype.fromcode(local.dtype.char)
            arguments = (unit, local[self.owned :], local[: self.owned], MPI.SUM)
            self._ghosts.reduceBegin(*arguments)
            self._ghosts.reduceEnd(*arguments)

    @cached_property
    def _work(self) -> np.ndarray:
        return np.zeros((5, self.size))

    @cached_property
    def vectors(self) -> list[PETSc.Vec]:
        """Three vectors with room for their ghosts, which therefore need no local copy."""
        sizes = (self.owned, None)
        return [
            PETSc.Vec().createWithArray(row[: self.owned], sizes, comm=self.comm)
            for row in self._work[2:]
        ]

    def _extended(self, owned: np.ndarray) -> np.ndarray | None:
        """The local vector that starts with the very array `owned`, if there is one."""
        if self.comm.size == 1:
            return owned
        return next((row for row in self._work[2:] if np.may_share_memory(row, owned)), None)

    def with_ghosts(self, owned: np.ndarray) -> np.ndarray:
        """Return a local vector for some owned values. If it is a copy, the next call spoils it."""
        if (local := self._extended(owned)) is None:
            local = self._work[0]
            local[: self.owned] = owned
        self.fill_ghosts(local)
        return local

    @contextmanager
    def adding_to(self, owned: np.ndarray) -> Iterator[np.ndarray]:
        """Give a local vector to add to. What the ranks add to it ends up in `owned`."""
        local = extended = self._extended(owned)
        if local is None:
            local = self._work[1]
            local[: self.owned] = owned
        local[self.owned :] = 0
        yield local
        self.add_ghosts(local)
        if extended is None:
            owned[:] = local[: self.owned]

    def mark(self, positions: np.ndarray) -> np.ndarray:
        """Return a local mask of the unknowns that any rank lists."""
        marks = np.zeros(self.size)
        marks[positions] = 1
        self.add_ghosts(marks)
        self.fill_ghosts(marks)
        return marks > 0

    def distribute(self, rows: csr_array) -> PETSc.Mat:
        """Make a parallel matrix of each rank's rows, whose columns are this layout's positions."""
        return parallel_matrix(rows, self.numbers, self.owned, self.comm)

    def localise(self, matrix: PETSc.Mat) -> csr_array:
        """Fetch the rows and columns of a parallel matrix for the local unknowns."""
        order = np.argsort(self.numbers)
        wanted = PETSc.IS().createGeneral(self.numbers[order], comm=PETSc.COMM_SELF)
        (part,) = matrix.createSubMatrices([wanted], [wanted])
        local = csr_array(part.getValuesCSR()[::-1], shape=(self.size, self.size))
        position = np.argsort(order)
        return local[position][:, position]


def broadcast(forest: PETSc.SF, roots: np.ndarray, leaves: np.ndarray) -> None:
    """Copy values along a star forest."""
    arguments = (MPI.Datatype.fromcode(roots.dtype.char), roots, leaves, MPI.REPLACE)
    forest.bcastBegin(*arguments)
    forest.bcastEnd(*arguments)


def parallel_matrix(
    rows: csr_array, column_numbers: np.ndarray, owned_columns: int, comm: MPI.Comm
) -> PETSc.Mat:
    """Make a parallel matrix of each rank's rows, given the global number of each local column."""
    renumbered = csr_array(
        (rows.data.copy(), column_numbers[rows.indices], rows.indptr),
        shape=(rows.shape[0], comm.allreduce(owned_columns)),
    )
    renumbered.sort_indices()
    structure = (renumbered.indptr.astype(PETSc.IntType), renumbered.indices.astype(PETSc.IntType))
    return PETSc.Mat().createAIJ(
        ((rows.shape[0], None), (owned_columns, None)), csr=(*structure, renumbered.data), comm=comm
    )
