"""Abaqus's input files: the mesh of the whole assembly, with its sets and surfaces as tags.

The reader of meshio lacks most types of element, CPE3 among them, and instances and surfaces.
"""

import re
from collections import Counter, defaultdict
from pathlib import Path

import numpy as np

from firedrake_biot.errors import MeshError
from firedrake_biot.mesh.formats.abaqus_keywords import Keyword, read_keywords
from firedrake_biot.mesh.formats.abaqus_parts import Members, Part
from firedrake_biot.mesh.formats.raw import Block, NodeSet, RawMesh, listing

_READERS = {
    "SYSTEM": Part.read_system,
    "NODE": Part.read_nodes,
    "NGEN": Part.generate_nodes,
    "NFILL": Part.fill_nodes,
    "ELEMENT": Part.read_elements,
    "ELGEN": Part.generate_elements,
    "NSET": Part.read_set,
    "ELSET": Part.read_set,
    "SURFACE": Part.read_surface,
}
# The keywords that make or move nodes and elements in ways that we do not follow.
_REFUSED = re.compile(r"NCOPY|ELCOPY|NMAP|IMPORT|IMPERFECTION|ADJUST|SYMMETRIC MODEL GENERATION")
# Those that join or remove parts of the mesh.
_CONSTRAINTS = re.compile(
    r"TIE|EQUATION|MPC|CONTACT|CONTACT PAIR|(KINEMATIC )?COUPLING|RIGID BODY|EMBEDDED ELEMENT"
    r"|MODEL CHANGE"
)
# The usual ones that have no bearing on the mesh. Nor has what is in a step.
_OTHERS = re.compile(
    r"HEADING|PREPRINT|PARAMETER|RESTART|ASSEMBLY|END (ASSEMBLY|STEP)|\w+ SECTION|SECTION CONTROLS"
    r"|MATERIAL|\w* ?ELASTIC|\w* ?PLASTIC(ITY)?|DENSITY|PERMEABILITY|POROUS BULK MODULI|SORPTION"
    r"|(MOHR COULOMB|DRUCKER PRAGER|CAP|CLAY)( HARDENING)?|EXPANSION|CONDUCTIVITY|SPECIFIC HEAT"
    r"|CREEP|DAMPING|DEPVAR|USER .*|AMPLITUDE|BOUNDARY|INITIAL CONDITIONS|PHYSICAL CONSTANTS"
    r"|ORIENTATION|TRANSFORM|DISTRIBUTION.*|TIME POINTS|SURFACE (INTERACTION|BEHAVIOR)|FRICTION"
    r"|HOURGLASS STIFFNESS"
)


def read_abaqus(path: Path) -> RawMesh:
    """Read element sets, surfaces and node sets as named tags."""
    notes: list[str] = []
    model = _Model(_assemble(read_keywords(path), notes), notes)
    model.add_element_sets()
    model.add_surfaces()
    model.add_node_sets()
    return model.mesh


def _assemble(keywords: list[Keyword], notes: list[str]) -> list[Part]:
    """Return the instances, and then what is outside them."""
    instances: dict[str, Part] = {}
    parts: dict[str, list[Keyword]] = {}
    placings: list[tuple[Keyword, list[Keyword]]] = []
    outside: list[Keyword] = []
    current, in_step, constraints, unknown = outside, False, [], []
    for keyword in keywords:
        if keyword.name in _READERS:
            current.append(keyword)
        elif keyword.name == "PART":
            current = parts.setdefault(keyword.require("NAME").upper(), [])
        elif keyword.name == "INSTANCE":
            placings.append((keyword, current := []))
        elif keyword.name in ("END PART", "END INSTANCE"):
            current = outside
        elif keyword.name in ("STEP", "END STEP"):
            in_step = keyword.name == "STEP"
        elif _REFUSED.fullmatch(keyword.name):
            raise MeshError(
                f"it uses {keyword}, which cannot be read. Import it into Abaqus/CAE, which "
                "writes out every node and element"
            )
        elif _CONSTRAINTS.fullmatch(keyword.name):
            constraints.append(keyword)
        elif not in_step and not _OTHERS.fullmatch(keyword.name):
            unknown.append(keyword)
    if constraints:
        notes.append(
            f"uses {listing(constraints)}, which cannot be followed. Every element is read, and "
            "elements are joined only where they share nodes."
        )
    if unknown:
        notes.append(f"has unknown keywords, which are skipped: {listing(unknown)}.")

    placings = placings or [(Keyword("INSTANCE", {"NAME": n, "PART": n}, ""), []) for n in parts]
    for placing, own in placings:
        placing.allow("NAME", "PART")
        name, part = placing.require("NAME"), placing.require("PART")
        if part.upper() not in parts or name.upper() in instances:
            raise MeshError(f"the instance {name!r} is defined twice, or its part is not defined")
        instances[name.upper()] = _build(Part(name, instances, notes), parts[part.upper()] + own)
        instances[name.upper()].move(placing)
    if unused := parts.keys() - {placing.require("PART").upper() for placing, _ in placings}:
        notes.append(f"has parts with no instance, which are left out: {listing(sorted(unused))}.")
    return [*instances.values(), _build(Part("", instances, notes), outside)]


def _build(part: Part, keywords: list[Keyword]) -> Part:
    for keyword in keywords:
        _READERS[keyword.name](part, keyword)
    return part


class _Model:
    """The mesh of all the parts, and the means to find their nodes and elements in it."""

    def __init__(self, parts: list[Part], notes: list[str]) -> None:
        self.mesh = RawMesh(np.vstack([part.points for part in parts]), notes=notes)
        self.mesh.axisymmetric = any(part.axisymmetric for part in parts)
        self._parts = parts
        starts = np.cumsum([0] + [len(part.points) for part in parts])
        self._first_node = dict(zip(parts, starts, strict=False))
        # For each part, the sorted numbers of its elements, and the block and the row of each.
        self._index: dict[Part, np.ndarray] = {}
        for part in parts:
            entries = [np.empty((3, 0), int)]
            for own, block in part.elements:
                place = np.full(len(own), len(self.mesh.blocks))
                entries.append(np.array([own, place, np.arange(len(own))]))
                nodes = self._nodes([Members(part, block.nodes.ravel())], "an element")
                self.mesh.add(Block(block.shape, nodes.reshape(block.nodes.shape)))
            index = np.hstack(entries)
            self._index[part] = index = index[:, index[0].argsort()]
            if (twice := index[0, 1:][np.diff(index[0]) == 0]).size:
                raise MeshError(f"it defines element {twice[0]} twice. Give each its own number")
        self._tags: dict[tuple[int, str], int] = {}

    def add_element_sets(self) -> None:
        """Tag cells, and elements that lie on facets."""
        for name, members in self._sets("ELSET"):
            blocks = self._elements(members, f"the set {name!r}")
            for block in blocks:
                self.mesh.mark(block, self._tag(block.shape.dim, name))
            if not blocks:
                self._tag(self.mesh.dim, name)

    def add_surfaces(self) -> None:
        """Tag sides of elements."""
        surfaces = [(part, k.require("NAME"), k) for part in self._parts for k in part.surfaces]
        titles = _titles([(part, name) for part, name, _ in surfaces])
        for (part, _, keyword), name in zip(surfaces, titles, strict=True):
            kind = keyword.parameters.get("TYPE", "ELEMENT").upper()
            where = f"the surface {name!r}"
            if kind not in ("ELEMENT", "NODE") or {"COMBINE", "CROP"} & set(keyword.parameters):
                self.mesh.notes.append(
                    f"has a surface, {name!r}, that is skipped. List its elements and their sides."
                )
            elif kind == "NODE":
                words = [line[0] for line in keyword.lines()]
                members = [item for word in words for item in part.named("NSET", word, where)]
                self.mesh.node_sets.append(NodeSet(None, name, self._nodes(members, where)))
            else:
                by_side: dict[str, list[Members]] = defaultdict(list)
                for line in keyword.lines():
                    side = line[1].upper() if len(line) > 1 else ""
                    by_side[side] += part.named("ELSET", line[0], where)
                tag = self._tag(self.mesh.dim - 1, name)
                for side, members in by_side.items():
                    for block in self._elements(members, where):
                        self._add_side(block, side, tag, where)

    def add_node_sets(self) -> None:
        """Keep the sets of nodes. One that has the name of a surface takes its spelling too."""
        for name, members in self._sets("NSET"):
            tag = self._tags.get((self.mesh.dim - 1, name.upper()))
            name = name if tag is None else self.mesh.names[self.mesh.dim - 1, tag]
            nodes = self._nodes(members, f"the set {name!r}")
            self.mesh.node_sets.append(NodeSet(None, name, nodes))

    def _add_side(self, block: Block, side: str, tag: int, where: str) -> None:
        count, dim = len(block.shape.sides), self.mesh.dim
        if block.shape.dim < dim and side in ("", "SPOS", "SNEG"):
            self.mesh.mark(block, tag)
        elif not side:
            self.mesh.free_sides.setdefault(tag, []).extend(map(block.side, range(count)))
        elif block.shape.dim == dim and re.fullmatch(r"[SE][1-9]", side) and int(side[1]) <= count:
            self.mesh.mark(block.side(int(side[1]) - 1), tag)
        else:
            raise MeshError(f"{where} has the side {side}, which is not a facet of a cell")

    def _sets(self, kind: str) -> list[tuple[str, list[Members]]]:
        sets = [(part, item) for part in self._parts for item in part.sets[kind].values()]
        titles = _titles([(part, item.name) for part, item in sets])
        return [(title, item.members) for title, (_, item) in zip(titles, sets, strict=True)]

    def _tag(self, dim: int, name: str) -> int:
        if (dim, name.upper()) not in self._tags:
            self._tags[dim, name.upper()] = self.mesh.new_tag(dim, name)
        return self._tags[dim, name.upper()]

    def _nodes(self, members: list[Members], where: str) -> np.ndarray:
        places = [self._first_node[m.part] + m.among(m.part.node_numbers, where) for m in members]
        return np.concatenate([np.empty(0, int), *places])

    def _elements(self, members: list[Members], where: str) -> list[Block]:
        entries = [np.empty((2, 0), int)]
        for item in members:
            index = self._index[item.part]
            entries.append(index[1:, item.among(index[0], where)])
        blocks, rows = np.hstack(entries)
        return [self.mesh.blocks[block].pick(rows[blocks == block]) for block in np.unique(blocks)]


def _titles(names: list[tuple[Part, str]]) -> list[str]:
    """Put the name of its instance before a name that another part has too, as Abaqus does."""
    counts = Counter(name for _, name in {(part, name.upper()) for part, name in names})
    return [
        f"{part.name}.{name}" if part.name and counts[name.upper()] > 1 else name
        for part, name in names
    ]
