import csv

import numpy as np
import pytest

from firedrake_biot import InputError
from firedrake_biot.output.history import History


def read(path):
    with open(path, newline="", encoding="utf-8-sig") as file:
        return list(csv.reader(file))


def test_csv_keeps_every_digit_and_component(tmp_path):
    history, u = History(), np.array([1 / 3, -2e-300])
    history.append(0, {"p": 1e5, "u": u, "s": [[1, 2], [3, 4]]})
    u *= 2  # the table holds a copy
    history.append(0.1, {"s": np.eye(2), "u": u, "p": -1})
    history.save_csv(tmp_path / "new/history.csv")
    header, *rows = read(tmp_path / "new/history.csv")
    assert header == ["time", "p", "u_x", "u_y", "s_xx", "s_xy", "s_yx", "s_yy"]
    assert np.array(rows, dtype=float).tolist() == [
        [0, 1e5, 1 / 3, -2e-300, 1, 2, 3, 4],
        [0.1, -1, 2 / 3, -4e-300, 1, 0, 0, 1],
    ]
    assert history["u"].shape == (2, 2) and history.times.tolist() == [0, 0.1]


def test_names_stay_text(tmp_path):
    history = History()
    history.append(0, dict.fromkeys(["=1+1", " -u", "@top", 'σ, "top"'], 1))
    history.save_csv(tmp_path / "history.csv")
    assert read(tmp_path / "history.csv")[0] == ["time", "'=1+1", "' -u", "'@top", 'σ, "top"']


@pytest.mark.parametrize(
    "time, values, message",
    [
        (0, {"p": 1}, "not before"),
        (np.nan, {"p": 1}, "finite"),
        (2, {"q": 1}, "same ones"),
        (2, {"p": (1, 2)}, "same ones"),
        (2, {"p": None}, "holds numbers"),
    ],
)
def test_bad_row_changes_nothing(time, values, message):
    history = History()
    history.append(1, {"p": 3})
    with pytest.raises(InputError, match=message):
        history.append(time, values)
    assert (history.times.tolist(), history["p"].tolist()) == ([1], [3])


@pytest.mark.parametrize("values", [{"time": 1}, {"u": (1, 2), "u_x": 3}])
def test_columns_are_distinct(values):
    with pytest.raises(InputError, match="repeat a name"):
        History().append(0, values)
