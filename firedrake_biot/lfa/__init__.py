"""Local Fourier analysis of the two-grid cycles. It needs NumPy and SciPy, but not Firedrake."""

from firedrake_biot.lfa.optimize import Optimum, optimize_damping
from firedrake_biot.lfa.plots import plot_damping, plot_frequencies, plot_spectrum
from firedrake_biot.lfa.two_grid import TwoGrid, two_grid_factor

__all__ = [
    "Optimum",
    "TwoGrid",
    "optimize_damping",
    "plot_damping",
    "plot_frequencies",
    "plot_spectrum",
    "two_grid_factor",
]
