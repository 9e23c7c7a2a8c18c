"""Rigid plates, by superposition.

A step is solved with the plates held still. Then the responses to moving them, which are kept for
as long as the operator holds, are added in the amounts that make each plate carry its force.
"""

from collections.abc import Callable, Sequence

import numpy as np
from firedrake import Cofunction, Function
from mpi4py import MPI
from scipy.linalg import null_space

from firedrake_biot.model.cells import diameter
from firedrake_biot.model.dirichlet import NormalBC
from firedrake_biot.model.problem import BiotProblem
from firedrake_biot.simulation.constraints.arithmetic import add_multiple, pairing
from firedrake_biot.simulation.constraints.pressure_modes import PressureModes


class Plates:
    """The rigid plates of a problem.

    Parameters
    ----------
    rigid_modes
        The rigid motions of the body's pieces. No force decides that part of the plates' motion.

    Attributes
    ----------
    bcs
        The conditions that hold the plates where they are.
    """

    def __init__(
        self, problem: BiotProblem, state: Function, rigid_modes: Sequence[Function]
    ) -> None:
        mesh, Z = problem.mesh, state.function_space()
        tags = [each.tags(mesh) for each in problem.bcs if each.moves_as_one]
        self._medium, self._state = problem.medium, state
        self._facets = [problem.geometry.facets(each) for each in tags]
        self._held = Function(Z.sub(0))
        self.bcs = problem.geometry.adapted_bcs(
            [NormalBC(Z.sub(0), self._held, each) for each in tags]
        )
        motions = np.eye(len(tags))
        if rigid_modes:
            rigid = np.array([self._positions(mode) for mode in rigid_modes])
            motions = mesh.comm.bcast(null_space(np.where(abs(rigid) < 1e-7, 0, rigid), 1e-7).T)
        self._motions = motions
        self._tests = [Function(Z) for _ in motions]
        for motion, test in zip(motions, self._tests, strict=True):
            self._place(motion)
            for bc in self.bcs:
                bc.apply(test)
        self._responses: list[Function] | None = None

    def hold(self) -> None:
        """Fix the plates where the state has them."""
        self._place(self._positions(self._state))

    def forget(self) -> None:
        """Drop the responses, because the operator has changed."""
        self._responses = None

    def release(
        self,
        solve: Callable[[], None],
        residual: Callable[[], Cofunction],
        pressure: PressureModes | None,
    ) -> None:
        """Move the plates of a solved state until they carry their forces.

        In a piece that they confine, the fluid's volume and the level of `pressure` balance too.
        """
        levels = [] if pressure is None else pressure.on_plates
        tests = self._tests + levels

        def imbalance() -> np.ndarray:
            assembled = residual()
            return np.array([pairing(assembled, test) for test in tests])

        if not tests:
            return
        before = imbalance()
        if self._responses is None:
            force = float(abs(before[: len(self._tests)]).max(initial=0))
            self._find_responses(solve, lambda: imbalance() - before, levels, force)
        assert self._responses is not None
        amounts = np.linalg.solve(self._stiffness, -before)
        for amount, response in zip(amounts, self._responses, strict=True):
            add_multiple(self._state, amount, response)

    def _find_responses(
        self,
        solve: Callable[[], None],
        reaction: Callable[[], np.ndarray],
        levels: list[Function],
        force: float,
    ) -> None:
        """Disturb the solved state, by so much that its own residual is lost in the change."""
        state, mesh = self._state, self._medium.mesh
        solved, positions, size = state.copy(deepcopy=True), self._positions(state), diameter(mesh)
        shear = mesh.comm.allreduce(self._medium.arrays().shear.max(initial=0), MPI.MAX)
        strain = 1 + force / (shear * size ** (mesh.geometric_dimension - 1))
        responses, reactions = [], []

        def record() -> None:
            reactions.append(reaction())
            add_multiple(state, -1, solved)
            responses.append(state.copy(deepcopy=True))
            state.assign(solved)

        for motion in self._motions:
            self._place(positions + strain * size * motion)
            solve()
            record()
        for level in levels:
            add_multiple(state, strain * shear, level)
            record()
        self._responses, self._stiffness = responses, np.transpose(reactions)

    def _positions(self, state: Function) -> np.ndarray:
        """The outward displacement of each plate."""
        displacement = state.subfunctions[0]
        return np.array(
            [
                each.total(each.fluxes(displacement)) / each.total(each.sizes)
                for each in self._facets
            ]
        )

    def _place(self, positions: np.ndarray) -> None:
        """Make `bcs` hold the plates at some positions."""
        held, values = self._held, self._held.dat.data
        for facets, position in zip(self._facets, positions, strict=True):
            units = facets.pick(facets.cells.outward_coefficients(held))
            values[facets.nodes(held.function_space())] = position * facets.sizes * units
