"""The ways in which a state may change, as coordinates that have no units of their own."""

from collections.abc import Callable, Sequence

import numpy as np
from firedrake import Cofunction, Function
from mpi4py import MPI

from firedrake_biot.simulation.constraints.arithmetic import coefficients_of, fill
from firedrake_biot.simulation.constraints.pressure_modes import PressureModes


class Span:
    """An orthonormal basis, in `rows`, of some independent vectors that the ranks share."""

    def __init__(self, comm: MPI.Comm, vectors: Sequence[np.ndarray], size: int) -> None:
        self._comm, self.rows = comm, np.reshape(vectors, (len(vectors), size))
        for _ in range(2 if vectors else 0):  # the second pass mends the rounding of the first
            gram = comm.allreduce(self.rows @ self.rows.T)
            self.rows = np.linalg.solve(np.linalg.cholesky(gram), self.rows)

    def part(self, vector: np.ndarray, factors: np.ndarray | float = 1.0) -> np.ndarray | float:
        """The projection of a vector, with a factor for each row."""
        if not len(self.rows):
            return 0.0
        return (factors * self._comm.allreduce(self.rows @ vector)) @ self.rows


class Freedoms:
    """Coordinates in which a change and a residual both have the unit of a root of energy.

    They have an entry for each coefficient of the state. Those of fixed ones are zero, except that
    each plate's may move as one.

    Parameters
    ----------
    diagonal
        That of the operator, and for the pressure that of its Schur complement.
    plates, rigid
        The motions of the plates that their forces decide, and the free rigid motions, as states.
    """

    def __init__(
        self,
        state: Function,
        diagonal: np.ndarray,
        fixed_rows: np.ndarray,
        plates: Sequence[Function],
        rigid: Sequence[Function],
        pressure: PressureModes | None,
    ) -> None:
        comm, size = state.comm, len(diagonal)
        self._pressure = pressure if pressure is not None and pressure.floats else None
        self._roots = np.sqrt(np.where(diagonal > 0, diagonal, 1))
        self._plates = Span(comm, [coefficients_of(each) for each in plates], size)
        self._plate_weights = comm.allreduce(self._plates.rows**2 @ diagonal) ** -0.5
        self._roots[fixed_rows] = np.inf
        self._weights = 1 / self._roots
        self._roots[fixed_rows] = 0

        def scaled(modes: Sequence[Function]) -> Span:
            return Span(comm, [self._roots * coefficients_of(mode) for mode in modes], size)

        self._undecided = scaled([*rigid, *(() if pressure is None else pressure.floating)])
        self._levels = scaled(() if pressure is None else pressure.on_plates)

    def expand(self, coordinates: np.ndarray, change: Function) -> None:
        """Find the change of the state. It keeps any mean pressure that nothing decides."""
        fill(change, self.change_at(coordinates))
        if self._pressure is not None:
            self._pressure.restore(change, np.zeros(len(self._pressure.floating)))

    def coordinates_of(self, change: np.ndarray) -> np.ndarray:
        """The coordinates of the free part of a change of the state."""
        return self._roots * change + self._plates.part(change, 1 / self._plate_weights)

    def change_at(self, coordinates: np.ndarray) -> np.ndarray:
        """The inverse of that."""
        return self._weights * coordinates + self._plates.part(coordinates, self._plate_weights)

    def reduce(self, residual: Cofunction) -> np.ndarray:
        """The coordinates of a residual, but for the part that no change can remove."""
        coordinates = self.change_at(coefficients_of(residual))
        return coordinates - self._undecided.part(coordinates)

    def size_of(self, state: Function) -> float:
        """The norm of the coordinates of the free part of a state."""
        return state.comm.allreduce(np.square(self._roots * coefficients_of(state)).sum()) ** 0.5

    def precondition(
        self, residual: np.ndarray, solve: Callable[[np.ndarray], np.ndarray]
    ) -> np.ndarray:
        """Apply an approximate inverse that holds the plates. The Krylov method finds the rest."""
        held = self._roots * solve(self._roots * residual)
        return held + self._plates.part(residual) + self._levels.part(residual)
