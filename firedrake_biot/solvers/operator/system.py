"""Find, behind a PETSc matrix, the form that it stands for and the material in that form."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from firedrake import DirichletBC, assemble, dmhooks
from firedrake.matrix import MatrixBase
from firedrake.petsc import PETSc
from ufl.algorithms import expand_derivatives
from ufl.corealg.traversal import traverse_unique_terminals

from firedrake_biot.errors import InputError
from firedrake_biot.mesh.checks import check_mesh
from firedrake_biot.model.forms import FormLabel, as_time_step
from firedrake_biot.model.law import Coefficients
from firedrake_biot.model.medium import Medium
from firedrake_biot.model.mesh_watch import MeshWatch
from firedrake_biot.model.spaces import check_space, mesh_of
from firedrake_biot.model.values import ChangeDetector, uniform_value
from firedrake_biot.solvers.operator.cellwise import BiotOperator
from firedrake_biot.solvers.operator.element_matrices import FormMatrices
from firedrake_biot.solvers.operator.layout import Layout


def _labels(integral: ufl.Integral) -> set[FormLabel]:
    terminals = traverse_unique_terminals(integral.integrand())
    return {terminal for terminal in terminals if isinstance(terminal, FormLabel)}


def has_null_space(pc: PETSc.PC) -> bool:
    """Say whether the solver was told that its problem is singular."""
    return any(matrix.getNullSpace().handle for matrix in pc.getOperators())


class BiotSystem:
    """A form and its conditions, as the solvers see them. The KSP and the PC share one.

    Attributes
    ----------
    extra_form
        The terms that were added to `bilinear_form`, or None.
    is_exact
        Whether `operator` is the form's own operator, and not merely close to it.
    revision
        Counts the changes that `operator` has seen, apart from those of dt.
    """

    def __init__(
        self, form: ufl.Form, bcs: Sequence[DirichletBC], appctx: Mapping[str, Any]
    ) -> None:
        # The matrix keeps this system, and Firedrake keeps the matrix on the assembled form.
        # A petsc4py built for Python's stable ABI never frees such a cycle, so keep a copy.
        self.form = ufl.Form(form.integrals()) if isinstance(form, ufl.Form) else form
        self.bcs = tuple(bcs)
        self.space = form.arguments()[0].function_space()
        self.mesh = mesh_of(self.space)
        self.revision = 0
        self._given = {key: appctx[key] for key in ("material", "dt") if key in appctx}
        self._operator: BiotOperator | None = None
        self._coefficients: Coefficients | None = None
        self._extra: PETSc.Mat | None = None
        self._stored: FormMatrices | None = None
        self._moved = ChangeDetector([self.mesh.coordinates], self.mesh.comm)
        self._watch = MeshWatch(self.mesh)
        self._split_form()

    @classmethod
    def of(cls, solver: PETSc.KSP | PETSc.PC) -> "BiotSystem":
        """Return the system behind the preconditioning matrix of a KSP or a PC."""
        _, matrix = solver.getOperators()
        if (system := matrix.getAttr("biot_system")) is not None:
            if system._label is not None:
                system._watch.check()
            return system
        if matrix.getType() == "python":
            context = matrix.getPythonContext()
            system = cls(context.a, context.bcs, context.appctx)
        elif (context := solver.getDM() and dmhooks.get_appctx(solver.getDM())) is not None:
            form = context.J if context.Jp is None else context.Jp
            form = form.a if isinstance(form, MatrixBase) else form
            system = cls(form, context.bcs_Jp, context.appctx)
        else:
            raise InputError("These solvers need a form. Use one of Firedrake's own solvers.")
        if system._label is not None:
            check_mesh(system.mesh)  # which may have moved since the form was made
        system.attach(matrix)
        return system

    def attach(self, matrix: PETSc.Mat) -> None:
        """Make this the system that `of` finds behind a matrix."""
        matrix.setAttr("biot_system", self)

    def _split_form(self) -> None:
        integrals = self.form.integrals() if isinstance(self.form, ufl.Form) else ()
        ours = [integral for integral in integrals if _labels(integral)]
        labels = set().union(*map(_labels, ours))
        self._label = min(labels, key=FormLabel.count, default=None)
        self.is_exact, self.extra_form = False, None
        if self._label is None:
            return
        self.is_exact = (
            tuple(ours) == self._label.integrals
            and (self._label.quadrature == "reduced" or not self._label.is_closed_form)
            and all(isinstance(bc, DirichletBC) for bc in self.bcs)
        )
        extra = expand_derivatives(ufl.Form([each for each in integrals if not _labels(each)]))
        if not extra.empty():
            self.extra_form = extra
            terms = [integral.integrand() for integral in extra.integrals()]
            self._extra_changed = ChangeDetector(terms, self.mesh.comm, ignoring=[self._label.dt])

    @cached_property
    def label(self) -> FormLabel:
        """The medium, the time step, the quadrature and the drag of the form."""
        if self._label is not None:
            return self._label
        if len(self._given) < 2:
            raise InputError(
                "The solver cannot find the material, because the form does not come from "
                "bilinear_form. Pass appctx={'material': material, 'dt': dt} to the solver."
            )
        medium = Medium(self.mesh, self._given["material"])
        return FormLabel(medium, as_time_step(self._given["dt"]), "reduced", "plain")

    def store_elements(self) -> None:
        """From now on, take the operator from the form's element matrices."""
        if self._label is None:
            raise InputError("Stored levels need a form that comes from bilinear_form.")
        self._stored = self._stored or FormMatrices(self._label)

    @cached_property
    def fixed_nodes(self) -> list[np.ndarray]:
        """For each field, the nodes under a Dirichlet condition, the halo included."""
        nodes = [np.empty(0, dtype=PETSc.IntType) for _ in self.space]
        for bc in self.bcs:
            if isinstance(bc, DirichletBC):
                field = bc.function_space_index() if len(nodes) > 1 else 0
                nodes[field] = np.union1d(nodes[field], bc.nodes)
        return nodes

    @cached_property
    def fixed_rows(self) -> np.ndarray:
        """The positions of the fixed unknowns in the owned part of a vector."""
        sizes = [V.node_set.size for V in self.space]
        fields = zip(self.fixed_nodes, sizes, np.cumsum([0, *sizes]), strict=False)
        return np.concatenate([start + nodes[nodes < size] for nodes, size, start in fields])

    def operator(self) -> BiotOperator:
        """Return the operator for the present mesh, material and dt: the same one, if it holds."""
        coefficients = self.label.medium.arrays()
        dt = float(uniform_value(as_time_step(self.label.dt)))
        if self._moved.changed():
            check_space(self.space)
            self._layout = layout = Layout(self.mesh, self.label.geometry.is_axisymmetric)
            listed = [
                places[nodes]
                for places, nodes in zip(layout.places, self.fixed_nodes, strict=False)
            ]
            self._fixed = layout.mark(np.concatenate(listed))
        if not self.label.is_closed_form:
            self.store_elements()
        has_changed, stored = coefficients is not self._coefficients, self._stored
        if stored is not None:
            has_changed = stored.update(self._layout, dt, is_stale=has_changed)
        has_changed |= self.extra_form is not None and self._extra_changed.changed()
        if has_changed:
            self.revision += 1
        elif self._operator is not None and dt == self._operator.dt:
            return self._operator
        elif self._operator is not None and self.extra_form is None:
            self._operator = self._operator.with_dt(dt)
            return self._operator
        if self.extra_form is not None:
            self._extra = assemble(self.extra_form, bcs=self.bcs, mat_type="aij").petscmat
        self._coefficients = coefficients
        matrices = None
        if stored is not None:
            coefficients, matrices = stored.guide, stored.matrices
        self._operator = BiotOperator(
            self._layout, self._fixed, coefficients, dt, self._extra, self.label.drag, matrices
        )
        return self._operator
