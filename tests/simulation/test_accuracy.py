"""Recovered fields and the estimate of the error, against closed forms and series."""

import firedrake as fd
import meshio
import numpy as np
import pytest
from ground import ROCK, SOIL, assert_close, box, column, confined, new_box, upward
from matplotlib.tri import Triangulation

import firedrake_biot as biot
from benchmarks.sample_meshes import unstructured_mesh
from firedrake_biot.model.cells import Cells
from firedrake_biot.model.spaces import facet_nodes
from firedrake_biot.simulation.results.estimate import estimate_error
from firedrake_biot.simulation.results.state import State


def corners(mesh):
    return Cells(mesh).corners


def at_corners(field):
    return field.dat.data_ro[field.cell_node_map().values]


def direct(problem, **others):
    return biot.BiotSolver(problem, solver_parameters="direct", **others)


def series_fields(exact, points, time):
    """The effective stress, the pressure and the velocity of a series in the unit square."""
    step = 1e-7
    points, shifts = points.clip(2 * step, 1 - 2 * step), step * np.eye(2)

    def gradient(field):
        changes = [field(points + each, time) - field(points - each, time) for each in shifts]
        return np.stack(changes, axis=-1) / (2 * step)

    strain = np.zeros((*points.shape[:-1], 3, 3))
    strain[..., :2, :2] = gradient(exact.displacement)
    nu, dilation = exact.poisson_ratio, np.trace(strain, axis1=-2, axis2=-1)[..., None, None]
    stress = (strain + strain.swapaxes(-1, -2)) / 2 + nu / (1 - 2 * nu) * dilation * np.eye(3)
    return {
        "effective_stress": exact.youngs_modulus / (1 + nu) * stress,
        "pressure": exact.pressure(points, time),
        "darcy_velocity": -exact.permeability * gradient(exact.pressure),
    }


def consolidated(kind, mesh, poisson_ratio, time_factor, steps=8):
    """A solver and a series at time 1, with the permeability that gives c t / size² a value."""
    material = SOIL | {"poisson_ratio": poisson_ratio, "permeability": 1}
    usual = biot.exact.Terzaghi(**material, height=1, load=1).consolidation_coefficient
    material["permeability"] = time_factor / usual
    if kind == "Terzaghi":
        exact = biot.exact.Terzaghi(**material, height=1, load=1)
        bcs = [biot.Roller((1, 2, 3)), biot.NormalTraction(-1, 4), biot.Pressure(0, 4)]
    else:
        exact = biot.exact.Mandel(**material, half_width=1, load=1)
        bcs = [biot.Roller((1, 3)), biot.RigidPlate(1, 4), biot.Pressure(0, 2)]
    problem = biot.BiotProblem(mesh, biot.Material(**material), bcs)
    solver = direct(problem, scheme="sdirk2")
    solver.run(1, dt=1 / steps)
    return solver, exact


@pytest.mark.parametrize("poisson_ratio", [0.2, 0.4999])
def test_recovered_fields_are_of_second_order(poisson_ratio):
    errors = []
    for mesh in (box(2, 2), box(2, 3)):
        solver, exact = consolidated("Mandel", mesh, poisson_ratio, 0.1, steps=24)
        fields = solver.fields(recovered=True)
        truth = series_fields(exact, corners(mesh), 1)
        misses = [at_corners(fields[name]) - values for name, values in truth.items()]
        weights = solver.problem.geometry.cells().volumes
        errors.append(
            [np.sqrt(weights @ (each**2).reshape(len(each), -1).mean(1)) for each in misses]
        )
    assert (np.log2(np.divide(*errors)) > 1.7).all()
    means = solver.effective_stress().dat.data_ro[:, None]
    squares = ((means - truth["effective_stress"]) ** 2).mean(axis=(1, 2, 3))
    assert errors[1][0] < np.sqrt(weights @ squares) / 8
    if poisson_ratio > 0.49:  # the dilation is 1e-4 of the strain's entries, and must be right too
        bulk = exact.youngs_modulus / (1 - 2 * poisson_ratio)
        dilation = np.einsum("cvii->cv", at_corners(fields["strain"]))
        assert_close(bulk * dilation, np.einsum("cvii->cv", truth["effective_stress"]), 0.01)


@pytest.mark.parametrize("kind", ["Terzaghi", "Mandel"])
@pytest.mark.parametrize(
    "poisson_ratio, time_factor", [(0, 1e-8), (0.4999, 1e-5), (0.3, 3e-3), (0.4999, 0.1)]
)
def test_the_estimate_is_near_the_true_error(kind, poisson_ratio, time_factor):
    mesh = box(2, 2)
    solver, exact = consolidated(kind, mesh, poisson_ratio, time_factor)
    # Each series varies along one axis. The points crowd towards the drain, for its thin layer.
    edges = 1 - np.concatenate([[0], np.geomspace(1e-6, 1 / 64, 60), np.arange(5, 257) / 256])
    along, across = (edges[1:] + edges[:-1]) / 2, (np.arange(37) + 0.5) / 37
    weights = -np.diff(edges)
    points = np.stack(np.meshgrid(along, across), axis=-1)[..., :: -1 if kind == "Terzaghi" else 1]
    truth, cells = series_fields(exact, points[0], 1), Cells(mesh)
    holders = Triangulation(*mesh.coordinates.dat.data_ro.T, cells.vertices).get_trifinder()
    fields, error, size = solver.fields(), 0, 0
    for name in ("effective_stress", "pressure"):
        misses = fields[name].dat.data_ro[holders(points[..., 0], points[..., 1])] - truth[name]
        error += weights @ (misses**2).mean(axis=0).reshape(len(along), -1).sum(axis=1)
        size += weights @ (truth[name] ** 2).reshape(len(along), -1).sum(axis=1)
    indicators, relative = solver.error_estimate()
    assert 0.75 < relative / np.sqrt(error / size) < 1.33
    assert np.linalg.norm(indicators.dat.data_ro) == pytest.approx(relative)
    if time_factor < 0.01:
        assert cells.centres[indicators.dat.data_ro.argmax(), int(kind == "Terzaghi")] > 7 / 8


def test_a_probe_does_not_overshoot_at_a_front():
    solver = direct(column(box(2, 2), material=SOIL))
    heights = np.linspace(0.5, 1, 13)
    for dt in (1e-6, 1e-4, 3e-4, 1e-3, 3e-3):
        solver.step(dt)
        probes = [solver.probe((0.4, height)) for height in heights]
        stress = np.array([each["effective_stress"][1, 1] for each in probes])
        means = solver.effective_stress().dat.data_ro[:, 1, 1]
        assert stress.min() >= -1 and stress.max() <= max(means.max(), 0)
        assert stress[heights < 0.9].min() >= means.min()
        flows = solver.darcy_velocity().dat.data_ro[:, 1]
        assert min(each["darcy_velocity"][1] for each in probes) >= min(flows.min(), 0)
    assert stress[-1] < means.min()


@pytest.mark.parametrize("dim", [2, 3])
def test_no_flow_runs_backwards_where_a_front_meets_a_wall(dim):
    solver = direct(column(box(dim, 2), material=SOIL))
    for dt in (1e-4, 3e-4, 1e-3):
        solver.step(dt)
        flows = solver.darcy_velocity(recovered=True).dat.data_ro[:, -1]
        means = solver.darcy_velocity().dat.data_ro[:, -1]
        assert flows.min() > min(means.min(), 0) - 3e-3 * flows.max()


def displace(state, motion):
    """Set a displacement that is at most quadratic in each cell, with no kernel to compile."""
    cells, u = Cells(state.problem.mesh), state.displacement
    dim, at_vertices, V = cells.dim, motion(cells.corners), u.function_space()
    # The mean of a quadratic over a facet, from its vertices and its centre.
    others = (at_vertices.sum(axis=1, keepdims=True) - at_vertices) / dim
    means = (others + dim * motion(cells.centres[:, None] + cells.to_facets)) / (dim + 1)
    fluxes = (means * cells.area_vectors).sum(axis=2) * cells.outward_coefficients(u)
    u.dat.data[cells.vertex_nodes(V)], u.dat.data[facet_nodes(V)] = at_vertices, fluxes


def bent(problem):
    """Return the recovery of a quadratic displacement, and its true strain."""
    state, cells, dim = State(problem), Cells(problem.mesh), problem.geometry.dim
    bends = np.random.default_rng(5).uniform(-1, 1, (dim,) * 3)
    bends += bends.swapaxes(1, 2)
    bends[0, 1, 1] = 0  # or the axis would move
    displace(state, lambda x: np.einsum("ijk,...j,...k->...i", bends, x, x) / 2)
    gradient = np.einsum("ijk,cvk->cvij", bends, cells.corners)
    strain = np.pad(gradient + gradient.swapaxes(2, 3), [(0, 0)] * 2 + [(0, 3 - dim)] * 2) / 2
    if problem.geometry.is_axisymmetric:
        strain[..., 2, 2] = cells.corners @ (bends[0, 0] * [0.5, 1])
    return state.recovered(), strain


@pytest.mark.parametrize("dim, height", [(2, 1), (2, 1e-3), (3, 1), (3, 1e-2)])
def test_a_linear_stress_is_exact_in_any_cells_of_an_anisotropic_solid(dim, height):
    mesh = unstructured_mesh(dim, 5, seed=1)
    mesh.coordinates.dat.data[:, -1] *= height
    stiffness = np.diag([4.0, 6, 5, 1, 2, 1.5])
    stiffness[0, 1] = stiffness[1, 0] = 2
    material = biot.Material.from_stiffness(stiffness, permeability=1, viscosity=1)
    recovered, strain = bent(biot.BiotProblem(mesh, material))
    assert_close(recovered.strain(), strain, 1e-3)
    stress = recovered.effective_stress()
    expected = [2 * strain[..., 0, 0] + 6 * strain[..., 1, 1], 3 * strain[..., 0, 1]]
    assert_close([stress[..., 1, 1], stress[..., 0, 1]], expected, 1e-3, scale=6)


def test_the_hoop_strain_is_exact_up_to_the_axis():
    mesh = unstructured_mesh(2, 5, seed=1)
    recovered, strain = bent(biot.BiotProblem(mesh, biot.Material(**ROCK), axisymmetric=True))
    assert_close(recovered.strain(), strain, 1e-4)
    assert_close(
        recovered.effective_stress()[..., 2, 2],
        1.5 * strain[..., 2, 2] + 0.5 * np.einsum("cvii->cv", strain),
        1e-4,
    )


@pytest.mark.parametrize("width", [0.1, 100])
def test_a_column_one_cell_wide_keeps_a_linear_pressure(width):
    mesh = fd.RectangleMesh(1, 8, width, 1)
    state = State(biot.BiotProblem(mesh, biot.Material(**ROCK)))
    state.pressure.function.dat.data[:] = Cells(mesh).centres[:, 1]
    assert_close(state.recovered().pressure(), corners(mesh)[..., 1], 1e-3)


def test_a_jump_within_one_material_stays_sharp_and_is_followed():
    mesh = box(2, 2)
    young = fd.Function(fd.FunctionSpace(mesh, "DG", 0)).assign(1.8)
    state = State(biot.BiotProblem(mesh, biot.Material(**ROCK | {"youngs_modulus": young})))
    is_upper = Cells(mesh).centres[:, 1] > 0.5
    for factor in (1, 1.1, 1000):
        young.dat.data[is_upper] = 1.8 * factor
        heights = [0, 0.5, 0.5 + 0.5 / factor]
        displace(state, lambda x, y=heights: np.interp(x, [0, 0.5, 1], y) * [0, 1])
        strain = state.recovered().strain()[..., 1, 1]
        assert_close(strain, np.where(is_upper, 1 / factor, 1)[:, None])
        assert estimate_error(state).relative < 1e-6
    young.dat.data[:] = 10.0 ** np.random.default_rng(0).integers(0, 9, len(is_upper))
    with pytest.warns(UserWarning, match="too few neighbours"):
        estimate_error(state)


def check_drain(mesh):
    dim = mesh.geometric_dimension
    bcs = [*confined(dim), biot.Pressure(5, "base"), biot.Pressure(2, "top"), biot.Drain(1, "seam")]
    solver = biot.BiotSolver(biot.BiotProblem(mesh, biot.Material(**ROCK), bcs))
    solver.solve_steady()
    fields = solver.fields(recovered=True)
    slope = np.where(Cells(mesh).centres[:, -1] > 0.5, 2, -8)[:, None]
    assert_close(at_corners(fields["darcy_velocity"]), -1.5 * slope[..., None] * upward(dim))
    assert_close(at_corners(fields["pressure"]), 1 + slope * (corners(mesh)[..., -1] - 0.5), 1e-4)
    assert_close(solver.probe((0.3, 0.499))["darcy_velocity"], (0, 12))
    return solver


def test_a_drain_parts_the_velocity_in_fields_files_and_plots(tmp_path):
    solver = check_drain(box(2, 2))
    solver.run(1, dt=1, output=biot.ParaViewSeries(tmp_path / "run.pvd", recovered=True))
    frame = meshio.read(tmp_path / "run/run_000001.vtu")
    assert len(frame.points) == 9 * 9 + 9  # those on the drain are there twice
    triangles = frame.cells_dict["triangle"]
    heights = frame.points[triangles, 1]
    slope = np.where(heights.mean(axis=1) > 0.5, 2, -8)[:, None]
    assert_close(frame.point_data["darcy_velocity"][triangles, 1], -1.5 * slope)
    assert_close(frame.point_data["displacement"][frame.points[:, 1] == 0], 0, scale=1)
    with pytest.raises(biot.InputError, match="recovered"):
        solver.run(2, dt=1, output=biot.ParaViewSeries(tmp_path / "run.pvd", resume_at=1))

    pressure = solver.fields(recovered=True)["pressure"]
    (tiles,) = biot.plot_field(pressure, tmp_path / "pressure.png").collections
    above = np.array([path.vertices[:3, 1].mean() for path in tiles.get_paths()]) - 0.5
    assert len(above) > 10 * len(triangles)
    assert_close(tiles.get_array(), 1 + np.where(above > 0, 2, -8) * above, 1e-4)


def test_the_stress_that_equilibrate_keeps_is_recovered_whatever_the_later_stiffness():
    mesh, young = box(2, 3), fd.Constant(1.8)
    material = ROCK | {"youngs_modulus": young, "density": 2, "fluid_density": 1}
    problem = column(mesh, load=0.0, material=material, gravity=(0, -10))
    solver, settled = biot.BiotSolver(problem), biot.BiotSolver(problem)
    solver.equilibrate()
    settled.solve_steady()
    assert_close(solver.total_stress(recovered=True), settled.total_stress(recovered=True))
    young.assign(1e6)
    total = at_corners(solver.total_stress(recovered=True))
    assert_close(total[..., 1, 1], -20 * (1 - corners(mesh)[..., 1]), 0.01)


def test_a_clay_in_a_column_one_cell_wide():
    """Davis and Raymond's problem, in which the effective stress is the load less the pressure."""
    clay = biot.Material.from_compression_index(
        compression_index=0.05 * np.log(10) * 2.2,
        recompression_index=0.05,
        void_ratio=1.2,
        poisson_ratio=0.3,
        permeability=lambda state: -5e-9 / state.effective_stress[1, 1],
        viscosity=1,
    )
    bcs = [biot.Roller((1, 2, 3)), biot.NormalTraction(-2e5, 4), biot.Pressure(0, 4)]
    mesh, start = fd.RectangleMesh(1, 20, 1 / 20, 1), -5e4 * np.diag([3 / 7, 1, 3 / 7])
    solver = biot.BiotSolver(biot.BiotProblem(mesh, clay, bcs, in_situ_stress=start))
    solver.run(2e6, dt=1e6)
    for point in [(0, 0), (0, 0.5), (0.05, 0.7)]:
        found = solver.probe(point)
        assert_close(found["effective_stress"][1, 1], found["pressure"] - 2e5, 0.005)


def heavy_layers(comm):
    weights = {"density": 2, "fluid_density": 1}
    stiff = biot.Material(**ROCK | weights | {"youngs_modulus": 9})
    materials = {"lower": stiff, "upper": biot.Material(**ROCK | weights)}
    bcs = [biot.Roller(("left", "base")), biot.NormalTraction(-1, "top"), biot.Pressure(0, "top")]
    mesh = new_box(2, 2, comm=comm)
    solver = direct(biot.BiotProblem(mesh, materials, bcs, gravity=(0, -10)))
    solver.step(0.01)
    return solver


def check_ranks_agree():
    shared, alone = heavy_layers(fd.COMM_WORLD), heavy_layers(fd.COMM_SELF)
    centres = [Cells(each.problem.mesh).centres for each in (shared, alone)]
    same = abs(centres[0][:, None] - centres[1]).sum(axis=2).argmin(axis=1)
    shapes = corners(shared.problem.mesh)[:, :, None] - corners(alone.problem.mesh)[same, None]
    places = same[:, None], abs(shapes).sum(axis=3).argmin(axis=2)
    fields = shared.fields(recovered=True)
    for name, field in list(alone.fields(recovered=True).items())[1:]:
        assert_close(at_corners(fields[name]), at_corners(field)[places])
    assert_close(shared.error_estimate().relative, alone.error_estimate().relative)
    # A probe fits only around its point, and must find what the whole field has there.
    stress = at_corners(alone.effective_stress(recovered=True))
    for cell in (0, 37, 64, 127):
        probed = shared.probe([0.2, 0.3, 0.5] @ corners(alone.problem.mesh)[cell])
        assert_close(probed["effective_stress"], np.tensordot([0.2, 0.3, 0.5], stress[cell], 1))


def test_a_probe_agrees_with_the_field():
    check_ranks_agree()


@pytest.mark.parallel(2)
def test_the_recovery_is_the_same_on_any_ranks():
    check_ranks_agree()
    check_drain(box(2, 2))
