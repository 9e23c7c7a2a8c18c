"""Lines stay small, and the flux goes without them where they would merge a whole region."""

import numpy as np
import pytest
from checks import difference, solved
from firedrake import RectangleMesh
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from benchmarks.footing import footing, soil
from benchmarks.sample_meshes import unstructured_mesh
from firedrake_biot.solvers.smoothing.short_edges import joining_edges

LIMIT = 50
OPTIONS = {"mg_levels_sweep_lines_limit": LIMIT, "ksp_max_it": 100}


def largest_line(solver):
    operator = solver.ksp.pc.getPythonContext().operators[-1]
    vertices, count = operator.layout.vertices, len(operator.layout.coordinates)
    sizes = [1]
    for joining, _ in joining_edges(operator, 4, LIMIT):
        ends = vertices[:, [0, 0, 1]][joining], vertices[:, [1, 2, 2]][joining]
        _, line = connected_components(coo_array((np.ones(len(ends[0])), ends), (count, count)))
        sizes.append(np.bincount(line).max())
    return max(sizes)


def bedded(ratio):
    return footing(unstructured_mesh(2, 20, seed=1), soil(0.3, np.diag([1e-3, 1e-3 / ratio])))


@pytest.mark.parametrize(
    "problem, least, most, iterations",
    [
        (lambda: footing(RectangleMesh(8, 80, 5, 1), soil(), width=5), LIMIT / 2, LIMIT, 40),
        (lambda: bedded(1000), LIMIT / 2, LIMIT, 15),
        (lambda: bedded(100), 1, 1, 16),
    ],
    ids=["long lines", "strong anisotropy", "mild anisotropy"],
)
def test_the_size_of_a_line_is_bounded(problem, least, most, iterations):
    solver = solved(problem := problem(), OPTIONS)
    assert least <= largest_line(solver) <= most
    assert solver.iterations <= iterations
    assert difference(solver, solved(problem, "direct")) < 1e-5
