import pytest

from firedrake_biot.solvers import kernels


@pytest.fixture(scope="module", params=[16, 32, 64])
def vector_width(request):
    """Compile the kernels as for another processor: with SSE or NEON, with AVX, or with AVX-512."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(kernels, "_FLAGS", (*kernels._FLAGS, f"-DVECTOR_BYTES={request.param}"))
        yield
