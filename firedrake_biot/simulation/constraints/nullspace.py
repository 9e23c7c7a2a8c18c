"""Changes of the state that nothing resists: each piece's rigid motions and uniform pressure."""

from collections.abc import Sequence

import numpy as np
import ufl
from firedrake import (
    Cofunction,
    Constant,
    Function,
    MixedVectorSpaceBasis,
    TestFunctions,
    VectorSpaceBasis,
    assemble,
)
from scipy.linalg import block_diag, null_space, orth

from firedrake_biot.errors import InputError
from firedrake_biot.model.cells import Facets
from firedrake_biot.model.conditions import Displacement, NormalDisplacement, RigidPlate
from firedrake_biot.model.pieces import Pieces
from firedrake_biot.model.problem import BiotProblem
from firedrake_biot.model.spaces import Space, interpolate_displacement
from firedrake_biot.simulation.constraints.free_motions import FreeMotions

BALANCED = 1e-6
"""Data balance if what is left over is this fraction of them. Quadrature leaves about as much."""


def pairing(dual: Cofunction, field: Function) -> float:
    """Apply an assembled linear form to a Function."""
    with dual.dat.vec_ro as left, field.dat.vec_ro as right:
        return left.dot(right)


class RigidMotions:
    """The rigid motions that the conditions of a problem allow to the pieces of its mesh.

    Attributes
    ----------
    modes
        A basis of them, as states.
    past_plates
        A basis of those that move no rigid plate.
    """

    def __init__(self, problem: BiotProblem, Z: Space) -> None:
        self.modes: list[Function] = []
        self.past_plates: list[Function] = []
        mesh, self._pieces = problem.mesh, Pieces(problem.mesh)
        clamped = self._pieces.reached_by(
            condition.tags(mesh) for condition in problem.bcs if isinstance(condition, Displacement)
        )
        if clamped.all():
            return
        self._free = free = FreeMotions(problem, self._pieces, clamped)
        self._bases = free.find(moving_plates=True)
        fields = [free.field(motion) for basis in self._bases for motion in basis]
        self.modes = self.past_plates = [_displaced(Z, field) for field in fields]
        if any(isinstance(condition, RigidPlate) for condition in problem.bcs):
            motions = [motion for basis in free.find(moving_plates=False) for motion in basis]
            self.past_plates = [_displaced(Z, free.field(motion)) for motion in motions]
        v, dx = TestFunctions(Z)[0], ufl.dx(domain=mesh, degree=mesh.geometric_dimension + 1)
        self._momenta = np.array(
            [assemble(ufl.dot(field, v) * dx).dat[0].data_ro for field in fields]
        )
        self._inertia = np.array([self.mean_motion(mode) for mode in self.modes])
        if self.modes:
            shifts = map(Constant, np.eye(mesh.geometric_dimension))
            self._unit_motion = sum(abs(_displaced(Z, each).dat[0].data_ro) for each in shifts)

    def mean_motion(self, state: Function) -> np.ndarray:
        """The integral of the displacement against each mode."""
        return state.comm.allreduce(self._momenta @ state.dat[0].data_ro)

    def restore(self, state: Function, mean_motion: np.ndarray) -> None:
        """Move a state rigidly until it has a given `mean_motion`."""
        amounts = np.linalg.solve(self._inertia, mean_motion - self.mean_motion(state))
        for amount, mode in zip(amounts, self.modes, strict=True):
            add(state, amount, mode)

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
            net, allowed = part[:, 0], BALANCED * part[:, 1].max()
            if abs(net).max() > allowed:
                unbalanced = np.tensordot(net, basis, 1)
                raise self._imbalance(np.where(abs(unbalanced) < 1e-3 * allowed, 0, unbalanced))

    def _imbalance(self, unbalanced: np.ndarray) -> InputError:
        piece = int(abs(unbalanced).max(axis=1).argmax())
        centre, size = self._free.centres[piece], self._free.sizes[piece]
        force, moment = np.split(unbalanced[piece], [len(centre)])
        return InputError(
            f"The loads have a net force of {_listed(force)} and a net moment of "
            f"{_listed(moment * size)} about the point {_listed(centre)}, and nothing holds the "
            "rigid motion that they drive. Balance the loads, or support "
            f"{self._pieces.describe(piece)} with a Displacement or Roller condition."
        )


class PressureModes:
    """Pressures that move no solid and no fluid, in sealed, confined pieces with no storage.

    Attributes
    ----------
    modes
        That of each such piece, as a state.
    on_plates
        A basis of the sums of them that the forces on the rigid plates decide. The rest float.
    """

    def __init__(
        self, problem: BiotProblem, Z: Space, shape: np.ndarray, stresses: np.ndarray
    ) -> None:
        """`shape` is the sum of the modes, and `stresses` what it exerts on each piece's walls."""
        mesh, self._shape = problem.mesh, shape
        self._pieces = pieces = Pieces(mesh)
        self._volumes = assemble(TestFunctions(Z)[2] * ufl.dx).dat[2].data_ro
        self._amounts = pieces.total(self._volumes * shape)
        forces = np.reshape(
            [pieces.areas(each.tags(mesh)) for each in problem.bcs if isinstance(each, RigidPlate)],
            (-1, pieces.count),
        ) * np.where(self._amounts > 0, stresses, 0)
        loading = np.flatnonzero(forces.any(axis=0))
        alone = np.setdiff1d(np.flatnonzero(self._amounts), loading)
        # Each sum of modes is a row of weights, one for each piece.
        units = np.equal.outer(np.r_[alone, loading], np.arange(pieces.count)).astype(float)
        decided, self._floating = units[:0], units
        if len(loading):
            decided = orth(forces[:, loading].T, 1e-10).T @ units[len(alone) :]
            floating = block_diag(np.eye(len(alone)), null_space(forces[:, loading], 1e-10).T)
            decided, self._floating = mesh.comm.bcast((decided, floating @ units))
        self.modes = [self._add(Function(Z), weights) for weights in units]
        self.on_plates = [self._add(Function(Z), weights) for weights in decided]

    @classmethod
    def find(cls, problem: BiotProblem, Z: Space, undrained: bool) -> "PressureModes | None":
        """Return the modes of the present material, if it has any."""
        material, pieces = problem.medium.arrays(), Pieces(problem.mesh)
        owned = slice(problem.mesh.cell_set.size)
        found = np.ones(pieces.count, dtype=bool) if undrained else sealed_pieces(problem)
        if found.any():
            found &= pieces.total(material.storage[owned] > 0) == 0
        if not found.any():
            return None
        alpha = material.alpha[owned]
        least, most = pieces.extremes(alpha)
        if undrained and not least[found].all():
            raise InputError(
                "Where biot_coefficient is 0 and biot_modulus is infinite, the undrained pressure "
                "has no value. Take a step that is not zero, or give a finite biot_modulus."
            )
        is_even = undrained | (most - least < 1e-12 * most)
        found &= (most == 0) | (is_even & _confined_pieces(problem))
        if not found.any():
            return None
        shape = found[pieces.of_cell].astype(float)
        if undrained:
            np.divide(most[pieces.of_cell], alpha, out=shape, where=shape > 0)
        return cls(problem, Z, shape, most)

    @property
    def floats(self) -> bool:
        """Whether there is a sum of the modes that nothing decides."""
        return len(self._floating) > 0

    def mean_pressure(self, state: Function) -> np.ndarray:
        """The integral of the pressure, with the weights of each floating sum."""
        return self._floating @ self._pieces.total(self._volumes * state.dat[2].data_ro)

    def restore(self, state: Function, mean_pressure: np.ndarray) -> None:
        """Add floating sums to a state until it has a given `mean_pressure`."""
        gram = (self._floating * self._amounts) @ self._floating.T
        amounts = np.linalg.solve(gram, mean_pressure - self.mean_pressure(state))
        self._add(state, amounts @ self._floating)

    def check(self, residual: Cofunction, trial: Function, dt: float) -> None:
        """Raise an error if fluid has nowhere to go.

        `residual` is that of `trial`, a state that meets the boundary conditions.
        """
        pieces, gains = self._pieces, residual.dat[2].data_ro * self._shape
        rounding = 1e-14 * trial.comm.allreduce(abs(trial.dat[0].data_ro).sum())
        net, gross = pieces.total(gains), pieces.total(abs(gains))
        for weights in self._floating:
            if abs(weights @ net) > BALANCED * abs(weights) @ gross + rounding:
                piece = int(abs(weights * net).argmax())
                rate = f" (a rate of {net[piece] / dt:.6g})" if dt else ""
                raise InputError(
                    f"Sources and boundaries give a net inflow of {net[piece]:.6g}{rate} in this "
                    f"step, and nothing takes the fluid: {pieces.describe(piece)} is confined, "
                    "cannot drain, and has no storage. Balance the inflow, drain or free a "
                    "boundary, or give a finite biot_modulus."
                )

    def _add(self, state: Function, weights: np.ndarray) -> Function:
        state.dat[2].data[:] += weights[self._pieces.of_cell] * self._shape
        return state


def sealed_pieces(problem: BiotProblem) -> np.ndarray:
    """Say of each piece of the mesh whether no condition lets the pressure drive fluid out."""
    mesh = problem.mesh
    return ~Pieces(mesh).reached_by(each.tags(mesh) for each in problem.bcs if each.drains)


def add(state: Function | Cofunction, amount: float, mode: Function | Cofunction) -> None:
    """Add a multiple of one state, or residual, to another."""
    with state.dat.vec as target, mode.dat.vec_ro as source:
        target.axpy(amount, source)


def solver_basis(
    Z: Space, rigid: Sequence[Function], pressure: PressureModes | None
) -> MixedVectorSpaceBasis | None:
    """Return the null space as Firedrake's solvers take it."""
    if not rigid and pressure is None:
        return None
    bases = list(Z)
    for field, modes in [(0, rigid), (2, [] if pressure is None else pressure.modes)]:
        if modes:
            vectors = [mode.subfunctions[field].copy(deepcopy=True) for mode in modes]
            bases[field] = VectorSpaceBasis(vectors, comm=Z.comm)
            bases[field].orthonormalize()
    return MixedVectorSpaceBasis(Z, bases)


def _confined_pieces(problem: BiotProblem) -> np.ndarray:
    mesh, pieces = problem.mesh, Pieces(problem.mesh)
    boundary = Facets(mesh, "on_boundary")
    is_free = np.ones(len(boundary.keys), dtype=bool)
    for condition in problem.bcs:
        if isinstance(condition, Displacement | NormalDisplacement | RigidPlate):
            is_free &= ~np.isin(boundary.keys, Facets(mesh, condition.tags(mesh)).keys)
    return pieces.total(is_free, boundary) == 0


def _displaced(Z: Space, displacement: ufl.core.expr.Expr) -> Function:
    state = Function(Z)
    interpolate_displacement(state.subfunctions[0], displacement)
    return state


def _listed(numbers: np.ndarray) -> str:
    text = ", ".join(f"{number + 0.0:.6g}" for number in numbers)
    return f"({text})" if len(numbers) > 1 else text
