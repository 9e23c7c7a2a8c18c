"""The null space of a step, as Firedrake's solvers take it."""

from collections.abc import Sequence

from firedrake import (
    Function,
    MixedVectorSpaceBasis,
    VectorSpaceBasis,
)

from firedrake_biot.model.spaces import Space
from firedrake_biot.simulation.constraints.pressure_modes import PressureModes


def solver_basis(
    Z: Space, rigid: Sequence[Function], pressure: PressureModes | None
) -> MixedVectorSpaceBasis | None:
    """Return the null space as Firedrake's solvers take it."""
    if not rigid and pressure is None:
        return None
    bases = list(Z)
    for field, modes in [(0, rigid), (2, [] if pressure is None else pressure.modes)]:
        if modes:
            vectors = [mode.subfunctions[field].copy(deepcopy=True) for mode in modes]
            bases[field] = VectorSpaceBasis(vectors, comm=Z.comm)
            bases[field].orthonormalize()
    return MixedVectorSpaceBasis(Z, bases)
