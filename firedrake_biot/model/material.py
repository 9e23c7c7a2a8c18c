"""The properties of a porous medium and its fluid."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from math import inf
from typing import Any, NamedTuple, TypedDict

import numpy as np
from typing_extensions import Unpack

from firedrake_biot.errors import InputError
from firedrake_biot.model.values import Value, as_expression, as_numbers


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
    "bulk_modulus": _POSITIVE,
    "hydraulic_conductivity": _POSITIVE,
    "fluid_unit_weight": _POSITIVE,
    "porosity": _FRACTION,
    "fluid_compressibility": _NOT_NEGATIVE,
}


def range_fault(name: str, values: np.ndarray) -> str | None:
    """Describe the first of `values`, scalars or square tensors, that `name` may not take."""
    if values.ndim == 3:
        return _tensor_fault(name, values)
    bad = ~_RANGES[name].holds(values)
    if bad.any():
        return f"{name} takes the value {values[bad][0]:.15g}, but must be {_RANGES[name].rule}."
    return None


def _tensor_fault(name: str, tensors: np.ndarray) -> str | None:
    bad, cause = ~np.isfinite(tensors).all(axis=(1, 2)), "finite"
    if not bad.any():
        asymmetry = abs(tensors - tensors.swapaxes(1, 2)).max(axis=(1, 2))
        bad, cause = asymmetry > 1e-10 * abs(tensors).max(axis=(1, 2)), "symmetric"
    if not bad.any():
        minors = [np.linalg.det(tensors[:, :n, :n]) for n in range(1, tensors.shape[1] + 1)]
        bad, cause = (np.array(minors) <= 0).any(axis=0), "positive definite"
    if bad.any():
        return (
            f"{name} takes the value {tensors[bad][0].tolist()}, which is not {cause}. "
            "Give a symmetric positive definite tensor, or a positive scalar."
        )
    return None


def _checked(name: str, value: Value) -> Any:
    """Check what can be checked without a mesh, and return a value fit for arithmetic."""
    numbers = as_numbers(value)
    operand: Any = as_expression(value, name) if numbers is None else numbers
    shape = operand.ufl_shape if numbers is None else numbers.shape
    may_be_tensor = name in ("permeability", "hydraulic_conductivity")
    if shape and not (may_be_tensor and shape in ((2, 2), (3, 3))):
        wanted = "a scalar, or a 2 x 2 or 3 x 3 tensor" if may_be_tensor else "a scalar"
        raise InputError(f"{name} is {value!r}, of shape {shape}. Give {wanted}.")
    if numbers is None:
        return operand
    if name in _RANGES and (fault := range_fault(name, numbers[None])):
        raise InputError(fault)
    return numbers if shape else float(numbers)


class _Shared(TypedDict, total=False):
    biot_coefficient: Value
    density: Value
    fluid_density: Value


class _Fluid(_Shared, total=False):
    permeability: Value
    viscosity: Value
    biot_modulus: Value


class _Solid(_Shared, total=False):
    youngs_modulus: Value
    poisson_ratio: Value
    biot_modulus: Value


@dataclass(frozen=True, kw_only=True, eq=False)
class Material:
    """A saturated porous medium, in any consistent units.

    Each property is a number, a Constant, a Function or a UFL expression. The solver uses its mean
    over each cell, and follows later changes to Constants and Functions.

    Parameters
    ----------
    youngs_modulus, poisson_ratio
        The drained elastic constants.
    permeability
        The intrinsic permeability, an area: a scalar or a symmetric positive definite tensor.
    viscosity
        The dynamic viscosity of the fluid.
    biot_coefficient
        The share of the pore pressure that acts on the solid.
    biot_modulus
        The inverse of the storage at constant strain: infinite for incompressible constituents.
    density, fluid_density
        The density of the saturated medium and of the fluid. Only gravity needs them.
    """

    youngs_modulus: Value
    poisson_ratio: Value
    permeability: Value
    viscosity: Value
    biot_coefficient: Value = 1.0
    biot_modulus: Value = inf
    density: Value = 0.0
    fluid_density: Value = 0.0

    def __post_init__(self) -> None:
        for field in fields(self):
            object.__setattr__(self, field.name, _checked(field.name, getattr(self, field.name)))

    @classmethod
    def from_lame(
        cls, *, lame_lambda: Value, shear_modulus: Value, **others: Unpack[_Fluid]
    ) -> "Material":
        """Build a material from the drained Lamé constants and the other usual properties."""
        lame = _checked("lame_lambda", lame_lambda)
        shear = _checked("shear_modulus", shear_modulus)
        return cls.from_bulk_and_shear(
            bulk_modulus=lame + 2 * shear / 3, shear_modulus=shear, **others
        )

    @classmethod
    def from_bulk_and_shear(
        cls, *, bulk_modulus: Value, shear_modulus: Value, **others: Unpack[_Fluid]
    ) -> "Material":
        """Build a material from the drained bulk and shear moduli and the other usual properties.

        The bulk modulus is the three-dimensional one, in plane strain too.
        """
        bulk = _checked("bulk_modulus", bulk_modulus)
        shear = _checked("shear_modulus", shear_modulus)
        return cls(
            youngs_modulus=9 * bulk * shear / (3 * bulk + shear),
            poisson_ratio=(3 * bulk - 2 * shear) / (6 * bulk + 2 * shear),
            **others,
        )

    @classmethod
    def from_hydraulic_conductivity(
        cls,
        *,
        hydraulic_conductivity: Value,
        fluid_unit_weight: Value,
        viscosity: Value = 1.0,
        **others: Unpack[_Solid],
    ) -> "Material":
        """Build a material from a hydraulic conductivity, which is a velocity.

        `fluid_unit_weight` is 9810 N/m³ for water. The viscosity cancels from every result.
        """
        conductivity = _checked("hydraulic_conductivity", hydraulic_conductivity)
        ratio = _checked("viscosity", viscosity) / _checked("fluid_unit_weight", fluid_unit_weight)
        if not isinstance(ratio, float):
            conductivity = as_expression(conductivity, "hydraulic_conductivity")
        return cls(permeability=conductivity * ratio, viscosity=viscosity, **others)

    @classmethod
    def from_porosity(
        cls,
        *,
        youngs_modulus: Value,
        poisson_ratio: Value,
        permeability: Value,
        viscosity: Value,
        porosity: Value,
        fluid_compressibility: Value,
        **others: Unpack[_Shared],
    ) -> "Material":
        """Build a material whose storage comes from its porosity n and its constituents.

        The storage is 1/M = n c_f + (alpha - n) (1 - alpha) / K, with K the drained bulk modulus.
        """
        alpha = _checked("biot_coefficient", others.get("biot_coefficient", 1.0))
        pores = _checked("porosity", porosity)
        bulk = _checked("youngs_modulus", youngs_modulus) / (
            3 - 6 * _checked("poisson_ratio", poisson_ratio)
        )
        storage = pores * _checked("fluid_compressibility", fluid_compressibility)
        storage += (alpha - pores) * (1 - alpha) / bulk
        return cls(
            youngs_modulus=youngs_modulus,
            poisson_ratio=poisson_ratio,
            permeability=permeability,
            viscosity=viscosity,
            biot_modulus=inf if isinstance(storage, float) and storage == 0 else 1 / storage,
            **others,
        )
