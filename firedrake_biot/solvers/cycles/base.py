"""What all monolithic multigrid preconditioners share: levels, updates and a PCMG."""

from abc import abstractmethod

import numpy as np
from firedrake import PCBase
from firedrake.petsc import PETSc

from firedrake_biot.errors import InputError
from firedrake_biot.solvers.krylov.lag import FREE_RANGE, spread
from firedrake_biot.solvers.levels.mesh_levels import (
    Level,
    boundary_conductances,
    build_levels,
    require_hierarchy,
)
from firedrake_biot.solvers.levels.sizes import LevelSize, mesh_level_size
from firedrake_biot.solvers.levels.transfer import PROLONGATIONS
from firedrake_biot.solvers.operator.cellwise import BiotOperator
from firedrake_biot.solvers.operator.drain_flows import DrainedLayout, DrainFlows
from firedrake_biot.solvers.operator.system import BiotSystem
from firedrake_biot.solvers.petsc.database import Options, describe


class MultigridBase(PCBase):
    """A PCMG on levels that are rediscretised with more storage than the true operator has.

    The PCMG has this preconditioner's own prefix, so `pc_mg_cycle_type`, `mg_levels_ksp_max_it`,
    `mg_coarse_pc_type` and their kin work as usual.

    PETSc options
    -------------
    pc_mg_levels : all of them
        How many levels to use, counted from the finest.
    mg_storage_shift : 0.1
        The storage that is added, as a fraction of what the solid and the drainage give in effect.
    mg_prolongation : "balanced" (default), "paper" (2D) or "standard"
        The first two keep divergence-free displacements divergence-free.
    mg_lag : 1.25
        Keep the levels until dt has changed by more than this factor. Other changes rebuild them.
    """

    has_drain_flows = False
    needs_hierarchy = True

    def initialize(self, pc: PETSc.PC) -> None:
        options = Options(pc)
        self.system = BiotSystem.of(pc)
        if self.needs_hierarchy:
            require_hierarchy(self.system.mesh)
        self._drain_flows = DrainFlows.of(self.system) if self.has_drain_flows else None
        self.read_options(options)
        self.levels: list[Level] = []
        self.setup_count = 0
        self._built_for: tuple[int, float] | None = None
        self.update(pc)

    def read_options(self, options: Options) -> None:
        """Read the options that are not PCMG's own."""
        self.shift = options.number("mg_storage_shift", self.default_shift())
        self.prolongation = options.choice("mg_prolongation", PROLONGATIONS)
        self.lag = options.number("mg_lag", FREE_RANGE, least=1)
        self._level_count = int(options.number("pc_mg_levels", 99, least=2))
        if self.prolongation == "paper" and self.system.mesh.geometric_dimension != 2:
            raise InputError("The paper's prolongation is for triangles. In 3D use 'balanced'.")

    def update(self, pc: PETSc.PC) -> None:
        self.operator = operator = self.system.operator()
        if self._drain_flows is not None and operator.dt > 0:
            self.operator = operator = self._drain_flows.operator(operator)
        revision, dt = self._built_for or (None, 0.0)
        if revision != self.system.revision:
            self.set_up(pc, operator)
        elif spread(dt, operator.dt) > self.lag:
            self.follow_dt(pc)

    def follow_dt(self, pc: PETSc.PC) -> None:
        """Set up again, because dt has left the range of the levels."""
        self.set_up(pc, self.operator)

    def set_up(self, pc: PETSc.PC, operator: BiotOperator) -> None:
        """Build the levels for an operator, which has the present material."""
        self._built_for = None
        with PETSc.Log.Event("BiotSetUp"):
            if not self.levels or self.levels[-1].layout is not operator.layout:
                self.levels = build_levels(operator.layout, operator.fixed, self._level_count)
                self.build_transfers()
            self.destroy(pc)  # first, so that two sets of levels never share the memory
            self.build_cycle(pc, operator)
            self._find_sealed_modes(pc)
            self.level_sizes = self.measure_levels()
        self.setup_count += 1
        self._built_for = (self.system.revision, operator.dt)

    @abstractmethod
    def build_transfers(self) -> None:
        """Build what depends on `levels` alone, and not on the material or dt."""

    @abstractmethod
    def build_cycle(self, pc: PETSc.PC, operator: BiotOperator) -> None:
        """Build the operator of each level, and set up `self.pc`, a PCMG over them."""

    @abstractmethod
    def cycle(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Apply one cycle to a residual of the true operator."""

    def measure_levels(self) -> list[LevelSize]:
        """The sizes of the levels, coarsest first. Collective, so they are kept for printing."""
        return [mesh_level_size(level.layout) for level in self.levels]

    def describe_lag(self) -> str:
        """The value of `mg_lag` in force."""
        return f"{self.lag:g}"

    def default_shift(self) -> float:
        """The storage shift, unless an option says."""
        return 0.1

    def _find_sealed_modes(self, pc: PETSc.PC) -> None:
        """Find a uniform pressure and the swelling that it causes, in each piece that is sealed.

        Drainage does not resist that mode, so the shift overstates its stiffness, by up to many
        orders. The residual hardly shows its error either. So it gets a correction of its own.
        """
        self._sealed_modes: list[tuple[PETSc.Vec, PETSc.Vec, float]] = []
        if self.shift == 0:
            return
        pieces, operator = self.system.label.medium.fluid_pieces, self.system.operator()
        layout = operator.layout
        for piece in np.flatnonzero(boundary_conductances(self.operator, pieces) == 0):
            mode, image = pc.getOperators()[1].createVecs()
            mode.array_w[layout.owned :] = pieces.of_cell == piece
            operator.mult(None, mode, image)
            image.array_w[layout.solid_count :] = 0
            image.scale(-1)
            self._plain_cycle(image, mode)
            mode.array_w[layout.solid_count : layout.owned] = 0
            mode.array_w[layout.owned :] = pieces.of_cell == piece
            operator.mult(None, mode, image)
            if (stiffness := mode.dot(image)) < 0:
                self._sealed_modes.append((mode, image, stiffness))

    def _plain_cycle(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """The `cycle`, on vectors that have no unknowns for the flows into drains."""
        if self._drain_flows is not None and isinstance(self.operator.layout, DrainedLayout):
            self._drain_flows.apply(self.cycle, x, y)
        else:
            self.cycle(x, y)

    @PETSc.Log.EventDecorator("BiotCycle")
    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._plain_cycle(x, y)
        for mode, image, stiffness in self._sealed_modes:
            y.axpy((mode.dot(x) - image.dot(y)) / stiffness, mode)

    def applyTranspose(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        # The operator is symmetric, so the same cycle approximates the transposed inverse.
        self.apply(pc, x, y)

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer | None = None) -> None:
        if self.initialized:
            describe(
                viewer,
                f"mg_storage_shift: {self.shift:g}",
                f"mg_prolongation: {self.prolongation}",
                f"mg_lag: {self.describe_lag()}, set up {self.setup_count} times",
            )
            self.pc.view(viewer)
