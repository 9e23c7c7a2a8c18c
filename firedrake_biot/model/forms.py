"""The weak form of one backward Euler step.

Darcy's law is multiplied by dt and the mass balance by -dt, which makes the system symmetric.
"""

from typing import TYPE_CHECKING

import numpy as np
import ufl
from firedrake import Constant, Function, MeshGeometry, TestFunctions, TrialFunctions
from ufl import cell_avg, div, dot, grad, inner, sym
from ufl.core.expr import Expr

from firedrake_biot.errors import InputError, check_choice
from firedrake_biot.model.drag import DRAGS, darcy_drag
from firedrake_biot.model.medium import Coefficients, Materials, Medium
from firedrake_biot.model.spaces import Space, check_space, data_degree, mesh_of
from firedrake_biot.model.values import Value, as_data, is_uniform, uniform_value

if TYPE_CHECKING:
    from firedrake_biot.model.problem import BiotProblem

QUADRATURES = ("reduced", "full")


class FormLabel(Constant):
    """A factor of one that tells a preconditioner what the integral that holds it was made from.

    Unlike an attribute of the form, it survives sums and derivatives.
    """

    def __init__(self, medium: Medium, dt: Expr, quadrature: str, drag: str) -> None:
        super().__init__(1.0)
        self.medium, self.dt, self.quadrature, self.drag = medium, dt, quadrature, drag
        self.integrals: tuple[ufl.Integral, ...] = ()


def elasticity(u: Expr, v: Expr, shear: Expr, lame: Expr, quadrature: str = "reduced") -> Expr:
    """2 mu eps(u) : eps(v) + lambda div u div v, with the divergence projected if "reduced"."""
    dilation = div(u) * div(v) if quadrature == "full" else cell_avg(div(u)) * cell_avg(div(v))
    return 2 * shear * inner(sym(grad(u)), sym(grad(v))) + lame * dilation


def fluid_content(u: Expr, p: Expr, coefficients: Coefficients) -> Expr:
    """alpha div u + p / M, the volume of fluid gained by a unit volume of the medium."""
    return coefficients.alpha * div(u) + coefficients.storage * p


def step_integrand(
    Z: Space, coefficients: Coefficients, dt: Expr, quadrature: str, drag: str
) -> Expr:
    """The integrand of `bilinear_form`, for any coefficients that are constant in each cell."""
    (u, w, p), (v, r, q) = TrialFunctions(Z), TestFunctions(Z)
    momentum = elasticity(u, v, coefficients.shear, coefficients.lame, quadrature)
    momentum -= coefficients.alpha * p * div(v)
    darcy = darcy_drag(w, r, coefficients.resistivity, drag) - p * div(r)
    mass = (fluid_content(u, p, coefficients) + dt * div(w)) * q
    return momentum + dt * darcy - mass


def exact_measure(Z: Space) -> ufl.Measure:
    """The cheapest measure that integrates `step_integrand` exactly."""
    mesh = mesh_of(Z)
    return ufl.dx(domain=mesh, degree=2 * (mesh.geometric_dimension - 1))


def data_measure(mesh: MeshGeometry) -> ufl.Measure:
    """The measure for loads and sources."""
    return ufl.dx(domain=mesh, degree=data_degree(mesh))


def as_time_step(dt: Value) -> Expr:
    """Return a time step in UFL, after checking it."""
    step = as_data(dt, "dt", ())
    if not is_uniform(step):
        raise InputError(f"dt is {dt!r}, which varies in space. Give a number or a Constant.")
    if not 0 <= (value := uniform_value(step)) < np.inf:
        raise InputError(f"dt is {value}. A time step must be finite and not negative.")
    return step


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
    label = FormLabel(medium, as_time_step(dt), quadrature, drag)
    integrand = step_integrand(Z, medium.coefficients, label.dt, quadrature, drag)
    form = label * integrand * exact_measure(Z)
    label.integrals = form.integrals()
    return form


def linear_form(Z: Space, problem: "BiotProblem", dt: Value, previous: Function) -> ufl.Form:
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
    return sum(load_terms(Z, problem, as_time_step(dt)), stored_fluid(Z, problem, previous))


def stored_fluid(Z: Space, problem: "BiotProblem", previous: Function) -> ufl.Form:
    """The part of the right-hand side that the state at the start of the step gives."""
    (u, _, p), (_, _, q) = ufl.split(previous), TestFunctions(Z)
    return -fluid_content(u, p, problem.medium.coefficients) * q * exact_measure(Z)


def load_terms(Z: Space, problem: "BiotProblem", dt: Expr) -> list[ufl.Form]:
    """The rest of the right-hand side that goes with `step_operator`."""
    (v, r, q), dx, terms = TestFunctions(Z), data_measure(problem.mesh), []
    if problem.body_force is not None:
        terms.append(dot(problem.body_force, v) * dx)
    if problem.injection is not None:
        terms.append(-dt * problem.injection * q * dx)
    if problem.gravity is not None:
        properties = problem.medium.properties
        terms.append(properties["density"] * dot(problem.gravity, v) * dx)
        terms.append(dt * properties["fluid_density"] * dot(problem.gravity, r) * dx)
    if (stress := problem.known_stress) is not None:
        terms.append(-inner(stress, sym(grad(v))) * dx)
    if problem.drains is not None:
        terms.append(dt * problem.drains.load(r, q))
    terms += [condition.load(Z, problem, dt) for condition in problem.bcs]
    return [term for term in terms if isinstance(term, ufl.Form) and term.arguments()]


def step_operator(Z: Space, problem: "BiotProblem", dt: Expr, drag: str) -> ufl.Form:
    """`bilinear_form`, with the terms of the conditions that have any."""
    trial, test = TrialFunctions(Z), TestFunctions(Z)
    form = bilinear_form(Z, problem.medium, dt, drag=drag)
    if problem.drains is not None:
        form += dt * problem.drains.operator(*trial[1:], *test[1:])
    for condition in problem.bcs:
        form += condition.operator(problem, trial, test, dt)
    return form
