"""Checkpoints that fill Functions on a rebuilt mesh, on any number of ranks.

A mesh that `CheckpointFile` loads has no hierarchy, so the user builds the mesh again, and the
file holds only what is needed to find each cell in it. docs/output.md gives the format. Files of
every format must load for ever: add names that a reader may ignore, and raise `FORMAT` for any
other change.
"""

import json
import os
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from zlib import crc32

import h5py
import numpy as np
from firedrake import Function, MeshGeometry
from mpi4py import MPI

from firedrake_biot.errors import CheckpointError
from firedrake_biot.output.files import Draft, StrPath, check_name, fail_together
from firedrake_biot.output.matching import CellLayout, CellMatch
from firedrake_biot.output.sampling import common_mesh, vertices_and_cells

FORMAT = 2
_GROUP = "firedrake_biot"
_DAMAGED = "it is cut short, damaged or not a checkpoint. Use an earlier one, or copy it again."
_REBUILD = "Build the mesh from the same file, with the same refinements, as the run that saved it."


def save_checkpoint(
    path: StrPath, functions: Mapping[str, Function], scalars: Mapping[str, float]
) -> None:
    """Save Functions and numbers. An earlier file stays whole until the new one is complete.

    Parameters
    ----------
    path
        The HDF5 file. All ranks must give the same one.
    functions
        Functions on one mesh, by name, in BR1, RT1, CG1, DG0 or the trace space of degree 0.
    scalars
        Numbers by name, such as the time.

    Raises
    ------
    CheckpointError
        On every rank, if the file cannot be written.
    """
    mesh, path = common_mesh(functions), Path(path)
    comm, action = mesh.comm, f"save the checkpoint {path}"
    layouts = {name: CellLayout(name, function) for name, function in functions.items()}
    arrays = [_corners(mesh), *(layout.get() for layout in layouts.values())]
    arrays = [array[: mesh.cell_set.size] for array in arrays]
    with fail_together(comm, action, CheckpointError):
        numbers = {name: _number(name, value) for name, value in scalars.items()}
        draft = Draft(path)
        if comm.rank == 0:
            draft.create()  # Python explains a bad path better than HDF5 does
    contents = {
        "functions": [[name, layout.signature] for name, layout in layouts.items()],
        "scalars": comm.bcast(numbers),
        "checksums": [_checksum(comm, array) for array in arrays],
    }
    try:
        _write(comm, draft.path, json.dumps(contents), arrays, action)
        with fail_together(comm, action, CheckpointError):
            if comm.rank == 0:
                with draft.path.open("rb") as file:
                    os.fsync(file.fileno())
                draft.finish()
    finally:
        if comm.rank == 0:
            draft.discard()


def load_checkpoint(
    path: StrPath,
    functions: Mapping[str, Function],
    *,
    optional: Collection[str] = (),
    required_scalars: Collection[str] = (),
) -> dict[str, float]:
    """Fill Functions from a checkpoint, and return its scalars.

    Parameters
    ----------
    path
        A file that `save_checkpoint` wrote, on any number of ranks.
    functions
        The Functions to fill, by name. Their mesh has the cells of the saved one, in any order.
        The file may hold further ones.
    optional
        The names of those Functions that are left as they are if the file lacks them.
    required_scalars
        The names of scalars that the file must hold.

    Raises
    ------
    CheckpointError
        On every rank and with no Function changed, if the file is missing, damaged, of a newer
        format or from another mesh, or lacks a name.
    """
    mesh = common_mesh(functions)
    comm, action = mesh.comm, f"load the checkpoint {path}"
    layouts = {name: CellLayout(name, function) for name, function in functions.items()}
    corners, cell_count = _corners(mesh), comm.allreduce(int(mesh.cell_set.size))
    share = slice(cell_count * comm.rank // comm.size, cell_count * (comm.rank + 1) // comm.size)

    with fail_together(comm, action, CheckpointError), _open(Path(path)) as group:
        contents = json.loads(group["contents"][()].tobytes())
        signatures, scalars = dict(contents["functions"]), dict(contents["scalars"])
        _check_names("Function", [name for name in layouts if name not in optional], signatures)
        _check_names("scalar", required_scalars, scalars)
        count, _, dimension = group["array_0"].shape
        if (count, dimension) != (cell_count, corners.shape[2]):
            raise CheckpointError(
                f"it is from another mesh, with {count} cells in {dimension}D, and this one has "
                f"{cell_count} in {corners.shape[2]}D. {_REBUILD}"
            )
        numbers = {name: i for i, name in enumerate(signatures, start=1) if name in layouts}
        for name in numbers:
            if signatures[name] != layouts[name].signature:
                raise CheckpointError(
                    f"its {name!r} is in {signatures[name]}, not {layouts[name].signature}. "
                    "Load it into a Function of the same kind."
                )
        arrays = {i: group[f"array_{i}"][share].astype(float) for i in [0, *numbers.values()]}
        checksums = [contents["checksums"][i] for i in arrays]
    if [_checksum(comm, array) for array in arrays.values()] != checksums:
        raise CheckpointError(f"Cannot {action}: {_DAMAGED}")

    match = CellMatch(comm, arrays[0], corners)
    with fail_together(comm, action, CheckpointError):
        if len(match.missing):
            raise CheckpointError(
                f"it is from another mesh, without this one's cell at {match.missing[0].tolist()}. "
                + _REBUILD
            )
    data = {
        name: layouts[name].reorder(match.fetch(arrays[i]), match.vertex_order)
        for name, i in numbers.items()
    }
    for name, values in data.items():
        functions[name].dat.data_with_halos[...] = values
    return scalars


def _write(
    comm: MPI.Comm, path: Path, contents: str, arrays: list[np.ndarray], action: str
) -> None:
    """Write the rows of all ranks, one rank after another."""
    ends = np.cumsum([0, *comm.allgather(len(arrays[0]))])
    text = np.frombuffer(contents.encode(), dtype=np.uint8)
    # Only the writing of rows is not collective, so only there can a rank fail alone.
    with (
        fail_together(comm, action, CheckpointError),
        # Not Firedrake's CheckpointFile: PETSc would expand any ${NAME} in the path.
        h5py.File(path, "w", driver="mpio", comm=comm) as file,
    ):
        group = file.create_group(_GROUP)
        group.attrs["format"], group.attrs["contents_crc32"] = FORMAT, crc32(text.tobytes())
        header = group.create_dataset("contents", text.shape, text.dtype)
        datasets = [
            group.create_dataset(f"array_{i}", (ends[-1], *array.shape[1:]), "<f8")
            for i, array in enumerate(arrays)
        ]
        if comm.rank == 0:
            header[:] = text
        for dataset, array in zip(datasets, arrays, strict=True):
            dataset[ends[comm.rank] : ends[comm.rank + 1]] = array


@contextmanager
def _open(path: Path) -> Iterator[h5py.Group]:
    """Open a checkpoint on this rank alone, so that a bad file can fail cleanly."""
    if not path.is_file():
        raise CheckpointError("there is no such file. Check the path.")
    path.open("rb").close()  # so that a lack of permission is not taken for damage
    try:
        with h5py.File(path, "r") as file:
            group = file[_GROUP]
            if (version := group.attrs["format"]) > FORMAT:
                raise CheckpointError(
                    f"it has format {version}, and this release reads formats up to {FORMAT}. "
                    "Upgrade firedrake-biot."
                )
            if crc32(group["contents"][()].tobytes()) != group.attrs["contents_crc32"]:
                raise CheckpointError(_DAMAGED)
            yield group
    except CheckpointError:
        raise
    except (LookupError, OSError, RuntimeError, TypeError, ValueError) as error:
        raise CheckpointError(_DAMAGED) from error


def _corners(mesh: MeshGeometry) -> np.ndarray:
    vertices, cells = vertices_and_cells(mesh)
    return vertices[cells]


def _checksum(comm: MPI.Comm, array: np.ndarray) -> int:
    """Add up the bit patterns of all ranks' numbers, which gives the same for any partition."""
    return comm.allreduce(int(array.view(np.uint64).sum())) % 2**64


def _number(name: str, value: float) -> float:
    check_name(name)
    try:
        return float(value)
    except (TypeError, ValueError):
        raise CheckpointError(f"the scalar {name!r} is {value!r}. Give a number.") from None


def _check_names(kind: str, wanted: Collection[str], saved: Collection[str]) -> None:
    for name in wanted:
        if name not in saved:
            raise CheckpointError(f"it has no {kind} {name!r}. Choose from {list(saved)}.")
