"""A path means what it does to `open`, for every file that the package writes."""

import os
import stat

import firedrake as fd
import pytest
from known_fields import empty_state, known_state
from numpy.testing import assert_array_equal

import firedrake_biot as biot

NAMES = ["${JOB}", "${UNSET}", "${PETSC_ARCH}", "$JOB ~ %d", "12:30:00", "ufs:a,b", "süd [1]*"]


@pytest.fixture(scope="module")
def state():
    return known_state(fd.UnitSquareMesh(2, 2))


def save_checkpoint(path, state, time):
    biot.save_checkpoint(path, state, {"time": time})


def save_history(path, state, time):
    history = biot.History()
    history.append(time, {"settlement": 1.0})
    history.save_csv(path)


def save_series(path, state, time):
    biot.ParaViewSeries(path, overwrite=True).write(time, {"pressure": state["pressure"]})


WRITERS = {".h5": save_checkpoint, ".csv": save_history, ".pvd": save_series}


@pytest.mark.parallel([1, 2])
def test_a_checkpoint_has_the_name_that_was_given(state, tmp_path, monkeypatch):
    monkeypatch.setenv("JOB", "17")
    folder, mesh = fd.COMM_WORLD.bcast(tmp_path), state["pressure"].function_space().mesh()
    paths = [folder / name / f"{name}.h5" for name in NAMES]
    for time, path in enumerate(paths):
        save_checkpoint(path, state, time)
        loaded = empty_state(mesh)
        assert biot.load_checkpoint(path, loaded) == {"time": time}
        assert_array_equal(loaded["pressure"].dat.data_ro, state["pressure"].dat.data_ro)
    assert {path for path in folder.rglob("*") if path.is_file()} == set(paths)


@pytest.mark.parametrize("suffix", WRITERS)
def test_a_link_is_written_through_and_the_mode_stays(suffix, state, tmp_path):
    link, target = tmp_path / f"latest{suffix}", tmp_path / f"scratch/${{JOB}}{suffix}"
    link.symlink_to(target.relative_to(tmp_path))
    WRITERS[suffix](link, state, 1.5)
    assert b"1.5" in target.read_bytes()
    target.chmod(0o640)
    WRITERS[suffix](link, state, 2.5)
    assert link.is_symlink() and b"2.5" in target.read_bytes()
    assert stat.S_IMODE(target.stat().st_mode) == 0o640
    assert not list(tmp_path.rglob("*.partial"))


@pytest.mark.parametrize("suffix", WRITERS)
def test_a_loop_of_links_is_refused(suffix, state, tmp_path):
    link = tmp_path / f"loop{suffix}"
    link.symlink_to(link)
    with pytest.raises(biot.InputError, match="symbolic links"):
        WRITERS[suffix](link, state, 1.5)
    assert link.is_symlink()


def test_a_pipe_takes_a_history_and_is_never_replaced(state, tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    with open(os.open(pipe, os.O_RDONLY | os.O_NONBLOCK), "rb") as reader:
        save_history(pipe, state, 1.5)
        assert reader.read().split() == [b'"time","settlement"', b"1.5,1.0"]
    with pytest.raises(biot.CheckpointError, match="a pipe or a device"):
        save_checkpoint(pipe, state, 1.5)
    assert pipe.is_fifo() and list(tmp_path.iterdir()) == [pipe]
