"""Arrays on the cells of a file."""

import firedrake as fd
import meshio
import numpy as np
import pytest
from ground import ROCK
from mesh_assertions import cell_volumes, own_corners
from mesh_writers import exodus_names, grid_of_boxes, in_space, write_netcdf, write_vtu

import firedrake_biot as biot
from firedrake_biot.model.medium import Medium

pytestmark = pytest.mark.filterwarnings("error:The mesh")

POINTS, BOXES = grid_of_boxes(range(4), range(3), range(2))
LOWEST = POINTS[BOXES[:, 0]]


def assert_follows(mesh, name, function):
    """Check a cell array against a function of the lowest corner of each box."""
    expected = function(np.floor(own_corners(mesh).mean(axis=1)))
    assert np.array_equal(biot.cell_data(mesh, name).dat.data_ro, expected)


def number(corners):
    return 1 + corners[:, 0] + 10 * corners[:, 1]


def test_arrays_follow_every_change_of_the_mesh(tmp_path):
    arrays = {"k": number(LOWEST), "v": LOWEST, "t": np.outer(number(LOWEST), np.arange(9))}
    path = write_vtu(tmp_path / "model.vtu", (POINTS, BOXES, [12] * 6, arrays))
    coarse, top = biot.read_mesh(path), {"top": lambda x, y, z: z == 1}
    for mesh in (
        coarse,
        biot.read_mesh(path, 1),
        biot.mesh_hierarchy(biot.name_parts(biot.read_mesh(path, 1), top), 1)[-1],
        biot.name_parts(biot.read_mesh(path, 1), regions={"thin": lambda x, y, z: z < 0.2}),
        fd.MeshHierarchy(biot.read_mesh(path), 1)[-1],
    ):
        assert_follows(mesh, "k", number)
        assert_follows(mesh, "v", lambda corners: corners)
        assert_follows(mesh, "t", lambda c: number(c)[:, None, None] * np.arange(9).reshape(3, 3))
    biot.cell_data(coarse, "k").dat.data[:] = 0
    assert_follows(coarse, "k", number)
    assert biot.describe(coarse).endswith("Cell data: 'k', 'v', 't'")
    with pytest.raises(biot.InputError, match="Unknown cell array 'perm'.*k, v, t"):
        biot.cell_data(coarse, "perm")
    with pytest.raises(biot.InputError, match="no cell arrays"):
        biot.cell_data(fd.UnitSquareMesh(1, 1), "k")


@pytest.mark.parametrize(
    ("suffix", "components"),
    [(".vtu", [4, 5, 6, 1, 2, 3]), (".vtk", [4, 5, 6, 1, 2, 3]), (".xdmf", [4, 1, 3, 5, 2, 6])],
)
def test_a_symmetric_tensor_goes_into_a_material(tmp_path, suffix, components):
    tensor = np.array([[4, 1, 3], [1, 5, 2], [3, 2, 6]])
    data = {"PERM": [np.outer(number(LOWEST), components)]}
    path = tmp_path / f"model{suffix}"
    meshio.write_points_cells(path, POINTS, {"hexahedron": BOXES}, cell_data=data)
    mesh = biot.read_mesh(path)
    assert_follows(mesh, "PERM", lambda corners: number(corners)[:, None, None] * tensor)
    permeability = biot.cell_data(mesh, "PERM")
    medium = Medium(mesh, biot.Material(**ROCK | {"permeability": permeability}))
    assert medium.arrays().resistivity == pytest.approx(np.linalg.inv(permeability.dat.data_ro))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("binary", [False, True])
def test_gmsh_element_data(tmp_path, binary):
    head = f"$MeshFormat\n2.2 {int(binary)} 8\n".encode()
    points, boxes = grid_of_boxes(range(3), range(2))
    source = meshio.Mesh(in_space(points), {"quad": boxes})
    source.cell_data = {"gmsh:physical": [np.ones(2, int)], "gmsh:geometrical": [np.ones(2, int)]}
    meshio.gmsh.write(path := tmp_path / "model.msh", source, "2.2", binary)
    assert path.read_bytes().startswith(head)

    def view(name, element, value):
        row = np.int32(element).tobytes() + np.float64(value).tobytes()
        rows = row if binary else f"{element} {value}".encode()
        return (
            f'$ElementData\n1\n"{name}"\n1\n0\n3\n0\n1\n1\n'.encode()
            + rows
            + b"\n$EndElementData\n"
        )

    path.write_bytes(path.read_bytes() + view("k", 1, 3) + view("k", 2, 7.5))
    values = biot.cell_data(mesh := biot.read_mesh(path), "k").dat.data_ro
    is_left = own_corners(mesh).mean(axis=1)[:, 0] < 1
    assert np.isnan(values[is_left]).all() and (values[~is_left] == 7.5).all()


def test_exodus_variables_and_attributes(tmp_path):
    arrays = {"coord": POINTS.T, "eb_prop1": [1, 2]}
    arrays |= {"connect1": BOXES[:2] + 1, "connect2": BOXES[2:] + 1}
    arrays |= {"name_elem_var": exodus_names("k"), "attrib_name2": exodus_names("n")}
    steps = np.outer([0, 1], number(LOWEST))
    arrays |= {"vals_elem_var1eb1": steps[:, :2], "vals_elem_var1eb2": steps[:, 2:]}
    path = write_netcdf(tmp_path / "model.e", arrays | {"attrib2": np.full((4, 1), 0.5)}, "HEX8")
    mesh = biot.read_mesh(path)
    assert_follows(mesh, "k", number)
    assert np.nansum(biot.cell_data(mesh, "n").dat.data_ro * cell_volumes(mesh)) == pytest.approx(2)
