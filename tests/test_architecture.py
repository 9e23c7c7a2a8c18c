"""The source keeps to the table in docs/architecture.md."""

import ast
import re
import sys
from collections import Counter
from configparser import ConfigParser
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "firedrake_biot"
ROWS = re.findall(
    r"^\| `([\w/]+)/` \|(.*)\|(.*)\|$", (ROOT / "docs/architecture.md").read_text(), re.M
)
LISTED = {folder: re.findall(r"`([\w/]+)`", others) for folder, _, others in ROWS}
FIREDRAKE = {"FIAT", "finat", "firedrake", "pyadjoint", "pyop2", "tsfc", "ufl"}
MODULES = sorted(PACKAGE.rglob("*.py"))


def imports(path):
    """The dotted name of everything that a file imports, anywhere in it."""
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}".split(".") for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)


def own_imports(path):
    """The files of the package that a file imports."""
    for name in imports(path):
        if name[0] == PACKAGE.name:
            stems = (ROOT.joinpath(*name[:length]) for length in range(len(name), 0, -1))
            files = (each for stem in stems for each in (stem / "__init__.py", Path(f"{stem}.py")))
            yield next(each for each in files if each in MODULES)


def folder_of(path):
    return path.parent.relative_to(PACKAGE).as_posix()


def below(folder):
    return {folder}.union(*map(below, LISTED[folder]))


def test_the_table_has_every_folder_and_no_circle():
    assert set(LISTED) == {folder_of(path) for path in MODULES} - {"."}
    TopologicalSorter(LISTED).prepare()


@pytest.mark.parametrize(("folder", "job", "_"), ROWS, ids=list(LISTED))
def test_imports_run_one_way(folder, job, _):
    for path in (PACKAGE / folder).glob("*.py"):
        assert {folder_of(each) for each in own_imports(path)} <= below(folder) | {"."}, path
        assert PACKAGE / "__init__.py" not in own_imports(path)
        names = list(imports(path))
        if "no Firedrake" in job:
            assert not {name[0] for name in names} & {*FIREDRAKE, "mpi4py", "petsc4py"}
            assert {each.stem for each in own_imports(path) if each.parent == PACKAGE} <= {"errors"}
        private = [name for name in names if any(part.startswith("_") for part in name)]
        assert not [name for name in private if name[0] in FIREDRAKE]


def test_no_modules_import_each_other():
    TopologicalSorter({path: set(own_imports(path)) for path in MODULES}).prepare()


def test_no_two_modules_share_a_name():
    counts = Counter(path.stem for path in MODULES)
    assert {name for name, count in counts.items() if count > 1} <= {"__init__", "plots"}


def test_nothing_outside_a_condition_asks_which_kind_it_is():
    conditions = PACKAGE / "model/conditions.py"
    classes = [
        each for each in ast.parse(conditions.read_text()).body if type(each) is ast.ClassDef
    ]
    kinds = {each.name for each in classes} - {"Condition"}
    assert "Roller" in kinds
    assert not {name[-1] for path in MODULES for name in imports(path)} & kinds


def test_the_benchmarks_do_not_import_the_tests():
    helpers = {"tests", *(path.stem for path in (ROOT / "tests").glob("*.py"))}
    assert (
        not {name[0] for path in ROOT.glob("benchmarks/*.py") for name in imports(path)} & helpers
    )


def test_every_import_is_declared():
    config = ConfigParser()
    config.read(ROOT / "setup.cfg")
    declared = set(re.findall(r"^\w+", config["options"]["install_requires"], re.M))
    included = {PACKAGE.name, "mpl_toolkits", *FIREDRAKE, *sys.stdlib_module_names}
    assert {name[0] for path in MODULES for name in imports(path)} - included <= declared
