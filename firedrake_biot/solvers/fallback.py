"""What takes over when the default multigrid stalls."""

from dataclasses import dataclass, replace

from firedrake.functionspaceimpl import WithGeometry

from firedrake_biot.model.spaces import mesh_of
from firedrake_biot.solvers.configuration import Configuration, largest_factorisation
from firedrake_biot.solvers.presets import Parameters, solver_parameters

_SWEEP_FACTOR = 4
_USUAL_COARSEST = 50_000  # no default of mg_coarse_eq_limit is larger


@dataclass(frozen=True)
class Remedy:
    """Other options for a solver, and what to tell its user of them."""

    configuration: Configuration
    description: str


def find_remedy(stalled: Configuration, space: WithGeometry, prefix: str) -> Remedy | None:
    """Return what to try in place of a multigrid that has stalled, if anything. Collective.

    A factorisation comes first: it is sure, and costs less than hundreds of stronger cycles.
    """
    unknowns, largest = space.dim(), largest_factorisation(mesh_of(space))
    if unknowns <= largest:
        return Remedy(
            _direct(stalled), f"factorises the matrix instead, as with -{prefix}preset direct"
        )
    # Double precision is no remedy here, since its maps can take as much memory as the factors.
    stronger: Parameters = {"mg_sweep_factor": _SWEEP_FACTOR}
    coarsest = min(unknowns // 8, largest // 4)  # agglomerated levels are denser than a mesh
    if coarsest > _USUAL_COARSEST:
        stronger["mg_coarse_eq_limit"] = coarsest
    stronger = {key: value for key, value in stronger.items() if key not in stalled.parameters}
    if stalled.is_strengthened or not stronger:
        return None
    options = " ".join(f"-{prefix}{key} {value}" for key, value in stronger.items())
    return Remedy(
        replace(stalled, parameters=stalled.parameters | stronger, is_strengthened=True),
        f"takes a stronger cycle, as with {options}, since a factorisation would not fit in memory",
    )


def _direct(stalled: Configuration) -> Configuration:
    """The preset "direct", with the user's options for the Krylov method."""
    kept = frozenset(key for key in stalled.changed if key.startswith(("ksp_", "scaled_", "snes_")))
    parameters = solver_parameters("direct") | {key: stalled.parameters[key] for key in kept}
    # The others are hidden, or those on the command line would go over the new preset.
    return Configuration(parameters, kept, stalled.ignored | (stalled.parameters.keys() - kept))
