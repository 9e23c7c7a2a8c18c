"""The unknowns of some fields on one level, and the matrices that depend on the mesh alone."""

from collections.abc import Sequence
from functools import cached_property
from itertools import pairwise

import numpy as np
from firedrake import Function
from firedrake.petsc import PETSc
from mpi4py import MPI
from scipy.sparse import block_diag, csr_array, diags_array

from firedrake_biot._sparse import incidence, table, table_of_rows
from firedrake_biot.model.spaces import field_spaces
from firedrake_biot.solvers.levels import solid_fluxes
from firedrake_biot.solvers.levels.mesh_levels import Level
from firedrake_biot.solvers.petsc.distribution import parallel_matrix

DISPLACEMENT, FLUX, PRESSURE = ALL_FIELDS = (0, 1, 2)


class Unknowns:
    """Firedrake's coefficients of some fields on one level.

    A local vector lists one field after the other, each with its halo, as PCPATCH has it.

    Attributes
    ----------
    owned
        The local position of each entry of this rank's part of a PETSc vector.
    numbers
        The row of a PETSc matrix for each local position.
    fixed
        A local mask of the unknowns under a Dirichlet condition.
    patches
        The PCPATCH objects of this level, by prefix. They are slow to build, and outlive a matrix.
    """

    def __init__(self, level: Level, fields: Sequence[int]) -> None:
        self.level, self.fields = level, tuple(fields)
        layout = level.layout
        self.comm, self.dim = layout.comm, layout.dim
        self.spaces = [field_spaces(layout.mesh)[field] for field in fields]
        self.offsets = np.cumsum([0, *(V.node_count for V in self.spaces)], dtype=PETSc.IntType)
        self._starts = np.cumsum([0, *(V.node_set.size for V in self.spaces)])
        self._first = self.comm.scan(self._starts[-1]) - self._starts[-1]
        owned, numbers = [], []
        for V, offset, start in zip(self.spaces, self.offsets, self._starts, strict=False):
            owned.append(offset + np.arange(V.node_set.size))
            rows = Function(V)
            rows.dat.data_wo[:] = self._first + start + np.arange(V.node_set.size)
            numbers.append(rows.dat.data_ro_with_halos.astype(PETSc.IntType))
        self.owned, self.numbers = np.concatenate(owned), np.concatenate(numbers)

        # The layout has no pressures: think of them as following its own unknowns.
        cells = len(layout.dofs)
        places = [*layout.places, layout.size + np.arange(cells)]
        self._places = np.concatenate([places[field] for field in fields])
        self._basis = np.concatenate([layout.basis, np.ones(cells)])[self._places]
        self.fixed = np.concatenate([level.fixed, np.zeros(cells, dtype=bool)])[self._places]
        self.patches: dict[str, PETSc.PC] = {}
        self._parts: dict[int, Unknowns] = {}

    def part(self, field: int) -> "Unknowns":
        """The unknowns of one field."""
        if field not in self._parts:
            self._parts[field] = Unknowns(self.level, [field])
        return self._parts[field]

    def entries(self, field: int) -> slice:
        """Where a field is in this rank's part of a vector."""
        index = self.fields.index(field)
        return slice(self._starts[index], self._starts[index + 1])

    def rows(self, field: int) -> PETSc.IS:
        """The rows of a field in a matrix."""
        part = self.entries(field)
        count, first = part.stop - part.start, self._first + part.start
        return PETSc.IS().createStride(count, first, 1, comm=self.comm)

    def vector(self, values: np.ndarray) -> PETSc.Vec:
        """Make a parallel vector of a value for each owned unknown."""
        sizes = (len(values), None)
        return PETSc.Vec().createWithArray(values.astype(float), sizes, comm=self.comm)

    def distribute(self, rows: csr_array) -> PETSc.Mat:
        """Make a parallel matrix of each rank's rows, whose columns are local positions."""
        return parallel_matrix(csr_array(rows), self.numbers, len(self.owned), self.comm)

    def diagonal_matrix(self, values: np.ndarray) -> PETSc.Mat:
        """Make a diagonal matrix of a value for each owned unknown."""
        entries = values.astype(float)
        return self.distribute(incidence(self.owned[:, None], len(self.numbers), entries))

    @cached_property
    def cell_positions(self) -> np.ndarray:
        """The local positions of each cell's unknowns, the halo included."""
        pairs = zip(self.spaces, self.offsets, strict=False)
        return np.hstack([offset + V.cell_node_list for V, offset in pairs])

    @cached_property
    def at_vertices(self) -> np.ndarray:
        """A mask of the owned unknowns that are displacements of vertices."""
        return np.isin(self._places[self.owned], self.level.layout.vertex_dofs)

    @cached_property
    def has_rollers(self) -> bool:
        """Whether the displacement through some facet is fixed, but not all its vertices."""
        layout, fixed = self.level.layout, self.level.fixed
        loose = ~fixed[layout.vertex_dofs].all(axis=2)
        # Facet i has all the vertices of its cell but vertex i.
        on_roller = fixed[layout.solid_facets] & (loose.sum(axis=1, keepdims=True) > loose)
        return DISPLACEMENT in self.fields and self.comm.allreduce(bool(on_roller.any()), MPI.LOR)

    def prolongation(self, coarse: "Unknowns", kind: str) -> PETSc.Mat:
        """The prolongation from the same fields on the next coarser level."""
        transfer, layout = self.level.transfer, self.level.layout
        assert transfer is not None
        vectors = transfer.prolongation(coarse.level.fixed, self.level.fixed, kind)
        vectors.resize(layout.size, coarse.level.layout.size)
        shape = (len(layout.dofs), len(coarse.level.layout.dofs))
        pressures = table(transfer.children.T, np.arange(len(transfer.children)), shape, 1.0)
        return self._from_layout(block_diag([vectors, pressures], format="csr"), coarse)

    @cached_property
    def linear_fluxes(self) -> PETSc.Mat:
        """The map from vertex displacements to the free facet coefficients of their linear field.

        Added to the identity, it takes the paper's basis, linear plus bubbles, to Firedrake's.
        """
        layout, fixed, sides = self.level.layout, self.level.fixed, self.dim + 1
        facets, first = np.unique(layout.solid_facets[: layout.cell_count], return_index=True)
        values = solid_fluxes.linear_fluxes(layout)[np.divmod(first, sides)] * ~fixed[facets, None]
        columns, size = layout.dofs[first // sides, : sides * self.dim], layout.size
        matrix = table_of_rows(facets, columns, (size + len(layout.dofs),) * 2, values)
        return self._from_layout(matrix, self)

    def _from_layout(self, matrix: csr_array, source: "Unknowns") -> PETSc.Mat:
        """Turn a map between the unknowns of layouts into one between Firedrake's coefficients."""
        rows = matrix[self._places[self.owned]][:, source._places]
        left, right = diags_array(1 / self._basis[self.owned]), diags_array(source._basis)
        return source.distribute(left @ rows @ right)


def prolongations(hierarchy: Sequence[Unknowns], kind: str) -> list[PETSc.Mat]:
    """The prolongation to each level but the coarsest."""
    return [fine.prolongation(coarse, kind) for coarse, fine in pairwise(hierarchy)]
