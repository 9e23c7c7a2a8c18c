"""Exodus II files, with the block numbers and side sets that meshio leaves out."""

from pathlib import Path

import h5py
import numpy as np
from scipy.io import netcdf_file

from firedrake_biot.errors import MeshError
from firedrake_biot.model.mesh_files.raw import RawMesh, decode, unsupported_elements

# The nodes of each side of a triangle and a tetrahedron.
_SIDES = {
    2: np.array([[0, 1], [1, 2], [2, 0]]),
    3: np.array([[0, 1, 3], [1, 2, 3], [0, 3, 2], [0, 2, 1]]),
}
_SIMPLICES = {("TRI", 3), ("TET", 4), ("BAR", 2), ("BEA", 2), ("TRU", 2), ("EDG", 2), ("SPH", 1)}


def read_exodus(path: Path) -> RawMesh:
    """Read blocks as cell tags, and side sets or, failing those, node sets as facet tags."""
    arrays, element_types = _load(path)
    axes = [arrays[name] for name in ("coordx", "coordy", "coordz") if name in arrays]
    mesh = RawMesh(np.transpose(axes or arrays["coord"]).astype(float))
    blocks = []
    for number, tag, name in _sets(arrays, "eb", "connect"):
        block = arrays[f"connect{number}"] - 1
        kind = element_types[f"connect{number}"]
        if (kind[:3].upper(), block.shape[1]) not in _SIMPLICES:
            raise unsupported_elements(f"{block.shape[1]}-node {kind}")
        blocks.append(block)
        mesh.add(block, tag)
        mesh.names[block.shape[1] - 1, tag] = name
    dim = mesh.dim
    side_sets = _sets(arrays, "ss", "elem_ss")
    for number, tag, name in side_sets if dim > 1 else []:
        elements, sides = arrays[f"elem_ss{number}"] - 1, arrays[f"side_ss{number}"] - 1
        if dim < mesh.points.shape[1]:
            sides = sides - 2  # in space, the first two sides of a triangle are its faces
        mesh.add(_facets(blocks, dim, elements, sides, tag), tag)
        mesh.names[dim - 1, tag] = name
    for number, tag, name in [] if side_sets else _sets(arrays, "ns", "node_ns"):
        mesh.node_sets[tag] = arrays[f"node_ns{number}"] - 1
        mesh.names[dim - 1, tag] = name
    return mesh


def _load(path: Path) -> tuple[dict[str, np.ndarray], dict[str, str]]:
    """Return the variables of a netCDF file but for its results, and each block's element type."""
    if h5py.is_hdf5(path):
        with h5py.File(path, "r") as file:
            arrays = {name: file[name][()] for name in file if not name.startswith("vals_")}
            types = {name: file[name].attrs.get("elem_type", b"") for name in arrays}
    else:
        with path.open("rb") as stream:
            if stream.read(4) not in (b"CDF\x01", b"CDF\x02"):
                raise MeshError("it is neither classic netCDF nor netCDF-4. Save it as either")
        with netcdf_file(path, mmap=False) as file:
            arrays = {name: variable.data for name, variable in file.variables.items()}
            types = {name: getattr(file.variables[name], "elem_type", b"") for name in arrays}
    return arrays, {name: _text(kind) for name, kind in types.items()}


def _text(characters: np.ndarray | bytes | str) -> str:
    if isinstance(characters, str):
        return characters
    return decode(bytes(characters).partition(b"\0")[0]).strip()


def _sets(arrays: dict[str, np.ndarray], kind: str, content: str) -> list[tuple[int, int, str]]:
    """Return the place in the file, the id and the name of each set of a kind that is not empty."""
    tags = arrays.get(f"{kind}_prop1", np.empty(0))
    names = arrays.get(f"{kind}_names", [b""] * len(tags))
    return [
        (index + 1, int(tag), _text(names[index]))
        for index, tag in enumerate(tags)
        if f"{content}{index + 1}" in arrays
    ]


def _facets(
    blocks: list[np.ndarray], dim: int, elements: np.ndarray, sides: np.ndarray, tag: int
) -> np.ndarray:
    """Return the nodes of sides of elements, which are counted through all the blocks."""
    cells = np.concatenate(
        [b if b.shape[1] == dim + 1 else np.full((len(b), dim + 1), -1) for b in blocks]
    )
    if ((sides < 0) | (sides > dim) | (elements < 0)).any() or (cells[elements] < 0).any():
        raise MeshError(f"side set {tag} holds something that is not a facet of a cell. Remove it")
    return np.take_along_axis(cells[elements], _SIDES[dim][sides], axis=1)
