import codecs
from pathlib import Path

import firedrake as fd
import h5py
import meshio
import numpy as np
import pytest
from mesh_assertions import FACETS, assert_refused, assert_sizes
from mesh_writers import (
    GMSH_TYPES,
    Drawing,
    abaqus_text,
    exodus_names,
    layered_mesh,
    sides_of,
    write_gmsh,
    write_netcdf,
)

from benchmarks.sample_meshes import cell_corners
from firedrake_biot import InputError, cell_data, read_mesh
from firedrake_biot.mesh.checks import check_hierarchy, mesh_levels
from firedrake_biot.mesh.tags import (
    boundary_tags,
    cell_tags,
)

FOOTING = Path(__file__).parents[2] / "demos" / "meshes" / "footing.msh"
FORMATS = [(version, binary) for version in ("2.2", "4.1") for binary in (None, "<", ">")]

pytestmark = pytest.mark.filterwarnings("error:The mesh")
both_dimensions = pytest.mark.parametrize("dim", [2, 3])


def test_the_footing_is_as_its_geometry_says():
    mesh = read_mesh(FOOTING, refinements=1)
    lengths = {"footing": 2, "surface": 18, "axis": 10, "side": 10, "base": 20}
    assert_sizes(mesh, {"clay": 200}, {name: (length, 0) for name, length in lengths.items()})
    assert [level.num_cells() for level in mesh_levels(mesh)] == [
        count * fd.Mesh(str(FOOTING)).num_cells() for count in (1, 4)
    ]
    check_hierarchy(mesh)


@both_dimensions
@pytest.mark.parametrize(("version", "binary"), FORMATS)
def test_every_gmsh_format_gives_the_same_mesh(tmp_path, dim, version, binary):
    drawing = layered_mesh(dim)
    expected = cell_corners(read_mesh(write_gmsh(tmp_path / "plain.msh", drawing)))
    rng = np.random.default_rng(0)
    order = rng.permutation(len(drawing.points) + 2)
    drawing.points = np.vstack([drawing.points, [[9, 9, 9], [0, 0, 0]]])[np.argsort(order)]
    drawing.entities = [
        (rng.permuted(order[rng.permutation(rows)], axis=1), tags)
        for rows, tags in [*drawing.entities, (np.array([[len(order) - 2]]), [8])]
    ]
    with pytest.warns(UserWarning, match="mark no cell and no facet, and are left out: 8"):
        mesh = read_mesh(write_gmsh(tmp_path / "shuffled.MSH", drawing, version, binary))
    assert np.array_equal(cell_corners(mesh), expected)
    assert mesh.geometric_dimension == dim
    assert_sizes(mesh)


@pytest.mark.parametrize("version", ["2.2", "4.1"])
@pytest.mark.parametrize(
    "save",
    [
        lambda text: text.replace("\n", "\r\n").encode(),
        lambda text: codecs.BOM_UTF8 + text.encode(),
        lambda text: text.encode("utf-16"),
        lambda text: text.encode("cp1252"),
        lambda text: f"$Comments\nby hand\n$EndComments\n\n{text}".replace("\n", " \n").encode(),
    ],
)
def test_text_as_editors_save_it(tmp_path, version, save):
    drawing = layered_mesh(2)
    drawing.names[1, 5] = "côté 1/2 à 100%"
    path = write_gmsh(tmp_path / "mesh.msh", drawing, version)
    path.write_bytes(save(path.read_text(encoding="utf-8")))
    assert_sizes(read_mesh(path), facets=FACETS | {"côté 1/2 à 100%": (2, 0)})


@both_dimensions
def test_map_coordinates_and_groups_survive_refinement(tmp_path, dim):
    drawing = layered_mesh(dim)
    origin = np.array([512345.678, 6123456.789, 250.1])
    drawing.points += origin
    drawing.entities[0][1][0] *= -1  # as Gmsh writes a reversed curve
    mesh = read_mesh(write_gmsh(tmp_path / "site.msh", drawing), refinements=2)
    assert np.array_equal(mesh.coordinates.dat.data_ro.min(axis=0), origin[:dim])
    assert_sizes(mesh)
    check_hierarchy(mesh)


def test_names_survive_firedrakes_checkpoints_and_refinement(tmp_path):
    mesh = read_mesh(write_gmsh(tmp_path / "mesh.msh", layered_mesh(2)))
    with fd.CheckpointFile(str(tmp_path / "mesh.h5"), "w") as file:
        file.save_mesh(mesh)
    with fd.CheckpointFile(str(tmp_path / "mesh.h5"), "r") as file:
        assert_sizes(fd.MeshHierarchy(file.load_mesh(), 1)[-1])


def test_a_mesh_with_no_groups(tmp_path):
    drawing = layered_mesh(2)
    bare = Drawing(drawing.points, [(rows, []) for rows, _ in drawing.entities[-2:]], {})
    mesh = read_mesh(write_gmsh(tmp_path / "bare.msh", bare), 1)
    assert mesh.exterior_facets.set.size == 16
    with pytest.raises(InputError, match="It has no facet tags"):
        boundary_tags(mesh, 1)


@both_dimensions
@pytest.mark.parametrize("suffix", [".vtu", ".vtk", ".xdmf", ".mesh"])
def test_formats_with_an_array_of_tags(tmp_path, dim, suffix):
    drawing = layered_mesh(dim)
    entities = [(rows, tags[0]) for rows, tags in drawing.entities if tags]
    kinds = {2: "line", 3: "triangle", 4: "tetra"}
    meshio.write_points_cells(
        tmp_path / f"mesh{suffix}",
        drawing.points,
        [(kinds[rows.shape[1]], rows) for rows, _ in entities],
        cell_data={"region": [np.full(len(rows), tag) for rows, tag in entities]},
    )
    mesh = read_mesh(tmp_path / f"mesh{suffix}")
    assert_sizes(mesh, {1: 0.25, 2: 0.75}, {1: (1, 0), 2: (1, 0), 3: (0, 1), 6: (1, 0)})


def test_two_arrays_that_could_be_tags(tmp_path):
    def write(second):
        data = {"zone": [[4]], second: [[-5]]}
        meshio.write_points_cells(path, np.eye(4, 3), [("tetra", [range(4)])], cell_data=data)

    path = tmp_path / "mesh.vtu"
    write("rank")
    with pytest.warns(UserWarning, match="'zone', 'rank' could hold the tags"):
        assert set(cell_data(read_mesh(path), "zone").dat.data_ro) == {4}
    write("CellEntityIds")
    assert cell_tags(read_mesh(path), 5) == (5,)


@both_dimensions
def test_abaqus_sets_and_surfaces(tmp_path, dim):
    path = tmp_path / "job.inp"
    path.write_text(abaqus_text(dim), encoding="utf-8-sig", newline="\r\n")
    mesh = read_mesh(path)
    assert_sizes(mesh, {"clay": 0.25, "sand": 0.75}, {"base": (1, 0), "top": (1, 0)})
    (top,) = boundary_tags(mesh, "top")
    nodes = fd.DirichletBC(mesh.coordinates.function_space(), 0, top).nodes
    assert (mesh.coordinates.dat.data_ro[nodes, -1] == 1).all()


@pytest.mark.parametrize(("dim", "axes"), [(2, 2), (2, 3), (3, 3)])
def test_exodus_blocks_and_sets(tmp_path, dim, axes):
    drawing = layered_mesh(dim)
    base, top, seam, *_, clay, sand = (rows + 1 for rows, _ in drawing.entities)
    sides = [[0, 1], [1, 2], [2, 0]] if dim == 2 else [[0, 1, 3], [1, 2, 3], [0, 3, 2], [0, 2, 1]]
    arrays = {f"coord{'xyz'[axis]}": drawing.points[:, axis] for axis in range(axes)}
    arrays |= {"connect1": clay, "connect2": sand, "node_ns1": np.unique(base)}
    arrays |= {"eb_prop1": np.array([10, 20]), "eb_names": exodus_names("clay", "")}
    arrays |= {"ns_prop1": np.array([4]), "ns_names": exodus_names("base")}
    kind = "TRI3" if dim == 2 else "TETRA4"
    cells = {"clay": 0.25, 10: 0.25, 20: 0.75}
    write_netcdf(tmp_path / "nodes.e", arrays, kind)
    assert_sizes(read_mesh(tmp_path / "nodes.e"), cells, {"base": (1, 0), 4: (1, 0)})

    arrays |= {"ss_prop1": np.array([4, 9]), "ss_names": exodus_names("top", "seam")}
    for number, facets in enumerate((top, seam), 1):
        elements, faces = sides_of(np.vstack([clay, sand]), facets, sides)
        arrays |= {f"elem_ss{number}": elements, f"side_ss{number}": faces + 2 * (axes - dim)}
    with h5py.File(tmp_path / "sides.exo", "w") as file:
        file.update(arrays)
        for block in ("connect1", "connect2"):
            file[block].attrs["elem_type"] = np.bytes_(kind)
    with pytest.warns(UserWarning, match="the id 4 to different sets.* has the tag 21"):
        mesh = read_mesh(tmp_path / "sides.exo")
    assert_sizes(mesh, cells, {"top": (1, 0), 4: (1, 0), 9: (0, 1), "base": (1, 0), 21: (1, 0)})


@pytest.mark.parametrize(("version", "binary"), FORMATS)
def test_a_gmsh_file_cut_anywhere_is_refused(tmp_path, version, binary):
    path = write_gmsh(tmp_path / "cut.msh", layered_mesh(2), version, binary)
    data = path.read_bytes()
    for length in range(1, len(data) - 1, 37):
        path.write_bytes(data[:length])
        assert_refused(path, r"cut short|no \$\w+ section")
    end = data.index(b"\n$EndElements")
    path.write_bytes(data[: end - 12] + data[end:])
    assert_refused(path, r"\$Elements is damaged")


@pytest.mark.parametrize("suffix", [".msh", ".inp", ".exo", ".vtu", ".vtk", ".xdmf", ".mesh"])
def test_files_that_hold_no_mesh(tmp_path, suffix):
    path = tmp_path / f"mesh{suffix}"
    assert_refused(path, "No such file")
    path.touch()
    assert_refused(path, "empty")
    path.write_bytes(np.random.default_rng(0).bytes(500))
    assert_refused(path, "not|neither")


def test_paths_that_are_not_mesh_files(tmp_path):
    assert_refused(tmp_path, "folder")
    assert_refused(FOOTING.with_suffix(".geo"), "gmsh -2")
    assert_refused(Path(__file__), r"suffix is not one of \.msh")
    with pytest.raises(InputError, match="not a path"):
        read_mesh(3)


SQUARE = [[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0]]
HALVES = [[0, 1, 2], [0, 2, 3]]


@pytest.mark.parametrize(
    ("points", "blocks", "types", "message"),
    [
        (SQUARE, [[[0, 1, 1, 0]]], {4: 3}, "uses a node twice"),
        (SQUARE, [HALVES], {3: 21}, "higher-order"),
        (SQUARE, [[[0, 1]]], {}, "no triangles or tetrahedra.*Physical Surface"),
        (SQUARE, [HALVES, [[1, 3]]], {}, r"group 1 has an element at \(0.5, 0.5\).*embed"),
        (SQUARE, [[[0, 1, 1]]], {}, "uses a node twice"),
        (SQUARE, [[[0, 1, 2], [0, 1, 3]]], {}, "tangled"),
        ([*SQUARE, [2, 0, 0]], [[*HALVES, [0, 1, 4]]], {}, "degenerate"),
        ([*SQUARE, [2, 0, 0]], [[*HALVES, [0, 2, 4]]], {}, "3 cells share"),
        ([*SQUARE[:3], [0, 1, 0.1]], [HALVES], {}, "constant z.*Physical Volume"),
        ([*SQUARE[:3], [0, np.nan, 0]], [HALVES], {}, "not finite"),
    ],
)
def test_meshes_that_cannot_be_used(tmp_path, points, blocks, types, message):
    drawing = Drawing(np.array(points, float), [(np.array(rows), [1]) for rows in blocks], {})
    assert_refused(write_gmsh(tmp_path / "bad.msh", drawing, types=GMSH_TYPES | types), message)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("2.2 0 8", "4 0 8", "format 4. Save it as 4.1 or 2.2"),
        ("\n26 0.0", "\n26.5 0.0", "26.5 where it needs a whole number"),
        ('1 1 "base"', '1 "base"', "PhysicalNames has the line"),
        ("$PhysicalNames", "PhysicalNames", "EndPhysicalNames with no"),
        ("0.25", "0,25", "not a number.*0,25"),
        ("\n26 0.0", "\n27 0.0", "uses node 26"),
        ("\n26 0.0", "\n23 0.0", "node 23 twice"),
    ],
)
def test_edited_gmsh_files(tmp_path, old, new, message):
    path = write_gmsh(tmp_path / "edited.msh", layered_mesh(2), "2.2")
    path.write_text(path.read_text().replace(old, new))
    assert_refused(path, message)


def test_parts_that_are_not_joined_get_a_warning(tmp_path):
    points = np.array([*SQUARE, SQUARE[0], SQUARE[2]], float)
    drawing = Drawing(points, [(np.array([[0, 1, 2], [4, 5, 3]]), [1])], {})
    with pytest.warns(UserWarning, match=r"same place: 2 found, one at \(0, 0\)"):
        mesh = read_mesh(write_gmsh(tmp_path / "crack.msh", drawing))
    assert mesh.exterior_facets.set.size == 6


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        ("$Periodic\n1\n1 1 2\n0\n0\n$EndPeriodic\n", "periodic links"),
        ("$Elemnts\n0\n$EndElemnts\n", r"unknown sections.*\$Elemnts"),
        ("99 2 2 1 1 2 5 8\n", "text outside its sections.*99 2"),
        ('$PhysicalNames\n1\n2 40 "peat"\n$EndPhysicalNames\n', "left out: 'peat'"),
        ("$Elements\n1\n99 1 0 26 8\n$EndElements\n", r"not facets.*1 found, one at \(0.5, 0\)"),
    ],
)
def test_gmsh_warns_of_what_it_leaves_out(tmp_path, extra, message):
    path = write_gmsh(tmp_path / "mesh.msh", layered_mesh(2), "2.2")
    path.write_text(path.read_text() + extra)
    with pytest.warns(UserWarning, match=message):
        assert_sizes(read_mesh(path))


def test_gmsh_sections_that_repeat_and_rows_that_vary(tmp_path):
    path = write_gmsh(tmp_path / "mesh.msh", layered_mesh(2), "2.2")
    head, elements = path.read_text().split("$Elements\n")
    rows = [line.split() for line in elements.splitlines()[1:-1] if line]
    for row, count in zip(rows, np.random.default_rng(0).integers(3, size=len(rows)), strict=True):
        row[2:5] = [3 + count, *row[3:5], count] + [-2] * count  # partitions, as ghost cells have
    sections = [
        "\n".join(["$Elements", str(len(part)), *(" ".join(map(str, row)) for row in part)])
        + "\n$EndElements\n"
        for part in (rows[:-5], rows[-5:])
    ]
    path.write_text(2 * (head + "".join(sections) + '$NodeData\n1\n"p"\n$EndNodeData\n'))
    assert_sizes(read_mesh(path))


def test_binary_gmsh_rows_under_one_header(tmp_path):
    path = write_gmsh(tmp_path / "mesh.msh", Drawing(np.array(SQUARE), [], {}), "2.2", "<")
    rows = np.array([1, 1, 1, 1, 5, 11, 8, 2, 2, 2, 2, 3, 1, 11, 8, 5, 3, 4, 1, 11, 5, 2], "<i4")
    path.write_bytes(
        path.read_bytes().replace(b"$Elements\n0\n", b"$Elements\n3\n" + rows.tobytes())
    )
    assert_sizes(read_mesh(path), {3: 0.5, 4: 0.5}, {5: (1, 0)})


def test_medit_keeps_map_coordinates_and_warns_of_unknown_keywords(tmp_path):
    corners = np.array(SQUARE)[:, :2] + [512345.25, 6123456.125]
    (path := tmp_path / "site.mesh").write_text(
        'MeshVersionFormatted 1\n# Triangles\nDimension\n2\nIdentifier\n"G=site"\nVertices 4\n'
        + "".join(f"{x} {y} 0\n" for x, y in corners)
        + "Quadrilaterals 1 1 2 3 4 7\nEdges 1 1 2 3\nRidges 1 1\nCrackedEdges 0\nEnd\n"
    )
    with pytest.warns(UserWarning, match="skipped: CrackedEdges"):
        mesh = read_mesh(path)
    assert sorted(mesh.coordinates.dat.data_ro.tolist()) == sorted(corners.tolist())
    assert_sizes(mesh, {7: 1}, {3: (1, 0)})
