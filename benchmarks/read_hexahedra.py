"""Measure the time and the memory that read_mesh takes for a reservoir model of hexahedra.

The file is a compressed .vtu of flat, warped cells, with tags and a permeability. Three boundaries
are named as it is read. Each size is read in a process of its own, on one rank. The memory is that
process's peak, less what it held before the call. "To split" is the part of the time that goes on
reading, splitting and naming, found by doing those again. The rest builds Firedrake's mesh.
"""

import argparse
import resource
import subprocess
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import meshio
import numpy as np


def write_model(path: Path, n: int) -> None:
    """Write n x n x n cells, each 50 m wide and 2 m thick."""
    k, j, i = np.indices((n + 1,) * 3)
    folds = 0.4 * n * np.sin(i / 3) * np.sin(j / 2) * np.sin(np.pi * k / n) * (k < n)
    z = 2.0 * k + folds
    points = np.stack([50.0 * i, 50.0 * j, z], axis=-1).reshape(-1, 3)
    index = np.arange(len(points)).reshape(z.shape)
    low, high = slice(-1), slice(1, None)
    square = [(low, low), (low, high), (high, high), (high, low)]
    cells = np.stack([index[c, b, a].ravel() for c in (low, high) for b, a in square], axis=-1)
    arrays = {
        "MaterialIDs": [np.arange(n**3) * 5 // n**3],
        "PERM": [np.random.default_rng(0).lognormal(-30, 1, n**3)],
    }
    meshio.write_points_cells(path, points, {"hexahedron": cells}, cell_data=arrays)


def peak_gigabytes() -> float:
    """Linux gives the peak in kilobytes."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9


def measure(path: Path, n: int) -> None:
    """Read a file, and print a row of the table."""
    from firedrake_biot import cell_data, read_mesh
    from firedrake_biot.mesh.formats.readers import read_raw
    from firedrake_biot.mesh.formats.tidy import tidy

    boundaries = {
        "base": lambda x, y, z: z == 0,
        "top": lambda x, y, z: z == 2 * n,
        "sides": lambda x, y, z: (x % (50 * n) == 0) | (y % (50 * n) == 0),
    }
    before, cpu, wall = peak_gigabytes(), time.process_time(), time.perf_counter()
    mesh = read_mesh(path, boundaries=boundaries)
    cell_data(mesh, "PERM")
    cpu, wall = time.process_time() - cpu, time.perf_counter() - wall
    memory = peak_gigabytes() - before
    start = time.process_time()
    tidy(read_raw(path), boundaries, {})
    splitting = time.process_time() - start
    print(
        f"| {n**3} | {mesh.num_cells()} | {cpu:.1f} | {splitting:.1f} | {wall:.1f} | {memory:.2f} "
        f"| {1e6 * cpu / n**3:.0f} | {1e6 * memory / n**3:.1f} |"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("sizes", type=int, nargs="*", default=[25, 50, 100], help="cells a side")
    parser.add_argument("--read", type=Path, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.read:
        del sys.argv[1:]  # or PETSc would report them as unused
        measure(options.read, options.sizes[0])
    else:
        print("| hexahedra | tetrahedra | CPU s | to split | wall s | GB | µs each | kB each |")
        print("|---|---|---|---|---|---|---|---|", flush=True)
        for size in options.sizes:
            with TemporaryDirectory() as folder:
                write_model(file := Path(folder, "model.vtu"), size)
                subprocess.run([sys.executable, __file__, str(size), "--read", file], check=True)
