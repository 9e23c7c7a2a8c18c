"""What a solver keeps in a checkpoint."""

from firedrake import Function

from firedrake_biot.errors import CheckpointError
from firedrake_biot.model.spaces import FIELDS
from firedrake_biot.output.checkpoint import load_checkpoint, save_checkpoint
from firedrake_biot.output.files import StrPath
from firedrake_biot.simulation.results.kept_stress import KeptStress
from firedrake_biot.simulation.results.response import Memory
from firedrake_biot.simulation.results.state import Moment, State
from firedrake_biot.simulation.stepping.control import StepControl
from firedrake_biot.simulation.stepping.stepper import Stepper


def _unknowns(state: State) -> dict[str, Function]:
    return dict(zip(FIELDS, state.unknowns.subfunctions, strict=True))


def save(path: StrPath, state: State, control: StepControl | None) -> None:
    """Write a state, with the memory of its chosen steps."""
    state.pressure.take_changes()
    functions, moment = _unknowns(state), state.moment
    scalars = {"time": moment.time, "after_jump": moment.after_jump, "flowing": moment.flowing}
    if state.problem.geometry.is_axisymmetric:
        scalars["axisymmetric"] = True
    if state.kept is not None:
        functions |= state.kept.functions
        scalars |= {"has_datum": True, "has_kept_stress": True}
    if state.response is not None and state.response.solids:
        functions |= state.response.memory.functions
        scalars["has_memory"] = True
    if control is not None:
        functions |= control.origin
        scalars |= control.scalars
    save_checkpoint(path, functions, scalars)


def load(path: StrPath, state: State, stepper: Stepper) -> None:
    """Put what `save` wrote into a state and its stepper."""
    problem = state.problem
    control, kept = StepControl(state), KeptStress.zero(problem.mesh)
    memory = None if state.response is None else Memory.blank(problem.mesh)
    extras = kept.functions | control.origin | ({} if memory is None else memory.functions)
    with stepper.transaction():
        functions = _unknowns(state) | extras
        scalars = load_checkpoint(path, functions, optional=extras, required_scalars=["time"])
        if (
            was_axisymmetric := bool(scalars.get("axisymmetric"))
        ) != problem.geometry.is_axisymmetric:
            raise CheckpointError(
                f"{path} was saved from a problem with axisymmetric={was_axisymmetric}. Load it "
                "into one that has the same."
            )
        if scalars.get("has_memory") and not (state.response and state.response.solids):
            raise CheckpointError(
                f"{path} holds the past of a nonlinear solid, which this problem lacks, so its "
                "stress would be lost. Load it into a problem with the same kinds of material."
            )
        state.memory = memory
        moment = state.moment = Moment(
            scalars["time"], bool(scalars.get("after_jump")), bool(scalars.get("flowing", True))
        )
        # The pressure that is shown needs the flows, and a kept displacement the stiffness.
        if problem.drains is not None or memory is not None or scalars.get("has_datum"):
            problem.set_time(moment.time, after_jump=moment.after_jump)
        if scalars.get("has_kept_stress"):
            state.kept = kept.held_by(problem, state.unknowns.function_space())
        elif scalars.get("has_datum"):  # format 1 has neither the stress nor the stiffness
            if state.response is not None and state.response.solids:
                raise CheckpointError(
                    f"{path} has format 1, which lacks the stress that equilibrate kept. Load it "
                    "with the linear material that it was saved with, and save it again."
                )
            state.kept = stepper.plus_stress(None, kept.displacement)
        else:
            state.kept = None
    stepper.control = control if control.resume(scalars) else None
