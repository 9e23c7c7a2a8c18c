"""All the agglomerated levels under one mesh, and their operators."""

from dataclasses import dataclass

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI
from scipy.sparse import csr_array, diags_array

from firedrake_biot.solvers.levels.agglomeration.cell_terms import cell_terms
from firedrake_biot.solvers.levels.agglomeration.coarsening import CellMaterials, Coarsening
from firedrake_biot.solvers.levels.agglomeration.prolongation import Prolongation
from firedrake_biot.solvers.levels.agglomeration.topology import Topology, mesh_topology
from firedrake_biot.solvers.operator.cellwise import CondensedOperator
from firedrake_biot.solvers.operator.sparse_level import SparseOperator
from firedrake_biot.solvers.petsc.sparse import table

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
    """The parts of a level's operator that dt does not change, but for a factor on the drag."""

    prolongation: Prolongation
    shares: np.ndarray
    shearing: csr_array | None
    shear: csr_array
    drag: csr_array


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
        extremes = np.array([change.max(0, initial=-np.inf), (-change).max(0, initial=-np.inf)])
        comm.Allreduce(MPI.IN_PLACE, extremes, MPI.MAX)
        return bool((extremes.sum(axis=0) < _DRIFT).all())

    @PETSc.Log.EventDecorator("BiotCoarseTerms")
    def set_material(self, operator: CondensedOperator, dt: float) -> None:
        """Form the prolongations, and the coarse shear and drag, for an operator with some dt."""
        layout, properties, cells = operator.layout, operator.properties, cell_terms(operator)
        matrices, shearing = [cells.shears.ravel(), cells.drags.ravel()], cells.shearing
        self._terms, self._dt, self._bulk, self._alpha = [], dt or 1.0, cells.bulk, cells.alpha
        # The softer a cell is, the more of its agglomerate's change of volume it takes.
        confined = properties["lame"] + 2 * properties["shear"]
        softness = (layout.measures / confined)[: layout.cell_count]
        for coarsening in self.coarsenings:
            totals = coarsening.members @ softness
            shares, softness = softness / totals[coarsening.groups], totals
            level = coarsening.coarse
            products = [np.empty(elements.matrix_start[-1]) for elements in level.elements]
            prolongation, matrices = Prolongation(coarsening, matrices, shares, products), products
            assembled = [
                level.unknowns.sum_rows(elements.assemble(values, level.unknowns.size))
                for elements, values in zip(level.elements, matrices, strict=True)
            ]
            if shearing is not None:
                shearing = coarsening.members @ shearing @ prolongation.local_rows()
            self._terms.append(_Terms(prolongation, shares, shearing, *assembled))

    @property
    def prolongations(self) -> list[Prolongation]:
        """From each level to the next finer one."""
        return [terms.prolongation for terms in self._terms]

    @PETSc.Log.EventDecorator("BiotCoarseOperators")
    def operators(
        self, operator: CondensedOperator, dt: float, extra: PETSc.Mat | None, is_singular: bool
    ) -> list[SparseOperator]:
        """Return the operators, for the last material and any dt and storage.

        `extra` has any other terms on the mesh.
        """
        bulk, alpha, stiffness = self._bulk, self._alpha, 1 / operator.capacity
        # The energy in a cell's two outflows: that of the solid's, of the pair, of the fluid's.
        energies = np.column_stack([bulk + alpha**2 * stiffness, alpha * stiffness, stiffness])
        operators, ratio = [], operator.largest_lame_ratio()
        for coarsening, terms, patches in zip(
            self.coarsenings, self._terms, self._patches, strict=True
        ):
            level, unknowns = coarsening.coarse, coarsening.coarse.unknowns
            energies = coarsening.members @ (terms.shares[:, None] ** 2 * energies)
            solid, fluid = (each.outflow(len(energies), unknowns.size) for each in level.sides)
            if terms.shearing is not None:
                fluid = fluid + terms.shearing
            on_solid, mixed, on_fluid = map(diags_array, energies.T)
            dilation = solid.T.tocsr() @ (on_solid @ solid + mixed @ fluid)
            dilation += fluid.T.tocsr() @ (mixed @ solid + on_fluid @ fluid)
            held = np.flatnonzero(level.fixed[: unknowns.owned])
            dilation += table(held, held, dilation.shape)
            rows = terms.shear + (unknowns.sum_rows(dilation) + self._dt / (dt or 1.0) * terms.drag)
            if extra is not None:
                extra = extra.ptap(terms.prolongation.assemble())
                rows += csr_array(extra.getValuesCSR()[::-1], shape=rows.shape)
            if is_singular:
                first = unknowns.starts[unknowns.comm.rank]
                rows += diags_array(1e-12 * rows.diagonal(first), offsets=first, shape=rows.shape)
            operators.append(
                SparseOperator(coarsening.kernels, unknowns, rows, patches, ratio, is_singular)
            )
        return operators


def _owned_patches(level: Topology) -> csr_array:
    """The global numbers of the free unknowns in the patch of each owned node."""
    nodes, unknowns = level.nodes, level.unknowns
    rows, components = np.nonzero(~level.fixed[nodes.dofs])
    patches = level.patches + table(rows, nodes.dofs[rows, components], level.patches.shape)
    patches = nodes.shared.sum_rows(patches, unknowns)
    patches.sort_indices()
    return patches[np.diff(patches.indptr) > 0]
