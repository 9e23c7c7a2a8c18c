"""Permeabilities that follow the state of a cell."""

from collections.abc import Callable
from math import log
from typing import NamedTuple, TypeAlias, TypeGuard

import ufl
from ufl.core.expr import Expr

from firedrake_biot.model.ranges import checked
from firedrake_biot.model.values import Value, as_expression


class CellState(NamedTuple):
    """What a property may follow: the means over a cell, in UFL, with tension positive.

    Attributes
    ----------
    strain, effective_stress
        Both are 3 x 3, as `BiotSolver` gives them.
    """

    pressure: Expr
    strain: Expr
    effective_stress: Expr

    @property
    def volumetric_strain(self) -> Expr:
        """The trace of the strain."""
        return ufl.tr(self.strain)


StateFunction: TypeAlias = Callable[[CellState], Value]


def follows_state(value: object) -> TypeGuard[StateFunction]:
    """Say whether a property is a function of a `CellState`. UFL's values can be called too."""
    return callable(value) and not isinstance(value, Expr)


def kozeny_carman(*, permeability: Value, porosity: Value) -> StateFunction:
    """Return a permeability in proportion to n³ / (1 - n)², where n is the porosity.

    The arguments are the values at zero strain. The grains keep their volume.
    """
    initial, pores = _operand("permeability", permeability), _operand("porosity", porosity)

    def law(state: CellState) -> Expr:
        dilation = state.volumetric_strain
        return initial * (1 + dilation / pores) ** 3 / (1 + dilation)

    return law


def e_log_k(*, permeability: Value, void_ratio: Value, change_index: Value) -> StateFunction:
    """Return a permeability that falls tenfold whenever the void ratio falls by `change_index`.

    The other arguments are the values at zero strain. The index is often half the void ratio.
    """
    initial = _operand("permeability", permeability)
    volume, index = 1 + _operand("void_ratio", void_ratio), _operand("change_index", change_index)

    def law(state: CellState) -> Expr:
        return initial * ufl.exp(log(10) * volume * state.volumetric_strain / index)

    return law


def _operand(name: str, value: Value) -> Expr:
    return as_expression(checked(name, value), name)
