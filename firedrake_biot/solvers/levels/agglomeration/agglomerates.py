"""Join cells into agglomerates, and the facets between those into coarse facets."""

import numpy as np
from firedrake.petsc import PETSc
from scipy.sparse import csr_array, diags_array

from firedrake_biot._sparse import column_of_largest, components, table
from firedrake_biot.solvers.levels.agglomeration.topology import JUMP, Sides, Topology
from firedrake_biot.solvers.petsc.distribution import Distribution, Shared

_CRUMB = 0.3  # of the usual count of cells: a smaller agglomerate joins a neighbour
_MOST_JUMPS = 0.2  # of the facets: in noise, stopping at every jump would leave nothing joined
_LEAST_SHARE = 0.02  # of its area, for a facet that leans away from its coarse facet


@PETSc.Log.EventDecorator("BiotAgglomerates")
def agglomerates(level: Topology, places: np.ndarray, materials: np.ndarray) -> np.ndarray:
    """Return the agglomerate of each cell: the connected cells of one place and one material.

    `materials` has a row of the logarithms of some properties for each cell.
    """
    count = len(places)
    first, second, areas = _passages(level)
    jumps = np.zeros(len(first))
    for values in materials.T:
        np.maximum(jumps, abs(values[first] - values[second]), out=jumps)
    is_alike = jumps <= max(JUMP, np.quantile(jumps, 1 - _MOST_JUMPS) if len(jumps) else 0)
    first, second, areas = first[is_alike], second[is_alike], areas[is_alike]

    joined = places[first] == places[second]
    piece = components(count, first[joined], second[joined])
    first, second, areas = piece[first[~joined]], piece[second[~joined]], areas[~joined]
    sizes = np.bincount(piece)
    is_crumb = sizes <= _CRUMB * count / max(len(np.unique(places)), 1)
    smaller = np.where(sizes[first] <= sizes[second], first, second)
    contacts = table(smaller, first + second - smaller, (len(sizes),) * 2, areas)
    crumbs = np.flatnonzero(is_crumb & (np.diff(contacts.indptr) > 0))
    return components(len(sizes), crumbs, column_of_largest(contacts[crumbs]))[piece]


def _passages(level: Topology) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The pairs of cells that both the solid and the fluid can pass between, with the areas."""
    shape = (len(level.volumes), level.unknowns.size)
    contacts: list[csr_array] = []
    for sides in level.sides:
        cell_of = np.full((2, shape[1]), -1)
        cell_of[(sides.signs > 0).astype(int), sides.dofs] = sides.cells
        inner = np.flatnonzero((sides.signs > 0) & (cell_of[0, sides.dofs] >= 0))
        pairs = sides.cells[inner], cell_of[0, sides.dofs[inner]]
        areas = np.linalg.norm(sides.areas[inner], axis=1) + np.finfo(float).tiny
        contacts.append(table(np.minimum(*pairs), np.maximum(*pairs), shape[:1] * 2, areas))
    solid, fluid = contacts
    # In a solid with no pores, and in an undrained step, the fluid has no say.
    dry = diags_array(np.bincount(level.sides[1].cells, minlength=shape[0]) == 0, dtype=float)
    both = (solid.minimum(fluid) + dry @ solid @ dry).tocoo()
    return both.row, both.col, both.data


class CoarseFacets:
    """The facets between each two agglomerates, or on one face of the boundary, as one.

    Attributes
    ----------
    shared
        The coarse facets of this rank's agglomerates. The other tables count in these.
    sides
        Those of the agglomerates.
    total
        From the fine unknowns, the flux through each coarse facet.
    inside
        The table of the agglomerates and the fine facets within them.
    """

    @PETSc.Log.EventDecorator("BiotCoarseFacets")
    def __init__(self, unknowns: Distribution, fine: Sides, groups: np.ndarray, count: int) -> None:
        comm, dim = unknowns.comm, fine.areas.shape[1]
        first = comm.scan(count) - count
        here = groups[fine.cells].astype(np.int64) + first
        there = unknowns.total(fine.dofs, here + 1)[fine.dofs].astype(np.int64) - here - 2
        is_inside = (here == there) & (fine.signs > 0)
        self.inside = table(here[is_inside] - first, fine.dofs[is_inside], (count, unknowns.size))

        between = np.flatnonzero(here != there)
        here, there, areas = here[between], there[between], fine.areas[between]
        cells, dofs = fine.cells[between], fine.dofs[between]
        outer = np.flatnonzero(there < 0)
        axes = abs(areas[outer]).argmax(axis=1)
        there[outer] = -1 - 2 * axes - (areas[outer, axes] > 0)
        _, model, side = np.unique(
            (here << 32) + there + 2 * dim, return_index=True, return_inverse=True
        )
        # A coarse facet counts out of the later agglomerate, whose rank owns it.
        signs = np.where(here > there, 1, -1).astype(np.int8)
        is_owned = signs[model] > 0
        owned = int(is_owned.sum())
        numbers = is_owned * (comm.scan(owned) - owned + np.cumsum(is_owned) - 1)
        numbers = unknowns.total(dofs, numbers[side])[dofs[model]].astype(np.int64)
        self.shared = Shared(comm, owned, numbers)
        facets = self.shared.positions(numbers)
        summed = [np.bincount(side, part, len(model)) for part in areas.T]
        self.sides = Sides(here[model] - first, facets, signs[model], np.column_stack(summed))

        once = np.flatnonzero((signs > 0) | (facets[side] >= owned))
        self._unknowns, self._all_sides = unknowns, (cells, dofs)
        self._dofs, self._facets = dofs[once], facets[side[once]]
        self._areas, self._whole_areas = areas[once], self.sides.areas[side[once]]
        self._turns = (signs * fine.signs[between])[once].astype(float)
        self.total = table(self._facets, self._dofs, (self.shared.size, unknowns.size), self._turns)

    def shares(self, resistivity: np.ndarray | None = None) -> csr_array:
        """Share the flux through each coarse facet among its parts, as a uniform push would.

        For the fluid, give the resistivity of each cell.
        """
        areas, wholes = self._areas, self._whole_areas
        moved_areas, moved_wholes = areas, wholes
        if resistivity is not None:
            cells, dofs = self._all_sides
            both = np.empty((len(areas), *resistivity.shape[1:]))
            for i, j in zip(*np.triu_indices(areas.shape[1]), strict=True):
                total = self._unknowns.total(dofs, resistivity[cells, i, j])
                both[:, i, j] = both[:, j, i] = total[self._dofs]
            moved = np.linalg.solve(both, np.stack([areas, wholes], axis=2))
            moved_areas, moved_wholes = moved[..., 0], moved[..., 1]
        along = np.einsum("fi,fi->f", areas, moved_wholes)
        own = np.einsum("fi,fi->f", areas, moved_areas)
        whole = np.einsum("fi,fi->f", wholes, moved_wholes)
        shares = along.clip(min=0) + _LEAST_SHARE * np.sqrt(own * (own + whole))
        shares += np.finfo(float).tiny ** 0.5  # a coarse facet may have no net area
        shares *= self._turns / np.bincount(self._facets, shares)[self._facets]
        return table(self._dofs, self._facets, self.total.shape[::-1], shares)
