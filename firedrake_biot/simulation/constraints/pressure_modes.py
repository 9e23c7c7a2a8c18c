"""The uniform pressures that nothing resists, and how a step leaves them alone."""

from collections.abc import Sequence

import numpy as np
from firedrake import Cofunction, Function
from scipy.linalg import block_diag, null_space, orth

from firedrake_biot.errors import InputError
from firedrake_biot.model.cells import Facets
from firedrake_biot.model.pieces import Pieces
from firedrake_biot.model.problem import BiotProblem
from firedrake_biot.model.spaces import Space
from firedrake_biot.simulation.constraints.arithmetic import BALANCED
from firedrake_biot.simulation.constraints.supports import Support


class PressureModes:
    """Pressures that move no solid and no fluid, in sealed, confined pieces with no storage.

    Attributes
    ----------
    modes
        That of each such piece, as a state.
    on_plates, floating
        A basis of the sums of them that the forces on the rigid plates decide, and of the rest.
    """

    def __init__(
        self, problem: BiotProblem, Z: Space, shape: np.ndarray, stresses: np.ndarray
    ) -> None:
        """`shape` is the sum of the modes, and `stresses` what it exerts on each piece's walls."""
        mesh, self._shape = problem.mesh, shape
        self._pieces = pieces = problem.medium.fluid_pieces
        self._volumes = problem.geometry.cells().volumes
        self._amounts = pieces.total(self._volumes * shape)
        areas = [pieces.total(each.areas, each) for each in _plates(problem)]
        forces = np.reshape(areas, (-1, pieces.count)) * np.where(self._amounts > 0, stresses, 0)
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
        self.floating = [self._add(Function(Z), weights) for weights in self._floating]

    @classmethod
    def find(
        cls, problem: BiotProblem, Z: Space, supports: Sequence[Support], undrained: bool
    ) -> "PressureModes | None":
        """Return the modes of the present material, if it has any."""
        material, pieces = problem.medium.arrays(), problem.medium.fluid_pieces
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
        found &= (most == 0) | (is_even & _confined_pieces(problem, Z.sub(0), supports, found))
        if not undrained and (bored := found & bored_pieces(problem, with_rates=True)).any():
            # A bore's head sets the pressure, but then only a plate's force can set that head.
            if (bored & ~pieces.reached_by(_plates(problem))).any():
                raise _needs_storage("has only bores whose rates are given")
            found &= ~bored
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

    def mean_weights(self) -> np.ndarray:
        """For each floating sum, what `mean_pressure` multiplies the owned pressures by."""
        return self._floating[:, self._pieces.of_cell] * self._volumes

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
    """Say of each of the `fluid_pieces` whether nothing lets the pressure drive fluid out."""
    mesh, pieces = problem.mesh, problem.medium.fluid_pieces
    outlets = (problem.wet_facets(each.tags(mesh)) for each in problem.bcs if each.drains)
    sealed = ~pieces.reached_by(outlets) & ~bored_pieces(problem, with_rates=False)
    sealed[-1] &= not problem.medium.has_solid
    return sealed


def bored_pieces(problem: BiotProblem, with_rates: bool) -> np.ndarray:
    """Say of each of the `fluid_pieces` whether it has a bore with a given rate, or pressure."""
    pieces, is_bored = problem.medium.fluid_pieces, np.zeros(problem.mesh.cell_set.size)
    if problem.bores is None:
        return np.zeros(pieces.count, dtype=bool)
    for bore, completion in problem.bores.completions.items():
        is_bored[completion.cells.indices] += (bore.rate is not None) == with_rates
    return pieces.total(is_bored) > 0


def _plates(problem: BiotProblem) -> list[Facets]:
    tags = (each.tags(problem.mesh) for each in problem.bcs if each.moves_as_one)
    return list(map(problem.geometry.facets, tags))


def _confined_pieces(
    problem: BiotProblem, V: Space, supports: Sequence[Support], stiff: np.ndarray
) -> np.ndarray:
    """Say of each piece whether all its walls are held, for those whose fluid is `stiff`."""
    pieces, walls = problem.medium.fluid_pieces, problem.geometry.facets("on_boundary")
    held = np.any([np.zeros(V.node_count, dtype=bool), *(each.held for each in supports)], axis=0)
    confined = stiff & (pieces.total(~held[walls.nodes(V)], walls) == 0)
    if problem.medium.has_solid:  # a piece that touches one can push it away
        whole = Pieces(problem.mesh)
        has_solid = whole.total(~problem.medium.is_porous[: len(whole.of_cell)]) > 0
        confined &= pieces.total(has_solid[whole.of_cell]) == 0
    # With either of these a uniform pressure meets next to no resistance, but not none.
    if confined.any() and problem.medium.properties["biot_coefficient"].ufl_shape:
        raise _needs_storage("has a tensor biot_coefficient")
    if problem.geometry.is_axisymmetric:
        slides = ~(held[walls.cells.vertex_nodes(V)].all(axis=2) | ~walls.is_corner).all(axis=1)
        is_aslant = abs(walls.normals).min(axis=1, initial=1) > 1e-8
        if (confined & (pieces.total(slides & is_aslant, walls) > 0)).any():
            raise _needs_storage("slides on a wall that is neither level nor upright")
    return confined


def _needs_storage(cause: str) -> InputError:
    return InputError(
        f"The body is confined, cannot drain, has no storage and {cause}, so its pressure cannot "
        "be found. Give a finite biot_modulus, or drain or free a boundary."
    )
