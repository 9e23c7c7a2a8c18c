import numpy as np
import pytest
from mesh_assertions import assert_refused, assert_sizes
from mesh_writers import abaqus_text

from firedrake_biot import mesh_hierarchy, name_parts, read_mesh
from firedrake_biot.mesh.tags import CELL_LABEL, FACET_LABEL, drawn_for_axisymmetry, tag_names

pytestmark = pytest.mark.filterwarnings("error:The mesh")

# A rectangle 2 by 1, of two quadrilaterals.
NODES = "*Node\n1, 0, 0\n2, 0.5, 0\n3, 2, 0\n4, 0, 1\n5, 0.5, 1\n6, 2, 1\n"
BLOCK = NODES + "*Element, type=CPE4P, elset=soil\n1, 1, 2, 5, 4\n2, 2, 3, 6, 5\n"


@pytest.fixture
def read(tmp_path):
    def read(text):
        (tmp_path / "job.inp").write_text(text)
        return read_mesh(tmp_path / "job.inp")

    return read


def vertices(mesh):
    return sorted(np.round(mesh.coordinates.dat.data_ro, 12).tolist())


def test_names_ignore_case_and_sets_hold_sets(read):
    mesh = read(
        BLOCK
        + "*Elset, elset=Fill\n1,\n*ELSET,ELSET=FILL\n2\n*Elset, elset=left, gen\n1, 900, 2\n"
        + '*elset, elset="fill, and more"\nLEFT, 2\n*Nset, nset=base\n1, 2\n*Nset,\n nset=BASE\n3\n'
        + "*Nset, nset=bend\nbase, 6\n"
    )
    assert list(tag_names(mesh, CELL_LABEL).values()) == ["soil", "Fill", "left", "fill, and more"]
    assert_sizes(
        mesh, {"Fill": 2, "left": 0.5, "fill, and more": 2}, {"base": (2, 0), "bend": (3, 0)}
    )


def test_surfaces_of_every_form(read):
    mesh = read(
        BLOCK
        + "*Surface, name=top\n1, S3\nRIGHT, s3\n*Elset, elset=right\n2\n"
        + "*Surface, name=skin\nright,\n*Surface, name=seam\n1, S2\n"
        + "*Surface, name=base, type=NODE\n1, 1.\n2\n3\n*Nset, nset=TOP\n4, 5, 6\n"
        + "*Element, type=T2D2\n9, 1, 4\n*Surface, name=strut\n9, SPOS\n"
    )
    sizes = {"top": (2, 0), "skin": (4, 0), "seam": (0, 1), "base": (2, 0), "strut": (1, 0)}
    assert_sizes(mesh, {}, sizes)
    assert set(tag_names(mesh, FACET_LABEL).values()) == set(sizes)


def test_generated_nodes_and_elements(read):
    mesh = read(
        "*Node\n1, 0, 0\n4, 3.D0\n21, , 3\n24, 3, 3, 0, 0, 0, 1\n*Ngen, nset=base\n1, 4\n"
        "*Ngen, nset=top\n21, 24, 1\n*Nfill, bias=0.5\nbase, top, 2, 10\n"
        "*Element, type=CPE4\n1, 1, 2,\n12, 11\n*Elgen, elset=soil\n1, 3, , , 2, 10, 100\n"
        "*Elset, elset=upper, generate\n101, 103\n*Nset, nset=rim, elset=upper\n"
    )
    assert vertices(mesh) == [[x, y] for x in range(4) for y in (0, 1, 3)]
    assert_sizes(mesh, {"soil": 9, "upper": 6}, {"base": (3, 0), "top": (3, 0), "rim": (7, 0)})


@pytest.mark.parametrize(
    ("system", "corners"),
    [
        ("*System\n10, 20\n*Node", [[10, 20], [11, 20], [11, 110]]),
        ("*System\n10, 20, 0, 10, 25, 0\n*Node", [[-80, 21], [10, 20], [10, 21]]),
        ("*System\n0, 0, 0, 2, 0, 0\n1, -1, 0\n*Node", [[0, 0], [1, -90], [1, 0]]),
        ("*System\n10, 20\n*System\n*Node, system=C", [[0, 0], [0, 1], [1, 0]]),
    ],
)
def test_local_coordinates(read, system, corners):
    nodes = "\n1, 0, 0\n2, 1, 0\n3, 1, 90\n*Element, type=CPE3\n1, 1, 2, 3\n"
    assert vertices(read(system + nodes)) == corners


def test_instances_are_moved_and_keep_their_own_sets(read, tmp_path):
    (tmp_path / "parts").mkdir()
    (tmp_path / "parts" / "nodes.inc").write_text(NODES.removeprefix("*Node\n"))
    (tmp_path / "parts" / "block.inc").write_text(
        BLOCK.replace(NODES, "*Node, input=parts/nodes.inc\n")
    )
    mesh = read(
        "*Part, name=Block\n*Include, input=parts\\block.inc\n*End Part\n*Assembly, name=A\n"
        "*Instance, name=Low, part=BLOCK\n*End Instance\n"
        "*Instance, name=High, part=Block\n5., 0., 0.\n5, 0, 0, 5, 0, 2, 90\n*End Instance\n"
        "*Node\n1, 7, 7, 7\n*Nset, nset=base, instance=High\n1, 2\n"
        "*Elset, elset=wide\nLow.2, high.2\n"
        "*Surface, name=top\nLow.soil, S3\n*End Assembly\n*Material, name=clay\n*Porous Elastic\n"
        "*Step\n*Soils\n*Node Output\nU\n*End Step\n"
    )
    low = [[x, y] for x in (0, 0.5, 2) for y in (0, 1)]
    assert vertices(mesh) == sorted(low + [[5 - y, x] for x, y in low])
    assert_sizes(
        mesh, {"Low.soil": 2, "High.soil": 2, "wide": 3}, {"base": (0.5, 0), "top": (2, 0)}
    )


def test_included_files_are_found_beside_their_parents(read, tmp_path):
    (parts := tmp_path / "parts").mkdir()
    (parts / "block.inc").write_text(BLOCK.replace(NODES, '*Node, input="a, b.inc", system=R\n'))
    (parts / "a, b.inc").write_text("*Include, input=nodes.inc\n")
    (parts / "nodes.inc").write_text(NODES.removeprefix("*Node\n"))
    (tmp_path / "nodes.inc").write_text("1, 9, 9\n")
    assert_sizes(read("*Include, input=parts/block.inc\n"), {"soil": 2}, {})
    (parts / "nodes.inc").write_text("*Include, input=../parts/block.inc\n")
    assert_refused(tmp_path / "job.inp", "block.inc > a, b.inc > nodes.inc > block.inc")


def test_a_reference_point_with_a_mass(read):
    with pytest.warns(UserWarning, match="mark no cell and no facet.*'RP'"):
        mesh = read(BLOCK + "*Node, nset=RP\n9, 1, 5, 3\n*Element, type=MASS\n7, 9\n")
    assert_sizes(mesh, {"soil": 2}, {})


def test_axisymmetric_elements_are_remembered(read):
    assert not drawn_for_axisymmetry(read(BLOCK))
    mesh = read(BLOCK.replace("CPE4P", "CAX4P"))
    assert drawn_for_axisymmetry(mesh) and drawn_for_axisymmetry(mesh_hierarchy(mesh, 1)[-1])
    assert drawn_for_axisymmetry(name_parts(mesh, {"axis": lambda r, z: r == 0}))


def test_instances_that_touch_but_for_rounding(read):
    with pytest.warns(UserWarning, match="same place: 2 found"):
        read(
            f"*Part, name=a\n{BLOCK}*End Part\n*Instance, name=b, part=a\n*End Instance\n"
            "*Instance, name=c, part=a\n0, 1e-9\n0, 0.5, 0, 0, 0.5, 1, 180\n*End Instance\n"
        )


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        ("*Tie, name=t\na, b\n*Step\n*Model Change, remove\nsand\n", r"\*TIE, \*MODEL CHANGE"),
        ("*Elemnt, type=CPE3\n900, 1, 2, 3\n", r"unknown keywords.*\*ELEMNT"),
        ("*Surface, name=wall, type=SEGMENTS\nSTART, 0, 0\n", "'wall', that is skipped"),
        ("*Nset, nset=gauge\n5\n*Elset, elset=none\n", "left out: 'gauge', 'none'"),
        ("*Nset, nset=top\n1, 2\n", "The node set is 'top nodes'"),
        ("*Node\n99, 0, 0\n99, 1, 1\n", "node 99 in two places"),
        ("*Part, name=a\n*Part, name=b\n*Instance, name=c, part=a\n", "no instance.*: B"),
    ],
)
def test_what_is_left_out_gets_a_warning(read, extra, message):
    with pytest.warns(UserWarning, match=message):
        assert_sizes(read(abaqus_text(2) + extra), {"clay": 0.25, "sand": 0.75}, {"top": (1, 0)})


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        ("*Ncopy, old set=base, change number=50, shift\n", r"\*NCOPY, which cannot be read"),
        ("*Ngen, line=C\n1, 3, 1, 5\n", "the parameter LINE"),
        ("*Include, input=more.inp\n", "'more.inp', which is not there"),
        ("*Include, input=job.inp\n", "includes itself"),
        ("*Elset, elset=all\nclay, peat\n", "'all' refers to the set 'peat'"),
        ("*Elset, elset=all\n900\n", "'all' refers to number 900"),
        ("*Element, type=CINPE4\n900, 1, 2, 3, 4\n", "CINPE4 elements.*first or second order"),
        ("*Element, type=CPE3\n900, 1, 2\n901, 1, 2, 3, 4\n", "does not have 3 nodes"),
        ("*Element, type=CPE3\n1, 1, 2, 4\n", "element 1 twice"),
        ("*Elgen\n1, 99999, 1, 1, 99999, 1, 1\n", "must make from 1 to"),
        ("*Surface, name=wall\nclay, S4\n", "the side S4"),
        ("*Node\n99, <width>, 0\n", "not a number"),
    ],
)
def test_what_cannot_be_read_is_refused(tmp_path, extra, message):
    (tmp_path / "job.inp").write_text(abaqus_text(2) + extra)
    assert_refused(tmp_path / "job.inp", message)
