"""Searching the dense output of one step for the first event of each run.

An event is due at a listed time, or when its condition turns true. A condition is made of *tests*,
such as `I > 1000`. A test turns true when its *gap*, here `I - 1000`, rises past zero. The
`EventSolver` calls `search_step` after every step, which is cheap, and `StepSearch.first_event`
only if that finds something. Arrays have a row for each test, and the runs on their last axis.

A *block* is the model with several runs side by side, and a `Snapshot` is a block with a time and a
state. A *schedule* changes a parameter at given times, its *edges*, and is one smooth *piece*
between them. A condition is *armed* once it has been false, and only then can it fire its event.
"""

from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from epijax.dynamics.block import Block
from epijax.numerics import quartic
from epijax.numerics.linalg import any_row, reduce_rows, row_sum
from epijax.numerics.moments import end_of_moment, relative_rounding, tangent_only
from epijax.numerics.shapes import Mask, PerRun, Scalar, State, Time
from epijax.solve.jumps import jump_triggers
from epijax.solve.jumps.crossing import Gaps, TestMask, Upcrossing, is_true
from epijax.solve.jumps.events import Events, EventState, EventTimes
from epijax.solve.recording.summaries import Snapshot
from epijax.solve.stepping.interpolation import Interpolation

# Crossings within this fraction of a step count as simultaneous. A test that reads no compartment,
# such as `t > 10`, is free of the solver's error, and uses the second, smaller fraction.
_TOGETHER, _TOGETHER_IN_TIME = 1e-7, 1e-10
_JUMP = 1e-9  # A gap has jumped at a schedule's edge if it changes by this fraction of its sides.
_FINEST = 1e-6  # A step below this fraction of the solve is not shortened for a gap's sake.


class FirstEvent(NamedTuple):
    """When each run's first event within a step is due, and how the tests stand then.

    Attributes:
        t: The time, with its derivative. It is the step's start for a run that has no event.
        crossing: The tests that turn true then.
        on_threshold: The tests whose gap is zero then, within the error of the time.
        gap_rate: The time derivative of each gap then, multiplied by the step's length.
        delays: For each event, a zero whose derivative is that of (the event's own crossing time -
            `t`). Simultaneous events can thus have different derivatives. It is None unless
            `Events.have_delays`.
    """

    t: PerRun
    crossing: TestMask
    on_threshold: TestMask
    gap_rate: Gaps
    delays: EventTimes | None


class StepSearch(NamedTuple):
    """What the solution from `t0` to `t1` shows, on the assumption that no event fires in it.

    Attributes:
        upcrossing: Where each test of an event that may yet fire turns true.
        known_time: When something is due that needs no root to be found, or infinity. That is a
            listed time, a condition that is already true, or one that a schedule's jump makes so.
        too_long: Whether the step is too long for a quartic to locate the crossings.
        gap_error: The error of the gaps' quartics divided by its tolerance, or None if no gap reads
            the time. The compartments may allow steps that are far too long for a gap such as
            `sin(t) - 0.9`.
        jumping: The tests that turn true by a jump of their gap, or None if no gap can jump.
        truth: The truth of each test at `t1`.
    """

    upcrossing: Upcrossing
    known_time: PerRun
    too_long: Mask
    gap_error: PerRun | None
    jumping: TestMask | None
    truth: TestMask
    t0: Time
    t1: Scalar

    @property
    def found(self) -> Mask:
        """The runs in which a test turns true, or something is due at a known time."""
        return any_row(self.upcrossing.found) | jnp.isfinite(self.known_time)

    def crossing_times(self) -> Gaps:
        """Return about when each test turns true, or infinity."""
        return self.t0 + self.upcrossing.root() * (self.t1 - self.t0)

    def first_event(
        self,
        events: Events,
        state: EventState,
        block: Block,
        solution: Callable[[Time], State],
        whole_block: Block,
    ) -> FirstEvent:
        """Return the exact time of each run's first event, and its derivative.

        Args:
            block: The block with the pieces of its schedules that are in force during this step.
            solution: The state at any time within the step.
            whole_block: The block with its whole schedules.
        """
        t0, t1, h, times = self.t0, self.t1, self.t1 - self.t0, self.crossing_times()
        jumping, reads_state = self.jumping, events.tests_read_state(block)
        together = np.where(reads_state, _TOGETHER, _TOGETHER_IN_TIME).astype(h.dtype)
        if events.have_times:  # A crossing gives way to a listed time.
            times = jnp.where(times + together * h < self.known_time, times, jnp.inf)
        if jumping is not None:
            exact = jump_triggers.jump_times(events, block, solution, t0, t1, jumping)
            times = jnp.where(jumping, exact, times)
        estimate = reduce(jnp.minimum, times, lax.stop_gradient(self.known_time))
        estimate = jnp.where(self.found, estimate, t0)
        crossing = self.upcrossing.found & (times <= estimate)
        _, rate, _ = self.upcrossing.curve.derivatives((estimate - t0) / h)
        if jumping is not None:
            crossing |= jumping & (times <= end_of_moment(estimate))
            rate = jnp.where(jumping, 0, rate)

        def overshoot(gaps: Gaps, tests: TestMask) -> PerRun:
            """Return how long ago these tests crossed, on average, as a fraction of the step."""
            rising = tests & (rate > 0)
            shares = jnp.where(rising, gaps / jnp.where(rising, rate, 1), 0)
            return row_sum(shares) / jnp.maximum(row_sum(rising.astype(h.dtype)), 1)

        # One step of Newton's method on the gap itself corrects the quartic's root. By the implicit
        # function theorem, that step also gives the time its derivative.
        t = estimate - h * overshoot(events.gaps(block, estimate, solution(estimate)), crossing)
        if jumping is not None and events.differentiated:
            by_jump = any_row(crossing & jumping) & ~any_row(crossing & (rate > 0))
            t += jnp.where(by_jump, jump_triggers.switch_delay(events, block, solution, t0, t1), 0)
        at_known_time = self.found & ~any_row(crossing)
        t = jnp.where(at_known_time, jnp.where(self.found, self.known_time, t0), t)
        if events.differentiated:
            at_edge = (t == t1) & ~any_row(crossing) & (events.next_times(state) > t).all(axis=0)
            t += jnp.where(at_edge, jump_triggers.edge_delay(events, whole_block, t1), 0)
        # The value of the time stays within the step and near the estimate, whatever Newton says.
        near = jnp.clip(t, jnp.maximum(t0, estimate - h / 20), jnp.minimum(t1, estimate + h / 20))
        t += lax.stop_gradient(jnp.where(near - t0 < relative_rounding(h) * h, t0, near) - t)

        at_event = Snapshot(block, t, solution(t))
        gaps, size = events.gaps(*at_event), lax.stop_gradient(events.sizes(*at_event))
        time_error = jnp.minimum(abs(lax.stop_gradient(overshoot(gaps, crossing))), 1e-4)
        gap_error = (together + 2 * time_error) * abs(rate) + relative_rounding(size) * size
        # As a division, which XLA computes once and not again for each use.
        on_threshold = abs(gaps) / jnp.where(rate != 0, gap_error, 0) < 1
        delays = None
        if events.have_delays:
            crossing_now = crossing | (on_threshold & self.upcrossing.found)
            by_event = [_only_rows(rows, crossing_now) for _, rows in events.rows_of_tests()]
            delays = jnp.stack([-h * tangent_only(overshoot(gaps, tests)) for tests in by_event])
        return FirstEvent(t, crossing, on_threshold, rate, delays)

    def state_at(
        self, event: FirstEvent, events: Events, state: EventState, before: Block, after: Snapshot
    ) -> EventState:
        """Return the events' state at the time of the first event, just before anything fires.

        Args:
            state: The events' state at the start of the step.
            before: The block during the step.
            after: The solution at the event, with the schedules as they are just after that time.
        """
        after = lax.stop_gradient(after)
        gaps, size = events.gaps(*after), events.sizes(*after)
        on_threshold, crossing = event.on_threshold, event.crossing
        scheduled = before.schedules.keys() - state.assigned.keys()
        if not before.equations.reads(events.compared, field=False).isdisjoint(scheduled):
            gaps_before = events.gaps(lax.stop_gradient(before), after.t, after.y)
            steady = ~(abs(gaps - gaps_before) > _JUMP * size)
            on_threshold, crossing = on_threshold & steady, crossing & steady
        # A test on its very threshold is on the side that it is heading for.
        truth = crossing | jnp.where(on_threshold, event.gap_rate > 0, is_true(gaps, events.strict))
        share = (after.t - self.t0) / (self.t1 - self.t0)
        grazing = crossing & (event.gap_rate > 0) & self.upcrossing.grazes(share, size)
        # Seeing the tests just before the event too arms a condition that was false only then.
        just_before = truth & state.truth & ~crossing & ~(on_threshold & self.upcrossing.found)
        state = state._replace(grazed=state.grazed | any_row(grazing))
        return events.with_truth(events.with_truth(state, just_before), truth)


def search_step(
    events: Events,
    state: EventState,
    first: Snapshot,
    t1: Scalar,
    y1: State,
    solution: Interpolation,
    next_block: Block,
) -> StepSearch:
    """Search the solution from `first` to the time `t1` and state `y1` for events that are due.

    Args:
        first: The start of the step.
        state: The events' state at `first`.
        next_block: The block with the schedules as they are just after `t1`.
    """
    block, t0, y0 = first
    inside = [(t0 + x * (t1 - t0), solution.at_share(x)) for x in quartic.NODES[1:-1]]
    gaps = lax.stop_gradient([events.gaps(block, t, y) for t, y in [(t0, y0), *inside, (t1, y1)]])
    size = lax.stop_gradient(events.sizes(block, t0, y0))
    strict, live, rounding = events.strict, events.live_tests(state), relative_rounding(size) * size

    listed = reduce_rows(jnp.minimum, events.next_times(state))
    known_time = jnp.where(listed < t0, t0 + tangent_only(listed - t0), listed)
    known_time = jnp.where(listed <= t1, known_time, jnp.inf)
    known_time = jnp.where(any_row(events.turned_true(state)), t0, known_time)

    t0, h = lax.stop_gradient((t0, t1 - t0))
    smooth = h > 2 * events.span.instant(t1)  # A shorter step may have a jump within it.
    upcrossing = Upcrossing.search(gaps, state.truth, strict, smooth, rounding)
    upcrossing = upcrossing._replace(found=upcrossing.found & live)
    # A test that has just turned true stays so, though rounding may have left it short.
    lingers = (gaps[0] <= rounding) & (gaps[-1] >= jnp.minimum(gaps[0], 0) - rounding)
    truth = state.truth & (is_true(gaps[-1], strict) | lingers)

    if not block.equations.reads(events.triggers, field=False).isdisjoint(next_block.schedules):
        # A schedule that jumps at t1 may turn a test true or false, or move an event's time.
        after, y1 = lax.stop_gradient((next_block.with_assigned(state.assigned), y1))
        gaps_after = lax.stop_gradient(events.gaps(after, t1, y1))
        jumps = abs(gaps_after - gaps[-1]) > _JUMP * size
        due_at_edge = any_row(live & jumps & ~truth & is_true(gaps_after, strict))
        for position, moving in zip(state.positions, events.moving_times(after, y1), strict=True):
            if position is not None and moving is not None:
                due_at_edge |= position.differs_from(moving) & (state.failure == 0)
        known_time = jnp.where(due_at_edge & jnp.isinf(known_time), t1, known_time)
        truth &= ~jumps | is_true(gaps_after, strict)

    tolerance = 1e-3 * (abs(gaps[0]) + abs(gaps[-1]) + 1e-9 * size)
    error, can_shorten = quartic.error_estimate(gaps), smooth & (h > _FINEST * events.span.length)
    inaccurate = error > tolerance
    untrusted = live & (inaccurate | upcrossing.doubtful)
    too_long = any_row(untrusted & (can_shorten | (upcrossing.found & smooth)))
    gap_error = jumping = None
    if events.read_time(block):
        ratios = jnp.nan_to_num(error / tolerance, posinf=0)
        gap_error = reduce_rows(jnp.maximum, jnp.where(live & can_shorten, ratios, 0))
    if jump_triggers.can_jump(events, block):
        jumping = upcrossing.found & inaccurate & ~smooth
    return StepSearch(upcrossing, known_time, too_long, gap_error, jumping, truth, t0, t1)


def _only_rows(rows: slice, tests: TestMask) -> TestMask:
    """Return the mask `tests`, made false outside these rows."""
    positions = jnp.arange(len(tests))[:, None]
    return tests & (positions >= rows.start) & (positions < rows.stop)
