import sys

import pytest

from firedrake_biot.output.progress import Progress


@pytest.mark.parametrize(
    "terminal, show, shown",
    [(True, None, True), (False, None, False), (False, True, True), (True, False, False)],
)
def test_shows_on_a_terminal_only(capsys, monkeypatch, terminal, show, shown):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    with Progress(10, 30, show=show) as progress:
        progress.update(12)
        progress.update(25, iterations=9)
    out, err = capsys.readouterr()
    last = err.split("\r")[-1]
    assert out == ""
    if shown:
        assert last.startswith(" 75%") and "t = 25 of 30, step 2, 9 iterations" in last
    else:
        assert err == ""
