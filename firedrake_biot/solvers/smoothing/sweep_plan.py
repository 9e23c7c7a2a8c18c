"""How many sweeps each level takes by default, and how far they overshoot. All were measured."""

from math import ceil, inf

from mpi4py import MPI

from firedrake_biot.solvers.operator.cellwise import BiotOperator
from firedrake_biot.solvers.operator.cycle_level import SweepPlan
from firedrake_biot.solvers.operator.short_edges import has_grain

_NEARLY_INCOMPRESSIBLE = 1000  # lambda / G, beyond which tetrahedra need more sweeps
_COMPRESSIBLE = 20  # and up to which `_COARSER_TRIANGLES` costs no iterations

# By dimension.
_REFINED = {2: SweepPlan(2, 1), 3: SweepPlan(3, 1.35)}
_UNREFINED = {2: SweepPlan(6, 1.3, 6, defers=False), 3: SweepPlan(3, 1.5, 4)}
_PATCHES = {2: SweepPlan(2, 1.25), 3: SweepPlan(1, 1.25)}
# Under a refined 2D mesh, half the sweeps do as well if they overshoot.
_COARSER_TRIANGLES = SweepPlan(1, 1.4)
# Where no lines follow a grain, sweeps must carry the error along it. In 2D they are cheap.
_ALONG_A_GRAIN = SweepPlan(10, 1.65, 10, defers=False)


def is_nearly_incompressible(operator: BiotOperator) -> bool:
    """Say whether a 3D solid is so anywhere. In 2D that needs no more work."""
    return operator.layout.dim == 3 and operator.largest_lame_ratio() > _NEARLY_INCOMPRESSIBLE


def shift_for_tetrahedra(operator: BiotOperator) -> float:
    """The storage shift for a refined 3D mesh with no flat cell.

    In a short step, the eliminated pressure adds the bulk modulus over the shift to lambda, and
    the sweeps slow down as that grows. More shift costs less than it gains, unless lambda is small.
    """
    if operator.stored or is_nearly_incompressible(operator):
        return 0.1
    ratios = operator.properties["lame"] / operator.properties["shear"] + 2 / 3
    least = operator.layout.comm.allreduce(ratios.min(initial=inf), MPI.MIN)
    return min(max(round(float(least) / 30, 2), 0.1), 0.35)


def plan_sweeps(
    operator: BiotOperator,
    mesh_count: int,
    agglomerated_count: int,
    is_isotropic: bool,
    factor: float,
) -> list[SweepPlan]:
    """Return a plan for each level, coarsest first, with `factor` times the usual sweeps."""
    dim, is_refined = operator.layout.dim, operator.layout.is_refined
    finest = (_REFINED if is_refined else _UNREFINED)[dim]
    if is_nearly_incompressible(operator):
        finest = finest._replace(sweeps=8)
    if dim == 2 and not is_refined and has_grain(operator):
        finest = _ALONG_A_GRAIN
    plans = [_PATCHES[dim]] * agglomerated_count
    # Sweeps on coarse meshes cost little, and keep the iterations from growing with the levels.
    coarser = finest
    if dim == 2 and is_refined and operator.largest_lame_ratio() <= _COMPRESSIBLE:
        coarser = _COARSER_TRIANGLES
    plans += [coarser._replace(sweeps=coarser.sweeps * depth) for depth in range(mesh_count, 1, -1)]
    plans.append(finest)
    more = 1 if is_isotropic else 1.25
    return [plan._replace(sweeps=round(factor * ceil(more * plan.sweeps))) for plan in plans]
