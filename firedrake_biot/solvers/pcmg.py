"""PETSc's multigrid cycle, over levels that we have built."""

from collections.abc import Sequence

from firedrake.petsc import PETSc

from firedrake_biot.solvers.options import Options


def create_pcmg(
    parent: PETSc.PC,
    matrices: Sequence[PETSc.Mat],
    interpolations: Sequence[PETSc.Mat],
    *,
    prefix: str = "",
    sweeps: Sequence[int] = (),
    vectors: Sequence[Sequence[PETSc.Vec]] = (),
) -> PETSc.PC:
    """Set up a PCMG over some matrices, coarsest first.

    Its options follow the prefix of `parent`, and then `prefix`. `sweeps` gives the smoothers'
    defaults, from the finest level down. `vectors` gives each level a right-hand side, a solution
    and a residual.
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
    for index, interpolation in enumerate(interpolations, 1):
        cycle.setMGInterpolation(index, interpolation)
    for index, (rhs, solution, residual) in enumerate(vectors):
        if index < len(matrices) - 1:  # the finest level works on the caller's
            cycle.setMGRhs(index, rhs)
            cycle.setMGX(index, solution)
        if index > 0:
            cycle.setMGR(index, residual)
    options = Options(cycle)
    with (
        options.overridden("pc_type", "mg"),
        options.overridden("pc_mg_levels", len(matrices)),
        # PCMG's own products would have empty rows for the fixed unknowns, and no scaling.
        options.overridden("pc_mg_galerkin", "none"),
    ):
        cycle.setFromOptions()
    cycle.setUp()
    return cycle
