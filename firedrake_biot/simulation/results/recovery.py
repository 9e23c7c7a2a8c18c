"""Fields of second order, from fits to the vertices' displacements and the cells' means.

Every method is collective.
"""

from functools import cached_property

import numpy as np
from firedrake import Function, MeshGeometry

from firedrake_biot.mesh.arrays import corner_space
from firedrake_biot.model.cells import in_3d
from firedrake_biot.model.law import VOIGT, VOIGT_INDEX, Coefficients, Moduli, isotropic_stiffness
from firedrake_biot.model.location import Location
from firedrake_biot.model.problem import BiotProblem
from firedrake_biot.model.values import ChangeDetector
from firedrake_biot.simulation.results.jumps import jumps
from firedrake_biot.simulation.results.kept_stress import KeptStress
from firedrake_biot.simulation.results.local_fields import LocalDisplacement, LocalFields
from firedrake_biot.simulation.results.neighbourhood import Directory, Neighbourhood
from firedrake_biot.simulation.results.stencils import RINGS, Fit, Stencils, applied

_STIFF = 4.0  # a mode of strain that is this much stiffer than the softest starts to lock
_MOST_PLANS = 200
_ROWS, _COLUMNS = np.array(VOIGT).T
_KELVIN = np.sqrt([1, 1, 1, 2, 2, 2])  # makes a tensor in Voigt's order a vector of equal length


class Plan:
    """What a recovery in some cells needs of the mesh.

    Attributes
    ----------
    cells
        Those whose fields this rank must supply.
    """

    def __init__(
        self, problem: BiotProblem, directory: Directory, cuts: np.ndarray, seeds: np.ndarray
    ) -> None:
        around = Neighbourhood(directory, seeds, RINGS)
        self.cells, self.gather = problem.geometry.cells(around.owned), around.gather
        facets = np.where(cuts[around.owned], -1, directory.facets[around.owned])
        tables = self.cells.corners, directory.vertices[around.owned], facets
        corners, vertices, facets = map(self.gather, tables)
        self.stencils = Stencils(corners, vertices, facets, around.seeds)


class Plans:
    """The plans of a problem. They last until its mesh or its jumps move."""

    def __init__(self, problem: BiotProblem) -> None:
        self._problem, mesh = problem, problem.mesh
        self._directory = Directory(mesh)
        self._moved = ChangeDetector([mesh.coordinates], mesh.comm)
        stresses = [] if problem.in_situ_stress is None else [problem.in_situ_stress]
        self._stressed = ChangeDetector(stresses, mesh.comm)
        self._material: Coefficients | None = None
        self._plans: dict[bytes | None, Plan] = {}
        self.cuts = np.empty(0, dtype=bool)

    def get(self, location: Location | None = None) -> Plan:
        """The plan for all cells, or for those that hold a point."""
        self._follow()
        key, mesh = None if location is None else location.point.tobytes(), self._problem.mesh
        if key not in self._plans:
            if len(self._plans) > _MOST_PLANS:  # the newest goes, so a long list keeps the rest
                self._plans.popitem()
            seeds = np.arange(mesh.cell_set.size) if location is None else location.cells.indices
            self._plans[key] = Plan(self._problem, self._directory, self.cuts, seeds)
        return self._plans[key]

    def _follow(self) -> None:
        material = self._problem.medium.arrays()
        if self._stressed.changed() or material is not self._material:
            self._material, plans, self._plans = None, self._plans, {}
            cuts = jumps(self._problem)
            have_changed = self._problem.mesh.comm.allreduce(not np.array_equal(cuts, self.cuts))
            if not (self._moved.changed() or have_changed):
                self._plans = plans
            self._material, self.cuts = material, cuts


class Recovered:
    """The fields of a state at the corners of a plan's seeds, by cell and vertex.

    Each is a fit to the cells' means. The vertices know the strain better than those do, so the
    strain and the stresses then gain the difference between the two fits.

    Parameters
    ----------
    local
        The fields in the plan's cells.
    is_linear
        Whether the solid of each of those is linear.
    """

    def __init__(
        self,
        problem: BiotProblem,
        plan: Plan,
        local: LocalFields,
        displacement: Function,
        pressure: Function,
        kept: KeptStress | None,
        is_linear: np.ndarray,
    ) -> None:
        self._problem, self._local, self._cells = problem, local, plan.cells
        self._gather, self._stencils = plan.gather, plan.stencils
        self._displacement, self._pressure = displacement, pressure
        self._kept, self._is_linear = kept, is_linear
        self._fits = plan.stencils.best, plan.stencils.rough

    @property
    def is_alone(self) -> np.ndarray:
        """Whether each seed has too few cells around it for a fit."""
        return self._stencils.is_alone[self._stencils.nodes].all(axis=1)

    def pressure(self) -> np.ndarray:
        """The pressure."""
        return self._recover(self._pressure.dat.data_ro[self._cells.indices])

    def darcy_velocity(self) -> np.ndarray:
        """The Darcy velocity."""
        velocity = self._recover(self._local.velocity)
        if self._problem.geometry.is_axisymmetric:
            velocity[self._stencils.on_axis[self._stencils.nodes], 0] = 0
        return velocity

    def strain(self) -> np.ndarray:
        """The strain, 3 x 3."""
        gains = [self._unlocked(each) for each in self._misfits]
        strain = self._recover(self._strain, gains)
        # Limits on each entry would spoil a trace that is far smaller than they are.
        dilation = self._recover(self._strain[:, :3].sum(1), [each[:, :3].sum(1) for each in gains])
        size = self._problem.geometry.strain_size
        strain[..., :size] += (dilation - strain[..., :3].sum(axis=2))[..., None] / size
        return strain[..., VOIGT_INDEX]

    def effective_stress(self) -> np.ndarray:
        """The effective stress, 3 x 3."""
        stress = _entries(self._local.effective_stress())
        return self._recover(stress, self._stress_gains)[..., VOIGT_INDEX]

    def total_stress(self) -> np.ndarray:
        """The total stress, 3 x 3."""
        stress = _entries(self._local.total_stress(self._pressure))
        return self._recover(stress, self._stress_gains)[..., VOIGT_INDEX]

    def functions(self) -> dict[str, Function]:
        """All the fields by name, if all cells are seeds."""
        names = "pressure", "darcy_velocity", "strain", "effective_stress", "total_stress"
        mesh = self._problem.mesh
        return {name: corner_function(mesh, getattr(self, name)(), name) for name in names}

    def _recover(self, means: np.ndarray, gains: list[np.ndarray] | None = None) -> np.ndarray:
        means = self._gather(means)
        values = [applied(each.value, means) for each in self._fits]
        if gains is not None:
            values = [value + gain for value, gain in zip(values, gains, strict=True)]
        return self._stencils.limited(means, *values)[self._stencils.nodes]

    @cached_property
    def _strain(self) -> np.ndarray:
        return _entries(self._local.displacement.strain())

    @cached_property
    def _misfits(self) -> list[np.ndarray]:
        return self._misfits_of(self._displacement, self._strain)

    def _misfits_of(self, displacement: Function, strain: np.ndarray) -> list[np.ndarray]:
        """For each fit, the strain by the vertices less that by the cells."""
        stencils, nodes = self._stencils, self._cells.vertex_nodes(displacement.function_space())
        at_corners = self._gather(displacement.dat.data_ro_with_halos[nodes])
        at_vertices, strain = stencils.at_vertices(at_corners), self._gather(strain)

        def misfit(fit: Fit) -> np.ndarray:
            gradient = in_3d(np.stack([each @ at_vertices for each in fit.slopes], axis=2))
            if self._problem.geometry.is_axisymmetric:
                gradient[:, 2, 2] = stencils.over_radius(at_vertices[:, 0], gradient[:, 0, 0])
            return _entries(gradient + gradient.swapaxes(1, 2)) / 2 - fit.value @ strain

        return [misfit(each) for each in self._fits]

    @cached_property
    def _stress_gains(self) -> list[np.ndarray]:
        misfits = self._misfits
        if self._kept is not None:
            strain = LocalDisplacement(self._cells, self._kept.displacement).strain()
            kept = self._kept.means.dat.data_ro[self._cells.indices]
            # Its displacement says nothing of the kept stress where the stiffness has changed.
            change = self._problem.medium.stress(strain, self._cells.indices) - kept
            is_same = self._in_all(abs(change).sum((1, 2)) <= 1e-8 * abs(kept).sum((1, 2)))
            added = self._misfits_of(self._kept.displacement, _entries(strain))
            misfits = [own + is_same * each for own, each in zip(misfits, added, strict=True)]
        stiffness = self._stiffness * _KELVIN**2
        is_linear = self._in_all(self._is_linear)
        return [is_linear * np.einsum("nkl,nl->nk", stiffness, self._unlocked(m)) for m in misfits]

    def _in_all(self, holds: np.ndarray) -> np.ndarray:
        """Whether something holds in all the cells at each node, as a column."""
        return self._stencils.mean(self._gather(~holds).astype(float))[:, None] == 0

    @cached_property
    def _stiffness(self) -> np.ndarray:
        """The matrix of the solid at each node, as `Law.voigt_matrix` has it."""
        medium, indices = self._problem.medium, self._cells.indices
        material = medium.arrays()
        if medium.stiffness is not None:
            return self._stencils.mean(self._gather(medium.stiffness_values[indices]))
        moduli = np.column_stack([material.shear[indices], material.lame[indices]])
        units = np.array([isotropic_stiffness(Moduli(*unit)) for unit in np.eye(2)])
        return np.tensordot(self._stencils.mean(self._gather(moduli)), units, 1)

    @cached_property
    def _modes(self) -> tuple[list[int], np.ndarray, np.ndarray]:
        """The entries that a strain has, and the modes of the stiffness with their stiffness."""
        geometry = self._problem.geometry
        entries = list(range(6)) if geometry.dim == 3 else [*range(geometry.strain_size), 5]
        stiffness = self._stiffness * np.outer(_KELVIN, _KELVIN)
        return entries, *np.linalg.eigh(stiffness[:, entries][:, :, entries])

    def _unlocked(self, strain: np.ndarray) -> np.ndarray:
        """Take out the stiff modes, such as the dilation at a Poisson's ratio near a half.

        The vertices' error in those would swamp the stress. The cells' means have none such.
        """
        entries, moduli, modes = self._modes
        parts = np.einsum("nk,nkm->nm", (strain * _KELVIN)[:, entries], modes)
        parts *= np.minimum(_STIFF * moduli[:, :1] / moduli, 1) ** 2
        unlocked = np.zeros_like(strain)
        unlocked[:, entries] = np.einsum("nkm,nm->nk", modes, parts)
        return unlocked / _KELVIN


def corner_function(mesh: MeshGeometry, values: np.ndarray, name: str) -> Function:
    """Return a DG1 Function with given values at the vertices of each owned cell."""
    space = corner_space(mesh, values.shape[2:])
    function = Function(space, name=name)
    function.dat.data_wo[space.cell_node_list[: len(values)]] = values
    return function


def _entries(tensors: np.ndarray) -> np.ndarray:
    return tensors[:, _ROWS, _COLUMNS]
