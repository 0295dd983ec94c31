"""The one call of `diffrax.diffeqsolve` that every method goes through.

`ode/adaptive.py` and `caputo/verified.py` each choose a *stepper* (a numerical method), and pass it
to `wrap_stepper`. Around the result they put a *supervisor*, which measures errors and drops failed
runs. Then they call `run_loop`.

- A *block* is several runs side by side, with a state of the shape (rows, runs).
- The *span* is the interval of time to solve over, and the *carry* is what one solve hands on to
  the next. The *request* lists the trajectories to save and the *summaries*: peaks and integrals.
- A *schedule* changes a parameter at given times, its *edges*. A *switch* is a comparison or a
  rounding in a formula, such as `I > limit`. An *event* moves people or sets parameters.
- A *moment* is a time together with the next few floats, which differ from it only by rounding.
"""

from dataclasses import replace
from typing import NamedTuple

import diffrax
import jax.numpy as jnp
from jax import lax
from jaxtyping import PyTree

from epijax.dynamics.block import Block, vector_field
from epijax.dynamics.request import SolveRequest, SolveResult
from epijax.dynamics.switches import find_switches
from epijax.numerics.moments import end_of_moment, moment_ending_at
from epijax.numerics.shapes import Path, Scalar, State, Times
from epijax.solve.carry import Carry
from epijax.solve.jumps.event_solver import EventSolver
from epijax.solve.jumps.event_step import EventSolverState
from epijax.solve.jumps.switch_solver import SwitchSolver
from epijax.solve.recording.edge_at_start import EdgeAtStart
from epijax.solve.recording.recorder import Recorder
from epijax.solve.recording.summaries import with_final_jump
from epijax.solve.stepping.controller import FINISHED, EqualSteps, SharedStep
from epijax.solve.stepping.finite_gradients import FiniteGradients
from epijax.solve.stepping.span import Span
from epijax.solve.stepping.wrapper import OK, TracedOnce
from epijax.status import Status

_MOST_CHECKPOINTS = 630  # Reverse mode then recomputes each of 200,000 steps only once.
_CHECKPOINT_VALUES = 2**22  # How many values of the state all the checkpoints may hold together.


class LoopEnd(NamedTuple):
    """What `run_loop` returns.

    Attributes:
        carry: What another solve would go on from.
        supervisor_state: The supervisor's state after the last step.
        probes: All the compartments at `probe_times`, or None if there are no such times.
    """

    result: SolveResult
    carry: Carry
    supervisor_state: PyTree
    probes: Path | None


def wrap_stepper(
    stepper: diffrax.AbstractSolver,
    block: Block,
    carry: Carry,
    span: Span,
    request: SolveRequest,
    *,
    equal_steps: bool = False,
) -> tuple[diffrax.AbstractSolver, Block]:
    """Wrap a stepper so that it follows schedules, fires events and accumulates summaries.

    With `equal_steps`, the steps have a fixed size, and do not stop at the edges of schedules.

    Returns:
        The wrapped solver, and the block. Events that are due at the start of the span have already
        been applied to the block's initial state.
    """
    recorder = Recorder(stepper, request, equal_steps, span, carry.summaries)
    solver: diffrax.AbstractSolver = recorder
    if block.timetables:
        event_solver = EventSolver.starting(recorder, block, carry.events)
        solver, block = event_solver, replace(block, initial=event_solver.at_start.y)
    if recorder.differentiates_edges(block):
        solver = EdgeAtStart(solver, span)
    if request.differentiation == "reverse":
        solver = FiniteGradients(solver)
    return solver, block


def run_loop(
    solver: diffrax.AbstractSolver,
    controller: SharedStep | EqualSteps,
    block: Block,
    carry: Carry,
    times: Times,
    request: SolveRequest,
    probe_times: Times | None = None,
) -> LoopEnd:
    """Step a block over the controller's span, and save what is requested at `times`.

    Args:
        solver: A supervisor around the solver from `wrap_stepper`. Its state has that solver's
            state as `inner`, and each run's `status`.
        block: The block from `wrap_stepper`.
        probe_times: Further times, at which all the compartments are saved, so that the caller can
            compare two solves.
    """
    span, rows = controller.span, len(block.initial)
    start, stop = span.start, span.stop
    has_events, has_jumps = (
        bool(block.timetables),
        bool(block.schedules_with_edges(jumps_only=True)),
    )
    differentiates_edges = bool(block.movable_schedules) and request.differentiation != "none"
    last_time = stop
    if has_events:
        # Each output is taken at the very end of its moment, and so after its events have fired.
        assert isinstance(controller, SharedStep)
        times, last_time = end_of_moment(times), end_of_moment(stop)
        controller = replace(controller, finish=last_time)

    def save(t: Scalar, values: State, block: Block) -> State:
        """Return the requested rows at one output time, from the dense output's `values`."""
        t, moment_end = (moment_ending_at(t), t) if has_events else (t, end_of_moment(t))
        block, y, integrals = (block.during(moment_end) if has_jumps else block).unpack(values)
        if differentiates_edges:
            # What is saved at an edge comes before the effect of delaying it, at the start too.
            earlier = carry.summaries.integral if carry.summaries and len(integrals) else None
            y = jnp.where(t > start, y, block.initial)
            integrals = jnp.where(t > start, integrals, 0 if earlier is None else earlier)
        parts = [block.measure(request.paths, t, y)] if request.paths else []
        if request.cumulative:
            if not len(integrals):  # diffrax also calls this on the bare state, for its shape.
                integrals = jnp.zeros_like(block.measure(request.integrals, t, y))
            parts.append(integrals)
        saved = jnp.concatenate(parts)
        return saved if request.differentiate_paths else lax.stop_gradient(saved)

    saves = {"final": diffrax.SubSaveAt(t1=True)}
    if request.paths or request.cumulative:
        saves["paths"] = diffrax.SubSaveAt(ts=times, fn=save)
    if probe_times is not None:
        saves["probes"] = diffrax.SubSaveAt(ts=probe_times, fn=lambda t, values, _: values[:rows])
    if isinstance(controller, SharedStep):
        solver = _with_switches(solver, block, span, request)
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(vector_field),
        TracedOnce(solver),
        t0=start,
        t1=start + jnp.inf,  # The controller stops: clipping to a traced end is slow to compile.
        dt0=None,
        y0=block.initial,
        args=block,
        saveat=diffrax.SaveAt(subs=saves, solver_state=True),
        stepsize_controller=controller,
        adjoint=_adjoint(block, request),
        max_steps=None,  # The controller counts them, so that the limit is not compiled in.
        throw=False,
    )

    state: PyTree = solution.solver_state
    unfinished, failure = solution.result != FINISHED, jnp.int32(Status.MAX_STEPS)
    if isinstance(solver, SwitchSolver):
        failure = jnp.where(state.chattering, int(Status.CHATTER), failure)
        # A run that slid along a switch has the right value, but no derivative to be trusted.
        if request.differentiation != "none":
            failure = jnp.where(state.chattered, int(Status.CHATTER), failure)
            unfinished |= state.chattered
        state = state.inner
    status = jnp.where((state.status == OK) & unfinished, failure, state.status)

    saved: PyTree = solution.ys
    final, summaries = saved["final"][0], state.inner.summaries
    events = state.inner.events if isinstance(state.inner, EventSolverState) else None
    assigned, firings = (events.assigned, events.firings) if events else (None, None)
    if request.peaks and (has_events or has_jumps):  # A jump at `stop` has no step after it.
        after_stop = block.during(end_of_moment(stop)).with_assigned(assigned or {})
        summaries = with_final_jump(summaries, after_stop.measure(request.peaks, stop, final), stop)
    return LoopEnd(
        SolveResult(status, final, saved.get("paths"), summaries, assigned, firings),
        Carry(last_time, final, status, summaries, events),
        state,
        saved.get("probes"),
    )


def _with_switches(
    solver: diffrax.AbstractSolver, block: Block, span: Span, request: SolveRequest
) -> diffrax.AbstractSolver:
    """Wrap the solver in a `SwitchSolver` if a rate, summary or event condition has a switch."""
    compared = tuple(formula for table in block.timetables for formula in table.action.compared)
    at_start = block.during(span.start).with_assigned({})
    if find_switches(request.summarised, at_start, span.start, block.initial, compared=compared):
        return SwitchSolver(solver, span, request.summarised, compared)
    return solver


def _adjoint(block: Block, request: SolveRequest) -> diffrax.AbstractAdjoint:
    """Return how diffrax is to differentiate the loop. `ForwardMode` is a plain `while_loop`."""
    if request.differentiation != "reverse":
        return diffrax.ForwardMode()
    checkpoints = min(_MOST_CHECKPOINTS, max(16, _CHECKPOINT_VALUES // block.initial.size))
    return diffrax.RecursiveCheckpointAdjoint(checkpoints)
