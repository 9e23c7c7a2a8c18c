import numpy as np
import pytest
from matplotlib.figure import Figure

from firedrake_biot import lfa

CYCLE = lfa.TwoGrid(poisson_ratio=0.4, permeability=1e-6, relaxation="braess-sarazin", samples=4)


def test_frequencies_and_spectrum_show_the_factor():
    left, right = Figure().subplots(1, 2)
    factor = pytest.approx(CYCLE.factor(0.7, 1.1))
    assert lfa.plot_frequencies(CYCLE, 0.7, 1.1, axes=left).images[0].get_array().max() == factor
    eigenvalues, _ = lfa.plot_spectrum(CYCLE, 0.7, 1.1, axes=right).lines
    assert np.hypot(*eigenvalues.get_data()).max() == factor


def test_each_damping_is_varied_alone():
    axes = lfa.plot_damping(CYCLE, 0.8, 1.0, axes=Figure().subplots(), points=3)
    outer, jacobi, _ = (line.get_xydata()[0] for line in axes.lines)
    assert outer == pytest.approx([0.4, CYCLE.factor(0.4, 1.0)])
    assert jacobi == pytest.approx([0.5, CYCLE.factor(0.8, 0.5)])
