"""The nodes, elements and sets of one part of an Abaqus model, built keyword by keyword."""

import re
from dataclasses import dataclass, field

import numpy as np
from scipy.spatial.transform import Rotation

from firedrake_biot.errors import MeshError
from firedrake_biot.mesh.formats import shapes
from firedrake_biot.mesh.formats.abaqus_keywords import Keyword
from firedrake_biot.mesh.formats.parsing import numbers
from firedrake_biot.mesh.formats.raw import Block, unsupported_elements
from firedrake_biot.mesh.formats.rows import find

# Abaqus has a type for each physics, such as CPE3 or C3D4P. Final letters do not alter the shape.
_PLANE = "CP[ES]G?|CG?AX|[AD]C2D|[AD]CAX|S|DS|STRI|R3D|M3D|SFM3D"
_SHAPES = {
    r"MASS|ROTARYI|HEATCAP|(SPRING|DASHPOT)1": shapes.POINT,
    r"[TR][23]D2|RB[23]D2|RAX2|B[23]1|DC1D2|CONN[23]D2|(SPRING|DASHPOT)[A2]": shapes.LINE,
    r"T[23]D3|B[23]2|DC1D3": shapes.LINE_3,
    rf"({_PLANE})3": shapes.TRIANGLE,
    rf"({_PLANE})6|STRI65": shapes.TRIANGLE_6,
    rf"({_PLANE})4": shapes.QUADRILATERAL,
    rf"({_PLANE})8": shapes.QUADRILATERAL_8,
    rf"({_PLANE})9": shapes.QUADRILATERAL_9,
    r"[AD]?C3D4": shapes.TETRAHEDRON,
    r"[AD]?C3D10": shapes.TETRAHEDRON_10,
    r"[AD]?C3D5": shapes.PYRAMID,
    r"[AD]?C3D6": shapes.WEDGE,
    r"[AD]?C3D15": shapes.WEDGE_15,
    r"[AD]?C3D8": shapes.HEXAHEDRON,
    r"[AD]?C3D20": shapes.HEXAHEDRON_20,
    r"C3D27": shapes.HEXAHEDRON_20.with_middles("01234567 0123 4567 0154 1265 2376 0374"),
}
_MOST_GENERATED = 10**6  # by one line: far more than anyone makes in this way


@dataclass(eq=False)
class Members:
    """Some nodes or elements of a part, by number. A range may take in numbers that are unused."""

    part: "Part"
    numbers: np.ndarray | range

    def among(self, known: np.ndarray, where: str) -> np.ndarray:
        """Return the places of the members in the part's sorted numbers."""
        if isinstance(span := self.numbers, range):
            low, high = np.searchsorted(known, [span.start, span.stop])
            return low + np.flatnonzero((known[low:high] - span.start) % span.step == 0)
        places = find(known, span)
        if (missing := span[places < 0]).size:
            raise MeshError(f"{where} refers to number {missing[0]}, which is not defined")
        return places


@dataclass
class Set:
    """A set of nodes or elements, under the first spelling of its name."""

    name: str
    members: list[Members] = field(default_factory=list)


class Part:
    """One instance of a part, or what a model has outside its parts. Each has its own numbers.

    Attributes
    ----------
    node_numbers, points
        The nodes, sorted by number.
    elements
        For each block, the numbers of its elements. Its nodes are numbers too.
    sets
        For "NSET" and "ELSET", the sets by their names in capitals.
    surfaces
        The keywords that define surfaces, which may come before their sets.
    axisymmetric
        Whether it has axisymmetric elements.
    """

    def __init__(self, name: str, instances: dict[str, "Part"], notes: list[str]) -> None:
        self.name = name
        self.node_numbers, self.points = np.empty(0, np.int64), np.empty((0, 3))
        self.elements: list[tuple[np.ndarray, Block]] = []
        self.sets: dict[str, dict[str, Set]] = {"NSET": {}, "ELSET": {}}
        self.surfaces: list[Keyword] = []
        self.axisymmetric = False
        self._instances, self._notes = instances, notes
        self._origin, self._axes = np.zeros(3), np.eye(3)

    def move(self, keyword: Keyword) -> None:
        """Shift and then turn an instance, as its *INSTANCE says."""
        lines = keyword.table([0] * 7)
        if len(lines) > 2 or lines[:1, 3:].any():
            raise MeshError(f"{keyword} needs a line for its shift, and then one for its turn")
        self.points = self.points + lines[:1, :3].sum(axis=0)
        if len(lines) == 2 and (angle := lines[1, 6]):
            start, end = lines[1, :3], lines[1, 3:6]
            turn = Rotation.from_rotvec(angle * _unit(end - start, keyword), degrees=True)
            self.points = start + turn.apply(self.points - start)

    def named(self, kind: str, word: str, where: str) -> list[Members]:
        """Return what a number or the name of a set stands for, here or in an instance."""
        if word.isdecimal():
            return [Members(self, np.array([int(word)]))]
        if word.upper() in self.sets[kind]:
            return self.sets[kind][word.upper()].members
        instance, _, rest = word.partition(".")
        if rest and instance.upper() in self._instances:
            return self._instances[instance.upper()].named(kind, rest, where)
        raise MeshError(f"{where} refers to the set {word!r}, which is not defined before it")

    def read_system(self, keyword: Keyword) -> None:
        """Set the axes of the nodes that follow."""
        keyword.allow()
        first, second = np.vstack([keyword.table([np.nan] * 6), np.full((2, 6), np.nan)])[:2]
        self._origin, self._axes = np.nan_to_num(first[:3]), np.eye(3)
        if not np.isnan(first[3:]).all():
            x = np.nan_to_num(first[3:]) - self._origin
            z = np.cross(x, np.nan_to_num(second[:3]) - self._origin)
            z = self._axes[2] if np.isnan(second).all() else _unit(z, keyword)
            y = _unit(np.cross(z, x), keyword)
            self._axes = np.array([np.cross(y, z), y, z])

    def read_nodes(self, keyword: Keyword) -> None:
        """Add nodes."""
        keyword.allow("NSET", "SYSTEM")
        table = keyword.table([np.nan] + [0] * 6)  # a normal may follow the coordinates
        x, y, z = table[:, 1:4].T
        system = keyword.parameters.get("SYSTEM", "R").upper()
        if system == "C":
            x, y = x * np.cos(np.radians(y)), x * np.sin(np.radians(y))
        elif system != "R":
            raise MeshError(f"{keyword} has SYSTEM={system}. Give Cartesian coordinates")
        points = self._origin + np.transpose([x, y, z]) @ self._axes
        self._add_nodes(keyword, keyword.whole(table[:, 0]), points)

    def generate_nodes(self, keyword: Keyword) -> None:
        """Add nodes on straight lines between pairs of nodes."""
        keyword.allow("NSET")
        for first, last, step in keyword.whole(keyword.table([np.nan, np.nan, 1])).tolist():
            step = step or 1
            if (last - first) % step:
                raise MeshError(f"{keyword} cannot go from node {first} to {last} by {step}")
            self._fill(keyword, np.array([[first], [last]]), (last - first) // step, step, 1)

    def fill_nodes(self, keyword: Keyword) -> None:
        """Add nodes on straight lines between two sets."""
        keyword.allow("NSET", "BIAS")
        (bias,) = numbers([keyword.parameters.get("BIAS", "1")], str(keyword))
        for line in keyword.lines():
            first, last, count, step = (line + [""] * 3)[:4]
            ends = [self._nodes_in(name, keyword) for name in (first, last)]
            if len(ends[0]) != len(ends[1]):
                raise MeshError(f"{keyword} needs as many nodes in {first!r} as in {last!r}")
            intervals, increment = keyword.whole(numbers([count, step or "1"], str(keyword)))
            self._fill(keyword, np.array(ends), int(intervals), int(increment), bias)

    def read_elements(self, keyword: Keyword) -> None:
        """Add elements."""
        keyword.allow("TYPE", "ELSET")
        kind = keyword.require("TYPE").upper()
        found = (s for start, s in _SHAPES.items() if re.fullmatch(f"({start})([A-Z]+5?)?", kind))
        if (shape := next(found, None)) is None:
            raise unsupported_elements(kind)
        self.axisymmetric |= "AX" in kind
        values, counts = keyword.values()
        width = 1 + shape.size
        # An element may run over several lines, but it ends with one.
        if (np.cumsum(counts) % width == 0).sum() * width != len(values):
            raise MeshError(f"an element of type {kind} does not have {width - 1} nodes")
        table = keyword.whole(values).reshape(-1, width)
        nodes = table[:, [1, 3, 2]] if shape == shapes.LINE_3 else table[:, 1:]  # end, middle, end
        self.elements.append((table[:, 0], Block(shape, nodes)))
        self._extend("ELSET", keyword, [Members(self, table[:, 0])])

    def generate_elements(self, keyword: Keyword) -> None:
        """Add rows and layers of copies of an element."""
        keyword.allow("ELSET", "ALL NODES")
        table = keyword.table([np.nan, 1, 1, 1, 1, 0, 0, 1, 0, 0])
        for master, *line in keyword.whole(table).tolist():
            found = [block.pick(own == master) for own, block in self.elements if master in own]
            if not found:
                raise MeshError(
                    f"{keyword} copies element {master}, which is not defined before it"
                )
            counts, node_steps, element_steps = np.reshape(line, (3, 3)).T
            counts[counts == 0] = 1
            _check_count(keyword, counts.prod(dtype=float) * (counts > 0).all())
            copies = np.indices(counts).reshape(3, -1).T
            made = master + copies @ element_steps
            nodes = found[0].nodes[:1] + (copies @ node_steps)[1:, None]
            self.elements.append((made[1:], Block(found[0].shape, nodes)))
            self._extend("ELSET", keyword, [Members(self, made)])

    def read_set(self, keyword: Keyword) -> None:
        """Add to a set of nodes or of elements."""
        kind = keyword.name
        keyword.allow(kind, "ELSET", "GENERATE", "INSTANCE", "INTERNAL", "UNSORTED")
        where, part = f"the set {keyword.require(kind)!r}", self
        if instance := keyword.parameters.get("INSTANCE"):
            if instance.upper() not in self._instances:
                raise MeshError(f"{where} is in the instance {instance!r}, which is not defined")
            part = self._instances[instance.upper()]
        if kind == "NSET" and "ELSET" in keyword.parameters:
            names = [keyword.require("ELSET")] + [w for line in keyword.lines() for w in line if w]
            members = [_nodes_of(m) for name in names for m in part.named("ELSET", name, where)]
        elif "GENERATE" in keyword.parameters:
            spans = keyword.whole(keyword.table([np.nan, np.nan, 1])).tolist()
            if any(first > last or step < 0 for first, last, step in spans):
                raise MeshError(f"{where} has a range that runs backwards")
            members = [Members(part, range(a, b + 1, step or 1)) for a, b, step in spans]
        elif re.search(r"[^\d\s,]", keyword.data):
            words = [word for line in keyword.lines() for word in line if word]
            members = [item for word in words for item in part.named(kind, word, where)]
        else:
            words = keyword.data.replace(",", " ").split()
            members = [Members(part, keyword.whole(numbers(words, where)))]
        self._extend(kind, keyword, members)

    def read_surface(self, keyword: Keyword) -> None:
        """Keep a surface until all the sets are known."""
        self.surfaces.append(keyword)

    def _extend(self, kind: str, keyword: Keyword, members: list[Members]) -> None:
        if name := keyword.parameters.get(kind):
            target = self.sets[kind].setdefault(name.upper(), Set(name))
            target.members = list(dict.fromkeys(target.members + members))

    def _add_nodes(self, keyword: Keyword, new: np.ndarray, points: np.ndarray) -> None:
        given = np.append(new[::-1], self.node_numbers)
        points = np.vstack([points[::-1], self.points])
        self.node_numbers, last, places = np.unique(given, return_index=True, return_inverse=True)
        self.points = points[last]
        moved = np.abs(self.points[places] - points) > 1e-12 * np.abs(points).max(initial=0)
        if moved.any():
            self._notes.append(
                f"defines node {given[moved.any(axis=1)][0]} in two places. The later is used."
            )
        self._extend("NSET", keyword, [Members(self, new)])

    def _nodes_in(self, name: str, keyword: Keyword) -> np.ndarray:
        members = self.named("NSET", name, str(keyword))
        places = [item.among(self.node_numbers, str(keyword)) for item in members]
        return self.node_numbers[np.unique(np.concatenate([np.empty(0, int), *places]))]

    def _fill(self, keyword: Keyword, ends: np.ndarray, count: int, step: int, bias: float) -> None:
        """Divide lines into `count` intervals, each `bias` times shorter than the one before."""
        _check_count(keyword, count * ends.shape[1])
        start, end = self.points[Members(self, ends).among(self.node_numbers, str(keyword))]
        lengths = np.cumsum(bias ** -np.arange(count, dtype=float))
        inner = start + (lengths[:-1] / lengths[-1])[:, None, None] * (end - start)
        made = ends[0] + step * np.arange(1, count)[:, None]
        points = np.vstack([inner.reshape(-1, 3), start, end])
        self._add_nodes(keyword, np.append(made, ends), points)


def _check_count(keyword: Keyword, count: float) -> None:
    if not 0 < count <= _MOST_GENERATED:
        raise MeshError(f"a line of {keyword} must make from 1 to {_MOST_GENERATED} items")


def _unit(vector: np.ndarray, keyword: Keyword) -> np.ndarray:
    if not vector.any():
        raise MeshError(f"the points of {keyword} do not give an axis. Move them apart")
    return vector / np.linalg.norm(vector)


def _nodes_of(elements: Members) -> Members:
    nodes = [np.empty(0, int)]
    for own, block in elements.part.elements:
        order = np.argsort(own)
        if isinstance(elements.numbers, range):
            nodes.append(block.nodes[order[elements.among(own[order], "")]].ravel())
        else:
            nodes.append(block.nodes[np.isin(own, elements.numbers)].ravel())
    return Members(elements.part, np.concatenate(nodes))
