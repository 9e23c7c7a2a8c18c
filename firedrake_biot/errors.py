"""The errors that the package raises."""

from collections.abc import Iterable
from difflib import get_close_matches


class BiotError(Exception):
    """The base of every error of this package."""


class InputError(BiotError, ValueError):
    """A value that cannot be used. The message names it, the cause and the remedy."""


class MeshError(InputError):
    """A mesh, a hierarchy or a mesh file that cannot be used."""


class CheckpointError(InputError):
    """A checkpoint that cannot be written, or cannot be loaded into this solver."""


class ConvergenceError(BiotError, RuntimeError):
    """A step that did not converge. The state and the time are as they were before it."""


def check_choice(what: str, value: object, choices: Iterable[str]) -> None:
    """Raise an `InputError`, which suggests the nearest choice, unless `value` is a choice."""
    choices = list(choices)
    if value in choices:
        return
    nearest = get_close_matches(str(value).lower(), choices, n=1, cutoff=0.4)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    raise InputError(f"Unknown {what} {value!r}.{hint} Choose from {', '.join(choices)}.")
