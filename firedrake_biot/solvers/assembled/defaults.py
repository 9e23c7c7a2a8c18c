"""Defaults for the options of PETSc objects that we create ourselves."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager

from firedrake.petsc import PETSc


@contextmanager
def default_options(owner: PETSc.Object, defaults: Mapping[str, object]) -> Iterator[None]:
    """For a while, set those options under an object's prefix that the user has not set."""
    database = PETSc.Options(owner.getOptionsPrefix() or None)
    missing = [name for name in defaults if name not in database]
    for name in missing:
        database[name] = defaults[name]
    try:
        yield
    finally:
        for name in missing:
            del database[name]
