"""The source keeps to the table in docs/architecture.md."""

import ast
import re
import sys
from configparser import ConfigParser
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "firedrake_biot"
ROWS = re.findall(
    r"^\| `(\w+)/` \|(.*)\|(.*)\|$", (ROOT / "docs/architecture.md").read_text(), re.M
)
FIREDRAKE = {"FIAT", "finat", "firedrake", "pyop2", "ufl"}


def imports(folder):
    """The dotted name of everything that the files under a folder import, at any depth."""
    for path in folder.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom):
                assert not node.level, f"{path} has a relative import"
                yield from (f"{node.module}.{alias.name}".split(".") for alias in node.names)
            elif isinstance(node, ast.Import):
                yield from (alias.name.split(".") for alias in node.names)


def test_the_table_has_every_folder():
    assert {row[0] for row in ROWS} == {path.parent.name for path in PACKAGE.glob("*/__init__.py")}


@pytest.mark.parametrize(("folder", "job", "others"), ROWS, ids=[row[0] for row in ROWS])
def test_imports_run_one_way(folder, job, others):
    names = list(imports(PACKAGE / folder))
    allowed = {folder, "errors", *re.findall(r"`(\w+)`", others)}
    if "no Firedrake" in job:
        assert not {name[0] for name in names} & {*FIREDRAKE, "mpi4py", "petsc4py"}
    else:
        allowed |= {"_compat", "_memory"}
    assert {name[1] for name in names if name[0] == PACKAGE.name} <= allowed
    private = [name for name in names if any(part.startswith("_") for part in name)]
    assert not [name for name in private if name[0] in FIREDRAKE]


def test_every_import_is_declared():
    config = ConfigParser()
    config.read(ROOT / "setup.cfg")
    declared = set(re.findall(r"^\w+", config["options"]["install_requires"], re.M))
    included = {PACKAGE.name, "mpl_toolkits", *FIREDRAKE, *sys.stdlib_module_names}
    assert {name[0] for name in imports(PACKAGE)} - included <= declared
