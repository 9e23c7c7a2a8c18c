"""How the stress and the fluid content follow from the strain and the pressure."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import Any, ClassVar, NamedTuple

import numpy as np
import ufl
from firedrake import Constant
from ufl import classes
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.core.expr import Expr
from ufl.corealg.map_dag import map_expr_dag

from firedrake_biot.errors import InputError
from firedrake_biot.model.geometry import resized

VOIGT = ((0, 0), (1, 1), (2, 2), (1, 2), (0, 2), (0, 1))
"""The order of a stress or a strain as a vector. A strain's last three entries are doubled."""
VOIGT_INDEX = np.array([[0, 5, 4], [5, 1, 3], [4, 3, 2]])
_LINEAR = (
    classes.Sum,
    classes.Indexed,
    classes.IndexSum,
    classes.ComponentTensor,
    classes.ListTensor,
    classes.Conj,
    classes.Variable,
)


class Coefficients(NamedTuple):
    """The coefficients of Biot's equations, as UFL expressions or as arrays over the cells.

    `resistivity` is the viscosity times the inverse of the permeability: always a tensor.
    """

    shear: Any
    lame: Any
    alpha: Any
    storage: Any
    resistivity: Any


class Moduli(NamedTuple):
    """The shear modulus and Lamé's first constant of an isotropic solid."""

    shear: Any
    lame: Any

    @classmethod
    def of(cls, youngs_modulus: Any, poisson_ratio: Any) -> "Moduli":
        """Convert numbers, arrays or expressions."""
        shear = youngs_modulus / (2 + 2 * poisson_ratio)
        return cls(shear, 2 * shear * poisson_ratio / (1 - 2 * poisson_ratio))

    def stress(self, strain: Any) -> Any:
        """Hooke's law for a 3 x 3 strain, in UFL or on arrays."""
        if isinstance(strain, Expr):
            dilation = ufl.tr(strain) * ufl.Identity(3)
        else:
            dilation = np.einsum("cii->c", strain)[:, None, None] * np.eye(3)
        return 2 * self.shear * strain + self.lame * dilation


class Past(NamedTuple):
    """What a cell has been through, in UFL. Tensors are 3 x 3, and stresses effective.

    Attributes
    ----------
    strain, stress, memory
        Those at the end of the last step. `memory` is a scalar that starts at zero.
    start_stress
        The stress at zero strain: that in situ, and any that `equilibrate` has kept.
    kept_strain, is_kept
        The strain that `equilibrate` has counted as zero, and one if it has run.
    """

    strain: Expr
    stress: Expr
    memory: Expr
    start_stress: Expr
    kept_strain: Expr
    is_kept: Expr


class Law:
    """The effective stress of a solid. This one is isotropic: for another, override `stress`.

    Give it to a material as `Material(..., law=...)`. It acts on the mean strain of each cell,
    with its data at the centroid. If it is linear, its stiffness must be symmetric and positive.
    If it is not, Newton's method solves for it.
    """

    has_memory: ClassVar[bool] = False
    """Whether it overrides `advance`, in place of `stress`."""
    ranged_data: Mapping[str, Expr] = MappingProxyType({})
    """Its properties by name, for a check of their ranges in each cell."""

    def stress(self, strain: Expr, moduli: Moduli) -> Expr:
        """Return the stress for a strain, both 3 x 3 and in UFL.

        `moduli` has the `shear` and `lame` that the material's Young's modulus and Poisson's ratio
        give. The element and the solver take that isotropic solid as a guide to this one.
        """
        return moduli.stress(strain)

    def advance(self, strain: Expr, past: Past, moduli: Moduli) -> tuple[Expr, Expr]:
        """Return the whole effective stress at the end of a step, and the memory after it."""
        gained = self.stress(past.kept_strain + strain, moduli)
        gained -= past.is_kept * self.stress(past.kept_strain, moduli)
        return past.start_stress + gained, past.memory

    def start_fault(self, largest_mean_stress: float) -> str | None:
        """Say why it cannot start from stresses whose mean compression is at most so large."""
        return None

    def voigt_matrix(self, moduli: Moduli) -> Any:
        """Return a linear law as a 6 x 6 matrix in Voigt's order."""
        stresses = [self.stress(unit, moduli) for unit in unit_strains()]
        return ufl.as_matrix([[ufl.sym(stress)[index] for stress in stresses] for index in VOIGT])


_UNIT_STRAINS = np.array([(VOIGT_INDEX == k) / (1 if k < 3 else 2) for k in range(6)])


def unit_strains() -> list[Expr]:
    """The strains whose entries in Voigt's order are all zero but one."""
    return [ufl.as_matrix(unit.tolist()) for unit in _UNIT_STRAINS]


def is_linear(law: Law) -> bool:
    """Say whether the stress is in proportion to the strain, after a check of its shape."""
    if not isinstance(law, Law):
        raise InputError(f"law is {law!r}. Give an instance of a subclass of Law.")
    strain, name = ufl.variable(Constant(np.eye(3))), type(law).__name__
    moduli = Moduli(Constant(1.0), Constant(1.0))
    stress = law.stress(strain, moduli)
    if getattr(stress, "ufl_shape", None) != (3, 3):
        raise InputError(f"{name}.stress gives {stress}. Return a 3 x 3 tensor in UFL, in 2D too.")
    return not (law.has_memory or _degrees(apply_algebra_lowering(stress), strain) - {1})


def _degrees(expression: Expr, variable: Expr) -> set[float]:
    """The degrees in a variable of an expression's terms. Any other function has infinity."""

    def degrees(node: Expr, *operands: set[float]) -> set[float]:
        if node == variable:
            return {1}
        if isinstance(node, classes.Zero | classes.MultiIndex | classes.Label):
            return set()
        if isinstance(node, classes.Product):
            return {first + second for first in operands[0] for second in operands[1]}
        if isinstance(node, _LINEAR):
            return set().union(*operands)
        if isinstance(node, classes.Division) and operands[1] == {0}:
            return operands[0]
        if isinstance(node, classes.Conditional) and operands[0] == {0}:
            return operands[1] | operands[2]
        return {np.inf} if any(each - {0} for each in operands) else {0}

    return map_expr_dag(degrees, expression, compress=False)


def isotropic_stiffness(moduli: Moduli) -> Any:
    """The `Law.voigt_matrix` of the isotropic law: an array if the moduli are numbers."""
    if isinstance(moduli.shear, Expr):
        return Law().voigt_matrix(moduli)
    stresses = moduli.stress(_UNIT_STRAINS)
    return np.array([stresses[:, i, j] for i, j in VOIGT])


def voigt_strain(strain: Expr) -> list[Expr]:
    """The six entries of a strain."""
    strain = resized(strain, 3)
    return [strain[i, j] if i == j else 2 * strain[i, j] for i, j in VOIGT]


def voigt_stress(stiffness: Any, strain: Any) -> Any:
    """The 3 x 3 stress that a stiffness gives, in UFL or on arrays over the cells."""
    if isinstance(strain, Expr):
        stress = stiffness * ufl.as_vector(voigt_strain(strain))
        return ufl.as_matrix([[stress[int(k)] for k in row] for row in VOIGT_INDEX])
    entries = np.column_stack([strain[:, i, j] * (1 if i == j else 2) for i, j in VOIGT])
    return np.einsum("ckl,cl->ck", stiffness, entries)[:, VOIGT_INDEX]


def swelling(strain: Expr, alpha: Expr) -> Expr:
    """alpha : strain, the fluid that a strain makes room for. alpha is a scalar, or 3 x 3."""
    return ufl.inner(alpha, resized(strain, 3)) if alpha.ufl_shape else alpha * ufl.tr(strain)


def fluid_content(swollen: Any, pressure: Any, storage: Any) -> Any:
    """The volume of fluid gained by a unit volume of the medium, given its `swelling`."""
    return swollen + storage * pressure
