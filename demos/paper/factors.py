"""Convergence factors of two-grid cycles, run as stationary iterations."""

import numpy as np
from firedrake import (
    Function,
    LinearVariationalProblem,
    LinearVariationalSolver,
    MeshGeometry,
)

import firedrake_biot as biot
from demos.paper import published
from demos.paper.study import (
    BRAESS_SARAZIN,
    PAPER_BRAESS_SARAZIN,
    PAPER_VANKA,
    PREFIX,
    VANKA,
    Case,
    Method,
    Soil,
    Study,
    command_line,
    preset,
    unit_square,
)
from firedrake_biot.lfa import TwoGrid, optimize_damping, paper_tables, two_grid_factor
from firedrake_biot.solvers import VankaPC


class TwoGridIteration:
    """Cycles on the clamped and drained square, with no load and a random start."""

    def __init__(self, mesh: MeshGeometry, method: Method, quadrature: str = "reduced") -> None:
        self.soil, self.method = Soil(), method
        Z = biot.function_space(mesh)
        self.error = Function(Z)
        sides = [biot.Displacement((0, 0), (1, 2, 3, 4)), biot.Pressure(0, (1, 2, 3, 4))]
        bcs = biot.dirichlet_bcs(Z, biot.BiotProblem(mesh, self.soil.material, sides))
        form = biot.bilinear_form(Z, self.soil.material, 1.0, quadrature=quadrature)
        parameters = biot.solver_parameters(method.parameters["preset"])
        self._solver = LinearVariationalSolver(
            LinearVariationalProblem(form, 0, self.error, bcs),
            solver_parameters={
                **parameters,
                **method.parameters,
                "mat_type": "aij",
                "ksp_type": "preonly",
                "pc_mg_levels": 2,
            },
            options_prefix=PREFIX,
        )

    def factor(self, case: Case, cycles: int = 100) -> float:
        """Return the mean factor by which the last ten of some cycles reduce the residual."""
        self.soil.become(case)
        rng = np.random.default_rng(0)
        for field in self.error.subfunctions:
            field.dat.data_wo[:] = rng.uniform(-1, 1, field.dat.data_ro.shape)
        with command_line(self.method.tuning(case)):
            self._solver.solve()  # the first cycle, which sets up the rest
        ksp = self._solver.snes.ksp
        matrix, _ = ksp.getOperators()
        correction, residual = matrix.createVecs()
        norms = []
        with self.error.dat.vec as error:
            for _ in range(cycles - 1):
                matrix.mult(error, residual)
                norms.append(residual.norm())
                ksp.pc.apply(residual, correction)
                error.axpy(-1, correction)
        return (norms[-1] / norms[-11]) ** 0.1


def two_grid(study: Study) -> None:
    """The predicted and measured factors of Vanka and of inexact Braess-Sarazin."""
    for name, method, sweeps, entries in (
        ("two-grid-vanka", PAPER_VANKA, 2, VANKA),
        ("two-grid-braess-sarazin", PAPER_BRAESS_SARAZIN, 1, BRAESS_SARAZIN),
    ):
        iteration = TwoGridIteration(unit_square(), method.changed(mg_levels_ksp_max_it=sweeps))
        results: dict[str, dict[Case, str]] = {"predicted": {}, "measured": {}}
        for case in study.cases():
            entry = entries[case]
            predicted = entry.cycle().factor(entry.damping, entry.jacobi_damping)
            results["predicted"][case] = f"{predicted:.3f} ({entry.predicted:.3f})"
            results["measured"][case] = f"{iteration.factor(case):.3f} ({entry.measured:.3f})"
        caption = f"Two-grid factors of {method.name}, V({sweeps},{sweeps}): ours (the paper's)."
        study.write_cases(name, caption, results)


def two_grid_flux(study: Study) -> None:
    """The same for our variant of Vanka, with the preset's dampings and no shift."""
    damping = VankaPC.default_damping("flux", 2)
    iteration = TwoGridIteration(unit_square(), preset("vanka").changed(mg_storage_shift=0))
    cells = {}
    for nu, k in study.cases(permeabilities=(1, 1e-6, 1e-8, 1e-10)):
        predicted = two_grid_factor(
            poisson_ratio=nu, permeability=k, variant="flux", damping=damping
        )
        cells[nu, k] = f"{iteration.factor((nu, k)):.3f} ({predicted:.3f})"
    caption = 'Two-grid factors of the preset "vanka" with no shift: measured (predicted).'
    study.write_cases("two-grid-flux", caption, {"flux": cells})


def _full_quadrature_damping(case: Case) -> dict[str, float]:
    """The paper gives none, and those for reduced quadrature diverge near incompressibility."""
    nu, k = case
    cycle = TwoGrid(poisson_ratio=nu, permeability=k, quadrature="full")
    return {"mg_levels_damping": optimize_damping(cycle).damping[0]}


#: The rows of the table for full quadrature.
FULL_QUADRATURE = {
    "exact": Method(
        "exact Braess-Sarazin",
        {**PAPER_BRAESS_SARAZIN.parameters, "mg_levels_bsr_schur": "displacement"},
        lambda case: {"mg_levels_damping": 1},
    ),
    "inexact": PAPER_BRAESS_SARAZIN._replace(name="inexact Braess-Sarazin"),
    "vanka": PAPER_VANKA._replace(tuning=_full_quadrature_damping),
}


def full_quadrature(study: Study) -> None:
    """Local relaxation fails near incompressibility, unless the quadrature is reduced."""
    cases = [(nu, k) for nu, k in study.cases(permeabilities=[1e-6]) if k == 1e-6]
    rows = []
    for key, quadrature in [*((key, "full") for key in FULL_QUADRATURE), ("vanka", "reduced")]:
        method = FULL_QUADRATURE[key] if quadrature == "full" else PAPER_VANKA
        cycles = 15 if key == "exact" else 100  # the exact one is dear, and settles at once
        iteration = TwoGridIteration(unit_square(), method, quadrature)
        theirs = dict(zip(paper_tables.POISSON_RATIOS, published.FULL_QUADRATURE[key], strict=True))
        if quadrature == "reduced":
            theirs = {nu: VANKA[nu, k].measured for nu, k in cases}
        cells = [f"{iteration.factor((nu, k), cycles):.3f} ({theirs[nu]:.3f})" for nu, k in cases]
        rows.append([quadrature, method.name, *cells])
    study.write_table(
        "full-quadrature",
        "Measured two-grid factors, V(2,2), for k = 1e-6: ours (the paper's).",
        ["quadrature", "relaxation", *(f"ν = {nu:g}" for nu, _ in cases)],
        rows,
    )
