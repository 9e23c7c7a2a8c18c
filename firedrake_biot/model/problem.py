"""A consolidation problem: a mesh, its materials, its conditions and its loads."""

import warnings
from collections.abc import Collection, Iterable, Sequence
from itertools import combinations
from weakref import WeakKeyDictionary

import numpy as np
import ufl
from firedrake import Constant, DirichletBC, Function, FunctionSpace, MeshGeometry
from mpi4py import MPI
from pyadjoint import annotate_tape
from ufl.core.expr import Expr

from firedrake_biot.errors import InputError
from firedrake_biot.mesh.checks import check_mesh
from firedrake_biot.mesh.tags import drawn_for_axisymmetry
from firedrake_biot.model.axisymmetry import Axisymmetry
from firedrake_biot.model.body import Body
from firedrake_biot.model.bores import Bore, Bores
from firedrake_biot.model.cells import largest_at_nodes
from firedrake_biot.model.conditions import FLUID, Condition
from firedrake_biot.model.dirichlet import NodeBC, SealedBC, boundary_nodes
from firedrake_biot.model.drains import Drains
from firedrake_biot.model.edges import EdgedData, has_edges
from firedrake_biot.model.geometry import Geometry
from firedrake_biot.model.medium import Materials
from firedrake_biot.model.mesh_watch import MeshWatch
from firedrake_biot.model.spaces import Space, check_space, facet_nodes
from firedrake_biot.model.tables import tables_in
from firedrake_biot.model.values import (
    Value,
    as_data,
    as_number,
    check_on_mesh,
    expire_halos,
    functions_in,
    is_parameter,
    is_zero,
    off_tape,
    variables,
)
from firedrake_biot.model.wells import Well, WellSource

# The times to which solvers have moved their problems' Constants.
_LEFT_AT: WeakKeyDictionary[Constant, float] = WeakKeyDictionary()


class BiotProblem(Body):
    """Biot's equations on a mesh of triangles (plane strain or axisymmetry) or tetrahedra.

    Parameters
    ----------
    mesh
        Any mesh of triangles or tetrahedra, refined or not.
    material
        A `Material`, or a dict from cell tag to `Material`.
    bcs
        The boundary conditions. A boundary with none is free of traction and sealed.
    source
        The volume of fluid injected into a unit of volume in a unit of time.
    wells
        Each a `Well`, which is a source at a point, or a `Bore`.
    body_force
        The force on a unit of volume, besides its weight.
    gravity
        The acceleration of gravity, a vector. It acts on the solid and on the fluid.
    in_situ_stress
        The effective stress where the displacement is zero: a symmetric tensor, with tension
        positive. In 2D it may be 3 x 3, to give the stress out of the plane.
    time
        A Constant that the solver advances, for loads that depend on time. A solver starts at
        the value that it has now.
    drag
        "adapted" changes Darcy's drag in cells that are flat, in shape or in resistance, so that
        they drain as they should. "plain" keeps the Raviart-Thomas element as it is, for study.
    axisymmetric
        Whether the mesh is half the section of a body of revolution, with the radius as x and the
        axis as y. The axis needs no condition. Forces, rates, flows and volumes are those of the
        whole circle, and tensors are in the order r, z, θ.
    """

    @off_tape
    def __init__(
        self,
        mesh: MeshGeometry,
        material: Materials,
        bcs: Condition | Iterable[Condition] = (),
        *,
        source: Value | None = None,
        wells: Well | Bore | Iterable[Well | Bore] = (),
        body_force: Value | None = None,
        gravity: Value | None = None,
        in_situ_stress: Value | None = None,
        time: Constant | Function | None = None,
        drag: str = "adapted",
        axisymmetric: bool = False,
    ) -> None:
        check_mesh(mesh)
        if drawn_for_axisymmetry(mesh) and not axisymmetric:
            warnings.warn(
                "The mesh's file has axisymmetric elements, but this problem is in plane strain. "
                "For a body of revolution, give axisymmetric=True.",
                stacklevel=2,
            )
        geometry = Axisymmetry(mesh) if axisymmetric else Geometry(mesh)
        super().__init__(geometry, material, gravity, in_situ_stress, drag)
        self.mesh_watch = MeshWatch(mesh)
        self.bcs = tuple(bcs) if isinstance(bcs, Iterable) else (bcs,)
        self._edged: list[EdgedData] = []
        self.source = self._as_integrand("source", source, ())
        self.body_force = self._as_integrand("body_force", body_force, (geometry.dim,))
        self.time = Constant(0.0) if time is None else time
        if not is_parameter(self.time) or self.time.ufl_shape:
            raise InputError(
                f"time is {time!r}. Give a scalar Constant, or a Function in the space 'R', "
                "for the solver to advance."
            )
        self.start_time = float(self.time)
        self.inherits_time = _LEFT_AT.get(self.time) == self.start_time
        self._check_conditions()
        self.wells = tuple(wells) if isinstance(wells, Iterable) else (wells,)
        self.well_source, self.bores = self._place(self.wells)
        drains = [condition for condition in self.bcs if condition.is_interior]
        self.drains = Drains(self, drains) if drains else None
        data = self.expressions()
        self.tables, self._functions = tables_in(data), functions_in(data)
        self.set_time(self.start_time)

    @off_tape
    def set_time(self, time: float, *, after_jump: bool = False) -> None:
        """Bring `time`, the load tables and the wells to a time. `BiotSolver` does so itself.

        A table that jumps at this time takes its earlier value, unless `after_jump`.
        """
        self.set_clock(as_number(time, "time"), after_jump)
        expire_halos(self._functions)
        self.mesh_watch.check()
        self._check_gravity()
        for condition in self.bcs:
            condition.check(self.mesh)
        for part in filter(None, [*self._edged, self.well_source]):
            part.update()
        self.update_outlets()

    def update_outlets(self) -> None:
        """Bring the drains and the bores to the present data and permeability."""
        for part in filter(None, [self.drains, self.bores]):
            part.update()

    def set_clock(self, time: float, after_jump: bool) -> None:
        """The part of `set_time` that cannot fail."""
        self.time.assign(time)
        if time != self.start_time or self.inherits_time:
            _LEFT_AT[self.time] = float(time)
        else:
            _LEFT_AT.pop(self.time, None)
        for table in self.tables:
            table.assign(table.value_at(time, after_jump=after_jump))

    @property
    def injection(self) -> Expr | None:
        """The source and the wells together."""
        source = None if self.source is None else self.medium.in_pores(self.source)
        if self.well_source is None:
            return source
        return self.well_source.field + (0 if source is None else source)

    @property
    def edged(self) -> list[EdgedData]:
        """The data that have edges, those of the conditions too."""
        return [*self._edged, *(each for bc in self.bcs for each in bc.edged.values())]

    @property
    def is_sealed(self) -> bool:
        """Whether no condition lets the pressure drive fluid out."""
        return not any(condition.drains for condition in self.bcs)

    @off_tape
    def before_loading(self, kept: Collection[Condition | Well | Bore]) -> "BiotProblem":
        """Return the problem with its supports at rest, and of its loads only those in `kept`."""
        loads = [*(condition for condition in self.bcs if condition.is_load), *self.wells]
        for load in kept:
            if load not in loads:
                raise InputError(
                    f"{load!r} is not one of the problem's loads. Give the same objects as the "
                    f"problem has, from {loads}."
                )
        conditions = []
        for condition in self.bcs:
            if FLUID in condition.governs or condition in kept:
                conditions.append(condition)
            elif not condition.is_load:
                conditions.append(condition.at_rest(self.mesh))
        wells = tuple(well for well in self.wells if well in kept)
        well_source, bores = self._place(wells)
        return self._copy_with(
            bcs=tuple(conditions), source=None, wells=wells, bores=bores, well_source=well_source
        )

    def require_plain_conditions(self) -> None:
        """Raise an error if a stock solver, with `bilinear_form`, would miss a part of this."""
        if self.geometry.is_axisymmetric:
            raise InputError(
                "The problem is axisymmetric, which bilinear_form is not. Solve it with BiotSolver."
            )
        if self.medium.laws is not None:
            raise InputError("The problem has a nonlinear material. Solve it with BiotSolver.")
        bores = [] if self.bores is None else self.bores.completions
        for part in [*(each for each in self.bcs if each.needs_solver), *bores]:
            raise InputError(
                f"{part!r} changes the operator, which bilinear_form cannot know. Solve the "
                "problem with BiotSolver, or leave it out and add its term to the form."
            )

    def require_plain_tape(self, loads: Sequence[ufl.Form]) -> None:
        """Raise an error if a stock solver's tape would miss what some loads follow."""
        if not annotate_tape():
            return
        in_loads = variables(each.integrand() for load in loads for each in load.integrals())
        hidden = {
            "The rate of a Well": [each for well in self.wells for each in well.expressions()],
            "A load with an edge inside a cell or a facet": [
                each.value for each in self.edged if each.cuts_anywhere
            ],
            "The weight of the fluid on a wall": [
                value for value, copy in self.medium.copies.items() if copy in in_loads
            ],
            "A prescribed displacement or flux": [
                each
                for bc in self.bcs
                if not (bc.is_load or bc.drains)
                for each in bc.expressions(self.mesh)
            ],
        }
        for name, data in hidden.items():
            if functions_in(data):
                raise InputError(
                    f"{name} holds a Function, which a stock solver's tape cannot follow. Use "
                    "BiotSolver, give a number or a Constant, or turn annotation off."
                )
        if self.tables or self.time in variables(self.expressions()):
            raise InputError(
                "The problem follows the time, which a stock solver's tape would not replay. Use "
                "BiotSolver, assign to a Function in the space 'R', or turn annotation off."
            )

    def _place(self, wells: Sequence[Well | Bore]) -> tuple[WellSource | None, Bores | None]:
        for well in wells:
            if not isinstance(well, Well | Bore):
                raise InputError(
                    f"wells holds {well!r}. Give each as Well(rate, position), or as a Bore."
                )
        points = [well for well in wells if isinstance(well, Well)]
        bores = [well for well in wells if isinstance(well, Bore)]
        return WellSource(self.medium, points) if points else None, Bores(
            self, bores
        ) if bores else None

    def expressions(self) -> list[Expr]:
        """Every expression that may depend on time."""
        loads = (self.source, self.body_force, self.gravity, self.in_situ_stress)
        return [
            *(load for load in loads if load is not None),
            *(each for well in self.wells for each in well.expressions()),
            *(each for condition in self.bcs for each in condition.expressions(self.mesh)),
            *self.medium.expressions(),
            *(() if self.medium.laws is None else self.medium.laws.expressions()),
        ]

    def _check_conditions(self) -> None:
        for condition in self.bcs:
            if not isinstance(condition, Condition):
                raise InputError(
                    f"bcs holds {condition!r}, which is not a condition of this package. "
                    "Use Displacement, Roller, Traction, Pressure, Flux and their kin."
                )
            for expression in condition.expressions(self.mesh):
                check_on_mesh(expression, f"A value of {type(condition).__name__}", self.mesh)
            self._check_effect(condition)
        W = FunctionSpace(self.mesh, "RT", 1)
        facets = [boundary_nodes(W, condition.tags(self.mesh)) for condition in self.bcs]
        for (first, here), (second, there) in combinations(zip(self.bcs, facets, strict=True), 2):
            contested = sorted(first.governs & second.governs)
            if contested and self.mesh.comm.allreduce(np.isin(here, there).any(), MPI.LOR):
                raise InputError(
                    f"{first!r} and {second!r} both govern {contested[0]} on the same facets. "
                    "Keep one of them, or give them separate boundaries."
                )

    def _check_effect(self, condition: Condition) -> None:
        """Refuse a condition that lies wholly where it can do nothing."""
        acts = condition.drains or condition.moves_as_one or not is_zero(condition.value)
        if not (acts and (self.geometry.is_axisymmetric or self.medium.has_solid)):
            return
        tags = condition.tags(self.mesh)
        if not (facets := self.geometry.facets(tags)).total(facets.areas):
            raise InputError(
                f"{condition!r} lies on the axis, which has no area and needs no condition. Leave "
                "it out. For a well or a drain, use a Well, or start the mesh at its radius."
            )
        if FLUID in condition.governs and not (wet := self.wet_facets(tags)).total(wet.areas):
            raise InputError(
                f"{condition!r} lies on a solid with no pores, through which nothing flows. Leave "
                "it out. For water that presses on the solid, use a NormalTraction."
            )

    def _as_integrand(self, name: str, value: Value | None, shape: tuple[int, ...]) -> Expr | None:
        """A load on the cells, which keeps its total and its moment even if it jumps in one."""
        if value is None:
            return None
        load = as_data(value, name, shape)
        check_on_mesh(load, name, self.mesh)
        if not has_edges(load):
            return load
        self._edged.append(EdgedData(load, f"The {name}", self.mesh, None, degree=1))
        return self._edged[-1].integrand


def dirichlet_bcs(Z: Space, problem: BiotProblem) -> list[DirichletBC]:
    """Return the strong conditions of a problem, with no flow where it gives no condition."""
    check_space(Z, problem.mesh)
    problem.require_plain_conditions()
    return strong_conditions(Z, problem)


def strong_conditions(Z: Space, problem: BiotProblem) -> list[DirichletBC]:
    """The conditions that go with `StepForm`, but for those of rigid plates."""
    open_tags: list[int | str] = []
    for condition in problem.bcs:
        if FLUID in condition.governs:
            tags = condition.tags(problem.mesh)
            open_tags += [tags] if isinstance(tags, str) else tags
    strong = [bc for condition in problem.bcs for bc in condition.dirichlet_bcs(Z)]
    sealed = SealedBC(Z.sub(1), 0, tuple(open_tags))
    bcs = [*problem.geometry.adapted_bcs(strong), sealed, *problem.geometry.own_bcs(Z)]
    if problem.medium.has_solid:
        W = FunctionSpace(problem.mesh, "RT", 1)
        faces = largest_at_nodes(W, facet_nodes(W)[~problem.medium.is_porous], 1)
        bcs.append(NodeBC(Z.sub(1), 0, np.flatnonzero(faces > 0)))
    return bcs
