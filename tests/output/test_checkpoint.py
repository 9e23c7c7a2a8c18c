"""Checkpoints, against fields that are known on any numbering of the mesh."""

import shutil
import subprocess
import sys
from pathlib import Path

import firedrake as fd
import h5py
import numpy as np
import pytest
from firedrake.mesh import plex_from_cell_list
from known_fields import empty_state, known_state
from numpy.testing import assert_allclose, assert_array_equal

import firedrake_biot as biot
from benchmarks.sample_meshes import delaunay_cells
from firedrake_biot.output.checkpoint import load_checkpoint, save_checkpoint


def shuffled_mesh(dim, seed, comm=fd.COMM_WORLD, refinements=1, move=lambda x: x):
    """Build the same cells for any seed, with other numbers and orientations."""
    points, cells = delaunay_cells(dim, 2, seed=0)
    rng = np.random.default_rng(seed)
    order = rng.permutation(len(points))
    cells = np.argsort(order)[rng.permutation(cells)]
    if dim == 2 or refinements == 0:  # how a tetrahedron is split may depend on its numbering
        cells = rng.permuted(cells, axis=1)
    plex = plex_from_cell_list(dim, cells, move(points[order]), comm)
    return biot.mesh_hierarchy(fd.Mesh(plex, comm=comm), refinements)[-1]


def check_loads(path, mesh):
    state = empty_state(mesh)
    assert load_checkpoint(path, state) == {"time": 0.1}
    for name, expected in known_state(mesh).items():
        actual = state[name].dat.data_ro_with_halos
        assert_allclose(actual, expected.dat.data_ro_with_halos, rtol=0, atol=1e-13)


def check_refused(path, mesh, message, **options):
    state = empty_state(mesh)
    with pytest.raises(biot.CheckpointError, match=message):
        load_checkpoint(path, state, **options)
    assert not any(function.dat.data_ro.any() for function in state.values())


@pytest.fixture(scope="module")
def mesh():
    return shuffled_mesh(2, seed=0)


@pytest.fixture
def saved(mesh, tmp_path):
    save_checkpoint(tmp_path / "state.h5", known_state(mesh), {"time": 0.1})
    return tmp_path / "state.h5"


@pytest.mark.parametrize("dim, refinements", [(2, 1), (3, 0)])
def test_loads_on_any_numbering(dim, refinements, tmp_path):
    meshes = [shuffled_mesh(dim, seed, refinements=refinements) for seed in range(3)]
    save_checkpoint(tmp_path / "new/state.h5", known_state(meshes[0]), {"time": 0.1})
    for mesh in meshes:
        check_loads(tmp_path / "new/state.h5", mesh)


@pytest.mark.parametrize("dim", [2, 3])
def test_format_1_loads_for_ever(dim):
    """The files hold `known_state` as the first release saved it. Never write them again."""
    mesh = fd.UnitSquareMesh(2, 2) if dim == 2 else fd.UnitCubeMesh(1, 1, 1)
    check_loads(Path(__file__).with_name(f"format_1_{dim}d.h5"), mesh)


@pytest.mark.parametrize("dim", [2, 3])
def test_values_on_facets_have_no_direction(dim, tmp_path):
    def facet_centres(mesh):
        field = fd.Function(fd.VectorFunctionSpace(mesh, "HDiv Trace", 0))
        corners = mesh.coordinates.dat.data_ro[mesh.coordinates.cell_node_map().values]
        field.dat.data[field.cell_node_map().values] = (corners.sum(1)[:, None] - corners) / dim
        return field

    saved, expected = (facet_centres(shuffled_mesh(dim, seed, refinements=0)) for seed in (0, 1))
    save_checkpoint(tmp_path / "state.h5", {"centres": saved}, {})
    load_checkpoint(tmp_path / "state.h5", {"centres": (loaded := fd.Function(expected).zero())})
    assert_allclose(loaded.dat.data_ro, expected.dat.data_ro, atol=1e-14)


def test_loads_when_many_cells_are_centred_on_an_axis(tmp_path):
    mesh = fd.RectangleMesh(1, 40, 1, 0.01, originX=-1, diagonal="crossed")
    save_checkpoint(tmp_path / "state.h5", known_state(mesh), {"time": 0.1})
    check_loads(tmp_path / "state.h5", mesh)


def test_keeps_every_bit_far_from_the_origin(tmp_path):
    def functions(shift):
        mesh = shuffled_mesh(2, seed=0, move=lambda x: x + 5e6 + shift)
        tensors, vectors = fd.TensorFunctionSpace(mesh, "DG", 0), mesh.coordinates.function_space()
        return {**empty_state(mesh), "σ/σ₀": fd.Function(tensors), ".": fd.Function(vectors)}

    before, after = functions(0), functions(1e-9)
    for function in before.values():
        function.dat.data[...] = np.random.default_rng(0).normal(size=function.dat.data.shape)
    scalars = {"time": 1 / 3, "next dt": np.inf}
    save_checkpoint(tmp_path / "state.h5", before, scalars)
    assert load_checkpoint(tmp_path / "state.h5", after) == scalars
    for name in before:
        assert_array_equal(after[name].dat.data_ro, before[name].dat.data_ro)


def test_names(mesh, saved):
    state = empty_state(mesh)
    wanted = {"pressure": state["pressure"], "later": state["flux"].assign(7)}
    with pytest.raises(biot.CheckpointError, match="no Function 'later'"):
        load_checkpoint(saved, wanted)
    with pytest.raises(biot.CheckpointError, match="'flux' is in RT1.2., not BR1"):
        load_checkpoint(saved, {"flux": state["displacement"]})
    check_refused(saved, mesh, "no scalar 'dt'", required_scalars=["time", "dt"])
    load_checkpoint(saved, wanted, optional=["later"])
    assert state["pressure"].dat.data_ro.all() and np.all(state["flux"].dat.data_ro == 7)


def test_refuses_another_mesh(saved):
    check_refused(saved, shuffled_mesh(2, 0, refinements=2), "with 32 cells in 2D.* 128")
    for move in (lambda x: x + 9, lambda x: x * [1, 1.0001]):
        check_refused(saved, shuffled_mesh(2, 0, move=move), "another mesh, without")


def test_refuses_bad_files(mesh, saved):
    whole, bad = saved.read_bytes(), saved.with_name("bad.h5")
    check_refused(bad, mesh, "no such file")
    last_value = known_state(mesh)["pressure"].dat.data_ro[-1].tobytes()
    for contents in [
        *(whole[:size] for size in (0, 100, len(whole) // 2, len(whole) - 1)),
        whole.replace(last_value, bytes(8)),
        whole.replace(b'"time": 0.1', b'"time": 0.7'),
    ]:
        bad.write_bytes(contents)
        check_refused(bad, mesh, "cut short, damaged")
    with h5py.File(saved, "a") as file:
        file["firedrake_biot"].attrs["format"] = 3
    check_refused(saved, mesh, "format 3.*Upgrade")


def test_failed_save_keeps_the_last_file(mesh, saved):
    state = empty_state(mesh)
    quadratic = fd.Function(fd.FunctionSpace(mesh, "CG", 2))
    for path, functions, scalars, message in [
        (saved, state, {"time": "noon"}, "Give a number"),
        (saved, {"q": quadratic}, {}, "holds only"),
        (saved / "below", state, {}, "Check the path"),
        (saved.parent, state, {}, "Is a directory"),
    ]:
        with pytest.raises(biot.CheckpointError, match=message):
            save_checkpoint(path, functions, scalars)
    check_loads(saved, mesh)
    assert list(saved.parent.iterdir()) == [saved]


def test_killed_save_keeps_the_last_file(mesh, saved):
    script = f"""
import os, firedrake as fd, h5py
from firedrake_biot.output.checkpoint import save_checkpoint
h5py.Dataset.__setitem__ = lambda *_: os._exit(9)
save_checkpoint({str(saved)!r}, {{"x": fd.UnitSquareMesh(1, 1).coordinates}}, {{}})
"""
    subprocess.run([sys.executable, "-c", script], cwd=Path(__file__).parents[2], timeout=120)
    assert saved.with_name("state.h5.partial").exists()
    check_loads(saved, mesh)
    save_checkpoint(saved, known_state(mesh), {"time": 0.1})
    assert list(saved.parent.iterdir()) == [saved]


@pytest.mark.parallel(3)
def test_any_number_of_ranks(tmp_path):
    world = fd.COMM_WORLD
    folder, part = world.bcast(tmp_path), world.Split(world.rank // 2)  # two ranks, and one
    for dim in (2, 3):
        everywhere, smaller = shuffled_mesh(dim, 0), shuffled_mesh(dim, dim % 3, part)
        save_checkpoint(folder / "3.h5", known_state(everywhere), {"time": 0.1})
        check_loads(folder / "3.h5", smaller)
        save_checkpoint(folder / f"{part.size}.h5", known_state(smaller), {"time": 0.1})
        world.barrier()
        for size in (1, 2):
            check_loads(folder / f"{size}.h5", everywhere)

    def move_a_corner(x):
        return x + 0.01 * np.all(x == 1, axis=1, keepdims=True)

    check_refused(folder / "3.h5", shuffled_mesh(3, 0, move=move_a_corner), "another mesh")
    if world.rank == 0:
        shutil.copy(folder / "3.h5", folder / "on rank 0 only.h5")
    check_refused(folder / f"on rank {world.rank} only.h5", everywhere, "no such file")
    with pytest.raises(biot.CheckpointError, match="Check the path"):
        save_checkpoint(folder / "3.h5/below", empty_state(everywhere), {})

    two_cells = fd.UnitSquareMesh(1, 1)  # so a rank has none
    save_checkpoint(folder / "tiny.h5", known_state(two_cells), {"time": 0.1})
    check_loads(folder / "tiny.h5", two_cells)
