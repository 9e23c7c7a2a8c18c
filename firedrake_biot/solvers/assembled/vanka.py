"""Additive Vanka relaxation on the stars of vertices, through PCPATCH."""

import numpy as np
from firedrake import PCBase
from firedrake.petsc import PETSc
from scipy.sparse import csr_array

from firedrake_biot.errors import InputError
from firedrake_biot.model.spaces import field_spaces
from firedrake_biot.solvers.assembled.scaled import Scaling
from firedrake_biot.solvers.assembled.unknowns import DISPLACEMENT, PRESSURE, Unknowns
from firedrake_biot.solvers.petsc.database import Options, describe

_PATCH_OPTIONS = {
    "pc_patch_construct_type": "star",
    "pc_patch_construct_dim": 0,
    "pc_patch_partition_of_unity": True,
    "pc_patch_precompute_element_tensors": True,
    "pc_patch_sub_mat_type": "seqdense",
    "pc_patch_dense_inverse": True,
}
_CHUNK = 4096  # cells whose matrices are gathered at once


class VankaPC(PCBase):
    """Solve on the star of every vertex, and add up the solutions with natural weights.

    The patches are taken from the level's matrix. So they hold any extra terms of the form, which
    `firedrake.PatchPC` refuses on a part of the boundary, and they suit Galerkin operators too.

    PETSc options
    -------------
    vanka_vertex_weight : 1 in 2D, 0.5 in 3D
        A further weight on the displacement of the vertices. With 1, the sweep diverges in 3D.
    patch_pc_patch_dense_inverse, ...
        The options of PCPATCH.
    """

    @staticmethod
    def default_damping(variant: str, dim: int) -> tuple[float, ...]:
        """The dampings of successive sweeps. docs/lfa.md says where they come from."""
        return (0.72,) if variant == "paper" else (0.706, 1.85)

    def initialize(self, pc: PETSc.PC) -> None:
        scaling = Scaling.of(pc)
        unknowns, prefix = scaling.unknowns, f"{pc.getOptionsPrefix() or ''}patch_"
        if prefix not in unknowns.patches:
            unknowns.patches[prefix] = _create_patches(pc, unknowns, prefix)
        self._patches = unknowns.patches[prefix]
        self._variant, self._vertex_weight = scaling.variant, 1.0
        self._weights: PETSc.Mat | None = None
        if DISPLACEMENT in unknowns.fields:
            default = 1 / (unknowns.dim - 1)
            self._vertex_weight = Options(pc).number("vanka_vertex_weight", default)
            if self._variant == "paper" or self._vertex_weight != 1:
                self._weights = self._reweighting(scaling)
                self._sum = self._weights.createVecLeft()
        self.update(pc)

    def update(self, pc: PETSc.PC) -> None:
        _, matrix = pc.getOperators()
        unknowns = Scaling.of(pc).unknowns
        if PRESSURE in unknowns.fields:
            storage = matrix.getDiagonal().array_r[unknowns.entries(PRESSURE)]
            if unknowns.comm.allreduce(not storage.all()):
                raise InputError(
                    "Some cells have no storage, even in effect, so their Vanka patches are "
                    "singular. Give mg_storage_shift, or the Biot modulus, a finite positive value."
                )
        shares = _cell_shares(matrix, unknowns)
        self._patches.setPatchComputeOperator(_add_cell_matrices, shares)
        self._patches.setOperators(matrix)
        self._patches.setUp()

    def _reweighting(self, scaling: Scaling) -> PETSc.Mat:
        """The map from PCPATCH's weighted sum to ours."""
        unknowns = scaling.unknowns
        weights = unknowns.diagonal_matrix(np.where(unknowns.at_vertices, self._vertex_weight, 1))
        if self._variant == "paper":
            # The flux of the linear part has had a facet's weight, and should have a vertex's.
            missing = self._vertex_weight - 1 / unknowns.dim
            fluxes = scaling.map_from(scaling, unknowns.linear_fluxes)
            weights.axpy(missing, fluxes)
        return weights

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        if self._weights is None:
            self._patches.apply(x, y)
        else:
            self._patches.apply(x, self._sum)
            self._weights.mult(self._sum, y)

    def applyTranspose(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        raise NotImplementedError("PCPATCH has no transpose.")

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer | None = None) -> None:
        if self.initialized:
            describe(
                viewer,
                f"natural weights in the {self._variant} basis",
                f"vanka_vertex_weight: {self._vertex_weight:g}",
            )
            self._patches.view(viewer)


def _create_patches(pc: PETSc.PC, unknowns: Unknowns, prefix: str) -> PETSc.PC:
    mesh, spaces = unknowns.level.layout.mesh, unknowns.spaces
    patches = PETSc.PC().create(comm=pc.comm)
    patches.incrementTabLevel(1, parent=pc)
    patches.setOptionsPrefix(prefix)
    patches.setType("patch")
    patches.setDM(mesh.topology_dm)
    patches.setPatchCellNumbering(field_spaces(mesh)[-1].dm.getLocalSection())
    patches.setPatchDiscretisationInfo(
        [V.dm for V in spaces],
        np.ones(len(spaces), dtype=PETSc.IntType),
        [V.cell_node_list for V in spaces],
        unknowns.offsets,
        np.flatnonzero(unknowns.fixed).astype(PETSc.IntType),
        np.flatnonzero(unknowns.fixed[unknowns.owned]).astype(PETSc.IntType),
    )
    with Options(patches).defaults(_PATCH_OPTIONS):
        patches.setFromOptions()
    return patches


def _cell_shares(matrix: PETSc.Mat, unknowns: Unknowns) -> tuple[csr_array, np.ndarray]:
    """Divide each local entry of a matrix by the number of cells that hold both its unknowns.

    A star has all the cells that hold any of its unknowns, so the shares add up again there.
    Also returns the rows of each cell's unknowns.
    """
    numbers, rank = np.unique(unknowns.numbers, return_inverse=True)
    wanted = PETSc.IS().createGeneral(numbers, comm=PETSc.COMM_SELF)
    (part,) = matrix.createSubMatrices([wanted], [wanted])
    local = csr_array(part.getValuesCSR()[::-1], shape=part.getSize())
    part.destroy()
    positions = rank[unknowns.cell_positions].astype(np.int32)
    cells, width = positions.shape
    entries = (np.ones(cells * width), positions.ravel(), np.arange(cells + 1) * width)
    incidence = csr_array(entries, shape=(cells, len(numbers)))
    counts = csr_array(incidence.T @ incidence)
    counts.data = 1 / counts.data
    return local.multiply(counts).sorted_indices(), positions


def _add_cell_matrices(
    patches: PETSc.PC,
    point: int,
    state: PETSc.Vec,
    target: PETSc.Mat,
    cells: PETSc.IS,
    rows: np.ndarray,
    all_rows: None,
    shares: csr_array,
    positions: np.ndarray,
) -> None:
    """PCPATCH's callback. As it precomputes element tensors, it calls once, for all the cells."""
    positions, width = positions[cells.indices], positions.shape[1]
    rows = rows.reshape(positions.shape)
    for first in range(0, len(positions), _CHUNK):
        at, to = positions[first : first + _CHUNK], rows[first : first + _CHUNK]
        values = shares[np.repeat(at, width, axis=1).ravel(), np.tile(at, width).ravel()]
        target.setValuesRCV(to, to, values.reshape(len(at), -1), addv=True)
