"""Names for the boundaries and regions of a mesh that exists."""

import warnings
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from firedrake import HierarchyBase, MeshGeometry, RelabeledMesh
from firedrake.mg.utils import get_level

from firedrake_biot._compat import with_own_coordinates
from firedrake_biot.errors import InputError
from firedrake_biot.mesh import selection
from firedrake_biot.mesh.arrays import cell_arrays, keep_cell_arrays
from firedrake_biot.mesh.checks import check_kind, mesh_levels
from firedrake_biot.mesh.entities import Entities, extent
from firedrake_biot.mesh.selection import Where
from firedrake_biot.mesh.tags import CELL_LABEL, FACET_LABEL, present_tags, set_tag_names


class _Part(NamedTuple):
    label: str
    tag: int
    name: str
    where: Where


def name_parts(
    mesh: MeshGeometry,
    boundaries: Mapping[str, Where] | None = None,
    regions: Mapping[str, Where] | None = None,
) -> MeshGeometry:
    """Return a copy of a mesh on which boundaries and regions have names.

    Each part gets the next tag that is free. A name that the mesh has already passes to the new
    part. The copy keeps the tags, the cell data, and those coarser levels on which the functions
    pick the same parts. All ranks must make this call.

    Parameters
    ----------
    mesh
        A mesh of triangles or tetrahedra. It is left as it is.
    boundaries
        Functions of x, y and in 3D z, by name. A facet on the boundary belongs if all its vertices
        pass. For facets within the mesh, wrap the function in `inside`.
    regions
        Functions by name. A cell belongs if its centre passes.

    Raises
    ------
    InputError
        On every rank, if a function fails or picks nothing.

    Examples
    --------
    >>> mesh = name_parts(mesh, {"top": lambda x, y: y > 9.99}, {"clay": lambda x, y: y < 4})
    """
    check_kind(mesh)
    parts = [
        *_numbered(mesh, FACET_LABEL, selection.checked_parts(boundaries, "boundaries")),
        *_numbered(mesh, CELL_LABEL, selection.checked_parts(regions, "regions")),
    ]
    if not parts:
        return mesh
    levels = [_Level(mesh, parts)]
    levels[0].check_not_empty()
    levels[0].warn_of_corners()
    hierarchy, finest = get_level(mesh)
    for coarse in mesh_levels(mesh)[-2::-1]:
        parents = hierarchy.fine_to_coarse_points.get(finest + 1 - len(levels))
        if parents is None or hierarchy.refinements_per_level != 1:
            break
        level = _Level(coarse, parts)
        if not levels[0].is_refinement_of(level, parents):
            break
        levels.insert(0, level)
    meshes = [level.named_copy() for level in levels]
    if len(meshes) > 1:
        first = int(finest) + 1 - len(meshes)
        points = {i: hierarchy.fine_to_coarse_points[first + i] for i in range(1, len(meshes))}
        for index, copy in enumerate(meshes):
            copy.topology_dm.setRefineLevel(index)
        HierarchyBase(meshes, nested=hierarchy.nested, fine_to_coarse_points=points)
    return meshes[-1]


def _numbered(mesh: MeshGeometry, label: str, functions: dict[str, Where]) -> list[_Part]:
    tags = selection.new_tags(functions, present_tags(mesh, label))
    return [_Part(label, tags[name], name, where) for name, where in functions.items()]


class _Level:
    """What the functions pick on one mesh."""

    def __init__(self, mesh: MeshGeometry, parts: list[_Part]) -> None:
        self._mesh, self._parts = mesh, parts
        labels = dict.fromkeys(part.label for part in parts)
        self._entities = {label: Entities(mesh, label) for label in labels}
        self._cutters: dict[str, np.ndarray] = {}
        failure = None
        try:
            self._masks = [self._pick(part) for part in parts]
        except InputError as error:
            failure = error
        if any(messages := mesh.comm.allgather(failure and str(failure))):
            raise failure or InputError(next(filter(None, messages)))

    def check_not_empty(self) -> None:
        """Raise an `InputError` if a function picks nothing on any rank."""
        for part, mask in zip(self._parts, self._masks, strict=True):
            if not any(self._mesh.comm.allgather(mask.any())):
                low, high = extent(self._mesh)
                if part.label == CELL_LABEL:
                    raise selection.empty_region(part.name, low, high)
                raise selection.empty_boundary(part.name, part.where, low, high)

    def warn_of_corners(self) -> None:
        """Warn on every rank of facets that are picked only since they span a corner."""
        for name, own in self._cutters.items():
            if len(centres := np.concatenate(self._mesh.comm.allgather(own))):
                warnings.warn(f"The mesh {selection.corner_warning(name, centres)}", stacklevel=3)

    def is_refinement_of(self, coarse: "_Level", parents: np.ndarray) -> bool:
        """Say whether each part is the same one level down, given the DMPlex points' parents."""
        agree = True
        for part, own, other in zip(self._parts, self._masks, coarse._masks, strict=True):
            entities = self._entities[part.label]
            picked = coarse._entities[part.label].points[other]
            inherited = np.isin(parents[entities.points], picked)
            agree &= np.array_equal(inherited[entities.owned], own[entities.owned])
        return all(self._mesh.comm.allgather(agree))

    def named_copy(self) -> MeshGeometry:
        """Return a mesh with the same numbering, and the new tags and names."""
        indicators = [
            self._entities[part.label].indicator(mask)
            for part, mask in zip(self._parts, self._masks, strict=True)
        ]
        tags = [part.tag for part in self._parts]
        relabeled = RelabeledMesh(self._mesh, indicators, tags, name=self._mesh.name)
        copy = with_own_coordinates(relabeled)
        for part in self._parts:
            set_tag_names(copy.topology_dm, part.label, {part.tag: part.name})
        keep_cell_arrays(copy, cell_arrays(self._mesh))
        return copy

    def _pick(self, part: _Part) -> np.ndarray:
        entities, name, where = self._entities[part.label], part.name, part.where
        points, vertices = entities.coordinates, entities.vertices
        if part.label == CELL_LABEL:
            return selection.pick_cells(name, where, points, vertices)
        mask = selection.pick_facets(name, where, points, vertices, entities.is_exterior)
        self._cutters[name] = selection.corner_cutters(name, where, points, vertices[mask])
        return mask
