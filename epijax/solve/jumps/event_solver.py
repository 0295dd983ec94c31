"""The wrapper that fires events, each run's at its own time.

An *event* moves people or sets parameters, at listed times or when a condition such as `I > 1000`
turns true. The wrapped solver is a `Recorder`: a numerical method that also follows scheduled
parameters and accumulates peaks and integrals.

The runs of a *block* are solved side by side and share each step. That step is first taken as if
there were no events, and its dense output is searched (`event_search.py`). A run that has an event
within it fires all that is due then (`cascade.py`), and goes on from there (`event_step.py`).
"""

from collections.abc import Callable
from functools import partial
from typing import Self

import diffrax
import jax.numpy as jnp
from jax import lax
from jaxtyping import PyTree

from epijax.dynamics.block import Block
from epijax.numerics.shapes import Codes, Mask, Scalar, State, Time
from epijax.solve.jumps.cascade import Cascade, Fired
from epijax.solve.jumps.event_interpolation import EventInterpolation
from epijax.solve.jumps.event_step import EventSolverState, TrialStep, with_effect_of_delays
from epijax.solve.jumps.events import Events, EventState
from epijax.solve.recording.recorder import Recorder
from epijax.solve.recording.summaries import Snapshot
from epijax.solve.stepping.stepper import (
    DenseInfo,
    ImpulseStepper,
    Jumped,
    LocalError,
    Step,
    StepError,
)
from epijax.solve.stepping.wrapper import OK, Wrapper


class EventSolver(Wrapper):
    """Takes the shared step, and then a second step from each run's event to the same end.

    The event's time is found on the first step's solution, and is differentiable, so gradients pass
    through it. A step in which one run has events at two times is rejected. Under Caputo memory a
    run cannot step alone, so the shared step is cut to end at the event.

    Attributes:
        events: The events' definitions.
        at_start: The compartments and the events' state, once the events that are due at the start
            of the solve have fired.
    """

    solver: Recorder
    events: Events
    at_start: Fired

    @classmethod
    def starting(cls, recorder: Recorder, block: Block, carried: EventState | None) -> Self:
        """Return the solver for a block, having fired the events that are due at the start.

        Args:
            carried: The events' state at the end of an earlier solve, or None if there was none.
        """
        span = recorder.span
        now = block.during(span.start)
        start = Snapshot(now.with_assigned({}), span.start, block.initial)
        events = Events(
            block.timetables,
            span,
            recorder.request,
            caputo=isinstance(recorder.solver, ImpulseStepper),
            has_switches=recorder.flipped_switches(start, start) is not None,
        )
        state = events.first_state(block) if carried is None else carried
        delays = jnp.zeros_like(state.firings.time) if events.differentiated else None
        t, (_, until) = jnp.full(block.width, span.start), span.first_moment(block.width)
        cascade = Cascade(events, now, now, t, until, runs=jnp.ones(block.width, bool))
        at_start = cascade.fire(state, block.initial, delays, instant=jnp.zeros_like(span.stop))
        return cls(recorder, events, at_start)

    @property
    def interpolation_cls(self) -> Callable[..., diffrax.AbstractLocalInterpolation]:
        inner = self.solver.interpolation_cls

        def in_two_parts(
            t0: Scalar,
            t1: Scalar,
            first: DenseInfo,
            second: DenseInfo,
            restart: Time,
            **event: PyTree,
        ) -> EventInterpolation:
            """Join the `first` step's dense output to the `second`'s, which starts at `restart`."""
            before, after = inner(t0=t0, t1=t1, **first), inner(t0=restart, t1=t1, **second)
            return EventInterpolation(t0, t1, before, after, **event)

        return in_two_parts

    def init(
        self, terms: diffrax.ODETerm, t0: Time, t1: Scalar, y0: State, args: Block
    ) -> EventSolverState:
        state, zero = self.at_start.state, jnp.zeros_like(y0[0])
        inner = self.solver.init(terms, t0, t1, y0, args.with_assigned(state.assigned))
        return EventSolverState(
            inner=with_effect_of_delays(self.solver, inner, self.at_start),
            events=state,
            step_limit=zero + jnp.inf,
            emptied=jnp.zeros(y0.shape, bool),
            gap_error=zero if self.events.read_time(args) else None,
        )

    def step(
        self,
        terms: diffrax.ODETerm,
        t0: Time,
        t1: Scalar,
        y0: State,
        args: Block,
        solver_state: EventSolverState,
        made_jump: Jumped,
    ) -> Step[LocalError, EventSolverState]:
        """Take the shared step, fire each run's first events within it, and finish those runs."""
        trial = TrialStep.take(
            self.solver, self.events, terms, t0, t1, y0, args, solver_state, made_jump
        )
        # In a branch of its own, so that XLA does not repeat it in every stage that follows.
        firing = lax.cond(trial.runs.any(), trial.fire_events, trial.fire_nothing)
        if self.events.caputo:
            restart, event_time = t0, firing.t
            finish = partial(trial.end_at_event, firing)
        else:
            restart = event_time = trial.restart_time(firing.t)
            finish = partial(trial.step_from_event, firing, restart)
        end = lax.cond(trial.runs.any(), finish, lambda: trial.end)
        dense = {
            "first": trial.end.dense,
            "second": end.dense,
            "restart": restart,
            "event_time": lax.stop_gradient(jnp.where(trial.runs, event_time, jnp.inf)),
            "assigned": (
                args.assigned_as_rows(solver_state.events.assigned),
                args.assigned_as_rows(end.state.events.assigned),
            ),
        }
        return end.y, end.error, dense, end.state, trial.result


def with_event_outcomes(
    state: PyTree, error: StepError, status: Codes, alive: Mask
) -> tuple[StepError, Codes]:
    """Return a step's error and the runs' statuses, with what the events have to add to them.

    Events can fail a run, raise the error ratio, and ask for a shorter step. The caller is a
    *supervisor*, the outer solver that measures errors and drops failed runs. It passes its inner
    solver's `state`, and nothing changes if that solver has no events.

    Every run that was `alive` before the step may ask for a shorter step, since a run may have
    failed only because the step went past an event.
    """
    if not isinstance(state, EventSolverState):
        return error, status
    failure, ratio = state.events.failure, error.ratio
    status = jnp.where((status == OK) & (failure != 0), failure, status)
    if state.gap_error is not None:
        ratio = jnp.maximum(ratio, jnp.where(alive, state.gap_error, 0).max())
    return StepError(ratio, jnp.where(alive, state.step_limit, jnp.inf).min()), status
