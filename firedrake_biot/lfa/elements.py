"""Element matrices of Bernardi-Raugel x Raviart-Thomas x piecewise constants, and their sum.

The coefficient of an edge is the whole flux through it. That is Firedrake's basis, but for a
constant scale of the Darcy velocity, on which no factor depends.
"""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from firedrake_biot.lfa import lattice
from firedrake_biot.lfa.lattice import EDGE_ENDS, Array, Stencil, Triangle

# Where each field is among the 13 unknowns of a triangle.
CELL_DISPLACEMENT, CELL_FLUX, CELL_PRESSURE = slice(0, 9), slice(9, 12), 12


class Coefficients(NamedTuple):
    """What is left of the material, h and dt after scaling.

    The form is, on the unit mesh and with its symmetric counterparts,

        2 (eps u, eps v) + dilation (div u, div v) + (w, r)
        - coupling (div u, q) - flow (div w, q) - storage (p, q).

    The pressure's unit makes ``fixed_stress + flow**2 + storage`` equal to 1.
    """

    dilation: float
    coupling: float
    flow: float
    storage: float
    reduced_quadrature: bool

    @property
    def fixed_stress(self) -> float:
        """The solid's share of the pressure's Schur complement: alpha^2 / (lambda + G)."""
        return self.coupling**2 / (self.dilation + 1)


class Element:
    """The shape functions on one triangle of the fine or the coarse mesh."""

    def __init__(self, triangle: Triangle) -> None:
        self.vertices = np.array(triangle, dtype=float)
        self.midpoints = self.vertices[np.array(EDGE_ENDS)].mean(axis=1)
        affine = np.column_stack([np.ones(3), self.vertices])
        self.area = abs(np.linalg.det(affine)) / 2
        self._to_barycentric = np.linalg.inv(affine)
        #: Each edge's normal, as long as the edge, and the same from both sides.
        self.normals = lattice.NORMALS[lattice.edge_kinds(triangle)] * np.ptp(self.vertices[:, 0])
        #: 1 where that normal points outwards, and -1 where it points inwards.
        self.signs = np.sign(np.sum(self.normals * (self.midpoints - self.vertices), axis=1))

    def displacement(self, points: Array) -> tuple[Array, Array]:
        """Return the nine functions' values (point, function, component) and gradients."""
        gradient = self._to_barycentric[1:].T
        hat = self._to_barycentric[0] + points @ gradient.T
        i, j = np.transpose(EDGE_ENDS)
        scalars = np.hstack([hat, hat[:, i] * hat[:, j]])
        bubble_gradient = hat[:, i, None] * gradient[j] + hat[:, j, None] * gradient[i]
        gradients = np.hstack([np.broadcast_to(gradient, bubble_gradient.shape), bubble_gradient])

        # Each function is a sum of vectors times the three hats and the three bubbles.
        bubbles = np.zeros((3, 6, 2))
        bubbles[range(3), range(3, 6)] = 6 * self.normals / np.sum(self.normals**2, 1)[:, None]
        hats = np.eye(6, 12).reshape(6, 6, 2)
        hat_fluxes = np.einsum("ve,ec->vce", 1 - np.eye(3), self.normals / 2).reshape(6, 3)
        functions = np.vstack([bubbles, hats - np.tensordot(hat_fluxes, bubbles, 1)])
        return (
            np.einsum("fsc,ps->pfc", functions, scalars),
            np.einsum("fsc,psd->pfcd", functions, gradients),
        )

    def velocity(self, points: Array) -> Array:
        """Return the values (point, function, component) of the three Raviart-Thomas functions."""
        return self.signs[:, None] * (points[:, None] - self.vertices) / (2 * self.area)


@cache
def _integrals(triangle: Triangle) -> tuple[Element, Array, Array, Array, Array]:
    element = Element(triangle)
    # The midpoints of the edges integrate quadratics exactly.
    weight = element.area / 3
    _, gradients = element.displacement(element.midpoints)
    strain = (gradients + gradients.swapaxes(2, 3)) / 2
    divergence = np.einsum("pfcc->pf", gradients)
    velocity = element.velocity(element.midpoints)
    return (
        element,
        weight * 2 * np.einsum("pfcd,pgcd->fg", strain, strain),
        weight * divergence.T @ divergence,
        weight * divergence.sum(axis=0),
        weight * np.einsum("pfc,pgc->fg", velocity, velocity),
    )


def element_matrix(triangle: Triangle, coefficients: Coefficients) -> Array:
    """Return the 13 x 13 matrix of the scaled form on one triangle."""
    element, shear, dilation, divergence, mass = _integrals(triangle)
    if coefficients.reduced_quadrature:
        dilation = np.outer(divergence, divergence) / element.area
    u, w, p = CELL_DISPLACEMENT, CELL_FLUX, CELL_PRESSURE
    matrix = np.zeros((13, 13))
    matrix[u, u] = shear + coefficients.dilation * dilation
    matrix[w, w] = mass
    matrix[p, u] = matrix[u, p] = -coefficients.coupling * divergence
    matrix[p, w] = matrix[w, p] = -coefficients.flow * element.signs
    matrix[p, p] = -coefficients.storage * element.area
    return matrix


def assemble(triangles: Sequence[Triangle], coefficients: Coefficients) -> Stencil:
    """Sum the element matrices of a few triangles."""
    numbering = sorted(
        {unknown for triangle in triangles for unknown in lattice.unknowns(triangle)}
    )
    matrix = np.zeros((len(numbering), len(numbering)))
    for triangle in triangles:
        index = [numbering.index(unknown) for unknown in lattice.unknowns(triangle)]
        matrix[np.ix_(index, index)] += element_matrix(triangle, coefficients)
    return Stencil(numbering, numbering, matrix)
