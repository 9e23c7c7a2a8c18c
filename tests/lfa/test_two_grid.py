import math
from dataclasses import replace

import numpy as np
import pytest

from firedrake_biot.errors import InputError
from firedrake_biot.lfa import TwoGrid, two_grid_factor
from firedrake_biot.lfa.paper_tables import BRAESS_SARAZIN, VANKA

FLUX = TwoGrid(poisson_ratio=0.3, permeability=1e-8, variant="flux", samples=8)
METHODS = [
    (FLUX, [(0.7, 2.2)]),
    (replace(FLUX, storage_shift=0.1), [(0.7, 2.2)]),
    (replace(FLUX, relaxation="braess-sarazin"), [0.7, 1.1]),
    (replace(FLUX, relaxation="braess-sarazin", variant="paper", schur="exact"), [0.7]),
]


@pytest.mark.parametrize("entry", VANKA + BRAESS_SARAZIN, ids=lambda entry: str(entry[:3]))
def test_paper_tables(entry):
    factor = two_grid_factor(
        poisson_ratio=entry.poisson_ratio,
        permeability=entry.permeability,
        relaxation=entry.relaxation,
        damping=entry.damping,
        jacobi_damping=entry.jacobi_damping,
    )
    assert factor == pytest.approx(entry.predicted, abs=0.001)


@pytest.mark.parametrize("cycle, dampings", METHODS)
@pytest.mark.parametrize(
    "near, far",
    [
        (dict(permeability=1e-16), dict(permeability=1e-40)),
        (dict(permeability=1e6), dict(permeability=1e20)),
        (dict(biot_modulus=1e14), dict(biot_modulus=math.inf)),
        (
            dict(poisson_ratio=0.4999999, permeability=1e-26, biot_modulus=1e24),
            dict(poisson_ratio=0.5 - 1e-10, permeability=1e-40, biot_modulus=math.inf),
        ),
    ],
)
def test_limits_are_clean(cycle, dampings, near, far):
    factor = replace(cycle, **far).factor(*dampings)
    assert factor == pytest.approx(replace(cycle, **near).factor(*dampings), abs=1e-4)


@pytest.mark.parametrize("cycle, dampings", METHODS)
def test_units_do_not_matter(cycle, dampings):
    length, time, stress = 10 ** np.random.default_rng(1).uniform(-9, 9, 3)
    rescaled = replace(
        cycle,
        h=cycle.h * length,
        dt=cycle.dt * time,
        permeability=cycle.permeability * length**2,
        viscosity=cycle.viscosity * stress * time,
        youngs_modulus=cycle.youngs_modulus * stress,
        biot_modulus=cycle.biot_modulus * stress,
    )
    assert rescaled.factor(*dampings) == pytest.approx(cycle.factor(*dampings), abs=1e-7)


@pytest.mark.parametrize("change", [dict(quadrature="full"), dict(prolongation="standard")])
def test_incompressibility_needs_reduced_quadrature_and_the_corrected_transfer(change):
    cycle = replace(FLUX, poisson_ratio=0.4999)
    assert cycle.factor(1.0) < 0.6
    assert replace(cycle, **change).factor(1.0) > 0.95


def test_paper_vanka_diverges_in_proportion_to_the_biot_modulus():
    cycle = replace(FLUX, variant="paper", permeability=1e-4)
    small, large = (replace(cycle, biot_modulus=M).factor(0.9) for M in (1e10, 1e14))
    assert large / small == pytest.approx(1e4, rel=1e-3)
    with pytest.raises(InputError, match="grows without bound"):
        replace(cycle, biot_modulus=math.inf).factor(0.9)


def test_a_jacobi_damping_above_one_amplifies_what_the_coarse_solve_hides():
    cycle = TwoGrid(poisson_ratio=0.45, permeability=1e-8, relaxation="braess-sarazin", samples=16)
    assert max(cycle.factor(0.74, 1.26), cycle.smoothing_factor(0.74, 1.26)) < 1
    # Sweeps of the solver itself, with no coarse correction, grow by 1.19.
    assert cycle.amplification(0.74, 1.26) == pytest.approx(1.19, abs=0.02)
    assert cycle.amplification(0.74, 1.0) <= 1


def test_smoothing_factor_is_for_one_sweep():
    once, thrice = (replace(FLUX, sweeps=s).smoothing_factor(1.0) for s in [(1, 0), (1, 2)])
    assert once == pytest.approx(thrice)
    assert once < 0.95
    # Each pressure is found exactly, so a sweep leaves 1 - damping of it.
    assert FLUX.smoothing_factor(3.0) >= 2


def test_options():
    assert replace(FLUX, storage_shift=0.1).petsc_options((0.67, 2.3)) == {
        "preset": "vanka",
        "mg_variant": "flux",
        "mg_storage_shift": "0.1",
        "mg_levels_ksp_max_it": "2",
        "mg_levels_damping": "0.67,2.3",
    }
    assert BRAESS_SARAZIN[0].cycle().petsc_options(0.72, 1.1) == {
        "preset": "braess-sarazin",
        "mg_variant": "paper",
        "mg_storage_shift": "0",
        "mg_levels_ksp_max_it": "1",
        "mg_levels_damping": "0.72",
        "mg_levels_bsr_schur": "jacobi",
        "mg_levels_bsr_jacobi_damping": "1.1",
    }


@pytest.mark.parametrize(
    "change",
    [
        dict(sweeps=(1, 2)),
        dict(prolongation="paper"),
        dict(quadrature="full"),
        dict(biot_modulus=math.inf),
    ],
)
def test_no_options_for_a_cycle_that_the_solver_cannot_run(change):
    with pytest.raises(InputError, match=next(iter(change))):
        replace(FLUX, **change).petsc_options(1.0)


@pytest.mark.parametrize(
    "name, value",
    [
        ("poisson_ratio", 0.5),
        ("poisson_ratio", math.nan),
        ("permeability", 0),
        ("permeability", np.eye(2)),
        ("youngs_modulus", "3e4"),
        ("biot_modulus", -1),
        ("biot_coefficient", 2),
        ("dt", math.inf),
        ("domain_size", 1e-3),
        ("storage_shift", -0.1),
        ("relaxation", "vanca"),
        ("variant", "ours"),
        ("prolongation", ""),
        ("sweeps", 2),
        ("sweeps", (0, 0)),
        ("sweeps", (1.5, 1)),
        ("samples", 31),
        ("damping", -1),
        ("damping", []),
        ("damping", (1, 1, 1)),
        ("jacobi_damping", 1.0),
    ],
)
def test_bad_input_is_named(name, value):
    with pytest.raises(InputError, match=name):
        two_grid_factor(**{"poisson_ratio": 0.3, "permeability": 1, "damping": 1, name: value})


def test_nothing_is_guessed_or_swallowed():
    arguments = dict(poisson_ratio=0.3, permeability=1, damping=1)
    with pytest.raises(InputError, match="needs a jacobi_damping"):
        two_grid_factor(**arguments, relaxation="braess-sarazin")
    with pytest.raises(TypeError, match="viscocity"):
        two_grid_factor(**arguments, viscocity=1)
