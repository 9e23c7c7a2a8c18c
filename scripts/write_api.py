"""Write docs/api.md from the docstrings of the public names."""

import ast
import inspect
import re
from collections.abc import Iterator
from dataclasses import MISSING, fields, is_dataclass
from functools import cached_property
from importlib import import_module
from itertools import groupby
from pathlib import Path
from textwrap import dedent
from typing import Any

import firedrake_biot as biot
from firedrake_biot.model.conditions import Condition
from firedrake_biot.simulation.balance import MassBalance

PAGE = Path(__file__).resolve().parents[1] / "docs/api.md"
INTRODUCTION = """\
# API reference

`make api` writes this page from the docstrings. It takes `import firedrake_biot as biot`. Under
MPI, every rank makes each call. Names that are not here may change.
"""
# The folder or module that a top-level name comes from, and its section.
SECTIONS = {
    "model": "The model",
    "simulation": "Solving",
    "solvers": "Solving",
    "output": "Output",
    "errors": "Errors",
}
SUBPACKAGES = {
    "exact": "Series solutions",
    "lfa": "Fourier analysis",
    "solvers": "Python types for PETSc",
}


def as_markdown(docstring: str | None) -> str:
    """Turn the sections of a numpydoc docstring into lists."""
    summary, *sections = re.split(r"^(.+)\n-{3,}\n", inspect.cleandoc(docstring or ""), flags=re.M)
    parts = [summary.strip()]
    for title, body in zip(sections[::2], sections[1::2], strict=True):
        if title == "Examples":
            parts.append(f"```pycon\n{body.strip()}\n```")
        elif title == "Notes":
            parts.append(body.strip())
        else:
            entries = re.findall(r"^(\S.*)((?:\n +.*)*)", body, flags=re.M)
            parts += [f"{title}:", "\n".join(as_item(*entry) for entry in entries)]
    return "\n\n".join(filter(None, parts))


def as_item(head: str, text: str) -> str:
    """Write one entry of a section, `name : values` and its indented text."""
    if head.endswith(".") and not head.endswith("..."):
        return f"\n{head}"  # a sentence after the list
    name, _, values = head.partition(" : ")
    label = f"`{name}` ({values})" if values else f"`{name}`"
    return f"- {label}: {' '.join(text.split())}".removesuffix(": ")


def arguments(item: Any) -> str:
    """The parameters of a function or a class, with their defaults as the source has them."""
    if is_dataclass(item):
        listed = [each for each in fields(item) if each.init]
        names = [f.name if f.default is MISSING else f"{f.name}={f.default!r}" for f in listed]
        if keywords := [each for each in listed if each.kw_only]:
            names.insert(listed.index(keywords[0]), "*")
        return ", ".join(names)
    function = item.__init__ if inspect.isclass(item) else item
    if not inspect.isroutine(function) or not hasattr(function, "__code__"):
        return ", ".join(getattr(item, "_fields", ()))
    parameters = ast.parse(dedent(inspect.getsource(function))).body[0].args
    for node in ast.walk(parameters):
        if isinstance(node, ast.arg):
            node.annotation = None
    return re.sub(r"^(self|cls)\b(, )?", "", ast.unparse(parameters))


def members(kind: type) -> Iterator[tuple[str, Any, str]]:
    """The documented methods and properties of a class, with those of our own base classes."""
    seen = set()
    for base in kind.__mro__:
        for name, member in vars(base).items() if base.__module__.startswith(biot.__name__) else ():
            if isinstance(member, classmethod | staticmethod):
                member = member.__func__
            is_code = inspect.isfunction(member) or isinstance(member, property | cached_property)
            if is_code and not name.startswith("_") and name not in seen:
                seen.add(name)
                if docstring := inspect.getdoc(getattr(kind, name)):
                    yield name, member, docstring


def describe(prefix: str, name: str, item: Any) -> Iterator[str]:
    """The paragraphs on one name. With no `prefix`, it is a class that users never make."""
    yield f"### {name}"
    # PETSc makes and calls the solvers' classes, and a problem calls the conditions' methods.
    is_class, is_petsc = inspect.isclass(item), name.endswith(("PC", "KSP", "Base"))
    if is_class and issubclass(item, Exception):
        yield f"`{prefix}{name}`, a kind of {' and '.join(b.__name__ for b in item.__bases__)}"
    elif prefix:
        yield f"`{prefix}{name}`" if is_petsc else f"`{prefix}{name}({arguments(item)})`"
    yield as_markdown(item.__doc__)
    if is_class and not is_petsc and not issubclass(item, Condition):
        for member_name, member, docstring in members(item):
            if item is biot.BiotProblem and member_name != "set_time":
                continue  # the rest serve the solver
            call = f"({arguments(member)})" if inspect.isfunction(member) else ""
            yield f"#### `{name}.{member_name}{call}`"
            yield as_markdown(docstring)


def cited_bases(items: list[Any]) -> list[type]:
    """The base classes that are not public, but to which the docstrings of `items` refer."""
    classes = [item for item in items if inspect.isclass(item)]
    bases = dict.fromkeys(base for kind in classes for base in kind.__mro__)
    text = " ".join(each.__doc__ or "" for base in bases for each in (base, *vars(base).values()))
    ours = (base for base in bases if base.__module__.startswith(biot.__name__))
    return [base for base in ours if base not in items and f"`{base.__name__}" in text]


def paragraphs() -> Iterator[str]:
    """The whole page."""

    def section(entry: tuple[str, str, Any]) -> str:
        return SECTIONS[entry[2].__module__.split(".")[1]]

    named = [("biot.", name, getattr(biot, name)) for name in biot.__all__]
    named = [entry for entry in named if not inspect.ismodule(entry[2])]
    named.append(("", "MassBalance", MassBalance))
    named.sort(key=lambda entry: list(SECTIONS.values()).index(section(entry)))
    chapters = [(title, "", list(entries)) for title, entries in groupby(named, section)]
    for name, title in SUBPACKAGES.items():
        module = import_module(f"{biot.__name__}.{name}")
        prefix = f"{module.__name__}." if name == "solvers" else f"biot.{name}."
        entries = [(prefix, each, getattr(module, each)) for each in module.__all__]
        entries += [("", base.__name__, base) for base in cited_bases([e[2] for e in entries])]
        chapters.append((title, module.__doc__, entries))

    yield INTRODUCTION.strip()
    yield "\n".join(
        f"- [{title}](#{title.lower().replace(' ', '-')}): "
        + ", ".join(f"[{name}](#{name.lower()})" for _, name, _ in entries)
        for title, _, entries in chapters
    )
    for title, docstring, entries in chapters:
        yield f"## {title}"
        yield as_markdown(docstring)
        for entry in entries:
            yield from describe(*entry)


def page() -> str:
    """Return the text of the reference."""
    return "\n\n".join(filter(None, paragraphs())) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page())
