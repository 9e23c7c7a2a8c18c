"""A consolidation problem: a mesh, its materials, its conditions and its loads."""

from collections.abc import Collection, Iterable
from copy import copy
from itertools import combinations
from weakref import WeakKeyDictionary

import numpy as np
import ufl
from firedrake import Constant, DirichletBC, Function, FunctionSpace, MeshGeometry
from mpi4py import MPI
from ufl.core.expr import Expr

from firedrake_biot.errors import InputError, check_choice
from firedrake_biot.mesh.checks import check_mesh
from firedrake_biot.model.conditions import FLUID, Condition, Drain
from firedrake_biot.model.dirichlet import SealedBC, boundary_nodes
from firedrake_biot.model.drag import DRAGS, CellDrag, centroid_offset
from firedrake_biot.model.drains import Drains
from firedrake_biot.model.edges import EdgedData, has_edges
from firedrake_biot.model.medium import Materials, Medium
from firedrake_biot.model.mesh_watch import MeshWatch
from firedrake_biot.model.spaces import Space, check_space
from firedrake_biot.model.tables import tables_in
from firedrake_biot.model.values import (
    FixedAttributes,
    Value,
    as_data,
    as_expression,
    as_number,
    as_numbers,
    expire_halos,
    functions_in,
    is_parameter,
)
from firedrake_biot.model.wells import Well, WellSource

# The times to which solvers have moved their problems' Constants.
_LEFT_AT: WeakKeyDictionary[Constant, float] = WeakKeyDictionary()


class BiotProblem(FixedAttributes):
    """Biot's equations on a mesh of triangles (plane strain) or tetrahedra.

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
        Sources at points, each a `Well`.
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
    """

    wells: tuple[Well, ...]

    def __init__(
        self,
        mesh: MeshGeometry,
        material: Materials,
        bcs: Condition | Iterable[Condition] = (),
        *,
        source: Value | None = None,
        wells: Well | Iterable[Well] = (),
        body_force: Value | None = None,
        gravity: Value | None = None,
        in_situ_stress: Value | None = None,
        time: Constant | Function | None = None,
        drag: str = "adapted",
    ) -> None:
        check_mesh(mesh)
        check_choice("drag", drag, DRAGS)
        vector = (mesh.geometric_dimension,)
        self.mesh, self.material, self.drag = mesh, material, drag
        self._watch = MeshWatch(mesh)
        self.medium = Medium(mesh, material)
        self.cell_drag = CellDrag(self.medium, drag)
        self.bcs = tuple(bcs) if isinstance(bcs, Iterable) else (bcs,)
        self._edged: list[EdgedData] = []
        self.source = self._as_integrand("source", source, ())
        self.body_force = self._as_integrand("body_force", body_force, vector)
        self.gravity = self._as_load("gravity", gravity, vector)
        self.in_situ_stress = None if in_situ_stress is None else self._as_stress(in_situ_stress)
        self.time = Constant(0.0) if time is None else time
        if not is_parameter(self.time) or self.time.ufl_shape:
            raise InputError(
                f"time is {time!r}. Give a scalar Constant, or a Function in the space 'R', "
                "for the solver to advance."
            )
        self.start_time = float(self.time)
        self.inherits_time = _LEFT_AT.get(self.time) == self.start_time
        self._check_conditions()
        self._check_density()
        self._place_wells(tuple(wells) if isinstance(wells, Iterable) else (wells,))
        drains = [condition for condition in self.bcs if isinstance(condition, Drain)]
        self.drains = Drains(self, drains) if drains else None
        data = self._data()
        self.tables, self._functions = tables_in(data), functions_in(data)
        self.set_time(self.start_time)

    def set_time(self, time: float, *, after_jump: bool = False) -> None:
        """Bring `time`, the load tables and the wells to a time. `BiotSolver` does so itself.

        A table that jumps at this time takes its earlier value, unless `after_jump`.
        """
        self.set_clock(as_number(time, "time"), after_jump)
        expire_halos(self._functions)
        self._watch.check()
        for condition in self.bcs:
            condition.check(self.mesh)
        for part in filter(None, [*self._edged, self._well_source, self.drains]):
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
        if self._well_source is None:
            return self.source
        return self._well_source.field + (0 if self.source is None else self.source)

    @property
    def known_stress(self) -> Expr | None:
        """The total stress that the unknowns leave out.

        That is the in-situ stress, and the rise of a hydrostatic pressure within each cell. With
        both, ground that is in equilibrium does not move at all.
        """
        dim, parts = self.mesh.geometric_dimension, []
        if (stress := self.in_situ_stress) is not None:
            parts.append(ufl.as_matrix([[stress[i, j] for j in range(dim)] for i in range(dim)]))
        if self.gravity is not None:
            properties = self.medium.properties
            density = self.medium.on_facets(
                properties["biot_coefficient"] * properties["fluid_density"]
            )
            rise = density * ufl.dot(self.gravity, centroid_offset(self.mesh))
            parts.append(-rise * ufl.Identity(dim))
        return sum(parts[1:], parts[0]) if parts else None

    @property
    def is_sealed(self) -> bool:
        """Whether no condition lets the pressure drive fluid out."""
        return not any(condition.drains for condition in self.bcs)

    def before_loading(self, kept: Collection[Condition | Well]) -> "BiotProblem":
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
                conditions.append(support := copy(condition))
                vars(support)["value"] = np.zeros(condition.expression(self.mesh).ufl_shape)
        site = copy(self)
        vars(site).update(bcs=tuple(conditions), source=None)
        site._place_wells(tuple(well for well in self.wells if well in kept))
        return site

    def require_plain_conditions(self) -> None:
        """Raise an error if a stock solver, with `bilinear_form`, would miss a condition."""
        for condition in self.bcs:
            if condition.needs_solver:
                raise InputError(
                    f"{condition!r} changes the operator, which bilinear_form cannot know. Solve "
                    "the problem with BiotSolver, or leave it out and add its term to the form."
                )

    def _place_wells(self, wells: tuple[Well, ...]) -> None:
        vars(self)["wells"] = wells
        self._well_source = WellSource(self.mesh, wells) if wells else None

    def _data(self) -> list[Expr]:
        """Every expression that may depend on time."""
        loads = (self.source, self.body_force, self.gravity, self.in_situ_stress)
        return [
            *(load for load in loads if load is not None),
            *(well.rate for well in self.wells),
            *(each for condition in self.bcs for each in condition.expressions(self.mesh)),
            *self.medium.properties.values(),
        ]

    def _as_stress(self, value: Value) -> Expr:
        stress, numbers = as_expression(value, "in_situ_stress"), as_numbers(value)
        self._on_mesh("in_situ_stress", stress)
        dim = self.mesh.geometric_dimension
        if stress.ufl_shape not in ((dim, dim), (3, 3)):
            raise InputError(
                f"in_situ_stress has shape {stress.ufl_shape}. Give a {dim} x {dim} tensor: for an "
                f"isotropic stress s, s * Identity({dim})."
            )
        values = self.medium.cell_values(stress) if numbers is None else numbers[None]
        sound = abs(values - values.swapaxes(1, 2)) <= 1e-10 * abs(values).max(initial=0)
        if not self.mesh.comm.allreduce(sound.all(), MPI.LAND):
            raise InputError("in_situ_stress is not symmetric and finite. Give a tensor that is.")
        return stress

    def _check_conditions(self) -> None:
        for condition in self.bcs:
            if not isinstance(condition, Condition):
                raise InputError(
                    f"bcs holds {condition!r}, which is not a condition of this package. "
                    "Use Displacement, Roller, Traction, Pressure, Flux and their kin."
                )
            for expression in condition.expressions(self.mesh):
                self._on_mesh(f"A value of {type(condition).__name__}", expression)
        W = FunctionSpace(self.mesh, "RT", 1)
        facets = [boundary_nodes(W, condition.tags(self.mesh)) for condition in self.bcs]
        for (first, here), (second, there) in combinations(zip(self.bcs, facets, strict=True), 2):
            contested = sorted(first.governs & second.governs)
            if contested and self.mesh.comm.allreduce(np.isin(here, there).any(), MPI.LOR):
                raise InputError(
                    f"{first!r} and {second!r} both govern {contested[0]} on the same facets. "
                    "Keep one of them, or give them separate boundaries."
                )

    def _check_density(self) -> None:
        if self.gravity is None:
            return
        comm, owned = self.mesh.comm, self.mesh.cell_set.size
        total = comm.allreduce(owned)
        for name in ("density", "fluid_density"):
            values = self.medium.cell_values(self.medium.properties[name])[:owned]
            weightless = comm.allreduce(int((values == 0).sum()))
            # A fluid with no weight anywhere is how to work with the excess pressure.
            if weightless and (name == "density" or weightless < total):
                where = "everywhere" if weightless == total else f"in {weightless} cells"
                raise InputError(
                    f"gravity is given, but the {name} is zero {where}. "
                    "Give each Material a density and a fluid_density."
                )

    def _on_mesh(self, name: str, expression: Expr) -> Expr:
        if any(domain is not self.mesh for domain in ufl.domain.extract_domains(expression)):
            raise InputError(
                f"{name} is defined on another mesh than the problem. With a hierarchy, define it "
                "on the finest mesh."
            )
        return expression

    def _as_load(self, name: str, value: Value | None, shape: tuple[int, ...]) -> Expr | None:
        return None if value is None else self._on_mesh(name, as_data(value, name, shape))

    def _as_integrand(self, name: str, value: Value | None, shape: tuple[int, ...]) -> Expr | None:
        """A load on the cells, which keeps its total and its moment even if it jumps in one."""
        load = self._as_load(name, value, shape)
        if load is None or not has_edges(load):
            return load
        self._edged.append(EdgedData(load, f"The {name}", self.mesh, None, degree=1))
        return self._edged[-1].integrand


def dirichlet_bcs(Z: Space, problem: BiotProblem) -> list[DirichletBC]:
    """Return the strong conditions of a problem, with no flow where it gives no condition."""
    check_space(Z, problem.mesh)
    problem.require_plain_conditions()
    return strong_conditions(Z, problem)


def strong_conditions(Z: Space, problem: BiotProblem) -> list[DirichletBC]:
    """The conditions that go with `step_operator`, but for those of rigid plates."""
    open_tags: list[int | str] = []
    for condition in problem.bcs:
        if FLUID in condition.governs:
            tags = condition.tags(problem.mesh)
            open_tags += [tags] if isinstance(tags, str) else tags
    strong = [bc for condition in problem.bcs for bc in condition.dirichlet_bcs(Z)]
    return [*strong, SealedBC(Z.sub(1), 0, tuple(open_tags))]
