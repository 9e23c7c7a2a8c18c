"""Cells that are not simplices, and the ways in which VTK stores cells and tags."""

import base64
import re
import zlib

import meshio
import numpy as np
import pytest
from mesh_assertions import assert_refused, assert_sizes, boundary_size
from mesh_writers import WEDGES, Drawing, grid_of_boxes, write_gmsh, write_netcdf, write_vtu

from benchmarks.sample_meshes import cell_corners, centres
from firedrake_biot import InputError, read_mesh
from firedrake_biot.mesh.tags import cell_tags

pytestmark = pytest.mark.filterwarnings("error:The mesh")

POINTS, BOXES = grid_of_boxes([0, 1, 3], [0, 2], [0, 0.5, 2])  # the even boxes are the low ones
VOXEL = [0, 1, 3, 2, 4, 5, 7, 6]
PYRAMIDS = [[0, 1, 2, 3, 6], [0, 1, 5, 4, 6], [0, 3, 7, 4, 6]]
TETRAHEDRA = [[1, 3, 4, 6], [0, 1, 3, 4], [1, 2, 3, 6], [1, 4, 5, 6], [3, 4, 6, 7]]


def assert_box(mesh, cells, area=32):
    assert_sizes(mesh, cells, {})
    assert boundary_size(mesh) == pytest.approx(area)


@pytest.mark.parametrize(
    ("kind", "pieces"),
    [
        (10, TETRAHEDRA),
        (13, WEDGES),
        (14, PYRAMIDS),
        (12, [[0, 1, 2, 2, 4, 5, 6, 6], [0, 2, 3, 3, 4, 6, 7, 7]]),
    ],
)
def test_voxels_join_cells_of_other_shapes(tmp_path, kind, pieces):
    cells = [*BOXES[1:, VOXEL], *BOXES[0, pieces]]
    if kind != 10:  # these cut the top of their box in two, and so must what stands on them
        cells[:1] = BOXES[1, WEDGES]
    types = [{8: 11, 6: 13}[len(cell)] for cell in cells[: -len(pieces)]] + [kind] * len(pieces)
    tags = [2] * (len(cells) - len(pieces)) + [1] * len(pieces)
    path = write_vtu(tmp_path / "box.vtu", (POINTS, cells, types, {"MaterialIDs": tags}))
    assert_box(read_mesh(path), {1: 1, 2: 11})


@pytest.mark.parametrize("seed", range(3))
def test_warped_hexahedra_fill_their_box_however_they_are_numbered(tmp_path, seed):
    rng = np.random.default_rng(seed)
    points, boxes = grid_of_boxes(range(4), range(4), range(4))
    points += (points % 3 > 0) * rng.uniform(-0.3, 0.3, points.shape)
    points *= [1, 1, 0.1**seed]
    top = boxes[2::3, 4:]
    meshes = []
    for turn in (range(8), [1, 5, 6, 2, 0, 4, 7, 3], [3, 2, 1, 0, 7, 6, 5, 4]):
        order = rng.permutation(len(points))
        entities = [(order[boxes[:, turn]], [1, 2]), (order[rng.permutation(top)[:, ::-1]], [3])]
        drawing = Drawing(points[np.argsort(order)], entities, {})
        meshes.append(
            read_mesh(write_gmsh(tmp_path / "box.msh", drawing, "2.2", types={8: 5, 4: 3}))
        )
    assert_box(meshes[0], {1: 27 * 0.1**seed, 2: 27 * 0.1**seed}, 18 + 36 * 0.1**seed)
    assert_sizes(meshes[0], {}, {3: (9, 0)})
    assert centres(meshes[0]) == centres(meshes[1]) == centres(meshes[2])


@pytest.mark.parametrize("dent", [[0.5, 0.5], [-0.5, 0.5]])
def test_a_quadrilateral_is_split_at_its_dent(tmp_path, dent):
    points = np.array([[0, 0, 0], [4 * dent[0], 0, 0], [*dent, 0], [0, 2, 0]])
    for axes in ([0, 1, 2], [1, 0, 2]):
        piece = (points[:, axes], [range(4)], [9], {"tags": [1]})
        assert_sizes(read_mesh(write_vtu(tmp_path / "dart.vtu", piece)), {1: 1}, {})


@pytest.mark.parametrize(
    ("abaqus", "exodus", "corners", "abaqus_sides", "exodus_sides"),
    [
        (
            "C3D8P",
            "HEX8",
            range(8),
            "1234 5876 1562 2673 3784 4851",
            "1265 2376 3487 1584 1432 5678",
        ),
        ("C3D6", "WEDGE", WEDGES[0], "123 465 1452 2563 3641", "1254 2365 1463 132 456"),
        ("C3D5", "PYRAMID", PYRAMIDS[0], "1234 152 253 354 451", "125 235 345 154 1432"),
    ],
)
def test_the_numbers_of_sides(tmp_path, abaqus, exodus, corners, abaqus_sides, exodus_sides):
    points = POINTS[BOXES[3, corners]]
    nodes, sides = np.arange(len(points)) + 1, range(1, len(abaqus_sides.split()) + 1)
    (tmp_path / "cell.inp").write_text(
        "*Node\n"
        + "".join(f"{n}, {x}, {y}, {z}\n" for n, (x, y, z) in enumerate(points, 1))
        + f"*Element, type={abaqus}\n1, {', '.join(map(str, nodes))}\n"
        + "".join(f"*Surface, name=S{side}\n1, S{side}\n" for side in sides)
    )
    arrays = {"coord": points.T, "eb_prop1": [1], "connect1": [nodes], "ss_prop1": sides}
    for side in sides:
        arrays |= {f"elem_ss{side}": [1], f"side_ss{side}": [side]}
    write_netcdf(tmp_path / "cell.exo", arrays, exodus)
    for name, faces in (("cell.inp", abaqus_sides), ("cell.exo", exodus_sides)):
        mesh = read_mesh(tmp_path / name)
        for side, face in enumerate(faces.split(), 1):
            found = mesh.coordinates.function_space().boundary_nodes(side)
            expected = points[[int(node) - 1 for node in face]]
            assert sorted(mesh.coordinates.dat.data_ro[found].tolist()) == sorted(expected.tolist())


def test_pieces_are_joined(tmp_path):
    pieces = [(POINTS, BOXES[half::2], [12, 12], {"zone": [half] * 2}) for half in (0, 1)]
    assert_box(read_mesh(write_vtu(tmp_path / "box.vtu", *pieces)), {0: 3, 1: 9})


def test_pixels_strips_and_polygons(tmp_path):
    points, boxes = grid_of_boxes([0, 1, 3, 6], [0, 1])
    cells = [boxes[0, VOXEL[:4]], boxes[1, VOXEL[:4]], boxes[2], [0, 2, 4]]
    piece = (np.pad(points, [(0, 0), (0, 1)]), cells, [8, 6, 7, 4], {"tags": [1, 2, 3, 4]})
    mesh = read_mesh(write_vtu(tmp_path / "strip.vtu", piece))
    assert_sizes(mesh, {1: 1, 2: 2, 3: 3}, {4: (3, 0)})


@pytest.mark.parametrize(
    ("kind", "message"), [(16, "hexagonal prism"), (33, "higher-order"), (10, "wrong number")]
)
def test_one_cell_of_another_type_is_not_dropped(tmp_path, kind, message):
    path = write_vtu(tmp_path / "box.vtu", (POINTS, BOXES, [12, 12, 12, kind], {}))
    assert_refused(path, message)


def test_which_arrays_are_tags(tmp_path):
    points, boxes = grid_of_boxes(range(7), [0, 1], [0, 1])

    def read(**arrays):
        return read_mesh(write_vtu(tmp_path / "row.vtu", (points, boxes, [12] * 6, arrays)))

    zones, numbers = np.array([1, 1, 2, 2, 2, 2]), np.arange(6)
    assert_sizes(read(attribute=1.0 * zones), {1: 2, 2: 4}, {})
    assert_sizes(read(zone=zones, number=numbers, vtkGhostType=0 * zones), {1: 2, 2: 4}, {})
    with pytest.raises(InputError, match="no cell tags"):
        cell_tags(read(GLOBAL_IDS_CELLS=numbers, PERM=1e-12 * zones), 1)
    with pytest.raises(InputError, match="no cell tags"):
        cell_tags(read(number=numbers, zone=1.0 * zones), 1)
    with pytest.warns(UserWarning, match="negative tags.*: -2"):
        read(tags=-zones)
    with pytest.raises(InputError, match="'tags' holds 0.5"):
        read(tags=zones / 2)


@pytest.mark.parametrize(
    ("suffix", "options"),
    [
        *((".vtu", {"compression": kind}) for kind in (None, "zlib", "lzma")),
        (".vtu", {"header_type": "UInt64"}),
        *((".vtk", {"fmt_version": v, "binary": b}) for v in ("4.2", "5.1") for b in (False, True)),
    ],
)
def test_the_encodings_of_vtk(tmp_path, suffix, options):
    cells = [("hexahedron", BOXES[::2]), ("wedge", BOXES[1::2, WEDGES].reshape(-1, 6))]
    data = {"zone": [[1] * 2, [2] * 4], "flux": [np.ones((2, 3)), np.ones((4, 3))]}
    source = meshio.Mesh(POINTS, cells, {"number": np.arange(18)}, data)
    getattr(meshio, suffix[1:]).write(tmp_path / f"box{suffix}", source, **options)
    assert_box(read_mesh(tmp_path / f"box{suffix}"), {1: 3, 2: 9})


@pytest.mark.parametrize("encoding", ["raw", "base64"])
def test_appended_data_as_paraview_writes_it(tmp_path, encoding):
    path = write_vtu(tmp_path / "box.vtu", (POINTS, BOXES, [12] * 4, {"tags": [1, 2, 1, 2]}))
    expected, appended = cell_corners(read_mesh(path)), bytearray()

    def append(match):
        data = np.array(match[3].split(), ">f8" if "Float" in match[2] else ">i4").tobytes()
        blocks = [zlib.compress(data[:8]), zlib.compress(data[8:])]
        header = np.array([2, 8, len(data) - 8, *map(len, blocks)], ">u4").tobytes()
        tag = f'{match[1]} format="appended" offset="{len(appended)}">'
        for part in (header, b"".join(blocks)):
            appended.extend(part if encoding == "raw" else base64.b64encode(part))
        return tag + "<"

    text = re.sub(r'(type="(\w+)" Name.*) format="ascii">(.*)<', append, path.read_text())
    text = text.replace(
        'Grid">', 'Grid" byte_order="BigEndian" compressor="vtkZLibDataCompressor">'
    )
    text = text.replace("</VTKFile>", f'<AppendedData encoding="{encoding}">')
    path.write_bytes(text.encode() + b" _" + appended + b"\n</AppendedData></VTKFile>")
    assert np.array_equal(cell_corners(mesh := read_mesh(path)), expected)
    assert_box(mesh, {1: 3, 2: 9})


def test_legacy_attributes_of_every_kind(tmp_path):
    (path := tmp_path / "square.vtk").write_text(
        "# vtk DataFile Version 3.0\n\nASCII\nDATASET UNSTRUCTURED_GRID\nFIELD FieldData 2\n"
        "title 1 2 string\nclay\n\nwet 1 2 bit\n0 1\nPOINTS 4 float\n0 0 0 1 0 0 0 1 0 1 1 0\n"
        "METADATA\nCOMPONENT_NAMES\nx\n\n\nINFORMATION 0\n\n"
        "CELLS 1 5\n4 0 1 2 3\nCELL_TYPES 1\n8\n"
        "POINT_DATA 4\nSCALARS tags int\nLOOKUP_TABLE default\n1 2 3 4\nCELL_DATA 1\n"
        "VECTORS flux double\n1 2 3\nGLOBAL_IDS ids vtkIdType\n9\nCOLOR_SCALARS paint 2\n0 1\n"
        "SCALARS zone int 1\nLOOKUP_TABLE mine\n5\nLOOKUP_TABLE mine 1\n0 0 0 1\n"
    )
    assert_sizes(read_mesh(path), {5: 1}, {})
