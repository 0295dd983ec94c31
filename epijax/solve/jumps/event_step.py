"""The stages of one step of the `EventSolver`, for a block of runs that share the step.

1. `TrialStep.take` steps as if there were no events, and searches the result for them.
2. `fire_events` finds each run's first event, and fires all that is due at that time.
3. `step_from_event` takes those runs from their events to the end of the step. Under Caputo memory,
   `end_at_event` asks instead for a step that ends at the event.

An *event* moves people or sets parameters, at listed times or when its condition turns true. A
condition is made of *tests* such as `I > 1000`, whose *gap* is `I - 1000`. A *switch* is such a
comparison within the rates. A *schedule* changes a parameter at given times, its *edges*.

The `Recorder` is the solver that takes each step, and accumulates the *summaries*: peaks and
integrals. To *limit* a step is to have it rejected and retried at a given, shorter length. An
*instant* is about 1e-10 of the whole solve. The *delay* of a time t is `t - stop_gradient(t)`:
zero, but with the derivative of t.
"""

from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple, Self

import diffrax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from epijax.dynamics.block import Block
from epijax.dynamics.request import Summaries
from epijax.numerics.linalg import any_row, select_runs
from epijax.numerics.moments import end_of_moment, tangent_only
from epijax.numerics.shapes import Mask, PerRun, Scalar, Share, State, Time
from epijax.solve.jumps.cascade import Cascade, Fired
from epijax.solve.jumps.event_interpolation import CompartmentsOnly
from epijax.solve.jumps.event_search import StepSearch, search_step
from epijax.solve.jumps.events import Events, EventState
from epijax.solve.recording.recorder import Recorder, RecorderState
from epijax.solve.recording.summaries import Snapshot, add_step, sample_step, with_final_jump
from epijax.solve.stepping.interpolation import Interpolation
from epijax.solve.stepping.stepper import DenseInfo, Jumped

_CAPUTO_INSTANTS = 1000  # Under Caputo memory, a step ends within so many instants of an event.
# A compartment counts as just emptied within this fraction of its size at the start of the step.
_RESIDUE = 1e-7


class EventSolverState(NamedTuple):
    """What the `EventSolver` keeps from one step to the next, and reports to error control.

    Attributes:
        inner: The recorder's state.
        events: What the events have done so far.
        step_limit: How long the last step should have been for each run, or infinity if the step
            may stand.
        emptied: The compartments that an event has just emptied.
        gap_error: The error of the last step in following the events' conditions, divided by its
            tolerance, or None if no condition reads the time.
    """

    inner: RecorderState
    events: EventState
    step_limit: PerRun
    emptied: Bool[Array, "rows runs"]
    gap_error: PerRun | None

    @property
    def summaries(self) -> Summaries:
        return self.inner.summaries

    @property
    def summary_error(self) -> PerRun | None:
        return self.inner.summary_error


class StepEnd(NamedTuple):
    """A step's final compartments, their error, the solver's state and the dense output."""

    y: State
    error: State
    state: EventSolverState
    dense: DenseInfo


class Firing(NamedTuple):
    """Each run's time of firing, its compartments just before, and what the events made of them."""

    t: PerRun
    y_before: State
    fired: Fired


@dataclass(frozen=True)
class TrialStep:
    """A step that was taken as if no event fired within it.

    Attributes:
        whole_block: The block with its whole schedules.
        during, after: The block with the schedules as they are during the step, and just after it.
        first: The start of the step, with the values that events have assigned so far.
        recorded, event_state: The recorder's and the events' states at that start.
        end: The end of the step, which is final for the runs that have no event.
        solution: The dense output of the compartments within the step.
        search: What the search of that dense output for events found.
        runs: The runs that have an event within the step.
        instant: The resolution in time. Events that are closer than this to each other, or to the
            step's end, are not separated.
    """

    recorder: Recorder
    events: Events
    terms: diffrax.ODETerm
    whole_block: Block
    during: Block
    after: Block
    first: Snapshot
    t1: Scalar
    recorded: RecorderState
    event_state: EventState
    end: StepEnd
    result: diffrax.RESULTS
    solution: Interpolation
    search: StepSearch
    runs: Mask
    instant: Scalar

    @classmethod
    def take(
        cls,
        recorder: Recorder,
        events: Events,
        terms: diffrax.ODETerm,
        t0: Time,
        t1: Scalar,
        y0: State,
        block: Block,
        solver_state: EventSolverState,
        made_jump: Jumped,
    ) -> Self:
        """Take the recorder's step from `t0` to `t1`, and search it for events."""
        state = solver_state.events
        y0, recorded = recorder.delay_edges(
            block.with_assigned(state.assigned), t0, y0, solver_state.inner, made_jump
        )
        during, after = block.during(t0), block.during(t1)
        first = Snapshot(during.with_assigned(state.assigned), t0, y0)
        y1, error, dense, inner, result = recorder.step(
            terms, t0, t1, y0, first.block, recorded, made_jump
        )
        assert error is not None, "events need adaptive steps"
        solution = _compartments(recorder, t0, t1, dense, len(y0))
        search = search_step(events, state, first, t1, y1, solution, after)
        end_state = EventSolverState(
            inner=inner,
            step_limit=jnp.where(search.too_long, (t1 - t0) / 2, jnp.inf),
            emptied=jnp.zeros(y0.shape, bool),
            events=events.with_truth(state, search.truth),
            gap_error=search.gap_error,
        )
        return cls(
            recorder=recorder,
            events=events,
            terms=terms,
            whole_block=block,
            during=during,
            after=after,
            first=first,
            t1=t1,
            recorded=recorded,
            event_state=state,
            end=StepEnd(y1, error, end_state, dense),
            result=result,
            solution=solution,
            search=search,
            instant=events.span.instant(t1) * (_CAPUTO_INSTANTS if events.caputo else 1),
            runs=search.found,
        )

    def fire_events(self) -> Firing:
        """Find each run's first event within the step, and fire all that is due then."""
        events, state, first, t1 = self.events, self.event_state, self.first, self.t1
        solution, y1 = self.solution.evaluate, self.end.y
        event = self.search.first_event(events, state, first.block, solution, self.whole_block)
        t, delays, block = event.t, event.delays, self._block_after(event.t)
        y, integral = solution(t), None
        if events.caputo:
            # The step will be cut to end at the event, so only the derivative is taken from `t`.
            y = y1 + tangent_only(y - solution(lax.stop_gradient(t)))
        else:
            flipped = self.recorder.flipped_switches(first, Snapshot(first.block, t1, y1))
            if flipped is not None:
                # Within a step over a switch dy/dt means nothing, so delays carry the derivative.
                assert delays is not None
                delay = jnp.where(flipped.any(axis=0), tangent_only(t), 0)
                t, delays = t - delay, delays + delay
                last = Snapshot(first.block, t, solution(t))
                y, recorded = self.recorder.delay_switches(
                    self.terms, first, last, self.recorded.inner, self.recorded
                )
                integral = recorded.summaries.integral
        at_event = Snapshot(block.with_assigned(state.assigned), t, y)
        state = self.search.state_at(event, events, state, first.block, at_event)
        until = jnp.maximum(end_of_moment(t), jnp.where(self._ends_step(t), t1, -jnp.inf))
        cascade = Cascade(events, self.during, block, t, until, self.runs)
        fired = cascade.fire(state, y, delays, self.instant)
        if integral is not None:
            earlier = self.recorded.summaries.integral
            assert earlier is not None
            assert fired.integral is not None
            fired = fired._replace(integral=tangent_only(integral - earlier) + fired.integral)
        return Firing(t, y, fired)

    def fire_nothing(self) -> Firing:
        """Return a `Firing` that changes nothing, for the `cond` branch without any event."""
        y1 = self.end.y
        nothing = Fired.nothing(self.events, self.event_state, y1, self.recorded.summaries)
        return Firing(jnp.full(y1.shape[-1], self.t1, y1.dtype), y1, nothing)

    def restart_time(self, t: PerRun) -> PerRun:
        """Return where the second step starts: at `t`, but at least a shortest step before `t1`."""
        latest = self.t1 - self.events.span.shortest_step(self.t1, 0 * self.t1)
        return t - lax.stop_gradient(jnp.maximum(t - latest, 0))

    def step_from_event(self, firing: Firing, restart: PerRun) -> StepEnd:
        """Take a second step, from each run's event at `restart` to the end of the trial step.

        The second step is searched too. If it contains another event, the whole step is limited so
        that it ends between the two events.
        """
        recorder, events, terms, t1 = self.recorder, self.events, self.terms, self.t1
        (_, t0, y0), (t, y_before, fired), trial_end = self.first, firing, self.end
        block = self.during.with_assigned(fired.state.assigned)
        # What rounding has left below zero of a compartment that emptied just then.
        residue = (fired.y < 0) & (fired.y > -_RESIDUE * y0)
        y = fired.y - lax.stop_gradient(jnp.where(residue, fired.y, 0))

        summaries = self._summaries_up_to(t, y_before)
        stepper_state = recorder.solver.init(terms, restart, t1, y, block)
        recorded = self.recorded._replace(inner=stepper_state, summaries=summaries)
        recorded = with_effect_of_delays(recorder, recorded, fired)
        y1, error, dense, recorded, _ = recorder.step(terms, restart, t1, y, block, recorded, False)
        assert error is not None
        if trial_end.state.summary_error is not None and recorded.summary_error is not None:
            larger = jnp.maximum(trial_end.state.summary_error, recorded.summary_error)
            recorded = recorded._replace(summary_error=larger)

        start = Snapshot(self._block_after(t).with_assigned(fired.state.assigned), restart, y)
        if self._schedules_jump and recorder.request.peaks:
            # After an event on an edge, peaks must not pair the new state with the old parameters.
            peaked = start.block.measure(recorder.request.peaks, t, y)
            summaries = with_final_jump(summaries, peaked, t)
            summaries = summaries._replace(integral=recorded.summaries.integral)
            summaries = select_runs(self._ends_step(t), summaries, recorded.summaries)
            recorded = recorded._replace(summaries=summaries)

        solution = _compartments(recorder, restart, t1, dense, len(y0))
        search = search_step(events, fired.state, start, t1, y1, solution, self.after)
        limit = lax.cond(
            (self.runs & search.found).any(),
            lambda: self._time_between_events(t, search) - t0,
            lambda: jnp.full_like(t, jnp.inf),
        )
        # A gap has a corner where a compartment empties, which may have misplaced its crossing.
        has_corner = any_row((y0 > 0) & (trial_end.y < 0) & (abs(y_before) > _RESIDUE * y0))
        has_corner &= any_row(self.search.upcrossing.found) & (t1 - t0 > 2 * self.instant)
        limit = lax.stop_gradient(jnp.where(search.too_long | has_corner, (t1 - t0) / 2, limit))
        # A test that turns true too soon for a limit has its event fired by the next step.
        event_state = events.with_truth(fired.state, search.truth)
        event_state = events.with_truth(event_state, search.truth | search.upcrossing.found)
        state = EventSolverState(
            inner=recorded,
            events=event_state,
            emptied=(y == 0) & (y_before != 0),
            step_limit=jnp.minimum(trial_end.state.step_limit, limit),
            gap_error=self.search.gap_error,
        )
        with_event = (y1, abs(trial_end.error) + abs(error), state)
        return StepEnd(*select_runs(self.runs, with_event, trial_end[:3]), dense)

    def end_at_event(self, firing: Firing) -> StepEnd:
        """Apply the events at the step's end, and limit the step if it ends too long after them.

        This is for Caputo memory, whose stepper has a state that cannot be chosen run by run. The
        jump in the rates is given to every run, and changes nothing where no event fired.
        """
        (block, t0, _), t1, (t, _, fired), end = self.first, self.t1, firing, self.end
        before = Snapshot(block, t1, end.y)
        after = Snapshot(self.during.with_assigned(fired.state.assigned), t1, end.y)
        recorded = self.recorder.after_caputo_event(before, after, t, end.state.inner)
        is_late = t1 - t > 2 * self.instant
        limit = lax.stop_gradient(jnp.where(is_late, t - t0 + self.instant, jnp.inf))
        with_event = fired.state, jnp.minimum(end.state.step_limit, limit)
        events, limit = select_runs(self.runs, with_event, (end.state.events, end.state.step_limit))
        recorded = with_effect_of_delays(self.recorder, recorded, fired)
        return end._replace(
            state=end.state._replace(inner=recorded, events=events, step_limit=limit)
        )

    @property
    def _schedules_jump(self) -> bool:
        return bool(self.whole_block.edges(jumps_only=True))

    def _ends_step(self, t: PerRun) -> Mask:
        """Return whether `t` is the step's end, within rounding, where the schedules may jump."""
        return end_of_moment(end_of_moment(t)) >= self.t1

    def _block_after(self, t: PerRun) -> Block:
        """Return the block with the schedules as they are just after each run's time `t`."""
        if not self._schedules_jump:
            return self.during
        return self.during.with_pieces_of(self._ends_step(t), self.after)

    def _summaries_up_to(self, t: PerRun, y: State) -> Summaries:
        """Return the summaries at each run's time `t` within the step, where its state is `y`."""
        t0, last = self.first.t, Snapshot(self.first.block, t, y)

        def solution(x: Share) -> State:
            return self.solution.evaluate(t0 + x * (t - t0))

        samples = sample_step(self.recorder.request, self.first, last, solution)
        return add_step(self.recorded.summaries, samples, t0, t)

    def _time_between_events(self, t: PerRun, rest: StepSearch) -> PerRun:
        """Return a time between the event at `t` and the next in the `rest` of the step, or inf.

        The step will be retried to end there. Before a listed time, the result is the midpoint.
        Before a crossing, it is at least an instant after `t`, so that the solve advances even if
        the crossing follows at once.
        """
        crossing = reduce(jnp.minimum, rest.crossing_times(), jnp.full_like(t, jnp.inf))
        before_crossing = jnp.maximum((t + crossing) / 2, t + self.instant)
        return jnp.minimum(
            jnp.where(rest.t1 - t > 2 * self.instant, before_crossing, jnp.inf),
            jnp.where(self._ends_step(t), jnp.inf, (t + rest.known_time) / 2),
        )


def with_effect_of_delays(recorder: Recorder, state: RecorderState, fired: Fired) -> RecorderState:
    """Return the recorder's state plus the `impulse` and the `integral` of `fired`.

    Both are zero in value. They carry the derivatives, with respect to the events' times, of the
    Caputo history and of the requested integrals.
    """
    if fired.impulse is not None:
        _, state = recorder.add_impulse(fired.y, state, fired.impulse)
    integral = state.summaries.integral
    if fired.integral is None or integral is None:
        return state
    return state._replace(summaries=state.summaries._replace(integral=integral + fired.integral))


def _compartments(
    recorder: Recorder, t0: Time, t1: Scalar, dense: DenseInfo, rows: int
) -> Interpolation:
    """Return the dense output of the compartments alone, in one of the recorder's steps."""
    return CompartmentsOnly(t0, t1, recorder.interpolation_cls(t0=t0, t1=t1, **dense), rows)
