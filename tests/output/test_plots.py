import firedrake as fd
import numpy as np
import pytest
from known_fields import known_state
from matplotlib import pyplot
from numpy.testing import assert_allclose

from firedrake_biot import InputError
from firedrake_biot.output.history import History
from firedrake_biot.output.plots import plot_deformed, plot_field, plot_history


def drawn(axes):
    (triangles,) = axes.collections
    corners = np.array([path.vertices[:3] for path in triangles.get_paths()])
    return corners, triangles.get_array()


@pytest.mark.parallel(2)
def test_fields_and_deformed_meshes(tmp_path):
    folder, figures = fd.COMM_WORLD.bcast(tmp_path), pyplot.get_fignums()
    mesh = fd.UnitSquareMesh(3, 2)
    u, _, p = known_state(mesh).values()
    u.dat.data[:] *= 1e-3
    p.rename("$ & $_")
    scalar = plot_field(p, folder / "new/p.png")
    component = plot_field(u, folder / "u.png", component=0)
    deformed = plot_deformed(u, folder / "deformed.png")
    solid = plot_field(fd.UnitCubeMesh(2, 2, 2).coordinates, folder / "cube.png", component=2)
    with pytest.raises(InputError, match="no component 2"):
        plot_field(u, component=2)
    with pytest.raises(InputError, match="continuous vector"):
        plot_deformed(p)
    with pytest.raises(InputError, match="Cannot plot"):
        plot_field(p, folder / "u.png/below.png")
    if mesh.comm.rank > 0:
        assert scalar is None
        return

    corners, colours = drawn(scalar)
    assert len(corners) == 12
    assert_allclose(colours, corners.mean(axis=1) @ [1, 3])
    x, y = corners[..., 0], corners[..., 1]
    motion = 1e-3 * (1 + np.stack([x * y, x * y + x**2], axis=-1))
    assert_allclose(drawn(component)[1], motion.mean(axis=1)[:, 0])
    assert deformed.get_title() == "displacement × 20"
    assert_allclose(drawn(deformed)[0], corners + 20 * motion)
    heights = drawn(solid)[1]
    assert (len(heights), np.isclose(heights, 1).sum()) == (48, 8)  # the surface, and its top
    assert pyplot.imread(folder / "new/p.png").std() > 0.1
    assert pyplot.get_fignums() == figures


def test_history(tmp_path):
    history = History()
    for time in (0, 1, 100):
        history.append(time, {"_u": (time, -time), "p": 5})
    axes = plot_history(history, tmp_path / "history.png", names="_u", log_time=True)
    assert [text.get_text() for text in axes.get_legend().get_texts()] == ["_u_x", "_u_y"]
    assert axes.lines[1].get_xydata().tolist() == [[1, -1], [100, -100]]
    assert axes.get_xscale() == "log"
    with pytest.raises(InputError, match="Did you mean 'p'"):
        plot_history(history, names=["P"])
