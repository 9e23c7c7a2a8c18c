"""The simplices that other cells are split into."""

import firedrake as fd
import numpy as np
import pytest
from ground import ROCK, column
from mesh_assertions import assert_refused, assert_sizes, boundary_size, cell_volumes, own_corners
from mesh_writers import (
    WEDGES,
    Drawing,
    grid_of_boxes,
    in_space,
    mixed_grid,
    second_order,
    write_gmsh,
    write_netcdf,
    write_vtu,
)

import firedrake_biot as biot
from benchmarks.sample_meshes import centres, quality
from firedrake_biot.mesh.formats.fillings import fillings
from firedrake_biot.mesh.formats.shapes import HEXAHEDRON, WEDGE
from firedrake_biot.mesh.tags import FACET_LABEL, set_tag_names

pytestmark = pytest.mark.filterwarnings("error:The mesh")


@pytest.fixture
def read(tmp_path):
    def read(points, cells, types, arrays=None, **options):
        piece = (in_space(points), cells, np.broadcast_to(types, len(cells)), arrays or {})
        return biot.read_mesh(write_vtu(tmp_path / "cells.vtu", piece), **options)

    return read


def renumbered(points, cells, rng):
    order = rng.permutation(len(points))
    return points[np.argsort(order)], [order[cell] for cell in cells]


def assert_upright_edges(mesh):
    """In a flat layer, a tetrahedron with no edge across the layer would be a sliver."""
    plans = own_corners(mesh)[:, :, :2]
    assert ((plans[:, :, None] == plans[:, None]).all(axis=3).sum(axis=(1, 2)) == 6).all()


def test_a_cube_has_74_triangulations_and_a_prism_6():
    for shape, count in ((HEXAHEDRON, 74), (WEDGE, 6)):
        either_diagonal_everywhere = 3 ** len(shape.quadrilaterals) - 1
        assert len(fillings(shape, either_diagonal_everywhere)) == count


@pytest.mark.parametrize("seed", range(8))
def test_random_mixed_grids_keep_their_volume_faces_and_tags(read, seed):
    rng = np.random.default_rng(seed)
    counts = rng.integers(2, 5, size=3)
    points, boxes = grid_of_boxes(*map(range, counts + 1))
    shake = 0.2 * (seed % 2) * (points % counts > 0) * rng.uniform(-1, 1, points.shape)
    x, y, z = counts * (scale := rng.uniform(0.3, 3, size=3))
    top = boxes[counts[2] - 1 :: counts[2], 4:]
    points, cells, types, origins = mixed_grid((points + shake) * scale, boxes, counts[2], rng)
    zones = rng.permutation(len(boxes)) % 3
    arrays = {"tags": np.append(zones[origins], [7] * len(top))}
    arrays["box"] = np.append(origins, [0.0] * len(top))
    cells, types = [*cells, *top], types + [9] * len(top)
    mesh = read(points, cells, types, arrays)

    assert boundary_size(mesh) == pytest.approx(2 * (x * y + y * z + z * x))
    assert cell_volumes(mesh).sum() == pytest.approx(x * y * z)
    box = biot.cell_data(mesh, "box").dat.data_ro.astype(int)
    corners = own_corners(mesh)
    assert abs(corners - points[boxes[box]].mean(axis=1, keepdims=True)).max() < 0.9 * scale.max()
    assert_sizes(
        mesh, dict(enumerate(np.bincount(zones[box], cell_volumes(mesh)))), {7: (x * y, 0)}
    )
    if not shake.any():
        assert np.bincount(box, cell_volumes(mesh)) == pytest.approx(scale.prod())
    assert quality(corners / scale).min() > 0.25
    assert centres(read(*renumbered(points, cells, rng), types)) == centres(mesh)


def test_boxes_get_no_new_vertex_and_good_shapes(read):
    rng = np.random.default_rng(0)
    points, boxes = grid_of_boxes(range(7), range(7), range(7))
    turn = np.linalg.qr(rng.normal(size=(3, 3)))[0]
    kuhn = quality(own_corners(fd.UnitCubeMesh(1, 1, 1))).min()
    for shake, worst in [(0, kuhn), (1e-12, kuhn), (0.2, 0.4)]:
        for matrix in (np.eye(3), turn):
            mesh = read(points @ matrix + rng.uniform(-shake, shake, points.shape), boxes, 12)
            assert mesh.num_vertices() == len(points) and mesh.num_cells() <= 6 * len(boxes)
            assert quality(own_corners(mesh)).min() > 0.999 * worst


@pytest.mark.parametrize("lean", [-0.5, 0.5])
def test_leaning_cells_take_their_short_diagonals(read, lean):
    for axes in ([range(3), range(3)], [range(3), range(3), [0, 0.8, 1.6]]):
        points, boxes = grid_of_boxes(*axes)
        points[:, 0] += lean * points[:, 1]
        points[:, 1] *= np.sqrt(0.75)
        mesh = read(points, boxes, 9 if len(axes) == 2 else 12)
        assert quality(own_corners(mesh)).min() > (0.999 if len(axes) == 2 else 0.75)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("scale", "pinched"), [(0.02, False), (0.02, True), (0.3, True)])
def test_layers_that_are_thinner_than_their_warp_or_pinch_out(read, seed, scale, pinched):
    rng = np.random.default_rng(seed)
    points, boxes = grid_of_boxes(range(6), range(6), range(6))
    thickness = scale * rng.lognormal(size=(6, 6, 6))
    thickness[:, :, 2:5] *= rng.random((6, 6, 3)) > 0.5 * pinched
    thickness[:, :, 0] = rng.uniform(-0.5, 0.5, (6, 6))
    points[:, 2] = thickness.cumsum(axis=2).ravel()
    plan = (points[:, :2] % 5 > 0) * rng.uniform(-0.2, 0.2, (36, 2)).repeat(6, axis=0)
    points[:, :2] = (points[:, :2] + plan) * [1, 1 + 2 * seed]
    mesh = read(points, boxes, 12)

    if scale < 0.1:
        assert_upright_edges(mesh)
    assert mesh.num_vertices() == 36 + np.count_nonzero(thickness[:, :, 1:])
    wall_edges = np.count_nonzero(thickness[[0, -1], :, 1:], axis=2) @ [1, 2, 2, 2, 2, 1]
    wall_edges += np.count_nonzero(thickness[:, [0, -1], 1:], axis=2).T @ [1, 2, 2, 2, 2, 1]
    assert mesh.exterior_facets.set.size == 2 * 50 + wall_edges.sum()
    turned = [cell[[1, 5, 6, 2, 0, 4, 7, 3]] for cell in boxes]
    assert centres(read(*renumbered(points, turned, rng), 12)) == centres(mesh)


def test_thick_layers_beside_thin_ones_get_no_slivers(read):
    points, boxes = grid_of_boxes(range(9), range(9), [0, 0.3, 0.6, 0.61, 0.9, 1.2])
    x, y, _ = points.T
    points[:, 2] += 0.4 * np.sin(x * y / 9) * (x > 2)
    assert_upright_edges(read(points, boxes, 12))


def test_a_layer_that_ends_in_2d_takes_its_tag_along(read):
    points, boxes = grid_of_boxes(range(4), range(4))
    points[:, 1] = [0, 1, 2, 3] + [0, 1, 1, 3] + [0, 1, 1 + 2e-16, 3] + [0, 1, 1, 3]
    mesh = read(points, boxes, 9, {"tags": [1, 2, 3] * 3})
    assert_sizes(mesh, {1: 3, 2: 0.5, 3: 5.5}, {})
    assert boundary_size(mesh) == pytest.approx(12)


@pytest.mark.parametrize("axes", [[0, 2], [1, 2]])
def test_a_mesh_in_an_upright_plane_is_2d(read, axes):
    flat, boxes = grid_of_boxes([0, 1, 3], [0, 2])
    points = np.full((len(flat), 3), 5.0)
    points[:, axes] = flat
    arrays = {"vector": [[1.0, 2, 3]] * 2, "tensor": [np.arange(9.0)] * 2}
    mesh = read(points, boxes, 9, arrays, boundaries={"top": lambda x, y: y == 2})
    assert_sizes(mesh, {}, {"top": (3, 0)})
    assert (biot.cell_data(mesh, "vector").dat.data_ro == np.add(axes, 1)).all()
    tensor = np.arange(9).reshape(3, 3)[np.ix_(axes, axes)]
    assert (biot.cell_data(mesh, "tensor").dat.data_ro == tensor).all()


PYRAMIDS = [[0, 1, 2, 3, 6], [0, 4, 5, 1, 6], [0, 3, 7, 4, 6]]
TETRAHEDRA = [[0, a, b, 6] for a, b in [(1, 2), (2, 3), (3, 7), (7, 4), (4, 5), (5, 1)]]
SQUARE, BRICK = "01 12 23 30", "01 12 23 30 45 56 67 74 04 15 26 37"
GMSH_BRICK, EXODUS_BRICK = (
    "01 03 04 12 15 23 26 37 45 47 56 67",
    f"{SQUARE} 04 15 26 37 45 56 67 74",
)
# The suffix and the type, how to cut a box into such cells, and the order of their further nodes.
SECOND_ORDER = [
    (".vtu", 22, [[0, 1, 2], [0, 2, 3]], "01 12 20"),
    (".vtu", 28, [range(4)], f"{SQUARE} 0123"),
    (".vtu", 24, TETRAHEDRA, "01 12 20 03 13 23"),
    (".vtu", 27, PYRAMIDS, f"{SQUARE} 04 14 24 34"),
    (".vtu", 32, WEDGES, "01 12 20 34 45 53 03 14 25 0143 1254 2035"),
    (".vtu", 29, [range(8)], f"{BRICK} 0374 1265 0154 3267 0123 4567 01234567"),
    (".msh", 16, [range(4)], SQUARE),
    (".msh", 11, TETRAHEDRA, "01 12 20 03 23 13"),
    (".msh", 14, PYRAMIDS, "01 03 04 12 14 23 24 34 0123"),
    (".msh", 13, WEDGES, "01 02 03 12 14 25 34 35 45 0143 0253 1254"),
    (".msh", 12, [range(8)], f"{GMSH_BRICK} 0123 0154 0374 1265 2376 4567 01234567"),
    (".exo", "WEDGE15", WEDGES, "01 12 20 03 14 25 34 45 53"),
    (".exo", "HEX27", [range(8)], f"{EXODUS_BRICK} 01234567 0123 4567 0374 1265 0154 3267"),
    (".inp", "CPE8RP", [range(4)], SQUARE),
    (".inp", "C3D10MP", TETRAHEDRA, "01 12 20 03 13 23"),
    (".inp", "C3D20P", [range(8)], BRICK),
]


def write_cells(path, kind, points, cells, top):
    """Write one block of cells, with the nodes `top` as a set if the format has those."""
    if path.suffix == ".vtu":
        return write_vtu(path, (in_space(points), cells, [kind] * len(cells), {}))
    if path.suffix == ".msh":
        drawing = Drawing(in_space(points), [(cells, [1])], {})
        return write_gmsh(path, drawing, "2.2", types={cells.shape[1]: kind})
    if path.suffix == ".exo":
        arrays = {"coord": points.T, "eb_prop1": [1], "connect1": cells + 1}
        return write_netcdf(path, arrays | {"ns_prop1": [2], "node_ns1": top + 1}, kind)
    lines = ["*Node", *(", ".join(map(str, [n, *x])) for n, x in enumerate(points, 1))]
    lines += [f"*Element, type={kind}"]
    lines += [", ".join(map(str, [n, *row])) for n, row in enumerate(cells + 1, 1)]
    path.write_text("\n".join([*lines, "*Nset, nset=top", ", ".join(map(str, top + 1))]))
    return path


@pytest.mark.parametrize(("suffix", "kind", "pieces", "spans"), SECOND_ORDER)
def test_second_order_cells_keep_their_corners_or_their_curve(
    tmp_path, suffix, kind, pieces, spans
):
    dim = 2 if np.max(pieces) < 4 else 3
    axes = [[0, 1, 2], [0, 1], [0, 1]][:dim]
    corners, boxes = grid_of_boxes(*axes)
    if pieces is PYRAMIDS:  # which cut three faces of their box, so its neighbour is a mirror image
        boxes[1] = boxes[1, [1, 0, 3, 2, 5, 4, 7, 6]]
    points, cells = second_order(corners, np.vstack(boxes[:, pieces]), spans)
    path, top = tmp_path / f"cells{suffix}", np.flatnonzero(points[:, -1] == 1)
    straight = biot.read_mesh(write_cells(path, kind, points, cells, top))
    assert sorted(straight.coordinates.dat.data_ro.tolist()) == sorted(corners.tolist())
    assert cell_volumes(straight).sum() == pytest.approx(2)

    def height(x):
        return 1 + 0.1 * x * (2 - x)

    points[:, -1] *= height(points[:, 0])
    curved = biot.read_mesh(write_cells(path, kind, points, cells, top))
    vertices, x = curved.coordinates.dat.data_ro, np.linspace(0, 2, 5)
    assert curved.num_cells() <= 2**dim * straight.num_cells() * (1.5 if pieces is PYRAMIDS else 1)
    assert len(vertices) == 5 * 3 ** (dim - 1)
    assert set(map(tuple, points)) <= set(map(tuple, vertices))
    area, arc = np.trapezoid(height(x), x), np.hypot(0.5, np.diff(height(x))).sum()
    assert cell_volumes(curved).sum() == pytest.approx(area)
    assert boundary_size(curved) == pytest.approx(4 + arc + 2 * area * (dim - 2))
    if suffix in (".exo", ".inp"):
        assert_sizes(straight, {}, {2 if suffix == ".exo" else "top": (2, 0)})
        assert_sizes(curved, {}, {2 if suffix == ".exo" else "top": (arc, 0)})


def test_tags_and_data_follow_a_curve_and_wrong_nodes_are_refused(tmp_path, read):
    points, cells = second_order(*grid_of_boxes([0, 1, 3], [0, 1]), SQUARE)
    points[cells[1, 6], 1] += 0.25
    arrays = {"tags": [1, 2, 3], "k": [5.0, 6.0, 0.0]}
    mesh = read(points, [*cells, cells[1, [2, 3, 6]]], [23, 23, 21], arrays)
    assert_sizes(mesh, {1: 1, 2: 2.25}, {3: (2 * np.hypot(1, 0.25), 0)})
    assert biot.cell_data(mesh, "k").dat.data_ro @ cell_volumes(mesh) == pytest.approx(5 + 6 * 2.25)
    piece = (in_space(points), cells[:, [0, 1, 2, 3, 5, 6, 7, 4]], [23, 23], {})
    assert_refused(write_vtu(tmp_path / "wrong.vtu", piece), "midside node that is not between")


def test_split_cells_keeps_tags_names_and_moved_coordinates():
    quadrilaterals = fd.RectangleMesh(3, 2, 3, 2, quadrilateral=True)
    quadrilaterals.coordinates.dat.data[:, 1] *= 2
    mesh = biot.split_cells(quadrilaterals)
    assert mesh.num_cells() == 12 and biot.split_cells(mesh) is mesh
    assert_sizes(mesh, {}, {1: (4, 0), 2: (4, 0), 3: (3, 0), 4: (3, 0)})
    box = biot.split_cells(fd.BoxMesh(2, 1, 2, 1, 2, 3, hexahedral=True))
    assert box.num_cells() == 24 and boundary_size(box) == pytest.approx(22)
    for tag in range(1, 7):
        nodes = box.coordinates.function_space().boundary_nodes(tag)
        axis, is_far = divmod(tag - 1, 2)
        assert set(box.coordinates.dat.data_ro[nodes, axis]) == {is_far * (axis + 1)}


def test_split_cells_names_the_ends_of_extruded_meshes(read):
    strip = biot.split_cells(fd.ExtrudedMesh(fd.IntervalMesh(3, 3), 2, [0.5, 1.5]))
    assert_sizes(strip, {}, {1: (2, 0), 2: (2, 0), 3: (3, 0), "bottom": (3, 0), "top": (3, 0)})
    nodes = strip.coordinates.function_space().boundary_nodes(4)
    assert set(strip.coordinates.dat.data_ro[nodes, 1]) == {2}
    bricks = biot.split_cells(fd.ExtrudedMesh(fd.UnitSquareMesh(2, 1, quadrilateral=True), 2))
    assert centres(bricks) == centres(fd.UnitCubeMesh(2, 1, 2))

    boundaries = {"top": lambda x, y: y == 1, "fault": biot.inside(lambda x, y: x == 1)}
    arrays = {"tags": [1, 2], "k": [5.0, 6.0]}
    plan = read(*grid_of_boxes([0, 1, 3], [0, 1]), 9, arrays, boundaries=boundaries)
    with pytest.warns(UserWarning, match="'top', which is now 'top side'"):
        mesh = biot.split_cells(fd.ExtrudedMesh(plan, 2, 2.0))
    assert_sizes(mesh, {1: 4, 2: 8}, {"top": (3, 0), "top side": (12, 0), "fault": (0, 4)})
    assert biot.cell_data(mesh, "k").dat.data_ro @ cell_volumes(mesh) == pytest.approx(68)


def test_what_split_cells_refuses_and_what_points_to_it():
    with pytest.raises(biot.MeshError, match="periodic"):
        biot.split_cells(fd.PeriodicUnitSquareMesh(3, 3, quadrilateral=True))
    with pytest.raises(biot.MeshError, match="read_mesh"):
        biot.split_cells("site.msh")
    mesh = fd.UnitSquareMesh(1, 1, quadrilateral=True)
    for use in (
        biot.function_space,
        biot.describe,
        biot.name_parts,
        biot.plot_mesh,
        lambda mesh: biot.mesh_hierarchy(mesh, 1),
        lambda mesh: biot.plot_field(mesh.coordinates),
        lambda mesh: biot.BiotProblem(mesh, biot.Material(**ROCK), []),
    ):
        with pytest.raises(biot.InputError, match="split_cells"):
            use(mesh)


def pressure_error(mesh):
    """Return the error of Terzaghi's column after it has lost about half its pressure."""
    solver = biot.BiotSolver(column(mesh), solver_parameters="multigrid")
    for _ in range(20):
        solver.step(0.003)
    series = biot.exact.Terzaghi(height=1, load=1, **ROCK)
    expected = series.pressure(own_corners(mesh).mean(axis=1), 0.06)
    return abs(solver.pressure.dat.data_ro - expected).max() / expected.max()


@pytest.mark.parametrize("dim", [2, 3])
def test_consolidation_is_as_good_on_each_kind_of_cell(read, dim):
    def wall(axis, place):
        return lambda *x: abs(x[axis] - place) < 1e-9

    def warp(points):
        points[:, -1] += 0.03 * np.sin(np.pi * points[:, -1]) * np.cos(20 * points.sum(axis=1))

    # In this order the walls get the tags that they have on Firedrake's boxes.
    sizes = [0.25] * (dim - 1) + [1]
    names = ["left", "right", "front", "back"][: 2 * dim - 2] + ["base", "top"]
    places = [wall(axis, end * size) for axis, size in enumerate(sizes) for end in (0, 1)]
    walls = dict(zip(names, places, strict=True))
    axes = [np.arange(0, size + 0.01, 0.125) for size in sizes]
    points, boxes = grid_of_boxes(*axes)
    warp(points)
    if dim == 2:
        simplices = fd.RectangleMesh(2, 8, 0.25, 1)
        mixed = [*boxes[::2], *boxes[1::2, :3], *boxes[1::2, [0, 2, 3]]]
        kinds = [
            (points, boxes, 9),
            (points, mixed, [{4: 9, 3: 5}[len(cell)] for cell in mixed]),
            (*second_order(points, boxes, SQUARE), 23),
        ]
    else:
        simplices = fd.BoxMesh(2, 2, 8, 0.25, 0.25, 1)
        kinds = [
            (points, boxes, 12),
            (points, np.vstack(boxes[:, WEDGES]), 13),
            mixed_grid(points, boxes, 8, np.random.default_rng(1))[:3],
            (*second_order(points, boxes, BRICK), 25),
        ]
    meshes = [read(*kind, boundaries=walls) for kind in kinds]
    set_tag_names(simplices.topology_dm, FACET_LABEL, {2 * dim - 1: "base", 2 * dim: "top"})
    warp(simplices.coordinates.dat.data)
    usual = pressure_error(simplices)
    assert usual < 0.03
    errors = [pressure_error(mesh) for mesh in meshes]
    assert max(errors) < 1.2 * usual
