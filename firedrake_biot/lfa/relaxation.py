"""Symbols of the undamped relaxations: the T for which a sweep takes an error e to e - w T e."""

import numpy as np

from firedrake_biot.lfa.elements import Coefficients, assemble
from firedrake_biot.lfa.lattice import (
    DISPLACEMENT,
    EDGE,
    FLUX,
    KINDS,
    NORMALS,
    PRESSURE,
    SQUARE,
    STAR,
    VECTORS,
    VERTEX,
    Array,
    Stencil,
    Unknown,
    select,
)

_CELL_AREA = 0.5
#: One over the number of vertex stars that share an unknown of each kind.
_NATURAL_WEIGHTS = 1 / np.array([2, 2, 2, 1, 1, 2, 2, 2, 3, 3])


def vanka(coefficients: Coefficients, variant: str, frequency: Array) -> Array:
    """Return T of additive Vanka on vertex stars, for the pressure times the scaled storage.

    Only the storage resists a constant pressure in a patch, so a sweep makes pressures of the order
    of 1 / storage. That mode is solved apart, and the pressure's unit cancels the division. T is
    then accurate for any storage, and takes its limit where there is none.
    """
    star = assemble(STAR, coefficients)
    patch, inside = _patch(star, slice(0, KINDS))
    is_pressure = select(patch, PRESSURE)
    constant = np.outer(is_pressure, is_pressure) / is_pressure.sum()
    residual = star.matrix[inside]
    update = np.linalg.solve(residual[:, inside] - constant, residual - constant @ residual)
    update[is_pressure] *= coefficients.storage
    update -= constant @ residual / _CELL_AREA
    symbol = Stencil(patch, star.columns, _weights(patch, variant) @ update).real_symbol(frequency)
    # An error in the pressure alone is found exactly by every patch.
    symbol[..., PRESSURE] = np.eye(KINDS)[:, PRESSURE]
    return symbol


def braess_sarazin(
    coefficients: Coefficients, variant: str, schur: str, frequency: Array
) -> tuple[Array, Array]:
    """Return the two parts of T of Braess-Sarazin; the Jacobi damping multiplies the second.

    Additive Vanka stands for the inverse of the displacement block, the diagonal for the flux's
    mass matrix, and the fixed-stress approximation for the pressure's Schur complement.
    """
    star = assemble(STAR, coefficients)
    patch, inside = _patch(star, DISPLACEMENT)
    patch_inverse = _weights(patch, variant) @ np.linalg.inv(star.matrix[np.ix_(inside, inside)])
    inverse = Stencil(patch, patch, patch_inverse).real_symbol(frequency)
    # Each edge at the centre has both its triangles in the star, and so its whole diagonal entry.
    edges, inside = _patch(star, FLUX)
    mass = dict(zip((edge.kind for edge in edges), star.matrix[inside, inside], strict=True))
    inverse[..., list(mass), list(mass)] = 1 / np.array(list(mass.values()))

    operator = assemble(SQUARE, coefficients).real_symbol(frequency)
    divergence, gradient = operator[..., PRESSURE, :], operator[..., PRESSURE]
    first = inverse @ operator
    residual = divergence @ first - divergence
    storage = (coefficients.storage + coefficients.fixed_stress) * _CELL_AREA
    if schur == "exact":
        darcy = divergence[..., FLUX] @ inverse[..., FLUX, FLUX] @ gradient[..., FLUX, :]
        pressure = np.linalg.solve(storage * np.eye(2) + darcy, residual)
    else:
        diagonal = storage + coefficients.flow**2 * sum(1 / entry for entry in mass.values())
        pressure = residual / diagonal
    second = np.concatenate([-(inverse @ gradient @ pressure)[..., VECTORS, :], pressure], axis=-2)
    return first, second


def _patch(star: Stencil, kinds: slice) -> tuple[list[Unknown], list[int]]:
    """Return the unknowns of the given kinds strictly inside the star, and their numbers."""
    inside = [
        number
        for number, (kind, x, y) in enumerate(star.rows)
        if kinds.start <= kind < kinds.stop and max(abs(x), abs(y), abs(x + y)) < 1
    ]
    return [star.rows[number] for number in inside], inside


def _weights(patch: list[Unknown], variant: str) -> Array:
    """Return the natural weights of the variant's own basis, as a matrix in Firedrake's."""
    kinds = np.array([unknown.kind for unknown in patch])
    weights = np.diag(_NATURAL_WEIGHTS[kinds])
    if variant == "flux":
        return weights
    # The paper's vertex functions are plain hats, which carry a flux through the edges.
    edges, vertex = select(patch, EDGE), select(patch, VERTEX)
    to_flux_basis = np.eye(len(patch))
    to_flux_basis[np.ix_(edges, vertex)] = NORMALS[kinds[edges]] / 2
    return to_flux_basis @ weights @ np.linalg.inv(to_flux_basis)
