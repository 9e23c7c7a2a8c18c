"""Every form that Firedrake has for a value works wherever a value is asked for."""

from itertools import cycle

import firedrake as fd
import numpy as np
import pytest
from checks import difference, solved
from ground import ROCK, assert_close, box, column, confined

import firedrake_biot as biot
from firedrake_biot.model.values import ChangeDetector, as_expression


def field(value, family, degree, **options):
    mesh, shape = box(2, 1), np.shape(value)
    make = (fd.FunctionSpace, fd.VectorFunctionSpace, fd.TensorFunctionSpace)[len(shape)]
    function = fd.Function(make(mesh, family, degree, **options))
    stored = np.array(value)[np.triu_indices(2)] if options.get("symmetry") else np.array(value)
    function.dat.data[:] = stored.ravel() if family == "R" else stored
    return function


def mixed(value, family, degree):
    """A mixed Function whose last part holds a value."""
    part = field(value, family, degree)
    whole = fd.Function(fd.FunctionSpace(box(2, 1), "DG", 0) * part.function_space())
    whole.dat[1].data[:] = part.dat.data_ro
    return whole


def by_component(value, family, degree):
    """A value whose scalars are each a view into a vector."""
    if np.ndim(value):
        return [by_component(part, family, degree) for part in value]
    return field([-7.0, value], family, degree).sub(1)


def listed(value):
    return tuple(map(listed, value)) if np.ndim(value) else fd.Constant(value)


UNIFORM = {
    "NumPy": lambda value: np.array(value, dtype=np.float32),
    "Constant": fd.Constant,
    "Constants": listed,
    "R": lambda value: field(value, "R", 0),
    "expression": lambda value: fd.sqrt(field(4.0, "R", 0)) * fd.Constant(value) / 2,
    "split R": lambda value: fd.split(mixed(1.0, "R", 0))[1] * fd.Constant(value),
}
VARYING = {
    "DG": lambda value: field(value, "DG", 0),
    "CG": lambda value: field(value, "CG", 1),
    "subfunction": lambda value: mixed(value, "CG", 1).sub(1),
    "split": lambda value: fd.split(mixed(value, "CG", 1))[1],
    "component": lambda value: by_component(value, "DG", 0),
    "of x": lambda value: fd.div(fd.SpatialCoordinate(box(2, 1))) * fd.Constant(value) / 2,
    "interpolate": lambda value: fd.interpolate(
        fd.Constant(value), field(value, "CG", 1).function_space()
    ),
}
FORMS = UNIFORM | VARYING
TENSOR = [[1.5, 0.25], [0.25, 0.5]]  # like all values here, exact in single precision


def everywhere(form):
    """A problem with each value that may vary in space."""
    material = biot.Material(
        youngs_modulus=form(2.0),
        poisson_ratio=form(0.25),
        permeability=form(TENSOR),
        viscosity=form(1.5),
        biot_coefficient=form(0.75),
        biot_modulus=form(4.0),
        density=form(2.0),
        fluid_density=form(1.0),
    )
    bcs = [
        biot.Displacement(form([0.125, 0.25]), "base"),
        biot.NormalDisplacement(form(-0.125), "left"),
        biot.TangentialDisplacement(form([0.125, 0.25]), "left"),
        biot.NormalTraction(form(-0.5), "right"),
        biot.Traction(form([0.25, -1.0]), "top"),
        biot.Pressure(form(0.5), "top"),
        biot.Flux(form(0.25), "left"),
        biot.Leakage(form(2.0), form(1.0), "right"),
        biot.Drain(form(0.25), "wall"),
    ]
    return biot.BiotProblem(
        box(2, 1),
        material,
        bcs,
        source=form(0.5),
        body_force=form([0.5, 0.25]),
        gravity=form([0.0, -0.5]),
        in_situ_stress=form(TENSOR),
    )


def outcome(problem, form):
    solver = biot.BiotSolver(problem)
    solver.set_state(displacement=form([0.125, 0.25]), pressure=form(0.5))
    solver.step(0.5)
    return solver


def test_materials_conditions_and_loads():
    """The places take the forms in turn: a problem for each form would take minutes to compile."""
    forms = cycle(FORMS.values())

    def form(value):
        return next(forms)(value)

    solver, reference = outcome(everywhere(form), form), outcome(everywhere(np.array), np.array)
    assert difference(solver, reference) < 1e-6
    assert_close(solver.total_stress(), reference.total_stress())


@pytest.mark.parametrize("name", FORMS)
def test_a_permeability_in_each_form(name):
    material = biot.Material(**ROCK | {"permeability": FORMS[name](TENSOR)})
    resistivity = biot.BiotProblem(box(2, 1), material).medium.arrays().resistivity
    assert_close(resistivity, np.linalg.inv(TENSOR))


@pytest.mark.parametrize("name", UNIFORM)
def test_plates_wells_and_times(name):
    def run(form):
        bcs = [*confined(2), biot.RigidPlate(form(2.0), "top"), biot.Pressure(0, "top")]
        well = biot.Well(form(0.5), (0.375, 0.25))
        solver = biot.BiotSolver(
            biot.BiotProblem(box(2, 1), biot.Material(**ROCK), bcs, wells=well)
        )
        solver.set_state(time=form(0.5))
        solver.step(form(0.25))
        history = solver.run(form(1.5), dt=form(0.25), times=[form(0.875)])
        assert list(history.times) == pytest.approx([0.75, 0.875, 13 / 12, 31 / 24, 1.5])
        solver.run(form(1.625), tolerance=form(0.125), output_times=[form(1.625)])
        return solver

    assert difference(run(UNIFORM[name]), run(np.array)) < 1e-6


def test_a_stock_solver_follows_a_time_step_in_the_real_space():
    problem, dt = column(box(2, 1)), field(0.5, "R", 0)
    Z = biot.function_space(problem.mesh)
    state, previous = fd.Function(Z), fd.Function(Z)
    a, L = biot.bilinear_form(Z, problem.medium, dt), biot.linear_form(Z, problem, dt, previous)
    solver = fd.LinearVariationalSolver(
        fd.LinearVariationalProblem(a, L, state, bcs=biot.dirichlet_bcs(Z, problem)),
        solver_parameters=biot.solver_parameters("multigrid"),
    )
    for size in (0.5, 0.01):
        dt.assign(size)
        solver.solve()
        assert_close(state.sub(2), solved(problem, dt=size).pressure)


def test_the_clock_may_be_in_the_real_space():
    def run(clock):
        solver = biot.BiotSolver(column(box(2, 1), fd.sin(clock), time=clock))
        solver.run(clock + 1, dt=0.5)
        assert float(clock) == solver.time == 1.5
        return solver

    assert difference(run(field(0.5, "R", 0)), run(fd.Constant(0.5))) < 1e-6


def graded(family, degree, **options):
    def form(tensor):
        space = fd.TensorFunctionSpace(box(2, 1), family, degree, **options)
        return fd.Function(space).interpolate(tensor)

    return form


TENSORS = {
    "expression": lambda tensor: tensor,
    "partly uniform": lambda tensor: 2 * fd.as_matrix([[tensor[0, 0] / 2, 0], [0, fd.Constant(1)]]),
    "continuous": graded("CG", 1),
    "symmetric": graded("DG", 0, symmetry=True),
    "continuous and symmetric": graded("CG", 1, symmetry=True),
    "Regge": lambda tensor: fd.Function(fd.FunctionSpace(box(2, 1), "Regge", 1)).interpolate(
        tensor
    ),
}


@pytest.mark.parametrize("name", TENSORS)
def test_a_permeability_tensor_that_varies(name):
    """Layers side by side pass the mean of their flows."""
    mesh = box(2, 1)
    vertical = 1 + fd.SpatialCoordinate(mesh)[1]
    permeability = TENSORS[name](fd.as_matrix([[10 * vertical, 0], [0, vertical]]))
    bcs = [*confined(2), biot.Pressure(1, "left"), biot.Pressure(0, "right")]
    material = biot.Material(**ROCK | {"permeability": permeability})
    solver = biot.BiotSolver(biot.BiotProblem(mesh, material, bcs))
    solver.solve_steady()
    assert solver.boundary_flow("right") == pytest.approx(15, rel=0.005)


def test_symmetric_tensors_in_3d_and_in_layers():
    mesh, tensor = box(3, 1), np.array([[4, 1, 0.5], [1, 3, 0.25], [0.5, 0.25, 2]])
    for family, degree in [("R", 0), ("CG", 1)]:
        symmetric = fd.Function(fd.TensorFunctionSpace(mesh, family, degree, symmetry=True))
        symmetric.dat.data[:] = tensor[np.triu_indices(3)]
        layers = {"lower": ROCK | {"permeability": symmetric}, "upper": ROCK}
        problem = biot.BiotProblem(mesh, {tag: biot.Material(**layers[tag]) for tag in layers})
        mean = np.linalg.inv(problem.medium.arrays().resistivity).mean(axis=0)
        assert_close(mean, (tensor + ROCK["permeability"] * np.eye(3)) / 2)


@pytest.mark.parametrize("name", FORMS)
def test_a_value_counts_as_changed_only_when_it_is(name):
    for value in (0.5, [0.5, 0.25], TENSOR):
        detector = ChangeDetector([as_expression(FORMS[name](value), "it")], fd.COMM_WORLD)
        assert detector.changed() and not detector.changed()


def test_the_other_parts_of_a_function_do_not_count():
    whole, vector = mixed(1.0, "CG", 1), field([1.0, 2.0], "CG", 1)
    watched = as_expression(fd.split(whole)[1] * vector.sub(1), "it")
    detector = ChangeDetector([watched], fd.COMM_WORLD)
    detector.changed()
    for function in (whole, vector):
        for part in (0, 1):
            function.sub(part).dat.data[:] = 3
            assert detector.changed() == (part == 1)


@pytest.mark.parametrize(
    ("message", "mistake"),
    [
        ("varies in space", lambda: biot.Well(field(1.0, "DG", 0), (0.5, 0.5))),
        ("varies in space", lambda: biot.BiotSolver(column(box(2, 1))).run(field(1.0, "CG", 1))),
        ("a list of times", lambda: biot.BiotSolver(column(box(2, 1))).run(times=fd.Constant(1))),
        (
            "the rate nan",
            lambda: column(box(2, 1), wells=biot.Well(fd.ln(field(-1.0, "R", 0)), (0, 0))),
        ),
        (
            "not positive definite",
            lambda: column(
                box(2, 1),
                1,
                ROCK | {"permeability": field([[1, 2], [2, 1]], "CG", 1, symmetry=True)},
            ),
        ),
    ],
)
def test_a_form_that_does_not_fit_is_refused(message, mistake):
    with pytest.raises(biot.InputError, match=message):
        mistake()


@pytest.mark.parallel([1, 2])
def test_a_detector_that_looks_once_misses_only_kept_arrays_and_only_for_that_while():
    values, number = field(1.0, "CG", 1), fd.Constant(1.0)
    kept, detector = values.dat.data, ChangeDetector([values, number], values.comm)
    detector.changed()
    kept[:] = 2
    with ChangeDetector.looking_once():
        assert [detector.changed(), detector.changed()] == [True, False]
        for change in (lambda: values.assign(3), lambda: number.assign(3), values.zero):
            change()
            assert [detector.changed(), detector.changed()] == [True, False]
        kept[:] = 4
        assert not detector.changed()
    assert detector.changed()


@pytest.mark.parallel(2)
def test_a_write_through_a_kept_array_reaches_the_halo():
    """The first solver sees each write as a change, and the second finds it at its start."""

    def run(keep):
        modulus, load, outflow, head = fields = [field(1.0, "CG", 1) for _ in range(4)]
        arrays = [each.dat.data for each in fields]
        bcs = [*confined(2), biot.NormalTraction(-load, "top"), biot.Flux(outflow, "top")]
        bcs.append(biot.Drain(head, ("seam", "wall")))
        material = biot.Material(**ROCK | {"youngs_modulus": modulus})
        solvers = [solved(biot.BiotProblem(box(2, 1), material, bcs, source=load))]
        for size in (3.0, 0.5):
            for each, array in zip(fields, arrays, strict=True):
                (array if keep else each.dat.data)[:] = size
            if size < 1:
                solvers.append(biot.BiotSolver(biot.BiotProblem(box(2, 1), material, bcs)))
            solvers[-1].step(1.0)
        return solvers

    for kept, fresh in zip(run(True), run(False), strict=True):
        assert difference(kept, fresh) < 1e-6
