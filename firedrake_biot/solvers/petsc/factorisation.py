"""Recovering from a factorisation that fails, or saying which it was."""

from collections.abc import Iterator

from firedrake.petsc import PETSc

from firedrake_biot.solvers.petsc.database import Options

# MUMPS's errors for a workspace that its own estimate made too small.
_OUT_OF_WORKSPACE = frozenset({-8, -9, -11, -12, -14, -15, -17, -20})
_SINGULAR = frozenset({-6, -10})
_WORKSPACE_MARGIN, _RETRIES = 14, 4


def _mumps_status(pc: PETSc.PC) -> int:
    """MUMPS's INFOG(1), which is negative after an error. It is 0 for any other solver."""
    is_mumps = pc.getType() in ("lu", "cholesky") and pc.getFactorSolverType() == "mumps"
    return pc.getFactorMatrix().getMumpsInfog(1) if is_mumps else 0


def retry_with_more_workspace(pc: PETSc.PC) -> None:
    """Set a preconditioner up again, if it is MUMPS and has run out of workspace."""
    for _ in range(_RETRIES):
        if _mumps_status(pc) not in _OUT_OF_WORKSPACE:
            return
        margin = 4 * max(pc.getFactorMatrix().getMumpsIcntl(_WORKSPACE_MARGIN), 25)
        kind = pc.getType()
        pc.setType("none")  # drops the factor, which would remember its error
        pc.setFailedReason(PETSc.PC.FailedReason.NOERROR)
        pc.setType(kind)
        pc.setFactorSolverType("mumps")
        pc.setFromOptions()
        with Options(pc).overridden(f"mat_mumps_icntl_{_WORKSPACE_MARGIN}", margin):
            pc.setUp()


def _inside_out(pc: PETSc.PC) -> Iterator[PETSc.PC]:
    """A preconditioner that has been set up, after all those that it is made of."""
    parts = []
    if pc.getType() == "mg":
        parts = [pc.getMGSmoother(level).pc for level in range(pc.getMGLevels())]
    elif pc.getType() == "fieldsplit":
        parts = [solver.pc for solver in pc.getFieldSplitSubKSP()]
    elif pc.getType() == "python":
        parts = [getattr(pc.getPythonContext(), "pc", None)]
    for part in parts:
        if isinstance(part, PETSc.PC) and part.handle:
            yield from _inside_out(part)
    yield pc


def describe_failure(pc: PETSc.PC) -> str | None:
    """Name the innermost part of a preconditioner that has failed, and a remedy. Collective."""
    for part in _inside_out(pc):
        reason = part.getFailedReason()
        # A block of a parallel preconditioner fails on its own rank alone.
        reason = max(pc.comm.tompi4py().allgather(reason), key=abs)
        if not reason:
            continue
        prefix, status = part.getOptionsPrefix() or "", _mumps_status(part)
        name = f"-{prefix}pc_type {part.getType()}"
        if status >= 0:
            reasons = {value: word for word, value in vars(PETSc.PC.FailedReason).items()}
            return f"The preconditioner {name} failed ({reasons[reason]}). Choose another."
        if status in _SINGULAR:
            remedy = "The matrix is singular. Check that the conditions hold the body."
        elif status in _OUT_OF_WORKSPACE:
            remedy = f"It ran out of workspace. Raise -{prefix}mat_mumps_icntl_{_WORKSPACE_MARGIN}."
        else:
            remedy = "See MUMPS's manual. If memory ran out, use more ranks or a coarser mesh."
        return f"MUMPS failed in the factorisation {name}, with INFOG(1) = {status}. {remedy}"
    return None
