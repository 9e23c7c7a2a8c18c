"""The prolongation between two levels, which keeps divergence-free fields divergence-free."""

from collections.abc import Iterable, Sequence
from functools import cached_property

import numpy as np
from firedrake.petsc import PETSc
from scipy.sparse import csr_array

from firedrake_biot.solvers.levels.block_sum import Blocks
from firedrake_biot.solvers.levels.refinement import Families, Split, families
from firedrake_biot.solvers.levels.solid_fluxes import counted_tilt, linear_fluxes, outflows
from firedrake_biot.solvers.operator import rings
from firedrake_biot.solvers.operator.element_matrices import ElementMatrices
from firedrake_biot.solvers.operator.layout import Layout, area_vectors, hash_rows

PROLONGATIONS = ("balanced", "paper", "standard")
# A prolonged bubble is stiffer than the smooth field that the sweeps then make of it. Counting
# only this much of it gives about the iterations of a rediscretised level.
_SOFTENING = {2: 0.8, 3: 0.55}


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
    own_fluxes = np.broadcast_to(np.eye(sides), (count, sides, sides))
    excess = np.concatenate([-linear_fluxes, own_fluxes], 2)
    directions = (areas / np.einsum("psi,psi->ps", areas, areas)[..., None]).swapaxes(1, 2)

    bubbles = (split.bubble_values[:, None, :] * directions[:, None]).reshape(count, -1, sides)
    values = bubbles @ excess
    values[..., :-sides] += np.kron(split.points, np.eye(dim))

    facet_areas = split.area_weights @ areas
    fluxes = (split.bubble_means * (facet_areas @ directions)) @ excess
    linear = split.linear_means[:, :, None] * facet_areas[:, :, None, :]
    fluxes[..., :-sides] += linear.reshape(count, -1, sides * dim)
    return values, fluxes


def _ring_blocks(
    split: Split,
    corners: np.ndarray,
    values: np.ndarray,
    fluxes: np.ndarray,
    tilting: np.ndarray,
    kind: str,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Weigh `_solid_blocks` and the fluid's fluxes for axisymmetry, and correct those inside.

    Each child gets a share of the volume that leaves its parent's ring, in proportion to its own.
    `tilting` is the part of each fine facet's tilt that counts.
    """
    points, inside = split.points @ corners, split.side < 0
    circles = (rings.circles(points) @ split.ends.T / 2)[..., None]
    solid, fluid = circles * fluxes, circles * split.fluid_fluxes
    if kind != "standard":
        shares = abs(split.divergence) @ circles
        shares /= shares.sum(axis=1, keepdims=True)
        excess = split.divergence - shares * split.divergence.sum(axis=0)
        change = np.linalg.pinv(split.divergence[:, inside]) @ excess
        areas = split.area_weights @ area_vectors(corners)[0]
        tilts = tilting[..., None] * rings.tilts(points, split.ends, areas)
        solid[:, inside] -= change @ (solid + tilts @ values)
        fluid[:, inside] -= change @ fluid
    coarse_circles = rings.facet_circles(corners)[:, None]
    for block in (values, solid, fluid):
        block[..., -3:] /= coarse_circles
    return values, solid, fluid


class Transfer:
    """The relation between a mesh and its refinement.

    Parameters
    ----------
    children
        The fine cells of each owned coarse cell.
    """

    @PETSc.Log.EventDecorator("BiotFamilies")
    def __init__(self, coarse: Layout, fine: Layout, children: np.ndarray) -> None:
        self.coarse, self.fine = coarse, fine
        self.children = np.ascontiguousarray(children, np.int32)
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
        coarse, marked = self.coarse, [np.empty(0, np.int32)]  # a rank may have no cells
        for family in self._families:
            split, parents = family.split, family.parents
            corners = split.points.argmax(axis=0)
            marked.append(coarse.vertex_dofs[parents][fixed[family.point_dofs[:, corners]]])
            on_side = split.side[:, None] == np.arange(coarse.dim + 1)
            marked.append(coarse.solid_facets[parents][fixed[family.solid_facets] @ on_side])
            marked.append(coarse.fluid_facets[parents][fixed[family.fluid_facets] @ on_side])
        return coarse.mark(np.concatenate(marked))

    @PETSc.Log.EventDecorator("BiotProlongation")
    def blocks(self, coarse_fixed: np.ndarray, fine_fixed: np.ndarray, kind: str) -> list[Blocks]:
        """Return the prolongation from the local coarse unknowns to the owned fine ones.

        It interpolates, zeroes what is fixed, and then corrects the facets inside each parent.
        """
        blocks = [
            part
            for family in self._families
            for part in self._family_blocks(family, coarse_fixed, fine_fixed, kind)
        ]
        # Parents agree on the rows that they share, so leave each to one of them.
        taken = fine_fixed | (np.arange(self.fine.size) >= self.fine.owned)
        writer = np.empty(self.fine.size, np.int32)
        for rows in (part.rows.ravel() for part in blocks):
            writer[rows] = entries = np.arange(len(rows), dtype=np.int32)
            is_spare = taken[rows] | (writer[rows] != entries)
            taken[rows] = True
            rows[is_spare] = -1
        return blocks

    @PETSc.Log.EventDecorator("BiotCoarseElements")
    def coarsen_matrices(
        self, fine: ElementMatrices, blocks: Sequence[Blocks], coarse_fixed: np.ndarray
    ) -> ElementMatrices:
        """Return the Galerkin products, within each parent, with some `blocks`, but softened."""
        coarse = ElementMatrices(self.coarse)
        for family, solid, fluid in zip(self._families, blocks[::2], blocks[1::2], strict=True):
            self.fine.kernels.coarsen_matrices(
                fine=fine.record,
                coarse=coarse.record,
                size=self.fine.size,
                dofs=self.fine.dofs,
                parents=family.parents.astype(np.int32),
                children=self.children,
                solid_rows=family.solid_dofs(),
                fluid_rows=family.fluid_facets,
                kinds=solid.kinds.astype(np.int32),
                solid_blocks=solid.values,
                fluid_blocks=fluid.values,
            )
        self.coarse.kernels.soften_bubbles(
            stored=coarse.record,
            dofs=self.coarse.dofs,
            fixed=coarse_fixed,
            outflows=outflows(self.coarse, coarse_fixed),
            linear=linear_fluxes(self.coarse),
            softening=_SOFTENING[self.coarse.dim],
        )
        coarse.share()
        return coarse

    def assemble(self, blocks: Iterable[Blocks]) -> csr_array:
        """Return the sum of some `blocks`."""
        shape = (self.fine.owned, self.coarse.size)
        return sum((part.tocsr(shape) for part in blocks), csr_array(shape))

    def prolongation(
        self, coarse_fixed: np.ndarray, fine_fixed: np.ndarray, kind: str = "balanced"
    ) -> csr_array:
        """Return the prolongation as a sparse matrix."""
        return self.assemble(self.blocks(coarse_fixed, fine_fixed, kind))

    def _family_blocks(
        self, family: Families, coarse_fixed: np.ndarray, fine_fixed: np.ndarray, kind: str
    ) -> tuple[Blocks, Blocks]:
        """The blocks of the displacement and of the flux, with all the rows of each parent."""
        coarse, split, parents = self.coarse, family.split, family.parents
        sides = coarse.dim + 1
        fixed_facets = fine_fixed[family.solid_facets]
        keys = hash_rows((family.signs * (1 + fixed_facets)).astype(np.int64))
        keys += coarse.shape_keys[parents] * np.uint64(0x9E3779B97F4A7C15)
        _, models, kinds = np.unique(keys, return_index=True, return_inverse=True)

        corners = coarse.points(coarse.vertices[parents[models]])
        values, fluxes = _solid_blocks(split, area_vectors(corners)[0])
        fluxes[fixed_facets[models]] = 0
        if coarse.is_axisymmetric:
            tilting = counted_tilt(self.fine, fixed_facets[models])
            values, fluxes, fluid = _ring_blocks(split, corners, values, fluxes, tilting, kind)
        else:
            fluxes, fluid = _correction(split, kind) @ fluxes, split.fluid_fluxes
        fine_signs = family.signs[models, :, None]
        coarse_signs = coarse.signs[parents[models], None]
        solid = np.hstack([values, fine_signs * fluxes])
        solid[..., -sides:] *= coarse_signs
        fluid = fine_signs * fluid * coarse_signs

        columns = coarse.dofs[parents]
        columns[coarse_fixed[columns]] = -1
        solid_columns, fluid_columns = columns[:, :-sides].copy(), columns[:, -sides:].copy()
        return (
            Blocks(coarse.kernels, family.solid_dofs(), solid_columns, solid, kinds),
            Blocks(coarse.kernels, family.fluid_facets.copy(), fluid_columns, fluid, kinds),
        )
