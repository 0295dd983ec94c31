"""Looking through a step's solution for the first event of each run."""

from collections.abc import Callable
from functools import reduce
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import lax

from epijax.dynamics.block import Block
from epijax.dynamics.timetable import has_moved
from epijax.numerics import quartic
from epijax.numerics.linalg import any_row, over_rows, row_sum
from epijax.numerics.moments import end_of_moment, rounding, tangent
from epijax.numerics.shapes import Mask, PerRun, Scalar, State, Time
from epijax.solve.jumps import jump_triggers
from epijax.solve.jumps.crossing import Gaps, Rise, Sides, is_true
from epijax.solve.jumps.events import Events, EventTimes, Log
from epijax.solve.recording.summaries import Moment
from epijax.solve.stepping.controller import instant_at
from epijax.solve.stepping.interpolation import Interpolation

# Crossings within this share of a step are one moment. Those that read no compartment are exact.
_TOGETHER, _TOGETHER_IN_TIME = 1e-7, 1e-10


class Stop(NamedTuple):
    """The moment at which each run stops for its events.

    Attributes:
        crossing: The tests that turn true then.
        poised: The tests that are on their very threshold then.
        slope: The rise of each gap over a whole step, at its rate then.
        delays: For each event, the delay of its condition (see `cascade.py`), if differentiated.
    """

    t: PerRun
    crossing: Sides
    poised: Sides
    slope: Gaps
    delays: EventTimes | None


class Look(NamedTuple):
    """What a stretch of solution holds, were no event to fire in it.

    Attributes:
        planned: When something is due that needs no finding, or infinity.
        rough: Whether it is too long for its gaps to be trusted.
        error: The error of the gaps over its tolerance, if they read the time. The compartments
            may then allow steps that are far too long for them.
        sudden: The tests that turn true by a jump of their gap, if any gap can jump.
        side: The truth of each test at its end.
    """

    rise: Rise
    planned: PerRun
    rough: Mask
    error: PerRun | None
    sudden: Sides | None
    side: Sides
    start: Time
    end: Scalar

    @classmethod
    def at(
        cls,
        events: Events,
        log: Log,
        first: Moment,
        last: tuple[Scalar, State],
        solution: Interpolation,
        ahead: Block,
    ) -> Self:
        """`ahead` is the block with the schedules as they are just after the stretch."""
        (t1, y1), (block, t0, y0) = last, first
        inside = [(t0 + x * (t1 - t0), solution.at(x)) for x in quartic.NODES[1:-1]]
        moments = [(t0, y0), *inside, (t1, y1)]
        gaps = lax.stop_gradient([events.gaps(block, *moment) for moment in moments])
        size = lax.stop_gradient(events.sizes(block, t0, y0))
        strict, watched, noise = events.strict, events.watched(log), rounding(size) * size
        next_time = over_rows(jnp.minimum, events.next_times(log))
        planned = jnp.where(next_time < t0, t0 + tangent(next_time - t0), next_time)
        planned = jnp.where(next_time <= t1, planned, jnp.inf)
        planned = jnp.where(any_row(events.turned_true(log)), t0, planned)
        t0, h = lax.stop_gradient((t0, t1 - t0))
        smooth = h > 2 * instant_at(t1, events.stop)
        rise = Rise.of(gaps, log.side, strict, smooth, noise)
        rise = rise._replace(found=rise.found & watched)
        # A test that has just turned true stays so, though rounding may have left it short.
        lingers = (gaps[0] <= noise) & (gaps[-1] >= jnp.minimum(gaps[0], 0) - noise)
        side = log.side & (is_true(gaps[-1], strict) | lingers)

        equations = block.equations
        reads = equations.reads(events.compared, field=False)
        times = [time for action in events.actions for time in action.moving_times]
        if not (reads | equations.reads(times, field=False)).isdisjoint(ahead.schedules):
            after, y1 = lax.stop_gradient((ahead.holding(log.held), y1))
            beyond = lax.stop_gradient(events.gaps(after, t1, y1))
            jumps = abs(beyond - gaps[-1]) > 1e-9 * size
            at_edge = any_row(watched & jumps & ~side & is_true(beyond, strict))
            for own, moving in zip(log.progress, events.moving_times(after, y1), strict=True):
                if own is not None and moving is not None:
                    at_edge |= has_moved(own, moving) & (log.failure == 0)
            planned = jnp.where(at_edge & jnp.isinf(planned), t1, planned)
            side &= ~jumps | is_true(beyond, strict)

        tolerance = 1e-3 * (abs(gaps[0]) + abs(gaps[-1]) + 1e-9 * size)
        roughness, long = quartic.roughness(gaps), smooth & (h > 1e-6 * events.stop)
        bent = roughness > tolerance
        rough = any_row(watched & (bent | rise.doubtful) & (long | (rise.found & smooth)))
        error = None
        if events.read_time(block):
            ratios = jnp.nan_to_num(roughness / tolerance, posinf=0)
            error = over_rows(jnp.maximum, jnp.where(watched & long, ratios, 0))
        sudden = rise.found & bent & ~smooth if jump_triggers.can_jump(events, block) else None
        return cls(rise, planned, rough, error, sudden, side, t0, t1)

    @property
    def found(self) -> Mask:
        return any_row(self.rise.found) | jnp.isfinite(self.planned)

    def crossings(self) -> Gaps:
        """About when each test turns true, or infinity."""
        return self.start + self.rise.root() * (self.end - self.start)

    def stop(
        self,
        events: Events,
        log: Log,
        block: Block,
        solution: Callable[[Time], State],
        whole: Block,
    ) -> Stop:
        """Each run's first stop. `block` has this step's pieces of the schedules in `whole`."""
        t0, h, times = self.start, self.end - self.start, self.crossings()
        together = np.where(events.read_state(block), _TOGETHER, _TOGETHER_IN_TIME).astype(h.dtype)
        if events.have_times:  # A crossing gives way to a listed time.
            times = jnp.where(times + together * h < self.planned, times, jnp.inf)
        if self.sudden is not None:
            times = jump_triggers.with_exact_jumps(events, block, solution, self, times)
        first = reduce(jnp.minimum, times, lax.stop_gradient(self.planned))
        first = jnp.where(self.found, first, t0)
        rising = self.rise.found & (times <= first)
        slope = self.rise.slope((first - t0) / h)
        if self.sudden is not None:
            rising |= self.sudden & (times <= end_of_moment(first))
            slope = jnp.where(self.sudden, 0, slope)

        def beyond(gaps: Gaps, tests: Sides) -> PerRun:
            """How long ago these tests crossed, on average, as a share of the step."""
            steep = tests & (slope > 0)
            shares = jnp.where(steep, gaps / jnp.where(steep, slope, 1), 0)
            return row_sum(shares) / jnp.maximum(row_sum(steep.astype(h.dtype)), 1)

        # One step of Newton's method on the gap itself mends the quartic, and has the derivative.
        t = first - h * beyond(events.gaps(block, first, solution(first)), rising)
        if self.sudden is not None and events.differentiated:
            jumping = any_row(rising & self.sudden) & ~any_row(rising & (slope > 0))
            t += jnp.where(jumping, jump_triggers.switch_delay(events, block, solution, self), 0)
        t = jnp.where(self.found & ~any_row(rising), jnp.where(self.found, self.planned, t0), t)
        if events.differentiated:
            at_edge = (t == self.end) & ~any_row(rising) & (events.next_times(log) > t).all(axis=0)
            t += jnp.where(at_edge, jump_triggers.edge_delay(events, whole, self.end), 0)
        near = jnp.clip(t, jnp.maximum(t0, first - h / 20), jnp.minimum(self.end, first + h / 20))
        t += lax.stop_gradient(jnp.where(near - t0 < rounding(h) * h, t0, near) - t)

        moment = block, t, solution(t)
        gaps, size = events.gaps(*moment), lax.stop_gradient(events.sizes(*moment))
        left_over = jnp.minimum(abs(lax.stop_gradient(beyond(gaps, rising))), 1e-4)
        reach = (together + 2 * left_over) * abs(slope) + rounding(size) * size
        # As a division, which XLA computes once and not again for each use.
        poised = abs(gaps) / jnp.where(slope != 0, reach, 0) < 1
        delays = None
        if events.have_delays:
            own = [
                _among(rows, rising | (poised & self.rise.found))
                for _, rows in events.tests_by_action()
            ]
            delays = jnp.stack([-h * tangent(beyond(gaps, tests)) for tests in own])
        return Stop(t, rising, poised, slope, delays)

    def log_at(self, stop: Stop, events: Events, log: Log, before: Block, after: Moment) -> Log:
        """The log at the stop, where the schedules may jump from those `before` it."""
        at = lax.stop_gradient(after)
        gaps, size, poised, rising = events.gaps(*at), events.sizes(*at), stop.poised, stop.crossing
        if not before.equations.reads(events.compared, field=False).isdisjoint(
            before.schedules.keys() - log.held.keys()
        ):
            steady = ~(abs(gaps - events.gaps(lax.stop_gradient(before), *at[1:])) > 1e-9 * size)
            poised, rising = poised & steady, rising & steady
        # A test on its very threshold is on the side that it is heading for.
        side = rising | jnp.where(poised, stop.slope > 0, is_true(gaps, events.strict))
        share = (at.t - self.start) / (self.end - self.start)
        grazing = rising & (stop.slope > 0) & self.rise.grazes(share, size)
        just_before = side & log.side & ~rising & ~(poised & self.rise.found)
        log = log._replace(grazed=log.grazed | any_row(grazing))
        return events.seeing(events.seeing(log, just_before), side)


def _among(rows: slice, tests: Sides) -> Sides:
    """The `tests` that lie in these rows."""
    positions = jnp.arange(len(tests))[:, None]
    return tests & (positions >= rows.start) & (positions < rows.stop)
