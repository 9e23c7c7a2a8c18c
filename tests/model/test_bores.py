"""Wells with a bore, against Thiem's drawdown and against the balance of fluid."""

import firedrake as fd
import numpy as np
import pytest
from ground import ROCK, SOIL, assert_close, box, confined, sides

import firedrake_biot as biot
from benchmarks.sample_meshes import unstructured_mesh

MOBILITY = SOIL["permeability"]


def drained(mesh, material, bores, rim, outer):
    """The steady state, with a pressure on the boundaries `rim`."""
    dim = mesh.geometric_dimension
    bcs = [biot.Displacement(np.zeros(dim), 2 * dim - 1), biot.Pressure(outer, rim)]
    solver = biot.BiotSolver(biot.BiotProblem(mesh, material, bcs, wells=bores))
    solver.step(1e8)
    return solver


def radial_flow(mesh, centre, permeability=None):
    """The pressure around an upright line that injects a unit rate, zero at a distance of one."""
    x, k = (
        fd.SpatialCoordinate(mesh),
        np.eye(2) * MOBILITY if permeability is None else permeability,
    )
    offset, mean = fd.as_vector([x[0], x[1]]) - fd.Constant(centre), np.linalg.det(k) ** 0.5
    squared = fd.dot(offset, fd.Constant(mean * np.linalg.inv(k)) * offset)
    return fd.Constant(-1 / (4 * np.pi * mean)) * fd.ln(squared)


def thiem(radius, skin=0):
    exact = biot.exact.Thiem(**SOIL, rate=1, radius=1)
    return exact.pressure((radius * np.exp(-skin), 0))


def check_thiem(mesh, size, centres):
    dim, material = mesh.geometric_dimension, biot.Material(**SOIL)
    for centre, ratio in zip(centres, [10, 1000, 1, 10], strict=False):
        path = centre if dim == 2 else [(*centre, 0), (*centre, 0.4), (*centre, 1)]
        bore = biot.Bore(path, size / ratio, rate=1)
        rim = (1, 2, 3, 4)
        solver = drained(mesh, material, bore, rim, radial_flow(mesh, centre))
        assert_close(solver.bore_pressure(bore), thiem(bore.radius), 0.02)
        assert_close([solver.bore_rate(bore), solver.boundary_flow(rim)], 1)


@pytest.mark.parametrize("dim", [2, 3])
def test_thiem_wherever_the_bore_lies(dim):
    centres = 0.4 + 0.2 * np.random.default_rng(dim).random((2, 2))
    check_thiem(box(dim, 2), 1 / 8, [(0.5, 0.5), (0.5, 0.44), *centres])
    check_thiem(unstructured_mesh(dim, 8 if dim == 2 else 6, seed=3), 1 / 8, centres)


def test_thiem_on_flat_cells():
    check_thiem(fd.RectangleMesh(16, 160, 1, 1), 1 / 160, [(0.47, 0.52)])


def test_a_given_pressure_a_skin_and_a_plane_of_symmetry():
    mesh, skin = box(2), fd.Constant(0)
    bore = biot.Bore((0, 0), 1e-3, pressure=2, skin=skin)
    solver = drained(mesh, biot.Material(**SOIL), bore, ("right", "top"), 0)
    # By images, the quarter is a square whose walls are as far as a circle's of this radius.
    for value in (0, 3):
        skin.assign(value)
        solver.step(1e8)
        assert_close(solver.bore_rate(bore), 2 / 4 / thiem(1e-3 / 1.0787, value), 0.02)
        assert solver.bore_pressure(bore) == 2


def test_an_anisotropic_permeability():
    mesh, k = box(2), np.array([[7.0, 3.0], [3.0, 2.0]])
    bore = biot.Bore((0.51, 0.47), 1e-3, rate=1)
    material = biot.Material(**SOIL | {"permeability": k})
    solver = drained(mesh, material, bore, (1, 2, 3, 4), radial_flow(mesh, bore.path, k))
    mean = np.linalg.det(k) ** 0.5
    radius = bore.radius * np.sqrt(mean / np.linalg.eigvalsh(k)).mean()
    assert_close(solver.bore_pressure(bore), -np.log(radius) / (2 * np.pi * mean), 0.02)


def check_layers():
    """Layers share a rate by their permeability, and the fluid in the bore is hydrostatic."""
    mesh, weights = box(3, 2), {"density": 2, "fluid_density": 1}
    layers = {
        "lower": biot.Material(**SOIL | {"permeability": 6.0}, **weights),
        "upper": biot.Material(**SOIL, **weights),
    }
    bore = biot.Bore([(0.47, 0.52, 1), (0.47, 0.52, 0)], 1e-3, rate=-5)
    bcs = [*confined(3), biot.Pressure(1 - fd.SpatialCoordinate(mesh)[2], sides(3))]
    problem = biot.BiotProblem(mesh, layers, bcs, wells=bore, gravity=(0, 0, -1))
    solver = biot.BiotSolver(problem)
    solver.step(1e8)
    rates = solver.mass_balance().injected.dat.data_ro / 1e8
    is_lower = problem.geometry.cells().centres[:, 2] < 0.5
    assert_close(mesh.comm.allreduce(np.bincount(is_lower, rates, 2)), [-1, -4], 0.01)
    drawdown = 5 / 3.75 * np.log(0.5 * 1.0787 / 1e-3) / (2 * np.pi)
    assert_close(solver.bore_pressure(bore), -drawdown, 0.02)


def test_layers_share_a_rate():
    check_layers()


def check_with_a_plate(tmp_path):
    """Two bores in a sealed body under a plate: all that they take out comes from the pores."""
    rate = biot.LoadTable([0, 1], [0, -2])
    bores = [biot.Bore((0.3, 0.5), 1e-3, rate=rate), biot.Bore((0.8, 0.2), 1e-3, rate=0.25)]
    bcs = [biot.Roller(("left", "right", "base")), biot.RigidPlate(1, "top")]
    problem = biot.BiotProblem(box(2), biot.Material(**SOIL), bcs, wells=bores)
    solver = biot.BiotSolver(problem, scheme="sdirk2")
    solver.step(0)
    assert solver.bore_rate(bores[1]) == 0
    assert_close(solver.bore_pressure(bores[1]), 1)
    solver.run(1, dt=0.5)
    assert_close(solver.normal_displacement("top"), -0.75)
    assert_close(solver.boundary_force("top"), [0, -1])
    assert_close(solver.mass_balance().imbalance, np.zeros(1), scale=1)
    with pytest.raises(biot.InputError, match="net inflow of -1.75"):
        solver.solve_steady()
    path = problem.mesh.comm.bcast(tmp_path / "bores.h5")
    solver.save(path)
    restarted = biot.BiotSolver(problem)
    restarted.load(path)
    assert_close(restarted.bore_pressure(bores[0]), solver.bore_pressure(bores[0]), 1e-12)


def test_bores_with_a_plate_and_a_restart(tmp_path):
    check_with_a_plate(tmp_path)


@pytest.mark.parallel(3)
def test_bores_on_ranks(tmp_path):
    check_thiem(box(2, 2), 1 / 8, [(0.5, 0.5), (0.5, 0.44)])
    check_with_a_plate(tmp_path)
    check_layers()


def test_bores_that_cannot_be_solved_are_refused():
    rock, mesh = biot.Material(**ROCK), box(2, 2)
    for options in ({}, {"rate": 1, "pressure": 1}):
        with pytest.raises(biot.InputError, match="either a rate or a pressure"):
            biot.Bore((0.5, 0.5), 0.01, **options)
    cases = {
        "outside the mesh": (mesh, biot.Bore((2, 0.5), 0.01, rate=1)),
        "too small for its radius": (mesh, biot.Bore((0.5, 0.5), 0.01, rate=1, skin=-4)),
        "no polyline": (box(3, 2), biot.Bore((0.5, 0.5, 0.5), 0.01, rate=1)),
    }
    for message, (where, bore) in cases.items():
        with pytest.raises(biot.InputError, match=message):
            biot.BiotProblem(where, rock, wells=bore)
    bore = biot.Bore((0.5, 0.5), 0.001, rate=0)
    with pytest.raises(biot.InputError, match="axisymmetric problem"):
        biot.BiotProblem(mesh, rock, wells=bore, axisymmetric=True)
    tank = biot.BiotProblem(mesh, biot.Material(**SOIL), biot.Roller("on_boundary"), wells=bore)
    with pytest.raises(biot.InputError, match="only bores whose rates are given"):
        biot.BiotSolver(tank)
    with pytest.raises(biot.InputError, match="not one of the problem's bores"):
        biot.BiotSolver(biot.BiotProblem(mesh, rock, confined(2))).bore_rate(bore)
