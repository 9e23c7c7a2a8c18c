"""Anisotropic solids, and laws that users write."""

import firedrake as fd
import numpy as np
import pytest
from ground import SOIL, assert_close, box, cell_centres, new_box
from scipy.spatial.transform import Rotation

import firedrake_biot as biot
from firedrake_biot.model.law import VOIGT, VOIGT_INDEX

FLUID = {"permeability": 1.5, "viscosity": 1.0}
BEDS = {
    "youngs_modulus": 4.0,
    "poisson_ratio": 0.15,
    "axial_youngs_modulus": 1.5,
    "axial_poisson_ratio": 0.2,
    "axial_shear_modulus": 0.4,
}


def bedded_matrix(turn):
    """Invert the compliance of `BEDS` about z, and turn that tensor."""
    young, poisson, axial, axial_poisson, shear = BEDS.values()
    compliance = np.diag([1 / young, 1 / young, 1 / axial, 1 / shear, 1 / shear, 0])
    compliance[5, 5] = 2 * (1 + poisson) / young
    compliance[0, 1] = compliance[1, 0] = -poisson / young
    compliance[:2, 2] = compliance[2, :2] = -axial_poisson / axial
    tensor = np.linalg.inv(compliance)[VOIGT_INDEX[:, :, None, None], VOIGT_INDEX]
    tensor = np.einsum("ai,bj,ck,dl,ijkl->abcd", turn, turn, turn, turn, tensor)
    return np.array([[tensor[row + column] for column in VOIGT] for row in VOIGT])


def about_z(angle):
    return Rotation.from_rotvec([0, 0, angle]).as_matrix()


UPRIGHT = Rotation.from_rotvec([-np.pi / 2, 0, 0]).as_matrix()  # takes z to y


@pytest.mark.parametrize("seed", range(3))
def test_five_constants_give_the_inverse_of_their_compliance(seed):
    turn = Rotation.random(random_state=seed).as_matrix()
    material = biot.Material.transversely_isotropic(**BEDS, axis=3 * turn[:, 2], **FLUID)
    assert_close(material.law.voigt_matrix(None), bedded_matrix(turn), 1e-12)


def check_uniform_strain(dim, material, matrix, alpha):
    """Any linear displacement is exact, with the stress of the matrix and an undrained pressure."""
    mesh, gradient = box(dim, 1), np.random.default_rng(0).uniform(-1, 1, (dim, dim))
    wall = biot.Displacement(fd.Constant(gradient) * fd.SpatialCoordinate(mesh), "on_boundary")
    problem = biot.BiotProblem(mesh, material, wall)
    solver = biot.BiotSolver(problem, solver_parameters={"ksp_rtol": 1e-10})
    solver.step(1.0)
    strain = np.pad(gradient + gradient.T, (0, 3 - dim)) / 2
    stress = (matrix @ [strain[index] * (1 + (index[0] != index[1])) for index in VOIGT])[
        VOIGT_INDEX
    ]
    pressure = -5 * (alpha * strain).sum()
    assert_close(solver.effective_stress(), stress)
    assert_close(solver.pressure, pressure)
    assert_close(solver.total_stress(), stress - alpha * pressure)
    assert_close(solver.boundary_force("on_boundary"), np.zeros(dim), scale=1)
    assert_close(solver.mass_balance().imbalance, np.zeros(1), 1e-8, scale=1)


@pytest.mark.parametrize("dim", [2, pytest.param(3, marks=pytest.mark.slow)])
def test_a_uniform_strain_is_exact(dim):
    turn = about_z(0.5) @ UPRIGHT if dim == 2 else Rotation.random(random_state=1).as_matrix()
    matrix, alpha = bedded_matrix(turn), turn * [0.6, 0.6, 0.8] @ turn.T
    material = biot.Material.from_stiffness(matrix, biot_coefficient=alpha, biot_modulus=5, **FLUID)
    check_uniform_strain(dim, material, matrix, alpha)


def test_a_law_in_ufl_is_solved_and_follows_its_constants():
    modulus, along = fd.Constant(0), np.outer([0.6, 0.8, 0], [0.6, 0.8, 0])

    class Fibres(biot.Law):
        def stress(self, strain, moduli):
            fibres = fd.Constant(along)
            return super().stress(strain, moduli) + modulus * fd.inner(fibres, strain) * fibres

    material = biot.Material(**SOIL, biot_modulus=5, law=Fibres())
    modulus.assign(20)
    entries = np.array([along[index] for index in VOIGT])
    matrix = np.diag([1.5] * 3 + [0.75] * 3) + 20 * np.outer(entries, entries)
    matrix[:3, :3] += 0.5
    check_uniform_strain(2, material, matrix, np.eye(3))


def mandel(turn, refinements):
    """The slab of Abousleiman and others, turned with its material."""
    matrix = np.diag([16.0, 7, 16, 3, 5, 3]) * 1e9
    matrix[[0, 1, 1, 2], [1, 0, 2, 1]] = 4e9
    matrix[0, 2] = matrix[2, 0] = 6e9
    rock = {"viscosity": 1, "biot_modulus": 1e10}
    alpha, permeability = np.diag([0.6, 0.75, 0.6]), np.diag([1.225e-13, 1e-13])
    exact = biot.exact.AnisotropicMandel(
        stiffness=matrix,
        permeability=permeability,
        biot_coefficient=alpha,
        half_width=1,
        load=1e6,
        **rock,
    )
    tensor = matrix[VOIGT_INDEX[:, :, None, None], VOIGT_INDEX]
    tensor = np.einsum("ai,bj,ck,dl,ijkl->abcd", turn, turn, turn, turn, tensor)
    material = biot.Material.from_stiffness(
        [[tensor[row + column] for column in VOIGT] for row in VOIGT],
        permeability=turn[:2, :2] @ permeability @ turn[:2, :2].T,
        biot_coefficient=turn @ alpha @ turn.T,
        **rock,
    )
    mesh = new_box(2, refinements, turn=turn[:2, :2])
    bcs = [biot.Roller(("left", "base")), biot.RigidPlate(1e6, "top"), biot.Pressure(0, "right")]
    return biot.BiotSolver(biot.BiotProblem(mesh, material, bcs), scheme="sdirk2"), exact


def test_mandel_in_bedded_rock():
    solver, exact = mandel(np.eye(3), 4)
    solver.step(0)
    for time in (0, 50, 300, 1000):
        solver.run(time, dt=max(time, 1) / 8)
        assert_close(solver.probe((0, 0))["pressure"], exact.pressure((0, 0), time), 5e-3)
        assert_close(solver.normal_displacement("top"), exact.displacement((0, 1), time)[1], 5e-3)


def test_turning_mesh_and_material_together_changes_nothing():
    answers = []
    for turn in (np.eye(3), about_z(0.7)):
        solver, _ = mandel(turn, 2)
        solver.step(50)
        stress = turn.T @ solver.probe(turn[:2, :2] @ [0.8, 0.3])["effective_stress"] @ turn
        answers.append([1e10 * solver.normal_displacement("top"), *stress.flat])
    assert_close(*answers)


@pytest.mark.slow
def test_an_axis_that_varies_and_an_isotropic_layer():
    """Simple shear through layers, each of which slides by its own modulus, on Nitsche's walls."""
    mesh = box(2, 2)
    axis = fd.Function(fd.VectorFunctionSpace(mesh, "DG", 0, dim=3))
    axis.dat.data[:] = np.where(cell_centres(mesh)[:, 1:] < 0.25, [0, 1, 0], [0, 0, 2])
    layers = {
        "lower": biot.Material.transversely_isotropic(**BEDS, axis=axis, **FLUID),
        "upper": biot.Material(**SOIL),
    }
    bcs = [
        biot.Roller("base"),
        biot.TangentialDisplacement((0, 0), "base"),
        biot.Traction((1, 0), "top"),
        biot.Traction((0, -1), "left"),
        biot.Traction((0, 1), "right"),
        biot.Pressure(0, "top"),
    ]
    solver = biot.BiotSolver(biot.BiotProblem(mesh, layers, bcs))
    solver.step(1e8)
    slip = 0.25 / 0.4 + 0.25 / (4 / 2.3) + 0.5 / 0.75
    top, left = (solver.probe(point)["displacement"] for point in [(0, 1), (1, 1)])
    assert_close(solver.effective_stress().dat.data_ro[:, 0, 1], 1)
    assert_close(top[0] + left[1] - top[1], slip, 0.05)


class Unstable(biot.Law):
    def stress(self, strain, moduli):
        return super().stress(strain, moduli) - 9 * fd.tr(strain) * fd.Identity(3)


LOPSIDED = np.eye(6) + 0.1 * np.eye(6, k=1)
ASKEW = np.array([[0.6, 0, 0.1], [0, 0.6, 0], [0.1, 0, 0.6]])
REFUSED = {
    "not symmetric": lambda: biot.Material.from_stiffness(LOPSIDED, **FLUID),
    "not positive definite": lambda: biot.Material.from_stiffness(
        np.ones((6, 6)) - np.eye(6) / 2, **FLUID
    ),
    "6 x 6": lambda: biot.Material.from_stiffness(np.eye(3), **FLUID),
    "out of its plane": lambda: biot.Material.transversely_isotropic(
        **BEDS, axis=(0, 1, 1), **FLUID
    ),
    "poisson_ratio must": lambda: biot.Material.transversely_isotropic(
        **BEDS | {"axial_poisson_ratio": 0.45}, axis=(0, 1), **FLUID
    ),
    "not zero": lambda: biot.Material.transversely_isotropic(**BEDS, axis=(0, 0), **FLUID),
    "biot_coefficient.*out of its plane": lambda: biot.Material(**SOIL, biot_coefficient=ASKEW),
    "between 0 and 1 in all": lambda: biot.Material(**SOIL, biot_coefficient=2 * ASKEW),
    "stiffness.*not positive": lambda: biot.Material(**SOIL, law=Unstable()),
    "instance of a subclass": lambda: biot.Material(**SOIL, law=Unstable),
}


@pytest.mark.parametrize("message", REFUSED)
def test_unsound_materials_are_refused(message):
    with pytest.raises(biot.InputError, match=message):
        biot.BiotProblem(box(2, 1), REFUSED[message]())
