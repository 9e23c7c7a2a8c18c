"""The image's entry point, run with no container."""

import os
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]


def enter(folder, *arguments, **variables):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    return subprocess.run(
        [ROOT / "docker/entrypoint", *arguments],
        cwd=folder,
        env={**os.environ, "PATH": path, "PYTHONPATH": str(ROOT), **variables},
        capture_output=True,
        text=True,
    )


def test_with_no_arguments_it_lists_the_demos(tmp_path):
    result = enter(tmp_path)
    listed = {line.split()[0] for line in result.stdout.split("Demos:\n")[1].splitlines()}
    assert result.returncode == 0
    assert listed == {path.stem for path in ROOT.glob("demos/*.py")} - {"options"}


def test_a_demo_takes_petsc_options_and_leaves_its_results(tmp_path):
    result = enter(tmp_path, "footing", "--small", "-biot_ksp_monitor")
    assert result.returncode == 0, result.stderr
    assert "KSP Residual norm" in result.stdout
    assert {"footing.csv", "footing.png", "footing.pvd"} <= {p.name for p in tmp_path.iterdir()}


def test_a_misspelt_demo_gets_the_list(tmp_path):
    result = enter(tmp_path, "foting")
    assert result.returncode == 2 and "'foting'" in result.stderr and "footing" in result.stderr


def test_another_command_runs_with_a_home_that_it_can_write_in(tmp_path):
    command = ("sh", "-c", 'touch "$HOME/cache" && exit 7')
    result = enter(tmp_path, *command, HOME=str(tmp_path / "none"), TMPDIR=str(tmp_path))
    assert result.returncode == 7
