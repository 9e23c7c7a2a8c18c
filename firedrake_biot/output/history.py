"""A table of values in time."""

import csv
import io
from collections.abc import Mapping
from pathlib import Path

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike

from firedrake_biot.errors import InputError, check_choice
from firedrake_biot.output.files import StrPath, check_name, fail_together, write_whole


class History:
    """Named numbers, vectors or tensors at a sequence of times.

    Parameters
    ----------
    comm
        The ranks that keep this table. Each appends the same values, and the first writes files.

    Examples
    --------
    >>> history = History()
    >>> history.append(60.0, {"settlement": 0.01, "displacement": (0.0, -0.01)})
    >>> history["displacement"].shape
    (1, 2)
    >>> history.save_csv("out/history.csv")
    """

    def __init__(self, comm: MPI.Comm = MPI.COMM_WORLD) -> None:
        self.comm = comm
        self._times: list[float] = []
        self._rows: list[dict[str, np.ndarray]] = []

    def append(self, time: float, values: Mapping[str, ArrayLike]) -> None:
        """Add a row. Every row has the same names and shapes, and times do not decrease."""
        time = float(time)
        if not np.isfinite(time) or (self._times and time < self._times[-1]):
            raise InputError(f"The time {time} must be finite, and not before the last row's.")
        row = {name: _numbers(name, value) for name, value in values.items()}
        if not self._rows:
            labels = ["time", *(label for name in row for label in _labels(name, row[name].shape))]
            if len(set(labels)) < len(labels):
                raise InputError(f"The columns {labels} repeat a name. Rename one of them.")
        elif _shapes(row) != _shapes(self._rows[0]):
            raise InputError(
                f"This row has the names and shapes {_shapes(row)}, and the others have "
                f"{_shapes(self._rows[0])}. Give the same ones each time."
            )
        self._times.append(time)
        self._rows.append(row)

    @property
    def times(self) -> np.ndarray:
        """The time of each row."""
        return np.array(self._times)

    @property
    def names(self) -> list[str]:
        """The names of the values."""
        return list(self._rows[0]) if self._rows else []

    def __len__(self) -> int:
        return len(self._rows)

    def __contains__(self, name: object) -> bool:
        return name in self.names

    def __getitem__(self, name: str) -> np.ndarray:
        """Return the values of one name, with time along the first axis."""
        check_choice("history name", name, self.names)
        return np.array([row[name] for row in self._rows])

    def __repr__(self) -> str:
        return f"<History of {self.names} at {len(self)} times>"

    def columns(self, *names: str) -> dict[str, np.ndarray]:
        """Return a column for each component of `names`, or of all: ``p``, ``u_x``, ``s_xy``."""
        columns: dict[str, np.ndarray] = {}
        for name in names or self.names:
            values = self[name]
            labels = _labels(name, values.shape[1:])
            columns.update(zip(labels, values.reshape(len(self), -1).T, strict=True))
        return columns

    def save_csv(self, path: StrPath) -> None:
        """Write the time and all `columns` with every digit. All ranks must call this."""
        with fail_together(self.comm, f"write the history {path}"):
            if self.comm.rank == 0:
                columns = {"time": self.times, **self.columns()}
                table = io.StringIO()
                writer = csv.writer(table, quoting=csv.QUOTE_NONNUMERIC)
                writer.writerow(map(_as_text, columns))
                writer.writerows(np.column_stack(list(columns.values())).tolist())
                text = table.getvalue()
                # Without a byte-order mark, Excel reads a name like "σ" in a local code page.
                write_whole(Path(path), text.encode("ascii" if text.isascii() else "utf-8-sig"))


def _numbers(name: str, value: ArrayLike) -> np.ndarray:
    check_name(name)
    if value is not None:  # which NumPy would take for NaN
        try:
            return np.array(value, dtype=float)
        except (TypeError, ValueError):
            pass
    raise InputError(f"{name!r} is {value!r}. A history holds numbers and arrays of them.")


def _shapes(row: Mapping[str, np.ndarray]) -> dict[str, tuple[int, ...]]:
    return {name: value.shape for name, value in row.items()}


def _labels(name: str, shape: tuple[int, ...]) -> list[str]:
    if not shape:
        return [name]
    if max(shape) <= 3:
        return [f"{name}_" + "".join("xyz"[i] for i in index) for index in np.ndindex(shape)]
    return ["_".join([name, *map(str, index)]) for index in np.ndindex(shape)]


def _as_text(label: str) -> str:
    """Keep a spreadsheet from running a label as a formula."""
    return f"'{label}" if label.lstrip()[0] in "=+-@" else label
