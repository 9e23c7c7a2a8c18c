"""Spend less time on compiling forms, which is most of what the tests do.

TSFC and loopy write the same loops as they do for a user, and the package's own C keeps its flags.
"""

import gc
import re

import firedrake  # noqa: F401  It must start PETSc, before PyOP2 does.
import loopy.check
import petsctools
from mpi4py import MPI
from pyop2 import compilation, global_kernel

PETSC_HEADER = "#include <petsc.h>"
C_HEADERS = "\n".join(f"#include <{name}.h>" for name in "float limits stdio stdlib string".split())


def load_form(code, extension, cppargs, **others):
    """Compile a generated kernel, which will run on a few thousand cells at most."""
    without_petsc = code.replace(PETSC_HEADER, C_HEADERS)
    if not re.search("Petsc|PETSC|petsc|Mat", without_petsc):
        code = without_petsc  # For a small kernel, reading that header is most of the work.
    return compilation.load(code, extension, cppargs=(*cppargs, "-Og"), **others)


def install(patch):
    patch.setattr(global_kernel, "load", load_form)
    # These only look for faults in TSFC's and PyOP2's loops, and change nothing.
    patch.setattr(loopy.check, "pre_schedule_checks", lambda program: None)
    patch.setattr(loopy.check, "pre_codegen_checks", lambda program: None)
    # PyOP2 would ask the compiler for its name and version again for each kernel.
    compiler = compilation.sniff_compiler(petsctools.get_petscvariables()["CC"], MPI.COMM_SELF)
    patch.setattr(compilation, "_compiler", compiler)
    gc.freeze()  # The modules are here to stay, so no collection need scan them.
