"""A progress bar for a run in time."""

import shutil
import sys

from mpi4py import MPI
from tqdm import tqdm


class Progress:
    """Show how far a run has come, on a terminal only. Use it in a ``with`` statement.

    Parameters
    ----------
    start, end
        The times at which the run starts and ends.
    comm
        The ranks of the run. Only the first shows anything.
    show
        True or False to decide for yourself. By default, whether standard error is a terminal.
    """

    def __init__(
        self, start: float, end: float, *, comm: MPI.Comm = MPI.COMM_WORLD, show: bool | None = None
    ) -> None:
        self._start, self._end, self._steps = float(start), float(end), 0
        columns, rows = shutil.get_terminal_size()  # tqdm hides on a terminal of unknown size
        # No estimate of the time left: steps that grow by decades would make it far too long.
        self._bar = tqdm(
            total=1,
            desc=f"t = {self._start:.4g} of {self._end:.4g}",
            bar_format="{percentage:3.0f}% |{bar:20}| {elapsed}  {desc}",
            disable=comm.rank != 0 or not (sys.stderr.isatty() if show is None else show),
            ncols=columns - 1,
            nrows=rows,
            miniters=0,
        )

    def update(self, time: float, iterations: int | None = None) -> None:
        """Report a step that reached `time`, and the Krylov iterations that it took."""
        time, span = float(time), self._end - self._start
        self._steps += 1
        status = f"t = {time:.4g} of {self._end:.4g}, step {self._steps}"
        if iterations is not None:
            status += f", {iterations} iteration{'s' * (iterations != 1)}"
        self._bar.set_description_str(status, refresh=False)
        self._bar.n = min(max((time - self._start) / span, 0), 1) if span > 0 else 1
        self._bar.update(0)  # redraws at most ten times a second

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, *exception: object) -> None:
        self._bar.close()
