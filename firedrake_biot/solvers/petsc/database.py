"""Reading the PETSc options database, with errors that name the option."""

import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext

from firedrake.petsc import PETSc

from firedrake_biot.errors import InputError, check_choice


class Options:
    """The options under the prefix of a PETSc object.

    A level of a multigrid cycle also has those that PETSc gives to all levels: the numbered
    `mg_levels_2_damping` falls back on `mg_levels_damping`.
    """

    def __init__(self, owner: PETSc.Object) -> None:
        self.prefix = owner.getOptionsPrefix() or ""
        self._database = PETSc.Options(self.prefix or None)

    def text(self, name: str, default: str) -> str:
        """Read an option as it was typed."""
        return self._database.getString(name, default)

    def choice(self, name: str, choices: Sequence[str]) -> str:
        """Read one of some words. The first is the default."""
        value = self.text(name, choices[0])
        check_choice(f"value of -{self.prefix}{name}:", value, choices)
        return value

    def flag(self, name: str, default: bool) -> bool:
        """Read true or false."""
        return self._database.getBool(name, default)

    def numbers(self, name: str, default: Sequence[float], least: float = 0) -> list[float]:
        """Read finite numbers, separated by commas, none of them below `least`."""
        text = self.text(name, ",".join(map(str, default)))
        try:
            values = [float(part) for part in text.split(",")]
        except ValueError:
            values = []
        if not values or not all(least <= value < float("inf") for value in values):
            raise InputError(
                f"-{self.prefix}{name} is {text!r}. Give a number of at least {least}."
            )
        return values

    def number(self, name: str, default: float, least: float = 0) -> float:
        """Read one finite number that is not below `least`."""
        value, *others = self.numbers(name, [default], least)
        if others:
            raise InputError(f"-{self.prefix}{name} has {1 + len(others)} values. Give one.")
        return value

    def has_any(self, start: str) -> bool:
        """Say whether the name of some option starts so. That counts as no use of it."""
        starts = (self.prefix + start, re.sub(r"\d+_$", "", self.prefix) + start)
        return any(key.startswith(starts) for key in PETSc.Options().getAll())

    def snapshot(self) -> dict[str, str]:
        """All the options as they now are, for `defaults`. That counts as no use of them."""
        return self._database.getAll()

    @contextmanager
    def defaults(self, values: Mapping[str, object]) -> Iterator[None]:
        """For a while, give values to those options that have none."""
        with ExitStack() as stack:
            for name, value in values.items():
                stack.enter_context(self.defaulted(name, value))
            yield

    def defaulted(self, name: str, value: object) -> AbstractContextManager[None]:
        """Give an option a value for a while, unless it has one."""
        is_set = self.prefix + name in PETSc.Options().getAll()  # `in` would count as a use
        return nullcontext() if is_set else self.overridden(name, value)

    @contextmanager
    def overridden(self, name: str, value: object) -> Iterator[None]:
        """Give an option another value for a while."""
        previous = self._database.getString(name) if name in self._database else None
        self._database[name] = value
        try:
            yield
        finally:
            if previous is None:
                del self._database[name]
            else:
                self._database[name] = previous
                self._database.getString(name)  # or PETSc would report it as unused

    @contextmanager
    def borrowed(self, name: str, key: str, value: object) -> Iterator[None]:
        """Give an unset option the value of a `key` elsewhere, which counts as used if this is."""
        self._database[name] = value
        try:
            yield
        finally:
            if PETSc.Options().used(self.prefix + name):
                PETSc.Options().hasName(key)
            del self._database[name]


@contextmanager
def isolated(prefix: str, hidden: Collection[str]) -> Iterator[None]:
    """Hide some options under a prefix for a while, and leave no new ones there.

    PETSc stores a deprecated option under its new name, where the next solver would find it.
    """
    database = PETSc.Options()
    before = database.getAll()
    taken = [prefix + name for name in hidden if prefix + name in before]
    for key in taken:
        del database[key]
    try:
        yield
    finally:
        for key in database.getAll().keys() - before.keys():
            if key.startswith(prefix):
                del database[key]
        for key in taken:
            database[key] = before[key]
            database.hasName(key)  # or PETSc would report it as unused


def describe(viewer: PETSc.Viewer | None, *lines: str) -> None:
    """Print some lines of a `view`."""
    if viewer is not None and viewer.getType() == PETSc.Viewer.Type.ASCII:
        for line in lines:
            viewer.printfASCII(line.replace("%", "%%") + "\n")
