"""Each PETSc option does what PETSc's manual says, or gets a warning or an error of ours."""

import re
import warnings

import firedrake as fd
import pytest
from checks import difference, most_iterations

import firedrake_biot as biot
from firedrake_biot.solvers.petsc import factorisation

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:Unrecognised pytest")

CYCLES = ["multigrid", "vanka"]


@pytest.fixture(scope="module")
def clay():
    """In SI, where a Euclidean norm sees only the forces."""
    mesh = biot.mesh_hierarchy(fd.UnitSquareMesh(2, 2), 2)[-1]
    material = biot.Material(
        youngs_modulus=3e7, poisson_ratio=0.3, permeability=1e-15, viscosity=1e-3
    )
    bcs = [biot.Displacement((0, 0), 3), biot.Roller((1, 2))]
    bcs += [biot.Traction((0, -1e5), 4), biot.Pressure(0, 4)]
    return biot.BiotProblem(mesh, material, bcs)


@pytest.fixture(scope="module")
def direct(clay):
    return run(clay, "preset=direct")


@pytest.fixture(scope="module")
def usual(clay):
    return run(clay, "")


def parse(line):
    """Read options such as "ksp_rtol=1e-3 ksp_monitor"."""
    return {name: value or None for name, _, value in (w.partition("=") for w in line.split())}


def run(problem, line):
    """Take steps that reuse the operator, and then one that changes it."""
    solver = biot.BiotSolver(problem, solver_parameters=parse(line))
    for dt in (3600, 3600, 500):
        solver.step(dt)
    return solver


def cycle_of(solver):
    return solver.ksp.pc.getPythonContext().pc


def method_of(solver):
    return solver.ksp.getPythonContext()._inner


# Each with its usual iterations. Those that take four apply the cycle twice in each.
METHODS = {
    **dict.fromkeys("fgmres gmres lgmres dgmres pgmres pipefgmres gcr".split(), 6),
    **dict.fromkeys("bcgs fbcgs cgs tfqmr".split(), 4),
    "richardson": 8,
}


@pytest.mark.parametrize("method", METHODS)
def test_the_krylov_methods_give_the_answer(clay, direct, method):
    solver = run(clay, f"scaled_ksp_type={method}")
    assert method_of(solver).getType() == method
    assert solver.iterations <= most_iterations(METHODS[method])
    assert difference(solver, direct) < 1e-6


# Options that take fewer iterations than the preset alone, and more.
FEWER = [
    "pc_mg_type=full",
    "pc_mg_multiplicative_cycles=2",
    "mg_levels_ksp_max_it=8",
    "mg_fine_ksp_max_it=8",
    "pc_mg_distinct_smoothup mg_levels_up_ksp_max_it=12",
    "pc_mg_distinct_smoothup mg_fine_up_ksp_max_it=12",
]
MORE = [
    "pc_mg_type=additive",
    "pc_mg_type=kaskade",
    "mg_levels_ksp_max_it=1",
    "mg_fine_ksp_max_it=1",
    "pc_mg_distinct_smoothup mg_levels_ksp_max_it=0",
    "pc_mg_distinct_smoothup mg_levels_up_ksp_max_it=0",
    "mg_coarse_pc_type=jacobi",
    "ksp_min_it=20",
    "ksp_rtol=1e-12",
    "scaled_ksp_rtol=1e-12",
]


@pytest.mark.parametrize("line", FEWER + MORE)
def test_options_change_the_work_and_not_the_answer(clay, direct, usual, line):
    solver = run(clay, line)
    change = solver.iterations - usual.iterations
    assert change < 0 if line in FEWER else change > 0
    assert difference(solver, direct) < 1e-6


EQUIVALENT = [
    ("mg_fine_ksp_max_it=3", "mg_levels_2_ksp_max_it=3"),
    (
        "mg_levels_ksp_max_it=3 mg_fine_ksp_max_it=1",
        "mg_levels_1_ksp_max_it=3 mg_fine_ksp_max_it=1",
    ),
    (
        "pc_mg_levels=2 mg_levels_ksp_max_it=3 mg_fine_ksp_monitor",
        "pc_mg_levels=2 mg_fine_ksp_max_it=3",
    ),
    ("pc_mg_distinct_smoothup", "mg_defer_sweeps=0"),
    ("pc_mg_distinct_smoothup pc_mg_cycle_type=w", "mg_defer_sweeps=0 pc_mg_cycle_type=w"),
    ("preset=vanka mg_fine_ksp_max_it=3", "preset=vanka mg_levels_2_ksp_max_it=3"),
    ("preset=vanka pc_mg_distinct_smoothup", "preset=vanka"),
    ("scaled_ksp_rtol=1e-3", "ksp_rtol=1e-3"),
    ("scaled_ksp_atol=1e-3", "ksp_atol=1e-3"),
    ("mg_levels_ksp_monitor mg_levels_ksp_norm_type=none mg_levels_ksp_convergence_test=skip", ""),
    ("snes_type=ksponly ksp_norm_type=unpreconditioned ksp_pc_side=right pc_mg_galerkin=false", ""),
    ("mg_coarse_mat_mumps_icntl_14=-99", ""),  # stands for an estimate that is too small
]


@pytest.mark.parametrize("lines", EQUIVALENT, ids=[pair[0] for pair in EQUIVALENT])
def test_two_ways_to_say_one_thing(clay, lines):
    first, second = (run(clay, line) for line in lines)
    assert first.iterations == second.iterations
    assert first.ksp.norm == pytest.approx(second.ksp.norm, rel=0.01)


OTHER_PARTS = [
    "mg_coarse_pc_type=lu",
    "mg_coarse_pc_type=svd",
    "mg_coarse_pc_type=redundant",
    "mg_coarse_pc_type=icc mg_coarse_ksp_type=cg",
    "mg_coarse_pc_type=gamg mg_coarse_ksp_type=cg",
    "mg_coarse_pc_factor_mat_solver_type=petsc",
    "mg_fine_sweep_precision=half",
    "scaled_ksp_gmres_restart=2",
    "ksp_initial_guess_nonzero",
    "ksp_knoll",
    "ksp_reuse_preconditioner",
    "ksp_error_if_not_converged",
    "snes_lag_preconditioner=2",
    "pc_type=ilu",
    "preset=vanka mg_levels_ksp_type=chebyshev",
    "preset=vanka mg_levels_ksp_type=gmres",
    "preset=vanka mg_fine_ksp_type=richardson mg_fine_ksp_richardson_scale=0.7",
    "preset=vanka mg_levels_pc_type=ilu",
    "preset=vanka scaled_ksp_type=bcgs",
    "preset=braess-sarazin pc_mg_distinct_smoothup mg_fine_ksp_max_it=3",
    "preset=block-triangular fieldsplit_flux_geometric_mg_fine_ksp_max_it=3",
    "preset=direct scaled_ksp_type=gmres",
]


@pytest.mark.parametrize("line", OTHER_PARTS)
def test_other_parts_give_the_answer(clay, direct, line):
    assert difference(run(clay, line), direct) < 1e-5


def residuals(text):
    return [float(norm) for norm in re.findall(r"KSP Residual norm (\S+)", text)]


@pytest.mark.parametrize("preset", CYCLES)
def test_a_w_cycle_goes_on_from_its_first_visit(clay, preset, capfd):
    line = f"preset={preset} pc_mg_cycle_type=w mg_levels_1_ksp_monitor"
    solver = biot.BiotSolver(clay, solver_parameters=parse(line))
    solver.step(3600)
    norms = residuals(capfd.readouterr().out)
    assert len(norms) == 8 * solver.iterations  # two visits, two smoothings, before and after
    assert norms[4] == pytest.approx(norms[3], rel=1e-6)
    assert norms[7] < 0.5 * norms[3]


@pytest.mark.parametrize("defers", [True, False])
def test_deferred_sweeps_all_follow_the_coarse_correction(clay, direct, defers, capfd):
    solver = run(clay, f"mg_defer_sweeps={defers} mg_fine_ksp_monitor")
    start, before_correction, corrected, end = residuals(capfd.readouterr().out)[:4]
    assert (before_correction == start) == defers
    assert end < 0.1 * corrected
    assert solver.iterations <= most_iterations(6) and difference(solver, direct) < 1e-6


def test_a_smoother_s_monitor_agrees_with_petsc_s_own(clay, capfd):
    shared = "preset=vanka mg_fine_ksp_monitor mg_fine_ksp_norm_type=unpreconditioned"
    run(clay, f"{shared} mg_fine_damping=0.7")
    ours = residuals(capfd.readouterr().out)
    run(clay, f"{shared} mg_fine_ksp_type=richardson mg_fine_ksp_richardson_scale=0.7")
    before, _, after, *_ = residuals(capfd.readouterr().out)
    assert ours[:2] == pytest.approx([before, after], rel=1e-8)


REPORTS = {
    "ksp_monitor": "Residual norms for biot_ solve",
    "ksp_monitor_true_residual": "true resid norm",
    "ksp_converged_reason": "Linear biot_ solve converged due to CONVERGED_RTOL",
    "ksp_view": "ksp_scaling: diagonal",
    "scaled_ksp_view_eigenvalues": "Iteratively computed eigenvalues",
    "snes_monitor": "SNES Function norm",
    "snes_converged_reason": "Nonlinear biot_ solve converged",
    "snes_view": "type: ksponly",
    "mg_levels_ksp_converged_reason": "Linear biot_mg_levels_1_ solve converged",
    "mg_fine_ksp_monitor_true_residual": "true resid norm",
    "mg_fine_ksp_view": "sweep_type: multiplicative",
    "mg_coarse_ksp_monitor": "Residual norms for biot_mg_coarse_ solve",
}


@pytest.mark.parametrize("line", REPORTS)
def test_reports(clay, capfd, line):
    run(clay, line)
    assert REPORTS[line] in capfd.readouterr().out


IGNORED = [
    "snes_type=newtonls",
    "snes_type=newtontr",
    "snes_rtol=0.1",
    "snes_max_it=0",
    "snes_ksp_ew",
    "snes_mf_operator",
    "snes_lag_jacobian=-2",
    "snes_max_linear_solve_fail=5",
    "ksp_norm_type=preconditioned",
    "ksp_pc_side=left",
    "ksp_monitor_singular_value",
    "ksp_view_eigenvalues",
    "scaled_ksp_norm_type=none",
    "scaled_ksp_convergence_test=skip",
    "scaled_pc_type=none",
    "mg_levels_pc_type=jacobi",
    "mg_levels_pc_type=sor",
    "mg_fine_pc_type=ilu",
    "mg_levels_ksp_rtol=0.5",
    "mg_levels_1_ksp_convergence_test=default",
    "pc_mg_levels=9",
    "ksp_gmres_restart=2",
    "mg_fine_ksp_max_itt=1",
    "mg_levels_up_ksp_max_it=1",
    "mg_levels_7_ksp_max_it=1",
    "mg_levels_ksp_richardson_scale=0.5",
]


@pytest.mark.parametrize(
    "line, typed", [(line, False) for line in IGNORED] + [(line, True) for line in IGNORED[::4]]
)
def test_an_option_that_cannot_act_is_named_and_harmless(clay, usual, command_line, line, typed):
    ((name, value),) = parse(line).items()
    if typed:
        command_line(**{f"biot_{name}": value})
    with pytest.warns(UserWarning, match=rf"-biot_{name}\b"):
        solver = run(clay, "" if typed else line)
    assert difference(solver, usual) == 0
    assert (f"biot_{name}" in fd.PETSc.Options()) == typed


DOUBTFUL = {
    "ksp_rtol=0.1 scaled_ksp_rtol=1e-8": "-biot_scaled_ksp_rtol goes over it",
    "scaled_ksp_type=bcgs ksp_memory=3": "-biot_ksp_memory is ignored",
    "scaled_ksp_type=none": "never checks the answer",
    "ksp_max_it=2 ksp_convergence_test=skip": "has not converged counts as solved",
    "ksp_max_it=2 ksp_converged_maxits": "has not converged counts as solved",
    "mg_levels_ksp_type=chebyshev": "chebyshev loses the sweeps",
    "preset=block-triangular scaled_ksp_type=gmres": "not flexible",
    "ksp_gmres_restart=30": "follow -biot_scaled_",
}


@pytest.mark.parametrize("line", DOUBTFUL)
def test_a_doubtful_option_gets_a_warning_that_can_be_made_an_error(clay, line):
    with pytest.raises(UserWarning, match=DOUBTFUL[line]):
        run(clay, line)


REFUSED = {
    "pc_type=mg": "has no transfers",
    "pc_mg_galerkin": "need matrices",
    "preset=vanka pc_mg_galerkin=bath": "Did you mean 'both'",
    "mg_levels_ksp_type=chebyshev mg_levels_pc_type=jacobi": "jacobi needs a matrix",
    "mg_coarse_pc_type=python mg_coarse_pc_python_type=firedrake.AssembledPC": "needs a form",
    "preset=vanka mg_levels_pc_python_type=firedrake.ASMStarPC": "needs a form",
    "mg_levels_ksp_python_type=no_such.Smoother": "No module named 'no_such'",
    "scaled_ksp_type=symmlq": "cannot use -biot_scaled_ksp_type symmlq .* does not support norm",
    "scaled_ksp_type=bicg": "cannot use -biot_scaled_ksp_type bicg",
    "ksp_convergence_test=never": "Available options: default skip",
    "pc_mg_distinct_smoothup=maybe": "Unknown logical value: maybe",
    "mg_coarse_mat_mumps_icntl_7=1": "-biot_mg_coarse_mat_mumps_icntl_7 1",
}


@pytest.mark.parametrize("line", REFUSED)
def test_an_option_that_cannot_work_is_refused(clay, line):
    with pytest.raises(biot.InputError, match=REFUSED[line]):
        run(clay, line)


FAILING = {
    "scaled_ksp_max_it=2": "after 2 iterations",
    "scaled_ksp_divtol=1e-3": "DIVERGED_DTOL",
    "scaled_ksp_type=cg": "your own: -biot_scaled_ksp_type cg",
    "ksp_max_it=2 snes_error_if_not_converged": "your own: -biot_ksp_max_it 2",
    "mg_coarse_mat_mumps_icntl_23=-1": "MUMPS failed in the factorisation -biot_mg_coarse_pc_type",
    "pc_type=fieldsplit": "-biot_fieldsplit_2_pc_type ilu failed .FACTOR_NUMERIC_ZEROPIVOT",
}


@pytest.mark.parametrize("line", FAILING)
def test_a_failure_is_laid_at_the_right_door(clay, line):
    with pytest.raises(biot.ConvergenceError, match=FAILING[line]):
        run(clay, line)


@pytest.mark.parametrize("preset", CYCLES)
def test_the_coarsest_solve_asks_for_more_workspace(clay, preset, monkeypatch):
    line = f"preset={preset} mg_coarse_mat_mumps_icntl_14=-99"
    solver = run(clay, line)
    assert cycle_of(solver).getMGCoarseSolve().pc.getFactorMatrix().getMumpsIcntl(14) >= 100
    monkeypatch.setattr(factorisation, "_RETRIES", 0)
    with pytest.raises(biot.ConvergenceError, match="Raise -biot_mg_coarse_mat_mumps_icntl_14"):
        run(clay, line)


def test_a_guess_shortens_the_solve_unless_the_tolerance_refers_to_it(clay):
    counts = []
    for line in ("", "ksp_converged_use_initial_residual_norm"):
        solver = run(clay, f"ksp_memory=0 ksp_initial_guess_nonzero {line}")
        b = solver.ksp.getRhs().copy()
        x = solver.ksp.getSolution() * (1 + 1e-5)
        solver.ksp.solve(b, x)
        counts.append(solver.ksp.its)
    assert counts[0] <= 3 < 5 <= counts[1]


def test_a_deprecated_option_stays_with_its_solver(clay, capfd):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        run(clay, "ksp_monitor_short")
    assert "Residual norm" in capfd.readouterr().out
    run(clay, "")
    assert not capfd.readouterr().out


@pytest.mark.parallel(2)
def test_options_in_parallel(clay, direct):
    for line in (
        "scaled_ksp_type=gmres mg_fine_ksp_max_it=3 mg_levels_ksp_monitor",
        "pc_mg_distinct_smoothup mg_levels_up_ksp_max_it=1 mg_coarse_mat_mumps_icntl_14=-99",
    ):
        assert difference(run(clay, line), direct) < 1e-6
    with pytest.warns(UserWarning, match="-biot_snes_type is ignored"):
        assert difference(run(clay, "snes_type=newtonls"), direct) < 1e-6
    for line in ("scaled_ksp_type=symmlq", "mg_levels_ksp_type=chebyshev mg_levels_pc_type=jacobi"):
        test_an_option_that_cannot_work_is_refused(clay, line)
    test_a_failure_is_laid_at_the_right_door(clay, "mg_coarse_mat_mumps_icntl_23=-1")
