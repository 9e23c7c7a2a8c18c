"""How nonlinear materials answer a state, as an excess over their linear stand-ins.

The forms and the kernels stay linear. A stand-in has the true permeability and viscosity, and the
slope of the true fluid content. Its moduli are those of the start of the step: they give the
stiffness of whatever strain varies within a cell, and the law gives the stress of the mean strain.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import ufl
from firedrake import (
    Function,
    FunctionSpace,
    MeshGeometry,
    TestFunction,
    TrialFunction,
    VectorFunctionSpace,
    assemble,
)
from firedrake.petsc import PETSc
from mpi4py import MPI

from firedrake_biot.errors import InputError
from firedrake_biot.model.cells import in_3d
from firedrake_biot.model.law import VOIGT, VOIGT_INDEX, Moduli, isotropic_stiffness, voigt_strain
from firedrake_biot.model.nonlinear import PAST, PRESSURE, Inputs, NonlinearLaws, Region
from firedrake_biot.model.problem import BiotProblem
from firedrake_biot.model.values import ChangeDetector
from firedrake_biot.simulation.results.kept_stress import KeptStress
from firedrake_biot.simulation.results.local_fields import Excess

_BY_SHEAR, _BY_LAME = isotropic_stiffness(Moduli(1.0, 0.0)), isotropic_stiffness(Moduli(0.0, 1.0))
LEAST_SHEAR = 1e-4  # of the nominal shear modulus, for a stand-in


@dataclass(frozen=True)
class Memory:
    """What nonlinear solids remember from one step to the next.

    Attributes
    ----------
    cells
        A record of `PAST` in each cell.
    forces
        What makes up, at each coefficient of the displacement, for the changes in the stand-ins'
        moduli. With it those moduli bear only on the step that they belong to.
    """

    cells: Function
    forces: Function

    @classmethod
    def blank(cls, mesh: MeshGeometry) -> "Memory":
        """Return that of a solid that has never moved."""
        records = VectorFunctionSpace(mesh, "DG", 0, dim=PAST.itemsize // 8)
        return cls(Function(records), Function(FunctionSpace(mesh, "BR", 1)))

    def copy(self) -> "Memory":
        """Return one to write to."""
        return Memory(self.cells.copy(deepcopy=True), self.forces.copy(deepcopy=True))

    @property
    def past(self) -> np.ndarray:
        """The records of the owned cells."""
        return self.cells.dat.data.reshape(-1).view(PAST)

    @property
    def functions(self) -> dict[str, Function]:
        """The attributes, by their names in a checkpoint."""
        return {"law_memory": self.cells, "law_forces": self.forces}


class Response:
    """The nonlinear laws of a problem, with one solver's memory. Every method is collective.

    Attributes
    ----------
    kept_stress
        The `means` of a `KeptStress`.
    strains
        The entries of the strain that the laws need and that the geometry has.
    inputs, excess
        Those of the state last followed.
    """

    def __init__(self, problem: BiotProblem, laws: NonlinearLaws) -> None:
        self._problem, self.laws, self.cells = problem, laws, problem.geometry.cells()
        self.memory, self.is_equilibrating = Memory.blank(problem.mesh), False
        self.kept_stress: Function | None = None
        self.solids = laws.having("stress")
        entries = [0, 1, 5] if problem.geometry.strain_size == 2 else list(range(6))
        is_strained = any(each.follows_strain for each in laws.regions)
        self.strains = entries if is_strained or laws.having("fluid_content") else []
        data = [] if problem.in_situ_stress is None else [problem.in_situ_stress]
        self._data = ChangeDetector([*data, *laws.expressions()], problem.mesh.comm)
        self._started_from: tuple[object, object] | None = None

    def follow(self, unknowns: Function) -> None:
        """Evaluate the laws for a state, and bring the medium, the drains and the bores to it."""
        self._follow_start()
        state = self.cell_states(unknowns)
        self.inputs = Inputs(state, self.memory.past, self._start, not self.is_equilibrating)
        self._values = dict(self.laws.values(self.inputs))
        for region, values in self._values.items():
            for name in region.fields.keys() & values.keys():
                region.show(name, values[name])
            if "storage" in values:
                with np.errstate(divide="ignore"):
                    region.show("biot_modulus", 1 / (values["storage"] + 0.0))
        self._show_moduli(self._start_moduli)
        self._problem.medium.arrays()
        self._problem.update_outlets()

        stress, content = np.zeros((len(state), 6)), np.zeros(len(state))
        for region, values in self._values.items():
            cells = region.cells
            if "stress" in values:
                stress[cells] = values["stress"] - self.linear_stress(region, state[cells, :6])
            if "fluid_content" in values:
                linear = (self.content_slopes(region) * state[cells]).sum(axis=1)
                content[cells] = values["fluid_content"] - linear
        self.excess = Excess(stress, content)

    def cell_states(self, unknowns: Function) -> np.ndarray:
        """The mean strain and the pressure of each cell. The strain is zero if no law needs it."""
        states = np.zeros((len(self.cells.indices), 7))
        states[:, PRESSURE] = unknowns.dat[2].data_ro
        if self.strains:
            displacement, integrals = self._straining.createVecs()
            displacement.array_w[:] = unknowns.dat[0].data_ro
            self._straining.mult(displacement, integrals)
            integrals = integrals.array_r.reshape(-1, len(self.strains))
            states[:, self.strains] = integrals / self.cells.volumes[:, None]
        return states

    def forces(self, stress: np.ndarray) -> np.ndarray:
        """The owned forces with which a stress in each cell, in Voigt's order, resists."""
        forces, stresses = self._straining.createVecs()
        stresses.array_w[:] = stress[:, self.strains].ravel()
        self._straining.multTranspose(stresses, forces)
        return forces.array_r.copy()

    def excess_forces(self) -> np.ndarray:
        """The owned forces of the solids, beyond those of their stand-ins."""
        forces = self.memory.forces.dat.data_ro
        return forces + self.forces(self.excess.stress) if self.solids else forces

    def linear_stress(self, region: Region, strain: np.ndarray) -> np.ndarray:
        """The stress of a stand-in, for strains whose first index is the cell and last Voigt's."""
        shear, lame = (
            each.reshape(-1, *[1] * (strain.ndim - 1)) for each in self._start_moduli[region]
        )
        return shear * (strain @ _BY_SHEAR) + lame * (strain @ _BY_LAME)

    def content_slopes(self, region: Region) -> np.ndarray:
        """The slopes of a stand-in's fluid content, along each entry of the state."""
        medium = self._problem.medium
        alpha = _voigt(medium.biot_tensors(region.cells))
        return np.column_stack([alpha, medium.arrays().storage[region.cells]])

    def rounding_scale(self) -> float:
        """The root of the energy of the whole stress in the solids, which the laws round."""
        energy = 0.0
        for region in self.solids:
            stress = self._start[region.cells] + self._values[region]["stress"]
            weights = self.cells.volumes[region.cells] / self._start_moduli[region].shear
            energy += weights @ (stress**2).sum(axis=1)
        return self._problem.mesh.comm.allreduce(energy) ** 0.5

    def check_start(self) -> None:
        """Raise an error if a law cannot start from the stress that there is."""
        self._follow_start()
        for region in self.solids:
            largest = (-self._start[region.cells, :3].mean(axis=1)).max(initial=-np.inf)
            largest = self._problem.mesh.comm.allreduce(largest, MPI.MAX)
            if largest > -np.inf and (fault := region.law.start_fault(largest)):
                raise InputError(fault)

    def advanced(self) -> Memory:
        """The memory with the state last followed as its past."""
        memory = self.memory.copy()
        past = memory.past
        for region in self.solids:
            cells, values = region.cells, self._values[region]
            past["strain"][cells] = self.inputs.state[cells, :6]
            past["own_stress"][cells], past["memory"][cells] = values["stress"], values["memory"]
        return memory

    @contextmanager
    def equilibrating(self) -> Iterator[None]:
        """Let a solve start from no stress, and find a strain that will count as zero."""
        self.is_equilibrating = True
        try:
            yield
        finally:
            self.is_equilibrating = False

    def hand_over(self, kept: KeptStress) -> None:
        """Add the excess to a stress that has the stand-ins' own, and count strain from here."""
        kept.means.dat.data[:] += self.excess.stress[:, VOIGT_INDEX]
        kept.forces.dat.data[:] += self.excess_forces()
        self.memory = self.memory.copy()
        past = self.memory.past
        past["kept_strain"] += past["strain"]
        past["strain"], past["own_stress"], past["is_kept"] = 0, 0, 1
        self.memory.forces.zero()

    @contextmanager
    def tangent_moduli(self) -> Iterator[None]:
        """Give the stand-ins the stiffness of the state last followed, for a preconditioner."""
        self._show_moduli(self._moduli_at(self.inputs))
        try:
            yield
        finally:
            self._show_moduli(self._start_moduli)

    def _follow_start(self) -> None:
        """Find the stress at zero strain and the stand-ins' moduli, if their data have changed."""
        sources = self.memory, self.kept_stress
        is_same = self._started_from is not None and all(
            new is old for new, old in zip(sources, self._started_from, strict=True)
        )
        if not self._data.changed() and is_same:
            return
        self._started_from = None
        problem, past = self._problem, self.memory.past
        start = np.zeros((len(past), 3, 3))
        if self.kept_stress is not None:
            start += self.kept_stress.dat.data_ro
        if problem.in_situ_stress is not None:
            start += in_3d(problem.medium.cell_values(problem.in_situ_stress)[: len(past)])
        self._start = _voigt(start)
        resting = np.column_stack([past["strain"], np.zeros(len(past))])
        self._start_moduli = self._moduli_at(Inputs(resting, past, self._start, True))
        self._started_from = sources

    def _moduli_at(self, inputs: Inputs) -> dict[Region, Moduli]:
        """The isotropic moduli nearest to each solid's tangent, within what a solver can take."""
        size, moduli = self._problem.geometry.strain_size, {}
        for region, values, slopes in self.laws.slopes(inputs, self.strains, ["stress"]):
            shear, lame = nearest_moduli(slopes["stress"][:, :, self.strains], size)
            shear = np.maximum(shear, LEAST_SHEAR * values["shear_modulus"])
            moduli[region] = Moduli(shear, lame.clip(-0.6 * shear, 1e8 * shear))
        return moduli

    @staticmethod
    def _show_moduli(moduli: dict[Region, Moduli]) -> None:
        for region, (shear, lame) in moduli.items():
            ratio = lame / (2 * (lame + shear))
            region.show("poisson_ratio", ratio)
            region.show("youngs_modulus", 2 * shear * (1 + ratio))

    @cached_property
    def _straining(self) -> PETSc.Mat:
        """The matrix from a displacement to the integrals of its `strains` over each cell."""
        mesh, geometry = self._problem.mesh, self._problem.geometry
        strain = voigt_strain(geometry.strain(TrialFunction(FunctionSpace(mesh, "BR", 1))))
        test = TestFunction(VectorFunctionSpace(mesh, "DG", 0, dim=len(self.strains)))
        tested = ufl.dot(ufl.as_vector([strain[k] for k in self.strains]), test)
        form = geometry.weighted(tested * ufl.dx(domain=mesh, degree=2))
        return assemble(form, mat_type="aij").petscmat


def nearest_moduli(tangent: np.ndarray, size: int) -> Moduli:
    """The isotropic part of each cell's stiffness, whose first `size` strains are normal ones."""
    diagonal = np.einsum("ckk->ck", tangent)
    swelling = tangent[:, :size, :size].sum(axis=(1, 2))
    trace = diagonal[:, :size].sum(axis=1) + 2 * diagonal[:, size:].sum(axis=1)
    shear = (trace - swelling / size) / (size**2 + size - 2)
    return Moduli(shear, (swelling - 2 * size * shear) / size**2)


def _voigt(tensors: np.ndarray) -> np.ndarray:
    return np.column_stack([tensors[:, i, j] for i, j in VOIGT])
