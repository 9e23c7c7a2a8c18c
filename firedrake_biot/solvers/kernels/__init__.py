"""The compiled kernels, and the one checked way to call them with NumPy arrays."""

from collections.abc import Callable
from functools import cache
from importlib.resources import files
from typing import Any

import numpy as np
from mpi4py import MPI
from pyop2.compilation import load
from scipy.sparse import csr_array

from firedrake_biot.solvers.kernels.declarations import Declarations, Record, Signature

_SOURCES = """
    vectors.h records.h cell.h stored.c operator.c blocks.c triangle.c half.c dense.c product.c
    stars.c parents.c sweep.c nodes.c elements.c coarse_cells.c patches.c bands.c
""".split()
_TYPES = {"double": "double", "single": "float"}  # product.c is a template for these
# The sources choose their own vectors and order of sums. The compiler's choices halve the speed.
_FLAGS = ("-fno-tree-vectorize", "-fno-associative-math", "-fno-strict-aliasing")


@cache
def _code(dim: int) -> str:
    sources = {name: files(__name__).joinpath(name).read_text() for name in _SOURCES}
    sources["product.c"] = "".join(
        f"#define TYPED(name) name##_{precision}\n#define REAL {real}\n"
        f"{sources['product.c']}#undef TYPED\n#undef REAL\n"
        for precision, real in _TYPES.items()
    )
    return "\n".join([f"#define DIM {dim}", *sources.values()])


@cache
def declarations(dim: int) -> Declarations:
    """Return what the sources declare, for one dimension."""
    return Declarations(_code(dim))


class Kernel:
    """A C function that takes its arguments by name, and checks them."""

    def __init__(self, function: Any, signature: Signature, result: type | None) -> None:
        function.argtypes, function.restype = signature.c_types, result
        self._function, self._signature = function, signature

    def __call__(self, **arguments: Any) -> Any:
        return self._call(self._signature.check(arguments))

    def bind(self, **first: Any) -> Callable[..., Any]:
        """Check some arguments once, for many calls with the others."""
        known = self._signature.check(first)
        return lambda **rest: self._call(self._signature.check(rest, known))

    def _call(self, values: dict[str, Any]) -> Any:
        return self._function(*self._signature.pointers(self._signature.complete(values)))


class Kernels:
    """The kernels for one dimension, as attributes. PyOP2 compiles them once, and caches them."""

    def __init__(self, dim: int, comm: MPI.Comm) -> None:
        self.dim, self.declared = dim, declarations(dim)
        library = load(_code(dim), "c", cppargs=_FLAGS, comm=comm)
        self._kernels = {
            name: Kernel(library[name], signature, result)
            for name, (signature, result) in self.declared.kernels.items()
        }

    def __getattr__(self, name: str) -> Kernel:
        if name not in self.__dict__.get("_kernels", ()):
            raise AttributeError(f"There is no kernel {name}")
        return self._kernels[name]

    def record(self, kind: str, **members: Any) -> Record:
        """Check the members of one of the sources' structs, and return it."""
        return Record(self.declared.records[kind], members)

    def sparse(self, matrix: csr_array | None) -> Record | None:
        """The record `Sparse` of a matrix, if there is one."""
        if matrix is None:
            return None
        if matrix.format != "csr":
            raise TypeError(f"A sparse matrix must be stored by rows, not as {matrix.format}")
        return self.record(
            "Sparse",
            row_count=matrix.shape[0],
            column_count=matrix.shape[1],
            start=matrix.indptr.astype(np.int32, copy=False),
            column=matrix.indices.astype(np.int32, copy=False),
            value=matrix.data.astype(float, copy=False),
        )
