"""Work on files so that no rank fails alone, and no file is left half written."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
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


def draft_of(path: Path) -> Path:
    """Return the name under which `path` is written until it is whole, and make its folder."""
    path.parent.mkdir(parents=True, exist_ok=True)
    return path.with_name(f"{path.name}.partial")


def write_whole(path: Path, contents: bytes) -> None:
    """Replace a file in one step."""
    draft = draft_of(path)
    draft.write_bytes(contents)
    draft.replace(path)


def check_name(name: object) -> None:
    """Refuse a name that a file could not hold as text."""
    if not (isinstance(name, str) and name.strip() and name.isprintable()):
        raise InputError(f"{name!r} cannot be a name. Use one line of printable text.")
