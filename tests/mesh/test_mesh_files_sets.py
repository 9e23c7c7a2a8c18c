"""Exodus's several kinds of set, and the facets that a set of nodes stands for."""

import numpy as np
import pytest
from mesh_assertions import assert_refused, assert_sizes
from mesh_writers import exodus_names, grid_of_boxes, write_netcdf

from firedrake_biot import read_mesh

pytestmark = pytest.mark.filterwarnings("error:The mesh")

# A rectangle 2 by 1, with a bar along its left side. Side set 2 is its top.
RECTANGLE = {
    "coord": [[0.0, 2, 2, 0], [0, 0, 1, 1]],
    "eb_prop1": [1, 2],
    "connect1": [[1, 2, 3], [1, 3, 4]],
    "connect2": [[4, 1]],
    "ss_prop1": [2],
    "elem_ss1": [2],
    "side_ss1": [2],
}


def write_rectangle(tmp_path, **changes):
    return write_netcdf(tmp_path / "mesh.exo", RECTANGLE | changes, "TRI3", connect2="BAR2")


def test_sets_of_different_kinds_with_one_id_stay_apart(tmp_path):
    with pytest.warns(UserWarning) as caught:
        mesh = read_mesh(write_rectangle(tmp_path, els_prop1=[1], elem_els1=[2]))
    assert [str(warning.message).split("' ")[-1] for warning in caught] == [
        "gives block 2 the id of a side set. The block has the tag 3.",
        "gives element set 1 the id of a block. The element set has the tag 4.",
    ]
    assert_sizes(mesh, {1: 2, 4: 1}, {2: (2, 0), 3: (1, 0)})


def test_a_node_set_may_repeat_a_side_set(tmp_path):
    path = write_rectangle(tmp_path, eb_prop1=[1, 7], ns_prop1=[2], node_ns1=[3, 4])
    assert_sizes(read_mesh(path), {1: 2}, {2: (2, 0), 7: (1, 0)})


def test_nothing_in_exodus_is_skipped_in_silence(tmp_path):
    with pytest.warns(UserWarning, match="edge sets, which are skipped"):
        read_mesh(write_rectangle(tmp_path, eb_prop1=[1, 7], edge_es1=[1]))
    assert_refused(write_rectangle(tmp_path, eb_prop1=[1]), "no id to connect2")
    assert_refused(write_rectangle(tmp_path, elem_ss1=[4]), "in no block")
    assert_refused(write_rectangle(tmp_path, side_ss1=[4]), "not a facet")


def read_grid(tmp_path, axes, **node_sets):
    """Read a grid with node sets, each given as a test of the coordinates."""
    points, cells = grid_of_boxes(*axes)
    arrays = {"coord": points.T, "eb_prop1": [1], "connect1": cells + 1}
    arrays |= {"ns_prop1": np.arange(len(node_sets)), "ns_names": exodus_names(*node_sets)}
    for number, test in enumerate(node_sets.values(), 1):
        arrays[f"node_ns{number}"] = np.flatnonzero(test(*points.T)) + 1
    kind = "QUAD4" if len(axes) == 2 else "HEX8"
    return read_mesh(write_netcdf(tmp_path / "grid.exo", arrays, kind))


@pytest.mark.parametrize("dim", [2, 3])
def test_node_sets_on_walls_seams_and_regions(tmp_path, dim):
    mesh = read_grid(
        tmp_path,
        [range(4), range(5), [0, 0.3, 0.6, 1]][:dim],
        seam=lambda x, y, *_: y == 2,
        walls=lambda x, y, *_: (x == 0) | (x == 3) | (y == 0),
        region=lambda x, y, *_: y <= 2,
        everything=lambda x, *_: x >= 0,
    )
    caps = 2 * (dim - 2)
    sizes = {"seam": (0, 3), "walls": (11, 0), "region": (7 + 6 * caps, 0)}
    assert_sizes(mesh, {}, sizes | {"everything": (14 + 12 * caps, 0)})


def test_a_seam_that_bends(tmp_path):
    with pytest.warns(UserWarning, match=r"leaves out the facet at \(1.5, 1.5\), which cuts"):
        mesh = read_grid(
            tmp_path,
            [range(4), range(4)],
            seam=lambda x, y: (x == 2) & (y >= 1) | (y == 1) & (x <= 2),
        )
    assert_sizes(mesh, {}, {"seam": (0, 4)})


@pytest.mark.parametrize("dim", [2, 3])
def test_the_sides_of_a_mesh_that_is_one_cell_wide(tmp_path, dim):
    axes = [[0, 1], range(5), [0, 0.5, 1]][:dim]
    ends = {"ends": lambda x, y, *_: y % 4 == 0}
    if dim == 3:
        ends["faces"] = lambda x, y, z: z % 1 == 0
    with pytest.warns(UserWarning, match="'sides'.* which another set names"):
        mesh = read_grid(tmp_path, axes, sides=lambda x, *_: x >= 0, **ends)
    assert_sizes(mesh, {}, {"sides": (8, 0), "ends": (2, 0)})
    with pytest.warns(UserWarning, match="'sides'.* takes in the facet at"):
        read_grid(tmp_path, axes, sides=lambda x, *_: x >= 0)
