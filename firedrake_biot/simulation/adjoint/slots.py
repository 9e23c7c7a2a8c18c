"""The fields through which a solver's states pass, on the tape and in the forms of derivatives."""

from functools import cached_property
from itertools import zip_longest

from firedrake import Function

from firedrake_biot.simulation.results.kept_stress import KeptStress
from firedrake_biot.simulation.results.response import Memory
from firedrake_biot.simulation.results.state import State


class Slots:
    """A solver makes a new `KeptStress` or `Memory` whenever one changes. These stay.

    Attributes
    ----------
    now, before
        The three fields of the state, and of that at the start of a step.
    """

    def __init__(self, state: State, previous: Function) -> None:
        self._state, self._mesh = state, state.problem.mesh
        self.now, self.before = state.unknowns.subfunctions, previous.subfunctions
        self.stage = Function(previous.function_space())
        self.kept = KeptStress.zero(self._mesh)

    @cached_property
    def memory(self) -> Memory:
        """That of nonlinear materials."""
        return Memory.blank(self._mesh)

    def of_past(self, has_kept: bool) -> list[Function]:
        """Those beside the state that a call reads. A nonlinear law reads a kept stress of zero."""
        is_linear = self._state.response is None
        kept = self.kept.functions.values() if has_kept or not is_linear else ()
        return [*kept, *(() if is_linear else self.memory.functions.values())]

    def read_past(self) -> None:
        """Take on the values that the state has."""
        state = self._state
        slots, sources = self.of_past(state.kept is not None), state.past_functions()
        for slot, source in zip_longest(reversed(slots), reversed(sources)):
            slot.dat.data_wo[:] = 0 if source is None else source.dat.data_ro

    def write_past(self, has_kept: bool) -> None:
        """Give the state copies of them."""
        state = self._state
        state.kept = self.kept.copy() if has_kept else None
        if state.response is not None:
            state.memory = self.memory.copy()
