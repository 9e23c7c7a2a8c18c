"""The stress that `equilibrate` keeps, which no later change of stiffness may alter."""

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

from firedrake_biot.model.cells import Facets
from firedrake_biot.model.problem import BiotProblem
from firedrake_biot.model.spaces import Space
from firedrake_biot.simulation.constraints.supports import elastic_forces, elastic_work
from firedrake_biot.simulation.results.local_fields import LocalDisplacement


@dataclass(frozen=True)
class KeptStress:
    """The effective stress of the displacements that were taken out of the state.

    Attributes
    ----------
    displacement
        The sum of those displacements.
    means
        The mean stress of each cell, 3 x 3.
    forces
        The force with which it resists each coefficient of the displacement. The stress varies
        within a cell, so the means would not give exactly that.
    wall_forces
        The force on each facet of the supports that fix no coefficient, which `forces` includes.
    """

    displacement: Function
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
            "datum": self.displacement,
            "kept_stress": self.means,
            "kept_forces": self.forces,
            "kept_wall_forces": self.wall_forces,
        }

    def copy(self) -> "KeptStress":
        """Return one to write to."""
        return KeptStress(*(each.copy(deepcopy=True) for each in self.functions.values()))

    def plus(self, problem: BiotProblem, displaced: Function, forces: np.ndarray) -> "KeptStress":
        """Add the stress of a state with no pressure, which takes some `forces`."""
        kept = self.copy()
        displacement, cells = displaced.subfunctions[0], problem.geometry.cells()
        kept.displacement.dat.data[:] += displacement.dat.data_ro
        strain = LocalDisplacement(cells, displacement).strain()
        kept.means.dat.data[:] += problem.medium.stress(strain, cells.indices)
        kept.forces.dat.data[:] += forces
        for condition in problem.bcs:
            wall = problem.geometry.facets(condition.tags(problem.mesh))
            if (added := elastic_forces(problem, condition, displaced, wall)) is not None:
                kept.wall_forces.dat.data[self._nodes(wall)] += added
        return kept

    def held_by(self, problem: BiotProblem, Z: Space) -> "KeptStress":
        """Take out the forces of any walls that a problem, in a later stage, no longer has."""
        mesh, lost = problem.mesh, self.wall_forces.copy(deepcopy=True)
        for condition in problem.bcs:
            if elastic_work(problem, condition, Z) is not None:
                lost.dat.data[self._nodes(problem.geometry.facets(condition.tags(mesh)))] = 0
        if not mesh.comm.allreduce(lost.dat.data_ro.any(), MPI.LOR):
            return self
        forces, walls = self.forces.copy(deepcopy=True), self.wall_forces.copy(deepcopy=True)
        work = ufl.dot(lost, TestFunction(forces.function_space())) / ufl.FacetArea(mesh)
        forces.dat.data[:] += assemble(work * ufl.ds(degree=1)).dat.data_ro
        walls.dat.data[:] -= lost.dat.data_ro
        return replace(self, forces=forces, wall_forces=walls)

    def wall_force(self, facets: Facets) -> np.ndarray:
        """The sum of `wall_forces` over some facets."""
        return facets.total(self.wall_forces.dat.data_ro[self._nodes(facets)])

    def _nodes(self, facets: Facets) -> np.ndarray:
        return facets.nodes(self.wall_forces.function_space())
