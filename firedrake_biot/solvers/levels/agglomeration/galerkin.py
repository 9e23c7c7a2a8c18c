"""All the agglomerated levels under one mesh, and their operators."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI
from scipy.sparse import csr_array, diags_array

from firedrake_biot._sparse import table
from firedrake_biot.mesh.entities import column_ranges
from firedrake_biot.solvers.kernels import Record
from firedrake_biot.solvers.levels.agglomeration.cell_flows import CellFlows
from firedrake_biot.solvers.levels.agglomeration.cell_terms import cell_terms
from firedrake_biot.solvers.levels.agglomeration.coarsening import CellMaterials, Coarsening
from firedrake_biot.solvers.levels.agglomeration.prolongation import Prolongation
from firedrake_biot.solvers.levels.agglomeration.topology import Topology, mesh_topology
from firedrake_biot.solvers.operator.cellwise import CondensedOperator
from firedrake_biot.solvers.operator.compact import compact_order
from firedrake_biot.solvers.operator.cycle_level import LocalShift
from firedrake_biot.solvers.operator.sparse_level import SparseOperator

_LEAST_GAIN = 1.5  # a level that is not this many times smaller ends the coarsening
_DRIFT = np.log(5)  # of the materials, relative to each other, before cells are joined afresh


def _materials(operator: CondensedOperator) -> CellMaterials:
    cells = operator.properties[: operator.layout.cell_count]
    shear, resistivity = cells["shear"], cells["resistivity"]
    confined, size = cells["lame"] + 2 * shear, np.einsum("cii->c", resistivity)
    properties = (shear, confined, cells["storage"] + cells["alpha"] ** 2 / confined, size)
    return CellMaterials(np.log(np.column_stack(properties)), resistivity)


@dataclass(frozen=True)
class _Terms:
    """The parts of a level's operator that dt does not change, but for a factor on the flow.

    The `shear` is large, and so stays as the rank's own cells give it. `others_shear` is the rest.
    """

    prolongation: Prolongation
    shares: np.ndarray
    drainage: np.ndarray
    shearing: csr_array | None
    shear: csr_array
    others_shear: csr_array
    drag: csr_array


class _Volumetric(NamedTuple):
    """The terms of each cell in its two outflows, as `CellTerms` has them, and its capacity."""

    bulk: np.ndarray
    alpha: np.ndarray
    capacity: np.ndarray

    def joined(
        self, coarsening: Coarsening, shares: np.ndarray, added: np.ndarray | float
    ) -> "_Volumetric":
        """Those of the agglomerates, under cells whose smoother has some `added` capacity.

        Without any, this is the Galerkin product. Where it is large, the capacities add up.
        """
        total = coarsening.members.dot
        weights = shares**2 / (self.capacity + added)
        alpha = total(weights * self.alpha) / total(weights)
        bulk = total(shares**2 * self.bulk + weights * (self.alpha - alpha[coarsening.groups]) ** 2)
        return _Volumetric(bulk, alpha, total(weights * self.capacity / shares) / total(weights))


class AgglomeratedLevels:
    """Coarsen a mesh until few unknowns are left. The lists here start with the finest level.

    Parameters
    ----------
    limit
        The unknowns at which to stop. There is at least one level all the same.
    most
        The most levels.
    """

    def __init__(self, operator: CondensedOperator, limit: int, most: int) -> None:
        layout, materials = operator.layout, _materials(operator)
        self._logarithms = materials.logarithms
        shear = operator.properties["shear"][: layout.cell_count]
        level = mesh_topology(layout, operator.fixed, shear)
        self.coarsenings: list[Coarsening] = []
        while len(self.coarsenings) < most:
            coarsening = Coarsening(layout.kernels, level, materials)
            before, after = level.unknowns.starts[-1], coarsening.coarse.unknowns.starts[-1]
            if self.coarsenings and before < _LEAST_GAIN * after:
                break
            self.coarsenings.append(coarsening)
            level, materials = coarsening.coarse, coarsening.coarse_materials(materials)
            if after <= limit:
                break
        self._patches = [_owned_patches(each.coarse) for each in self.coarsenings]
        self._terms: list[_Terms] = []

    def suits(self, operator: CondensedOperator) -> bool:
        """Say whether a new material has its jumps about where the first had them."""
        change, comm = _materials(operator).logarithms - self._logarithms, operator.layout.comm
        least, greatest = column_ranges(change, comm)
        return bool((greatest - least < _DRIFT).all())

    @PETSc.Log.EventDecorator("BiotCoarseTerms")
    def set_material(self, operator: CondensedOperator) -> None:
        """Form the prolongations, and the coarse shear and drag, for a material."""
        layout, properties, cells = operator.layout, operator.properties, cell_terms(operator)
        matrices: Sequence[np.ndarray | Record] = (cells.shears, cells.drags)
        shearing = cells.shearing
        self._terms, self._dt, flows = [], operator.dt or 1.0, CellFlows.of_mesh(operator)
        self._bulk, self._alpha = cells.bulk, cells.alpha
        # The softer a cell is, the more of its agglomerate's change of volume it takes.
        confined = properties["lame"] + 2 * properties["shear"]
        softness = (layout.measures / confined)[: layout.cell_count]
        for depth, coarsening in enumerate(self.coarsenings):
            totals = coarsening.members @ softness
            shares, softness = softness / totals[coarsening.groups], totals
            level = coarsening.coarse
            products = [np.empty(elements.matrix_start[-1]) for elements in level.elements]
            joined = flows.joined(coarsening)
            prolongation = Prolongation(
                coarsening, depth, matrices, shares, products, flows.integrals, joined.integrals
            )
            matrices, flows = products, joined
            flows.soften(coarsening, depth, products[1])
            shear, drag = (
                elements.assemble(layout.kernels, values, level.unknowns.size)
                for elements, values in zip(level.elements, products, strict=True)
            )
            others_shear = level.unknowns.received(shear, level.unknowns)
            assembled = shear, others_shear, level.unknowns.sum_rows(drag)
            if shearing is not None:
                shearing = coarsening.members @ shearing @ prolongation.local_rows()
            self._terms.append(
                _Terms(prolongation, shares, flows.drainage(coarsening), shearing, *assembled)
            )

    @property
    def prolongations(self) -> list[Prolongation]:
        """From each level to the next finer one."""
        return [terms.prolongation for terms in self._terms]

    def _shift(self, depth: int, factor: float, capacity: np.ndarray) -> LocalShift | None:
        """A factor times the drainage of a level, unless that is nowhere above its capacity."""
        if depth == len(self.coarsenings):
            return None
        coarsening, added = self.coarsenings[depth], factor * self._terms[depth].drainage
        matters = coarsening.coarse.unknowns.comm.allreduce((added > capacity).any(), MPI.LOR)
        return LocalShift(added, coarsening.groups) if matters else None

    @PETSc.Log.EventDecorator("BiotCoarseOperators")
    def operators(
        self,
        operator: CondensedOperator,
        extra: PETSc.Mat | None,
        is_singular: bool,
        local_shift: float,
    ) -> tuple[list[SparseOperator], list[LocalShift | None]]:
        """Return the operators for the last material and any dt and storage, and the local shifts.

        `extra` has any other terms on the mesh. The shifts start with that of the mesh.
        """
        cells = _Volumetric(self._bulk, self._alpha, operator.capacity)
        dt, ratio = operator.dt, operator.largest_lame_ratio()
        factor = local_shift * dt / self._dt
        operators, shifts = [], [self._shift(0, factor, cells.capacity)]
        for coarsening, terms, patches in zip(
            self.coarsenings, self._terms, self._patches, strict=True
        ):
            level, unknowns = coarsening.coarse, coarsening.coarse.unknowns
            cells = cells.joined(coarsening, terms.shares, _added(shifts[-1]))
            shifts.append(shifts[-1] and self._shift(len(shifts), factor, cells.capacity))
            capacity = cells.capacity + _added(shifts[-1])
            solid, fluid = (each.outflow(len(capacity), unknowns.size) for each in level.sides)
            demands = diags_array(cells.alpha) @ solid + fluid
            if terms.shearing is not None:
                demands += terms.shearing
            dilation = solid.T.tocsr() @ (diags_array(cells.bulk) @ solid)
            dilation += demands.T.tocsr() @ (diags_array(1 / capacity) @ demands)
            held = np.flatnonzero(level.fixed[: unknowns.owned])
            dilation += table(held, held, dilation.shape)
            rows = unknowns.sum_rows(dilation) + self._dt / (dt or 1.0) * terms.drag
            if unknowns.comm.size > 1:
                rows += terms.others_shear
            if extra is not None:
                extra = extra.ptap(terms.prolongation.assemble())
                rows += csr_array(extra.getValuesCSR()[::-1], shape=rows.shape)
            if is_singular:
                first = unknowns.starts[unknowns.comm.rank]
                diagonal = terms.shear.diagonal()[: unknowns.owned] + rows.diagonal(first)
                rows += diags_array(1e-12 * diagonal, offsets=first, shape=rows.shape)
            operators.append(
                SparseOperator(
                    coarsening.kernels,
                    unknowns,
                    (terms.shear, rows),
                    patches,
                    demands,
                    capacity,
                    ratio,
                    is_singular,
                )
            )
        return operators, shifts


def _added(shift: LocalShift | None) -> np.ndarray | float:
    return 0.0 if shift is None else shift.capacities


def _owned_patches(level: Topology) -> csr_array:
    """The global numbers of the free unknowns in the patch of each owned node."""
    nodes, unknowns = level.nodes, level.unknowns
    rows, components = np.nonzero(~level.fixed[nodes.dofs])
    patches = level.patches + table(rows, nodes.dofs[rows, components], level.patches.shape)
    patches = nodes.shared.sum_rows(patches, unknowns)
    patches.sort_indices()
    order = compact_order(nodes.points[: nodes.shared.owned])
    return patches[order[np.diff(patches.indptr)[order] > 0]]
