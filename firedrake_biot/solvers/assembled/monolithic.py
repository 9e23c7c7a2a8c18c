"""Monolithic multigrid on assembled matrices of all three fields."""

from abc import abstractmethod

import numpy as np
from firedrake import Function, FunctionSpace, TestFunctions, TrialFunctions, assemble
from firedrake.petsc import PETSc

from firedrake_biot.errors import InputError
from firedrake_biot.mesh.arrays import space_of_shape
from firedrake_biot.model.forms import FormLabel, step_terms
from firedrake_biot.model.geometry import Geometry
from firedrake_biot.model.law import Coefficients
from firedrake_biot.model.spaces import function_space
from firedrake_biot.solvers.assembled.cycle import ScaledLevels
from firedrake_biot.solvers.assembled.scaled import Scaling, apply_scaled, constrain_and_scale
from firedrake_biot.solvers.assembled.unknowns import ALL_FIELDS, FLUX, Unknowns, prolongations
from firedrake_biot.solvers.cycles.base import MultigridBase
from firedrake_biot.solvers.cycles.pcmg import coarsen_matrix, wants_galerkin
from firedrake_biot.solvers.levels import mesh_levels
from firedrake_biot.solvers.levels.transfer import PROLONGATIONS
from firedrake_biot.solvers.operator.cellwise import BiotOperator
from firedrake_biot.solvers.operator.layout import Layout
from firedrake_biot.solvers.operator.system import has_null_space
from firedrake_biot.solvers.petsc.database import Options, describe


class _LevelForm:
    """The form on one level. Its fluid unknown is a volume, dt times the flux."""

    def __init__(self, layout: Layout, label: FormLabel) -> None:
        Z, scalars = function_space(layout.mesh), FunctionSpace(layout.mesh, "DG", 0)
        tensors = space_of_shape(layout.mesh, "DG", 0, (layout.dim, layout.dim))
        self._fields = Coefficients(*map(Function, [scalars] * 4 + [tensors]))
        trial, test = TrialFunctions(Z), TestFunctions(Z)
        self._form = step_terms(trial, test, self._fields, 1, Geometry(layout.mesh), label)

    def assemble(self, table: np.ndarray) -> PETSc.Mat:
        for name in table.dtype.names or ():
            getattr(self._fields, name).dat.data_wo_with_halos[:] = table[name]
        return assemble(self._form, mat_type="aij").petscmat


def fixed_stress(layout: Layout, table: np.ndarray) -> np.ndarray:
    """For each owned cell, the volume that the solid makes room for under a unit pressure."""
    return (layout.volumes * mesh_levels.swelling(table, layout.dim))[: layout.cell_count]


class AssembledBase(MultigridBase):
    """What the preconditioners on assembled levels share.

    PETSc options
    -------------
    mg_variant : "flux" (default) or "paper" (2D)
        "paper" weights the patches in the paper's basis, and changes the defaults of
        `mg_prolongation` to "paper" and of `mg_storage_shift` to 0.
    pc_mg_galerkin : "none" (default) or "both"
        Whether coarse operators are products with the prolongation, and not rediscretised.

    It also has those of `MultigridBase`.
    """

    def read_options(self, options: Options) -> None:
        if not self.system.label.is_closed_form:
            raise InputError(
                "The presets on assembled levels are for the isotropic linear law, in a plane or "
                "in 3D. For any other law, and in axisymmetry, use 'multigrid' or 'direct'."
            )
        super().read_options(options)
        self.galerkin = wants_galerkin(options)
        self.variant = options.choice("mg_variant", ("flux", "paper"))
        if self.variant == "paper":
            if self.system.mesh.geometric_dimension != 2:
                raise InputError("The paper's variant is for triangles. In 3D use 'flux'.")
            self.shift = options.number("mg_storage_shift", 0)
            others = [kind for kind in PROLONGATIONS if kind != "paper"]
            self.prolongation = options.choice("mg_prolongation", ["paper", *others])

    def build_transfers(self) -> None:
        self.unknowns = [Unknowns(level, ALL_FIELDS) for level in self.levels]
        self.prolongations = prolongations(self.unknowns, self.prolongation)
        self._forms = [_LevelForm(level.layout, self.system.label) for level in self.levels]

    def build_cycle(self, pc: PETSc.PC, operator: BiotOperator) -> None:
        shifted = mesh_levels.shifted_properties(operator, self.shift)
        tables = mesh_levels.coarsen_properties(self.levels, shifted)
        matrices = self._assemble(operator, tables)
        scalings = [
            Scaling(
                unknowns,
                constrain_and_scale(matrix, unknowns),
                self.variant,
                fixed_stress(unknowns.level.layout, table),
            )
            for unknowns, matrix, table in zip(self.unknowns, matrices, tables, strict=True)
        ]
        self._scale = scalings[-1].scale
        self._weighted_for: BiotOperator | None = None
        self.pc = self.create_inverse(pc, matrices, scalings)

    @abstractmethod
    def create_inverse(
        self, pc: PETSc.PC, matrices: list[PETSc.Mat], scalings: list[Scaling]
    ) -> PETSc.PC:
        """Set up a preconditioner for the last of the scaled matrices of the levels."""

    def _assemble(self, operator: BiotOperator, tables: list[np.ndarray]) -> list[PETSc.Mat]:
        wanted = slice(-1 if self.galerkin else 0, None)
        matrices = [
            form.assemble(table)
            for form, table in zip(self._forms[wanted], tables[wanted], strict=True)
        ]
        if operator.extra is not None:
            extra, weights = operator.extra.copy(), self.unknowns[-1].vector(self._units(operator))
            extra.diagonalScale(weights, weights)
            extras = [extra] if self.galerkin else coarsen_matrix(extra, self.prolongations)
            for matrix, terms in zip(matrices, extras, strict=True):
                matrix.axpy(1, terms)
        return coarsen_matrix(matrices[0], self.prolongations) if self.galerkin else matrices

    def _units(self, operator: BiotOperator) -> np.ndarray:
        """Times the finest level's coefficients, those of the true operator; zero where fixed."""
        unknowns = self.unknowns[-1]
        units = np.where(unknowns.fixed[unknowns.owned], 0.0, 1.0)
        units[unknowns.entries(FLUX)] /= operator.dt or 1.0
        return units

    def cycle(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        operator = self.operator
        if self._weighted_for is not operator:
            # The weights have the present dt, so that lagging leaves only the drag out of date.
            self._weighted_for, self._weights = operator, self._scale * self._units(operator)
        apply_scaled(self.pc, self._weights, operator.fixed_rows, x, y)

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer | None = None) -> None:
        if self.initialized:
            coarse = "both (Galerkin)" if self.galerkin else "none (rediscretised)"
            describe(viewer, f"mg_variant: {self.variant}", f"pc_mg_galerkin: {coarse}")
        super().view(pc, viewer)


class MonolithicPC(AssembledBase):
    """A PCMG on all three fields, for `VankaPC` or `BraessSarazinPC` to smooth.

    Its options are those of `AssembledBase`.
    """

    def create_inverse(
        self, pc: PETSc.PC, matrices: list[PETSc.Mat], scalings: list[Scaling]
    ) -> PETSc.PC:
        levels = ScaledLevels(matrices, scalings, self.prolongations, has_null_space(pc))
        return levels.create_cycle(pc)
