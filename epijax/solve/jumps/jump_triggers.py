"""The time of an event whose condition turns true by a jump, and its derivative.

The jump comes from a switch within the condition, as in `mod(t, 7) < 1`, or from a schedule.
"""

from collections.abc import Callable
from typing import Protocol

import jax.numpy as jnp
from jax import lax

from epijax.dynamics.block import Block
from epijax.dynamics.switches import switches
from epijax.expressions.formula import JUMPING
from epijax.numerics.linalg import any_row
from epijax.numerics.moments import end_of_moment, moment_ending_at, tangent
from epijax.numerics.shapes import PerRun, Scalar, State, Time
from epijax.solve.jumps.crossing import Gaps, Sides, is_true
from epijax.solve.jumps.events import Events

_HALVINGS = 40  # From an instant down to neighbouring floats.


class Instant(Protocol):
    """A step that is an instant long, and the tests that jump to true within it."""

    @property
    def start(self) -> Time: ...
    @property
    def end(self) -> Scalar: ...
    @property
    def sudden(self) -> Sides | None: ...


def can_jump(events: Events, block: Block) -> bool:
    """Whether a comparison or a rounding stands within the sides of the events' tests."""
    return not block.equations.functions_in(events.compared).isdisjoint(JUMPING)


def with_exact_jumps(
    events: Events, block: Block, solution: Callable[[Time], State], step: Instant, times: Gaps
) -> Gaps:
    """The `times` of the tests' crossings, with the first of the jumps found by bisection."""
    sudden = step.sudden
    assert sudden is not None

    def true_at(t: PerRun) -> Sides:
        return sudden & is_true(events.gaps(block, t, solution(t)), events.strict)

    def halve(_: int, bounds: tuple[PerRun, PerRun]) -> tuple[PerRun, PerRun]:
        middle = (bounds[0] + bounds[1]) / 2
        over = any_row(true_at(middle))
        return jnp.where(over, bounds[0], middle), jnp.where(over, middle, bounds[1])

    zero = jnp.zeros_like(times[0])
    bounds = lax.stop_gradient((zero + step.start, zero + step.end))
    _, time = lax.cond(
        sudden.any(), lambda: lax.fori_loop(0, _HALVINGS, halve, bounds), lambda: bounds
    )
    jumped = true_at(jnp.minimum(end_of_moment(time), step.end))
    return jnp.where(sudden, jnp.where(jumped, time, step.end), times)


def switch_delay(
    events: Events, block: Block, solution: Callable[[Time], State], step: Instant
) -> PerRun:
    """Zero, with the derivative of the time of the switch that is thrown within the step.

    One switch can throw others by making their gaps jump. It comes first in the program.
    """
    start, end = (
        switches(events.compared, block, t, solution(t), field=False)
        for t in (step.start, step.end)
    )
    if start is None:
        return jnp.zeros(block.width, block.initial.dtype)
    thrown = start.thrown(end.gap)
    cause = thrown & (jnp.arange(len(thrown))[:, None] == thrown.argmax(axis=0))
    speed = lax.stop_gradient((end.gap - start.gap) / (step.end - step.start))
    return jnp.where(cause, -tangent(start.gap) / jnp.where(cause, speed, 1), 0).sum(axis=0)


def edge_delay(events: Events, block: Block, t: Scalar) -> PerRun:
    """Zero, with the derivative of the edges at `t` in the schedules that the events wait for."""
    triggers = [own for a in events.actions for own in (*a.compared, *a.moving_times)]
    read = block.equations.reads(triggers, field=False)
    total = count = jnp.zeros(block.width, t.dtype)
    for name in sorted(read & block.schedules.keys()):
        times = getattr(block.schedules[name], "times", None)
        if times is not None and times.ndim == 2:
            here = (times <= t) & (times >= moment_ending_at(t))
            total += jnp.where(here, tangent(times), 0).sum(axis=0)
            count += here.sum(axis=0, dtype=t.dtype)
    return total / jnp.maximum(count, 1)
