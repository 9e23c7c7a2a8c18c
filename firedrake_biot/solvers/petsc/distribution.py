"""Vectors and matrices that are shared among ranks."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import TypeVar

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI
from scipy.sparse import csr_array, vstack

from firedrake_biot._sparse import first_rows, membership, renumbered

Rows = TypeVar("Rows", np.ndarray, csr_array)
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

    def add(self, local: np.ndarray, operation: MPI.Op = MPI.SUM) -> None:
        """Add these ghosts of a local vector to their owners' values, or combine them otherwise."""
        if self._forest is not None:
            arguments = (_UNITS[local.dtype.char], local, local, operation)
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
        self.combine(marks)
        return marks > 0

    def combine(self, local: np.ndarray, operation: MPI.Op = MPI.SUM) -> None:
        """Give every copy in a local vector the sum, or the like, of all the ranks' values."""
        self.ghosts.add(local, operation)
        self.ghosts.fill(local)

    def total(self, positions: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Return a local vector of the sums of what any rank adds at some positions."""
        sums = np.bincount(positions.ravel(), values.ravel(), self.size).astype(float, copy=False)
        self.combine(sums)
        return sums

    @cached_property
    def colours(self) -> np.ndarray:
        """A colour for each rank, from 0 up. Those that hold the same unknown differ."""
        owners = np.unique(self.owners(self.numbers[self.owned :]))
        holders = [{rank} for rank in range(self.comm.size)]
        for rank, others in enumerate(self.comm.allgather(owners)):
            for owner in others:
                holders[owner].add(rank)
        rivals: list[set[int]] = [set() for _ in holders]
        for ranks in holders:
            for rank in ranks:
                rivals[rank] |= ranks
        colours = np.full(self.comm.size, -1)
        for rank, others in enumerate(rivals):
            colours[rank] = np.setdiff1d(np.arange(len(others)), colours[list(others)])[0]
        return colours

    def fetch(self, numbers: np.ndarray, owned: Rows) -> Rows:
        """Return the rows with some global numbers, of a table whose rows are with their owners."""
        if self.comm.size == 1:
            return owned[numbers]
        order, wanted = self._by_owner(numbers)
        parts = self.comm.alltoall([owned[rows] for rows in self.comm.alltoall(wanted)])
        rows = np.concatenate(parts) if isinstance(owned, np.ndarray) else vstack(parts, "csr")
        return rows[np.argsort(order)]

    def sum_rows(self, local: csr_array, columns: "Distribution | None" = None) -> csr_array:
        """Add up a matrix of which each rank has a part. Return the owned rows, in global columns.

        The local columns are positions here too, unless `columns` says otherwise.
        """
        if self.comm.size == 1:
            return local.tocsr()
        columns, local = columns or self, local.tocsr()
        return columns.in_numbers(first_rows(local, self.owned)) + self.received(local, columns)

    def received(self, local: csr_array, columns: "Distribution") -> csr_array:
        """The part of `sum_rows` that comes from the other ranks."""
        order, rows = self._by_owner(self.numbers[self.owned :])
        parts = np.split(self.owned + order, np.cumsum([len(each) for each in rows[:-1]]))
        received = self.comm.alltoall([columns.in_numbers(local[part]) for part in parts])
        targets = membership(np.concatenate(self.comm.alltoall(rows)), self.owned)
        return (targets @ vstack(received, "csr")).tocsr()

    def in_numbers(self, rows: csr_array) -> csr_array:
        """Turn the columns of some rows from local positions into global numbers."""
        return renumbered(rows, self.numbers, self.starts[-1])

    def _by_owner(self, numbers: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
        """The order that sorts some global numbers, and each owner's positions for them."""
        order = np.argsort(numbers, kind="stable")
        parts = np.split(numbers[order], np.searchsorted(numbers[order], self.starts[1:-1]))
        return order, [part - start for part, start in zip(parts, self.starts, strict=False)]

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


class Shared(Distribution):
    """A count of owned things, and as ghosts those of some global numbers that others own.

    The ghosts come in the order in which the lists first name them.
    """

    def __init__(self, comm: MPI.Intracomm, owned: int, *wanted: np.ndarray) -> None:
        self.comm, self.owned = comm, owned
        self.starts = np.cumsum([0, *comm.allgather(owned)])
        self._first = first = int(self.starts[comm.rank])
        ghosts = np.empty(0, dtype=int)
        if comm.size > 1:
            ghosts = np.hstack([each[(each < first) | (each >= first + owned)] for each in wanted])
            ghosts = ghosts[np.sort(np.unique(ghosts, return_index=True)[1])]
        self.numbers = np.append(np.arange(first, first + owned), ghosts).astype(PETSc.IntType)
        self.size = len(self.numbers)
        self._connect_ghosts()

    @classmethod
    def stacked(
        cls, parts: Sequence["Shared"], widths: Sequence[int]
    ) -> tuple["Shared", list[np.ndarray]]:
        """Give each thing of some parts a few unknowns. Return them, and their positions."""
        comm, counts = parts[0].comm, np.multiply([part.owned for part in parts], widths)
        firsts = comm.scan(counts.sum()) - counts.sum() + np.cumsum(counts) - counts
        numbers = []
        for part, width, first in zip(parts, widths, firsts, strict=True):
            leading = first + width * np.arange(part.size, dtype=float)
            part.ghosts.fill(leading)
            numbers.append(leading.astype(int)[:, None] + np.arange(width))
        whole = cls(comm, int(counts.sum()), np.concatenate(numbers, axis=None))
        return whole, [whole.positions(each) for each in numbers]

    def positions(self, numbers: np.ndarray) -> np.ndarray:
        """Return the local position of each of some global numbers."""
        if self.comm.size == 1:
            return numbers.astype(np.int32, copy=False)
        positions = (numbers - self._first).astype(np.int32, copy=False)
        is_ghost = (positions < 0) | (positions >= self.owned)
        order = self.owned + np.argsort(self.numbers[self.owned :])
        positions[is_ghost] = order[np.searchsorted(self.numbers[order], numbers[is_ghost])]
        return positions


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
    rows = renumbered(rows, column_numbers, comm.allreduce(owned_columns)).sorted_indices()
    structure = (rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType))
    return PETSc.Mat().createAIJ(
        ((rows.shape[0], None), (owned_columns, None)), csr=(*structure, rows.data), comm=comm
    )
