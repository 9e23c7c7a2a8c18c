"""The symbols against a two-grid cycle written out as dense matrices.

Functions on an 8 x 8 mesh that change sign with each period have just the frequencies of
``samples=4``. The dense cycle uses no Fourier mode, no symmetry and no special case for rounding.
"""

import numpy as np
import pytest
from numpy.linalg import inv, matrix_power

from firedrake_biot.lfa import TwoGrid
from firedrake_biot.lfa.coarse_grid import prolongation
from firedrake_biot.lfa.elements import Coefficients, Element, assemble
from firedrake_biot.lfa.lattice import COARSE_SQUARE, NORMALS, SQUARE, STAR, unknowns

N = 8


def gather(at, origin, spacing):
    """Return the matrix that picks the given unknowns, moved to an origin, from a global vector."""
    n = N // spacing
    matrix = np.zeros((len(at), 10 * n * n))
    for row, (kind, x, y) in enumerate(at):
        periods, (i, j) = np.divmod((np.add(origin, (x, y)) // spacing).astype(int), n)
        matrix[row, kind * n * n + i * n + j] = (-1.0) ** periods.sum()
    return matrix


def tile(stencil, period, row_spacing, column_spacing):
    origins = period * np.array(list(np.ndindex(N // period, N // period)))
    rows = np.vstack([gather(stencil.rows, x, row_spacing) for x in origins])
    columns = [stencil.matrix @ gather(stencil.columns, x, column_spacing) for x in origins]
    return rows.T @ np.vstack(columns)


def additive_vanka(A, kinds, variant):
    star = sorted({unknown for triangle in STAR for unknown in unknowns(triangle)})
    patch = [u for u in star if u.kind < kinds and max(abs(u.x), abs(u.y), abs(u.x + u.y)) < 1]
    basis = np.eye(len(A))
    if variant == "paper":
        for origin in np.ndindex(N, N):
            vertex = gather([(3, 0, 0), (4, 0, 0)], origin, 1)
            for edge in (u for u in patch if u.kind < 3):
                row = gather([edge], origin, 1)[0]
                basis[row != 0] += row.sum() * NORMALS[edge.kind] / 2 @ vertex
    A = basis.T @ A @ basis
    inverse, overlap = np.zeros_like(A), np.zeros(len(A))
    for origin in np.ndindex(N, N):
        index = gather(patch, origin, 1).nonzero()[1]
        inverse[np.ix_(index, index)] += inv(A[np.ix_(index, index)])
        overlap[index] += 1
    return basis @ (inverse / np.maximum(overlap, 1)[:, None]) @ basis.T


def braess_sarazin(A, fixed_stress, cycle, jacobi_damping):
    w, p = slice(5 * N * N, 8 * N * N), slice(8 * N * N, None)
    F = additive_vanka(A, 5, cycle.variant)
    F[w, w] = np.diag(1 / np.diag(A[w, w]))
    S = -A[p, p] + fixed_stress / 2 * np.eye(2 * N * N) + A[p, w] @ F[w, w] @ A[w, p]
    S_inverse = inv(S) if cycle.schur == "exact" else np.diag(jacobi_damping / np.diag(S))
    pick = np.eye(len(A))[p]
    return F + (pick.T - F @ A[:, p]) @ S_inverse @ (A[p] @ F - pick)


def dense_error(cycle, damping, jacobi_damping):
    """The material has mu = h = dt = viscosity = 1, and the unknown flux is w / sqrt(k)."""
    nu, alpha, k = cycle.poisson_ratio, cycle.biot_coefficient, cycle.permeability
    lam = 2 * nu / (1 - 2 * nu)
    fixed_stress = alpha**2 / (lam + 1)
    true = Coefficients(lam, alpha, k**0.5, 1 / cycle.biot_modulus, cycle.quadrature == "reduced")
    shift = cycle.storage_shift * (fixed_stress + k / cycle.domain_size**2)
    shifted = true._replace(storage=true.storage + shift)
    A, A_true = (tile(assemble(SQUARE, c), 1, 1, 1) for c in (shifted, true))
    A_coarse = tile(assemble(COARSE_SQUARE, shifted), 2, 2, 2)
    P = tile(prolongation(cycle.prolongation or cycle.variant), 2, 1, 2)
    if cycle.relaxation == "vanka":
        M = additive_vanka(A, 10, cycle.variant)
    else:
        M = braess_sarazin(A, fixed_stress, cycle, jacobi_damping)
    before, after = ([w * M for w in (damping * n)[:n]] for n in cycle.sweeps)
    update = np.zeros_like(A)
    for step in [*before, P @ inv(A_coarse) @ P.T, *after]:
        update += step @ (A_true - A @ update)
    return np.eye(len(A)) - update


@pytest.mark.parametrize(
    "damping, jacobi_damping, method",
    [
        ([0.7, 2.0], None, dict(variant="flux", sweeps=(2, 2))),
        ([0.7, 1.5], None, dict(variant="flux", sweeps=(3, 1), storage_shift=0.1)),
        ([0.8], None, dict(variant="paper", sweeps=(1, 2), storage_shift=0.3)),
        ([0.8], None, dict(prolongation="standard", quadrature="full", sweeps=(2, 0))),
        ([0.7], 1.1, dict(relaxation="braess-sarazin", variant="flux", sweeps=(1, 1))),
        (
            [0.7],
            None,
            dict(relaxation="braess-sarazin", schur="exact", sweeps=(1, 1), storage_shift=0.1),
        ),
    ],
)
def test_spectrum_is_that_of_the_dense_cycle(damping, jacobi_damping, method):
    material = dict(poisson_ratio=0.25, youngs_modulus=2.5, biot_coefficient=0.8, biot_modulus=7)
    cycle = TwoGrid(**material, **method, permeability=0.05, h=1, domain_size=3, samples=N // 2)
    error = dense_error(cycle, damping, jacobi_damping)
    spectrum = cycle.spectrum(damping, jacobi_damping)
    # Sums of powers depend on every eigenvalue, and are well conditioned where those are not.
    for power in (1, 2, 3, 4):
        assert np.sum(spectrum**power) == pytest.approx(np.trace(matrix_power(error, power)))


def test_flux_prolongation_keeps_the_divergence_of_every_cell():
    form = Coefficients(0, 1, 1, 0, True)
    P = tile(prolongation("flux"), 2, 1, 2)
    fine = tile(assemble(SQUARE, form), 1, 1, 1)[-2 * N * N :]
    coarse = tile(assemble(COARSE_SQUARE, form), 2, 2, 2)
    np.testing.assert_allclose(fine @ P, P[-2 * N * N :] @ coarse / 4, atol=1e-13)


def test_standard_prolongation_keeps_a_linear_displacement():
    def coefficients(at, spacing):
        kinds, points = np.array(at)[:, 0].astype(int), np.array(at)[:, 1:]
        directions = np.vstack([spacing * NORMALS, np.eye(2), np.zeros((5, 2))])[kinds]
        return np.sum(directions * (points @ [[1, 2], [-3, 5]] + [7, 4]), axis=1)

    stencil = prolongation("standard")
    prolonged = stencil.matrix @ coefficients(stencil.columns, 2)
    np.testing.assert_allclose(prolonged, coefficients(stencil.rows, 1), atol=1e-13)


@pytest.mark.parametrize("triangle", SQUARE + COARSE_SQUARE)
def test_only_edge_functions_change_a_cell_volume(triangle):
    element = Element(triangle)
    _, gradients = element.displacement(element.vertices.mean(axis=0, keepdims=True))
    change = element.area * np.einsum("pfcc->f", gradients)
    np.testing.assert_allclose(change, [*element.signs, *[0] * 6], atol=1e-13)
