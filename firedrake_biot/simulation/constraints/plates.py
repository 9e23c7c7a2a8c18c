"""Rigid plates, by superposition.

A step is solved with the plates held still. Then the responses to moving them, which are kept for
as long as the operator holds, are added in the amounts that make each plate carry its force.
"""

from collections.abc import Callable, Sequence

import numpy as np
from firedrake import Cofunction, Function
from mpi4py import MPI
from scipy.linalg import null_space

from firedrake_biot.model.cells import Facets, diameter
from firedrake_biot.model.conditions import RigidPlate
from firedrake_biot.model.dirichlet import NormalBC
from firedrake_biot.model.problem import BiotProblem
from firedrake_biot.simulation.constraints.nullspace import PressureModes, add, pairing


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
        tags = [each.tags(mesh) for each in problem.bcs if isinstance(each, RigidPlate)]
        self._medium, self._state = problem.medium, state
        self._facets = [Facets(mesh, each) for each in tags]
        self._held = Function(Z.sub(0))
        self.bcs = [NormalBC(Z.sub(0), self._held, each) for each in tags]
        motions = np.eye(len(tags))
        if rigid_modes:
            rigid = np.array([self._positions(mode) for mode in rigid_modes])
            motions = mesh.comm.bcast(null_space(np.where(abs(rigid) < 1e-7, 0, rigid), 1e-7).T)
        self._motions = motions
        self._tests = [Function(Z) for _ in motions]
        for motion, test in zip(motions, self._tests, strict=True):
            self._place(test.subfunctions[0], motion)
        self._responses: list[Function] | None = None

    def hold(self) -> None:
        """Fix the plates where the state has them."""
        self._place(self._held, self._positions(self._state))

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
            add(self._state, amount, response)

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
            add(state, -1, solved)
            responses.append(state.copy(deepcopy=True))
            state.assign(solved)

        for motion in self._motions:
            self._place(self._held, positions + strain * size * motion)
            solve()
            record()
        for level in levels:
            add(state, strain * shear, level)
            record()
        self._responses, self._stiffness = responses, np.transpose(reactions)

    def _positions(self, state: Function) -> np.ndarray:
        """The outward displacement of each plate."""
        displacement = state.subfunctions[0]
        return np.array(
            [f.total(f.outflows(displacement)) / f.total(f.areas) for f in self._facets]
        )

    def _place(self, displacement: Function, positions: np.ndarray) -> None:
        values = displacement.dat.data
        for facets, position in zip(self._facets, positions, strict=True):
            units = facets.pick(facets.cells.outward_coefficients(displacement))
            values[facets.nodes(displacement)] = position * facets.areas * units
