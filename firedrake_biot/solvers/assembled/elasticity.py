"""Multigrid for a displacement alone, which stays robust as the solid becomes incompressible."""

import numpy as np
from firedrake import Function, PCBase, TransferManager, assemble
from firedrake.mg.ufl_utils import coarsen
from firedrake.petsc import PETSc

from firedrake_biot.errors import InputError
from firedrake_biot.model.spaces import field_spaces
from firedrake_biot.model.values import ChangeDetector
from firedrake_biot.solvers.assembled.cycle import ScaledLevels
from firedrake_biot.solvers.assembled.scaled import Scaling, apply_scaled, constrain_and_scale
from firedrake_biot.solvers.assembled.unknowns import DISPLACEMENT, Unknowns, prolongations
from firedrake_biot.solvers.cycles.pcmg import coarsen_matrix, wants_galerkin
from firedrake_biot.solvers.levels.mesh_levels import Level, build_levels, require_hierarchy
from firedrake_biot.solvers.operator.layout import Layout
from firedrake_biot.solvers.operator.system import BiotSystem, has_null_space
from firedrake_biot.solvers.petsc.database import Options, describe


class ElasticityPC(PCBase):
    """A PCMG with the divergence-preserving transfer, for any form in the Bernardi-Raugel space.

    Firedrake rediscretises the form on the coarser meshes. Its term in lambda should have
    `cell_avg(div(u))`, or no local relaxation is robust.

    PETSc options
    -------------
    pc_mg_levels, mg_prolongation, pc_mg_galerkin
        As for `MonolithicPC`, but the prolongation is "balanced" (default) or "standard".
    """

    def initialize(self, pc: PETSc.PC) -> None:
        self._system = system = BiotSystem.of(pc)
        if system.space.ufl_element() != field_spaces(system.mesh)[DISPLACEMENT].ufl_element():
            raise InputError(
                "The preset 'elasticity' is for a form in FunctionSpace(mesh, 'BR', 1) alone. "
                "For Biot's three fields, use 'multigrid'."
            )
        options = Options(pc)
        self._level_count = int(options.number("pc_mg_levels", 99, least=2))
        self._prolongation = options.choice("mg_prolongation", ("balanced", "standard"))
        self._galerkin = wants_galerkin(options)
        self._manager = TransferManager()
        self._moved = ChangeDetector([system.mesh.coordinates], system.mesh.comm)
        self.update(pc)

    def update(self, pc: PETSc.PC) -> None:
        system = self._system
        if self._moved.changed():
            layout = Layout(system.mesh)
            fixed = layout.mark(layout.places[DISPLACEMENT][system.fixed_nodes[0]])
            require_hierarchy(layout.mesh)
            levels = build_levels(layout, fixed, self._level_count)
            self._unknowns = [Unknowns(level, [DISPLACEMENT]) for level in levels]
            self._prolongations = prolongations(self._unknowns, self._prolongation)
        matrices = self._assemble()
        scalings = [
            Scaling(unknowns, constrain_and_scale(matrix, unknowns))
            for unknowns, matrix in zip(self._unknowns, matrices, strict=True)
        ]
        self.destroy(pc)
        scaled = ScaledLevels(matrices, scalings, self._prolongations, has_null_space(pc))
        self.pc = scaled.create_cycle(pc)
        finest = self._unknowns[-1]
        self._fixed = finest.fixed[finest.owned]
        self._weights = np.where(self._fixed, 0, scalings[-1].scale)

    def _assemble(self) -> list[PETSc.Mat]:
        form = self._system.form
        matrices = [assemble(form, mat_type="aij").petscmat]
        if self._galerkin:
            return coarsen_matrix(matrices[0], self._prolongations)
        for fine in reversed(self._unknowns[1:]):
            # A new mapping each time, so that no level keeps the old values of a coefficient.
            mapping = {each: self._inject(each, fine.level) for each in form.coefficients()}
            form = coarsen(form, coarsen, coefficient_mapping=mapping)
            matrices.insert(0, assemble(form, mat_type="aij").petscmat)
        return matrices

    def _inject(self, field: Function, level: Level) -> Function:
        coarse, element = Function(coarsen(field.function_space(), coarsen)), field.ufl_element()
        if level.transfer and (element.family(), element.degree()) == ("Discontinuous Lagrange", 0):
            # Firedrake's kernel for the same means takes half a minute to compile in 3D.
            cells = field.dat.data_ro_with_halos.reshape(-1, field.dat.cdim)
            means = coarse.dat.data_wo_with_halos
            means[:] = level.transfer.coarsen_cells(cells).reshape(means.shape)
        else:
            self._manager.inject(field, coarse)
        return coarse

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        apply_scaled(self.pc, self._weights, self._fixed, x, y)

    def applyTranspose(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.apply(pc, x, y)

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer | None = None) -> None:
        if self.initialized:
            coarse = "both (Galerkin)" if self._galerkin else "none (rediscretised)"
            describe(viewer, f"mg_prolongation: {self._prolongation}", f"pc_mg_galerkin: {coarse}")
            self.pc.view(viewer)
