"""Solids whose stiffness depends on the direction."""

from typing import Any

import numpy as np
import ufl

from firedrake_biot.errors import InputError
from firedrake_biot.model.law import VOIGT, Law, Moduli, voigt_stress
from firedrake_biot.model.values import Value, as_expression, as_numbers


class Anisotropic(Law):
    """The law of a 6 x 6 stiffness in Voigt's order: an array, or a matrix in UFL."""

    def __init__(self, matrix: Any) -> None:
        self._matrix = matrix

    def __repr__(self) -> str:
        return f"Anisotropic({self._matrix})"

    def stress(self, strain: ufl.core.expr.Expr, moduli: Moduli) -> ufl.core.expr.Expr:
        return voigt_stress(as_expression(self._matrix, "stiffness"), strain)

    def voigt_matrix(self, moduli: Moduli) -> Any:
        return self._matrix

    def nearest_isotropic(self) -> tuple[Any, Any]:
        """The bulk and the shear modulus of the mean over all orientations."""
        matrix = self._matrix
        bulk = sum(matrix[i, j] for i in range(3) for j in range(3)) / 9
        trace = sum(matrix[k, k] * (1 if k < 3 else 2) for k in range(6))
        return bulk, (trace - 3 * bulk) / 10


def bedded_stiffness(
    parallel: Any, normal: Any, in_bed_ratio: Any, normal_ratio: Any, normal_shear: Any, axis: Value
) -> Any:
    """The stiffness of a transversely isotropic solid, from the constants of `Material`'s own."""
    # The usual constants C11 - 2 C66, C66, C13 and C33, with the axis as the third direction.
    shear = parallel / (2 + 2 * in_bed_ratio)
    determinant = 1 - in_bed_ratio - 2 * normal_ratio**2 * parallel / normal
    if isinstance(determinant, float) and not (determinant > 0 and in_bed_ratio > -1):
        raise InputError(
            "These constants give a stiffness that is not positive definite. poisson_ratio must "
            "lie between -1 and 1 - 2 axial_poisson_ratio**2 youngs_modulus / axial_youngs_modulus."
        )
    lame = parallel / (2 * determinant) - shear
    coupling = normal_ratio * parallel / determinant
    axial = normal * (1 - in_bed_ratio) / determinant

    a, one = _unit_vector(axis), np.eye(3).tolist()
    along = [[a[i] * a[j] for j in range(3)] for i in range(3)]
    across = [[one[i][j] - along[i][j] for j in range(3)] for i in range(3)]

    def entry(i: int, j: int, k: int, m: int) -> Any:
        def mixed(first: Any, second: Any) -> Any:
            return first[i][k] * second[j][m] + first[i][m] * second[j][k]

        return (
            lame * across[i][j] * across[k][m]
            + shear * mixed(across, across)
            + coupling * (across[i][j] * along[k][m] + along[i][j] * across[k][m])
            + axial * along[i][j] * along[k][m]
            + normal_shear * (mixed(across, along) + mixed(along, across))
        )

    return [[entry(i, j, k, m) for k, m in VOIGT] for i, j in VOIGT]


def _unit_vector(axis: Value) -> list[Any]:
    numbers = as_numbers(axis)
    vector: Any = as_expression(axis, "axis") if numbers is None else numbers
    shape = vector.ufl_shape if numbers is None else numbers.shape
    if shape not in ((2,), (3,)) or (numbers is not None and not 0 < numbers @ numbers < np.inf):
        raise InputError(f"axis is {axis!r}. Give a vector of 2 or 3 components that is not zero.")
    length = sum(vector[i] ** 2 for i in range(shape[0])) ** 0.5
    components = [vector[i] / length for i in range(shape[0])] + [0.0] * (3 - shape[0])
    return components if numbers is None else list(map(float, components))
