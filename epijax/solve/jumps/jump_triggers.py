"""The time of an event whose condition turns true by a jump, and the derivative of that time.

A condition is made of *tests*, and a test's *gap* is the difference of its sides. The gap can jump
past zero because of a *switch* within it, such as the `mod` in `mod(t, 7) < 1`, or at an *edge*,
which is a time at which a schedule changes. There is then no root for `event_search.py` to find.
The *delay* of a time t is `t - stop_gradient(t)`: zero, but with the derivative of t. Adding a
delay to an event's time makes that time differentiable.

A *block* is the model with several runs side by side, and `solution` maps a time within the step to
the block's state.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax

from epijax.dynamics.block import Block
from epijax.dynamics.schedule import Schedule
from epijax.dynamics.switches import Switches, find_switches
from epijax.numerics.linalg import any_row
from epijax.numerics.moments import end_of_moment, moment_ending_at, tangent_only
from epijax.numerics.shapes import PerRun, Scalar, State, Time
from epijax.solve.jumps.crossing import Gaps, TestMask, bisect, is_true
from epijax.solve.jumps.events import Events

_HALVINGS = 40  # From the step over a switch, 1e-10 of the solve, down to neighbouring floats.


def can_jump(events: Events, block: Block) -> bool:
    """Return whether a side of any test contains a switch, so that its gap can jump."""
    return block.equations.traits_with_definitions(events.compared).may_jump


def jump_times(
    events: Events,
    block: Block,
    solution: Callable[[Time], State],
    t0: Time,
    t1: Scalar,
    jumping: TestMask,
) -> Gaps:
    """Return when the `jumping` tests turn true, within the very short step from `t0` to `t1`.

    Each run's first jump is found by bisection. Tests that jump later than that are given `t1`.
    """

    def true_at(t: PerRun) -> TestMask:
        return jumping & is_true(events.gaps(block, t, solution(t)), events.strict)

    zero = jnp.zeros(block.width, t1.dtype)
    low, high = lax.stop_gradient((zero + t0, zero + t1))
    _, first = lax.cond(
        jumping.any(),
        lambda: bisect(lambda t: any_row(true_at(t)), low, high, _HALVINGS),
        lambda: (low, high),
    )
    return jnp.where(true_at(jnp.minimum(end_of_moment(first), t1)), first, t1)


def switch_delay(
    events: Events, block: Block, solution: Callable[[Time], State], t0: Time, t1: Scalar
) -> PerRun:
    """Return the delay of the time at which a switch in the tests flips, between `t0` and `t1`.

    The step is very short. One switch can flip others by making their gaps jump, so the flipped
    switch that is evaluated first is taken as the cause. The delay is 0 if no switch flips.
    """
    start: Switches | None
    start, end = (
        find_switches(events.compared, block, t, solution(t), field=False) for t in (t0, t1)
    )
    if start is None:
        return jnp.zeros(block.width, block.initial.dtype)
    flipped = start.flipped(end.gap)
    cause = flipped & (jnp.arange(len(flipped))[:, None] == flipped.argmax(axis=0))
    rate = lax.stop_gradient((end.gap - start.gap) / (t1 - t0))
    return jnp.where(cause, -tangent_only(start.gap) / jnp.where(cause, rate, 1), 0).sum(axis=0)


def edge_delay(events: Events, block: Block, t: Scalar) -> PerRun:
    """Return the mean delay of the edges at `t`, in schedules that events' tests or times read."""
    read = block.equations.reads(events.triggers, field=False)
    total = count = jnp.zeros(block.width, t.dtype)
    for name in sorted(read & block.schedules.keys()):
        schedule = block.schedules[name]
        # Only times with an axis of runs are differentiated.
        if isinstance(schedule, Schedule) and schedule.times.ndim == 2:
            is_now = (schedule.times <= t) & (schedule.times >= moment_ending_at(t))
            total += jnp.where(is_now, tangent_only(schedule.times), 0).sum(axis=0)
            count += is_now.sum(axis=0, dtype=t.dtype)
    return total / jnp.maximum(count, 1)
