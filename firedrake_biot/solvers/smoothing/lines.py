"""Exact solves on stars that are merged into lines."""

from collections.abc import Iterator

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from firedrake_biot.solvers.operator.cellwise import CondensedOperator
from firedrake_biot.solvers.operator.layout import Layout
from firedrake_biot.solvers.operator.short_edges import cell_edges, joining_edges, line_pieces
from firedrake_biot.solvers.smoothing.thin_lines import ThinLines


class Lines:
    """The sets of vertices that some edges join, whichever ranks they lie on."""

    def __init__(self, layout: Layout, joining: np.ndarray) -> None:
        self._layout = layout
        starts, ends = cell_edges(layout)
        count = len(layout.coordinates)
        self._dof = np.empty(count, dtype=np.int32)
        self._dof[layout.vertices] = layout.vertex_dofs[..., 0]
        self._piece = line_pieces(layout, joining)

        # A line is named by its highest priority, which is scrambled so that colouring is quick.
        priority = 1.0 + (layout.numbers[self._dof].astype(np.uint64) * 0x9E3779B97F4A7 % 2**52)
        self._name = self._spread(np.where(np.bincount(self._piece)[self._piece] > 1, priority, 0))
        apart = self._name[starts] != self._name[ends]
        apart &= (self._name[starts] > 0) & (self._name[ends] > 0)
        self._neighbours = np.hstack([[starts[apart], ends[apart]], [ends[apart], starts[apart]]])

    def _spread(self, values: np.ndarray) -> np.ndarray:
        """Give every vertex the largest of the values, which are not negative, on its line."""
        layout, exchange = self._layout, np.zeros(self._layout.size)
        while True:
            largest = np.zeros(len(values))
            np.maximum.at(largest, self._piece, values)
            exchange[self._dof] = largest[self._piece]
            layout.ghosts.fill(exchange)
            values = exchange[self._dof]
            if not layout.comm.allreduce((values > largest[self._piece]).any(), MPI.LOR):
                return np.maximum(values, largest[self._piece])

    def _largest_beside(self, values: np.ndarray) -> np.ndarray:
        """For each line, the largest value on the lines that share a cell with it."""
        here, there = self._neighbours
        largest = np.zeros(len(values))
        np.maximum.at(largest, here, values[there])
        return self._spread(largest)

    def colours(self) -> Iterator[np.ndarray]:
        """Yield masks of the vertices, each of lines that share no cell, by Luby's method."""
        comm, left = self._layout.comm, self._name > 0
        while comm.allreduce(left.any(), MPI.LOR):
            chosen, possible = np.zeros_like(left), left.copy()
            while comm.allreduce(possible.any(), MPI.LOR):
                chosen |= possible & (self._name > self._largest_beside(self._name * possible))
                possible &= ~chosen & (self._largest_beside(chosen * 1.0) == 0)
            left &= ~chosen
            yield chosen


class LineSolve:
    """One sparse factorisation for all the lines of one colour, which do not couple."""

    def __init__(self, matrix: PETSc.Mat, rows: np.ndarray, prefix: str) -> None:
        self.rows = rows
        numbers = (rows + matrix.getOwnershipRange()[0]).astype(PETSc.IntType)
        chosen = PETSc.IS().createGeneral(numbers, comm=matrix.comm)
        self._coupling = matrix.createSubMatrix(chosen, None)
        block = matrix.createSubMatrix(chosen, chosen)
        block.setOption(PETSc.Mat.Option.SPD, True)
        self._change, self._residual = block.createVecs()
        self.pc = PETSc.PC().create(comm=matrix.comm)
        self.pc.setOptionsPrefix(prefix)
        self.pc.setOperators(block)
        self.pc.setType("cholesky")
        # MUMPS is several times slower on lines, but it can follow them across ranks.
        use_cholmod = matrix.comm.size == 1 and PETSc.Sys.hasExternalPackage("suitesparse")
        self.pc.setFactorSolverType("cholmod" if use_cholmod else "mumps")
        self.pc.setFromOptions()
        self.pc.setUp()

    @PETSc.Log.EventDecorator("BiotLineSolve")
    def relax(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Make the residual zero on these lines."""
        self._coupling.mult(x, self._residual)
        self._residual.array_w[:] -= b.array_r[self.rows]
        self.pc.apply(self._residual, self._change)
        x.array_w[self.rows] -= self._change.array_r


@PETSc.Log.EventDecorator("BiotLines")
def line_solves(
    operator: CondensedOperator, stretch: float, limit: int, use_bands: bool, prefix: str
) -> list[ThinLines | LineSolve]:
    """Return the solves on the lines that an operator needs: usually none."""
    layout = operator.layout
    solves: list[ThinLines | LineSolve] = []
    colours = []
    for joining, flux_only in joining_edges(operator, stretch, limit):
        others = joining
        if use_bands:
            thin = ThinLines(operator, joining, flux_only)
            others = joining & ~thin.has_vertex[cell_edges(layout)[0]]
            if layout.comm.allreduce(len(thin.rows) > 0, MPI.LOR):
                solves.append(thin)
        if layout.comm.allreduce(others.any(), MPI.LOR):
            for centres in Lines(layout, others).colours():
                colours.append(layout.star_unknowns(centres, flux_only) & ~operator.fixed)
    if colours:
        matrix = operator.assemble(np.any(colours, axis=0)[layout.dofs].any(axis=1))
        solves += [
            LineSolve(matrix, np.flatnonzero(mask[: layout.owned]), prefix) for mask in colours
        ]
    return solves
