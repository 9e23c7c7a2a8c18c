import os
import shlex

import pytest

from firedrake_biot.solvers import kernels

# `make sanitize` passes its flags this way, so that they reach no kernel of Firedrake's.
kernels._FLAGS += tuple(shlex.split(os.environ.get("TEST_KERNEL_FLAGS", "")))


@pytest.fixture(scope="module", params=[16, 32, 64])
def vector_width(request):
    """Compile the kernels as for another processor: with SSE or NEON, with AVX, or with AVX-512.

    Any warning is an error.
    """
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(
            kernels, "_FLAGS", (*kernels._FLAGS, "-Werror", f"-DVECTOR_BYTES={request.param}")
        )
        yield
