"""The properties of a porous medium and its fluid."""

from dataclasses import dataclass, fields, replace
from math import inf
from typing import ClassVar, TypedDict

import numpy as np
from typing_extensions import Unpack

from firedrake_biot.errors import InputError
from firedrake_biot.model.anisotropy import Anisotropic, bedded_stiffness
from firedrake_biot.model.clay import Clay
from firedrake_biot.model.flow_laws import CellState, StateFunction, follows_state
from firedrake_biot.model.law import Law, is_linear
from firedrake_biot.model.ranges import checked
from firedrake_biot.model.values import Value, as_expression, as_numbers


class _Shared(TypedDict, total=False):
    biot_coefficient: Value
    density: Value
    fluid_density: Value


class _Fluid(_Shared, total=False):
    permeability: Value | StateFunction
    viscosity: Value | StateFunction
    biot_modulus: Value
    fluid_content: StateFunction


class _Solid(_Shared, total=False):
    youngs_modulus: Value
    poisson_ratio: Value
    biot_modulus: Value


@dataclass(frozen=True, kw_only=True, eq=False)
class Material:
    """A saturated porous medium, in any consistent units.

    Each property is a number, a Constant, a Function or a UFL expression. The solver uses its mean
    over each cell, and follows later changes to Constants and Functions. `permeability` and
    `viscosity` may also be functions that take a state and return UFL. A state has the `pressure`,
    `strain`, `volumetric_strain` and `effective_stress` of a cell.

    Parameters
    ----------
    youngs_modulus, poisson_ratio
        The drained elastic constants.
    permeability
        The intrinsic permeability, an area: a scalar or a symmetric positive definite tensor.
    viscosity
        The dynamic viscosity of the fluid.
    biot_coefficient
        The share of the pore pressure that acts on the solid: a scalar, or a 3 x 3 tensor.
    biot_modulus
        The inverse of the storage at constant strain: infinite for incompressible constituents.
    density, fluid_density
        The density of the saturated medium and of the fluid. Only gravity needs them.
    law
        A `Law`, for a solid that is not isotropic or not linear.
    fluid_content
        A function of the state, in place of `biot_modulus`: the fluid in a unit of volume.
    """

    youngs_modulus: Value
    poisson_ratio: Value
    permeability: Value | StateFunction
    viscosity: Value | StateFunction
    biot_coefficient: Value = 1.0
    biot_modulus: Value = inf
    density: Value = 0.0
    fluid_density: Value = 0.0
    law: Law | None = None
    fluid_content: StateFunction | None = None
    is_porous: ClassVar[bool] = True

    def __post_init__(self) -> None:
        for name in PROPERTIES:
            if not (name in FLOW and follows_state(getattr(self, name))):
                object.__setattr__(self, name, checked(name, getattr(self, name)))
        if self.law is not None:
            is_linear(self.law)
        if self.fluid_content is not None:
            if not follows_state(self.fluid_content):
                raise InputError(
                    f"fluid_content is {self.fluid_content!r}. Give a function of the state."
                )
            if not (isinstance(self.biot_modulus, float) and self.biot_modulus == inf):
                raise InputError("fluid_content takes the place of biot_modulus. Give only one.")

    @property
    def is_linear(self) -> bool:
        """Whether nothing in it follows the state."""
        properties = (self.permeability, self.viscosity, self.fluid_content)
        return not any(map(follows_state, properties)) and (self.law is None or is_linear(self.law))

    @staticmethod
    def solid(*, youngs_modulus: Value, poisson_ratio: Value, density: Value = 0.0) -> "Material":
        """Build a material with no pores, for a footing, a lining or a pile.

        Its pore pressure is zero and its faces are sealed, but a `Drain` may lie on them.
        """
        # With no coupling and no flow, any storage keeps the pressure at zero.
        return _Dry(
            youngs_modulus=youngs_modulus,
            poisson_ratio=poisson_ratio,
            density=density,
            permeability=1.0,
            viscosity=1.0,
            biot_coefficient=0.0,
            biot_modulus=youngs_modulus,
        )

    @classmethod
    def from_lame(
        cls, *, lame_lambda: Value, shear_modulus: Value, **others: Unpack[_Fluid]
    ) -> "Material":
        """Build a material from the drained Lamé constants and the other usual properties."""
        lame = checked("lame_lambda", lame_lambda)
        shear = checked("shear_modulus", shear_modulus)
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
        bulk = checked("bulk_modulus", bulk_modulus)
        shear = checked("shear_modulus", shear_modulus)
        return cls(
            youngs_modulus=9 * bulk * shear / (3 * bulk + shear),
            poisson_ratio=(3 * bulk - 2 * shear) / (6 * bulk + 2 * shear),
            **others,
        )

    @classmethod
    def from_stiffness(cls, stiffness: Value, **others: Unpack[_Fluid]) -> "Material":
        """Build a material from a drained stiffness and the other usual properties.

        `stiffness` is 6 x 6, in 2D too, in Voigt's order xx, yy, zz, yz, xz, xy with engineering
        shears. It is taken at the centroid of each cell. `youngs_modulus` and `poisson_ratio`
        become those of its mean over all orientations.
        """
        law = Anisotropic(checked("stiffness", stiffness))
        bulk, shear = law.nearest_isotropic()
        nearest = cls.from_bulk_and_shear(bulk_modulus=bulk, shear_modulus=shear, **others)
        return replace(nearest, law=law)

    @classmethod
    def transversely_isotropic(
        cls,
        *,
        youngs_modulus: Value,
        poisson_ratio: Value,
        axial_youngs_modulus: Value,
        axial_poisson_ratio: Value,
        axial_shear_modulus: Value,
        axis: Value,
        **others: Unpack[_Fluid],
    ) -> "Material":
        """Build a bedded material from five drained constants and the other usual properties.

        Parameters
        ----------
        youngs_modulus, poisson_ratio
            Those within the plane of the beds.
        axial_youngs_modulus
            That along the axis.
        axial_poisson_ratio
            The widening of the beds over the shortening of the axis, under a stress along the axis.
        axial_shear_modulus
            That of the beds' sliding over each other.
        axis
            The normal of the beds, a vector of any length, which may vary in space. The
            permeability and the Biot coefficient stay in the mesh's own axes.
        """
        stiffness = bedded_stiffness(
            parallel=checked("youngs_modulus", youngs_modulus),
            normal=checked("axial_youngs_modulus", axial_youngs_modulus),
            in_bed_ratio=checked("poisson_ratio within the beds", poisson_ratio),
            normal_ratio=checked("axial_poisson_ratio", axial_poisson_ratio),
            normal_shear=checked("axial_shear_modulus", axial_shear_modulus),
            axis=axis,
        )
        return cls.from_stiffness(stiffness, **others)

    @classmethod
    def from_compression_index(
        cls,
        *,
        compression_index: Value,
        recompression_index: Value,
        void_ratio: Value,
        poisson_ratio: Value,
        overconsolidation_ratio: Value = 1.0,
        stress_floor: float = 1e3,
        **others: Unpack[_Fluid],
    ) -> "Material":
        """Build a clay that stiffens as it is squeezed, with the other usual properties.

        It starts from the problem's `in_situ_stress`, or from `equilibrate`.
        It never fails in shear.

        Parameters
        ----------
        compression_index, recompression_index
            The fall of the void ratio as the mean effective stress p' rises tenfold: beyond the
            largest p' so far, and below it.
        void_ratio
            That at the start.
        poisson_ratio
            It gives the shear modulus from the bulk modulus.
        overconsolidation_ratio
            The largest p' so far, over that at the start.
        stress_floor
            Below this p' the clay gets no softer. It is 1 kPa in SI.
        """
        law = Clay(
            compression_index=compression_index,
            recompression_index=recompression_index,
            void_ratio=void_ratio,
            overconsolidation_ratio=overconsolidation_ratio,
            stress_floor=stress_floor,
        )
        ratio = checked("poisson_ratio", poisson_ratio)
        softest = 3 * (1 - 2 * ratio) * law.least_bulk_modulus
        return cls(youngs_modulus=softest, poisson_ratio=ratio, law=law, **others)

    @classmethod
    def from_hydraulic_conductivity(
        cls,
        *,
        hydraulic_conductivity: Value | StateFunction,
        fluid_unit_weight: Value,
        viscosity: Value = 1.0,
        **others: Unpack[_Solid],
    ) -> "Material":
        """Build a material from a hydraulic conductivity, which is a velocity.

        `fluid_unit_weight` is 9810 N/m³ for water. The viscosity cancels from every result.
        """
        ratio = checked("viscosity", viscosity) / checked("fluid_unit_weight", fluid_unit_weight)
        if follows_state(law := hydraulic_conductivity):

            def permeability(state: CellState) -> Value:
                return ratio * as_expression(law(state), "hydraulic_conductivity")

            return cls(permeability=permeability, viscosity=viscosity, **others)
        conductivity = checked("hydraulic_conductivity", hydraulic_conductivity)
        if not isinstance(ratio, float):
            conductivity = as_expression(conductivity, "hydraulic_conductivity")
        return cls(permeability=conductivity * ratio, viscosity=viscosity, **others)

    @classmethod
    def from_porosity(
        cls,
        *,
        youngs_modulus: Value,
        poisson_ratio: Value,
        permeability: Value | StateFunction,
        viscosity: Value | StateFunction,
        porosity: Value,
        fluid_compressibility: Value,
        **others: Unpack[_Shared],
    ) -> "Material":
        """Build a material whose storage comes from its porosity n and its constituents.

        The storage is 1/M = n c_f + (alpha - n) (1 - alpha) / K, with K the drained bulk modulus.
        """
        alpha = checked("biot_coefficient", others.get("biot_coefficient", 1.0))
        if np.shape(alpha) if as_numbers(alpha) is not None else alpha.ufl_shape:
            raise InputError("from_porosity takes a scalar biot_coefficient. Give a biot_modulus.")
        pores = checked("porosity", porosity)
        bulk = checked("youngs_modulus", youngs_modulus) / (
            3 - 6 * checked("poisson_ratio", poisson_ratio)
        )
        storage = pores * checked("fluid_compressibility", fluid_compressibility)
        storage += (alpha - pores) * (1 - alpha) / bulk
        return cls(
            youngs_modulus=youngs_modulus,
            poisson_ratio=poisson_ratio,
            permeability=permeability,
            viscosity=viscosity,
            biot_modulus=inf if isinstance(storage, float) and storage == 0 else 1 / storage,
            **others,
        )


class _Dry(Material):
    is_porous = False

    def __repr__(self) -> str:
        return (
            f"Material.solid(youngs_modulus={self.youngs_modulus}, "
            f"poisson_ratio={self.poisson_ratio}, density={self.density})"
        )


PROPERTIES = tuple(each.name for each in fields(Material) if each.default is not None)
"""The names of those that have a value in each cell."""
FLOW = ("permeability", "viscosity")
"""Those of them that may follow the state."""
