"""One step of coarsening: the next level, and the part of the prolongation that the mesh decides.

A coarse level has the unknowns of a fine one: a displacement at each node, and a flux of the solid
and one of the fluid through each facet.
"""

from dataclasses import dataclass, replace

import numpy as np
from firedrake.petsc import PETSc
from scipy.sparse import csr_array, diags_array, eye_array, hstack, vstack

from firedrake_biot._sparse import column_of_largest, membership, table
from firedrake_biot.solvers.kernels import Kernels
from firedrake_biot.solvers.levels.agglomeration.agglomerates import CoarseFacets, agglomerates
from firedrake_biot.solvers.levels.agglomeration.cell_shapes import means_of
from firedrake_biot.solvers.levels.agglomeration.nodes import Roots
from firedrake_biot.solvers.levels.agglomeration.topology import Elements, Sides, Topology
from firedrake_biot.solvers.petsc.distribution import Shared


@dataclass(frozen=True)
class CellMaterials:
    """The means over each cell that guide the coarsening.

    Attributes
    ----------
    logarithms
        Of the properties whose jumps no agglomerate should straddle.
    """

    logarithms: np.ndarray
    resistivity: np.ndarray


class Coarsening:
    """What depends on the mesh, and on where the material jumps.

    Attributes
    ----------
    groups
        The agglomerate of each fine cell.
    members, means
        The table of the agglomerates and their cells, and the same with weights by volume.
    wet_volumes
        Those of the fine cells, but zero where no fluid can leave.
    skeleton
        The prolongation to all but the facets inside agglomerates, with the whole flux of each.
    insides
        For the solid and for the fluid, the table of the agglomerates and those facets.
    skeleton_less_tilts
        The same in the fine level's own unknowns, which differ only in axisymmetry.
    fine_linear_flux
        As the fine `Topology` has it.
    """

    @PETSc.Log.EventDecorator("BiotCoarsening")
    def __init__(self, kernels: Kernels, fine: Topology, materials: CellMaterials) -> None:
        self.kernels, self.fine_unknowns, self.fine_elements = kernels, fine.unknowns, fine.elements
        has_flow = np.bincount(fine.sides[1].cells, minlength=len(fine.volumes)) > 0
        self.wet_volumes = fine.volumes * has_flow
        roots = Roots(kernels, fine.nodes)
        homes = column_of_largest(fine.anchors @ roots.weights)
        places = homes + np.int64(roots.shared.size) * fine.stacks
        self.groups = agglomerates(fine, places, materials.logarithms)
        count = int(self.groups.max(initial=-1)) + 1
        self.members = membership(self.groups, count)
        volumes = self.members @ fine.volumes
        self.means = self.members @ diags_array(fine.volumes / volumes[self.groups])
        solid, fluid = (
            CoarseFacets(fine.unknowns, each, self.groups, count) for each in fine.sides
        )
        self.insides = (solid.inside, fluid.inside)

        unknowns, (node_dofs, solid_dofs, fluid_dofs) = Shared.stacked(
            [roots.shared, solid.shared, fluid.shared], [fine.nodes.points.shape[1], 1, 1]
        )
        size, fixed = unknowns.size, np.zeros(unknowns.size, dtype=bool)
        fixed[node_dofs] = roots.inherit(fine.fixed[fine.nodes.dofs])
        # These take the coarse unknowns to the coarse facets of the solid, and of the fluid.
        to_solid, to_fluid = (
            membership(each.ravel(), size).T.tocsr() for each in (solid_dofs, fluid_dofs)
        )

        nodal = _nodal_prolongation(fine, roots.weights, node_dofs, fixed)
        self.fine_linear_flux, shares = fine.linear_flux, solid.shares()
        # A facet has the flux of the nodes' linear field, and its share of what that leaves over.
        coarse_flux = solid.total @ fine.linear_flux @ nodal
        is_between = diags_array(np.diff(shares.indptr) > 0, dtype=bool).tocsr()
        linear = eye_array(len(fine.fixed), format="csr") + is_between @ fine.linear_flux
        spread = hstack([linear, shares, fluid.shares(materials.resistivity)], format="csr")
        given = vstack([nodal, to_solid - coarse_flux, to_fluid], format="csr")
        self.skeleton = self.skeleton_less_tilts = spread @ given
        if fine.tilts is not None:
            self.skeleton_less_tilts = self.skeleton - fine.tilts @ nodal

        sides = [
            replace(facets.sides, dofs=dofs[facets.sides.dofs, 0])
            for facets, dofs in ((solid, solid_dofs), (fluid, fluid_dofs))
        ]
        reach = nodal.astype(bool)
        elements = [
            _coarse_elements(self.members @ cells.incidence(len(fine.fixed)) @ reach, facets)
            for cells, facets in zip(fine.elements, sides, strict=True)
        ]
        part_of = (solid.total.T.tocsr() @ to_solid + fluid.total.T.tocsr() @ to_fluid).astype(bool)
        volume_by_home = table(self.groups, homes, (count, roots.shared.size), fine.volumes)
        anchors = column_of_largest(volume_by_home)
        self.coarse = Topology(
            unknowns=unknowns,
            fixed=fixed,
            nodes=roots.coarse_nodes(node_dofs),
            volumes=volumes,
            shapes=fine.shapes.joined(self.means, self.groups),
            anchors=membership(anchors, roots.shared.size).T.tocsr(),
            sides=(sides[0], sides[1]),
            elements=(elements[0], elements[1]),
            linear_flux=to_solid.T.tocsr() @ coarse_flux,
            patches=membership(roots.homes, roots.shared.size) @ (fine.patches @ part_of),
        )

    def coarse_materials(self, materials: CellMaterials) -> CellMaterials:
        """Average over each agglomerate."""
        resistivity = means_of(self.means, materials.resistivity)
        return CellMaterials(self.means @ materials.logarithms, resistivity)


def _coarse_elements(at_nodes: csr_array, sides: Sides) -> Elements:
    """From the table of the agglomerates and the displacements that reach them."""
    # Adding two keeps an entry whose sign is zero from being dropped.
    signed = 2 * at_nodes + table(sides.cells, sides.dofs, at_nodes.shape, 2 + sides.signs)
    signed.sort_indices()
    start, dofs = signed.indptr.astype(np.int32), signed.indices.astype(np.int32)
    return Elements(start, dofs, (signed.data - 2).astype(np.int8))


def _nodal_prolongation(
    fine: Topology, weights: csr_array, coarse_dofs: np.ndarray, coarse_fixed: np.ndarray
) -> csr_array:
    """Apply the weights of the nodes to each free component of the displacement."""
    entries = weights.tocoo()
    rows, columns = fine.nodes.dofs[entries.row], coarse_dofs[entries.col]
    is_free = ~fine.fixed[rows] & ~coarse_fixed[columns]
    values = np.broadcast_to(entries.data[:, None], rows.shape)[is_free]
    return table(rows[is_free], columns[is_free], (len(fine.fixed), len(coarse_fixed)), values)
