import gc
import os
from pathlib import Path

import pytest

# Most of the time goes on compiling forms. Loopy's cache only repeats PyOP2's, and the compilers
# make so many objects that the collector would scan them over and over.
os.environ.setdefault("LOOPY_NO_CACHE", "1")
gc.set_threshold(50_000)


# These start first, so that no worker is left to finish a long file alone.
LONGEST_FILES = """
    simulation/test_adjoint solvers/test_multigrid solvers/test_stored_levels test_docs
    solvers/test_agglomeration simulation/test_features simulation/test_nonlinear demos/test_demos
    solvers/test_operators model/test_laws solvers/assembled/test_presets model/test_values
    model/test_discretisation model/test_axisymmetry model/test_conditions demos/test_paper
    model/test_bores test_recovery test_properties solvers/test_sweep solvers/assembled/test_vanka
""".split()


def pytest_configure(config):
    config.option.loadscopereorder = False  # pytest-xdist would sort files by their count of tests
    config.addinivalue_line("markers", "slow: left to `make test-all`")


def pytest_collection_modifyitems(items):
    if not os.environ.get("SLOW_TESTS"):  # not an option, which the tests under MPI would not get
        for item in (each for each in items if each.get_closest_marker("slow")):
            item.add_marker(pytest.mark.skip(reason="`make test-all` runs it"))
    places = {Path(__file__).parent / f"{name}.py": i for i, name in enumerate(LONGEST_FILES)}
    items.sort(key=lambda item: places.get(item.path, len(places)))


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
