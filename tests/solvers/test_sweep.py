"""The compiled sweep and transfers, against dense and sparse algebra."""

import firedrake as fd
import numpy as np
import pytest
from checks import as_scipy
from scipy.sparse import csr_array

from benchmarks.sample_meshes import unstructured_mesh
from firedrake_biot.model.medium import Coefficients
from firedrake_biot.solvers.kernels import Kernels
from firedrake_biot.solvers.levels.block_sum import Blocks
from firedrake_biot.solvers.operator.cellwise import CondensedOperator, property_table
from firedrake_biot.solvers.operator.layout import Layout
from firedrake_biot.solvers.smoothing.stars import StarMaps, Stars
from firedrake_biot.solvers.smoothing.sweep_order import SweepOrder


@pytest.fixture(scope="module", params=[2, 3])
def layout(request, vector_width):
    return Layout(unstructured_mesh(request.param, 12 if request.param == 2 else 4, seed=0))


def random_operator(layout, rng, skew=False):
    fixed, count = rng.random(layout.size) < 0.02, len(layout.dofs)
    drags = rng.uniform(1, 9, (count, 1, 1)) * np.eye(layout.dim)
    table = property_table(Coefficients(*rng.uniform(0.5, 2, (count, 4)).T, drags), 1)
    extra = None
    if skew:
        first, second = np.unique(layout.vertex_dofs[:, 0, :2], axis=0).T
        values = np.where(fixed[first] | fixed[second], 0, 0.1)
        extra = layout.distribute(csr_array((values, (first, second)), shape=(layout.size,) * 2))
    return CondensedOperator(layout, fixed, table, extra)


@pytest.mark.parametrize(
    "asked, skew, used, tolerance",
    [
        ("double", False, "double", 1e-10),
        ("single", False, "single", 1e-5),
        ("half", False, "half", 1e-3),
        ("half", True, "double", 1e-10),  # the rounded inverse is for symmetric stars
    ],
)
@pytest.mark.parametrize("factor", [1, 1.4])
def test_a_sweep_is_block_gauss_seidel(layout, asked, skew, used, tolerance, factor):
    rng, order = np.random.default_rng(0), SweepOrder(layout)
    operator = random_operator(layout, rng, skew)
    maps = StarMaps(operator, Stars(layout, operator.fixed, order.centres), asked)
    assert maps.precision == used
    matrix, (solves,) = as_scipy(operator.assemble()).toarray(), order.stages(2)
    b = matrix @ np.where(
        operator.fixed, 0, rng.normal(size=layout.size) / matrix.diagonal() ** 0.5
    )
    x, expected = np.zeros(layout.size, maps.dtype), np.zeros(layout.size)
    maps.relaxation(b, x, factor)(solves)
    for centre in order.centres[np.maximum(solves, ~solves)]:
        is_centre = np.arange(layout.vertex_count) == centre
        star = layout.star_unknowns(is_centre) & ~operator.fixed
        residual = b[star] - matrix[star] @ expected
        expected[star] += factor * np.linalg.solve(matrix[star][:, star], residual)
    error = x - expected
    assert error @ matrix @ error < tolerance**2 * (expected @ matrix @ expected)


@pytest.mark.parametrize("precision", ["double", "single", "half"])
def test_maps_reuse_the_memory_of_dropped_ones_alone(layout, precision):
    rng, order = np.random.default_rng(0), SweepOrder(layout)
    operator, b = random_operator(layout, rng), rng.normal(size=layout.size)
    stars = Stars(layout, operator.fixed, order.centres)

    def swept(maps):
        x = np.zeros(layout.size, maps.dtype)
        maps.relaxation(b, x)(*order.stages(2))
        return x

    first = StarMaps(operator, stars, precision)
    expected = swept(first)
    borrower = set()
    memory = stars.lend_memory(borrower, first.nbytes * 3 // 2)
    memory[:] = 0xFF  # NaN in every precision
    assert np.array_equal(swept(first), expected)
    del borrower
    assert np.array_equal(swept(StarMaps(operator, stars, precision)), expected)
    assert (memory != 0xFF).any()


def test_interleaved_sweeps_wait_for_their_neighbours(layout):
    order, sweeps = SweepOrder(layout), 4
    (solves,) = order.stages(sweeps)
    vertices = order.centres[np.maximum(solves, ~solves)]
    assert (np.bincount(vertices) == sweeps).all()
    turns = np.argsort(vertices, kind="stable").reshape(-1, sweeps)
    assert np.array_equal(np.flatnonzero(solves < 0), np.sort(turns[:, 0]))
    in_cells = turns[layout.vertices]
    assert (in_cells.max(axis=1)[:, :-1] < in_cells.min(axis=1)[:, 1:]).all()
    assert turns[:, 1].min() < turns[:, 0].max()


@pytest.mark.parametrize("dim, height, width", [(2, 21, 9), (2, 3, 3), (3, 54, 16), (3, 5, 7)])
def test_blocks_multiply_as_their_sum_does(dim, height, width, vector_width):
    rng, kernels = np.random.default_rng(height), Kernels(dim, fd.COMM_SELF)
    rows, columns = rng.integers(-5, 30, (20, height)), rng.integers(-5, 40, (20, width))
    blocks = Blocks(
        kernels, rows, columns, rng.normal(size=(4, height, width)), rng.integers(4, size=20)
    )
    matrix = blocks.tocsr((30, 40))
    for factor, sparse in [(blocks, matrix), (blocks.transposed, matrix.T)]:
        x, y = rng.normal(size=sparse.shape[1]), rng.normal(size=sparse.shape[0])
        expected = y + sparse @ x
        factor.add_product(x, y)
        np.testing.assert_allclose(y, expected, atol=1e-12)
