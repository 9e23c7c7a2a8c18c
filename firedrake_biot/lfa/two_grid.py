"""A two-grid cycle for one material, and what Fourier analysis predicts of it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from firedrake_biot.errors import InputError, check_choice
from firedrake_biot.lfa import inputs, lattice, relaxation, symbols
from firedrake_biot.lfa.coarse_grid import PROLONGATIONS
from firedrake_biot.lfa.elements import Coefficients, assemble
from firedrake_biot.lfa.lattice import Array

Damping = float | Sequence[float]

#: Each relaxation, and its number of sweeps in the paper.
RELAXATIONS = {"vanka": (2, 2), "braess-sarazin": (1, 1)}
VARIANTS = ("paper", "flux")
SCHUR_SOLVES = ("jacobi", "exact")
QUADRATURES = ("reduced", "full")
# Nearer to 1/2, rounding errors of lambda / G times the machine's precision reach the factor.
_LARGEST_POISSON_RATIO = 0.5 - 1e-10


@dataclass(frozen=True, kw_only=True)
class TwoGrid:
    """A two-grid cycle for a uniform material, on an infinite mesh of right triangles.

    The defaults are the paper's. The dampings are arguments of the methods, so that one instance
    serves for many of them and builds its symbols once.

    Parameters
    ----------
    poisson_ratio, permeability, youngs_modulus, viscosity, biot_coefficient, biot_modulus
        The material, as numbers. The Biot modulus may be infinite.
    h, dt
        The length of the short sides of the fine triangles, and the time step.
    relaxation
        ``"vanka"``, which is additive, or ``"braess-sarazin"``.
    sweeps
        How many there are before and after the coarse correction. By default (2, 2) for Vanka and
        (1, 1) for Braess-Sarazin.
    variant
        ``"paper"`` or ``"flux"``: the basis in which patches are weighted, and the prolongation.
    prolongation
        ``"standard"``, ``"paper"`` or ``"flux"``, in place of the variant's own.
    quadrature
        ``"reduced"`` or ``"full"``, for the term in div u div v.
    schur
        How Braess-Sarazin solves for the pressure: one ``"jacobi"`` sweep, or ``"exact"``.
    storage_shift, domain_size
        The cycle is built with 1/M increased by ``storage_shift`` times
        alpha^2 / (lambda + G) + dt k / (viscosity domain_size^2), and applied to the true system.
        The domain is 64 h wide by default.
    samples
        The number of low frequencies in each direction. It is even, so that none is zero.
    """

    poisson_ratio: float
    permeability: float
    youngs_modulus: float = 3e4
    viscosity: float = 1.0
    biot_coefficient: float = 1.0
    biot_modulus: float = 1e6
    h: float = 1 / 64
    dt: float = 1.0
    relaxation: str = "vanka"
    sweeps: tuple[int, int] | None = None
    variant: str = "paper"
    prolongation: str | None = None
    quadrature: str = "reduced"
    schur: str = "jacobi"
    storage_shift: float = 0.0
    domain_size: float | None = None
    samples: int = 32

    def __post_init__(self) -> None:
        self._check_numbers()
        self._check_method()

    @property
    def sweep_counts(self) -> tuple[int, int]:
        """The sweeps before and after the coarse correction, with the default filled in."""
        before, after = RELAXATIONS[self.relaxation] if self.sweeps is None else self.sweeps
        return before, after

    @property
    def has_jacobi_damping(self) -> bool:
        """Whether the relaxation is inexact Braess-Sarazin."""
        return self.relaxation == "braess-sarazin" and self.schur == "jacobi"

    def factor(self, damping: Damping, jacobi_damping: float | None = None) -> float:
        """Return the factor by which one cycle reduces the error, in the long run.

        Parameters
        ----------
        damping
            One number, or one for each sweep. The list starts again after the coarse correction,
            and repeats if it is short.
        jacobi_damping
            The damping of the sweep for the pressure, in inexact Braess-Sarazin only.
        """
        return float(self.factors(damping, jacobi_damping).max())

    def factors(self, damping: Damping, jacobi_damping: float | None = None) -> Array:
        """Return the factor at each frequency, of shape (samples, samples), x first."""
        return np.abs(self.spectrum(damping, jacobi_damping)).max(axis=-1)

    def spectrum(
        self, damping: Damping, jacobi_damping: float | None = None
    ) -> NDArray[np.complex128]:
        """Return the eigenvalues of the cycle's error operator, of shape (samples, samples, 40)."""
        dampings, jacobi = self._dampings(damping, jacobi_damping)
        error = cycle_symbols(self).cycle(dampings, jacobi, self.sweep_counts)
        _, index = lattice.low_frequencies(self.samples)
        return np.linalg.eigvals(error).astype(complex)[index]

    def smoothing_factor(self, damping: Damping, jacobi_damping: float | None = None) -> float:
        """Return the factor by which a sweep reduces the high frequencies, on geometric average."""
        return float(self._sweep_factors(damping, jacobi_damping)[:, 1:].max())

    def amplification(self, damping: Damping, jacobi_damping: float | None = None) -> float:
        """Return the same as `smoothing_factor`, but for all the frequencies.

        Above 1, the sweeps make some error grow. An exact coarse solve can hide that from the
        two-grid factor, and a cycle on more levels then breaks down.
        """
        return float(self._sweep_factors(damping, jacobi_damping).max())

    def operator_symbol(self, frequency: ArrayLike) -> NDArray[np.complex128]:
        """Return the 10 x 10 symbol of the true operator, in the units of the material.

        It is the action on the modes exp(i frequency . x / h), for frequencies of shape (..., 2).
        The unknowns are the fluxes of displacement through the diagonal, vertical and horizontal
        edges, along (1, 1), (1, 0) and (0, 1); the displacement at the vertices; the same three
        fluxes of Darcy velocity; and the pressures in the lower and upper triangles.
        """
        coefficients, shift, units = self._scaling
        unshifted = coefficients._replace(storage=coefficients.storage - shift)
        stencil = assemble(lattice.SQUARE, unshifted)
        return np.outer(units, units) * stencil.symbol(np.asarray(frequency, dtype=float))

    def petsc_options(
        self, damping: Damping, jacobi_damping: float | None = None
    ) -> dict[str, str]:
        """Return the options, without their prefix, that make the solver run this cycle."""
        before, after = self.sweep_counts
        if before != after or self._prolongation != self.variant or self.quadrature != "reduced":
            raise InputError(
                f"No options give sweeps={self.sweep_counts}, prolongation={self._prolongation!r} "
                f"and quadrature={self.quadrature!r} with variant={self.variant!r}. Use as many "
                "sweeps after as before, the variant's own prolongation and reduced quadrature."
            )
        coefficients, _, _ = self._scaling
        if self.relaxation == "vanka" and not coefficients.storage:
            raise InputError(
                "With biot_modulus=inf and storage_shift=0 the solver's Vanka patches are "
                "singular, and the factor is only a limit. Give a positive storage_shift."
            )
        dampings, jacobi = self._dampings(damping, jacobi_damping)
        options = {
            "preset": self.relaxation,
            "mg_variant": self.variant,
            "mg_storage_shift": f"{self.storage_shift:g}",
            "mg_levels_ksp_max_it": str(before),
            "mg_levels_damping": ",".join(f"{value:g}" for value in dampings),
        }
        if self.relaxation == "braess-sarazin":
            options["mg_levels_bsr_schur"] = self.schur
        if self.has_jacobi_damping:
            options["mg_levels_bsr_jacobi_damping"] = f"{jacobi:g}"
        return options

    @property
    def _prolongation(self) -> str:
        return self.variant if self.prolongation is None else self.prolongation

    @cached_property
    def _scaling(self) -> tuple[Coefficients, float, Array]:
        """The scaled coefficients, the shift's part of their storage, and each unknown's scale."""
        nu, h = self.poisson_ratio, self.h
        shear = self.youngs_modulus / (2 + 2 * nu)
        dilation = 2 * nu / (1 - 2 * nu)
        flow = self.dt * self.permeability / self.viscosity
        fixed_stress = self.biot_coefficient**2 / (shear * (dilation + 1))
        width = 64 * h if self.domain_size is None else self.domain_size
        shift = self.storage_shift * (fixed_stress + flow / width**2)
        storage = 1 / self.biot_modulus + shift
        schur = h**2 * (fixed_stress + storage) + flow
        coefficients = Coefficients(
            dilation=dilation,
            coupling=self.biot_coefficient * h / math.sqrt(shear * schur),
            flow=math.sqrt(flow / schur),
            storage=h**2 * storage / schur,
            reduced_quadrature=self.quadrature == "reduced",
        )
        units = np.sqrt(np.repeat([shear / h**2, shear, self.dt**2 / flow, schur], [3, 2, 3, 2]))
        return coefficients, h**2 * shift / schur, units

    def _sweep_factors(self, damping: Damping, jacobi_damping: float | None) -> Array:
        """The mean factor of a sweep, for each low frequency and harmonic."""
        dampings = self._dampings(damping, jacobi_damping)
        smoother = cycle_symbols(self).smoother
        before, after = (smoother(*dampings, count) for count in self.sweep_counts)
        return symbols.spectral_radius(after @ before) ** (1 / sum(self.sweep_counts))

    def _dampings(
        self, damping: Damping, jacobi_damping: float | None
    ) -> tuple[list[float], float]:
        values = np.atleast_1d(np.array(damping, dtype=object))
        if not 1 <= len(values) <= max(self.sweep_counts):
            raise InputError(
                f"damping is {damping!r}, for sweeps={self.sweep_counts}. "
                "Give one number, or at most one for each sweep."
            )
        dampings = [inputs.positive("damping", value) for value in values]
        if self.has_jacobi_damping and jacobi_damping is None:
            raise InputError("Inexact Braess-Sarazin needs a jacobi_damping, or use schur='exact'.")
        if self.has_jacobi_damping:
            return dampings, inputs.positive("jacobi_damping", jacobi_damping)
        if jacobi_damping is not None:
            raise InputError(
                f"jacobi_damping is {jacobi_damping!r}, but this relaxation has no Jacobi sweep. "
                "Leave it out, or use relaxation='braess-sarazin' with schur='jacobi'."
            )
        return dampings, 1.0

    def _check_numbers(self) -> None:
        for name in ("permeability", "youngs_modulus", "viscosity", "h", "dt"):
            object.__setattr__(self, name, inputs.positive(name, getattr(self, name)))
        if self.domain_size is not None:
            inputs.number("domain_size", self.domain_size, lambda x: x >= self.h, "at least h")
        ranges = {
            "poisson_ratio": (
                lambda x: -1 < x <= _LARGEST_POISSON_RATIO,
                f"above -1 and at most {_LARGEST_POISSON_RATIO}",
            ),
            "biot_coefficient": (lambda x: 0 <= x <= 1, "from 0 to 1"),
            "biot_modulus": (lambda x: x > 0, "positive, or inf for no storage"),
            "storage_shift": (lambda x: 0 <= x < math.inf, "finite and not negative"),
        }
        for name, rule in ranges.items():
            object.__setattr__(self, name, inputs.number(name, getattr(self, name), *rule))

    def _check_method(self) -> None:
        check_choice("relaxation", self.relaxation, RELAXATIONS)
        check_choice("variant", self.variant, VARIANTS)
        check_choice("prolongation", self._prolongation, PROLONGATIONS)
        check_choice("quadrature", self.quadrature, QUADRATURES)
        check_choice("schur", self.schur, SCHUR_SOLVES)
        if self.sweeps is not None:
            counts = tuple(self.sweeps) if np.iterable(self.sweeps) else ()
            if len(counts) != 2 or not all(map(inputs.is_count, counts)) or not any(counts):
                raise InputError(
                    f"sweeps is {self.sweeps!r}. Give two whole numbers, not both zero, for "
                    "before and after the coarse correction, such as (2, 2)."
                )
            object.__setattr__(self, "sweeps", counts)
        if not inputs.is_count(self.samples) or self.samples == 0 or self.samples % 2:
            raise InputError(
                f"samples is {self.samples!r}. Give a positive even number, so that no sample is "
                "at frequency zero, where the coarse operator is singular."
            )


# A set of symbols takes 6 MB, which is too much to keep for every material of a range.
@lru_cache(maxsize=16)
def cycle_symbols(cycle: TwoGrid) -> symbols.CycleSymbols:
    """Return the symbols of a cycle at its distinct low frequencies."""
    coefficients, shift, _ = cycle._scaling
    low, _ = lattice.low_frequencies(cycle.samples)
    harmonics = low[:, None] + lattice.HARMONICS
    if cycle.relaxation == "vanka":
        scale = coefficients.storage
        if not scale and cycle._prolongation != "flux":
            raise InputError(
                f"With the {cycle._prolongation!r} prolongation, Vanka's factor grows without "
                f"bound with biot_modulus, which is {cycle.biot_modulus}. Give a finite one, a "
                "positive storage_shift, or variant='flux'."
            )
        sweep = relaxation.vanka(coefficients, cycle.variant, harmonics)
        parts = sweep, np.zeros_like(sweep)
    else:
        scale = 1.0
        parts = relaxation.braess_sarazin(coefficients, cycle.variant, cycle.schur, harmonics)
    return symbols.CycleSymbols(
        *parts,
        symbols.coarse_correction(coefficients, cycle._prolongation, low, scale),
        symbols.shift_mismatch(coefficients, shift, harmonics, scale),
    )


def two_grid_factor(
    *,
    poisson_ratio: float,
    permeability: float,
    damping: Damping,
    relaxation: str = "vanka",
    jacobi_damping: float | None = None,
    sweeps: tuple[int, int] | None = None,
    variant: str = "paper",
    **others: Any,
) -> float:
    """Predict the factor by which one two-grid cycle reduces the error.

    The dampings are those of `TwoGrid.factor`. All other arguments go to `TwoGrid`, and default to
    the paper's values.

    Examples
    --------
    >>> round(two_grid_factor(poisson_ratio=0.4, permeability=1e-6, damping=0.8), 2)
    0.41
    """
    cycle = TwoGrid(
        poisson_ratio=poisson_ratio,
        permeability=permeability,
        relaxation=relaxation,
        sweeps=sweeps,
        variant=variant,
        **others,
    )
    return cycle.factor(damping, jacobi_damping)
