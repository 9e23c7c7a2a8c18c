"""When each star is solved on, so that maps are reused from the cache and ranks never clash."""

from collections.abc import Iterator
from functools import reduce

import numpy as np
from firedrake.petsc import PETSc

from firedrake_biot.solvers.operator.compact import compact_order
from firedrake_biot.solvers.operator.layout import Layout
from firedrake_biot.solvers.petsc.distribution import broadcast, star_forest

_RUN = 32  # stars that stay together in every sweep, so that their maps stream


def _phases(layout: Layout) -> tuple[np.ndarray, int]:
    """Return the phase of each vertex that is next to another rank's, or -1, and the phases' count.

    Neighbouring ranks get different colours. A vertex next to a rank of a lower colour waits for
    the phase of its own colour, and the others go first.
    """
    phases, comm = np.full(len(layout.coordinates), -1), layout.comm
    if comm.size == 1:
        return phases, 1
    cells = np.flatnonzero(reduce(np.maximum, layout.vertices.T) >= layout.vertex_count)
    border = layout.vertices[cells]
    owners = layout.owners(layout.numbers[layout.vertex_dofs[cells, :, 0]])
    colours = np.zeros(comm.size, dtype=np.int32)
    for rank, neighbours in enumerate(comm.allgather(np.unique(owners))):
        taken = colours[neighbours[neighbours < rank]]
        colours[rank] = np.setdiff1d(np.arange(len(taken) + 1), taken)[0]
    mine = colours[comm.rank]
    phases[border] = 0
    phases[border[(colours[owners] < mine).any(axis=1)]] = mine
    return phases[: layout.vertex_count], int(colours.max()) + 1


def _from_writers(layout: Layout, written: np.ndarray) -> PETSc.SF:
    """Connect the unknowns that a rank has marked, and no other has, to the copies that count."""
    sources, positions = np.zeros(layout.size), np.flatnonzero(written)
    sources[positions] = layout.comm.rank * 2.0**32 + positions + 1
    layout.star_ghosts.add(sources)
    layout.star_ghosts.fill(sources)
    copies = np.flatnonzero((sources > 0) & ~written)
    remote = np.column_stack(np.divmod(sources[copies] - 1, 2**32))
    return star_forest(layout.size, copies, remote, layout.comm)


class SweepOrder:
    """The solves of several sweeps, interleaved.

    A star is solved on again as soon as all its neighbours have had the sweep before, while its map
    is still in the cache. The result is exactly that of whole serial sweeps, each in an order of
    its own. That holds under MPI too, where only the solves near a border wait for other ranks.

    Attributes
    ----------
    centres
        The owned vertices, in the order of the first sweep.
    """

    def __init__(self, layout: Layout) -> None:
        phases, self._phase_count = _phases(layout)
        if layout.dim == 2 and layout.is_refined:
            order = np.arange(layout.vertex_count)  # a front of Firedrake's numbering fits a cache
        else:
            order = compact_order(layout.coordinates[: layout.vertex_count])
        self.centres = order[np.argsort(phases[order] > 0, kind="stable")]
        self._phases = phases[self.centres]
        self._vertices, self._local_count = layout.vertices, len(layout.coordinates)
        self._stages: dict[int, list[np.ndarray]] = {}
        self._exchanges = list(self._connect(layout)) if layout.comm.size > 1 else []

    def _connect(self, layout: Layout) -> Iterator[PETSc.SF]:
        """Yield the exchange that follows each phase."""
        # A star has an unknown with a copy on another rank only if its centre has one.
        copies = np.zeros(layout.size, np.float32)
        copies[layout.star_ghosts.positions] = 1
        layout.star_ghosts.add(copies)
        is_shared = np.zeros(self._local_count, dtype=bool)
        is_shared[layout.vertices[copies[layout.vertex_dofs[..., 0]] > 0]] = True
        for phase in range(self._phase_count):
            is_centre = np.zeros_like(is_shared)
            is_centre[self.centres] = self._phases.clip(0) == phase
            yield _from_writers(layout, layout.star_unknowns(is_centre & is_shared))

    def exchange(self, stage: int, x: np.ndarray) -> None:
        """After a stage, bring the owned unknowns and the `star_ghosts` of x up to date."""
        if self._exchanges:
            broadcast(self._exchanges[stage % self._phase_count], x)

    def stages(self, sweeps: int) -> list[np.ndarray]:
        """Return the solves of each stage, after which the ranks must `exchange`.

        A solve is a position in `centres`, with its bits inverted in the first sweep.
        """
        if sweeps not in self._stages:
            self._stages[sweeps] = self._plan(sweeps)
        return self._stages[sweeps]

    @PETSc.Log.EventDecorator("BiotSweepOrder")
    def _plan(self, sweeps: int) -> list[np.ndarray]:
        period, border = self._phase_count, np.flatnonzero(self._phases >= 0)
        runs = np.arange(len(self.centres)) // _RUN
        span = len(runs) // _RUN + 1
        # A solve's time is its stage times `span`, plus the run of first solves that it follows.
        times = np.tile(runs, (sweeps, 1))
        for sweep, row in enumerate(times):
            if sweep:
                row[:] = self._latest_around(times[sweep - 1])
                row += -(row // span) % period * span  # in the first phase, when all ranks are busy
            row[border] = (sweep * period + self._phases[border]) * span + runs[border]
        order = np.argsort(times, axis=None, kind="stable")
        solves = np.tile(np.arange(len(runs), dtype=np.int32), (sweeps, 1))
        solves[0] = ~solves[0]
        stage_count = sweeps * period if period > 1 else 1
        ends = np.searchsorted(times.take(order), span * np.arange(1, stage_count))
        return np.split(solves.take(order), ends)

    def _latest_around(self, times: np.ndarray) -> np.ndarray:
        latest = np.zeros(self._local_count, times.dtype)
        latest[self.centres] = times
        in_cells = reduce(np.maximum, latest[self._vertices.T])
        for corners in self._vertices.T:
            np.maximum.at(latest, corners, in_cells)
        return latest[self.centres]
