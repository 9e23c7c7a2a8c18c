"""The compiled kernels, and how to call them with NumPy arrays."""

import ctypes
from collections.abc import Callable
from functools import partial
from importlib.resources import files
from typing import Any, TypeAlias

import numpy as np
from mpi4py import MPI
from pyop2.compilation import load
from scipy.sparse import csr_array

_SOURCES = """
    vectors.h cell.h operator.c blocks.c triangle.c half.c dense.c product.c stars.c parents.c
    sweep.c nodes.c elements.c patches.c
""".split()
_TYPES = {"double": "double", "single": "float"}  # product.c is a template for these
# The sources choose their own vectors and order of sums. The compiler's choices halve the speed.
_FLAGS = (
    "-fno-tree-vectorize",
    "-fno-associative-math",
    "-fno-strict-aliasing",
    "-Wno-psabi",
    "-Wno-uninitialized",
)
TILE, PADDING = 8, 16  # as the sources have them


class Record:
    """A C struct whose members all point to arrays, which it keeps alive."""

    def __init__(self, *members: np.ndarray) -> None:
        self._members = members
        self.pointers = np.array([_address(member) for member in members], dtype=np.uintp)


Argument: TypeAlias = np.ndarray | Record | float | None


def sparse_record(matrix: csr_array | None) -> Record | None:
    """The `Sparse` struct of a matrix, if there is one."""
    if matrix is None:
        return None
    structure = (each.astype(np.int32, copy=False) for each in (matrix.indptr, matrix.indices))
    return Record(*structure, matrix.data.astype(float, copy=False))


class Kernels:
    """The kernels for one dimension. PyOP2 compiles them once and keeps them in its cache."""

    def __init__(self, dim: int, comm: MPI.Comm) -> None:
        self.dim = dim
        sources = {name: files(__name__).joinpath(name).read_text() for name in _SOURCES}
        sources["product.c"] = "".join(
            f"#define TYPED(name) name##_{precision}\n#define REAL {real}\n"
            f"{sources['product.c']}#undef TYPED\n#undef REAL\n"
            for precision, real in _TYPES.items()
        )
        code = "\n".join([f"#define DIM {dim}", *sources.values()])
        self._library = load(code, "c", cppargs=_FLAGS, comm=comm)

    def __call__(self, name: str, *arguments: Argument) -> None:
        """Call a kernel. None stands for a null pointer."""
        getattr(self._library, name)(*map(_as_argument, arguments))

    def bind(self, name: str, *first: Argument) -> Callable[..., None]:
        """Give a kernel its first arguments, which the caller must keep alive, for many calls."""
        kernel = partial(getattr(self._library, name), *map(_as_argument, first))
        return lambda *rest: kernel(*map(_as_argument, rest))


def _address(array: np.ndarray) -> int:
    if not array.flags.c_contiguous:
        raise ValueError("A kernel needs a contiguous array")
    return array.ctypes.data


def _as_argument(argument: Any) -> Any:
    if isinstance(argument, Record):
        argument = argument.pointers
    if isinstance(argument, np.ndarray):
        return ctypes.c_void_p(_address(argument))
    if isinstance(argument, float):
        return ctypes.c_double(argument)
    return None if argument is None else ctypes.c_int(argument)
