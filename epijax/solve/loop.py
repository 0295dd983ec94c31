"""The one call of `diffeqsolve` that every method goes through."""

from dataclasses import replace

import diffrax
import jax.numpy as jnp
from jax import lax
from jaxtyping import PyTree

from epijax.dynamics.block import Block, vector_field
from epijax.dynamics.request import SolveRequest, SolveResult
from epijax.dynamics.switches import switches
from epijax.numerics.moments import end_of_moment, moment_ending_at
from epijax.numerics.shapes import Path, Scalar, State, Times
from epijax.solve.jumps.event_solver import EventSolver, Firing
from epijax.solve.jumps.switch_solver import SwitchSolver
from epijax.solve.recording import summaries
from epijax.solve.recording.edge_at_start import EdgeAtStart
from epijax.solve.recording.recorder import Recorder
from epijax.solve.stepping.controller import FINISHED, EqualSteps, SharedStep
from epijax.solve.stepping.finite_gradients import FiniteGradients
from epijax.solve.stepping.wrapper import OK, TracedOnce
from epijax.status import Status

_MOST_CHECKPOINTS = 630  # Enough to go back over 200,000 steps by taking each once more.
_CHECKPOINT_VALUES = 2**22


def instrument(
    stepper: diffrax.AbstractSolver,
    block: Block,
    stop: Scalar,
    request: SolveRequest,
    *,
    equal_steps: bool = False,
) -> tuple[diffrax.AbstractSolver, Block]:
    """The stepper, made to follow schedules, fire events, keep summaries and be differentiated.

    It comes with the block as the events at t = 0 leave it.
    """
    solver: diffrax.AbstractSolver = (recorder := Recorder(stepper, request, equal_steps, stop))
    if block.timetables:
        solver = eventful = EventSolver.begin(
            recorder, block, stop, memory=hasattr(stepper, "kick")
        )
        block = replace(block, initial=eventful.start.y)
    if recorder.moves_edges(block):
        solver = EdgeAtStart(solver)
    return FiniteGradients(solver) if request.differentiation == "reverse" else solver, block


def run(
    solver: diffrax.AbstractSolver,
    controller: SharedStep | EqualSteps,
    block: Block,
    times: Times,
    request: SolveRequest,
    probes: Times | None = None,
) -> tuple[SolveResult, PyTree, Path | None]:
    """The outcome, the solver's last state, and all compartments at the `probes`.

    `solver` wraps an `instrument`ed one, and its state has that one's as `inner`, and a `status`.
    """
    stop, size = lax.stop_gradient(times[-1]), len(block.initial)
    zero, watched = jnp.zeros_like(stop), request.watched
    compared = tuple(formula for table in block.timetables for formula in table.action.compared)
    has_events, has_jumps = bool(block.timetables), bool(block.edged(jumps_only=True))
    moves_edges = bool(block.movable) and request.differentiation != "none"
    if has_events:
        # Each output is taken at the very end of its moment, and so after all the events of it.
        assert isinstance(controller, SharedStep)
        times, controller = end_of_moment(times), replace(controller, finish=end_of_moment(stop))

    def save(t: Scalar, values: State, block: Block) -> State:
        t, end = (moment_ending_at(t), t) if has_events else (t, end_of_moment(t))
        block, y, so_far = (block.during(end) if has_jumps else block).unpack(values)
        if moves_edges:
            # What is saved at an edge comes before the effect of delaying it, at t = 0 too.
            y, so_far = jnp.where(t > 0, y, block.initial), jnp.where(t > 0, so_far, 0)
        parts = [block.measure(request.paths, t, y)] if request.paths else []
        if request.cumulative:  # Only interpolated values have the integrals after them.
            parts.append(
                so_far if len(so_far) else jnp.zeros_like(block.measure(request.integrals, t, y))
            )
        saved = jnp.concatenate(parts)
        return saved if request.slopes_of_paths else lax.stop_gradient(saved)

    subs = {"final": diffrax.SubSaveAt(t1=True)}
    if request.paths or request.cumulative:
        subs["paths"] = diffrax.SubSaveAt(ts=times, fn=save)
    if probes is not None:
        subs["probes"] = diffrax.SubSaveAt(ts=probes, fn=lambda t, values, block: values[:size])
    if isinstance(controller, SharedStep) and switches(
        watched, block.during(zero).holding({}), zero, block.initial, compared=compared
    ):
        solver = SwitchSolver(solver, stop, watched, compared)
    adjoint: diffrax.AbstractAdjoint = diffrax.ForwardMode()
    if request.differentiation == "reverse":
        checkpoints = min(_MOST_CHECKPOINTS, max(16, _CHECKPOINT_VALUES // block.initial.size))
        adjoint = diffrax.RecursiveCheckpointAdjoint(checkpoints)
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(vector_field),
        TracedOnce(solver),
        t0=zero,
        t1=zero + jnp.inf,  # The controller stops: clipping to a traced end is slow to compile.
        dt0=None,
        y0=block.initial,
        args=block,
        saveat=diffrax.SaveAt(subs=subs, solver_state=True),
        stepsize_controller=controller,
        adjoint=adjoint,
        max_steps=None,  # The controller counts them, so that the limit is not compiled in.
        throw=False,
    )
    state: PyTree = solution.solver_state
    saved: PyTree = solution.ys
    unfinished, failure = solution.result != FINISHED, jnp.int32(Status.MAX_STEPS)
    if isinstance(solver, SwitchSolver):
        failure = jnp.where(state.chattering, int(Status.CHATTER), failure)
        # A run that slid along a switch has the right value, but no derivative to be trusted.
        if request.differentiation != "none":
            failure = jnp.where(state.chattered, int(Status.CHATTER), failure)
            unfinished |= state.chattered
        state = state.inner
    status = jnp.where((state.status == OK) & unfinished, failure, state.status)
    outcome = SolveResult(status, saved["final"][0], saved.get("paths"), state.inner.tally)
    if isinstance(state.inner, Firing):
        outcome = outcome._replace(held=state.inner.log.held, firings=state.inner.log.firings)
    if request.peaks and (has_events or has_jumps):  # A jump at `stop` has no step after it.
        last = block.during(end_of_moment(stop)).holding(outcome.held or {})
        tally = summaries.reaching(
            outcome.tally, last.measure(request.peaks, stop, outcome.final), stop
        )
        outcome = outcome._replace(tally=tally)
    return outcome, state, saved.get("probes")
