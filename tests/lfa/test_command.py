import math
import subprocess
import sys
from pathlib import Path

import pytest

from firedrake_biot import lfa
from firedrake_biot.lfa.__main__ import main

CLAY = dict(
    youngs_modulus=3e7, poisson_ratio=0.3, permeability=1e-15, viscosity=1e-3, h=0.5, dt=3600
)
ARGUMENTS = [f"--{name.replace('_', '-')}={value}" for name, value in CLAY.items()]
ARGUMENTS.append("--samples=2")


def parse(output):
    return {line[:18].strip(): line[18:] for line in output.splitlines()}


def test_printed_options_give_the_printed_factor_without_firedrake():
    script = (
        "import runpy, sys;"
        "sys.modules.update(dict.fromkeys(['firedrake', 'petsc4py', 'mpi4py', 'matplotlib']));"
        "runpy.run_module('firedrake_biot.lfa', run_name='__main__')"
    )
    command = [sys.executable, "-c", script, *ARGUMENTS]
    report = parse(subprocess.check_output(command, cwd=Path(lfa.__file__).parents[2], text=True))
    words = report["options"].split()
    options = dict(zip(words[::2], words[1::2], strict=True))
    factor = lfa.two_grid_factor(
        **CLAY,
        biot_modulus=math.inf,
        samples=2,
        relaxation=options["-biot_preset"],
        variant=options["-biot_mg_variant"],
        storage_shift=float(options["-biot_mg_storage_shift"]),
        sweeps=(int(options["-biot_mg_levels_ksp_max_it"]),) * 2,
        damping=[float(word) for word in options["-biot_mg_levels_damping"].split(",")],
    )
    assert report["two-grid factor"] == f"{factor:.3f}"
    assert factor < 0.3


def test_range_and_plot(capsys, tmp_path):
    path = tmp_path / "worst.svg"
    arguments = "--preset-range --permeability 1 --biot-modulus inf --samples 2 --schur exact"
    assert main([*arguments.split(), "--relaxation=braess-sarazin", f"--plot={path}"]) == 0
    report = parse(capsys.readouterr().out)
    assert "permeability=1," in report["worst of 6"]
    assert report["options"].endswith("-biot_mg_levels_bsr_schur exact")
    assert f"radius {report['two-grid factor']}" in path.read_text()


def test_dampings_for_two_levels_only_come_with_a_warning(capsys):
    arguments = "--preset-range --poisson-ratio 0.45 --permeability 1e-8 --biot-modulus 1e6"
    assert main([*arguments.split(), "--relaxation=braess-sarazin", "--variant=paper"]) == 0
    assert "two levels only" in parse(capsys.readouterr().out)["warning"]


def test_no_options_for_singular_patches(capsys):
    assert main([*ARGUMENTS, "--storage-shift=0", "--dampings=1"]) == 0
    assert parse(capsys.readouterr().out)["options"].startswith("none")


@pytest.mark.parametrize(
    "arguments, message",
    [
        (["--h=1"], "Give --youngs-modulus, --poisson-ratio"),
        ([*ARGUMENTS, "--poisson-ratio=0.5"], "poisson_ratio is 0.5"),
        ([*ARGUMENTS, "--variant=paper"], "grows without bound"),
        ([*ARGUMENTS, "--plot=no/such/folder.png"], "Cannot plot"),
    ],
)
def test_bad_arguments(capsys, arguments, message):
    with pytest.raises(SystemExit, match="2"):
        main(arguments)
    assert message in capsys.readouterr().err
