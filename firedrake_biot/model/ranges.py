"""The values that the properties of a material may take."""

from collections.abc import Callable
from math import inf
from typing import Any, NamedTuple

import numpy as np

from firedrake_biot.errors import InputError
from firedrake_biot.model.values import as_expression, as_numbers


class _Range(NamedTuple):
    holds: Callable[[np.ndarray], np.ndarray]
    rule: str


_POSITIVE = _Range(lambda x: (x > 0) & (x < inf), "positive and finite")
_NOT_NEGATIVE = _Range(lambda x: (x >= 0) & (x < inf), "finite and not negative")
_FRACTION = _Range(lambda x: (x >= 0) & (x <= 1), "between 0 and 1")
_MODULUS = _Range(lambda x: x > 0, "positive, or math.inf for an incompressible constituent")
_RANGES = {
    "youngs_modulus": _POSITIVE,
    "poisson_ratio": _Range(
        lambda x: (x > -1) & (x < 0.5 - 0.999e-9),  # any nearer, and rounding spoils the answer
        "above -1 and below 0.5 by 1e-9 or more. For an incompressible solid, 0.4999999 is safe",
    ),
    "permeability": _Range(
        _POSITIVE.holds, "positive and finite. For a tight layer, a tiny value such as 1e-25 works"
    ),
    "viscosity": _POSITIVE,
    "biot_coefficient": _FRACTION,
    "biot_modulus": _MODULUS,
    "density": _NOT_NEGATIVE,
    "fluid_density": _NOT_NEGATIVE,
    "shear_modulus": _POSITIVE,
    "axial_youngs_modulus": _POSITIVE,
    "axial_shear_modulus": _POSITIVE,
    "bulk_modulus": _POSITIVE,
    "hydraulic_conductivity": _POSITIVE,
    "fluid_unit_weight": _POSITIVE,
    "porosity": _FRACTION,
    "fluid_compressibility": _NOT_NEGATIVE,
    "storage": _Range(_NOT_NEGATIVE.holds, "finite and not negative: it is the content's slope"),
    "compression_index": _POSITIVE,
    "recompression_index": _POSITIVE,
    "change_index": _POSITIVE,
    "void_ratio": _POSITIVE,
    "overconsolidation_ratio": _Range(lambda x: (x >= 1) & (x < inf), "finite and at least 1"),
    "stress_floor": _POSITIVE,
}
_CONDUCTING = ([(), (2, 2), (3, 3)], "a scalar, or a 2 x 2 or 3 x 3 tensor")
_SHAPES: dict[str, tuple[list[Any], str]] = {
    "permeability": _CONDUCTING,
    "hydraulic_conductivity": _CONDUCTING,
    "biot_coefficient": ([(), (3, 3)], "a scalar, or a 3 x 3 tensor, in 2D too"),
    "stiffness": ([(6, 6)], "a 6 x 6 matrix in Voigt's order, in 2D too"),
}


def checked(name: str, value: Any) -> Any:
    """Check what can be checked without a mesh, and return a value fit for arithmetic."""
    numbers = as_numbers(value)
    operand: Any = as_expression(value, name) if numbers is None else numbers
    shape = operand.ufl_shape if numbers is None else numbers.shape
    check_shape(name, value, shape)
    if numbers is None:
        return operand
    if fault := range_fault(name, numbers[None]):
        raise InputError(fault)
    return numbers if shape else float(numbers)


def check_shape(name: str, value: object, shape: tuple[int, ...]) -> None:
    """Raise an error unless a property may have the shape that its value has."""
    shapes, wanted = _SHAPES.get(name, ([()], "a scalar"))
    if shape not in shapes:
        raise InputError(f"{name} is {value!r}, of shape {shape}. Give {wanted}.")


def range_fault(name: str, values: np.ndarray) -> str | None:
    """Describe the first of `values`, scalars or square tensors, that `name` may not take."""
    if values.ndim == 3:
        return _tensor_fault(name, values[:1] if values.strides[0] == 0 else values)
    if name in _RANGES and (bad := ~_RANGES[name].holds(values)).any():
        return f"{name} takes the value {values[bad][0]:.15g}, but must be {_RANGES[name].rule}."
    return None


def _tensor_fault(name: str, tensors: np.ndarray) -> str | None:
    bad, cause = ~np.isfinite(tensors).all(axis=(1, 2)), "finite"
    remedy = "Give a symmetric positive definite tensor" + ", or a positive scalar" * (
        name in _RANGES
    )
    if not bad.any():
        asymmetry = abs(tensors - tensors.swapaxes(1, 2)).max(axis=(1, 2))
        bad, cause = asymmetry > 1e-10 * abs(tensors).max(axis=(1, 2)), "symmetric"
    if not bad.any() and name == "biot_coefficient":
        bad = (abs(np.linalg.eigvalsh(tensors) - 0.5) > 0.5 + 1e-12).any(axis=1)
        cause, remedy = "between 0 and 1 in all directions", "Give principal values that are"
    elif not bad.any():
        bad, cause = _are_indefinite(tensors), "positive definite"
    if bad.any():
        return f"{name} takes the value {tensors[bad][0].tolist()}, which is not {cause}. {remedy}."
    return None


def _are_indefinite(tensors: np.ndarray) -> np.ndarray:
    try:
        np.linalg.cholesky(tensors)  # far quicker than the eigenvalues
    except np.linalg.LinAlgError:
        spectra = np.linalg.eigvalsh(tensors)
        return spectra[:, 0] <= 1e-14 * spectra[:, -1]
    return np.zeros(len(tensors), dtype=bool)


def out_of_plane_fault(name: str, values: np.ndarray, strain_size: int) -> str | None:
    """Say whether tensors on a 2D mesh would drive a motion or a flow out of its plane."""
    if values.ndim < 3 or values.shape[1] == 2:
        return None
    if name == "stiffness":
        acting = [0, 1, 5] if strain_size == 2 else [0, 1, 2, 5]
        coupling = values[:, acting, 3:5]
    else:
        coupling = values[:, :2, 2:]
    bad = abs(coupling).max(axis=(1, 2)) > 1e-10 * abs(values).max(axis=(1, 2))
    if bad.any():
        return (
            f"{name} takes the value {values[bad][0].tolist()}, which couples this 2D problem to "
            "motion out of its plane. Put the material's axis in the plane or at right angles to "
            "it, or use a 3D mesh."
        )
    return None
