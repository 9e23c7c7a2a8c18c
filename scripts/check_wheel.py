"""Check that a wheel holds the whole package, and runs the README's script outside the checkout."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory
from zipfile import ZipFile

ROOT = Path(__file__).resolve().parents[1]
PACKAGE = "firedrake_biot"


def pip(*arguments: str | Path) -> None:
    """Run pip on our package alone."""
    subprocess.run([sys.executable, "-m", "pip", *arguments, "--quiet", "--no-deps"], check=True)


def build_wheel(folder: Path) -> Path:
    """Build from a copy, so that no earlier build can supply a file, and check the contents."""
    source = folder / "source"
    shutil.copytree(ROOT / PACKAGE, source / PACKAGE, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("LICENSE", "README.md", "pyproject.toml", "setup.cfg"):
        shutil.copy(ROOT / name, source)
    files = {str(p.relative_to(source)) for p in (source / PACKAGE).rglob("*") if p.is_file()}
    pip("wheel", source, "--wheel-dir", folder)
    (wheel,) = folder.glob("*.whl")
    with ZipFile(wheel) as archive:
        if missing := sorted(files - set(archive.namelist())):
            sys.exit(f"The wheel lacks {', '.join(missing)}. See package_data in setup.cfg.")
    return wheel


def run_readme(wheel: Path, folder: Path) -> None:
    """Run the README's first Python block in an empty folder, with the wheel's package."""
    block = re.search(r"^```python\n(.*?)^```", (ROOT / "README.md").read_text(), re.M | re.S)
    if block is None:
        sys.exit("README.md has no Python script.")
    site, work = folder / "site", folder / "work"
    pip("install", wheel, "--target", site)
    work.mkdir()
    guard = f"import {PACKAGE}\nassert {PACKAGE}.__file__.startswith({str(site)!r})\n"
    (work / "readme.py").write_text(block[1] + guard)
    environment = {**os.environ, "PYTHONPATH": str(site), "MPLBACKEND": "agg"}
    subprocess.run([sys.executable, "readme.py"], cwd=work, env=environment, check=True)


if __name__ == "__main__":
    with TemporaryDirectory() as temporary:
        run_readme(build_wheel(Path(temporary)), Path(temporary))
    print("The wheel is whole and runs the README's script.")
