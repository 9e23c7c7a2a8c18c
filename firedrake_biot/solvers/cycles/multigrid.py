"""The default preconditioner: multigrid on the system with its pressure eliminated."""

from itertools import pairwise

import numpy as np
from firedrake.petsc import PETSc
from scipy.sparse import csr_array

from firedrake_biot._sparse import reciprocal
from firedrake_biot.errors import InputError
from firedrake_biot.mesh.checks import mesh_levels
from firedrake_biot.solvers.cycles.base import MultigridBase
from firedrake_biot.solvers.cycles.pcmg import (
    coarsen_matrix,
    create_pcmg,
    smooths_twice,
    wants_galerkin,
)
from firedrake_biot.solvers.krylov.lag import WIDEST_RANGE, Lag
from firedrake_biot.solvers.krylov.scaled_ksp import needs_linear_preconditioner
from firedrake_biot.solvers.levels.agglomeration.galerkin import AgglomeratedLevels
from firedrake_biot.solvers.levels.agglomeration.prolongation import WithPressure
from firedrake_biot.solvers.levels.block_sum import Blocks
from firedrake_biot.solvers.levels.coarsest import coarsest_matrix, make_invertible, tilt_springs
from firedrake_biot.solvers.levels.interpolation import Interpolation, ParentSolves
from firedrake_biot.solvers.levels.mesh_levels import (
    add_leakage,
    coarsen_properties,
    overstates_storage,
    shifted_properties,
)
from firedrake_biot.solvers.levels.sizes import LevelSize
from firedrake_biot.solvers.levels.transfer import Transfer
from firedrake_biot.solvers.operator.cellwise import BiotOperator, CondensedOperator
from firedrake_biot.solvers.operator.cycle_level import CycleLevel, LocalShift
from firedrake_biot.solvers.operator.element_matrices import ElementMatrices
from firedrake_biot.solvers.operator.sparse_level import SparseOperator
from firedrake_biot.solvers.operator.system import has_null_space
from firedrake_biot.solvers.petsc.database import Options, describe
from firedrake_biot.solvers.petsc.shells import shell_matrix
from firedrake_biot.solvers.smoothing.sweep import SweepKSP
from firedrake_biot.solvers.smoothing.sweep_plan import (
    is_nearly_incompressible,
    plan_sweeps,
    shift_for_tetrahedra,
)
from firedrake_biot.solvers.smoothing.terraces import Terraces


def _without_zeros(matrix: PETSc.Mat) -> PETSc.Mat:
    """Firedrake stores zeros too, and a star that has an entry cannot share its map."""
    shape = (matrix.getLocalSize()[0], matrix.getSize()[1])
    rows = csr_array(matrix.getValuesCSR()[::-1], shape=shape)
    rows.eliminate_zeros()
    structure = (rows.indptr, rows.indices, rows.data)
    return PETSc.Mat().createAIJ(matrix.getSizes(), csr=structure, comm=matrix.comm)


class MultigridPC(MultigridBase):
    """Monolithic multigrid with no sparse matrix on the meshes, for `SweepKSP` to smooth.

    The shifted storage makes the diagonal pressure block invertible. What is left without it is
    positive definite, and a vertex star converges on it as the full Vanka patch does.

    Under a mesh that nobody refined, or a large coarsest one, the levels are agglomerated.

    It has the options of `MultigridBase`, and these.

    PETSc options
    -------------
    mg_storage_shift : 0.1, but on a refined mesh 0.03 in 2D, and from 0.05 to 0.35 in 3D
        As `default_shift` says. With a tensor for the Biot coefficient it is always 0.1.
    mg_local_shift : 0.03
        On a mesh that nobody refined, the share of the drainage within each agglomerate that the
        smoother above it takes as storage. See `LocalShift`.
    mg_terrace_step : 0.15
        Where that lets stars share their maps, a smooth material is rounded to `Terraces` that
        differ by this fraction. 0 keeps it as it is.
    mg_lag : unset
        Unless it is given, `ScaledKSP` has the levels kept for as long as that pays, while dt stays
        within a factor of 4. Under any other KSP it is 1.25.
    mg_operator : "auto" (default) or "stored"
        "auto" stores element matrices only for a law that the kernels have no closed form of.
    mg_coarse_eq_limit : 5000; 20000 if refined in 3D, and 50000 if refined or flat in 2D
        Cells are joined into coarser levels until one has no more unknowns than this.
    mg_levels_ksp_max_it : as `plan_sweeps` says
    mg_sweep_factor : 1
        Multiplies those defaults on every level.
    mg_defer_sweeps : true
        Let a level take all its sweeps after its coarse correction, where `plan_sweeps` says so.
    mg_parent_solves : true
        Add a solve for the fluxes inside each coarse cell to the coarse correction.
    """

    has_drain_flows = True
    needs_hierarchy = False

    def read_options(self, options: Options) -> None:
        self._dim = self.system.mesh.geometric_dimension
        self._is_refined = len(mesh_levels(self.system.mesh)) > 1
        if options.choice("mg_operator", ("auto", "stored")) == "stored":
            self.system.store_elements()
        super().read_options(options)
        self._auto_lag = None if options.text("mg_lag", "") else Lag()
        self._solves_parents = options.flag("mg_parent_solves", True)
        self._local_shift = 0.0 if self._is_refined else options.number("mg_local_shift", 0.03)
        self._may_defer = options.flag("mg_defer_sweeps", True) and smooths_twice(options)
        self._terrace_step = options.number("mg_terrace_step", 0.15)
        self._sweep_factor = options.number("mg_sweep_factor", 1, least=1)
        self._coarse_limit = int(
            options.number("mg_coarse_eq_limit", self._default_limit(), least=1)
        )
        # Rounding in single precision makes the cycle slightly nonlinear.
        self._precision = "double" if needs_linear_preconditioner(options) else "auto"
        if wants_galerkin(options):
            raise InputError("Galerkin coarse operators need matrices. Use the preset 'vanka'.")

    def update(self, pc: PETSc.PC) -> None:
        # Firedrake removes the options after its solve, and a set-up may be due in a bare KSP's.
        self._options = Options(pc).snapshot()
        super().update(pc)

    def set_up(self, pc: PETSc.PC, operator: BiotOperator) -> None:
        super().set_up(pc, operator)
        if self._auto_lag is not None:
            self._auto_lag.restart(self.operator.dt, operator.dt, self._set_up_cost())

    def follow_dt(self, pc: PETSc.PC) -> None:
        operator, lag = self.operator, self._auto_lag
        aim = operator.dt if lag is None or operator.extra else lag.aim(operator.dt)
        self.set_up(pc, operator if aim == operator.dt else operator.with_dt(aim))

    def before_solve(self, pc: PETSc.PC, decades: float) -> bool:
        """Set up again if that would pay for a solve that must gain some decades, and say so."""
        if self._auto_lag is None:
            return False
        self.lag = WIDEST_RANGE  # within that, `update` can now leave the choice to this method
        is_due = decades > 0 and self._auto_lag.is_due(self.operator.dt, decades)
        if not is_due and self._built_for is not None:  # the last set-up may have failed
            return False
        with Options(pc).defaults(self._options):
            self.follow_dt(pc)
        return True

    def after_solve(self, iterations: int, decades: float) -> None:
        """Take note of what a solve cost."""
        if self._auto_lag is not None:
            self._auto_lag.record(self.operator.dt, iterations, decades)

    def _set_up_cost(self) -> float:
        """In cycles, as measured: two, and five more if no stars share their maps."""
        ksp = self.pc.getMGSmoother(self.pc.getMGLevels() - 1)
        smoother = ksp.getPythonContext() if ksp.getType() == "python" else None
        if not isinstance(smoother, SweepKSP):
            return 2
        total = self.operator.layout.comm.allreduce
        return 2 + 5 * total(smoother.maps.distinct) / max(total(smoother.maps.sets.count), 1)

    def describe_lag(self) -> str:
        return super().describe_lag() + ("" if self._auto_lag is None else " at most")

    def default_shift(self) -> float:
        # The transfers do not keep the divergence that a tensor weighs, so it must not be stiff.
        if self.system.label.medium.properties["biot_coefficient"].ufl_shape:
            return 0.1
        if not self._is_refined:
            return 0.1
        # In 2D the cycle is so good that a larger shift would be most of its error.
        if self._dim == 2:
            return 0.03
        # So it is where most cells are flat, and lines solve on them.
        if flat := self._flat_share():
            return 0.05 if flat > 0.5 else 0.1
        return shift_for_tetrahedra(self.system.operator())

    def _default_limit(self) -> int:
        # A refined mesh is far larger than its coarsest, which hides a larger factorisation.
        if self._is_refined:
            return {2: 50_000, 3: 20_000}[self._dim]
        # Flat layers coarsen so fast that in 2D their first level is cheap to factorise.
        return 50_000 if self._dim == 2 and self._flat_share() > 0.5 else 5000

    def _flat_share(self) -> float:
        operator = self.system.operator()
        is_flat, comm = operator.is_flat[: operator.layout.cell_count], operator.layout.comm
        return comm.allreduce(int(is_flat.sum())) / comm.allreduce(len(is_flat))

    @property
    def operators(self) -> list[SparseOperator | CondensedOperator]:
        """Those of the levels, coarsest first."""
        return [level.operator for level in self._cycle_levels]

    def measure_levels(self) -> list[LevelSize]:
        agglomerated = [
            LevelSize("agglomerated", np.diff(each.local.starts), each.entries)
            for each in self.operators
            if isinstance(each, SparseOperator)
        ]
        return agglomerated + super().measure_levels()

    def build_transfers(self) -> None:
        self._transfers = [level.transfer for level in self.levels if level.transfer is not None]
        self._prolongations = [
            transfer.blocks(coarse.fixed, fine.fixed, self.prolongation)
            for (coarse, fine), transfer in zip(pairwise(self.levels), self._transfers, strict=True)
        ]
        self._assembled: list[PETSc.Mat] = []
        self._elements: list[ElementMatrices | None] = [None] * len(self.levels)
        self._agglomerated: AgglomeratedLevels | None = None
        self._agglomerated_for: int | None = None
        self._terraced_for: int | None = None

    def _coarsen_elements(self, finest: ElementMatrices | None) -> None:
        """Give each level its element matrices, if the finest has new ones."""
        if finest is not None and finest is not self._elements[-1]:
            elements = [finest]
            for index, transfer in reversed(list(enumerate(self._transfers))):
                blocks, fixed = self._prolongations[index], self.levels[index].fixed
                elements.insert(0, transfer.coarsen_matrices(elements[0], blocks, fixed))
            self._elements = list(elements)

    def build_cycle(self, pc: PETSc.PC, operator: BiotOperator) -> None:
        self._cycle_levels: list[CycleLevel] = []  # first, so that the old ones' memory is free
        if self._terraced_for != self.system.revision:
            self._terraces = Terraces(operator, self._terrace_step)
            self._terraced_for = self.system.revision
        table = shifted_properties(operator, self.shift, self._terraces.finest(operator))
        extras = self._coarsen_extra(operator)
        if pc.comm.tompi4py().allreduce((table["storage"] <= 0).any()):
            raise InputError(
                "Some cells have no storage, even in effect, so their pressure cannot be "
                "eliminated. Give mg_storage_shift, or the Biot modulus, a finite positive value."
            )
        local_shift = self._local_shift
        if local_shift and overstates_storage(operator, table):
            local_shift = 0  # it would hide the error in the mean pressure of a tight pocket
        tables = coarsen_properties(self.levels, table)
        for index, level in enumerate(self.levels[:-1]):
            tables[index] = self._terraces.coarser(level.layout, tables[index])
        add_leakage(self.levels, tables, operator)
        self._coarsen_elements(operator.stored)
        operators = [
            CondensedOperator(
                level.layout, level.fixed, properties, extra, operator.drag, stored, operator.dt
            )
            for level, properties, extra, stored in zip(
                self.levels, tables, extras, self._elements, strict=True
            )
        ]
        sparse, shifts = self._agglomerate(operators[0], has_null_space(pc), local_shift)
        if shifts[-1] is not None:
            operators[0] = operators[0].with_more_capacity(shifts[-1].capacities)
        coarsest = sparse[0].assemble() if sparse else coarsest_matrix(operators[0])
        # Unless it knows this, MUMPS pivots, and runs out of workspace as nu nears 0.5.
        coarsest.setOption(PETSc.Mat.Option.SPD, True)
        if has_null_space(pc) and not sparse:
            make_invertible(coarsest)
        is_isotropic = self.system.label.medium.is_isotropic
        plans = plan_sweeps(operator, len(operators), len(sparse), is_isotropic, self._sweep_factor)
        if not self._may_defer:
            plans = [plan._replace(defers=False) for plan in plans]
        shifts += [None] * len(self._transfers)
        every: list[SparseOperator | CondensedOperator] = [*sparse, *operators]
        self._cycle_levels = levels = list(map(CycleLevel, every, plans, shifts))
        corrections = self._agglomerated_corrections(levels)
        corrections += map(
            self._correction, operators, operators[1:], self._transfers, self._prolongations
        )
        # In 3D a second visit to the first agglomerated level costs more than it gains.
        visited_once = self._dim == 3 and not is_nearly_incompressible(operator)
        with Options(pc).defaulted("mg_levels_sweep_precision", self._precision):
            self.pc = create_pcmg(
                pc,
                [coarsest, *(shell_matrix(level, level.size, pc.comm) for level in levels[1:])],
                corrections,
                sweeps=[plan.sweeps for plan in plans[:0:-1]],
                vectors=[level.vectors for level in levels],
                visited_twice=range(1, len(sparse) - visited_once),
            )
        self._inverse_basis = reciprocal(operator.basis)
        self._mass_diagonal = operator.diagonal[operator.layout.owned :].copy()
        self._scaled_for: BiotOperator | None = None

    def _agglomerate(
        self, mesh_level: CondensedOperator, is_singular: bool, local_shift: float
    ) -> tuple[list[SparseOperator], list[LocalShift | None]]:
        """Return the levels under the coarsest mesh, and their shifts and its, coarsest first."""
        layout, most = mesh_level.layout, self._level_count - len(self.levels)
        if self._is_refined and (layout.starts[-1] <= self._coarse_limit or most == 0):
            return [], [None]
        if self._agglomerated_for != self.system.revision:
            if self._agglomerated is None or not self._agglomerated.suits(mesh_level):
                self._agglomerated = AgglomeratedLevels(mesh_level, self._coarse_limit, most)
            self._agglomerated.set_material(mesh_level)
            self._agglomerated_for = self.system.revision
        assert self._agglomerated is not None
        extra = mesh_level.extra
        if self._is_refined:
            extra = tilt_springs(mesh_level) if extra is None else extra + tilt_springs(mesh_level)
        sparse, shifts = self._agglomerated.operators(mesh_level, extra, is_singular, local_shift)
        return sparse[::-1], shifts[::-1]

    def _agglomerated_corrections(self, levels: list[CycleLevel]) -> list[PETSc.Mat]:
        prolongations = self._agglomerated.prolongations if self._agglomerated else []
        return [
            (WithPressure(each, coarse, fine) if fine.shift else each).matrix()
            for each, (coarse, fine) in zip(prolongations[::-1], pairwise(levels), strict=False)
        ]

    def _correction(
        self,
        coarse: CondensedOperator,
        fine: CondensedOperator,
        transfer: Transfer,
        prolongation: list[Blocks],
    ) -> PETSc.Mat:
        solves = self._solves_parents and fine.dt > 0
        parents = ParentSolves(coarse, fine, transfer) if solves else None
        return Interpolation(transfer, prolongation, parents).matrix()

    def _coarsen_extra(self, operator: BiotOperator) -> list[PETSc.Mat | None]:
        """Return each level's matrix of any extra terms, but for those of the pressure."""
        if operator.extra is None:
            return [None] * len(self.levels)
        layout, (first, _) = operator.layout, operator.extra.getOwnershipRange()
        rows = PETSc.IS().createStride(layout.owned, first, 1, comm=layout.comm)
        finest = operator.extra.createSubMatrix(rows, rows)
        scale = finest.createVecLeft()
        scale.array_w[:] = reciprocal(operator.basis)
        finest.diagonalScale(scale, scale)
        self._assembled = self._assembled or [  # only extra terms need these
            transfer.coarse.distribute(transfer.assemble(blocks))
            for transfer, blocks in zip(self._transfers, self._prolongations, strict=True)
        ]
        return coarsen_matrix(_without_zeros(finest), self._assembled)

    def cycle(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        operator = self.operator
        owned, residual, correction = operator.layout.owned, x.array_r, y.array_w
        if self._scaled_for is not operator:
            # On levels for another dt, Darcy's law still holds, and so does most of each balance.
            self._scaled_for, self._load_scales = operator, reciprocal(operator.basis)
            now, then = operator.diagonal[owned:], self._mass_diagonal
            self._mass_scales = np.divide(then, now, out=np.ones_like(now), where=now > 0)
        finest = self._cycle_levels[-1]
        rhs, solution, _ = finest.vectors
        np.multiply(residual[:owned], self._load_scales, out=rhs.array_w[:owned])
        finest.add_mass(self._mass_scales * residual[owned:], rhs)
        self.pc.apply(rhs, solution)
        finest.find_pressure(solution, correction[owned:])
        np.multiply(solution.array_r[:owned], self._inverse_basis, out=correction[:owned])
        correction[operator.fixed_rows] = residual[operator.fixed_rows]

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer | None = None) -> None:
        if self.initialized:
            kind = "stored" if self.operator.stored else "auto (closed form)"
            describe(viewer, f"mg_operator: {kind}", f"mg_parent_solves: {self._solves_parents}")
            describe(viewer, f"mg_local_shift: {self._local_shift:g}")
            describe(viewer, f"mg_terrace_step: {self._terrace_step:g} ({self._terraces.step:g})")
            describe(viewer, f"mg_defer_sweeps: {self._may_defer}")
        super().view(pc, viewer)
