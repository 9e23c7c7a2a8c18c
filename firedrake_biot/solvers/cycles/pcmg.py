"""PETSc's multigrid cycle, over levels that we have built."""

import warnings
from collections.abc import Iterable, Sequence

from firedrake.petsc import PETSc

from firedrake_biot.solvers.cycles.smoother_options import smoother_options
from firedrake_biot.solvers.petsc.database import Options
from firedrake_biot.solvers.petsc.factorisation import retry_with_more_workspace


def wants_galerkin(options: Options) -> bool:
    """Read `pc_mg_galerkin`, which as in PETSc may stand without a value."""
    if "pc_mg_galerkin" not in PETSc.Options(options.prefix or None):
        return False
    return (options.text("pc_mg_galerkin", "") or "both").lower() not in ("none", "false")


def smooths_twice(options: Options) -> bool:
    """Say whether one smoother runs both before and after each coarse correction."""
    is_multiplicative = options.text("pc_mg_type", "multiplicative").lower() == "multiplicative"
    return is_multiplicative and not options.flag("pc_mg_distinct_smoothup", False)


def coarsen_matrix(matrix: PETSc.Mat, prolongations: Sequence[PETSc.Mat]) -> list[PETSc.Mat]:
    """Return the Galerkin products of a matrix, coarsest first, and then the matrix itself."""
    matrices = [matrix]
    for prolongation in reversed(prolongations):
        matrices.insert(0, matrices[0].ptap(prolongation))
    return matrices


def create_pcmg(
    parent: PETSc.PC,
    matrices: Sequence[PETSc.Mat],
    interpolations: Sequence[PETSc.Mat],
    *,
    prefix: str = "",
    sweeps: Sequence[int] = (),
    vectors: Sequence[Sequence[PETSc.Vec]] = (),
    visited_twice: Iterable[int] = (),
) -> PETSc.PC:
    """Set up a PCMG over some matrices, coarsest first.

    Its options follow the prefix of `parent`, and then `prefix`. `sweeps` gives the smoothers'
    defaults, from the finest level down. `vectors` gives each level a right-hand side, a solution
    and a residual. Unless an option gives the type of the cycle, it is a V but for the levels that
    are `visited_twice`.
    """
    cycle = PETSc.PC().create(comm=parent.comm)
    cycle.incrementTabLevel(1, parent=parent)
    cycle.setOptionsPrefix((parent.getOptionsPrefix() or "") + prefix)
    cycle.setOperators(matrices[-1])
    cycle.setType("mg")
    cycle.setMGLevels(len(matrices))
    for index, matrix in enumerate(matrices):
        cycle.getMGSmoother(index).setOperators(matrix)
    for depth, count in enumerate(sweeps, 1):
        cycle.getMGSmoother(len(matrices) - depth).setTolerances(max_it=count)
    for index in visited_twice:
        cycle.setMGCycleTypeOnLevel(index + 1, PETSc.PC.MGCycleType.W)
    for index, interpolation in enumerate(interpolations, 1):
        cycle.setMGInterpolation(index, interpolation)
    for index, (rhs, solution, residual) in enumerate(vectors):
        if index < len(matrices) - 1:  # the finest level works on the caller's
            cycle.setMGRhs(index, rhs)
            cycle.setMGX(index, solution)
        if index > 0:
            cycle.setMGR(index, residual)
    options = Options(cycle)
    if (asked := options.number("pc_mg_levels", 0)) > len(matrices):
        warnings.warn(
            f"-{options.prefix}pc_mg_levels is {asked:g}, but there are only {len(matrices)} "
            "levels. For more, start the hierarchy from a coarser mesh or, in the preset "
            "'multigrid', lower mg_coarse_eq_limit.",
            stacklevel=2,
        )
    with (
        options.overridden("pc_type", "mg"),
        options.overridden("pc_mg_levels", len(matrices)),
        # PCMG's own products would have empty rows for the fixed unknowns, and no scaling.
        options.overridden("pc_mg_galerkin", "none"),
    ):
        cycle.setFromOptions()
    with smoother_options(cycle):
        cycle.setUp()
    coarsest = cycle.getMGCoarseSolve().pc
    if coarsest.getFailedReason():
        retry_with_more_workspace(coarsest)
        if not coarsest.getFailedReason():
            cycle.setFailedReason(PETSc.PC.FailedReason.NOERROR)
    return cycle
