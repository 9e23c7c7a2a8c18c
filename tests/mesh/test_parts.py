"""Boundaries and regions from functions and from files, and the means to look at them."""

import math

import firedrake as fd
import meshio
import numpy as np
import pytest
from ground import assert_close, column
from matplotlib.figure import Figure
from mesh_assertions import assert_sizes
from mesh_writers import grid_of_boxes, in_space, layered_mesh, second_order, write_gmsh, write_vtu

import firedrake_biot as biot
from firedrake_biot.mesh.checks import check_hierarchy, mesh_levels
from firedrake_biot.mesh.tags import FACET_LABEL, boundary_tags, interior_tags, tag_names

pytestmark = pytest.mark.filterwarnings("error:The mesh")

POINTS, BOXES = grid_of_boxes([0, 1, 3], [0, 0.5, 2])
BOUNDARIES = {
    "top": lambda x, y: y > 1.99,
    "footing": lambda x, y: math.isclose(y, 2) and x < 1.01,
    "lower": lambda x, y: y < 0.51,
    "seam": biot.inside(lambda x, y: abs(y - 0.5) < 0.01),
}
REGIONS = {"clay": lambda x, y: y < 0.5, "all": lambda x, y: True}
SIZES = {"clay": 1.5, "all": 6}, {"top": (3, 0), "footing": (1, 0), "lower": (4, 0), "seam": (0, 3)}


@pytest.fixture
def path(tmp_path):
    return write_vtu(tmp_path / "site.vtu", (in_space(POINTS), BOXES, [9] * 4, {}))


def test_functions_name_the_same_parts_in_every_way(path, tmp_path):
    plain = biot.read_mesh(path)
    named = biot.name_parts(plain, BOUNDARIES, REGIONS)
    with fd.CheckpointFile(str(tmp_path / "mesh.h5"), "w") as file:
        file.save_mesh(named)
    with fd.CheckpointFile(str(tmp_path / "mesh.h5"), "r") as file:
        loaded = file.load_mesh()
    for mesh in (
        named,
        loaded,
        biot.mesh_hierarchy(named, 1)[-1],
        biot.read_mesh(path, 1, boundaries=BOUNDARIES, regions=REGIONS),
        biot.name_parts(biot.name_parts(plain, BOUNDARIES), regions=REGIONS),
    ):
        assert_sizes(mesh, *SIZES)
        assert boundary_tags(mesh, "top") == (1,) and interior_tags(mesh, "seam") == (4,)
    named.coordinates.dat.data[:] *= 2
    assert plain.coordinates.dat.data_ro.max() == 3
    with pytest.raises(biot.InputError, match="no facet tags: use name_parts"):
        boundary_tags(plain, "top")


def test_a_name_passes_to_the_new_part_and_tags_stay(tmp_path):
    path = write_gmsh(tmp_path / "layers.msh", layered_mesh(3))
    half = {"top": lambda x, y, z: (z == 1) & (x < 0.3)}
    before = biot.read_mesh(path)
    for mesh in (biot.read_mesh(path, boundaries=half), biot.name_parts(before, half)):
        assert_sizes(mesh, facets={"top": (0.25, 0), 7: (0.25, 0), 2: (1, 0), "seam": (0, 1)})
    assert_sizes(before)


def test_the_files_cells_and_faces_are_picked_whole(tmp_path):
    points, boxes = grid_of_boxes(range(3), range(3), range(3))
    path = write_vtu(tmp_path / "box.vtu", (points, boxes, [12] * 8, {}))
    sides = {"sides": lambda x, y, z: (x % 2 == 0) | (y % 2 == 0)}
    mesh = biot.read_mesh(path, boundaries=sides, regions={"low": lambda x, y, z: z < 0.6})
    assert_sizes(mesh, {"low": 4}, {"sides": (16, 0)})
    with pytest.warns(UserWarning, match=r"facet at \(0.33+, 1.6+7, .\) that is taken for 'sides'"):
        assert_sizes(biot.name_parts(mesh, sides), {}, {"sides": (18, 0)})
    write_gmsh(path := tmp_path / "layers.msh", layered_mesh(3))
    with pytest.warns(UserWarning, match="though its centre does not"):
        biot.read_mesh(path, boundaries={"sides": lambda x, y, z: (x == 0) | (y == 1)})


def test_coarser_levels_stay_while_they_hold_the_same_parts():
    fine = biot.mesh_hierarchy(fd.UnitSquareMesh(1, 1), 3)[-1]
    for end, count in [(1, 4), (0.5, 3), (0.75, 2), (0.125, 1)]:
        mesh = biot.name_parts(fine, {"load": lambda x, y, end=end: (y == 1) & (x <= end)})
        check_hierarchy(mesh)
        assert len(mesh_levels(mesh)) == count
        for level in mesh_levels(mesh):
            assert_sizes(level, {}, {"load": (end, 0)})
    assert len(mesh_levels(biot.name_parts(fine, regions={"low": lambda x, y: y < 0.25}))) == 2
    check_hierarchy(fine)


def test_named_parts_serve_multigrid_and_a_restart(tmp_path):
    path = write_vtu(tmp_path / "unit.vtu", (in_space(POINTS / [3, 2]), BOXES, [9] * 4, {}))
    walls = {
        "left": lambda x, y: x == 0,
        "right": lambda x, y: x == 1,
        "base": lambda x, y: y == 0,
        "top": lambda x, y: y == 1,
    }
    first = biot.BiotSolver(
        column(biot.read_mesh(path, 2, boundaries=walls)), solver_parameters="direct"
    )
    first.step(0.01)
    first.save(tmp_path / "state.h5")
    first.step(0.01)
    mesh = biot.name_parts(biot.read_mesh(path, 2), walls)
    second = biot.BiotSolver(column(mesh), solver_parameters="multigrid")
    second.load(tmp_path / "state.h5")
    second.step(0.01)
    assert len(mesh_levels(mesh)) == 3 and second.iterations < 20
    assert_close(second.normal_displacement("top"), first.normal_displacement("top"))


@pytest.mark.parametrize(
    ("boundaries", "regions", "message"),
    [
        ({"a": lambda x, y: y > 9.99}, None, "'a' is empty.*x from 0 to 3, y from 0 to 2"),
        ({"a": lambda x, y: y == 0.5}, None, "wrap the function in inside"),
        ({"a": biot.inside(lambda x, y: y == 2)}, None, "no facet inside the mesh"),
        (None, {"a": lambda x, y: y < 0.1}, "region 'a' is empty.*y from 0 to 2"),
        ({"a": lambda x, y, z: z > 0}, None, "must take x, y,"),
        ({"a": lambda x, y: y - 2}, None, "True or False"),
        ({"a": 3}, None, "Give a function"),
        ({"on_boundary": lambda x, y: y > 0}, None, "cannot be a name"),
        ([lambda x, y: y > 0], None, "Give functions by name"),
        (None, {"a": biot.inside(lambda x, y: y > 0)}, "for facets only"),
    ],
)
def test_bad_selections_are_explained(path, boundaries, regions, message):
    with pytest.raises(biot.InputError, match=message):
        biot.read_mesh(path, boundaries=boundaries, regions=regions)
    with pytest.raises(biot.InputError, match=message):
        biot.name_parts(biot.read_mesh(path), boundaries, regions)


def test_boundaries_in_files_with_nodes_of_their_own(tmp_path):
    points, boxes = grid_of_boxes([0, 0.1, 0.3], [0, 0.7], [0, 0.5, 2])
    write_vtu(path := tmp_path / "bulk.vtu", (points, boxes, [12] * 4, {}))

    def write(name, faces, shift=0):
        used, rows = np.unique(faces, return_inverse=True)
        own = points[used].astype(np.float32).astype(float) + shift
        arrays = {"MaterialIDs": [5] * len(faces)}
        return write_vtu(tmp_path / name, (own, rows.reshape(-1, 4), [9] * len(faces), arrays))

    boundaries = {
        "top": write("top.vtu", boxes[1::2, 4:]),
        "base": lambda x, y, z: z == 0,
        "seam": str(write("seam.vtu", boxes[::2, :3:-1])),
    }
    mesh = biot.read_mesh(path, 1, boundaries=boundaries)
    assert tag_names(mesh, FACET_LABEL) == {1: "top", 2: "base", 3: "seam"}
    assert_sizes(mesh, {}, {"top": (0.21, 0), "base": (0.21, 0), "seam": (0, 0.21)})
    for file, message in [
        (write("moved.vtu", boxes[1::2, 4:], 0.03), r"moved.vtu' has a node at \(0.03, 0.03, 2.03"),
        (write("slant.vtu", boxes[:1, [0, 3, 5, 6]]), "slant.vtu' has an element at"),
        (tmp_path / "lost.vtu", "lost.vtu' fails: No such file"),
        (path, "has no 2D elements"),
    ]:
        with pytest.raises(biot.MeshError, match=message):
            biot.read_mesh(path, boundaries={"top": file})


def test_one_file_of_tagged_facets_follows_a_curve(tmp_path):
    points, cells = second_order(POINTS, BOXES, "01 12 23 30")
    points[cells[3, 6], 1] += 0.5
    meshio.write_points_cells(path := tmp_path / "mesh.xdmf", points, {"quad8": cells})
    facets, lines = tmp_path / "facets.xdmf", np.vstack([BOXES[::2, :2], BOXES[3, 2:]])
    meshio.write_points_cells(facets, points, {"line": lines}, cell_data={"f": [[11, 11, 12]]})
    mesh = biot.read_mesh(path, boundaries=facets)
    assert_sizes(mesh, {}, {11: (3, 0), 12: (2 * np.hypot(1, 0.5), 0)})
    with pytest.raises(biot.MeshError, match="facet tags that .* has too: 1, 2, 3"):
        layers = write_gmsh(tmp_path / "layers.msh", layered_mesh(2))
        biot.read_mesh(layers, boundaries=layers)
    meshio.write_points_cells(facets, points, {"line": lines})
    with pytest.raises(biot.MeshError, match="have no tags"):
        biot.read_mesh(path, boundaries=facets)


def test_describe(path):
    mesh = biot.read_mesh(path, boundaries=BOUNDARIES, regions={"clay": REGIONS["clay"]})
    lines = biot.describe(mesh).splitlines()
    assert lines[:2] == [
        "8 triangles and 9 vertices, of area 6",
        "Extent: x from 0 to 3, y from 0 to 2",
    ]
    assert lines[2] == "Largest aspect ratio: 4.25, at (2.33333333, 0.166666667)"
    assert lines[3].startswith("Largest angle: 90 degrees")
    assert lines[4:] == [
        "Regions:",
        "  1 ('clay'): 4 cells, area 1.5",
        "  no tag: 4 cells, area 4.5",
        "Boundaries:",
        "  1 ('top'): 2 facets, length 3",
        "  2 ('footing'): 1 facet, length 1",
        "  3 ('lower'): 4 facets, length 4",
        "  no tag: 2 facets, length 3",
        "Facets inside:",
        "  4 ('seam'): 2 facets, length 3",
    ]
    text = biot.describe(fd.UnitTetrahedronMesh())
    assert "ratio: 2.449," in text and "angle: 90 degrees" in text and "volume 0.166667" in text


def test_plot_mesh_draws_each_part_where_it_is(path, tmp_path):
    mesh = biot.read_mesh(path, boundaries=BOUNDARIES, regions=REGIONS)
    axes = biot.plot_mesh(mesh, axes=Figure().add_subplot(), names=["seam", "clay"])
    assert [text.get_text() for text in axes.get_legend().get_texts()] == ["clay", "seam"]
    body, clay, seam = axes.collections
    assert (
        len(body.get_paths()) == 8 and max(p.vertices[:, 1].max() for p in clay.get_paths()) == 0.5
    )
    assert {y for segment in seam.get_segments() for _, y in segment} == {0.5}
    with pytest.raises(biot.InputError, match="Did you mean 'clay'"):
        biot.plot_mesh(mesh, names="clai")
    solid = biot.read_mesh(write_gmsh(tmp_path / "layers.msh", layered_mesh(3)))
    panels = biot.plot_mesh(solid, tmp_path / "parts.png").figure.axes
    titles = [[text.get_text() for text in panel.get_legend().get_texts()] for panel in panels]
    assert titles == [["clay", "sand", "7"]] + 2 * [["base", "top", "seam", "drains", "5", "6"]]
    assert (tmp_path / "parts.png").stat().st_size > 10_000
