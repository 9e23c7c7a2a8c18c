"""The syntax of Abaqus's input files: keywords, their parameters and their lines of data."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from firedrake_biot.errors import MeshError
from firedrake_biot.mesh.formats.parsing import decode, numbers, whole
from firedrake_biot.mesh.formats.rows import ramps

_HEADER = re.compile(r"^[ \t]*\*((?:.*,[ \t]*\n(?=[ \t]*[A-Za-z]))*.*)", re.M)
# The keywords whose lines may stand in another file, and the parameter that names it.
_WITH_INPUT = ("NODE", "ELEMENT", "NSET", "ELSET")
_INPUT = re.compile(r',\s*INPUT\s*=(?:"[^"]*"|[^,])*', re.I)


@dataclass
class Keyword:
    """A keyword with its parameters, all named in capitals, and its data."""

    name: str
    parameters: dict[str, str]
    data: str

    def __str__(self) -> str:
        return f"*{self.name}"

    def allow(self, *names: str) -> None:
        """Spell out parameters that are cut short, as Abaqus does, and refuse any others."""
        for given in list(self.parameters):
            matches = [name for name in set(names) if name.startswith(given)]
            if len(matches) != 1:
                raise MeshError(
                    f"{self} has the parameter {given}, which cannot be read. Write out the mesh "
                    "without it, as Abaqus/CAE does"
                )
            self.parameters[matches[0]] = self.parameters.pop(given)

    def require(self, name: str) -> str:
        """Return the value of a parameter that must be there."""
        if not self.parameters.get(name):
            raise MeshError(f"{self} has no {name}. Give it one")
        return self.parameters[name]

    def lines(self) -> list[list[str]]:
        """Return the fields of each line of data."""
        return [fields(line) for line in self.data.splitlines() if line.strip(" \t,")]

    def values(self) -> tuple[np.ndarray, np.ndarray]:
        """Return all the numbers, with NaN for an empty field, and how many each line has."""
        text = re.sub(r"[ \t,]*\n\s*", "\n", self.data.strip() + "\n").lower()
        if text == "\n":
            return np.empty(0), np.empty(0, int)
        if "nan" in text:
            raise MeshError(f"{self} holds NaN. Save the mesh again")
        characters = np.frombuffer(text.encode(), np.uint8)
        ends = characters[np.isin(characters, list(b",\n"))] == ord("\n")
        text = re.sub(r"(?<=[\d.])d(?=[-+\d])", "e", text[:-1])  # Fortran's exponent
        text = re.sub(r"(?<![^,])[ \t]*(?![^,])", "nan", text.replace("\n", ","))
        return numbers(text.split(","), str(self)), np.diff(np.flatnonzero(ends), prepend=-1)

    def table(self, defaults: list[float]) -> np.ndarray:
        """Return a row for each line, with the defaults in the fields that it leaves out."""
        values, counts = self.values()
        if (counts > len(defaults)).any():
            raise MeshError(f"{self} has a line of more than {len(defaults)} numbers")
        table = np.full((len(counts), len(defaults)), np.nan)
        table[np.arange(len(counts)).repeat(counts), ramps(counts)] = values
        return np.where(np.isnan(table), defaults, table)

    def whole(self, values: np.ndarray) -> np.ndarray:
        """Turn numbers of the data into integers."""
        return whole(values, str(self))


def read_keywords(path: Path) -> list[Keyword]:
    """Return the keywords of a file and of those that it includes."""
    before, *parts = _HEADER.split(_text((path,)))
    keywords = list(map(_keyword, parts[::2], parts[1::2]))
    if not any(keyword.name == "NODE" for keyword in keywords):
        raise MeshError("it has no *NODE section, so it is not an Abaqus mesh")
    if stray := re.search(r"^[ \t]*\d+[ \t]*,.*", before, re.M):
        raise MeshError(f"the line {stray[0][:40]!r} comes before any keyword. Give it one")
    return keywords


def fields(line: str) -> list[str]:
    """Split a line at the commas that are not in quotes."""
    found = re.findall(r'((?:"[^"]*"|[^,])*),', f"{line},")
    return [field.replace('"', "").strip() for field in found]


def _keyword(header: str, data: str) -> Keyword:
    name, *settings = fields(header.replace("\n", ""))
    pairs = (setting.partition("=") for setting in settings if setting)
    parameters = {key.strip().upper(): value.strip() for key, _, value in pairs}
    return Keyword(" ".join(name.upper().split()), parameters, data)


def _text(paths: tuple[Path, ...]) -> str:
    """Return the text of the last of a chain of files, without comments and with its includes."""
    text = re.sub(r"^[ \t]*\*\*.*\n?", "", decode(paths[-1].read_bytes()), flags=re.M)

    def expand(header: re.Match[str]) -> str:
        keyword = _keyword(header[1], "")
        if keyword.name == "INCLUDE":
            return _included(keyword, paths)
        if keyword.name in _WITH_INPUT and "INPUT" in keyword.parameters:
            return f"{_INPUT.sub('', header[0])}\n{_included(keyword, paths)}"
        return header[0]

    return _HEADER.sub(expand, text)


def _included(keyword: Keyword, paths: tuple[Path, ...]) -> str:
    name = keyword.require("INPUT").replace("\\", "/")
    # We look beside the file that names it, and then in the folder of the job, as Abaqus does.
    for path in (paths[-1].parent / name, paths[0].parent / name):
        if path.is_file():
            if any(path.samefile(earlier) for earlier in paths):
                chain = " > ".join(file.name for file in (*paths, path))
                raise MeshError(f"the file {name!r} includes itself: {chain}. Break that circle")
            return _text((*paths, path))
    raise MeshError(f"it includes the file {name!r}, which is not there. Copy that too")
