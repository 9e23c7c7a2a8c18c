"""Plots of an analysis. Each takes the dampings as `TwoGrid.factor` does, and needs Matplotlib."""

from typing import TYPE_CHECKING

import numpy as np

from firedrake_biot.lfa.two_grid import Damping, TwoGrid

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_frequencies(
    cycle: TwoGrid,
    damping: Damping,
    jacobi_damping: float | None = None,
    *,
    axes: "Axes | None" = None,
) -> "Axes":
    """Draw the two-grid factor over the low frequencies, on `axes` or in a new figure."""
    factors = cycle.factors(damping, jacobi_damping)
    axes = axes or _new_axes()
    end = np.pi / 2
    image = axes.imshow(factors.T, origin="lower", extent=(-end, end, -end, end))
    axes.figure.colorbar(image, ax=axes, label="two-grid factor")
    ticks, labels = [-end, 0, end], [r"$-\pi/2$", "0", r"$\pi/2$"]
    axes.set_xticks(ticks, labels)
    axes.set_yticks(ticks, labels)
    axes.set(xlabel=r"$\theta_1$", ylabel=r"$\theta_2$", title="Factor at each frequency")
    return axes


def plot_spectrum(
    cycle: TwoGrid,
    damping: Damping,
    jacobi_damping: float | None = None,
    *,
    axes: "Axes | None" = None,
) -> "Axes":
    """Draw the eigenvalues of the cycle's error operator, and the circle that holds them."""
    eigenvalues = np.unique(cycle.spectrum(damping, jacobi_damping))
    factor = np.abs(eigenvalues).max()
    circle = factor * np.exp(np.linspace(0, 2j * np.pi, 200))
    axes = axes or _new_axes()
    axes.plot(eigenvalues.real, eigenvalues.imag, ".", markersize=2)
    axes.plot(circle.real, circle.imag, "--", color="gray")
    axes.set(xlabel="real part", ylabel="imaginary part", aspect="equal")
    axes.set_title(f"Spectrum, of radius {factor:.3f}")
    return axes


def plot_damping(
    cycle: TwoGrid,
    damping: Damping,
    jacobi_damping: float | None = None,
    *,
    axes: "Axes | None" = None,
    points: int = 21,
) -> "Axes":
    """Draw the two-grid factor as each damping in turn goes from 0.5 to 1.5 times its value."""
    factor = cycle.factor(damping, jacobi_damping)
    dampings = np.atleast_1d(damping).tolist()
    count = len(dampings)
    given = {f"sweep {n + 1}" if count > 1 else "damping": dampings[n] for n in range(count)}
    if jacobi_damping is not None:
        given["Jacobi damping"] = jacobi_damping

    axes = axes or _new_axes()
    for name, centre in given.items():
        values = centre * np.linspace(0.5, 1.5, points)
        trials = [list({**given, name: value}.values()) for value in values]
        factors = [cycle.factor(trial[:count], *trial[count:]) for trial in trials]
        axes.plot(values, factors, label=name)
    axes.plot(list(given.values()), [factor] * len(given), "ko")
    axes.set(xlabel="damping", ylabel="two-grid factor", ylim=(0, max(1, 1.5 * factor)))
    axes.set_title("Factor against each damping")
    axes.legend()
    return axes


def _new_axes() -> "Axes":
    from matplotlib import pyplot

    return pyplot.subplots(layout="constrained")[1]
