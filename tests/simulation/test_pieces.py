"""Meshes in several pieces, against uniform states that are known for each piece alone."""

from functools import cache
from itertools import combinations, permutations, product

import firedrake as fd
import numpy as np
import pytest
from checks import coefficient_difference, solved
from firedrake.mesh import plex_from_cell_list
from ground import CONFINED, LAME, ROCK, SHEAR, SOIL, assert_close, cell_centres, upward
from scipy.ndimage import label

import firedrake_biot as biot
from firedrake_biot.mesh.tags import FACET_LABEL
from firedrake_biot.model.pieces import Pieces

APART, AT_A_VERTEX, ALONG_AN_EDGE = (2, 0, 0), (1, 1, 1), (1, 1, 0)
LEFT, RIGHT = 1, 2


def faces(dim, block):
    """The tags of a block: low x, high x, low y and so on."""
    return [10 * block + side for side in range(1, 2 * dim + 1)]


def cut_cubes(corners):
    """The points and the simplices of unit squares or cubes, which share the points that meet."""
    dim = len(corners[0])
    steps = [np.vstack([np.zeros(dim), np.eye(dim)[list(p)]]) for p in permutations(range(dim))]
    simplices = np.array(corners)[:, None, None] + np.cumsum(steps, axis=1)
    points, cells = np.unique(simplices.reshape(-1, dim), axis=0, return_inverse=True)
    return points, cells.reshape(-1, dim + 1)


@cache
def blocks(dim, second=APART):
    """A unit block at the origin and one at `second`, tagged as `faces` says, and refined."""
    corners = [np.zeros(dim), np.array(second[:dim])]
    halves = [2 * corner + step for corner in corners for step in product((0, 1), repeat=dim)]
    points, cells = cut_cubes(halves)
    plex = plex_from_cell_list(dim, cells, points / 2, fd.COMM_WORLD)
    plex.createLabel(FACET_LABEL)
    for cell in range(*plex.getHeightStratum(0)):
        block = 2 * cell // len(cells)
        for vertices in combinations(cells[cell], dim):
            place = points[list(vertices)].mean(axis=0) / 2 - corners[block]
            for axis in np.flatnonzero((place == 0) | (place == 1)):
                (facet,) = plex.getFullJoin(np.add(vertices, len(cells)).astype(np.int32))
                tag = faces(dim, block)[2 * axis + int(place[axis])]
                plex.setLabelValue(FACET_LABEL, facet, tag)
    return biot.mesh_hierarchy(fd.Mesh(plex), 2 if dim == 2 else 1)[-1]


def by_block(mesh, first, second):
    field = fd.Function(fd.FunctionSpace(mesh, "DG", 0))
    field.dat.data[:] = np.where(cell_centres(mesh)[:, 0] < 1, first, second)
    return field


def solver_for(mesh, material, bcs, **others):
    return biot.BiotSolver(biot.BiotProblem(mesh, biot.Material(**material), bcs, **others))


def squeezed(dim):
    """The strain and the pressure of a sealed block under a unit of pressure from all sides."""
    dilation = -1 / (LAME + 2 * SHEAR / dim + 0.6**2 / 0.2125)
    return dilation / dim, -0.6 * dilation / 0.2125


def check_loose_pieces(dim):
    """Each shrinks about its own centre, and loads must balance on each."""
    mesh, pull, n = blocks(dim), fd.Constant(0), fd.FacetNormal(blocks(dim))
    along = pull * fd.Constant(upward(dim))
    bcs = [biot.Traction(along - n, faces(dim, 0)), biot.Traction(-along - 3 * n, faces(dim, 1))]
    solver, (strain, pressure) = solver_for(mesh, ROCK, bcs), squeezed(dim)
    solver.step(0.01)
    assert_close(solver.pressure, by_block(mesh, pressure, 3 * pressure))
    assert_close(solver.probe(np.ones(dim))["displacement"], strain / 2)
    assert_close(solver.probe(APART[:dim])["displacement"], -3 * strain / 2)
    pull.assign(1)
    with pytest.raises(biot.InputError, match=rf"force of \(0, .*{2 * dim}\).*piece of the mesh"):
        solver.step(0.01)


def check_hinges(dim, second=AT_A_VERTEX):
    """A block hangs on the corner of a clamped one. It shrinks towards that, and may not turn."""
    mesh, weight, n = blocks(dim, second), fd.Constant(0), fd.FacetNormal(blocks(dim, second))
    strain, pressure = squeezed(dim)
    shrunk = fd.Constant(strain) * fd.SpatialCoordinate(mesh)
    load = -n + weight * fd.Constant(np.eye(dim)[1])
    bcs = [biot.Displacement(shrunk, faces(dim, 0)), biot.Traction(load, faces(dim, 1))]
    solver = solver_for(mesh, ROCK, bcs)
    solver.step(0.01)
    assert_close(solver.pressure, pressure)
    far = np.add(second[:dim], 1)
    assert_close(solver.probe(far)["displacement"], strain * far)
    weight.assign(1)
    with pytest.raises(biot.InputError, match=r"nothing holds.*mesh between \(1, 1.*and \(2, 2"):
        solver.step(0.01)

    # With a roller too it cannot turn, and the hinge carries what the roller does not.
    if dim == 2:
        bcs = [bcs[0], biot.Roller(10 + RIGHT), biot.Traction(load + n, 10 + LEFT)]
        solver = solver_for(mesh, ROCK, bcs)
        solver.step(0.01)
        assert_close(solver.boundary_force(faces(dim, 0))[1], -1)


def check_sealed_pieces(dim):
    """Each confined piece with no storage keeps its own pressure, and its own fluid."""
    mesh, rate = blocks(dim, ALONG_AN_EDGE), fd.Constant(0)
    through = [biot.Flux(-3, LEFT), biot.Flux(3 + rate, RIGHT), biot.Flux(-rate, 10 + RIGHT)]
    solver = solver_for(mesh, SOIL, [biot.Roller("on_boundary"), *through])
    solver.set_state(pressure=by_block(mesh, 10, 4))
    solver.step(0)
    assert_close(solver.pressure, by_block(mesh, 10, 4))
    solver.solve_steady()
    assert_close(solver.pressure, by_block(mesh, 11 - 2 * cell_centres(mesh)[:, 0], 4))
    rate.assign(2)
    with pytest.raises(biot.InputError, match=r"inflow of -?0.02 .*piece of the mesh between"):
        solver.step(0.01)
    with pytest.raises(biot.InputError, match=r"inflow of -?2 .*no steady state.*piece of the"):
        solver.solve_steady()


def check_one_piece_drains(dim):
    """Two loaded columns, of which only the first has an outlet."""
    mesh, (*walls, top) = blocks(dim), zip(faces(dim, 0), faces(dim, 1), strict=True)
    bcs = [biot.Roller(np.ravel(walls)), biot.NormalTraction(-1, top), biot.Pressure(0, top[0])]
    stiffness = CONFINED + 0.6**2 / 0.2125
    pressures = by_block(mesh, 0, 0.6 / 0.2125 / stiffness)
    solver = solver_for(mesh, ROCK, bcs)
    for reach in (lambda: solver.step(1e10), solver.solve_steady):
        solver.set_state(displacement=np.zeros(dim), pressure=0)
        reach()
        assert_close(solver.pressure, pressures)
        assert_close(solver.normal_displacement(top[0]), -1 / CONFINED)
        assert_close(solver.normal_displacement(top[1]), -1 / stiffness)
    solver.equilibrate(including=bcs[1])
    solver.step(1)
    assert_close(solver.pressure, pressures)
    assert_close(solver.displacement, 0, scale=1)


def check_plate_on_two_pieces(dim):
    """One plate decides the sum of the pressures of two confined pieces, and not the difference."""
    mesh, (*walls, top) = blocks(dim), zip(faces(dim, 0), faces(dim, 1), strict=True)
    held, rate = [biot.Roller(np.ravel(walls)), biot.RigidPlate(6, top)], fd.Constant(1)
    solver = solver_for(mesh, SOIL, [*held, biot.Flux(1, LEFT), biot.Flux(rate, 10 + LEFT)])
    solver.set_state(pressure=by_block(mesh, 1, -1))
    solver.step(0)
    assert_close(solver.pressure, by_block(mesh, 4, 2))
    solver.step(0.01)
    assert_close(solver.normal_displacement(top), -0.01)
    assert_close(solver.boundary_force(top), upward(dim, -6))
    rate.assign(2)
    with pytest.raises(biot.InputError, match="nothing takes the fluid"):
        solver.step(0.01)

    # If one drains, the other carries the plate.
    solver = solver_for(mesh, SOIL, [*held, biot.Pressure(0, LEFT)])
    solver.solve_steady()
    assert_close(solver.pressure, by_block(mesh, 0, 6))

    # A piece that only the plate touches follows it, and carries nothing.
    bcs = [biot.Roller([wall[0] for wall in walls]), held[1], biot.Pressure(0, "on_boundary")]
    solver = solver_for(mesh, SOIL, bcs)
    solver.solve_steady()
    assert_close(solver.probe(APART[:dim])["displacement"], upward(dim, -6 / CONFINED))


@pytest.mark.parametrize("preset", ["multigrid", "direct"])
@pytest.mark.parametrize(
    "check",
    [
        check_loose_pieces,
        check_hinges,
        check_sealed_pieces,
        check_one_piece_drains,
        check_plate_on_two_pieces,
    ],
)
def test_pieces_in_2d(check, preset, command_line):
    command_line(biot_preset=preset)
    check(2)


def test_pieces_in_3d():
    check_hinges(3, AT_A_VERTEX)
    check_hinges(3, ALONG_AN_EDGE)
    check_sealed_pieces(3)


def check_multigrid_against_direct(outlets):
    """After so long a step, the residual hardly shows the mean pressure of a tight piece."""
    mesh = blocks(2)
    strip = fd.Function(fd.FunctionSpace(mesh, "DG", 0))
    strip.dat.data[:] = cell_centres(mesh)[:, 0] % 1 < 0.25
    bcs = [biot.Displacement((0, 0), (3, 13)), biot.NormalTraction(-strip, (4, 14)), *outlets]
    problem = biot.BiotProblem(mesh, biot.Material(**SOIL), bcs)
    solvers = [solved(problem, preset, 1e12) for preset in ("multigrid", "direct")]
    assert coefficient_difference(*([each.displacement, each.pressure] for each in solvers)) < 1e-6


def test_multigrid_on_a_sealed_piece_beside_a_drained_one():
    check_multigrid_against_direct([biot.Pressure(0, 4)])


def test_multigrid_on_a_piece_that_barely_leaks_beside_a_drained_one():
    check_multigrid_against_direct([biot.Leakage(1e-9, 0, 4), biot.Pressure(0, 14)])


def check_that_pieces_are_found_across_ranks():
    """SciPy labels the regions of a random image, whose pixels are the squares of the mesh."""
    image = np.random.default_rng(0).random((24, 24)) < 0.58
    regions, count = label(image)
    points, cells = cut_cubes(np.argwhere(image))
    mesh = fd.Mesh(plex_from_cell_list(2, cells, points, fd.COMM_WORLD))
    pieces = Pieces(mesh)
    least, most = pieces.extremes(regions[tuple(cell_centres(mesh).astype(int).T)])
    assert pieces.count == count and (least == most).all()


@pytest.mark.parallel(3)
def test_in_parallel():
    check_that_pieces_are_found_across_ranks()
    check_hinges(3, ALONG_AN_EDGE)
    check_sealed_pieces(3)
    check_hinges(2)
    check_plate_on_two_pieces(2)


def test_a_mesh_whose_nodes_were_never_merged_is_refused():
    points, cells = cut_cubes(list(product(range(10), repeat=2)))
    separate = np.arange(cells.size).reshape(cells.shape)
    mesh = fd.Mesh(plex_from_cell_list(2, separate, points[cells.ravel()], fd.COMM_WORLD))
    with pytest.raises(biot.InputError, match="in 200 pieces.*merge the nodes"):
        biot.BiotSolver(biot.BiotProblem(mesh, biot.Material(**SOIL)), solver_parameters="direct")
