"""The pressures in the bores whose rates are given."""

from collections.abc import Callable, Iterator

import numpy as np
from firedrake import Function
from mpi4py import MPI

from firedrake_biot.model.bores import Bores


class Heads:
    """Those pressures, as `HeldUnknowns`."""

    def __init__(self, bores: Bores, state: Function) -> None:
        self._bores, self._pressures = bores, state.subfunctions[2]

    def hold(self) -> None:
        self._held = {
            each: each.pressure(self._pressures) for each in self._bores.completions.values()
        }
        self._bores.hold(self._held)

    def imbalance(self) -> np.ndarray:
        return np.array(
            [each.excess(self._pressures, self._held[each]) for each in self._bores.with_rates()]
        )

    def disturbances(self, solve: Callable[[], None]) -> Iterator[None]:
        held, largest = self._held, abs(self._pressures.dat.data_ro).max(initial=0)
        largest = max(self._pressures.comm.allreduce(largest, MPI.MAX), *map(abs, held.values()))
        for each in self._bores.with_rates():
            self._held = held | {each: held[each] + 100 * (largest or 1)}
            self._bores.hold(self._held)
            solve()
            yield
        self._held = held
        self._bores.hold(held)
