"""Braess-Sarazin relaxation: a block factorisation with cheap stand-ins for its inverses."""

from collections.abc import Mapping

import numpy as np
from firedrake import PCBase
from firedrake.petsc import PETSc

from firedrake_biot.errors import InputError
from firedrake_biot.solvers.assembled.scaled import Scaling, join_blocks, split_blocks
from firedrake_biot.solvers.assembled.unknowns import ALL_FIELDS, DISPLACEMENT, FLUX, PRESSURE
from firedrake_biot.solvers.petsc.database import Options, describe
from firedrake_biot.solvers.petsc.factorisation import retry_with_more_workspace

SCHUR_SOLVES = ("jacobi", "exact", "displacement")
_VANKA = {"pc_type": "python", "pc_python_type": "firedrake_biot.solvers.VankaPC"}
_JACOBI = {"pc_type": "jacobi"}
_DIRECT = {"pc_type": "lu", "pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": 200}


class BraessSarazinPC(PCBase):
    """Relax a level of `MonolithicPC` through the Schur complement of its pressure.

    With F one Vanka sweep on the displacement block and one Jacobi sweep on the flux block,

        S dp = B F r_y - r_p,    dy = F (r_y - B^T dp),

    where S is the storage, plus the fixed-stress term alpha^2 / (lambda + 2 G / d), plus
    B_w diag(M_w)^-1 B_w^T.

    PETSc options
    -------------
    bsr_schur : "jacobi" (default), "exact" or "displacement"
        One damped Jacobi sweep on S is the inexact relaxation, and a factorisation the exact one.
        "displacement" lumps M_w and nothing else, which is to solve exactly with the Schur
        complement onto the displacement. It costs as much as a direct solve.
    bsr_jacobi_damping : 0.607
        The damping of the Jacobi sweep on S. Above 1, the relaxation can amplify smooth errors.
    bsr_displacement_pc_type, bsr_flux_ksp_type, bsr_pressure_ksp_max_it, bsr_lumped_pc_type, ...
        Any option of the inner solvers, which are of type "preonly".
    """

    @staticmethod
    def default_damping(variant: str, dim: int) -> tuple[float, ...]:
        """The dampings of successive sweeps. docs/lfa.md says where they come from."""
        if variant == "paper":
            return (0.68,)
        return (0.7, 1.92) if dim == 2 else (0.7, 1.5)

    def initialize(self, pc: PETSc.PC) -> None:
        options = Options(pc)
        self._schur = options.choice("bsr_schur", SCHUR_SOLVES)
        self._jacobi_damping = 1.0
        if self._schur == "jacobi":
            self._jacobi_damping = options.number("bsr_jacobi_damping", 0.607)
        self.update(pc)

    def update(self, pc: PETSc.PC) -> None:
        scaling = Scaling.of(pc)
        unknowns = scaling.unknowns
        if unknowns.fields != ALL_FIELDS or scaling.fixed_stress is None:
            raise InputError("Braess-Sarazin relaxation needs all three fields. Use VankaPC here.")
        u, w, p = ALL_FIELDS
        blocks = split_blocks(pc.getOperators()[1], unknowns)
        self._entries = [unknowns.entries(field) for field in ALL_FIELDS]
        if self._schur == "displacement":
            blocks[w][w] = unknowns.part(w).diagonal_matrix(blocks[w][w].getDiagonal().array_r)
            self._solvers = [_inner_solver(pc, "lumped", join_blocks(blocks), _DIRECT)]
            return
        self._divergences, self._gradients = blocks[p][:p], [blocks[u][p], blocks[w][p]]
        # The scaling has made diag(M_w) the identity.
        schur = blocks[p][w].matMult(blocks[w][p])
        schur.axpy(-1, blocks[p][p])
        stress = scaling.fixed_stress * scaling.part(p).scale ** 2
        schur.axpy(1, unknowns.part(p).diagonal_matrix(stress))
        self._solvers = [
            _inner_solver(pc, "displacement", scaling.part(u).attach(blocks[u][u]), _VANKA),
            _inner_solver(pc, "flux", scaling.part(w).attach(blocks[w][w]), _JACOBI),
            _inner_solver(pc, "pressure", schur, _JACOBI if self._schur == "jacobi" else _DIRECT),
        ]
        self._rhs = [blocks[field][field].createVecLeft() for field in ALL_FIELDS]
        self._updates = [vector.duplicate() for vector in self._rhs]

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        if self._schur == "displacement":
            self._solvers[0].solve(x, y)
            return
        rhs, updates = self._rhs, self._updates
        for vector, entries in zip(rhs, self._entries, strict=True):
            vector.array_w[:] = x.array_r[entries]
        rhs[PRESSURE].scale(-1)
        for field in (DISPLACEMENT, FLUX):
            self._solvers[field].solve(rhs[field], updates[field])
            self._divergences[field].multAdd(updates[field], rhs[PRESSURE], rhs[PRESSURE])
        self._solvers[PRESSURE].solve(rhs[PRESSURE], updates[PRESSURE])
        updates[PRESSURE].scale(self._jacobi_damping)
        for field in (DISPLACEMENT, FLUX):
            self._gradients[field].mult(updates[PRESSURE], updates[field])
            rhs[field].axpy(-1, updates[field])
            self._solvers[field].solve(rhs[field], updates[field])
        np.concatenate([update.array_r for update in updates], out=y.array_w)

    def applyTranspose(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        raise NotImplementedError("Braess-Sarazin relaxation has no transpose.")

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer | None = None) -> None:
        if self.initialized:
            describe(viewer, f"bsr_schur: {self._schur}")
            if self._schur == "jacobi":
                describe(viewer, f"bsr_jacobi_damping: {self._jacobi_damping:g}")
            for solver in self._solvers:
                solver.view(viewer)


def _inner_solver(
    pc: PETSc.PC, name: str, matrix: PETSc.Mat, defaults: Mapping[str, object]
) -> PETSc.KSP:
    solver = PETSc.KSP().create(comm=pc.comm)
    solver.incrementTabLevel(1, parent=pc)
    solver.setOptionsPrefix(f"{pc.getOptionsPrefix() or ''}bsr_{name}_")
    solver.setOperators(matrix)
    with Options(solver).defaults({"ksp_type": "preonly", **defaults}):
        solver.setFromOptions()
        solver.setUp()
        retry_with_more_workspace(solver.pc)
    return solver
