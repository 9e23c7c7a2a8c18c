"""What has been released keeps working. Add to the two lists at a release, and take nothing away.

A line of names.txt is `module:name(arguments)`, where `=` follows an argument that has a default.
"""

import inspect
import json
from importlib import import_module
from operator import attrgetter
from pathlib import Path

import pytest

import firedrake_biot as biot

HERE = Path(__file__).parent
PRESETS = json.loads((HERE / "presets.json").read_text())


def look_up(path):
    module, _, name = path.rpartition(":")
    return attrgetter(name)(import_module(f"firedrake_biot.{module}") if module else biot)


def check_calls(function, arguments):
    """The shortest call and the longest still bind, each value to the argument that it did."""
    signature = inspect.signature(function)
    leading = {"self": None} if "self" in signature.parameters else {}
    names = [argument.rstrip("=") for argument in arguments]
    first_star = next((i for i, name in enumerate(names) if name.startswith("*")), len(names))
    positional = [*leading, *names[:first_star]]
    assert list(signature.parameters)[: len(positional)] == positional
    keywords = [name for name in names[first_star:] if not name.startswith("*")]
    signature.bind(*positional, **dict.fromkeys(keywords))
    signature.bind(**leading, **{name: None for name in arguments if name.isidentifier()})
    for name in names:
        if name.startswith("*") and name != "*":
            assert name in [str(each).partition(":")[0] for each in signature.parameters.values()]


def test_names_and_arguments():
    broken = {}
    for line in (HERE / "names.txt").read_text().splitlines():
        path, is_called, arguments = line.rstrip(")").partition("(")
        try:
            found = look_up(path)
            if is_called:
                check_calls(found, arguments.replace(",", " ").split())
        except (ImportError, AttributeError, TypeError, AssertionError) as error:
            broken[line] = error
    assert broken == {}


@pytest.mark.parametrize("name", PRESETS)
def test_presets(name):
    assert biot.solver_parameters(name) == PRESETS[name]
