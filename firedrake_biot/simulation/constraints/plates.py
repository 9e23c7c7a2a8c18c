"""Rigid plates, which move until they carry their forces."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
from firedrake import Cofunction, Function
from mpi4py import MPI
from scipy.linalg import null_space

from firedrake_biot.model.cells import diameter
from firedrake_biot.model.dirichlet import NormalBC
from firedrake_biot.model.problem import BiotProblem
from firedrake_biot.simulation.constraints.arithmetic import add_multiple, pairing


class Plates:
    """The positions of a problem's rigid plates, as `HeldUnknowns`.

    Parameters
    ----------
    rigid_modes
        The rigid motions of the body's pieces. No force decides that part of the plates' motion.
    residual
        Gives that of the present state.

    Attributes
    ----------
    bcs
        The conditions that hold the plates where they are.
    motions
        A basis of the plates' motions that their forces decide, as states.
    levels
        The pressure modes that the plates confine. Their amounts are unknown too.
    """

    def __init__(
        self,
        problem: BiotProblem,
        state: Function,
        rigid_modes: Sequence[Function],
        residual: Callable[[], Cofunction],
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
        self._amounts = motions
        self.motions = [Function(Z) for _ in motions]
        for motion, test in zip(motions, self.motions, strict=True):
            self._place(motion)
            for bc in self.bcs:
                bc.apply(test)
        self._residual = residual
        self.levels: list[Function] = []

    def hold(self) -> None:
        self._held_at = self._positions(self._state)
        self._place(self._held_at)

    def imbalance(self) -> np.ndarray:
        if not (tests := self.motions + self.levels):
            return np.empty(0)
        residual = self._residual()
        return np.array([pairing(residual, test) for test in tests])

    def disturbances(self, solve: Callable[[], None]) -> Iterator[None]:
        mesh = self._medium.mesh
        force, size = abs(self.imbalance()[: len(self.motions)]).max(initial=0), diameter(mesh)
        shear = mesh.comm.allreduce(self._medium.arrays().shear.max(initial=0), MPI.MAX)
        strain = 1 + force / (shear * size ** (mesh.geometric_dimension - 1))
        for motion in self._amounts:
            self._place(self._held_at + strain * size * motion)
            solve()
            yield
        self._place(self._held_at)
        for level in self.levels:
            add_multiple(self._state, strain * shear, level)
            yield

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
