"""When an event with `at` is next due, for the runs of a block."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from epijax.dynamics.problem import TracedEvent
from epijax.model.events import Action
from epijax.numerics.linalg import select_runs
from epijax.numerics.moments import end_of_moment, rounding
from epijax.numerics.shapes import Codes, Mask, PerRun
from epijax.pytree import pytree, static

MovingTimes = Float[Array, "moving runs"]
"""The values of an action's `moving_times`."""

_ROUNDING = 1e-12


class TimetablePosition(NamedTuple):
    """How far each run has come through a timetable. What the timetable does not need is None.

    Attributes:
        taken: How many have passed of the fixed times, or of the series that repeats.
        moving: The present values of the times that change.
        armed: Whether each of those has lain in the future since it last fired, if they are listed.
        last: When the event last fired, if they are those of a series.
    """

    taken: Codes
    moving: MovingTimes | None = None
    armed: Bool[Array, "moving runs"] | None = None
    last: PerRun | None = None


@pytree
class Timetable:
    """The times of one event. An event on a condition has none.

    Attributes:
        times: Those that are fixed for a run, in order. The action has the ones that change.
        repeats: Whether the times, of either kind, are the first, interval and last of a series.
        several: Whether two times are listed, so that the event may be due twice at one moment.
    """

    action: Action = static()
    times: Float[Array, "entries #runs"] | None
    repeats: bool = static()
    several: bool = static()

    @classmethod
    def of(cls, planned: TracedEvent, times: Float[Array, "entries #runs"] | None) -> Self:
        if times is not None and not planned.repeats:
            times = jnp.sort(times, axis=0)
        return cls(planned.action, times, planned.repeats, planned.several)

    def valid(self, moving: MovingTimes | None = None) -> Bool[Array, " #runs"]:
        """Whether the fixed times, or if given the `moving` ones, are within their ranges."""
        times = self.times if moving is None else moving
        if times is None:
            return jnp.ones(1, bool)
        return jnp.isfinite(times).all(axis=0) & (times[1] > 0 if self.repeats else True)

    def start(self, moving: MovingTimes | None, zero: PerRun) -> TimetablePosition:
        """The progress at t = 0, when the times before it have been passed over."""
        taken = zero.astype(jnp.int32)
        if self.repeats:
            if self.times is not None:
                return TimetablePosition(taken + _times_before(self.times, zero))
            assert moving is not None
            return TimetablePosition(_times_before(moving, zero), moving, last=zero - jnp.inf)
        if self.times is not None:
            taken += (self.times < 0).sum(axis=0, dtype=jnp.int32)
        return TimetablePosition(taken, moving, None if moving is None else moving >= 0)

    def next_time(self, progress: TimetablePosition) -> PerRun:
        """When the event is next due, or infinity. It is past if it has just been moved there."""
        if self.repeats:
            series = progress.moving if self.times is None else self.times
            assert series is not None
            first, every, last = series
            time = first + every * progress.taken
            return jnp.where(
                time <= last + max(_ROUNDING, rounding(last)) * abs(last), time, jnp.inf
            )
        fixed = self._next_fixed(progress)
        if progress.armed is None:
            return fixed
        moving, _ = _next_moving(progress)
        return jnp.where(fixed <= moving, fixed, moving)

    def after_firing(
        self, progress: TimetablePosition, t: PerRun, fired: Mask
    ) -> TimetablePosition:
        """The progress once the runs that have `fired` at `t` have used up their next time."""
        if progress.armed is not None:
            moving, which = _next_moving(progress)
            is_fixed = self._next_fixed(progress) <= moving
            return progress._replace(
                taken=progress.taken + (fired & is_fixed),
                armed=progress.armed & ~(which & fired & ~is_fixed),
            )
        if progress.last is not None:
            progress = progress._replace(last=jnp.where(fired, t, progress.last))
        return progress._replace(taken=progress.taken + fired)

    def following(
        self, progress: TimetablePosition, moving: MovingTimes, t: PerRun, runs: Mask
    ) -> TimetablePosition:
        """The progress of these `runs` once the times that change have the values `moving`."""
        new = progress._replace(moving=moving)
        if progress.armed is not None:
            new = new._replace(armed=progress.armed | (moving > end_of_moment(t)))
        else:
            assert progress.last is not None
            taken = _times_before(moving, t)
            is_now = moving[0] + moving[1] * (taken - _ROUNDING) <= end_of_moment(t)
            taken += is_now & (t <= end_of_moment(progress.last))
            new = new._replace(taken=jnp.where(has_moved(progress, moving), taken, progress.taken))
        return select_runs(runs, new, progress)

    def _next_fixed(self, progress: TimetablePosition) -> PerRun:
        if self.times is None:
            return jnp.full(progress.taken.shape, jnp.inf)
        return jnp.take_along_axis(self.times, progress.taken[None], axis=0, mode="clip")[0]


def has_moved(progress: TimetablePosition, moving: MovingTimes) -> Mask:
    """Whether any of the times that change differs from its value in `progress`."""
    assert progress.moving is not None
    return ~(abs(moving - progress.moving) <= rounding(moving) * abs(moving)).all(axis=0)


def _next_moving(progress: TimetablePosition) -> tuple[PerRun, Bool[Array, "moving runs"]]:
    """The earliest of the armed times, and a mask of its place in the list."""
    assert progress.armed is not None
    assert progress.moving is not None
    times = jnp.where(progress.armed, progress.moving, jnp.inf)
    which = jnp.arange(len(times))[:, None] == times.argmin(axis=0)
    return jnp.where(which, times, 0).sum(axis=0), which


def _times_before(series: Float[Array, "3 #runs"], t: PerRun) -> Codes:
    """How many times of a series come before the moment `t`."""
    (first, every, _), t = lax.stop_gradient((series, t))
    count = jnp.ceil((t * (1 - rounding(t)) - first) / every - _ROUNDING)
    return jnp.maximum(count, 0).astype(jnp.int32)
