import re
from pathlib import Path

import firedrake as fd
import numpy as np
import pytest
from firedrake.mesh import plex_from_cell_list
from mesh_writers import Drawing, write_gmsh
from scipy.spatial.transform import Rotation

from benchmarks.sample_meshes import delaunay_cells, unstructured_mesh
from firedrake_biot import function_space, mesh_hierarchy, read_mesh
from firedrake_biot.mesh.checks import check_mesh

pytestmark = pytest.mark.filterwarnings("error:The mesh has")


def mesh_from(points, cells, comm=fd.COMM_WORLD):
    return fd.Mesh(plex_from_cell_list(len(points[0]), cells, points, comm), comm=comm)


def split_one_cell(dim, n, seed):
    """Halve an inner edge in only one of its cells. The last point hangs."""
    points, cells = delaunay_cells(dim, n, seed)
    cell = np.square(points[cells].mean(axis=1) - 0.5).sum(axis=1).argmin()
    halves = np.array([cells[cell]] * 2)
    halves[[0, 1], [0, 1]] = len(points)
    points = np.vstack([points, points[cells[cell, :2]].mean(axis=0)])
    return points, np.vstack([np.delete(cells, cell, axis=0), halves])


def side_by_side(first, second, gap=0.0):
    """Put a mirror image of the second unit box to the left of the first."""
    mirrored = second[0].copy()
    mirrored[:, 0] = -gap - mirrored[:, 0]
    return np.vstack([first[0], mirrored]), np.vstack([first[1], second[1] + len(first[0])])


def warned_place(action, fault="a hanging node"):
    with pytest.warns(UserWarning, match=f"{fault} at .*sealed crack") as caught:
        action()
    return np.array(re.search(r"\((.*?)\)", str(caught[0].message))[1].split(","), float)


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("seed", range(3))
def test_a_hanging_node_is_found_wherever_the_mesh_lies(dim, seed):
    points, cells = split_one_cell(dim, 3, seed)
    turn = Rotation.from_euler("zyx", [0.3 + seed, dim - 2, 0]).as_matrix()[:dim, :dim]
    flat = points * [300, 300, 3][-dim:]
    for moved in (points, 1e-6 * points, np.round(points @ turn, 6), flat @ turn + 5e6):
        place = warned_place(lambda moved=moved: check_mesh(mesh_from(moved, cells)))
        assert place == pytest.approx(moved[-1], rel=1e-8)


def test_files_and_spaces_get_the_warning(tmp_path):
    points, cells = split_one_cell(2, 3, 0)
    drawing = Drawing(np.pad(points, [(0, 0), (0, 1)]), [(cells, [1])], {})
    path = write_gmsh(tmp_path / "hanging.msh", drawing)
    assert warned_place(lambda: read_mesh(path, 1)) == pytest.approx(points[-1])
    assert warned_place(lambda: function_space(mesh_from(points, cells))) == pytest.approx(
        points[-1]
    )


def test_a_square_split_both_ways():
    points = [[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0], [0.5, 0.5, 1], [0.5, 0.5, -1]]
    mesh = mesh_from(points, [[0, 1, 2, 4], [0, 2, 3, 4], [0, 1, 3, 5], [1, 2, 3, 5]])
    place = warned_place(lambda: check_mesh(mesh), "facets that do not match")
    assert place == pytest.approx([1 / 3, 1 / 3, 0])


@pytest.mark.parametrize("dim", [2, 3])
def test_no_false_alarms(dim):
    coarse, fine = delaunay_cells(dim, 2, 0), delaunay_cells(dim, 3, 1)
    check_mesh(mesh_from(*side_by_side(coarse, fine, gap=0.005)))  # a narrow slot
    check_mesh(mesh_hierarchy(mesh_from(*side_by_side(fine, fine)), 1)[-1])  # a slit
    check_mesh(unstructured_mesh(dim, 4, seed=2, grading=100))
    for thickness in (1e-3, 1e-7):
        check_mesh(mesh_from(fine[0] * [1, 1, thickness][-dim:], fine[1]))
    check_mesh(fd.UnitDiskMesh(2) if dim == 2 else fd.UnitBallMesh(1))


def test_no_false_alarms_in_the_demos():
    for name in ("aquifer", "cryer", "footing"):
        read_mesh(Path(__file__).parents[2] / "demos" / "meshes" / f"{name}.msh")


@pytest.mark.parallel(3)
def test_cracks_between_ranks():
    for dim in (2, 3):
        points, cells = split_one_cell(dim, 3, 0)
        mesh = mesh_from(points, cells)
        assert warned_place(lambda mesh=mesh: check_mesh(mesh)) == pytest.approx(points[-1])
        check_mesh(mesh_hierarchy(unstructured_mesh(dim, 3, seed=0), 1)[-1])
    # Three cells on three ranks, so that no rank holds both sides of the crack.
    points = [[0, 0], [2, 0], [1, -1], [0.5, 0], [1, 1]]
    plex = plex_from_cell_list(2, [[0, 1, 2], [0, 3, 4], [3, 1, 4]], points, fd.COMM_WORLD)
    shares = ([1, 1, 1], [0, 1, 2]) if fd.COMM_WORLD.rank == 0 else (None, None)
    mesh = fd.Mesh(plex, distribution_parameters={"partition": shares})
    assert mesh.comm.allgather(mesh.cell_set.size) == [1, 1, 1]
    assert warned_place(lambda: check_mesh(mesh)) == pytest.approx([0.5, 0])
    check_mesh(fd.UnitTetrahedronMesh())  # two ranks have no cells
