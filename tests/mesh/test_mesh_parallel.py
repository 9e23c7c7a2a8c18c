import firedrake as fd
import numpy as np
import pytest
from mesh_assertions import assert_refused, assert_sizes
from mesh_writers import grid_of_boxes, layered_mesh, mixed_grid, write_gmsh, write_vtu

import firedrake_biot as biot
from benchmarks.sample_meshes import cell_corners, centres, unstructured_mesh
from firedrake_biot import InputError, MeshError, mesh_hierarchy, read_mesh
from firedrake_biot.mesh.checks import check_hierarchy, check_mesh
from firedrake_biot.mesh.tags import CELL_LABEL, FACET_LABEL, boundary_tags, tag_names


@pytest.mark.parallel(3)
def test_meshes_in_parallel(tmp_path):
    check_hierarchies()
    check_that_a_fault_on_one_rank_is_raised_on_all()
    check_files(tmp_path)
    check_split_files_with_parts_and_data(fd.COMM_WORLD.bcast(tmp_path))
    check_split_cells()


def assert_whole_stars(mesh):
    """Check that a rank holds every cell around each vertex that it owns."""
    coordinates = mesh.coordinates
    held = np.bincount(coordinates.cell_node_map().values_with_halo.ravel(), minlength=1)
    points = coordinates.dat.data_ro_with_halos[: coordinates.node_set.size]
    everywhere = (cell_corners(mesh)[:, :, None] == points).all(axis=3).sum(axis=(0, 1))
    assert all(mesh.comm.allgather(np.array_equal(held[: len(points)], everywhere)))


def check_hierarchies():
    no_overlap = {"overlap_type": (fd.DistributedMeshOverlapType.NONE, 0)}
    for make in (
        lambda comm: unstructured_mesh(2, 4, seed=1, comm=comm),
        lambda comm: unstructured_mesh(3, 2, seed=1, comm=comm),
        lambda comm: fd.UnitSquareMesh(3, 3, distribution_parameters=no_overlap, comm=comm),
        lambda comm: fd.UnitSquareMesh(1, 1, comm=comm),  # a rank has no cells
        lambda comm: fd.UnitTetrahedronMesh(comm=comm),
    ):
        coarse, whole = make(fd.COMM_WORLD), make(fd.COMM_SELF)
        for mesh in (coarse, whole):
            mesh.coordinates.dat.data[:, 0] *= 2
        hierarchy = mesh_hierarchy(coarse, 1)
        check_mesh(hierarchy[1])
        check_hierarchy(hierarchy[1])
        assert centres(hierarchy[1]) == centres(mesh_hierarchy(whole, 1)[1])
        assert hierarchy[1].cell_set.size == 2**coarse.geometric_dimension * coarse.cell_set.size
        for level in hierarchy:
            assert_whole_stars(level)

    with pytest.raises(MeshError, match=r"\(FACET, 1\).*mesh_hierarchy"):
        check_hierarchy(fd.MeshHierarchy(fd.UnitSquareMesh(3, 3), 1)[-1])


def check_that_a_fault_on_one_rank_is_raised_on_all():
    mesh = mesh_hierarchy(fd.UnitSquareMesh(4, 4), 1)[-1]
    with pytest.raises(InputError, match=r"Boundary tags: 1, 2, 3, 4\.$"):
        boundary_tags(mesh, 5)
    points = mesh.coordinates.dat.data
    points[(points == 0).all(axis=1)] = 1 / 16
    with pytest.raises(MeshError, match="not nested"):
        check_hierarchy(mesh)
    with pytest.raises(MeshError, match="degenerate.* 1 found"):
        check_mesh(mesh)


def check_files(tmp_path):
    comm = fd.COMM_WORLD
    path = comm.bcast(tmp_path) / "layers.msh"
    for dim in (2, 3):
        if comm.rank == 0:
            write_gmsh(path, layered_mesh(dim))
        for refinements in (0, 2):
            mesh = read_mesh(path, refinements)
            assert_sizes(mesh)
            check_hierarchy(mesh)
            assert tag_names(mesh, CELL_LABEL) == {1: "clay", 2: "sand"}
            assert tag_names(mesh, FACET_LABEL)[3] == "seam"
            with pytest.raises(InputError, match=r"5, 6\. Interior facet tags: 3 \('seam'\), 4"):
                boundary_tags(mesh, 7)
    assert_refused(path.with_name("missing.msh"), "No such file")
    if comm.rank == 0:
        path.with_suffix(".vtu").write_text("<VTKFile")
    assert_refused(path.with_suffix(".vtu"), "damaged")


def check_split_files_with_parts_and_data(folder):
    comm, path = fd.COMM_WORLD, folder / "mixed.vtu"
    points, boxes = grid_of_boxes(range(4), range(3), range(3))
    points, cells, types, origins = mixed_grid(points, boxes, 2, np.random.default_rng(0))
    if comm.rank == 0:
        write_vtu(path, (points, cells, types, {"corner": points[boxes[origins, 0]]}))
    comm.barrier()
    boundaries = {"top": lambda x, y, z: z == 2, "wall": biot.inside(lambda x, y, z: x == 1)}
    regions = {"low": lambda x, y, z: z < 1}
    whole = read_mesh(path, 1, boundaries=boundaries, regions=regions, comm=fd.COMM_SELF)
    coarse = biot.name_parts(read_mesh(path), boundaries, regions)
    for mesh in (
        read_mesh(path, 1, boundaries=boundaries, regions=regions),
        biot.name_parts(read_mesh(path, 1), boundaries, regions),
        mesh_hierarchy(coarse, 1)[-1],
    ):
        assert centres(mesh) == centres(whole)
        assert biot.describe(mesh) == biot.describe(whole)
        assert_sizes(mesh, {"low": 6}, {"top": (6, 0), "wall": (0, 4)})
        check_hierarchy(mesh)
        nodes = mesh.coordinates.cell_node_map().values_with_halo
        expected = np.floor(mesh.coordinates.dat.data_ro_with_halos[nodes].mean(axis=1))
        assert np.array_equal(biot.cell_data(mesh, "corner").dat.data_ro_with_halos, expected)
    assert (biot.plot_mesh(coarse, folder / "parts.png") is None) == (comm.rank > 0)

    def fails_in_one_corner(x, y, z):
        return 1 / (x + y + z) > 0 if np.ndim(x) == 0 else float(x)

    for where, message in [(lambda x, y, z: z > 2, "z from 0 to 2"), (fails_in_one_corner, "Zero")]:
        with pytest.raises(InputError, match=message):
            biot.name_parts(coarse, {"bad": where})
        with pytest.raises(MeshError, match=message):
            read_mesh(path, boundaries={"bad": where})


def check_split_cells():
    for make in (
        lambda comm: fd.UnitSquareMesh(3, 2, quadrilateral=True, comm=comm),
        lambda comm: fd.UnitCubeMesh(1, 1, 2, hexahedral=True, comm=comm),  # a rank has no cells
        lambda comm: fd.ExtrudedMesh(fd.UnitSquareMesh(3, 2, comm=comm), 2),
    ):
        mesh, whole = (biot.split_cells(make(comm)) for comm in (fd.COMM_WORLD, fd.COMM_SELF))
        assert centres(mesh) == centres(whole)
        assert biot.describe(mesh) == biot.describe(whole)
