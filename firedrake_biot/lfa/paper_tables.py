"""The published two-grid factors, to compare with.

They are from Adler, He, Hu, MacLachlan and Ohm, "Monolithic multigrid for a reduced-quadrature
discretization of poroelasticity". Everything that an entry does not state is a default of
`TwoGrid`. The measured factors are for the unit square with Dirichlet conditions.
"""

from typing import NamedTuple

from firedrake_biot.lfa.two_grid import TwoGrid

# The rows and the columns of every table.
POISSON_RATIOS = (0.0, 0.2, 0.4, 0.45, 0.49, 0.499)
PERMEABILITIES = (1.0, 1e-2, 1e-4, 1e-6, 1e-8, 1e-10)

_VANKA_DAMPING = (
    (0.92, 0.92, 0.92, 0.92, 0.88, 0.76),
    (0.90, 0.90, 0.90, 0.90, 0.86, 0.76),
    (0.80, 0.80, 0.80, 0.80, 0.78, 0.76),
    (0.76, 0.76, 0.76, 0.76, 0.76, 0.76),
    (0.74, 0.74, 0.74, 0.74, 0.74, 0.76),
    (0.72, 0.72, 0.72, 0.72, 0.72, 0.74),
)
_VANKA_PREDICTED = (
    (0.705, 0.705, 0.705, 0.702, 0.490, 0.552),
    (0.624, 0.624, 0.624, 0.622, 0.474, 0.557),
    (0.410, 0.410, 0.410, 0.410, 0.436, 0.562),
    (0.492, 0.492, 0.492, 0.492, 0.498, 0.564),
    (0.572, 0.572, 0.572, 0.572, 0.572, 0.573),
    (0.600, 0.600, 0.600, 0.600, 0.600, 0.599),
)
_VANKA_MEASURED = (
    (0.722, 0.722, 0.722, 0.722, 0.475, 0.547),
    (0.610, 0.610, 0.610, 0.611, 0.468, 0.552),
    (0.403, 0.403, 0.403, 0.404, 0.432, 0.557),
    (0.489, 0.489, 0.489, 0.489, 0.495, 0.560),
    (0.569, 0.569, 0.569, 0.570, 0.570, 0.569),
    (0.596, 0.596, 0.596, 0.596, 0.596, 0.596),
)
_BSR_JACOBI_DAMPING = (
    (1.10, 1.15, 1.06, 1.26, 0.98, 0.96),
    (1.30, 1.23, 1.00, 0.97, 1.14, 0.95),
    (1.27, 1.16, 1.17, 0.94, 1.18, 0.79),
    (1.16, 1.07, 1.10, 0.91, 1.26, 0.76),
    (1.21, 1.27, 1.07, 1.18, 1.29, 1.06),
    (0.85, 1.29, 1.00, 0.86, 0.85, 1.42),
)
_BSR_DAMPING = (
    (0.72, 0.68, 0.76, 0.62, 0.88, 0.98),
    (0.60, 0.62, 0.71, 0.82, 0.73, 1.07),
    (0.69, 0.74, 0.74, 0.74, 0.77, 1.14),
    (0.72, 0.72, 0.72, 0.72, 0.74, 1.17),
    (0.69, 0.69, 0.69, 0.69, 0.69, 1.00),
    (0.68, 0.68, 0.68, 0.68, 0.68, 0.73),
)
_BSR_PREDICTED = (
    (0.648, 0.649, 0.656, 0.645, 0.556, 0.417),
    (0.660, 0.652, 0.683, 0.647, 0.568, 0.435),
    (0.684, 0.663, 0.670, 0.690, 0.659, 0.509),
    (0.732, 0.732, 0.732, 0.732, 0.732, 0.570),
    (0.772, 0.772, 0.772, 0.772, 0.772, 0.688),
    (0.786, 0.786, 0.786, 0.786, 0.786, 0.772),
)
_BSR_MEASURED = (
    (0.647, 0.646, 0.650, 0.636, 0.535, 0.552),
    (0.652, 0.620, 0.682, 0.616, 0.578, 0.418),
    (0.680, 0.655, 0.659, 0.654, 0.658, 0.507),
    (0.723, 0.723, 0.723, 0.722, 0.731, 0.567),
    (0.757, 0.757, 0.757, 0.757, 0.741, 0.681),
    (0.783, 0.783, 0.783, 0.783, 0.783, 0.751),
)


class Entry(NamedTuple):
    """One case of a table: the paper's best dampings, and the factors that it found with them."""

    relaxation: str
    poisson_ratio: float
    permeability: float
    damping: float
    jacobi_damping: float | None
    predicted: float
    measured: float

    def cycle(self) -> TwoGrid:
        """Return the cycle, whose ``factor`` and ``petsc_options`` take the entry's dampings."""
        return TwoGrid(
            relaxation=self.relaxation,
            poisson_ratio=self.poisson_ratio,
            permeability=self.permeability,
        )


def _entries(relaxation: str, *tables: tuple) -> tuple[Entry, ...]:
    return tuple(
        Entry(relaxation, nu, k, *(table[row][column] for table in tables))
        for row, nu in enumerate(POISSON_RATIOS)
        for column, k in enumerate(PERMEABILITIES)
    )


#: Additive Vanka with two sweeps before and after the coarse correction, row by row.
VANKA = _entries("vanka", _VANKA_DAMPING, ((None,) * 6,) * 6, _VANKA_PREDICTED, _VANKA_MEASURED)
#: Inexact Braess-Sarazin with one sweep before and after, row by row.
BRAESS_SARAZIN = _entries(
    "braess-sarazin", _BSR_DAMPING, _BSR_JACOBI_DAMPING, _BSR_PREDICTED, _BSR_MEASURED
)
