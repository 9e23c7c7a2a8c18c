"""Changes of the state that nothing resists: rigid motions, and a uniform pressure."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np
import ufl
from firedrake import (
    Cofunction,
    Constant,
    Function,
    MixedVectorSpaceBasis,
    SpatialCoordinate,
    TestFunctions,
    VectorSpaceBasis,
    assemble,
)
from mpi4py import MPI

from firedrake_biot.errors import InputError
from firedrake_biot.model.conditions import (
    Displacement,
    NormalDisplacement,
    RigidPlate,
    TangentialDisplacement,
)
from firedrake_biot.model.geometry import Facets, bounding_box, diameter
from firedrake_biot.model.problem import BiotProblem
from firedrake_biot.model.spaces import Space, interpolate_displacement, mesh_of

BALANCED = 1e-6
"""Data balance if what is left over is this fraction of them. Quadrature leaves about as much."""


def pairing(dual: Cofunction, field: Function) -> float:
    """Apply an assembled linear form to a Function."""
    with dual.dat.vec_ro as left, field.dat.vec_ro as right:
        return left.dot(right)


class RigidMotions:
    """The rigid motions that the conditions of a problem allow.

    A motion is a translation, then a rotation about the centre times the size of the body.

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
        if any(isinstance(condition, Displacement) for condition in problem.bcs):
            return
        self._Z, self._size = Z, diameter(problem.mesh)
        self._centre = np.mean(bounding_box(problem.mesh), axis=0)
        dim = len(self._centre)
        self._spins = _spins(dim) / self._size
        self._free = self._unresisted(problem, moving_plates=True)
        self.modes = [self._as_state(motion) for motion in self._free]
        self.past_plates = [
            self._as_state(motion) for motion in self._unresisted(problem, moving_plates=False)
        ]
        v, dx = TestFunctions(Z)[0], ufl.dx(domain=problem.mesh, degree=dim + 1)
        self._momenta = [assemble(ufl.dot(self._field(each), v) * dx) for each in self._free]
        self._inertia = np.array([self.mean_motion(mode) for mode in self.modes])

    def _unresisted(self, problem: BiotProblem, moving_plates: bool) -> np.ndarray:
        """Return an orthonormal basis of motions, one in each row."""
        mesh, dim = problem.mesh, len(self._centre)
        gram = np.zeros((dim + len(self._spins),) * 2)
        for condition in problem.bcs:
            if not isinstance(condition, NormalDisplacement | RigidPlate | TangentialDisplacement):
                continue
            facets = Facets(mesh, condition.tags(mesh))
            turned = np.einsum("mij,fj->fmi", self._spins, facets.centres - self._centre)
            moved = np.hstack([np.broadcast_to(np.eye(dim), (len(turned), dim, dim)), turned])
            resisted = moved @ facets.normals[:, :, None]
            if isinstance(condition, TangentialDisplacement):
                resisted = moved - resisted * facets.normals[:, None]
            weights = (facets.areas / facets.total(facets.areas))[:, None, None]
            if isinstance(condition, RigidPlate) and moving_plates:
                resisted = resisted - facets.total(weights * resisted)
            gram += facets.total(weights * resisted @ resisted.swapaxes(1, 2))
        resistances, motions = mesh.comm.bcast(tuple(np.linalg.eigh(gram)))
        return motions.T[resistances < 1e-14]

    def _field(self, motion: np.ndarray) -> ufl.core.expr.Expr:
        dim, x = len(self._centre), SpatialCoordinate(mesh_of(self._Z))
        spin = Constant(np.tensordot(motion[dim:], self._spins, 1))
        return Constant(motion[:dim]) + spin * (x - Constant(self._centre))

    def _as_state(self, motion: np.ndarray) -> Function:
        state = Function(self._Z)
        interpolate_displacement(state.subfunctions[0], self._field(motion))
        return state

    def mean_motion(self, state: Function) -> np.ndarray:
        """The integral of the displacement against each mode."""
        return np.array([pairing(momentum, state) for momentum in self._momenta])

    def restore(self, state: Function, mean_motion: np.ndarray) -> None:
        """Move a state rigidly until it has a given `mean_motion`."""
        amounts = np.linalg.solve(self._inertia, mean_motion - self.mean_motion(state))
        for amount, mode in zip(amounts, self.modes, strict=True):
            add(state, amount, mode)

    def check(self, loads: Cofunction) -> None:
        """Raise an error unless the loads do no work in any of the modes."""
        comm, forces = loads.function_space().comm, loads.dat[0].data_ro
        works = [forces * mode.dat[0].data_ro for mode in self.modes]
        net = comm.allreduce(np.array([work.sum() for work in works]))
        gross = comm.allreduce(np.array([abs(work).sum() for work in works])).max()
        if not abs(net).max() > BALANCED * gross:
            return
        unbalanced, dim = net @ self._free, len(self._centre)
        unbalanced[abs(unbalanced) < 1e-3 * BALANCED * gross] = 0
        raise InputError(
            f"The loads have a net force of {_listed(unbalanced[:dim])} and a net moment of "
            f"{_listed(unbalanced[dim:] * self._size)} about the point {_listed(self._centre)}, "
            "and nothing holds the rigid motion that they drive. Balance the loads, or support the "
            "body with a Displacement or Roller condition."
        )


class PressureMode:
    """A pressure that moves no solid and no fluid, in a sealed, confined body with no storage.

    Attributes
    ----------
    state
        The mode.
    loads_plates
        Whether it presses on a rigid plate, whose force then decides it.
    """

    def __init__(self, state: Function, loads_plates: bool) -> None:
        self.state, self.loads_plates = state, loads_plates
        self._volumes = assemble(TestFunctions(state.function_space())[2] * ufl.dx)

    @classmethod
    def find(cls, problem: BiotProblem, Z: Space, undrained: bool) -> "PressureMode | None":
        """Return the mode of the present material, if it has one."""
        mesh, coefficients = problem.mesh, problem.medium.arrays()
        comm, alpha = mesh.comm, coefficients.alpha[: mesh.cell_set.size]
        if not (undrained or problem.is_sealed):
            return None
        if comm.allreduce(coefficients.storage.any(), MPI.LOR):
            return None
        least = comm.allreduce(alpha.min(initial=np.inf), MPI.MIN)
        most = comm.allreduce(alpha.max(initial=0), MPI.MAX)
        if undrained and least == 0:
            raise InputError(
                "Where biot_coefficient is 0 and biot_modulus is infinite, the undrained pressure "
                "has no value. Take a step that is not zero, or give a finite biot_modulus."
            )
        if most > 0 and not (_is_confined(problem) and (undrained or most - least < 1e-12 * most)):
            return None
        state = Function(Z)
        state.dat[2].data_wo[:] = most / alpha if undrained else 1
        has_plates = any(isinstance(condition, RigidPlate) for condition in problem.bcs)
        return cls(state, loads_plates=has_plates and most > 0)

    def mean_pressure(self, state: Function) -> float:
        """The amount of the mode that has the same mean pressure as a state."""
        return pairing(self._volumes, state) / pairing(self._volumes, self.state)

    def restore(self, state: Function, mean_pressure: float) -> None:
        """Add the mode to a state until it has a given `mean_pressure`."""
        add(state, mean_pressure - self.mean_pressure(state), self.state)

    def check(self, residual: Cofunction, trial: Function, dt: float) -> None:
        """Raise an error if fluid has nowhere to go.

        `residual` is that of `trial`, a state that meets the boundary conditions.
        """
        gains = residual.dat[2].data_ro * self.state.dat[2].data_ro
        rounding = 1e-14 * abs(trial.dat[0].data_ro).sum()
        net, allowed = trial.comm.allreduce(
            np.array([gains.sum(), BALANCED * abs(gains).sum() + rounding])
        )
        if abs(net) > allowed:
            rate = f" (a rate of {net / dt:.6g})" if dt else ""
            raise InputError(
                f"Sources and boundaries give a net inflow of {net:.6g}{rate} in this step, and "
                "nothing takes the fluid: the body is confined, cannot drain, and has no storage. "
                "Balance the inflow, drain or free a boundary, or give a finite biot_modulus."
            )


def add(state: Function | Cofunction, amount: float, mode: Function | Cofunction) -> None:
    """Add a multiple of one state, or residual, to another."""
    with state.dat.vec as target, mode.dat.vec_ro as source:
        target.axpy(amount, source)


def solver_basis(
    Z: Space, rigid: Sequence[Function], pressure: PressureMode | None
) -> MixedVectorSpaceBasis | None:
    """Return the null space as Firedrake's solvers take it."""
    if not rigid and pressure is None:
        return None
    bases = list(Z)
    for field, modes in [(0, rigid), (2, [] if pressure is None else [pressure.state])]:
        if modes:
            vectors = [mode.subfunctions[field].copy(deepcopy=True) for mode in modes]
            bases[field] = VectorSpaceBasis(vectors, comm=Z.comm)
            bases[field].orthonormalize()
    return MixedVectorSpaceBasis(Z, bases)


def _is_confined(problem: BiotProblem) -> bool:
    mesh = problem.mesh
    held = sum(
        len(Facets(mesh, condition.tags(mesh)).keys)
        for condition in problem.bcs
        if isinstance(condition, Displacement | NormalDisplacement | RigidPlate)
    )
    return mesh.comm.allreduce(len(Facets(mesh, "on_boundary").keys) - held) == 0


def _spins(dim: int) -> np.ndarray:
    """The matrices of unit rotations about the z axis, or about x, y and z."""
    spins = np.zeros((dim * (dim - 1) // 2, dim, dim))
    for spin, (i, j) in zip(spins[::-1], combinations(range(dim), 2), strict=True):
        spin[i, j], spin[j, i] = (-1) ** (j - i), -((-1) ** (j - i))
    return spins


def _listed(numbers: np.ndarray) -> str:
    text = ", ".join(f"{number + 0.0:.6g}" for number in numbers)
    return f"({text})" if len(numbers) > 1 else text
