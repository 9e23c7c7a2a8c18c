"""One state for all tests of output, which the checkpoints kept there also hold."""

import firedrake as fd


def empty_state(mesh):
    spaces = [fd.FunctionSpace(mesh, *element) for element in [("BR", 1), ("RT", 1), ("DG", 0)]]
    state = fd.Function(fd.MixedFunctionSpace(spaces))
    return dict(zip(["displacement", "flux", "pressure"], state.subfunctions, strict=True))


def known_state(mesh):
    """Interpolate quadratics, for which the facet integrals are exact."""
    x, state = fd.SpatialCoordinate(mesh), empty_state(mesh)
    vector = fd.as_vector([1 + x[i] * x[i - 1 if i else 1] + i * x[0] ** 2 for i in range(len(x))])
    state["displacement"].interpolate(vector)
    state["flux"].interpolate(2 * x + fd.as_vector([1, 2, 3][: len(x)]))
    state["pressure"].interpolate(x[0] + 3 * x[1])
    return state
