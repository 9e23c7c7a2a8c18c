"""Freeing what dropped solvers hold, under MPI.

Ranks must destroy an object together, so petsc4py queues it for `PETSc.garbage_cleanup`, which
Firedrake calls after each solve. But a matrix or a solver that is queued during that call is never
destroyed, and that is the fate of those that a Python KSP, PC or Mat holds.
"""

import gc
import weakref

from firedrake.petsc import PETSc
from mpi4py import MPI

_retired: list[tuple[MPI.Comm, object]] = []


def retire(context: object, comm: MPI.Comm) -> None:
    """Keep the Python side of a destroyed solver until `free_retired`."""
    # An Ensemble frees its communicators when it is dropped, which may be before its solvers are.
    if comm != MPI.COMM_NULL and comm.size > 1:
        _retired.append((comm, context))


def _subclasses(kind: type) -> list[type]:
    children: list[type] = kind.__subclasses__()
    return [kind, *(each for child in children for each in _subclasses(child))]


def free_retired(comm: MPI.Comm) -> None:
    """Free what was retired on `comm`, from the outside in. All its ranks must call this."""
    _retired[:] = [entry for entry in _retired if entry[0] != MPI.COMM_NULL]
    if not any(owner == comm for owner, _ in _retired):
        return
    _retired[:] = [entry for entry in _retired if entry[0] != comm]
    kinds = set(_subclasses(PETSc.Object))
    handles = [weakref.ref(each) for each in gc.get_objects() if type(each) in kinds]
    before, collected = None, False
    while True:
        # While this list holds every handle, the clean-up can queue none.
        held = [reference() for reference in handles]
        PETSc.garbage_cleanup(comm)
        count = comm.allreduce(sum(handle is not None for handle in held))
        del held
        if count != before:
            before, collected = count, False
        elif collected:
            return
        else:
            gc.collect()
            collected = True
