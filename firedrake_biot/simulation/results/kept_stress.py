"""The stress that `equilibrate` keeps, which no later change of stiffness may alter."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import ufl
from firedrake import (
    Function,
    FunctionSpace,
    MeshGeometry,
    TensorFunctionSpace,
    TestFunction,
    VectorFunctionSpace,
    assemble,
)
from mpi4py import MPI

from firedrake_biot.model.cells import Cells, Facets
from firedrake_biot.model.conditions import Condition
from firedrake_biot.model.problem import BiotProblem
from firedrake_biot.model.values import variables
from firedrake_biot.simulation.results.local_fields import LocalDisplacement


@dataclass(frozen=True)
class KeptStress:
    """The effective stress of the displacements that were taken out of the state.

    Attributes
    ----------
    datum
        The sum of those displacements.
    means
        The mean stress of each cell, 3 x 3.
    forces
        The force with which it resists each coefficient of the displacement. The stress varies
        within a cell, so the means would not give exactly that.
    wall_forces
        The force on each facet of the supports that fix no coefficient, which `forces` includes.
    """

    datum: Function
    means: Function
    forces: Function
    wall_forces: Function

    @classmethod
    def zero(cls, mesh: MeshGeometry) -> "KeptStress":
        """Return no stress at all."""
        V, tensors = FunctionSpace(mesh, "BR", 1), TensorFunctionSpace(mesh, "DG", 0, shape=(3, 3))
        return cls(*map(Function, [V, tensors, V, VectorFunctionSpace(mesh, "HDiv Trace", 0)]))

    @property
    def functions(self) -> dict[str, Function]:
        """The attributes, by their names in a checkpoint."""
        return {
            "datum": self.datum,
            "kept_stress": self.means,
            "kept_forces": self.forces,
            "kept_wall_forces": self.wall_forces,
        }

    def plus(
        self, problem: BiotProblem, displacement: Function, forces: np.ndarray
    ) -> "KeptStress":
        """Add what a displacement, which takes some `forces`, gives with the present stiffness."""
        mesh, total = problem.mesh, [each.copy(deepcopy=True) for each in self.functions.values()]
        kept = KeptStress(*total)
        kept.datum.dat.data[:] += displacement.dat.data_ro
        local = LocalDisplacement(Cells(mesh), displacement)
        kept.means.dat.data[:] += local.stress(problem.medium.arrays())
        kept.forces.dat.data[:] += forces
        for wall, traction in _walls(problem, displacement):
            facets = Facets(mesh, wall.tags(mesh))
            added = facets.integrals(traction, wall.measure(mesh))
            kept.wall_forces.dat.data[facets.nodes(kept.wall_forces)] += added
        return kept

    def held_by(self, problem: BiotProblem) -> "KeptStress":
        """Take out the forces of any walls that a problem, in a later stage, no longer has."""
        mesh, lost = problem.mesh, self.wall_forces.copy(deepcopy=True)
        for wall, _ in _walls(problem, self.datum):
            lost.dat.data[Facets(mesh, wall.tags(mesh)).nodes(lost)] = 0
        if not mesh.comm.allreduce(lost.dat.data_ro.any(), MPI.LOR):
            return self
        forces, walls = self.forces.copy(deepcopy=True), self.wall_forces.copy(deepcopy=True)
        work = ufl.dot(lost, TestFunction(forces.function_space())) / ufl.FacetArea(mesh)
        forces.dat.data[:] += assemble(work * ufl.ds(degree=1)).dat.data_ro
        walls.dat.data[:] -= lost.dat.data_ro
        return replace(self, forces=forces, wall_forces=walls)

    def wall_force(self, facets: Facets) -> np.ndarray:
        """The sum of `wall_forces` over some facets."""
        return facets.total(self.wall_forces.dat.data_ro[facets.nodes(self.wall_forces)])


def _walls(
    problem: BiotProblem, displacement: Function
) -> Iterator[tuple[Condition, ufl.core.expr.Expr]]:
    """The conditions whose traction follows the displacement, with the part of it that does."""
    for condition in problem.bcs:
        traction = condition.traction(problem, displacement)
        if traction is not None and displacement in variables([traction]):
            at_rest = condition.traction(problem)
            yield condition, traction if at_rest is None else traction - at_rest
