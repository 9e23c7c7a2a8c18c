import gc

import firedrake as fd
import numpy as np
import pytest
from firedrake.mesh import plex_from_cell_list

from benchmarks.sample_meshes import (
    cell_corners,
    centres,
    delaunay_cells,
    quality,
    unstructured_mesh,
)
from firedrake_biot import InputError, MeshError, mesh_hierarchy
from firedrake_biot.mesh.checks import check_hierarchy, check_mesh, mesh_levels


def mesh_from(points, cells):
    return fd.Mesh(plex_from_cell_list(len(points[0]), cells, points, fd.COMM_WORLD))


def shapes(mesh):
    """Return the cells that differ by more than a shift."""
    corners = cell_corners(mesh)
    offsets = np.round(corners - corners.mean(axis=1, keepdims=True), 9)
    return {frozenset(map(tuple, cell)) for cell in offsets}


def with_coordinates(family, degree):
    space = fd.VectorFunctionSpace(fd.UnitSquareMesh(1, 1), family, degree)
    return fd.Mesh(fd.Function(space))


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("grading", [1, 10])
def test_sample_meshes_fill_the_box_with_good_cells(dim, grading):
    mesh = unstructured_mesh(dim, 3, seed=dim, grading=grading)
    check_mesh(mesh)
    corners = cell_corners(mesh)
    determinants = np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1]))
    assert determinants.sum() == pytest.approx(2 if dim == 2 else 6)
    assert quality(corners).min() > 0.3
    space = mesh.coordinates.function_space()
    points = mesh.coordinates.dat.data_ro
    for wall in range(2 * dim):
        nodes = fd.DirichletBC(space, 0, wall + 1).nodes
        assert set(nodes) == set(np.flatnonzero(points[:, wall // 2] == wall % 2))


@pytest.mark.parametrize("lengths", [(1, 1, 1), (100, 1, 3)])
def test_a_refined_box_is_the_finer_box(lengths):
    mesh = mesh_hierarchy(fd.BoxMesh(1, 2, 1, *lengths), 2)[-1]
    assert len(shapes(mesh)) == 6
    assert centres(mesh) == centres(fd.BoxMesh(4, 8, 4, *lengths))


@pytest.mark.parametrize("seed", range(3))
def test_a_tetrahedron_keeps_six_shapes_and_the_best_of_them(seed):
    points = np.random.default_rng(seed).normal(size=(4, 3))
    hierarchy = mesh_hierarchy(mesh_from(points, [[0, 1, 2, 3]]), 3)
    assert len(shapes(hierarchy[3])) == 6
    stock = [
        quality(cell_corners(fd.MeshHierarchy(mesh_from(points, [order]), 1)[-1])).min()
        for order in ([0, 1, 2, 3], [0, 2, 3, 1], [0, 3, 1, 2])
    ]
    assert quality(cell_corners(hierarchy[3])).min() == pytest.approx(max(stock))


def test_ties_between_diagonals_do_not_depend_on_the_numbering():
    regular = np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]])
    orders = ([0, 1, 2, 3], [0, 2, 3, 1], [3, 0, 1, 2])
    first, *others = (centres(mesh_hierarchy(mesh_from(regular, [o]), 1)[-1]) for o in orders)
    assert others == [first, first]


def test_the_finest_mesh_keeps_its_hierarchy():
    coarse = fd.UnitSquareMesh(1, 1)
    mesh = mesh_hierarchy(coarse, 2)[-1]
    other = mesh_hierarchy(coarse, 0)[-1]
    gc.collect()
    levels = mesh_levels(mesh)
    assert [level.num_cells() for level in levels] == [2, 8, 32]
    assert levels[-1] is mesh
    assert mesh_levels(levels[1]) == levels[:2]
    assert mesh_levels(coarse) == [coarse]
    assert mesh_levels(other) == [other]
    check_hierarchy(mesh)


@pytest.mark.parametrize("dim", [2, 3])
def test_refinement_follows_a_moved_mesh_far_from_the_origin(dim):
    coarse = unstructured_mesh(dim, 2, seed=0)
    coarse.coordinates.dat.data[:] = coarse.coordinates.dat.data * [30, 0.01, 1][:dim] + 5e6
    hierarchy = mesh_hierarchy(coarse, 2)
    assert centres(hierarchy[0]) == pytest.approx(np.array(centres(coarse)), abs=1e-8, rel=0)
    check_mesh(hierarchy[-1])
    check_hierarchy(hierarchy[-1])


def test_a_flattened_surface_is_not_refined():
    surface = fd.Mesh(plex_from_cell_list(2, [[0, 1, 2]], np.eye(3), fd.COMM_WORLD))
    flat = fd.Function(fd.VectorFunctionSpace(surface, "CG", 1, dim=2))
    flat.dat.data[:] = surface.coordinates.dat.data_ro[:, :2]
    with pytest.raises(MeshError, match="Load it as 2D"):
        mesh_hierarchy(fd.Mesh(flat), 1)


@pytest.mark.parametrize("refinements", [-1, 1.0, True, "2", None])
def test_refinements_must_be_a_count(refinements):
    with pytest.raises(InputError, match="whole number"):
        mesh_hierarchy(fd.UnitSquareMesh(1, 1), refinements)


def test_refinements_that_cannot_fit_are_refused(monkeypatch):
    square, cube = fd.UnitSquareMesh(1, 1), fd.UnitCubeMesh(1, 1, 1)
    with pytest.raises(InputError, match=r"2 cells into 2.2e\+12.* about 1.76 PB"):
        mesh_hierarchy(square, 20)
    with pytest.raises(InputError, match="Refine less"):
        mesh_hierarchy(cube, np.int64(10**18))
    monkeypatch.setattr("firedrake_biot.mesh.hierarchy.available_bytes", lambda comm: 10**6)
    with pytest.raises(InputError, match="has 1 MB free.* at most 2 would fit"):
        mesh_hierarchy(cube, 3)
    assert mesh_hierarchy(cube, 2)[-1].num_cells() == 384


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: fd.UnitSquareMesh(1, 1, quadrilateral=True), "quadrilateral cells.*split_cells"),
        (lambda: fd.UnitCubeMesh(1, 1, 1, hexahedral=True), "hexahedron cells.*split_cells"),
        (lambda: fd.ExtrudedMesh(fd.UnitSquareMesh(1, 1), 1), "extruded.*split_cells"),
        (lambda: fd.UnitIntervalMesh(2), "1D"),
        (lambda: fd.UnitIcosahedralSphereMesh(0), "immersed in 3D"),
        (lambda: fd.PeriodicUnitSquareMesh(3, 3), "periodic"),
        (lambda: with_coordinates("CG", 2), "curved.*degree 2"),
        (lambda: fd.MeshHierarchy(fd.UnitSquareMesh(1, 1), 1), "finest mesh"),
        (lambda: "column.msh", "read_mesh"),
    ],
)
def test_other_kinds_of_mesh_are_refused(make, message):
    with pytest.raises(MeshError, match=message):
        check_mesh(make())


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize(
    ("height", "message"),
    [(0, "degenerate"), (1e-14, "degenerate"), (np.nan, "degenerate"), (-0.5, "tangled")],
)
def test_flat_and_folded_cells_are_refused(dim, height, message):
    apex = [0.2] * (dim - 1)
    points = np.array([[0] * dim, *np.eye(dim)[:-1], [*apex, -1], [*apex, 1e-6]])
    cells = [[*range(dim), dim], [*range(dim), dim + 1]]
    check_mesh(mesh_from(points, cells))
    points[-1, -1] = height
    with pytest.raises(MeshError, match=message):
        check_mesh(mesh_from(points, cells))


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("level", [0, 1, 2])
def test_one_moved_vertex_breaks_the_nesting(dim, level):
    hierarchy = mesh_hierarchy(mesh_from(*delaunay_cells(dim, 1, seed=0)), 2)
    hierarchy[level].coordinates.dat.data[-1, 0] += 1e-6
    with pytest.raises(MeshError, match=f"not nested: level {max(level, 1)}"):
        check_hierarchy(hierarchy[-1])


def test_other_hierarchies_are_refused():
    def square(n=2):
        return fd.UnitSquareMesh(n, n)

    check_hierarchy(fd.MeshHierarchy(square(), 2)[-1])
    with pytest.raises(MeshError, match="not one regular refinement"):
        check_hierarchy(fd.MeshHierarchy(square(), 1, refinements_per_level=2)[-1])
    with pytest.raises(MeshError, match="not nested"):
        check_hierarchy(fd.NonNestedHierarchy(square(), square(3))[-1])

    adaptive = fd.MeshHierarchy(square(), 0)
    marks = fd.Function(fd.FunctionSpace(adaptive[0], "DG", 0))
    marks.dat.data[0] = 1
    with pytest.raises(MeshError, match="not one regular refinement"):
        check_hierarchy(adaptive.add_mesh(adaptive[0].refine_marked_elements(marks)))

    older = fd.MeshHierarchy(square(), 1)
    stretched = fd.Function(older[1].coordinates)
    stretched.dat.data[:] *= 2
    with pytest.raises(MeshError, match="not nested"):
        check_hierarchy(fd.Mesh(stretched))
    fd.MeshHierarchy(older[0], 1)
    with pytest.raises(MeshError, match="another hierarchy"):
        check_hierarchy(older[1])
