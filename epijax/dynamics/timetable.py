"""When a timed event is next due, for each of the runs that are solved side by side.

An *event* is a sudden change, such as a round of vaccination, and it *fires* when it takes place.
Its times are either *listed* one by one, or are a *series* given by its first time, its interval
and its last time: (0, 7, 70) is weekly up to day 70. A time is *fixed* if it is known when a run
starts, and *moving* if it reads a value that can jump during the run, as `start + 14` does if
another event sets `start`. `solve/jumps/` asks a `Timetable` for the next time, and keeps each
run's `TimetablePosition` from step to step.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from epijax.dynamics.problem import EventTemplate
from epijax.model.events import Action
from epijax.numerics.linalg import select_runs
from epijax.numerics.moments import end_of_moment, relative_rounding
from epijax.numerics.shapes import Counts, Mask, PerRun
from epijax.pytree import pytree, static

MovingTimes = Float[Array, "moving runs"]
"""The present values of an action's `moving_times`."""

_ROUNDING = 1e-12  # The relative error allowed in a time of a series, which is a sum and a product.


class TimetablePosition(NamedTuple):
    """How far each run has come through a timetable. Unneeded fields are None.

    Attributes:
        passed: How many of the fixed times, or of the times of the series, have passed.
        moving: The present values of the moving times.
        armed: For listed moving times: whether each may still fire. A time is disarmed when it
            fires, and is armed again when it is moved into the future.
        last_fired: For a moving series: when the event last fired.
    """

    passed: Counts
    moving: MovingTimes | None = None
    armed: Bool[Array, "moving runs"] | None = None
    last_fired: PerRun | None = None

    def differs_from(self, moving: MovingTimes) -> Mask:
        """Return whether any moving time has changed, by more than rounding, to become `moving`."""
        assert self.moving is not None
        return ~(abs(moving - self.moving) <= relative_rounding(moving) * abs(moving)).all(axis=0)


@pytree
class Timetable:
    """One event and its times. An event with a condition has no times.

    Attributes:
        action: What the event does. It also has the formulas of the moving times.
        times: The fixed times, in order, or None if there are none.
        repeats: Whether the times, fixed or moving, are the first, interval and last of a series.
        several: Whether more than one time is listed, so that the event may be due twice at once.
    """

    action: Action = static()
    times: Float[Array, "entries #runs"] | None
    repeats: bool = static()
    several: bool = static()

    @classmethod
    def from_template(
        cls, template: EventTemplate, times: Float[Array, "entries #runs"] | None
    ) -> Self:
        """Return the timetable of an event whose fixed times have the values `times`."""
        if times is not None and not template.repeats:
            times = jnp.sort(times, axis=0)
        return cls(template.action, times, template.repeats, template.several)

    def valid(self, moving: MovingTimes | None = None) -> Bool[Array, " #runs"]:
        """Return whether the times are finite, and the interval of a series is positive.

        The fixed times are tested, or the `moving` ones if they are given.
        """
        times = self.times if moving is None else moving
        if times is None:
            return jnp.ones(1, bool)
        return jnp.isfinite(times).all(axis=0) & (times[1] > 0 if self.repeats else True)

    def position_at(self, t: PerRun, moving: MovingTimes | None) -> TimetablePosition:
        """Return the position of a solve that begins at `t`, with earlier times passed over."""
        if self.repeats:
            if self.times is not None:
                return TimetablePosition(_count_before(self.times, t))
            assert moving is not None
            return TimetablePosition(_count_before(moving, t), moving, last_fired=t - jnp.inf)
        if self.times is None:
            passed = jnp.zeros(t.shape, jnp.int32)
        else:
            passed = (self.times < t).sum(axis=0, dtype=jnp.int32)
        return TimetablePosition(passed, moving, None if moving is None else moving >= t)

    def next_time(self, position: TimetablePosition) -> PerRun:
        """Return when the event is next due, or infinity.

        The time lies in the past if a moving time has just been moved there.
        """
        if self.repeats:
            series = position.moving if self.times is None else self.times
            assert series is not None
            first, interval, last = series
            time = first + interval * position.passed
            latest = last + max(_ROUNDING, relative_rounding(last)) * abs(last)
            return jnp.where(time <= latest, time, jnp.inf)
        fixed = self._next_fixed(position)
        if position.armed is None:
            return fixed
        moving, _ = _next_moving(position)
        return jnp.where(fixed <= moving, fixed, moving)

    def after_firing(
        self, position: TimetablePosition, t: PerRun, fired: Mask
    ) -> TimetablePosition:
        """Return the position once the runs that `fired` at `t` have used up their next time."""
        if position.armed is not None:
            moving, is_next = _next_moving(position)
            was_fixed = self._next_fixed(position) <= moving
            return position._replace(
                passed=position.passed + (fired & was_fixed),
                armed=position.armed & ~(is_next & fired & ~was_fixed),
            )
        if position.last_fired is not None:
            position = position._replace(last_fired=jnp.where(fired, t, position.last_fired))
        return position._replace(passed=position.passed + fired)

    def after_moving(
        self, position: TimetablePosition, moving: MovingTimes, t: PerRun, runs: Mask
    ) -> TimetablePosition:
        """Return the position of the chosen `runs` once their moving times are `moving`, at `t`.

        A listed time that now lies in the future may fire again. A series that has changed goes on
        from its first time at or after `t`, but does not fire twice at one moment.
        """
        new = position._replace(moving=moving)
        if position.armed is not None:
            new = new._replace(armed=position.armed | (moving > end_of_moment(t)))
        else:
            assert position.last_fired is not None
            passed = _count_before(moving, t)
            is_due_now = moving[0] + moving[1] * (passed - _ROUNDING) <= end_of_moment(t)
            passed += is_due_now & (t <= end_of_moment(position.last_fired))
            changed = position.differs_from(moving)
            new = new._replace(passed=jnp.where(changed, passed, position.passed))
        return select_runs(runs, new, position)

    def _next_fixed(self, position: TimetablePosition) -> PerRun:
        """Return the first of the listed fixed times that has not passed, or infinity."""
        if self.times is None:
            return jnp.full(position.passed.shape, jnp.inf)
        return jnp.take_along_axis(self.times, position.passed[None], axis=0, mode="clip")[0]


def _next_moving(position: TimetablePosition) -> tuple[PerRun, Bool[Array, "moving runs"]]:
    """Return the earliest of the armed moving times, and a mask of its place in the list."""
    assert position.armed is not None
    assert position.moving is not None
    times = jnp.where(position.armed, position.moving, jnp.inf)
    is_next = jnp.arange(len(times))[:, None] == times.argmin(axis=0)
    return jnp.where(is_next, times, 0).sum(axis=0), is_next


def _count_before(series: Float[Array, "3 #runs"], t: PerRun) -> Counts:
    """Return how many times of a series come before `t` by more than a rounding error."""
    (first, interval, _), t = lax.stop_gradient((series, t))
    count = jnp.ceil((t - relative_rounding(t) * abs(t) - first) / interval - _ROUNDING)
    return jnp.maximum(count, 0).astype(jnp.int32)
