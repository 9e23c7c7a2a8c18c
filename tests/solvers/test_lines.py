"""Lines stay small, never merge a whole region for a mild anisotropy, and are solved exactly."""

import numpy as np
import pytest
from checks import as_scipy, difference, solved
from firedrake import BoxMesh, RectangleMesh
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

import firedrake_biot as biot
from benchmarks.footing import footing, soil
from benchmarks.sample_meshes import unstructured_mesh
from firedrake_biot.solvers.operator.short_edges import joining_edges
from firedrake_biot.solvers.smoothing.lines import LineSolve
from firedrake_biot.solvers.smoothing.thin_lines import ThinLines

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
        (lambda: footing(RectangleMesh(8, 80, 5, 1), soil(), width=5), LIMIT / 2, LIMIT, 21),
        (lambda: bedded(1000), LIMIT / 2, LIMIT, 9),
        (lambda: bedded(100), 1, 1, 7),
    ],
    ids=["long lines", "strong anisotropy", "mild anisotropy"],
)
def test_the_size_of_a_line_is_bounded(problem, least, most, iterations):
    solver = solved(problem := problem(), OPTIONS)
    assert least <= largest_line(solver) <= most
    assert solver.iterations <= iterations
    assert difference(solver, solved(problem, "direct")) < 1e-5


def flat(dim, **options):
    """A box of cells 20 times as wide as high, on a leaky base."""
    mesh = RectangleMesh(6, 8, 15, 1) if dim == 2 else BoxMesh(3, 3, 4, 15, 15, 1)
    bcs = [*footing(mesh, soil(), width=15).bcs, biot.Leakage(1e-6, 0, 2 * dim - 1)]
    return biot.BiotProblem(mesh, soil(), bcs, **options)


def finest_level(problem, **options):
    """Return its operator and its solves on lines."""
    solver = solved(problem, {"preset": "multigrid", "mg_coarse_eq_limit": 100} | options)
    cycle = solver.ksp.pc.getPythonContext()
    smoother = cycle.pc.getMGSmoother(cycle.pc.getMGLevels() - 1).getPythonContext()
    return cycle.operators[-1], smoother.lines


@pytest.mark.parametrize("dim, axisymmetric", [(2, False), (2, True), (3, False)])
def test_thin_lines_are_solved_on_exactly_and_in_turn(dim, axisymmetric):
    operator, (lines, *_) = finest_level(flat(dim, axisymmetric=axisymmetric))
    assembled = operator.assemble()
    (x, b), matrix = assembled.createVecs(), as_scipy(assembled).toarray()
    scales, rng = matrix.diagonal() ** 0.5, np.random.default_rng(0)
    x.array[:], b.array[:] = rng.normal(size=(2, len(matrix))) * [1 / scales, scales]
    x.array[operator.fixed] = 0
    expected, starts = x.array.copy(), lines.starts
    assert sorted(lines.order) == list(range(7 if dim == 2 else 16))
    for line in lines.order:
        rows = lines.rows[starts[line] : starts[line + 1]]
        residual = (b.array - matrix @ expected)[rows]
        expected[rows] += np.linalg.solve(matrix[np.ix_(rows, rows)], residual)
    lines.relax(b, x)
    assert abs(scales * (x.array - expected)).max() < 1e-8 * abs(scales * expected).max()


def test_an_option_of_their_factorisation_gives_all_lines_to_petsc():
    assert {type(each) for each in finest_level(flat(2))[1]} == {ThinLines}
    _, lines = finest_level(flat(2), mg_levels_sweep_lines_pc_factor_mat_solver_type="petsc")
    assert {(type(each), each.pc.getFactorSolverType()) for each in lines} == {(LineSolve, "petsc")}
