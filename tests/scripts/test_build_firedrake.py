"""The build script, on a PATH where stand-ins record what would be installed."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="The script builds on Linux only.")

SCRIPTS = Path(__file__).parents[2] / "scripts"
REAL = "bash cat cp dirname env flock ln mkdir nproc rm sleep tail touch".split()
# Record a call. It fails if it matches FAIL_ON, and is stopped by Ctrl-C if it matches STOP_ON.
RECORD = """
    record() {
        echo "$*" >>"$HOME/calls"
        if [[ $* =~ ${STOP_ON:-^$} ]]; then trap "exit 1" INT; kill -INT 0; fi
        if [[ $* =~ ${FAIL_ON:-^$} ]]; then echo "out of disk"; exit 1; fi
    }
    copy_python() {
        mkdir -p "$1/bin"
        cp "$HOME/bin/python3" "$1/bin/python"
        cp "$HOME/bin/python3" "$1/bin/python3"
    }"""
CONDA = """
    [[ ! -e $4 && -e $6 ]] || exit 1
    copy_python "$4"
    sleep "${DELAY:-0}"
    record "${0##*/} $1 $2" """
STAND_INS = {
    "apt-get": 'record "apt-get $*"; touch "$HOME/packages"',
    "dpkg-query": '[[ -e $HOME/packages ]] && echo -n "installed"',
    "gcc": "echo x86_64-linux-gnu",
    "id": 'echo "${USER_ID:-0}"',
    "sudo": 'record "sudo $*"; "$@"',
    "python3": """
        case "$*" in
        "-m venv "*)
            [[ ${HAS_ENSUREPIP:-yes} == yes || $* == *--without-pip* ]] || exit 1
            copy_python "${!#}"
            printf 'PATH=%q:$PATH' "${!#}/bin" >"${!#}/bin/activate" ;;
        "-m pip "*)
            record "${*:2}"
            [[ $* != *"firedrake[check]"* ]] || touch "$(dirname "$0")/firedrake" ;;
        *create_environment.py*) copy_python "$3"; record "rattler env create" ;;
        *"from firedrake"*) [[ -e $(dirname "$0")/firedrake ]] ;;
        which) echo "${OMPI_CC:-cc} $0 $PYTHONPATH" ;;
        esac""",
}
FROM_SOURCE = {"FIREDRAKE_BIOT_BUILD": "source"}


class Machine:
    def __init__(self, home):
        self.home, self.bin = home, home / "bin"
        self.folder = home / ".cache/firedrake-biot"
        self.conda, self.venv = self.folder / "conda-2026.10.0", self.folder / "venv"
        self.bin.mkdir(parents=True)
        for name in REAL:
            (self.bin / name).symlink_to(shutil.which(name))
        for name, body in STAND_INS.items():
            self.install(name, body)

    def install(self, name, body=CONDA):
        (self.bin / name).write_text(f"#!{shutil.which('bash')}\n{RECORD}\n{body}\n")
        (self.bin / name).chmod(0o755)

    def start(self, **variables):
        """Ask which compiler and Python a command gets."""
        return subprocess.Popen(
            # Tests that run in the background would pass on their deafness to Ctrl-C.
            ["env", "--default-signal=INT", SCRIPTS / "with-firedrake", "python3", "which"],
            env={"HOME": str(self.home), "PATH": str(self.bin), **variables},
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
            start_new_session=True,  # so that its Ctrl-C reaches nothing else
        )

    def run(self, **variables):
        """Return the result of `start`, and the installers' calls."""
        calls = self.home / "calls"
        calls.write_text("")
        process = self.start(**variables)
        output = process.communicate(timeout=60)
        return subprocess.CompletedProcess([], process.returncode, *output), calls.read_text()


def creators(calls):
    return [call.split()[0] for call in calls.splitlines() if call.endswith("env create")]


@pytest.fixture
def machine(tmp_path):
    return Machine(tmp_path / "a home")


@pytest.mark.parametrize(
    "present, chosen",
    [
        (["conda", "mamba", "micromamba"], "micromamba"),
        (["conda", "mamba"], "mamba"),
        (["conda"], "conda"),
        ([], "rattler"),
    ],
)
def test_builds_once_on_conda_forge_with_no_root_and_no_debian(machine, present, chosen):
    for name in present:
        machine.install(name)
    for name in ("apt-get", "dpkg-query", "gcc", "sudo"):
        (machine.bin / name).unlink()
    result, calls = machine.run(USER_ID="1000")
    assert creators(calls) == [chosen] and ("py-rattler==" in calls) == (not present)
    assert "petsc==" not in calls and "firedrake[check]" in calls
    again, calls = machine.run()
    assert (again.stdout, calls) == (f"gcc {machine.conda}/bin/python3 {SCRIPTS.parent}\n", "")
    assert result.stdout.endswith(again.stdout)


def test_installs_rattler_with_a_python_that_lacks_ensurepip(machine):
    result, calls = machine.run(HAS_ENSUREPIP="no")
    assert (result.returncode, creators(calls)) == (0, ["rattler"])


def test_tries_the_next_installer_in_an_empty_folder(machine):
    machine.install("micromamba")
    machine.install("conda")
    result, calls = machine.run(FAIL_ON="micromamba")
    assert (result.returncode, creators(calls)) == (0, ["micromamba", "conda"])
    assert "micromamba could not" in result.stderr and "apt-get" not in calls


def test_builds_from_source_if_no_installer_succeeds(machine):
    machine.install("conda")
    result, calls = machine.run(FAIL_ON="env create")
    assert creators(calls) == ["conda", "rattler"] and not machine.conda.exists()
    assert "apt-get install" in calls and "sudo" not in calls and "petsc==" in calls
    assert result.stdout.endswith(f"{machine.venv}/bin/python3 {SCRIPTS.parent}\n")
    assert machine.run()[1] == ""


def test_ctrl_c_starts_no_other_route_and_the_next_run_recovers(machine):
    machine.install("micromamba")
    result, calls = machine.run(STOP_ON="micromamba")
    assert result.returncode != 0 and calls == "micromamba env create\n"
    result, calls = machine.run()
    assert (result.returncode, creators(calls)) == (0, ["micromamba"])


@pytest.mark.parametrize("route", ["conda-forge", "source"])
def test_resumes_at_the_stage_that_failed(machine, route):
    result, calls = machine.run(FAIL_ON="libsupermesh", FIREDRAKE_BIOT_BUILD=route)
    assert result.returncode == 1 and "out of disk" in result.stderr
    assert "h5py" in calls and "firedrake[check]" not in calls
    assert ("apt-get" in calls) == (route == "source")
    result, calls = machine.run(FIREDRAKE_BIOT_BUILD=route)
    assert result.returncode == 0
    assert calls.startswith("pip install libsupermesh") and "firedrake[check]" in calls


def test_two_commands_at_once_share_one_build(machine):
    machine.install("micromamba")
    processes = [machine.start(DELAY="0.5") for _ in range(2)]
    for process in processes:
        assert f"{machine.conda}/bin/python3" in process.communicate(timeout=60)[0]
    calls = (machine.home / "calls").read_text()
    assert creators(calls) == ["micromamba"] and calls.count("firedrake[check]") == 1


def test_builds_again_if_the_environment_was_removed(machine):
    machine.run()
    shutil.rmtree(machine.conda)
    result, calls = machine.run()
    assert (result.returncode, creators(calls)) == (0, ["rattler"])


def test_leaves_a_working_environment_without_stamps_alone(machine):
    machine.run(**FROM_SOURCE)
    (machine.folder / "activate").unlink()
    shutil.rmtree(machine.venv / ".stages-2026.10.0")
    before = sorted(machine.venv.rglob("*"))
    result, calls = machine.run()
    assert calls == "" and f"{machine.venv}/bin/python3" in result.stdout
    assert sorted(machine.venv.rglob("*")) == before


def test_prefers_an_active_firedrake(machine):
    (machine.bin / "firedrake").touch()
    result, _ = machine.run()
    assert result.stdout.startswith(f"cc {machine.bin}/python3")
    assert not machine.folder.exists()


def test_asks_for_sudo_for_apt_alone(machine):
    cache = machine.home / "cache"
    result, calls = machine.run(USER_ID="1000", XDG_CACHE_HOME=str(cache), **FROM_SOURCE)
    as_root = [call for call in calls.splitlines() if call.startswith("sudo")]
    assert len(as_root) == 2 and all("apt-get" in call for call in as_root)
    assert f"{cache}/firedrake-biot/venv/bin/python3" in result.stdout


@pytest.mark.parametrize(
    "absent, variables, advice",
    [
        ("sudo", FROM_SOURCE, ["as root", "libmumps-dev"]),
        ("apt-get", FROM_SOURCE, ["Debian", "firedrakeproject.org", "Docker"]),
        ("apt-get", {"OSTYPE": "darwin24"}, ["not Linux", "Docker"]),
        ("apt-get", {"FIREDRAKE_BIOT_BUILD": "conda"}, ["conda-forge or source"]),
    ],
)
def test_says_what_to_do_where_it_cannot_build(machine, absent, variables, advice):
    (machine.bin / absent).unlink()
    result, calls = machine.run(USER_ID="1000", **variables)
    assert (result.returncode, calls) == (1, "")
    assert all(words in result.stderr for words in advice)
