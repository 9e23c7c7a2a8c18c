"""The symbols against those printed in the paper's appendix, with the misprints mended."""

import numpy as np
import pytest
from numpy import cos
from numpy.testing import assert_allclose

from firedrake_biot.lfa import TwoGrid
from firedrake_biot.lfa.coarse_grid import prolongation
from firedrake_biot.lfa.lattice import NORMALS

ROOT2 = np.sqrt(2)
FREQUENCIES = np.random.default_rng(0).uniform(-np.pi / 2, np.pi / 2, (3, 2))


def half(angle):
    return np.exp(0.5j * angle)


def from_paper_basis(frequency, h):
    """The paper has plain hats, edge functions of height 1, and pressures at squares' centres."""
    a, b = frequency
    lengths = h * np.array([ROOT2, 1, 1])
    shift = np.exp(1j * (a + b) / 6)
    matrix = np.diag([*(2 / 3 * lengths), 1, 1, *lengths, shift, 1 / shift])
    matrix[:3, 3:5] = h * NORMALS * cos(np.array([[a - b], [b], [a]]) / 2)
    return matrix


def assert_equal(derived, printed):
    assert_allclose(derived, np.array(printed), atol=1e-12)


@pytest.mark.parametrize("frequency", FREQUENCIES)
def test_operator(frequency):
    a, b = frequency
    unit = TwoGrid(poisson_ratio=0, youngs_modulus=2, permeability=1, biot_modulus=1, h=1)
    basis = from_paper_basis(frequency, 1)
    A = basis.conj().T @ unit.operator_symbol(frequency) @ basis

    x, y, z = -10 * ROOT2 * cos(a / 2), -10 * ROOT2 * cos(b / 2), cos((a - b) / 2)
    assert_equal(3 * A[:3, :3], [[28, x, y], [x, 24, 4 * z], [y, 4 * z, 24]])
    mixed = 1 - cos(a) - cos(b) + cos(a - b)
    assert_equal(
        A[3:5, 3:5], [[6 - 4 * cos(a) - 2 * cos(b), mixed], [mixed, 6 - 4 * cos(b) - 2 * cos(a)]]
    )
    d = ROOT2 * (z - cos((a + b) / 2))
    assert_equal(
        3 / 8 * A[3:5, :3],
        [[d, cos(b / 2) - cos(a - b / 2), 0], [d, 0, cos(a / 2) - cos(b - a / 2)]],
    )
    assert_equal(3 * A[5:8, 5:8], [[2, 0, 0], [0, 2, -z], [0, -z, 2]])
    assert_equal(A[8:, 8:], -np.eye(2) / 2)
    # The last entry is printed with theta_1.
    divergence = np.array([[-ROOT2, half(-a), half(-b)], [ROOT2, -half(a), -half(b)]])
    assert_equal(A[8:, 5:8], divergence)
    assert_equal(A[8:, :3], 2 / 3 * divergence)
    sa, sb = (half(-a) - half(a)) / 2, (half(-b) - half(b)) / 2
    assert_equal(A[8:, 3:5], [[sa * half(-b), sb * half(-a)], [sa * half(b), sb * half(a)]])


@pytest.mark.parametrize("harmonic", [(0, 0), (1, 0), (0, 1), (1, 1)])
@pytest.mark.parametrize("low", FREQUENCIES)
def test_restriction(low, harmonic):
    a, b = frequency = low + np.pi * np.array(harmonic)
    prolong = prolongation("paper").symbol(frequency, low) @ from_paper_basis(2 * low, 2)
    R = np.linalg.solve(from_paper_basis(frequency, 1), prolong).conj().T

    eta1, eta2 = (-1) ** np.array(harmonic)
    eta = np.array([[eta1 * eta2], [eta2], [eta1]])
    c1, c2, c3, c4, c5, c6 = cos(np.array([a, b, a - b, a + b, 2 * a - b, a - 2 * b]) / 2)
    # The factor 5 is printed in the first column, and not in the first row.
    bubbles = [
        [2 * c3, 5 * ROOT2 * c2, 5 * ROOT2 * c1],
        [ROOT2 * c3, 2 * c2, -8 * c1],
        [ROOT2 * c3, -8 * c2, 2 * c1],
    ]
    assert_equal(4 * R[:3, :3], eta * bubbles)
    assert_equal(R[3:5, 3:5], (1 + cos(a) + cos(b) + cos(a - b)) * np.eye(2))
    assert_equal(R[:3, 3:5], eta * [[1 / ROOT2, 1 / ROOT2], [1, 0], [0, 1]])
    x, y = cos(a + b / 2), cos(a / 2 + b)
    assert_equal(
        4 / 3 * R[3:5, :3],
        [
            [(c4 - cos((3 * a - b) / 2)) / ROOT2, c5 - x, cos(3 * a / 2 - b) - y],
            [(c4 - cos((a - 3 * b) / 2)) / ROOT2, cos(a - 3 * b / 2) - x, c6 - y],
        ],
    )
    flux = [
        [2 * c3 + c4, ROOT2 * c2, ROOT2 * c1],
        [c3 / ROOT2, 2 * c2 + c5, -c1],
        [c3 / ROOT2, -c2, 2 * c1 + c6],
    ]
    assert_equal(R[5:8, 5:8], eta * flux)
    m = half(a + b)
    assert_equal(R[8:, 8:], eta1 * eta2 * np.array([[1 / m + 2 * c3, 1 / m], [m, m + 2 * c3]]))
