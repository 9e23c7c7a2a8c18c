import firedrake as fd
import numpy as np
import pytest
from checks import as_scipy, solved
from scipy.linalg import eigvalsh

import firedrake_biot as biot
from benchmarks.footing import soil
from benchmarks.sample_meshes import unstructured_mesh
from firedrake_biot.model.forms import elasticity
from firedrake_biot.model.geometry import Geometry
from firedrake_biot.model.law import Moduli


def dense(form):
    return as_scipy(fd.assemble(form, mat_type="aij").petscmat).toarray()


def test_kernel_of_the_projected_divergence():
    mesh = unstructured_mesh(2, 4, seed=3)
    V = biot.function_space(mesh)[0].collapse()
    u, v = fd.TrialFunction(V), fd.TestFunction(V)
    projected, full = (
        V.dim()
        - np.linalg.matrix_rank(
            dense(elasticity(u, v, Moduli(0, 1), Geometry(V.mesh()), quadrature) * fd.dx)
        )
        for quadrature in ("reduced", "full")
    )
    assert projected == 3 * mesh.num_vertices() - 1
    assert full < projected / 2


def test_inf_sup_constant_does_not_depend_on_the_parameters():
    mesh = fd.UnitSquareMesh(4, 4)
    Z = biot.function_space(mesh)
    (u, w, p), (v, r, q) = fd.TrialFunctions(Z), fd.TestFunctions(Z)
    shear, lame, drag, c_p, dt = (fd.Constant(1.0) for _ in range(5))
    norm = (
        2 * shear * fd.inner(fd.sym(fd.grad(u)), fd.sym(fd.grad(v)))
        + lame * fd.cell_avg(fd.div(u)) * fd.cell_avg(fd.div(v))
        + p * q / c_p
        + dt * drag * fd.dot(w, r)
        + dt**2 * c_p * fd.div(w) * fd.div(r)
    ) * fd.dx
    free = np.setdiff1d(np.arange(Z.dim()), Z.sub(0).boundary_nodes((3,)))
    constants = []
    for nu, k, modulus, step in np.array(
        np.meshgrid([0, 0.3, 0.4999999], [1, 1e-6, 1e-16], [1e3, np.inf], [1e-4, 1])
    ).T.reshape(-1, 4):
        mu, lam = 3e4 / (2 + 2 * nu), 3e4 * nu / ((1 + nu) * (1 - 2 * nu))
        values = (mu, lam, 1 / k, 1 / (1 / (lam + mu) + 1 / modulus), step)
        for constant, value in zip((shear, lame, drag, c_p, dt), values, strict=True):
            constant.assign(value)
        a = biot.bilinear_form(Z, soil(nu, k, modulus), step)
        A, D = (dense(form)[np.ix_(free, free)] for form in (a, norm))
        scale = np.outer(*[D.diagonal() ** -0.5] * 2)
        spectrum = abs(eigvalsh(A * scale, D * scale))
        constants.append((spectrum.min(), spectrum.max()))
    least, greatest = np.transpose(constants)
    assert least.min() > 0.2
    assert greatest.max() < 2.5


def smooth_errors(mesh, nu, steps):
    """The paper's smooth problem, with a permeability at which the flow matters."""
    young, k, modulus, end = 3e4, 1e-2, 1e6, 0.5
    mu = fd.Constant(young / (2 + 2 * nu))
    lam = fd.Constant(young * nu / ((1 + nu) * (1 - 2 * nu)))
    time, (x, y) = fd.Constant(0.0), fd.pi * fd.SpatialCoordinate(mesh)
    decay = fd.exp(-time)
    p = decay * fd.sin(x) * fd.sin(y)
    swirl = decay * fd.as_vector([-fd.sin(y) * fd.cos(x), fd.sin(x) * fd.cos(y)])
    u, w = swirl + fd.as_vector([p, p]) / (mu + lam), -k * fd.grad(p)
    dilation = (p.dx(0) + p.dx(1)) / (mu + lam)
    problem = biot.BiotProblem(
        mesh,
        soil(nu, k, modulus),
        [biot.Displacement(u, "on_boundary"), biot.Pressure(0, "on_boundary")],
        body_force=fd.grad(p - lam * dilation) - fd.div(2 * mu * fd.sym(fd.grad(u))),
        source=fd.div(w) - p / modulus - dilation,
        time=time,
    )
    solver = biot.BiotSolver(problem, solver_parameters={"ksp_rtol": 1e-10})
    solver.set_state(displacement=u, pressure=p)
    for _ in range(steps):
        solver.step(end / steps)
    errors = (fd.grad(solver.displacement - u), solver.flux - w, solver.pressure - p)
    return [fd.assemble(fd.inner(error, error) * fd.dx(degree=6)) ** 0.5 for error in errors]


def test_first_order_convergence_without_locking():
    hierarchy = biot.mesh_hierarchy(fd.UnitSquareMesh(4, 4), 3)
    errors = np.array(
        [
            [smooth_errors(hierarchy[level], nu, 2**level) for level in (1, 2, 3)]
            for nu in (0.3, 0.4999999)
        ]
    )
    assert (np.log2(errors[:, :-1] / errors[:, 1:]) > 0.93).all()
    assert (errors[1] < 1.05 * errors[0]).all()


def smooth_errors_in_3d(mesh, nu):
    """Fields that grow from zero at a constant rate, so that one step has no error in time."""
    young, k, modulus = 3e4, 1e-2, 1e6
    mu = fd.Constant(young / (2 + 2 * nu))
    lam = fd.Constant(young * nu / ((1 + nu) * (1 - 2 * nu)))
    x, y, z = fd.SpatialCoordinate(mesh)
    p = 1e4 * (x * y * z + x**2)
    swirl = fd.as_vector([y**2 * z + x**2, z**3 - 2 * x * y, x**2 * y])  # with no divergence
    u, w = swirl + fd.as_vector([p, 0, 0]) / (mu + lam), -k * fd.grad(p)
    dilation = p.dx(0) / (mu + lam)
    problem = biot.BiotProblem(
        mesh,
        soil(nu, k, modulus),
        [biot.Displacement(u, "on_boundary"), biot.Pressure(p, "on_boundary")],
        body_force=fd.grad(p - lam * dilation) - fd.div(2 * mu * fd.sym(fd.grad(u))),
        source=fd.div(w) + p / modulus + dilation,
    )
    solver = solved(problem, {"ksp_rtol": 1e-10})
    errors = (fd.grad(solver.displacement - u), solver.flux - w, solver.pressure - p)
    return [fd.assemble(fd.inner(error, error) * fd.dx(degree=4)) ** 0.5 for error in errors]


def test_first_order_convergence_without_locking_in_3d():
    meshes = biot.mesh_hierarchy(fd.UnitCubeMesh(2, 2, 2), 2)[1:]
    errors = np.array(
        [[smooth_errors_in_3d(mesh, nu) for mesh in meshes] for nu in (0.3, 0.4999999)]
    )
    assert (np.log2(errors[:, 0] / errors[:, 1]) > 0.93).all()
    assert (errors[1, -1] < 1.05 * errors[0, -1]).all()


@pytest.mark.parametrize("dim", [2, 3])
def test_boundary_values_carry_the_right_flux_through_each_facet(dim):
    mesh = unstructured_mesh(dim, 2, seed=5)
    x, n = fd.SpatialCoordinate(mesh), fd.FacetNormal(mesh)
    motion, outflow = (x[0] ** 2 + x[1]) * x, 1 + x[0] * x[1]
    bcs = [biot.Displacement(motion, "on_boundary"), biot.Flux(outflow, "on_boundary")]
    Z = biot.function_space(mesh)
    z = fd.Function(Z)
    for bc in biot.dirichlet_bcs(Z, biot.BiotProblem(mesh, soil(), bcs)):
        bc.apply(z)
    u, w, _ = z.subfunctions
    on_facet = fd.TestFunction(fd.FunctionSpace(mesh, "CR", 1))
    for error in (fd.dot(u - motion, n), fd.dot(w, n) - outflow):
        means = fd.assemble(error * fd.facet_avg(on_facet) * fd.ds(degree=4))
        assert abs(means.dat.data_ro).max() < 1e-13
