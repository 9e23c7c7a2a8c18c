"""Fill docs/api.md with every public name, and tell mkdocstrings how to show them.

MkDocs loads this file as a hook, and Griffe, which reads the source for mkdocstrings, as an
extension.
"""

import re
from collections.abc import Iterator
from pathlib import Path
from runpy import run_path

import griffe
from mkdocs.structure.pages import Page

ROOT = Path(__file__).resolve().parents[2]
PACKAGE = "firedrake_biot"
#: The module of each top-level name. They are imported lazily, so Griffe does not see them.
MODULES = run_path(str(ROOT / PACKAGE / "__init__.py"))["_MODULES"]
#: Classes that users are given, and never make.
RETURNED = {"MassBalance"}
#: The section for each folder that top-level names come from.
SECTIONS = {
    "mesh": "Meshes",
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
#: Griffe knows no PETSc options, and would give the parameters `h, dt` both the default of `h`.
LISTS = re.compile(r"^(?P<title>Parameters|PETSc options)\n-+\n(?P<body>(?:.+\n?|\n(?= ))+)", re.M)


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    """Add an instruction to mkdocstrings for each name."""
    if page.file.src_uri != "docs/api.md":
        return markdown
    package = griffe.load(PACKAGE, search_paths=[ROOT], allow_inspection=False)
    return "\n\n".join([markdown, *_top_level(package), *_subpackages(package)])


def _top_level(package: griffe.Module) -> Iterator[str]:
    items = {f"{PACKAGE}.{name}": package[f"{MODULES[name]}.{name}"] for name in sorted(MODULES)}
    unexported = RETURNED - MODULES.keys()
    items |= {kind.path: kind for kind in _classes(package) if kind.name in unexported}
    sections: dict[str, list[str]] = {title: [] for title in SECTIONS.values()}
    for path, item in items.items():
        folder = item.path.split(".")[1]
        sections.setdefault(SECTIONS.get(folder, folder), []).append(_instruction(path, item))
    for title, instructions in sections.items():
        yield f"## {title}"
        yield from instructions


def _subpackages(package: griffe.Module) -> Iterator[str]:
    for name, title in SUBPACKAGES.items():
        module = package[name]
        yield f"## {title}\n\nThese names are in `{module.path}`."
        options = {"members": False, "show_root_heading": False, "show_root_toc_entry": False}
        yield f"::: {module.path}\n    options: {options}"
        items = [module[each] for each in module.exports]
        for item in [*items, *_cited_bases(items)]:
            yield _instruction(item.path, item)


def _instruction(path: str, item: griffe.Object) -> str:
    options = {}
    if item.is_class:
        options["members"] = options["inherited_members"] = _members(item)
        options["show_bases"] = item.name.endswith("Error")
        options["merge_init_into_class"] = not _is_for_petsc(item)
    return f"::: {path}\n    options: {options}"


def _members(kind: griffe.Class) -> list[str]:
    """The documented methods and properties that users call."""
    if _is_for_petsc(kind) or "Condition" in [base.name for base in kind.mro()]:
        return []  # PETSc calls those, and a problem these
    if kind.name == "BiotProblem":
        return ["set_time"]  # the rest serve the solver
    members = kind.members | kind.inherited_members
    return [name for name in members if not name.startswith("_") and members[name].has_docstring]


def _is_for_petsc(kind: griffe.Class) -> bool:
    """Whether PETSc makes and calls it."""
    return kind.path.startswith(f"{PACKAGE}.solvers.")


def _classes(module: griffe.Module) -> Iterator[griffe.Class]:
    for member in module.members.values():
        if not member.is_alias and member.is_module:
            yield from _classes(member)
        elif not member.is_alias and member.is_class:
            yield member


def _cited_bases(items: list[griffe.Alias]) -> list[griffe.Class]:
    """The base classes that are not public, but to which docstrings refer."""
    classes = [item.final_target for item in items if item.is_class]
    bases = dict.fromkeys(base for kind in classes for base in kind.mro() if base not in classes)
    documented = [each for kind in [*classes, *bases] for each in (kind, *kind.members.values())]
    texts = [each.docstring.value for each in [*documented, items[0].parent] if each.docstring]
    return [base for base in bases if any(f"`{base.name}" in text for text in texts)]


class PublicNames(griffe.Extension):
    """Give the package its lazy names, and lay out the sections in `LISTS`."""

    def on_package(self, *, pkg: griffe.Module, **_: object) -> None:
        for name, module in MODULES.items():
            pkg.set_member(name, griffe.Alias(name, f"{PACKAGE}.{module}.{name}"))

    def on_instance(self, *, obj: griffe.Object, **_: object) -> None:
        if obj.docstring:
            obj.docstring.value = LISTS.sub(_as_list, obj.docstring.value)


def _as_list(section: re.Match[str]) -> str:
    """Write each `name : default`, with the indented text under it, as an item of a list."""
    items = []
    for head, text in re.findall(r"^(\S.*)((?:\n+ +.*)*)", section["body"], flags=re.M):
        name, _, default = head.partition(" : ")
        parts = [
            f"**`{name}`**",
            default and f"({default})",
            text and f"– {' '.join(text.split())}",
        ]
        items.append(f"- {' '.join(filter(None, parts))}\n")
    return f"**{section['title']}:**\n\n{''.join(items)}"
