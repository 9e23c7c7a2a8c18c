"""The levels of a multigrid cycle, and the shifted material that each is built from."""

from dataclasses import dataclass

import numpy as np
from firedrake.mg.utils import get_level
from firedrake.petsc import PETSc
from mpi4py import MPI

from firedrake_biot._sparse import reciprocal
from firedrake_biot.errors import MeshError
from firedrake_biot.mesh.checks import check_hierarchy, check_levels, mesh_levels
from firedrake_biot.model.pieces import Pieces
from firedrake_biot.solvers.levels.transfer import Transfer
from firedrake_biot.solvers.operator.cellwise import BiotOperator
from firedrake_biot.solvers.operator.layout import Layout, as_columns

# A cell's storage is at least this fraction of its own flow, or rounding would swallow its drag.
_LEAST_STORAGE = 1e-11


@dataclass(frozen=True)
class Level:
    """One mesh of a cycle, with its fixed unknowns and its transfer from the next coarser mesh."""

    layout: Layout
    fixed: np.ndarray
    transfer: Transfer | None


def require_hierarchy(mesh: object) -> None:
    """Raise an error unless `mesh` has coarser ones, which the assembled presets need."""
    if len(mesh_levels(mesh)) < 2:
        raise MeshError(
            "This preset needs a hierarchy, and the mesh has no coarser one. Build the problem on "
            "mesh_hierarchy(coarse_mesh, refinements)[-1], or use the preset 'multigrid'."
        )
    check_hierarchy(mesh)


@PETSc.Log.EventDecorator("BiotLevels")
def build_levels(layout: Layout, fixed: np.ndarray, count: int | None = None) -> list[Level]:
    """Return the finest `count` levels under a layout, or all of them, coarsest first."""
    check_levels(layout.mesh)
    meshes = mesh_levels(layout.mesh)[-count if count else 0 :]
    levels = []
    for mesh in reversed(meshes[:-1]):
        hierarchy, index = get_level(mesh)
        coarse = layout.on(mesh)
        coarse.depth = layout.depth + 1
        children = hierarchy.coarse_to_fine_cells[index][: coarse.cell_count]
        transfer = Transfer(coarse, layout, children)
        levels.append(Level(layout, fixed, transfer))
        layout, fixed = coarse, transfer.coarsen_mask(fixed)
    return [Level(layout, fixed, None), *reversed(levels)]


def boundary_conductances(operator: BiotOperator, pieces: Pieces) -> np.ndarray:
    """The volume that a unit pressure would drive out in a step, were only the boundary to resist.

    There is one for each piece. It is zero for a piece that is sealed.
    """
    cells, rows = operator.layout.outer_facets
    conductances = operator.basis[rows] ** 2 * reciprocal(operator.diagonal[rows])
    return pieces.total(np.bincount(cells, conductances, operator.layout.cell_count))


def swelling(table: np.ndarray, dim: int) -> np.ndarray:
    """The room that a unit volume of the free solid makes for fluid, under a unit pressure."""
    return table["alpha"] ** 2 / (table["lame"] + 2 * table["shear"] / dim)


def shifted_properties(
    operator: BiotOperator, shift: float, table: np.ndarray | None = None
) -> np.ndarray:
    """Add storage to a copy of an operator's `property_table`, or to a `table` in its place.

    What is added is `shift` times the storage that the solid and the slowest drainage give in
    effect. It lets the pressure be eliminated, has the right units, and costs few iterations.
    """
    layout, table = operator.layout, operator.properties.copy() if table is None else table
    if shift == 0:
        return table
    comm, dim = layout.comm, layout.dim
    storage = table["storage"]
    storage += shift * swelling(table, dim)
    if operator.dt > 0:
        permeance = dim / np.einsum("cii->c", table["resistivity"])
        drainage = comm.allreduce(permeance.min(initial=np.inf), MPI.MIN) / layout.diameter**2
        pieces = Pieces(layout.mesh)
        volumes = pieces.total(layout.measures[: layout.cell_count])
        rates = boundary_conductances(operator, pieces) / volumes
        drainage = rates[rates > 0].min(initial=drainage)
        storage += shift * drainage
        np.maximum(storage, _least_storage(operator), out=storage)
    return table


def _least_storage(operator: BiotOperator) -> np.ndarray:
    layout, resistivity = operator.layout, operator.properties["resistivity"]
    permeance = layout.dim / np.einsum("cii->c", resistivity)
    return _LEAST_STORAGE * permeance / layout.volumes ** (2 / layout.dim)


def overstates_storage(operator: BiotOperator, shifted: np.ndarray) -> bool:
    """Say whether rounding has made the `shifted_properties` store far more than some cell does."""
    layout, table = operator.layout, operator.properties
    is_least = shifted["storage"] <= _least_storage(operator)
    is_far_more = shifted["storage"] > 10 * (table["storage"] + swelling(table, layout.dim))
    return layout.comm.allreduce((is_least & is_far_more).any(), MPI.LOR)


def coarsen_properties(levels: list[Level], table: np.ndarray) -> list[np.ndarray]:
    """Return a `property_table` for each level, from that of the finest.

    The mean of the resistivity is the harmonic mean of the permeability, which copes with noise.
    """
    tables = [table]
    for level in reversed(levels):
        if level.transfer is not None:
            means = level.transfer.coarsen_cells(as_columns(tables[0]))
            tables.insert(0, means.view(table.dtype).ravel())
    return tables


def add_leakage(levels: list[Level], tables: list[np.ndarray], operator: BiotOperator) -> None:
    """Add the pressure diagonal of any extra terms to the storage of each level.

    A parent whose one child holds a bore must not take fluid in as freely as that child, since it
    would pass the same to the others. So the mean is that of the inverse.
    """
    if operator.extra is None:
        return
    layout, storage = operator.layout, tables[-1]["storage"]
    leakage = -operator.extra.getDiagonal().array_r[layout.owned :].clip(max=0)
    shares = storage / (storage + layout.with_halo(leakage) / layout.measures)
    for level, table in zip(reversed(levels), reversed(tables), strict=True):
        table["storage"] /= shares
        if level.transfer is not None:
            shares = level.transfer.coarsen_cells(shares)
