"""A clay whose void ratio is linear in the logarithm of its mean effective stress, p'."""

from math import log

import ufl
from ufl import conditional, max_value, min_value
from ufl.core.expr import Expr

from firedrake_biot.errors import InputError
from firedrake_biot.model.law import Law, Moduli, Past
from firedrake_biot.model.ranges import checked
from firedrake_biot.model.values import Value, as_expression, as_number

_LEAST_STRAIN = 1e-6  # if shear followed any smaller compression, Newton's method would dither
_NEAR_VIRGIN = 0.1  # in log p': the approach to the virgin line over which shear softens


class Clay(Law):
    """The law of `Material.from_compression_index`. Its memory is the largest p' so far.

    A level is log(p' / floor), and below the floor the tangent of that.
    """

    has_memory = True

    def __init__(
        self,
        *,
        compression_index: Value,
        recompression_index: Value,
        void_ratio: Value,
        overconsolidation_ratio: Value,
        stress_floor: float,
    ) -> None:
        virgin = checked("compression_index", compression_index)
        swelling = checked("recompression_index", recompression_index)
        if isinstance(swelling - virgin, float) and swelling > virgin:
            raise InputError(
                f"recompression_index is {swelling:g}, above the compression_index of {virgin:g}. "
                "Give one that is no larger: it is often a fifth to a tenth."
            )
        self.ranged_data = {
            "compression_index": as_expression(virgin, "compression_index"),
            "recompression_index": as_expression(swelling, "recompression_index"),
            "void_ratio": as_expression(checked("void_ratio", void_ratio), "void_ratio"),
            "overconsolidation_ratio": as_expression(
                checked("overconsolidation_ratio", overconsolidation_ratio), "OCR"
            ),
        }
        self._least_start = checked("stress_floor", as_number(stress_floor, "stress_floor"))
        self._floor = as_expression(stress_floor, "stress_floor")
        # The compressions that raise the level by one.
        volume = log(10) * (1 + self.ranged_data["void_ratio"])
        self._virgin = self.ranged_data["compression_index"] / volume
        self._swelling = self.ranged_data["recompression_index"] / volume

    def __repr__(self) -> str:
        return f"Clay({', '.join(f'{name}={value}' for name, value in self.ranged_data.items())})"

    @property
    def least_bulk_modulus(self) -> Expr:
        """That of the virgin line, at the floor."""
        return self._floor / self._virgin

    def advance(self, strain: Expr, past: Past, moduli: Moduli) -> tuple[Expr, Expr]:
        change, before = strain - past.strain, _mean_stress(past.stress)
        given = self.ranged_data["overconsolidation_ratio"] * _mean_stress(past.start_stress)
        largest = max_value(max_value(past.memory, given), before)
        compression, level = -ufl.tr(change), self._level(before)
        # With the margin, rounding never decides the slope of a cell that starts on the line.
        reserve = self._level(largest) - level + 1e-12
        excess = compression - self._swelling * reserve
        rise = conditional(
            excess > 0, reserve + excess / self._virgin, compression / self._swelling
        )
        after = self._stress_at(level + rise)

        # The shear modulus goes with the step's secant bulk modulus, which jumps as a compression
        # turns into a swelling. So a step that mostly shears blends it with one that does not jump.
        nearness = max_value(1 - reserve / _NEAR_VIRGIN, 0)
        slope = self._swelling + nearness * (self._virgin - self._swelling)
        resting = max_value(before, self._floor) / slope
        size = ufl.sqrt(0.8 * ufl.inner(change, change) + _LEAST_STRAIN**2)
        departure = ufl.sign(compression) * (after - before - resting * compression)
        bulk = resting + departure / max_value(abs(compression), size)
        shear = bulk * moduli.shear / (moduli.lame + 2 * moduli.shear / 3)

        stress = past.stress + 2 * shear * ufl.dev(change) - (after - before) * ufl.Identity(3)
        return stress, max_value(largest, after)

    def start_fault(self, largest_mean_stress: float) -> str | None:
        if largest_mean_stress >= (1 - 1e-9) * self._least_start:
            return None
        return (
            f"A clay starts with a mean effective stress of at most {largest_mean_stress + 0:g}, "
            f"below its stress_floor of {self._least_start:g}, and its stiffness comes from that "
            "stress. Give the problem an in_situ_stress, which is negative in compression, or give "
            "it gravity and call equilibrate first. If the stress is right, lower stress_floor."
        )

    def _level(self, stress: Expr) -> Expr:
        ratio = stress / self._floor
        return ufl.ln(max_value(ratio, 1)) + min_value(ratio - 1, 0)

    def _stress_at(self, level: Expr) -> Expr:
        return self._floor * conditional(level > 0, ufl.exp(level), 1 + level)


def _mean_stress(stress: Expr) -> Expr:
    return -ufl.tr(stress) / 3
