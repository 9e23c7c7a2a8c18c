"""An order for the vertices in which ranks never relax neighbouring stars at the same time."""

import numpy as np

from firedrake_biot.solvers.layout import Layout


def vertex_phases(layout: Layout) -> tuple[np.ndarray, int]:
    """Return the phase of each owned vertex, and the number of phases.

    Neighbouring ranks get different colours. A vertex next to a rank of a lower colour waits for
    the phase of its own colour, and all others go first. With an exchange after each phase, a
    parallel sweep is exactly a serial one in another order, so it converges as well.
    """
    phases = np.zeros(len(layout.coordinates), dtype=np.int32)
    if layout.comm.size == 1:
        return phases, 1
    owners = np.empty_like(phases)
    owners[layout.vertices] = layout.owners(layout.numbers[layout.vertex_dofs[..., 0]])
    colours = np.zeros(layout.comm.size, dtype=np.int32)
    for rank, neighbours in enumerate(layout.comm.allgather(np.unique(owners))):
        taken = colours[neighbours[neighbours < rank]]
        colours[rank] = np.setdiff1d(np.arange(len(taken) + 1), taken)[0]
    mine = colours[layout.comm.rank]
    phases[layout.vertices[(colours[owners] < mine)[layout.vertices].any(axis=1)]] = mine
    return phases[: layout.vertex_count], int(colours.max()) + 1
