"""VTK's structured grids, XDMF's several grids, and the formats that meshio reads."""

import meshio
import numpy as np
import pytest
from mesh_assertions import assert_refused, assert_sizes, boundary_size, cell_volumes, own_corners
from mesh_writers import WEDGES, grid_of_boxes, layered_mesh

from firedrake_biot import cell_data, read_mesh

pytestmark = pytest.mark.filterwarnings("error:The mesh")


def words(values):
    return " ".join(map(str, np.ravel(values)))


def data_array(name, values, kind="Float64", width=1):
    settings = f'type="{kind}" Name="{name}" NumberOfComponents="{width}"'
    return f'<DataArray {settings} format="ascii">{words(values)}</DataArray>'


def structured_text(kind, x, y, z, hidden=()):
    """A grid in two pieces, whose array "k" is the sum of the coordinates of each centre."""
    text = f'<VTKFile type="{kind}"><{kind} Origin="{x[0] - 2} {y[0]} {z[0]}" Spacing="1 2 0.5">'
    for start, stop in [(0, 1), (1, len(x) - 1)]:
        axes = [x[start : stop + 1], y, z]
        points = [(a, b, c) for c in z for b in y for a in axes[0]]
        middles = [
            np.convolve(axis, [0.5, 0.5], "valid") if len(axis) > 1 else axis for axis in axes
        ]
        k = [a + b + c for c in middles[2] for b in middles[1] for a in middles[0]]
        text += f'<Piece Extent="{start + 2} {stop + 2} 0 {len(y) - 1} 0 {len(z) - 1}"><CellData>'
        text += data_array("k", k) + data_array("vtkGhostType", 32 * np.isin(k, hidden), "UInt8")
        text += "</CellData>"
        if kind == "StructuredGrid":
            text += f"<Points>{data_array('Points', points, width=3)}</Points>"
        elif kind == "RectilinearGrid":
            text += f"<Coordinates>{''.join(data_array('x', axis) for axis in axes)}</Coordinates>"
        text += "</Piece>"
    return text + f"</{kind}></VTKFile>"


@pytest.mark.parametrize(
    ("suffix", "kind"),
    [(".vts", "StructuredGrid"), (".vtr", "RectilinearGrid"), (".vti", "ImageData")],
)
def test_structured_grids(tmp_path, suffix, kind):
    path, x, y, z = tmp_path / f"grid{suffix}", [1, 2, 3, 4], [0, 2], [1, 1.5, 2]
    path.write_text(structured_text(kind, x, y, z))
    mesh, spacing = read_mesh(path), np.array([1, 2, 0.5])
    assert mesh.num_cells() == 36 and boundary_size(mesh) == pytest.approx(22)
    middles = (own_corners(mesh).mean(axis=1) // spacing + 0.5) * spacing
    assert np.array_equal(cell_data(mesh, "k").dat.data_ro, middles.sum(axis=1))
    path.write_text(structured_text(kind, x, [7], z, hidden=[12.25]))
    flat = read_mesh(path)
    assert flat.geometric_dimension == 2 and cell_volumes(flat).sum() == pytest.approx(2.5)
    path.write_text(structured_text(kind, x, y, z).replace("0 1 0 2", "0 2 0 2"))
    assert_refused(path, "Save (it|the mesh) again")


@pytest.mark.parametrize(
    "geometry",
    [
        "STRUCTURED_POINTS\nORIGIN 1 0 0\nSPACING 1 2 1",
        "STRUCTURED_GRID\nPOINTS 6 float\n1 0 0 2 0 0 3 0 0 1 2 0 2 2 0 3 2 0",
        "RECTILINEAR_GRID\nX_COORDINATES 3 float\n1 2 3\nY_COORDINATES 2 int\n0 2\n"
        "Z_COORDINATES 1 float\n0",
    ],
)
def test_legacy_structured_grids(tmp_path, geometry):
    (path := tmp_path / "grid.vtk").write_text(
        f"# vtk DataFile Version 3.0\n\nASCII\nDATASET {geometry}\nDIMENSIONS 3 2 1\n"
        "CELL_DATA 2\nSCALARS zone int\nLOOKUP_TABLE default\n1 2\n"
    )
    mesh = read_mesh(path)
    assert_sizes(mesh, {1: 2, 2: 2}, {})
    assert np.array_equal(
        cell_data(mesh, "zone").dat.data_ro, own_corners(mesh).mean(axis=1)[:, 0] // 1
    )


def item(values):
    return f'<DataItem Dimensions="{words(np.shape(values))}">{words(values)}</DataItem>'


def xdmf_grid(name, kind=None, cells=None, points=None, values=None):
    link = "xpointer(/Xdmf/Domain/Grid[@Name='mesh']/*)"
    text = f'<Grid Name="{name}">'
    text += f'<xi:include xpointer="{link}"/>' if points is None else ""
    text += "" if points is None else f'<Geometry GeometryType="XY">{item(points)}</Geometry>'
    text += f'<Topology TopologyType="{kind}">{item(cells)}</Topology>' if kind else ""
    if values is not None:
        text += f'<Attribute Name="{name}" Center="Cell">{item(np.c_[values])}</Attribute>'
    return text + "</Grid>"


def write_xdmf(path, *grids):
    namespace = 'xmlns:xi="https://www.w3.org/2001/XInclude"'
    path.write_text(f'<Xdmf Version="3.0" {namespace}><Domain>{"".join(grids)}</Domain></Xdmf>')
    return path


def test_xdmf_as_dolfinx_writes_it(tmp_path):
    points, boxes = grid_of_boxes([0, 1, 3], [0, 0.5, 2])
    points += 6123456.125
    steps = "".join(xdmf_grid("k", values=step * np.arange(4)) for step in (1, 2))
    grids = [
        xdmf_grid("mesh", "quadrilateral", boxes, points),
        xdmf_grid("Zones", "Quadrilateral", boxes[:0:-1], values=[2, 1, 2]),
        xdmf_grid("Walls", "PolyLine", boxes[:, 2:], values=[13, 12, 13, 12]),
        f'<Grid GridType="Collection" CollectionType="Temporal">{steps}</Grid>',
    ]
    mesh = read_mesh(write_xdmf(tmp_path / "mesh.xdmf", *grids))
    assert_sizes(mesh, {1: 1, 2: 4.5}, {12: (3, 0), 13: (0, 3)})
    assert mesh.coordinates.dat.data_ro.min() == 6123456.125
    assert cell_data(mesh, "k").dat.data_ro @ cell_volumes(mesh) == pytest.approx(3 + 4 + 18)
    more = xdmf_grid("Loads", "PolyLine", boxes[:1, :2], values=[12])
    with pytest.warns(UserWarning, match="tag 12 in the grids 'Walls' and 'Loads'"):
        assert_sizes(read_mesh(write_xdmf(tmp_path / "mesh.xdmf", *grids, more)), {}, {12: (3, 0)})
    assert_refused(write_xdmf(tmp_path / "all.xdmf", '<xi:include href="all.xdmf"/>'), "includes")


def test_xdmf_grids_with_nodes_of_their_own_are_joined(tmp_path):
    points, boxes = grid_of_boxes([0, 1], [0, 1])
    grids = [xdmf_grid(f"part {x}", "Quadrilateral", boxes, points + [x, 0]) for x in (0, 1)]
    assert boundary_size(read_mesh(write_xdmf(tmp_path / "mesh.xdmf", *grids))) == pytest.approx(6)


def test_med_families_give_named_groups(tmp_path):
    points, boxes = grid_of_boxes([0, 1, 3], [0, 0.5, 2])
    cells = {"quad": boxes, "line": boxes[1::2, 2:]}
    families = {"cell_tags": [np.array([-1, -2, -1, -2]), np.array([-3, -3])]}
    source = meshio.Mesh(points, cells, {"point_tags": 1 * (points[:, 1] == 0)}, families)
    source.cell_tags = {-1: ["clay", "soil"], -2: ["soil"], -3: ["top"]}
    source.point_tags = {1: ["base"]}
    source.write(tmp_path / "mesh.med")
    mesh = read_mesh(tmp_path / "mesh.med")
    assert_sizes(mesh, {"clay": 1.5, "soil": 6}, {"top": (3, 0), "base": (3, 0)})


def test_flac3d_groups_of_zones_and_faces(tmp_path):
    points, boxes = grid_of_boxes([0, 1, 3], [0, 1], [0, 1])
    zones = [boxes[0, [0, 1, 3, 4, 2, 7, 5, 6]], *boxes[1, WEDGES][:, [0, 1, 3, 2, 4, 5]]]
    lines = [f"G {n} {words(point)}" for n, point in enumerate(points, 1)]
    lines += [f"Z {'B8' if n == 5 else 'W6'} {n} {words(z + 1)}" for n, z in enumerate(zones, 5)]
    lines += [f"F Q4 1 {words(boxes[0, 4:] + 1)}"]
    lines += [
        'ZGROUP "clay" SLOT 1',
        "5 7",
        'ZGROUP "sand" SLOT 1',
        "6",
        'FGROUP "top" SLOT 1',
        "1",
    ]
    (path := tmp_path / "model.f3grid").write_text("\n".join(lines))
    assert_sizes(read_mesh(path), {"clay": 2, "sand": 1}, {"top": (1, 0)})


def test_dolfin_xml_with_its_tags_beside_it(tmp_path):
    drawing = layered_mesh(2)
    cells = np.vstack([rows for rows, _ in drawing.entities[-2:]])
    path = tmp_path / "mesh.xml"
    meshio.write_points_cells(path, drawing.points[:, :2], {"triangle": cells})
    for name, dim, tags in [("physical", 2, [1] * 4 + [2] * 4), ("facet", 1, [0] * 16)]:
        entities = "".join(f'<entity index="{i}" value="{tag}"/>' for i, tag in enumerate(tags))
        (tmp_path / f"mesh_{name}_region.xml").write_text(
            f'<dolfin><mesh_function type="uint" dim="{dim}" size="{len(tags)}">{entities}'
            "</mesh_function></dolfin>"
        )
    with pytest.warns(UserWarning, match="'mesh_facet_region.xml' that are skipped"):
        assert_sizes(read_mesh(path), {1: 0.25, 2: 0.75}, {})


@pytest.mark.parametrize("suffix", [".avs", ".bdf", ".mdpa", ".meshb", ".node", ".tec", ".vol"])
def test_other_formats_of_meshio(tmp_path, suffix):
    drawing = layered_mesh(3)
    cells = np.vstack([rows for rows, _ in drawing.entities[-2:]])
    meshio.write_points_cells(path := tmp_path / f"mesh{suffix}", drawing.points, {"tetra": cells})
    assert boundary_size(read_mesh(path)) == pytest.approx(6)
    data = path.read_bytes()
    for length in (1, len(data) // 3):
        path.write_bytes(data[:length])
        assert_refused(path, "damaged|no triangles|cut short|no numbers")
