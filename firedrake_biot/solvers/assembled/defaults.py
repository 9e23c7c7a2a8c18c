"""Defaults for the options of PETSc objects that we create ourselves."""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager

from firedrake.petsc import PETSc

from firedrake_biot.solvers.petsc.database import Options


@contextmanager
def default_options(owner: PETSc.Object, defaults: Mapping[str, object]) -> Iterator[None]:
    """For a while, set those options under an object's prefix that the user has not set."""
    options = Options(owner)
    with ExitStack() as stack:
        for name, value in defaults.items():
            stack.enter_context(options.defaulted(name, value))
        yield
