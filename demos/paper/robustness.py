"""The paper's preconditioners on the footing of the benchmarks, far outside its own parameters."""

from itertools import product
from math import inf

from firedrake import Constant

import firedrake_biot as biot
from benchmarks.footing import footing, soil, unit_mesh
from demos.paper.study import Study

PRESETS = ("vanka", "braess-sarazin", "block-triangular")
RATIOS = (0.0, 0.499, 0.4999999)


def _iterations(study: Study, dim: int, preset: str) -> dict[float, list[int]]:
    """For each Poisson's ratio, the iterations of the other cases."""
    mesh = unit_mesh(dim, 1 if study.quick else 5 - dim)
    thorough = dim == 2 and not study.quick
    moduli = (1e6, inf) if thorough else (inf,)
    nu, k, modulus = Constant(0.3), Constant(1.0), Constant(inf)
    counts: dict[float, list[int]] = {ratio: [] for ratio in RATIOS}
    for sealed in (False, True) if thorough else (False,):
        problem = footing(mesh, soil(nu, k, modulus), sealed=sealed)
        solver = biot.BiotSolver(problem, solver_parameters=preset)
        for ratio, permeability, biot_modulus in product(RATIOS, (1, 1e-4, 1e-8, 1e-16), moduli):
            nu.assign(ratio)
            k.assign(permeability)
            modulus.assign(biot_modulus)
            solver.set_state(displacement=(0,) * dim, pressure=0)
            solver.step(1)
            counts[ratio].append(solver.iterations)
    return counts


def footings(study: Study) -> None:
    """The iterations of the three presets on a footing, in 2D and 3D."""
    rows = []
    for dim, preset in product((2,) if study.quick else (2, 3), PRESETS):
        counts = _iterations(study, dim, preset).values()
        rows.append([f"{dim}D", f'"{preset}"', *(f"{min(c)} to {max(c)}" for c in counts)])
    header = ["", "preset", *(f"ν = {ratio:.7g}" for ratio in RATIOS)]
    study.write_table("footing", "Iterations on the footing.", header, rows)
