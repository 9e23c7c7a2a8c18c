"""How the fluid moves within agglomerates: what softens their drag, and their local shift."""

from typing import NamedTuple

import numpy as np

from firedrake_biot.solvers.levels.agglomeration.cell_shapes import means_of
from firedrake_biot.solvers.levels.agglomeration.coarsening import Coarsening
from firedrake_biot.solvers.operator.cellwise import CondensedOperator

# The fixed shares of a jagged coarse facet force eddies, whose drag the sweeps then remove. So this
# much of an agglomerate's drag is that of its mean flow alone, if it is round and of one material.
_MEAN_FLOW_SHARE = 0.85
# Each level inherits the softening of those above. Unless its own fades, the eddies grow unchecked.
_FADING = 0.75


class CellFlows(NamedTuple):
    """The flow in each owned cell of a level.

    Attributes
    ----------
    integrals
        That of the velocity over the cell, for a unit of each of its `Elements`' unknowns.
    resistivity, least, most
        The mean, and the extremes of its trace.
    """

    integrals: np.ndarray
    resistivity: np.ndarray
    least: np.ndarray
    most: np.ndarray

    @classmethod
    def of_mesh(cls, operator: CondensedOperator) -> "CellFlows":
        layout, cells = operator.layout, slice(operator.layout.cell_count)
        corners, dim = layout.points(layout.vertices[cells]), layout.dim
        levers = np.einsum("cvi->ci", corners)[:, None] / (dim + 1) - corners
        levers *= layout.signs[cells, :, None] / dim
        resistivity = operator.properties["resistivity"][cells]
        traces = np.einsum("cii->c", resistivity)
        return cls(levers.reshape(-1, dim), resistivity, traces, traces)

    def joined(self, coarsening: Coarsening) -> "CellFlows":
        """The flows in the agglomerates, whose integrals are for a `Prolongation` to fill."""
        cells, starts = coarsening.members.indices, coarsening.members.indptr[:-1]
        return CellFlows(
            np.zeros((len(coarsening.coarse.elements[1].dofs), self.integrals.shape[1])),
            means_of(coarsening.means, self.resistivity),
            np.minimum.reduceat(self.least[cells], starts),
            np.maximum.reduceat(self.most[cells], starts),
        )

    def soften(self, coarsening: Coarsening, depth: int, drags: np.ndarray) -> None:
        """Soften the matrices of a coarsening's agglomerates, whose flows these are."""
        level, kernels = coarsening.coarse, coarsening.kernels
        share = _MEAN_FLOW_SHARE * _FADING**depth
        kernels.soften_drags(
            cells=level.elements[1].record(kernels, level.unknowns.size),
            flows=self.integrals,
            shares=share * (self.least / self.most) ** 0.5 * level.shapes.roundness,
            resistances=self.resistivity / level.volumes[:, None, None],
            drags=drags,
        )

    def drainage(self, coarsening: Coarsening) -> np.ndarray:
        """Less than a unit pressure in each fine cell drives to the rest of its agglomerate."""
        resistances = self.most * coarsening.coarse.shapes.squared_radii
        return coarsening.wet_volumes / resistances[coarsening.groups]
