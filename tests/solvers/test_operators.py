"""The compiled operators against the matrices that Firedrake assembles."""

import firedrake as fd
import numpy as np
import pytest
from checks import as_scipy

import firedrake_biot as biot
from benchmarks.footing import footing
from benchmarks.sample_meshes import unstructured_mesh
from firedrake_biot.solvers.krylov.weights import residual_weights
from firedrake_biot.solvers.levels.interpolation import inverse_inside_parents
from firedrake_biot.solvers.levels.mesh_levels import build_levels, shifted_properties
from firedrake_biot.solvers.operator.cellwise import CondensedOperator
from firedrake_biot.solvers.operator.system import BiotSystem


def random_material(mesh, rng):
    def field(low, high):
        values = fd.Function(fd.FunctionSpace(mesh, "DG", 0))
        values.dat.data[:] = rng.uniform(low, high, len(values.dat.data))
        return values

    tensor = fd.Function(fd.TensorFunctionSpace(mesh, "DG", 0))
    roots = rng.normal(size=tensor.dat.data.shape)
    tensor.dat.data[:] = roots @ roots.swapaxes(1, 2) + np.eye(mesh.geometric_dimension)
    return biot.Material(
        youngs_modulus=field(1, 9),
        poisson_ratio=field(-0.2, 0.45),
        permeability=tensor,
        viscosity=field(1, 2),
        biot_coefficient=field(0.2, 1),
        biot_modulus=field(1, 9),
    )


def operator_of(system, stored):
    if stored:
        system.store_elements()
    assert (system.operator().stored is not None) == stored
    return system.operator()


@pytest.mark.parametrize("stored", [False, True], ids=["closed form", "stored"])
@pytest.mark.parametrize("dim", [2, 3])
def test_the_compiled_operator_is_the_assembled_one(dim, stored, vector_width):
    mesh = unstructured_mesh(dim, 3, seed=dim)
    problem = footing(mesh, random_material(mesh, np.random.default_rng(0)))
    Z = biot.function_space(mesh)
    a, bcs = biot.bilinear_form(Z, problem.material, 0.3), biot.dirichlet_bcs(Z, problem)
    matrix = fd.assemble(a, bcs=bcs, mat_type="aij").petscmat
    system = BiotSystem(a, bcs, {})
    operator = operator_of(system, stored)
    x, y = matrix.createVecs()
    x.setRandom()
    operator.mult(None, x, y)
    np.testing.assert_allclose(y.array_r, (matrix * x).array_r, atol=1e-12 * y.norm())
    np.testing.assert_allclose(operator.diagonal**-0.5, residual_weights(system, matrix).array_r)

    table = shifted_properties(operator, 0.1)
    condensed = CondensedOperator(
        operator.layout, operator.fixed, table, None, stored=operator.stored, dt=0.3
    )
    matrix = condensed.assemble()
    x, y = matrix.createVecs()
    x.setRandom()
    x.array_w[condensed.fixed_rows] = 0
    condensed.mult(None, x, y)
    np.testing.assert_allclose(y.array_r, (matrix * x).array_r, atol=1e-12 * y.norm())


@pytest.mark.parametrize("stored", [False, True], ids=["closed form", "stored"])
def test_a_new_dt_gives_the_diagonal_of_a_new_operator(stored):
    mesh, dt = unstructured_mesh(2, 3, seed=2), fd.Constant(0.3)
    problem = footing(mesh, random_material(mesh, np.random.default_rng(0)))
    Z = biot.function_space(mesh)
    a, bcs = biot.bilinear_form(Z, problem.material, dt), biot.dirichlet_bcs(Z, problem)
    system = BiotSystem(a, bcs, {})
    operator_of(system, stored)
    for step in (1e12, 1e-12, 0, 2):
        dt.assign(step)
        fresh = operator_of(BiotSystem(a, bcs, {}), stored)
        np.testing.assert_allclose(system.operator().diagonal, fresh.diagonal, rtol=1e-12)
        np.testing.assert_allclose(system.operator().flow_shares(), fresh.flow_shares(), rtol=1e-12)


@pytest.mark.parametrize("stored", [False, True], ids=["closed form", "stored"])
@pytest.mark.parametrize("dim", [2, 3])
def test_parent_solves_invert_the_operator_inside_each_coarse_cell(dim, stored, vector_width):
    mesh, rng = (
        biot.mesh_hierarchy(unstructured_mesh(dim, 2, seed=1), 1)[-1],
        np.random.default_rng(0),
    )
    a = biot.bilinear_form(biot.function_space(mesh), random_material(mesh, rng), 0.3)
    operator = operator_of(BiotSystem(a, (), {}), stored)
    layout, fixed = operator.layout, rng.random(operator.layout.size) < 0.1
    extra = CondensedOperator(layout, fixed, shifted_properties(operator, 1), None).assemble()
    condensed = CondensedOperator(
        layout, fixed, operator.properties, extra, stored=operator.stored, dt=0.3
    )
    transfer = build_levels(layout, fixed)[-1].transfer
    rows = np.setdiff1d(transfer.inner_fluid_facets, condensed.fixed_rows)
    block = as_scipy(condensed.assemble())[rows][:, rows].toarray()
    expected = np.zeros((layout.size, layout.size))
    expected[np.ix_(rows, rows)] = np.linalg.inv(block)
    inverse = inverse_inside_parents(condensed, transfer).tocsr(expected.shape).toarray()
    np.testing.assert_allclose(inverse, expected, atol=1e-10 * abs(expected).max())
