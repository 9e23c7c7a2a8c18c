"""Python objects as PETSc's matrices."""

from firedrake.petsc import PETSc


def shell_matrix(context: object, rows: int, comm: object, columns: int | None = None) -> PETSc.Mat:
    """Wrap an object with a `mult` method as a PETSc matrix, by default a square one."""
    sizes = ((rows, None), (rows if columns is None else columns, None))
    matrix = PETSc.Mat().createPython(sizes, context, comm=comm)
    matrix.setUp()
    return matrix
