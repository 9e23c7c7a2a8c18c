"""The reader for each suffix."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from firedrake_biot.errors import MeshError
from firedrake_biot.mesh.formats.abaqus import read_abaqus
from firedrake_biot.mesh.formats.exodus import read_exodus
from firedrake_biot.mesh.formats.gmsh import read_gmsh
from firedrake_biot.mesh.formats.medit import read_medit
from firedrake_biot.mesh.formats.raw import RawMesh
from firedrake_biot.mesh.formats.vtk import read_vtk
from firedrake_biot.mesh.formats.vtk_xml import read_vtk_xml
from firedrake_biot.mesh.formats.with_meshio import MESHIO_FORMATS, read_with_meshio
from firedrake_biot.mesh.formats.xdmf import read_xdmf

_READERS: dict[str, Callable[[Path], RawMesh]] = {
    ".msh": read_gmsh,
    ".inp": read_abaqus,
    **dict.fromkeys((".e", ".exo", ".ex2", ".g"), read_exodus),
    **dict.fromkeys((".vtu", ".vts", ".vtr", ".vti"), read_vtk_xml),
    ".vtk": read_vtk,
    **dict.fromkeys((".xdmf", ".xmf"), read_xdmf),
    ".mesh": read_medit,
    **dict.fromkeys(MESHIO_FORMATS, read_with_meshio),
}


def read_raw(path: Path) -> RawMesh:
    """Read a file whose elements have sound nodes, or raise a `MeshError`."""
    try:
        mesh = _reader(path)(path)
        _check_nodes(mesh)
    except MeshError:
        raise
    except OSError as error:
        raise MeshError(error.strerror or str(error)) from None
    except Exception as error:  # a parser can fail in any way
        raise MeshError(f"it is damaged, or not a {path.suffix} file ({error!r})") from error
    return mesh


def _reader(path: Path) -> Callable[[Path], RawMesh]:
    size = path.stat().st_size
    suffix = path.suffix.lower()
    if path.is_dir():
        raise MeshError("it is a folder")
    if suffix == ".geo":
        raise MeshError("it is a geometry. Mesh it first, with gmsh -2 or gmsh -3")
    if suffix not in _READERS:
        raise MeshError(f"its suffix is not one of {', '.join(_READERS)}. Convert or rename it")
    if not size:
        raise MeshError("it is empty")
    return _READERS[suffix]


def _check_nodes(mesh: RawMesh) -> None:
    if mesh.blocks and not mesh.dim <= mesh.points.shape[1] <= 3:
        raise MeshError(
            f"its cells are {mesh.dim}D, but its nodes have {mesh.points.shape[1]} coordinates"
        )
    for nodes in (item.nodes for items in (mesh.blocks, mesh.node_sets) for item in items):
        if ((nodes < 0) | (nodes >= len(mesh.points))).any():
            raise MeshError("it refers to a node that it does not define. Save the mesh again")
    wild = ~(np.abs(mesh.points) < 1e30).all(axis=1)  # so that volumes and their squares are finite
    if any(wild[block.nodes].any() for block in mesh.blocks):
        raise MeshError("a node has a coordinate that is huge or not finite. Save the mesh again")
