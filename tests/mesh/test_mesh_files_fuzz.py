"""Files that are damaged at random are read or get a MeshError, and lose nothing in silence."""

import re
import warnings

import meshio
import numpy as np
import pytest
from mesh_writers import (
    abaqus_text,
    grid_of_boxes,
    layered_mesh,
    write_gmsh,
    write_netcdf,
    write_vtu,
)

from firedrake_biot import MeshError, read_mesh
from firedrake_biot.mesh.tags import CELL_LABEL, FACET_LABEL, tagged_points

MUTANTS = 60
WORDS = [b"", b"0", b"-1", b"1", b"2.5", b"nan", b"1e308", b"999999999", b"9" * 30, b"x"]
GENERATED = (
    "*Part, name=a\n*System\n1, 0, 0, 2, 0, 0\n*Node\n1, 0, 0\n4, 3, 0\n21, 0, 3\n24, 3, 3\n"
    "*Ngen, nset=base\n1, 4\n*Ngen, nset=top\n21, 24\n*Nfill\nbase, top, 2, 10\n"
    "*Element, type=CPE4\n1, 1, 2, 12, 11\n*Elgen, elset=soil\n1, 3, 1, 1, 2, 10, 100\n*End Part\n"
    "*Instance, name=b, part=a\n1, 2\n0, 0, 0, 0, 0, 1, 30\n*End Instance\n"
    "*Elset, elset=upper, instance=b, generate\n101, 103\n*Surface, name=skin\nupper\n"
)
TEXT = ["2.2.msh", "4.1.msh", "sets.inp", "generated.inp", "text.vtu", "text.vtk", "text.mesh"]
BINARY = ["2.2 binary.msh", "4.1 binary.msh", "classic.exo", "binary.vtu", "binary.vtk"]


def write_sample(path):
    points, boxes = grid_of_boxes([0, 1, 3], [0, 2], [0, 1])
    source = meshio.Mesh(points, [("hexahedron", boxes)], cell_data={"tags": [[1, 2]]})
    if path.suffix == ".msh":
        write_gmsh(path, layered_mesh(2), path.name[:3], "<" if "binary" in path.name else None)
    elif path.suffix == ".inp":
        path.write_text(GENERATED if path.stem == "generated" else abaqus_text(3))
    elif path.suffix == ".exo":
        arrays = {"coord": points.T, "eb_prop1": [1], "connect1": boxes + 1, "ns_prop1": [2]}
        arrays |= {"node_ns1": [1, 2, 3, 4], "ss_prop1": [3], "elem_ss1": [2], "side_ss1": [6]}
        write_netcdf(path, arrays, "HEX8")
    elif path.name == "text.vtu":
        write_vtu(path, (points, boxes, [12, 12], {"tags": [1, 2]}))
    elif path.name == "text.vtk":
        meshio.vtk.write(path, source, fmt_version="4.2", binary=False)
    else:
        source.write(path)
    return path.read_bytes()


def mutate(data, rng):
    kind, at = rng.integers(6), rng.integers(len(data))
    if kind == 0:
        return data[:at]
    if kind == 1:
        return data[:at] + rng.bytes(1) + data[at + 1 :]
    if kind == 2:
        return data[:at] + bytes([rng.choice([0, 127, 255])]) * 4 + data[at + 4 :]
    pattern = rb".*\n" if kind == 3 else rb"\d[\d.]*"
    matches = list(re.finditer(pattern, data))
    match = matches[rng.integers(len(matches))]
    new = match[0] * rng.choice([0, 2]) if kind == 3 else WORDS[rng.integers(len(WORDS))]
    return data[: match.start()] + new + data[match.end() :]


def outcome(path):
    """Return the sizes of the mesh and of its groups, or None if the user is told of a fault."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            mesh = read_mesh(path)
        except MeshError as error:
            assert not isinstance(error.__cause__, MemoryError | RecursionError)
            return None
    assert np.isfinite(mesh.coordinates.dat.data_ro).all()
    assert not [warning for warning in caught if warning.category is RuntimeWarning]
    if any(warning.category is UserWarning for warning in caught):
        return None
    return [mesh.num_cells()] + [
        len(tagged_points(mesh, label, tag))
        for label in (CELL_LABEL, FACET_LABEL)
        for tag in range(12)
    ]


@pytest.mark.parametrize("name", TEXT + BINARY)
def test_each_mutant_is_read_or_refused(tmp_path, name):
    path, rng = tmp_path / name, np.random.default_rng(list(name.encode()))
    data = write_sample(path)
    assert outcome(path)
    refused = 0
    for _ in range(MUTANTS):
        path.write_bytes(mutate(data, rng))
        refused += outcome(path) is None
    assert refused > MUTANTS / 4


@pytest.mark.parametrize("name", TEXT)
def test_no_misspelt_keyword_is_skipped_in_silence(tmp_path, name):
    path = tmp_path / name
    data = write_sample(path)
    expected = outcome(path)
    for word in dict.fromkeys(re.findall(rb"^(?:[$*]|<|)([A-Z]\w+)", data, re.M)):
        path.write_bytes(data.replace(word, word[:-1] + b"q"))
        assert outcome(path) in (None, expected), word
