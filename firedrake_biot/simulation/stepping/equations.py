"""The equations of one implicit step, with their plates and null spaces."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any, Literal

import numpy as np
from firedrake import Cofunction, Constant, Function
from mpi4py import MPI

from firedrake_biot.errors import InputError
from firedrake_biot.model.dirichlet import NodeBC
from firedrake_biot.model.forms import StepForm, load_terms
from firedrake_biot.model.problem import BiotProblem, strong_conditions
from firedrake_biot.model.values import ChangeDetector
from firedrake_biot.simulation.constraints.arithmetic import add_multiple, coefficients_of, fill
from firedrake_biot.simulation.constraints.heads import Heads
from firedrake_biot.simulation.constraints.plates import Plates
from firedrake_biot.simulation.constraints.pressure_modes import PressureModes
from firedrake_biot.simulation.constraints.rigid_motions import RigidMotions
from firedrake_biot.simulation.constraints.superposition import HeldUnknowns, Superposition
from firedrake_biot.simulation.constraints.supports import supports
from firedrake_biot.simulation.stepping.loads import Loads
from firedrake_biot.simulation.stepping.step_system import Settings, StepSystem, solver_basis
from firedrake_biot.solvers.operator.system import BiotSystem

Kind = Literal["transient", "undrained", "steady"]
Linear = Callable[[np.ndarray], np.ndarray]


class Equations:
    """A backward Euler step from `previous` to `state`, or one of its two limits.

    Parameters
    ----------
    kind
        "undrained" lets no fluid move. "steady" leaves out the storage, and then dt only weighs
        the flow against the solid, for the preconditioner and the norm.
    kept_forces
        Gives the `forces` of any `KeptStress`, which acts though it is no part of the state.
    """

    def __init__(
        self,
        problem: BiotProblem,
        state: Function,
        previous: Function,
        settings: Settings,
        *,
        kind: Kind = "transient",
        kept_forces: Callable[[], Function | None] = lambda: None,
    ) -> None:
        Z, mesh = state.function_space(), problem.mesh
        self.problem, self.state, self.kind = problem, state, kind
        self._settings, self._dt = settings, Constant(1.0)
        self._write_form()
        self._previous = previous
        self._loads = Loads(Z, load_terms(Z, problem, self._dt), problem.edged)
        self._kept_forces = kept_forces
        self._given_forces: np.ndarray | None = None
        self._strong_bcs = strong_conditions(Z, problem)
        if kind == "undrained":
            self._strong_bcs = [bc for bc in self._strong_bcs if bc.function_space_index() == 0]
            self._strong_bcs.append(NodeBC(Z.sub(1), 0, np.arange(Z.sub(1).node_count)))
        self._supports = supports(problem, Z)
        self._place_plates(RigidMotions(problem, Z, self._supports))
        self._heads = Heads(problem.bores, state) if problem.bores and kind != "undrained" else None
        self._superposition = Superposition(state)
        self._moved = None
        is_placed = problem.wells or problem.drains or problem.geometry.is_axisymmetric
        if is_placed or self._plates or self._rigid.modes:
            self._moved = ChangeDetector([mesh.coordinates], mesh.comm)
            self._moved.changed()
        self._material = problem.medium.arrays()
        self._pressure = self._find_pressure_modes()
        self.system = self._create_system()

    def _write_form(self) -> None:
        # With no flat cell the two drags are equal, and the plain one is far less work for UFL.
        Z, drag = self.state.function_space(), "adapted" if self._may_be_flat() else "plain"
        self._form = StepForm(Z, self.problem, self._dt, drag, stores_fluid=self.kind != "steady")
        vars(self).pop("_unconstrained", None)

    def _may_be_flat(self) -> bool:
        return self.problem.cell_drag.flat_cells() is not None

    def _place_plates(self, rigid: RigidMotions) -> None:
        self._rigid, self._plates, self._bcs = rigid, None, self._strong_bcs
        if any(condition.moves_as_one for condition in self.problem.bcs):
            self._plates = Plates(self.problem, self.state, rigid.modes, self._residual)
            self._bcs = self._plates.bcs + self._strong_bcs

    def _find_pressure_modes(self) -> PressureModes | None:
        Z, undrained = self.state.function_space(), self.kind == "undrained"
        return PressureModes.find(self.problem, Z, self._supports, undrained)

    def _create_system(self) -> Any:
        Z = self.state.function_space()
        if self._plates is not None:
            self._plates.levels = [] if self._pressure is None else self._pressure.on_plates
        terms = [integral.integrand() for integral in self._form.linearisation.integrals()]
        self._operator = ChangeDetector(terms, Z.comm)
        return StepSystem(
            self._form,
            self._loads.total,
            self.state,
            Function(Z) if self.kind == "steady" else self._previous,
            self._bcs,
            self._settings,
            nullspace=solver_basis(Z, self._rigid.past_plates, self._pressure),
        )

    def reactions(self) -> Cofunction:
        """The residual for the present loads. Where the solid is held, that is the reaction."""
        self._update_loads()
        self._subtract_kept_forces()
        return self._residual()

    @cached_property
    def _unconstrained(self) -> BiotSystem:
        return BiotSystem(self._form.linearisation, (), {})

    def action(self, state: Function) -> Cofunction:
        """Apply the operator with no row fixed, and with no form's action to compile."""
        image = Cofunction(state.function_space().dual())
        with state.dat.vec_ro as x, image.dat.vec_wo as y:
            self._unconstrained.operator().mult(None, x, y)
        return image

    def _residual(self) -> Cofunction:
        """The residual of the solid, and that of the fluid if there is a pressure mode."""
        residual = self.action(self.state)
        add_multiple(residual, -1, self._loads.total)
        if self._pressure is not None and self.kind != "steady":
            # A mode's piece has no storage, so the displacement holds all its stored fluid.
            displaced = Function(self.state.function_space())
            displaced.dat[0].data_wo[:] = self._previous.dat[0].data_ro
            residual.dat[2].data[:] -= self.action(displaced).dat[2].data_ro
        return residual

    def _update_loads(self) -> None:
        self.problem.medium.arrays()
        if self._given_forces is None:
            self._loads.update()
        else:
            fill(self._loads.total, self._given_forces)

    def _subtract_kept_forces(self) -> None:
        if self._given_forces is None and (kept := self._kept_forces()) is not None:
            self._loads.total.dat[0].data[:] -= kept.dat.data_ro

    def solve(self, dt: float) -> int:
        """Solve for the loads as they now are, and return the most iterations that a solve took.

        What nothing decides, a rigid motion or the mean pressure, stays as the state has it.
        After an error the state is undefined.
        """
        self._dt.assign(dt)
        self._follow_changes()
        for unknowns in self._held():
            unknowns.hold()
        self._update_loads()
        state, rigid, pressure = self.state, self._rigid, self._pressure
        floating = pressure if pressure is not None and pressure.floats else None
        if rigid.modes:
            rigid.check(self._loads.total)
            mean_motion = rigid.mean_motion(state)
        self._subtract_kept_forces()  # after the check, since they can leave nothing but rounding
        if floating is not None:
            mean_pressure = floating.mean_pressure(state)
            self._check_inflow(floating, dt)

        iterations = self._solve_system()
        if self.problem.medium.has_solid:
            state.dat[2].data[~self.problem.medium.is_porous[: state.dat[2].data.size]] = 0
        if rigid.modes:
            rigid.restore(state, mean_motion)
        if floating is not None:
            floating.restore(state, mean_pressure)
        return iterations

    def prepare(self, dt: float) -> None:
        """Bring `action`, `undecided` and `respond` to a dt and to the present data."""
        state = coefficients_of(self.state)
        self._dt.assign(dt)
        self._follow_changes()
        fill(self.state, state)

    def undecided(self) -> tuple[np.ndarray, np.ndarray]:
        """The modes that nothing decides, and the means that a solve keeps instead, as rows."""
        rigid, pressure, size = self._rigid, self._pressure, len(coefficients_of(self.state))
        modes = [*rigid.modes, *(() if pressure is None else pressure.floating)]
        means = np.zeros((len(modes), size))
        if rigid.modes:
            means[: len(rigid.modes), : rigid.momenta.shape[1]] = rigid.momenta
        if pressure is not None:
            weights = pressure.mean_weights()
            means[len(rigid.modes) :, size - weights.shape[1] :] = weights
        return np.reshape([coefficients_of(mode) for mode in modes], means.shape), means

    def is_symmetric(self) -> bool:
        """Say whether the operator is, as a user's own condition need not be."""
        diagonal, comm = self._unconstrained.operator().diagonal, self.state.comm
        roots = np.sqrt(np.where(diagonal > 0, diagonal, np.inf))
        state, vectors, images = Function(self.state.function_space()), [], []
        for noise in np.random.default_rng(comm.rank).normal(size=(2, len(roots))):
            fill(state, noise / roots)
            for bc in self._strong_bcs:
                if bc.function_space_index() == 1:  # a drain's rows hold only rounding errors
                    bc.zero(state)
            vectors.append(coefficients_of(state))
            images.append(coefficients_of(self.action(state)))
        products = np.multiply(vectors[::-1], images)
        first, second, size = comm.allreduce(np.array([*products.sum(axis=1), abs(products).sum()]))
        return bool(abs(first - second) <= 1e-12 * size)

    def respond(self, forces: np.ndarray, jacobian: Linear) -> np.ndarray:
        """Return the change of state that some forces cause, with the fixed unknowns held.

        Nonlinear equations solve with the `jacobian`. These have their own operator.
        """
        state, previous = coefficients_of(self.state), coefficients_of(self._previous)
        try:
            self._given_forces = forces
            for bc in self._strong_bcs:
                bc.homogenize()
            self.state.zero()
            self._previous.zero()
            for unknowns in self._held():
                unknowns.hold()
            self._update_loads()
            self._solve_system()
            return coefficients_of(self.state)
        finally:
            self._given_forces = None
            for bc in self._strong_bcs:
                bc.restore()
            fill(self.state, state)
            fill(self._previous, previous)

    @contextmanager
    def starting_beyond(self, stage: Function, factor: float) -> Iterator[None]:
        """Let solves start from `previous`, plus a multiple of the way from there to a stage."""
        origin = coefficients_of(self._previous)
        try:
            fill(self._previous, origin + factor * (coefficients_of(stage) - origin))
            yield
        finally:
            fill(self._previous, origin)

    def finish_step(self) -> None:
        """Make the state that was last solved for a part of the materials' past."""

    def _held(self) -> list[HeldUnknowns]:
        return [each for each in (self._plates, self._heads) if each is not None]

    def _solve_system(self) -> int:
        counts = [self.system.solve()]

        def solve_again() -> None:
            self._update_loads()
            self._subtract_kept_forces()
            counts.append(self.system.solve())

        if held := self._held():
            if self._operator.changed():
                self._superposition.forget()
            self._superposition.release(held, solve_again)
        return max(counts)

    def _follow_changes(self) -> None:
        if self._moved is not None and self._moved.changed():
            self._moved.forget()
            raise InputError(
                "The mesh has moved since its axis, wells, drains, plates or rigid motions were "
                "placed. Make the problem and the solver again."
            )
        Z, material = self.state.function_space(), self.problem.medium.arrays()
        if self._rigid.have_springs_changed():
            rigid = RigidMotions(self.problem, Z, self._supports)
            if rigid.modes or self._rigid.modes:
                self._place_plates(rigid)
                self.system = self._create_system()
        if material is not self._material:
            before, self._pressure = self._pressure, self._find_pressure_modes()
            if has_flattened := self._may_be_flat() and self._form.drag == "plain":
                self._write_form()
            if has_flattened or before is not None or self._pressure is not None:
                self.system = self._create_system()
            # A flow that the cells now resist far more would swell the residual that the tolerance
            # is a fraction of, so it is no guess at all.
            new, old = (
                np.einsum("cii->c", each.resistivity) for each in (material, self._material)
            )
            if Z.comm.allreduce(bool((new > 10 * old).any()), MPI.LOR):
                self.state.subfunctions[1].zero()
            self._material = material

    def _check_inflow(self, pressure: PressureModes, dt: float) -> None:
        # With no flow inside, the residual holds the data alone, and so shows their size.
        guess = self.state.copy(deepcopy=True)
        self.state.subfunctions[1].zero()
        for bc in self._bcs:
            bc.apply(self.state)
        pressure.check(self._residual(), self.state, dt)
        self.state.assign(guess)
