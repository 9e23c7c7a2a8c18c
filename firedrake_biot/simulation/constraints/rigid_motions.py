"""The rigid motions that nothing resists, and how a step leaves them alone."""

from collections.abc import Sequence

import numpy as np
import ufl
from firedrake import Cofunction, Constant, Function, TestFunctions, assemble

from firedrake_biot.errors import InputError
from firedrake_biot.model.cells import Facets
from firedrake_biot.model.pieces import Pieces
from firedrake_biot.model.problem import BiotProblem
from firedrake_biot.model.spaces import Space, interpolate_displacement
from firedrake_biot.model.values import ChangeDetector
from firedrake_biot.simulation.constraints.arithmetic import BALANCED, add_multiple
from firedrake_biot.simulation.constraints.free_motions import FreeMotions
from firedrake_biot.simulation.constraints.supports import Support, elastic_work


class RigidMotions:
    """The rigid motions that the conditions of a problem allow to the pieces of its mesh.

    Attributes
    ----------
    modes
        A basis of them, as states.
    past_plates
        A basis of those that move no rigid plate.
    momenta
        For each mode, what `mean_motion` multiplies the displacement's owned coefficients by.
    """

    def __init__(self, problem: BiotProblem, Z: Space, supports: Sequence[Support]) -> None:
        self.modes: list[Function] = []
        self.past_plates: list[Function] = []
        self.momenta = np.empty((0, 0))
        self._springs: ChangeDetector | None = None
        mesh, geometry, self._pieces = problem.mesh, problem.geometry, Pieces(problem.mesh)
        clamped = self._clamped_pieces(Z.sub(0), supports)
        if clamped.all():
            return
        works = (elastic_work(problem, condition, Z) for condition in problem.bcs)
        if springs := [work for work in works if work is not None]:
            integrands = [each.integrand() for work in springs for each in work.integrals()]
            self._springs = ChangeDetector(integrands, mesh.comm)
            self._springs.changed()
        self._free = free = FreeMotions(problem, Z, supports, springs, clamped)
        self._bases = free.find(moving_plates=True)
        fields = [free.field(motion) for basis in self._bases for motion in basis]
        self.modes = self.past_plates = [_displaced(Z, field) for field in fields]
        if any(condition.moves_as_one for condition in problem.bcs):
            motions = [motion for basis in free.find(moving_plates=False) for motion in basis]
            self.past_plates = [_displaced(Z, free.field(motion)) for motion in motions]
        v, dx = TestFunctions(Z)[0], ufl.dx(domain=mesh, degree=geometry.dim + 1)
        self.momenta = np.array(
            [assemble(geometry.weighted(ufl.dot(each, v) * dx)).dat[0].data_ro for each in fields]
        )
        self._inertia = np.array([self.mean_motion(mode) for mode in self.modes])
        if self.modes:
            shifts = map(Constant, np.eye(mesh.geometric_dimension))
            self._unit_motion = sum(abs(_displaced(Z, each).dat[0].data_ro) for each in shifts)

    def _clamped_pieces(self, V: Space, supports: Sequence[Support]) -> np.ndarray:
        """Whether each piece has a facet whose vertices are all held in all directions."""
        mesh, clamping = self._pieces.mesh, []
        for condition, held in supports:
            if not condition.moves_as_one:
                facets = Facets.tagged(mesh, condition.tags(mesh))
                is_fixed = held[facets.cells.vertex_nodes(V)].all(axis=2).sum(axis=1)
                clamping.append(self._pieces.total(is_fixed >= facets.cells.dim, facets) > 0)
        return np.any([np.zeros(self._pieces.count, dtype=bool), *clamping], axis=0)

    def have_springs_changed(self) -> bool:
        """Say whether the terms that these motions were found for have taken new values."""
        return self._springs is not None and self._springs.changed()

    def mean_motion(self, state: Function) -> np.ndarray:
        """The integral of the displacement against each mode."""
        return state.comm.allreduce(self.momenta @ state.dat[0].data_ro)

    def restore(self, state: Function, mean_motion: np.ndarray) -> None:
        """Move a state rigidly until it has a given `mean_motion`."""
        amounts = np.linalg.solve(self._inertia, mean_motion - self.mean_motion(state))
        for amount, mode in zip(amounts, self.modes, strict=True):
            add_multiple(state, amount, mode)

    def check(self, loads: Cofunction) -> None:
        """Raise an error unless the loads do no work in any of the modes."""
        comm, forces = loads.function_space().comm, loads.dat[0].data_ro
        motions = [mode.dat[0].data_ro for mode in self.modes]
        # A load at right angles to a mode does a work that is all rounding.
        rounding = 1e-3 * (abs(forces) * self._unit_motion).max(initial=0)
        sums = [[forces @ motion, abs(forces) @ abs(motion) + rounding] for motion in motions]
        ends = np.cumsum([len(basis) for basis in self._bases])
        parts = np.split(comm.allreduce(np.array(sums)), ends[:-1])
        for basis, part in zip(self._bases, parts, strict=True):
            net, gross = part.T
            allowed = BALANCED * gross.max()
            if abs(net).max() > allowed:
                unbalanced = np.tensordot(net, basis, 1)
                raise self._imbalance(np.where(abs(unbalanced) < 1e-3 * allowed, 0, unbalanced))

    def _imbalance(self, unbalanced: np.ndarray) -> InputError:
        piece = int(abs(unbalanced).max(axis=1).argmax())
        centre, size = self._free.centres[piece], self._free.sizes[piece]
        force, moment = np.split(unbalanced[piece], [len(centre)])
        turning = " along the axis"
        if len(moment):
            turning = (
                f" and a net moment of {_listed(moment * size)} about the point {_listed(centre)}"
            )
        return InputError(
            f"The loads have a net force of {_listed(force)}{turning}, and nothing holds the "
            "rigid motion that they drive. Balance the loads, or support "
            f"{self._pieces.describe(piece)} with a Displacement or Roller condition."
        )


def _displaced(Z: Space, displacement: ufl.core.expr.Expr) -> Function:
    state = Function(Z)
    interpolate_displacement(state.subfunctions[0], displacement)
    return state


def _listed(numbers: np.ndarray) -> str:
    text = ", ".join(f"{number + 0.0:.6g}" for number in numbers)
    return f"({text})" if len(numbers) > 1 else text
