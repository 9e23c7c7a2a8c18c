"""Vectors and matrices that are shared among ranks."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI
from scipy.sparse import csr_array

_UNITS = {"d": MPI.DOUBLE, "f": MPI.FLOAT}


class Ghosts:
    """Some `positions` of a local vector, whose owners are other ranks."""

    def __init__(self, distribution: "Distribution", positions: np.ndarray) -> None:
        self.positions, self._forest = positions, None
        if distribution.comm.size > 1:
            numbers = distribution.numbers[positions]
            owners = distribution.owners(numbers)
            remote = np.column_stack([owners, numbers - distribution.starts[owners]])
            self._forest = star_forest(distribution.size, positions, remote, distribution.comm)

    def fill(self, local: np.ndarray) -> None:
        """Copy the owners' values to these ghosts of a local vector."""
        if self._forest is not None:
            broadcast(self._forest, local)

    def add(self, local: np.ndarray) -> None:
        """Add these ghosts of a local vector to their owners' values."""
        if self._forest is not None:
            arguments = (_UNITS[local.dtype.char], local, local, MPI.SUM)
            self._forest.reduceBegin(*arguments)
            self._forest.reduceEnd(*arguments)


class Distribution:
    """A local vector has `size` unknowns: the `owned` ones, and then the ghosts.

    Attributes
    ----------
    numbers
        The global number of each local position.
    starts
        The first number of each rank.
    ghosts
        All of them.
    """

    comm: MPI.Intracomm
    owned: int
    size: int
    numbers: np.ndarray
    starts: np.ndarray
    ghosts: Ghosts

    def _connect_ghosts(self) -> None:
        self.ghosts = Ghosts(self, np.arange(self.owned, self.size))

    def owners(self, numbers: np.ndarray) -> np.ndarray:
        """The rank that owns each of some global numbers."""
        return np.searchsorted(self.starts, numbers, side="right") - 1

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

    def with_ghosts(self, owned: np.ndarray, ghosts: Ghosts) -> np.ndarray:
        """Extend some owned values by some ghosts. If that is a copy, the next call spoils it."""
        if (local := self._extended(owned)) is None:
            local = self._work[0]
            local[: self.owned] = owned
        ghosts.fill(local)
        return local

    @contextmanager
    def adding_to(self, owned: np.ndarray, ghosts: Ghosts) -> Iterator[np.ndarray]:
        """Give a local vector to add to. What the ranks add to its ghosts ends up in `owned`."""
        local = extended = self._extended(owned)
        if local is None:
            local = self._work[1]
            local[: self.owned] = owned
        local[self.owned :] = 0
        yield local
        ghosts.add(local)
        if extended is None:
            owned[:] = local[: self.owned]

    def mark(self, positions: np.ndarray) -> np.ndarray:
        """Return a local mask of the unknowns that any rank lists."""
        marks = np.zeros(self.size)
        marks[positions] = 1
        self.ghosts.add(marks)
        self.ghosts.fill(marks)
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


def star_forest(size: int, copies: np.ndarray, sources: np.ndarray, comm: MPI.Comm) -> PETSc.SF:
    """Connect positions of a local vector to their sources, each a rank and a position there."""
    forest = PETSc.SF().create(comm=comm)
    forest.setGraph(size, copies.astype(PETSc.IntType), sources.astype(PETSc.IntType))
    return forest


def broadcast(forest: PETSc.SF, local: np.ndarray) -> None:
    """Bring the copies in a local vector up to date."""
    arguments = (_UNITS[local.dtype.char], local, local, MPI.REPLACE)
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
