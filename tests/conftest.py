import gc
import os

import pytest

# Most of the time goes on compiling forms. Loopy's cache only repeats PyOP2's, and the compilers
# make so many objects that the collector would scan them over and over.
os.environ.setdefault("LOOPY_NO_CACHE", "1")
gc.set_threshold(50_000)


@pytest.fixture(scope="session", autouse=True)
def compile_quickly():
    import quick_compiler

    with pytest.MonkeyPatch.context() as patch:
        quick_compiler.install(patch)
        yield


@pytest.fixture
def command_line():
    """Set PETSc options as if they had been typed, for one test."""
    from firedrake.petsc import PETSc

    options, names = PETSc.Options(), []

    def type_in(**values):
        for name, value in values.items():
            names.append(name)
            options[name] = value

    yield type_in
    for name in names:
        del options[name]
