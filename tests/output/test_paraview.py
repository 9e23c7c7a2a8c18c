"""ParaView series, read back by meshio."""

from xml.etree.ElementTree import parse

import firedrake as fd
import meshio
import numpy as np
import pytest
from known_fields import known_state
from numpy.testing import assert_allclose

from firedrake_biot import InputError
from firedrake_biot.output.paraview import ParaViewSeries

AWKWARD = 'σ <"a" & b>'


def frames(path):
    """Return the pieces of each frame, by time."""
    result = {}
    for entry in parse(path).iter("DataSet"):
        files = [path.parent / entry.get("file")]
        if files[0].suffix == ".pvtu":
            files = [files[0].with_name(p.get("Source")) for p in parse(files[0]).iter("Piece")]
        result[float(entry.get("timestep"))] = [meshio.read(file) for file in files]
    return result


def check_fields(mesh, path):
    dim = mesh.geometric_dimension
    fields = {**known_state(mesh), AWKWARD: fd.Function(fd.TensorFunctionSpace(mesh, "DG", 0))}
    fields[AWKWARD].dat.data[:, 1, 0] = 5
    ParaViewSeries(path).write(0.1, fields)
    volume = 0
    for piece in frames(path)[0.1]:
        corners = piece.points[piece.cells_dict["triangle" if dim == 2 else "tetra"]]
        volume += np.linalg.det((corners[:, 1:] - corners[:, :1])[:, :, :dim]).sum()
        (x, y, z), centres = piece.points.T, corners.mean(axis=1)
        present = np.arange(3) < dim
        u = present * (1 + np.column_stack([x * y, x * y + x**2, y * z + 2 * x**2]))
        assert_allclose(piece.point_data["displacement"], u, atol=1e-13)
        assert_allclose(piece.cell_data["flux"][0], present * (2 * centres + [1, 2, 3]), atol=1e-13)
        assert_allclose(piece.cell_data["pressure"][0], centres @ [1, 3, 0], atol=1e-13)
        assert np.all(piece.cell_data[AWKWARD][0] == [0, 0, 0, 5, 0, 0, 0, 0, 0])
    assert_allclose(volume, 2 if dim == 2 else 6)  # each cell once, and none inverted


@pytest.mark.parallel(2)
def test_fields(tmp_path):
    folder = fd.COMM_WORLD.bcast(tmp_path)
    check_fields(fd.UnitSquareMesh(3, 2), folder / "square.pvd")
    check_fields(fd.UnitCubeMesh(2, 1, 2), folder / "cube & co.pvd")
    with pytest.raises(InputError, match="earlier run"):
        ParaViewSeries(folder / "square.pvd").write(0, {"x": fd.UnitSquareMesh(2, 2).coordinates})


@pytest.fixture
def run(tmp_path):
    """Write a value at some times, and return the value in each frame of the series."""
    p = fd.Function(fd.FunctionSpace(fd.UnitSquareMesh(1, 1), "DG", 0))

    def run(value, times, name="p", **options):
        series = ParaViewSeries(tmp_path / "run.pvd", **options)
        p.dat.data[:] = value
        for time in times:
            series.write(time, {name: p})
        written = frames(series.path)
        assert len(list(tmp_path.glob("run/run_*"))) == len(written)
        return {time: piece.cell_data["p"][0][0] for time, (piece,) in written.items()}

    return run


def test_runs_never_mix(run, tmp_path):
    assert run(1, [0, 0, 1, 2, 3], resume_at=0) == {0: 1, 1: 1, 2: 1, 3: 1}
    (tmp_path / "run/mine.vtu").touch()
    for times, options, message in [
        ([4], {}, "earlier run"),
        ([4], {"resume_at": 1, "name": "q"}, "same fields"),
        ([0.5], {"resume_at": 1}, "before its last frame"),
        ([np.nan], {"overwrite": True}, "finite"),
    ]:
        with pytest.raises(InputError, match=message):
            run(2, times, **options)
    assert run(2, [], overwrite=True) == {0: 1, 1: 1, 2: 1, 3: 1}
    assert run(2, [2.5], resume_at=1) == {0: 1, 1: 1, 2.5: 2}
    assert run(3, [7], overwrite=True) == {7: 3}
    assert (tmp_path / "run/mine.vtu").exists()
    (tmp_path / "run.pvd").write_text("<VTKFile>")
    with pytest.raises(InputError, match="damaged"):
        run(4, [8], resume_at=7)


def test_notices_a_second_writer(run, tmp_path):
    fields = {"p": fd.UnitSquareMesh(1, 1).coordinates}
    first = ParaViewSeries(tmp_path / "run.pvd")
    first.write(0, fields)
    run(2, [0, 1], overwrite=True)
    with pytest.raises(InputError, match="another run"):
        first.write(1, fields)


def test_bad_fields(tmp_path):
    x, other = fd.UnitSquareMesh(1, 1).coordinates, fd.UnitSquareMesh(1, 1).coordinates
    for fields, message in [
        ([x], "by name"),
        ({"a\nb": x}, "cannot be a name"),
        ({"a": 2 * x}, "Interpolate"),
        ({"a": x, "b": other}, "different meshes"),
        ({"a": fd.Function(x.function_space() * x.function_space())}, "subfunctions"),
        ({"a": fd.UnitSquareMesh(1, 1, quadrilateral=True).coordinates}, "triangles"),
    ]:
        with pytest.raises(InputError, match=message):
            ParaViewSeries(tmp_path / "run.pvd").write(0, fields)
    assert not any(tmp_path.iterdir())
