"""PETSc's errors, turned into ones that name the user's options."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

from firedrake.petsc import PETSc

from firedrake_biot.errors import BiotError, ConvergenceError, InputError
from firedrake_biot.solvers.configuration import Configuration
from firedrake_biot.solvers.petsc.database import isolated

# PETSc's codes for an operation that an object lacks, a bad argument, a file that cannot be
# opened, an unknown type, a missing package and bad input. See petscerror.h.
_REFUSALS = frozenset({56, 58, 60, 61, 62, 63, 65, 73, 75, 83, 85, 86, 92, 95})
_NOT_CONVERGED = 91


@contextmanager
def explained(prefix: str, options: Configuration) -> Iterator[None]:
    """Call PETSc without the ignored options, and with errors that say what went wrong."""
    try:
        with isolated(prefix, options.ignored):
            yield
    except PETSc.Error as error:
        cause = _first_cause(error)
        if isinstance(cause, BiotError | Warning | KeyboardInterrupt):
            raise cause from None
        code = cause.ierr if isinstance(cause, PETSc.Error) else None
        if code == _NOT_CONVERGED:
            message = f"The solve did not converge.{suspects(prefix, options)}"
            raise ConvergenceError(message) from error
        is_refusal = code in _REFUSALS or isinstance(cause, ImportError | NotImplementedError)
        if is_refusal and options.changed:
            raise InputError(
                f"PETSc cannot use {_changes(prefix, options)} with the preset "
                f"{options.parameters['preset']!r}. It says: {_last_words(cause)}"
            ) from error
        raise


def suspects(prefix: str, options: Configuration) -> str:
    """A sentence, to follow others, that lists the user's own options if there are any."""
    return f" These options are your own: {_changes(prefix, options)}." if options.changed else ""


def _changes(prefix: str, options: Configuration) -> str:
    values = ((name, options.parameters[name]) for name in sorted(options.changed))
    return ", ".join(
        f"-{prefix}{name}" + ("" if value in (None, "") else f" {value}") for name, value in values
    )


def _first_cause(error: PETSc.Error) -> BaseException:
    """PETSc wraps an exception once for each callback that it passes through."""
    cause: BaseException = error
    while isinstance(cause, PETSc.Error) and (earlier := cause.__cause__ or cause.__context__):
        cause = earlier
    return cause


def _last_words(error: BaseException) -> str:
    """The message of an error, without the stack that PETSc puts before it."""
    lines = [re.sub(r"^\[\d+\] ", "", line) for line in str(error).splitlines()]
    return " ".join(line for line in lines if not re.search(r"\(\) at \S+:\d+$|^error code", line))
