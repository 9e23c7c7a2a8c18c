"""A table of values in time."""

import csv
import io
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike
from pyadjoint import AdjFloat

from firedrake_biot.errors import InputError, check_choice
from firedrake_biot.output.files import StrPath, check_name, fail_together, write_whole


class History:
    """Named numbers, vectors or tensors at a sequence of times.

    Parameters
    ----------
    comm
        The ranks that keep this table. Each appends the same values, and the first writes files.
        By default, those of the first `BiotSolver.run` that fills it, or else all ranks.

    Examples
    --------
    >>> history = History()
    >>> history.append(60.0, {"settlement": 0.01, "displacement": (0.0, -0.01)})
    >>> history["displacement"].shape
    (1, 2)
    >>> history.save_csv("out/history.csv")
    """

    def __init__(self, comm: MPI.Comm | None = None) -> None:
        self._comm = comm
        self._times: list[float] = []
        self._rows: list[dict[str, np.ndarray]] = []

    @property
    def comm(self) -> MPI.Comm:
        """The ranks that must save or plot the table together."""
        return self._comm or MPI.COMM_WORLD  # a freed communicator is false too

    @comm.setter
    def comm(self, comm: MPI.Comm) -> None:
        self._comm = comm

    def default_to(self, comm: MPI.Comm) -> None:
        # For `run`, which knows the mesh that the values come from.
        self._comm = self._comm or comm

    def is_writer(self, path: StrPath | None) -> bool:
        # If nobody has said which ranks keep this table, each file that they name gets a writer.
        if self._comm or path is None:
            return self.comm.rank == 0
        paths = self.comm.allgather(os.path.realpath(path))
        return paths.index(paths[self.comm.rank]) == self.comm.rank

    def __getstate__(self) -> dict[str, Any]:
        """Let members of an ensemble send each other tables, though not their communicators."""
        can_travel = self._comm in (MPI.COMM_WORLD, MPI.COMM_SELF)
        return vars(self) | {"_comm": self._comm if can_travel else None}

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
        """Return the values of one name, with time along the first axis.

        Numbers that are on the tape of `firedrake.adjoint` stay so, in an array of objects.
        """
        check_choice("history name", name, self.names)
        return np.stack([row[name] for row in self._rows])

    def __repr__(self) -> str:
        return f"<History of {self.names} at {len(self)} times>"

    def columns(self, *names: str) -> dict[str, np.ndarray]:
        """Return a column for each component of `names`, or of all: ``p``, ``u_x``, ``s_xy``."""
        columns: dict[str, np.ndarray] = {}
        for name in names or self.names:
            values = self[name].astype(float)
            labels = _labels(name, values.shape[1:])
            columns.update(zip(labels, values.reshape(len(self), -1).T, strict=True))
        return columns

    def save_csv(self, path: StrPath) -> None:
        """Write the time and all `columns` with every digit. All ranks must call this."""
        writes = self.is_writer(path)
        with fail_together(self.comm, f"write the history {path}"):
            if writes:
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
            numbers = np.array(value, dtype=float)
            if isinstance(value, np.ndarray) and value.dtype != object:
                return numbers
            objects = np.array(value, dtype=object)
            return objects if any(isinstance(each, AdjFloat) for each in objects.flat) else numbers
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
