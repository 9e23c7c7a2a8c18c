"""The symbols against the matrices that Firedrake assembles from the package's own form."""

import numpy as np
import pytest

import firedrake_biot as biot
from firedrake_biot.lfa import TwoGrid

fd = pytest.importorskip("firedrake")

N, H, DT = 4, 0.3, 7.0
MATERIAL = dict(
    youngs_modulus=50.0,
    poisson_ratio=0.35,
    permeability=0.02,
    viscosity=3.0,
    biot_coefficient=0.8,
    biot_modulus=90.0,
)
# Which of a field's kinds of unknown lies at each place in a square, in sixths of its side.
OFFSETS = {(3, 3): 0, (0, 3): 1, (3, 0): 2, (0, 0): 3, (2, 2): 0, (4, 4): 1}


@pytest.fixture(scope="module")
def space():
    return biot.function_space(fd.SquareMesh(N, N, N * H, diagonal="left", comm=fd.COMM_SELF))


@pytest.fixture(scope="module")
def unknowns(space):
    """Each coefficient's kind, position / h, and sign relative to the symbol's normal."""
    coordinates = space[0].mesh().coordinates
    corners = coordinates.dat.data_ro[coordinates.cell_node_map().values] / H
    kinds, positions = np.zeros(space.dim(), dtype=int), np.zeros((space.dim(), 2))
    start = 0
    for field, first_kind in zip(space, (0, 5, 8), strict=True):
        element, nodes = field.finat_element, start + field.cell_node_map().values
        for dimension, entities in element.cell.get_topology().items():
            for entity, vertices in entities.items():
                centres = corners[:, vertices].mean(axis=1)
                places = np.rint(6 * centres).astype(int) % 6
                offsets = first_kind + np.array([OFFSETS[x, y] for x, y in places])
                for component, local in enumerate(element.entity_dofs()[dimension][entity]):
                    kinds[nodes[:, local]] = offsets + component
                    positions[nodes[:, local]] = centres
        start += field.dim()
    # An edge's function points, on average, to the same side as its normal.
    means = fd.assemble(sum(fd.TestFunction(space)) * fd.dx).dat.data_ro
    return kinds, positions, np.where(np.isin(kinds, (3, 4)), 1, np.sign(np.concatenate(means)))


@pytest.mark.parametrize("quadrature", ["reduced", "full"])
def test_assembled_matrix_acts_on_modes_as_the_symbol_does(space, unknowns, quadrature):
    kinds, positions, signs = unknowns
    form = biot.bilinear_form(space, biot.Material(**MATERIAL), DT, quadrature=quadrature)
    matrix = fd.assemble(form, mat_type="aij").petscmat[:, :]
    cycle = TwoGrid(**MATERIAL, h=H, dt=DT, quadrature=quadrature)
    inside = np.all(abs(positions - N / 2) < N / 2 - 0.1, axis=1)
    assert set(kinds[inside]) == set(range(10))
    # Firedrake's Raviart-Thomas functions have a flux of sqrt(2), where the symbol's have 1.
    scales = signs / np.where(np.isin(kinds, (5, 6, 7)), np.sqrt(2), 1)
    matrix = scales[:, None] * matrix * scales
    for frequency in np.random.default_rng(0).uniform(-np.pi, np.pi, (5, 2)):
        modes = np.exp(1j * positions @ frequency)[:, None] * np.eye(10)[kinds]
        np.testing.assert_allclose(
            (matrix @ modes)[inside], (modes @ cycle.operator_symbol(frequency))[inside], atol=1e-9
        )
