import numpy as np
import pytest
from firedrake import UnitCubeMesh, UnitSquareMesh
from mesh_writers import layered_mesh, write_gmsh

from firedrake_biot import InputError, read_mesh
from firedrake_biot.mesh.tags import boundary_tags, cell_tags, facet_tags, interior_tags


@pytest.fixture(scope="module", params=[2, 3])
def mesh(request, tmp_path_factory):
    path = tmp_path_factory.mktemp("tags") / "layers.msh"
    write_gmsh(path, layered_mesh(request.param))
    return read_mesh(path, 1)


def test_numbers_and_names_resolve_alike(mesh):
    assert boundary_tags(mesh, 1) == boundary_tags(mesh, "base") == (1,)
    assert boundary_tags(mesh, ["top", np.int32(1), 2]) == (2, 1)
    assert boundary_tags(mesh, np.array([2, 1])) == (2, 1)
    assert interior_tags(mesh, "seam") == (3,)
    assert cell_tags(mesh, ("sand", 1)) == (2, 1)


def test_facet_tags_are_split_by_kind(mesh):
    assert facet_tags(mesh, ("top", "seam")) == ((2,), (3,))
    assert facet_tags(mesh, "drains") == ((4,), (4,))
    assert facet_tags(mesh, ("on_boundary", "seam")) == ("on_boundary", (3,))
    assert boundary_tags(mesh, "on_boundary") == "on_boundary"
    assert boundary_tags(mesh, ("top", "on_boundary")) == "on_boundary"


def test_nothing_counts_twice(mesh):
    assert facet_tags(mesh, ("top", "drains")) == ((2,), (4,))
    assert boundary_tags(mesh, ("top", 5)) == (5,)
    assert cell_tags(mesh, ("clay", 7)) == (7,)
    with pytest.raises(InputError, match="would count twice"):
        boundary_tags(mesh, (5, 6))


@pytest.mark.parametrize(
    ("resolve", "ids", "message"),
    [
        (boundary_tags, 9, r"no facet tag 9\. Boundary tags: 1 \('base'\), 2 \('top'\), 4 "),
        (boundary_tags, (1, 7), r"no facet tag 7\..*Interior facet tags: 3 \('seam'\), 4"),
        (boundary_tags, ("on_boundary", 9), "no facet tag 9"),
        (boundary_tags, "Top", "Did you mean 'top'"),
        (boundary_tags, "clay", "a name of cells"),
        (boundary_tags, "seam", r"3 \('seam'\) marks facets inside"),
        (boundary_tags, "drains", "marks facets inside"),
        (interior_tags, "top", "marks facets on the boundary"),
        (interior_tags, "on_boundary", "marks facets on the boundary"),
        (cell_tags, 3, r"no cell tag 3\. Cell tags: 1 \('clay'\), 2 \('sand'\), 7\.$"),
        (cell_tags, "on_boundary", "a name of facets"),
        *[(boundary_tags, ids, "is not a tag") for ids in (1.0, None, True, (), [(1, 2)], b"1")],
    ],
)
def test_bad_tags_are_explained(mesh, resolve, ids, message):
    with pytest.raises(InputError, match=message):
        resolve(mesh, ids)


def test_meshes_with_no_names():
    assert boundary_tags(UnitCubeMesh(1, 1, 1), range(1, 7)) == (1, 2, 3, 4, 5, 6)
    square = UnitSquareMesh(1, 1)
    with pytest.raises(InputError, match=r"read_mesh\. Boundary tags: 1, 2, 3, 4\.$"):
        boundary_tags(square, "top")
    with pytest.raises(InputError, match="It has no cell tags"):
        cell_tags(square, 1)
