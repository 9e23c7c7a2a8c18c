"""The prolongation between two levels, which keeps divergence-free fields divergence-free."""

from functools import cached_property

import numpy as np
from firedrake.petsc import PETSc
from scipy.sparse import csr_array

from firedrake_biot.solvers.layout import Layout, area_vectors
from firedrake_biot.solvers.refinement import Families, Split, families

PROLONGATIONS = ("balanced", "paper", "standard")
_CHUNK = 2048  # parents whose matrices fit in the cache together


def _correction(split: Split, kind: str) -> np.ndarray:
    """The map from the facets' fluxes to the same with those inside the parent corrected.

    "balanced" makes the least change that gives every child the divergence of its parent. "paper"
    leaves all of it to the middle child of a triangle. "standard" changes nothing.
    """
    correction, inside = np.eye(len(split.side)), split.side < 0
    if kind != "standard":
        divergence = split.divergence[:-1] if kind == "paper" else split.divergence
        correction[inside] -= np.linalg.pinv(divergence[:, inside]) @ divergence
    return np.where(abs(correction) < 1e-12, 0, correction)


def _solid_blocks(split: Split, areas: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Evaluate each parent's displacement basis, with outward fluxes, at its points and facets."""
    count, sides, dim = areas.shape
    others = 1 - np.eye(sides)
    # The flux that each side's bubble carries is what the linear part leaves over.
    linear_fluxes = (others[:, :, None] * areas[:, :, None, :] / dim).reshape(count, sides, -1)
    excess = np.concatenate(
        [-linear_fluxes, np.broadcast_to(np.eye(sides), (count, sides, sides))], 2
    )
    directions = (areas / np.einsum("psi,psi->ps", areas, areas)[..., None]).swapaxes(1, 2)

    bubbles = (split.bubble_values[:, None, :] * directions[:, None]).reshape(count, -1, sides)
    values = bubbles @ excess
    values[..., :-sides] += np.kron(split.points, np.eye(dim))

    facet_areas = split.area_weights @ areas
    fluxes = (split.bubble_means * (facet_areas @ directions)) @ excess
    linear = split.linear_means[:, :, None] * facet_areas[:, :, None, :]
    fluxes[..., :-sides] += linear.reshape(count, -1, sides * dim)
    return values, fluxes


class Transfer:
    """The relation between a mesh and its refinement.

    Parameters
    ----------
    children
        The fine cells of each owned coarse cell.
    """

    @PETSc.Log.EventDecorator("BiotFamilies")
    def __init__(self, coarse: Layout, fine: Layout, children: np.ndarray) -> None:
        self.coarse, self.fine, self.children = coarse, fine, children
        self._families = families(coarse, fine, children)

    @cached_property
    def inner_fluid_facets(self) -> np.ndarray:
        """The flux unknowns inside each owned coarse cell."""
        facets = np.empty((len(self.children), 3 if self.coarse.dim == 2 else 8), np.int32)
        for family in self._families:
            facets[family.parents] = family.fluid_facets[:, family.split.side < 0]
        return facets

    def coarsen_cells(self, table: np.ndarray) -> np.ndarray:
        """Average the rows of a table over each coarse cell, the halo included."""
        total = sum(table[child] for child in self.children.T)
        return self.coarse.with_halo(total / self.children.shape[1])

    def coarsen_mask(self, fixed: np.ndarray) -> np.ndarray:
        """Fix a coarse vertex where the fine one is fixed, and a facet where any part of it is."""
        coarse, marked = self.coarse, []
        for family in self._families:
            split, parents = family.split, family.parents
            corners = split.points.argmax(axis=0)
            marked.append(coarse.vertex_dofs[parents][fixed[family.point_dofs[:, corners]]])
            on_side = split.side[:, None] == np.arange(coarse.dim + 1)
            marked.append(coarse.solid_facets[parents][fixed[family.solid_facets] @ on_side])
            marked.append(coarse.fluid_facets[parents][fixed[family.fluid_facets] @ on_side])
        return coarse.mark(np.concatenate(marked))

    @PETSc.Log.EventDecorator("BiotProlongation")
    def prolongation(
        self, coarse_fixed: np.ndarray, fine_fixed: np.ndarray, kind: str = "balanced"
    ) -> csr_array:
        """Return the rows of the owned fine unknowns, over the local coarse unknowns.

        It interpolates, zeroes what is fixed, and then corrects the facets inside each parent.
        """
        coarse, sides = self.coarse, self.coarse.dim + 1
        width = sides * sides
        entries = np.zeros((self.fine.size, width))
        columns = np.zeros((self.fine.size, width), dtype=np.int32)
        for family in self._families:
            for first in range(0, len(family.parents), _CHUNK):
                chunk = slice(first, first + _CHUNK)
                parents = family.parents[chunk]
                dofs = coarse.dofs[parents]
                weights = np.where(coarse_fixed[dofs], 0.0, 1.0)
                weights[:, -2 * sides :] *= np.tile(coarse.signs[parents], 2)
                for rows, part, block in self._blocks(family, chunk, fine_fixed, kind):
                    entries[rows, : block.shape[-1]] = block * weights[:, None, part]
                    columns[rows, : block.shape[-1]] = dofs[:, None, part]
        owned = self.fine.owned
        matrix = csr_array(
            (entries[:owned].ravel(), columns[:owned].ravel(), np.arange(owned + 1) * width),
            shape=(owned, coarse.size),
        )
        matrix.eliminate_zeros()
        return matrix

    def _blocks(
        self, family: Families, chunk: slice, fixed: np.ndarray, kind: str
    ) -> list[tuple[np.ndarray, slice, np.ndarray]]:
        """For some parents: fine rows, a part of the parent's unknowns, and the entries between."""
        split, sides = family.split, self.coarse.dim + 1
        corners = self.coarse.coordinates[self.coarse.vertices[family.parents[chunk]]]
        values, fluxes = _solid_blocks(split, area_vectors(corners)[0])
        point_dofs = family.point_dofs[chunk].reshape(len(corners), -1)
        solid, fluid = family.solid_facets[chunk], family.fluid_facets[chunk]
        signs = family.signs[chunk, :, None]
        values[fixed[point_dofs]] = 0
        fluxes[fixed[solid]] = 0
        fluxes = _correction(split, kind) @ fluxes
        flows = np.where(fixed[fluid][..., None], 0, split.fluid_fluxes)
        return [
            (point_dofs, slice(-sides), values),
            (solid, slice(-sides), signs * fluxes),
            (fluid, slice(-sides, None), signs * flows),
        ]
