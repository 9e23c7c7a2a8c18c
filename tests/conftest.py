import pytest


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
