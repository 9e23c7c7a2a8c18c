"""The rules by which one field follows others, with their derivatives.

A change of a field, and a weight on it, are both arrays of its owned coefficients.
"""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import ufl
from firedrake import INC, Cofunction, Function, TestFunction
from firedrake.assemble import get_assembler
from scipy.sparse import csr_array
from ufl.algorithms import expand_derivatives

from firedrake_biot.model.spaces import Space
from firedrake_biot.simulation.constraints.arithmetic import coefficients_of, fill

# These kernels run once or twice a step, so optimising them would never pay.
_COMPILER = {"mode": "vanilla"}


class Scratch:
    """Fields that all rules share, one of each space for each role."""

    def __init__(self) -> None:
        self._fields: dict[tuple[str, Space], Function] = {}
        self._results: dict[Space, Cofunction] = {}

    def field(self, role: str, space: Space) -> Function:
        """Return the field for a role."""
        space = whole_space(space)
        if (role, space) not in self._fields:
            self._fields[role, space] = Function(space)
        return self._fields[role, space]

    def assembler(self, form: ufl.Form) -> Callable[[], np.ndarray] | None:
        """Return what assembles a linear form, or None if it is zero."""
        if (form := expand_derivatives(form)).empty():
            return None
        space = form.arguments()[0].function_space()
        if space not in self._results:
            self._results[space] = Cofunction(space.dual())
        assembler, result = (
            get_assembler(form, form_compiler_parameters=_COMPILER),
            self._results[space],
        )
        return lambda: coefficients_of(assembler.assemble(tensor=result))

    def with_halo(self, space: Space, values: np.ndarray) -> np.ndarray:
        """Add the halo to some owned coefficients."""
        field = self.field("exchange", space)
        fill(field, values)
        return field.dat.data_ro_with_halos.flatten()

    def summed(self, space: Space, values: np.ndarray) -> np.ndarray:
        """Add up what the ranks give to each coefficient, their halos included."""
        field = self.field("exchange", space)
        local = field.dat.data_wo_with_halos
        local[...] = values.reshape(local.shape)
        field.dat.local_to_global_begin(INC)
        field.dat.local_to_global_end(INC)
        return coefficients_of(field)


def whole_space(space: Space) -> Space:
    """A space on its own, if it was a part of a mixed one."""
    return space if space.index is None else space.collapse()


class Rule:
    """One term of a field. A derivative that is zero by its very form is None.

    This base serves rules that are linear in a single input.
    """

    inputs: list[Function]
    needs_values = False
    """Whether its derivatives depend on the values of its inputs."""

    def value(self) -> np.ndarray | None:
        """The term itself."""
        return self.push(self.inputs[0], coefficients_of(self.inputs[0]))

    def push(self, source: Function, change: np.ndarray) -> np.ndarray | None:
        """The change of the term for that of one input."""
        raise NotImplementedError

    def pull(self, source: Function, weight: np.ndarray) -> np.ndarray | None:
        """The transpose of `push`."""
        raise NotImplementedError

    def bend(
        self, source: Function, weight: np.ndarray, other: Function, change: np.ndarray
    ) -> np.ndarray | None:
        """The change of `pull` for that of any input."""
        return None


Quantity = list[Rule]
"""The sum of some terms."""


class Formula(Rule):
    """An assembled linear form, times a number or one for each coefficient."""

    needs_values = True

    def __init__(self, scratch: Scratch, form: ufl.Form, scale: np.ndarray | float = 1.0) -> None:
        self._scratch, self._form, self._scale = scratch, form, scale
        self.inputs = list(form.coefficients())
        self._weight = scratch.field("weight", form.arguments()[0].function_space())
        self._assemblers: dict[tuple[Any, Any], Callable[[], np.ndarray] | None] = {}

    def value(self) -> np.ndarray | None:
        return self._scaled(self._assemble(None, None))

    def push(self, source: Function, change: np.ndarray) -> np.ndarray | None:
        fill(self._direction(source), change)
        return self._scaled(self._assemble(source, None))

    def pull(self, source: Function, weight: np.ndarray) -> np.ndarray | None:
        fill(self._weight, self._scale * weight)
        return self._assemble(None, source)

    def bend(
        self, source: Function, weight: np.ndarray, other: Function, change: np.ndarray
    ) -> np.ndarray | None:
        fill(self._weight, self._scale * weight)
        fill(self._direction(other), change)
        return self._assemble(other, source)

    def _scaled(self, values: np.ndarray | None) -> np.ndarray | None:
        return None if values is None else self._scale * values

    def _direction(self, source: Function) -> Function:
        return self._scratch.field("direction", source.function_space())

    def _assemble(self, changed: Function | None, tested: Function | None) -> np.ndarray | None:
        """Differentiate along one input's direction, and then under the weight by another."""
        if (changed, tested) not in self._assemblers:
            form = self._form
            if changed is not None:
                form = expand_derivatives(ufl.derivative(form, changed, self._direction(changed)))
            if tested is not None and not form.empty():
                weighted = ufl.replace(form, {form.arguments()[0]: self._weight})
                test = TestFunction(whole_space(tested.function_space()))
                form = ufl.derivative(weighted, tested, test)
            self._assemblers[changed, tested] = self._scratch.assembler(form)
        assembler = self._assemblers[changed, tested]
        return None if assembler is None else assembler()


class Copy(Rule):
    """A field times a number or one for each coefficient, cut or padded to some `size`.

    The displacement comes first in a state, so this also puts it into one, or takes it out.
    """

    def __init__(
        self, source: Function, factor: np.ndarray | float = 1.0, size: int | None = None
    ) -> None:
        self.inputs, self._factor, self._size = [source], factor, size

    def push(self, source: Function, change: np.ndarray) -> np.ndarray:
        return _resized(self._factor * change, len(change) if self._size is None else self._size)

    def pull(self, source: Function, weight: np.ndarray) -> np.ndarray:
        return self._factor * _resized(weight, source.dof_dset.layout_vec.local_size)


def _resized(values: np.ndarray, size: int) -> np.ndarray:
    return np.pad(values[:size], (0, max(size - len(values), 0)))


class Sparse(Rule):
    """The sum over the ranks of a matrix times a field, with the halos of both.

    Without a `target` space, the result is some numbers that all ranks have.
    """

    def __init__(
        self, scratch: Scratch, source: Function, matrix: csr_array, target: Space | None = None
    ) -> None:
        self.inputs, self._scratch, self._matrix, self._target = [source], scratch, matrix, target

    def push(self, source: Function, change: np.ndarray) -> np.ndarray:
        product = self._matrix @ self._scratch.with_halo(source.function_space(), change)
        if self._target is None:
            return source.comm.allreduce(product)
        return self._scratch.summed(self._target, product)

    def pull(self, source: Function, weight: np.ndarray) -> np.ndarray:
        if self._target is not None:
            weight = self._scratch.with_halo(self._target, weight)
        return self._scratch.summed(source.function_space(), self._matrix.T @ weight)


class Refusal(Rule):
    """A dependence that has no derivative, whenever it `applies`."""

    def __init__(
        self, inputs: Iterable[Function], message: str, applies: Callable[[], bool] = lambda: True
    ) -> None:
        self.inputs, self.message, self.applies = list(inputs), message, applies
