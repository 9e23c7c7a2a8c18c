"""The error of the mesh, from the difference between the recovered fields and the cells' means."""

import warnings
from typing import NamedTuple

import numpy as np
from firedrake import Function

from firedrake_biot.model.cells import cell_function
from firedrake_biot.simulation.results.local_fields import LocalFields
from firedrake_biot.simulation.results.state import State

_MOST_ALONE = 0.1  # the share of the cells that may have too few neighbours for a fit
_LAYER = 2 * (2 - 2**0.5) / np.pi**0.5  # the integral of erfc(x / 2) squared


class ErrorEstimate(NamedTuple):
    """The error of the cells' effective stress and pressure, over the size of those fields.

    Attributes
    ----------
    indicators
        The part of each cell, a DG0 Function. Their squares add up to that of `relative`.
    relative
        The total.
    """

    indicators: Function
    relative: float


def estimate_error(state: State) -> ErrorEstimate:
    """Measure in the integral of (stress : stress + pressure squared) / shear modulus."""
    problem, recovered, local = state.problem, state.recovered(), state.local()
    cells, comm = local.cells, problem.mesh.comm
    alone = comm.allreduce(int(recovered.is_alone.sum())) / comm.allreduce(len(cells.indices))
    if alone > _MOST_ALONE:
        warnings.warn(
            f"{alone:.0%} of the cells have too few neighbours of their material for a fit, so "
            "the estimate misses their error. Refine the mesh, or use convergence_study.",
            stacklevel=3,
        )
    stress, pressure = recovered.effective_stress(), recovered.pressure()
    errors = _mean_square(stress - local.effective_stress()[:, None])
    errors += _mean_square(pressure - state.pressure.function.dat.data_ro[:, None])
    errors *= cells.volumes
    if state.moment.flowing:
        errors += _thin_layers(state, local, pressure)
    compliance = 1 / problem.medium.arrays().shear[cells.indices]
    size = comm.allreduce(
        (_mean_square(stress) + _mean_square(pressure)) * cells.volumes @ compliance
    )
    shares = errors * compliance / (size or 1)
    indicators = cell_function(problem.mesh, np.sqrt(shares), "error_indicator")
    return ErrorEstimate(indicators, float(comm.allreduce(shares.sum()) ** 0.5))


def _mean_square(at_corners: np.ndarray) -> np.ndarray:
    """The mean square, in each cell, of a linear scalar or tensor."""
    count, width = at_corners.shape[:2]
    values = at_corners.reshape(count, width, np.prod(at_corners.shape[2:], dtype=int))
    squares = (values**2).sum(axis=(1, 2)) + (values.sum(axis=1) ** 2).sum(axis=1)
    return squares / (width * (width + 1))


def _thin_layers(state: State, local: LocalFields, pressure: np.ndarray) -> np.ndarray:
    """The squared error of any drained layers that are too thin for the cells to show.

    Such a layer parts a facet's pressure from the recovered one. No load is older than the clock,
    so it is at most about sqrt(c t) thick.
    """
    problem, cells, time = state.problem, local.cells, state.moment.time
    on_rim = state.plans.cuts | problem.geometry.facets("on_boundary").marked_in(cells.indices)
    is_wet = problem.medium.is_porous[cells.indices, None]
    rows, sides = np.nonzero(on_rim & is_wet & (local.outflows != 0))
    recovered = (pressure[rows].sum(axis=1) - pressure[rows, sides]) / cells.dim
    gaps = local.facet_pressures()[rows, sides] - recovered

    shear, lame, alpha, storage, resistivity = (each[rows] for each in problem.medium.arrays())
    confined, gradients = lame + 2 * shear, cells.gradients[rows, sides]
    heights = 1 / np.linalg.norm(gradients, axis=1)
    thickness = heights / (3 * cells.dim)
    if (age := time - min(problem.start_time, 0)) > 0:
        normals = gradients * heights[:, None]
        mobility = np.einsum("fi,fij,fj->f", normals, np.linalg.inv(resistivity), normals)
        with np.errstate(divide="ignore"):
            reach = np.sqrt(age * mobility / (storage + alpha**2 / confined))
        thickness = np.minimum(thickness, _LAYER * reach)
    # The layer cannot strain along itself, so its effective stress follows from its pressure.
    with_stress = 1 + alpha**2 * (1 + 2 * (lame / confined) ** 2)
    errors = with_stress * gaps**2 * thickness * cells.areas[rows, sides]
    return np.bincount(rows, errors, len(cells.indices))
