"""The weak form of one backward Euler step.

Darcy's law is multiplied by dt and the mass balance by -dt, which makes the system symmetric.
"""

import numpy as np
import ufl
from firedrake import Constant, Function, TestFunctions, TrialFunctions
from ufl import dot, inner
from ufl.core.expr import Expr

from firedrake_biot.errors import InputError, check_choice
from firedrake_biot.model.conditions import Fields
from firedrake_biot.model.drag import DRAGS, darcy_drag
from firedrake_biot.model.geometry import Geometry
from firedrake_biot.model.law import (
    Coefficients,
    Moduli,
    fluid_content,
    isotropic_stiffness,
    swelling,
    voigt_strain,
)
from firedrake_biot.model.medium import Materials, Medium
from firedrake_biot.model.problem import BiotProblem
from firedrake_biot.model.spaces import Space, check_space, mesh_of
from firedrake_biot.model.values import Value, as_data, is_uniform, off_tape, uniform_value

QUADRATURES = ("reduced", "full")


class FormLabel(Constant):
    """A factor of one that tells a preconditioner what the integral that holds it was made from.

    Unlike an attribute of the form, it survives sums and derivatives.

    Attributes
    ----------
    is_closed_form
        Whether `medium.arrays()` says all that there is to say of the integrals.
    """

    def __init__(self, medium: Medium, dt: Expr, quadrature: str, drag: str) -> None:
        super().__init__(1.0)
        self.medium, self.dt, self.quadrature, self.drag = medium, dt, quadrature, drag
        self.geometry = medium.geometry
        self.is_closed_form = medium.is_isotropic and not medium.geometry.is_axisymmetric
        self.integrals: tuple[ufl.Integral, ...] = ()


def elasticity(u: Expr, v: Expr, moduli: Moduli, geometry: Geometry, quadrature: str) -> Expr:
    """2 G eps(u) : eps(v) + lambda div u div v, with the mean divergence if "reduced"."""
    # Keep this symmetric: with a mean on one side alone, TSFC can optimise it to a wrong matrix.
    dilations = [geometry.divergence(each) for each in (u, v)]
    if quadrature == "reduced":
        dilations = [geometry.mean(each) for each in dilations]
    shearing = 2 * moduli.shear * inner(geometry.strain(u), geometry.strain(v))
    return shearing + moduli.lame * dilations[0] * dilations[1]


def departure_from_isotropy(u: Expr, v: Expr, medium: Medium) -> Expr:
    """What the materials' own laws add to `elasticity`.

    They act on the mean strain of each cell, so however stiff they are they lock no bubble.
    """
    geometry = medium.geometry

    def mean_strain(displacement: Expr) -> Expr:
        entries = voigt_strain(geometry.strain(displacement))
        return ufl.as_vector([each if each == 0 else geometry.mean(each) for each in entries])

    excess = medium.stiffness - isotropic_stiffness(medium.moduli)
    return dot(excess * mean_strain(u), mean_strain(v))


def stored_fluid(u: Expr, p: Expr, coefficients: Coefficients, geometry: Geometry) -> Expr:
    """The volume of fluid that a unit volume of the medium has gained."""
    return fluid_content(swelling(geometry.strain(u), coefficients.alpha), p, coefficients.storage)


def step_terms(
    fields: Fields,
    tests: Fields,
    coefficients: Coefficients,
    dt: Expr,
    geometry: Geometry,
    label: FormLabel,
) -> ufl.Form:
    """The terms of a step for an isotropic solid, with coefficients that are constant in a cell."""
    (u, w, p), (v, r, q) = fields, tests
    moduli = Moduli(coefficients.shear, coefficients.lame)
    momentum = elasticity(u, v, moduli, geometry, label.quadrature)
    momentum -= p * swelling(geometry.strain(v), coefficients.alpha)
    darcy = darcy_drag(w, r, coefficients.resistivity, label.drag, geometry)
    darcy -= p * geometry.divergence(r)
    mass = (stored_fluid(u, p, coefficients, geometry) + dt * geometry.divergence(w)) * q
    return (momentum + dt * darcy - mass) * geometry.operator_measure


def medium_terms(fields: Fields, tests: Fields, label: FormLabel) -> ufl.Form:
    """All the terms of a step that the medium gives, under their label."""
    medium, geometry = label.medium, label.geometry
    form = step_terms(fields, tests, medium.coefficients, label.dt, geometry, label)
    if medium.stiffness is not None:
        form += departure_from_isotropy(fields[0], tests[0], medium) * geometry.centroid_measure
    return geometry.weighted(label * form)


def as_time_step(dt: Value) -> Expr:
    """Return a time step in UFL, after checking it."""
    step = as_data(dt, "dt", ())
    if not is_uniform(step):
        raise InputError(f"dt is {dt!r}, which varies in space. Give a number or a Constant.")
    if not 0 <= (value := uniform_value(step)) < np.inf:
        raise InputError(f"dt is {value}. A time step must be finite and not negative.")
    return step


@off_tape
def bilinear_form(
    Z: Space,
    material: Materials | Medium,
    dt: Value,
    *,
    quadrature: str = "reduced",
    drag: str = "adapted",
) -> ufl.Form:
    """Return the symmetric operator of one backward Euler step.

    As in any mixed method, a boundary with no `DirichletBC` on the Darcy velocity is drained.

    Parameters
    ----------
    Z
        The space from `function_space`.
    material
        A `Material`, or a dict from cell tag to `Material`.
    dt
        The time step: a number, or a Constant that may change between solves.
    quadrature
        "reduced" projects the divergence of the displacement onto constants, which is what makes
        the multigrid robust. "full" integrates it exactly, for comparison.
    drag
        As in `BiotProblem`.
    """
    check_space(Z)
    check_choice("quadrature", quadrature, QUADRATURES)
    check_choice("drag", drag, DRAGS)
    medium = material if isinstance(material, Medium) else Medium(mesh_of(Z), material)
    if medium is not material and medium.has_solid:
        raise InputError("bilinear_form cannot seal a Material.solid. Solve with BiotSolver.")
    if medium is not material and medium.laws is not None:
        raise InputError("bilinear_form cannot have a nonlinear material. Solve with BiotSolver.")
    label = FormLabel(medium, as_time_step(dt), quadrature, drag)
    form = medium_terms(TrialFunctions(Z), TestFunctions(Z), label)
    label.integrals = form.integrals()
    return form


def linear_form(Z: Space, problem: BiotProblem, dt: Value, previous: Function) -> ufl.Form:
    """Return the right-hand side of one backward Euler step.

    Parameters
    ----------
    Z
        The space from `function_space`.
    problem
        The loads and the natural conditions. Before each solve, call `problem.set_time` with the
        end of the step.
    dt
        The time step, as given to `bilinear_form`.
    previous
        The state at the start of the step, a Function in `Z`.
    """
    check_space(Z, problem.mesh)
    problem.require_plain_conditions()
    loads = off_tape(load_terms)(Z, problem, as_time_step(dt))
    problem.require_plain_tape(loads)
    return sum(loads, -storage_term(Z, problem, ufl.split(previous)))


def load_terms(Z: Space, problem: BiotProblem, dt: Expr) -> list[ufl.Form]:
    """The terms of a step that depend on no state."""
    (v, r, q), geometry, terms = TestFunctions(Z), problem.geometry, []
    dx = geometry.data_measure
    if problem.body_force is not None:
        terms.append(dot(problem.body_force, v) * dx)
    if problem.injection is not None:
        terms.append(-dt * problem.injection * q * dx)
    if problem.gravity is not None:
        properties, gravity = problem.medium.properties, problem.gravity
        terms.append(properties["density"] * dot(gravity, v) * dx)
        terms.append(dt * properties["fluid_density"] * dot(gravity, geometry.transport(r)) * dx)
    if (stress := problem.known_stress) is not None:
        terms.append(-inner(stress, geometry.strain(v)) * dx)
    if problem.drains is not None:
        terms.append(dt * problem.drains.load(r, q))
    if problem.bores is not None:
        terms.append(dt * problem.bores.load(q))
    terms += [condition.load(Z, problem, dt) for condition in problem.bcs]
    return [geometry.weighted(term) for term in terms if _has_arguments(term)]


class StepForm:
    """The equations of one step of a problem: their residual and its linearisation.

    The residual is `internal(state, previous)` less the `load_terms`, which are kept apart since
    each is assembled only when its data change.

    Parameters
    ----------
    stores_fluid
        False for the steady state.
    """

    def __init__(
        self, Z: Space, problem: BiotProblem, dt: Expr, drag: str, stores_fluid: bool
    ) -> None:
        self._Z, self._problem, self._dt, self._stores_fluid = Z, problem, dt, stores_fluid
        self.drag = drag
        self._of_medium = bilinear_form(Z, problem.medium, dt, drag=drag)
        self.linearisation = self._of_medium + self.added_terms(TrialFunctions(Z))

    def internal(self, state: Function, previous: Function) -> ufl.Form:
        """The part of the residual that follows the state, and that at the start of the step."""
        residual = ufl.action(self._of_medium, state) + self.added_terms(ufl.split(state))
        if self._stores_fluid:
            residual += storage_term(self._Z, self._problem, ufl.split(previous))
        return residual

    def added_terms(self, fields: Fields) -> ufl.Form:
        """The terms that are not those of `bilinear_form`."""
        problem, tests, dt = self._problem, TestFunctions(self._Z), self._dt
        terms = [condition.operator(problem, fields, tests, dt) for condition in problem.bcs]
        if problem.drains is not None:
            terms.append(dt * problem.drains.operator(fields, tests))
        if problem.bores is not None:
            terms.append(dt * problem.bores.operator(fields[2], tests[2]))
        form = problem.geometry.weighted(sum(filter(_has_arguments, terms), ufl.Form([])))
        return form if self._stores_fluid else form + storage_term(self._Z, problem, fields)


def storage_term(Z: Space, problem: BiotProblem, fields: Fields) -> ufl.Form:
    """The fluid that some fields store, as a term of the mass balance."""
    (u, _, p), (_, _, q), geometry = fields, TestFunctions(Z), problem.geometry
    content = problem.medium.in_pores(stored_fluid(u, p, problem.medium.coefficients, geometry))
    return geometry.weighted(content * q * geometry.operator_measure)


def _has_arguments(term: ufl.Form | int) -> bool:
    return isinstance(term, ufl.Form) and bool(term.arguments())
