"""The build script, on a PATH where stand-ins record what would be installed."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="The script builds on Linux only.")

SCRIPTS = Path(__file__).parents[2] / "scripts"
REAL = ["bash", "cp", "dirname", "env", "flock", "mkdir", "nproc", "tail", "touch"]
STAND_INS = {
    "apt-get": 'echo "apt-get $*" >>"$HOME/calls"; touch "$HOME/packages"',
    "dpkg-query": '[[ -e $HOME/packages ]] && echo -n "installed"',
    "gcc": "echo x86_64-linux-gnu",
    "id": 'echo "${USER_ID:-0}"',
    "sudo": 'echo "sudo $*" >>"$HOME/calls"; "$@"',
    "python3": """
        case "$*" in
        "-m venv "*) mkdir -p "$3/bin"; cp "$0" "$3/bin/python"; cp "$0" "$3/bin/python3" ;;
        "-m pip "*)
            echo "${*:2}" >>"$HOME/calls"
            [[ $* != *"${FAIL_ON:-nothing}"* ]] || { echo "out of disk"; exit 1; }
            [[ $* != *"firedrake[check]"* ]] || touch "$(dirname "$0")/firedrake" ;;
        *"from firedrake"*) [[ -e $(dirname "$0")/firedrake ]] ;;
        which) echo "$0 $PYTHONPATH" ;;
        esac""",
}


class Machine:
    def __init__(self, home):
        self.home, self.bin = home, home / "bin"
        self.venv = home / ".cache/firedrake-biot/venv"
        self.bin.mkdir(parents=True)
        for name in REAL:
            (self.bin / name).symlink_to(shutil.which(name))
        for name, body in STAND_INS.items():
            (self.bin / name).write_text(f"#!{shutil.which('bash')}\n{body}\n")
            (self.bin / name).chmod(0o755)

    def run(self, **variables):
        """Ask which Python a command gets; return the result and the installers' calls."""
        calls = self.home / "calls"
        calls.write_text("")
        result = subprocess.run(
            [SCRIPTS / "with-firedrake", "python3", "which"],
            env={"HOME": str(self.home), "PATH": str(self.bin), **variables},
            capture_output=True,
            text=True,
            timeout=60,
        )
        return result, calls.read_text()


@pytest.fixture
def machine(tmp_path):
    return Machine(tmp_path / "a home")


def test_builds_once_and_runs_this_checkout(machine):
    result, calls = machine.run()
    assert "[3/6] PETSc: about" in result.stdout
    assert result.stdout.endswith(f"{machine.venv}/bin/python3 {SCRIPTS.parent}\n")
    assert "apt-get install" in calls and "sudo" not in calls
    assert machine.run()[1] == ""


def test_resumes_at_the_stage_that_failed(machine):
    result, calls = machine.run(FAIL_ON="mpi4py")
    assert result.returncode == 1 and "out of disk" in result.stderr
    assert "petsc==" in calls and "h5py" not in calls
    result, calls = machine.run()
    assert result.returncode == 0
    assert calls.startswith("pip install mpi4py") and "firedrake[check]" in calls


def test_leaves_a_working_environment_without_stamps_alone(machine):
    (machine.venv / "bin").mkdir(parents=True)
    for name in ("python", "python3", "firedrake"):
        shutil.copy(machine.bin / "python3", machine.venv / "bin" / name)
    before = sorted(machine.venv.rglob("*"))
    result, calls = machine.run()
    assert (result.returncode, calls) == (0, "")
    assert sorted(machine.venv.rglob("*")) == before


def test_prefers_an_active_firedrake(machine):
    (machine.bin / "firedrake").touch()
    result, _ = machine.run()
    assert result.stdout.startswith(f"{machine.bin}/python3")
    assert not machine.venv.exists()


def test_asks_for_sudo_for_apt_alone(machine):
    result, calls = machine.run(USER_ID="1000", XDG_CACHE_HOME=str(machine.home / "cache"))
    as_root = [call for call in calls.splitlines() if call.startswith("sudo")]
    assert len(as_root) == 2 and all("apt-get" in call for call in as_root)
    assert f"{machine.home}/cache/firedrake-biot/venv/bin/python3" in result.stdout


@pytest.mark.parametrize(
    "absent, advice",
    [("sudo", ["as root", "libmumps-dev"]), ("apt-get", ["firedrakeproject.org", "Docker"])],
)
def test_says_what_to_do_where_it_cannot_build(machine, absent, advice):
    (machine.bin / absent).unlink()
    result, calls = machine.run(USER_ID="1000")
    assert (result.returncode, calls) == (1, "")
    assert all(words in result.stderr for words in advice)
