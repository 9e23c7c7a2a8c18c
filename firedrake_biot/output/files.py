"""Work on files so that no rank fails alone, and no file is left half written."""

import os
import shutil
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from mpi4py import MPI

from firedrake_biot.errors import InputError

StrPath = str | os.PathLike[str]


@contextmanager
def fail_together(
    comm: MPI.Comm, action: str, error: type[InputError] = InputError
) -> Iterator[None]:
    """Raise `error` on every rank, as "Cannot `action`: cause", if the block fails on any.

    A rank that fails skips the rest of the block, so the block must not communicate.
    """
    failure = None
    try:
        yield
    except Exception as exception:
        failure = exception
    cause = None if failure is None else str(failure)
    if isinstance(failure, OSError):
        cause = f"{cause}. Check the path, its permissions and the space on the disk."
    for first in comm.allgather(cause):
        if first is not None:
            raise error(f"Cannot {action}: {first}") from failure


class Draft:
    """A file that is written under another name, and takes the place of `path` once it is whole.

    The result is as if `path` had been written: a link still leads to it, and it keeps its mode.
    """

    def __init__(self, path: Path) -> None:
        self._target = Path(os.path.realpath(path))
        self.path = self._target.with_name(f"{self._target.name}.partial")

    def create(self) -> None:
        """Make the folder and an empty draft."""
        self._target.parent.mkdir(parents=True, exist_ok=True)
        with suppress(FileNotFoundError):
            if _is_stream(self._target.stat().st_mode):
                raise InputError("it is a pipe or a device. Give the path of a file.")
        self.path.unlink(missing_ok=True)
        self.path.touch()

    def finish(self) -> None:
        """Replace the file in one step."""
        if self._target.is_file():
            with suppress(OSError):  # some file systems have no modes
                shutil.copymode(self._target, self.path)
        self.path.replace(self._target)

    def discard(self) -> None:
        """Remove the draft, if it is still there."""
        with suppress(OSError):
            self.path.unlink()


def write_whole(path: Path, contents: bytes) -> None:
    """Replace a file in one step, or write to a pipe or a device."""
    if path.exists() and _is_stream(path.stat().st_mode):
        path.write_bytes(contents)
        return
    draft = Draft(path)
    try:
        draft.create()
        draft.path.write_bytes(contents)
        draft.finish()
    finally:
        draft.discard()


def _is_stream(mode: int) -> bool:
    return not (stat.S_ISREG(mode) or stat.S_ISDIR(mode))


def check_name(name: object) -> None:
    """Refuse a name that a file could not hold as text."""
    if not (isinstance(name, str) and name.strip() and name.isprintable()):
        raise InputError(f"{name!r} cannot be a name. Use one line of printable text.")
