import firedrake as fd
import numpy as np
import pytest
from checks import as_scipy
from scipy.linalg import null_space

import firedrake_biot as biot
from benchmarks.footing import footing, soil, unit_mesh
from benchmarks.sample_meshes import unstructured_mesh
from firedrake_biot.solvers.levels.mesh_levels import build_levels
from firedrake_biot.solvers.operator.system import BiotSystem


def two_levels(mesh, held):
    Z = biot.function_space(mesh)
    bcs = biot.dirichlet_bcs(Z, footing(mesh, soil())) if held else ()
    operator = BiotSystem(biot.bilinear_form(Z, soil(), 1.0), bcs, {}).operator()
    return build_levels(operator.layout, operator.fixed, 2)


def divergence(level):
    """Firedrake's own matrix of both divergences, on the layout's unknowns."""
    layout = level.layout
    q = fd.TestFunction(fd.FunctionSpace(layout.mesh, "DG", 0))
    solid, fluid = (
        as_scipy(fd.assemble(fd.div(fd.TrialFunction(V)) * q * fd.dx).petscmat).toarray()
        for V in layout.spaces
    )
    return np.block([[solid, 0 * fluid], [0 * solid, fluid]]) / layout.basis


@pytest.mark.parametrize("held", [False, True])
@pytest.mark.parametrize("structured", [True, False])
@pytest.mark.parametrize("dim", [2, 3])
def test_divergence_free_fields_stay_so(dim, structured, held):
    if structured:
        mesh = unit_mesh(dim, 1, coarse=2)
    else:
        mesh = biot.mesh_hierarchy(unstructured_mesh(dim, {2: 4, 3: 2}[dim], seed=7), 1)[-1]
    coarse, fine = two_levels(mesh, held)
    kernel = null_space(divergence(coarse)[:, ~coarse.fixed])
    errors = {}
    for kind in ("balanced", "standard", "paper")[: 5 - dim]:
        images = (
            fine.transfer.prolongation(coarse.fixed, fine.fixed, kind)[:, ~coarse.fixed] @ kernel
        )
        assert not images[fine.fixed].any()
        errors[kind] = abs(divergence(fine) @ images).max()
    assert errors.pop("standard") > 1e-3
    assert max(errors.values()) < 1e-12


@pytest.mark.parametrize("dim", [2, 3])
def test_linear_fields_are_prolonged_exactly(dim):
    levels = two_levels(biot.mesh_hierarchy(unstructured_mesh(dim, 2, seed=2), 1)[-1], held=False)
    gradient = fd.Constant(np.random.default_rng(0).normal(size=(dim, dim)))

    def unknowns(layout):
        x, (V, W) = fd.SpatialCoordinate(layout.mesh), layout.spaces
        parts = (
            fd.Function(V).interpolate(gradient * x),
            fd.Function(W).interpolate(x + gradient[0, :]),
        )
        return layout.basis * np.concatenate([part.dat.data_ro for part in parts])

    coarse, fine = levels
    prolonged = fine.transfer.prolongation(coarse.fixed, fine.fixed) @ unknowns(coarse.layout)
    np.testing.assert_allclose(prolonged, unknowns(fine.layout), atol=1e-12)
