"""The first-order effect of a jump in the rates coming a little later.

A `delay` is zero in value, but has the derivative of the jump's time. Nothing here changes a value
by more than rounding.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from epijax.dynamics.request import SolveRequest, Summaries
from epijax.numerics.shapes import PerRun, State
from epijax.solve.recording.summaries import Moment

_ROUNDING = 32  # In units of the last place.


def gained(delay: PerRun, before: State, after: State) -> State:
    """Return what is gained while the rate `before` holds in place of the rate `after`."""
    jump = before - after
    return delay * jnp.where(jnp.isfinite(jump), jump, 0)


def with_peak_after(request: SolveRequest, tally: Summaries, after: Moment) -> Summaries:
    """Return the summaries with any peak that a quantity has just jumped up to.

    The next step would find it too, but too late for it to move with the jump.
    """
    if tally.peak is None or tally.peak_time is None:
        return tally
    value = after.block.measure(request.peaks, after.t, after.y)
    higher = (value > tally.peak) & ~_is_level(tally.peak, value) & jnp.isfinite(tally.peak)
    return tally._replace(
        peak=jnp.where(higher, value, tally.peak),
        peak_time=jnp.where(higher, after.t, tally.peak_time),
    )


def delay_summaries(
    request: SolveRequest,
    tally: Summaries,
    before: Moment,
    after: Moment,
    velocity: State,
    delay: PerRun,
) -> Summaries:
    """Return the summaries for a jump that is delayed. `velocity` is dy/dt just before it."""
    if tally.integral is not None:
        old, new = (block.measure(request.integrals, t, y) for block, t, y in (before, after))
        tally = tally._replace(integral=tally.integral + gained(delay, old, new))
    if tally.peak is None or tally.peak_time is None:
        return tally

    def measured(side: Moment, delay: PerRun) -> State:
        return side.block.measure(request.peaks, side.t + delay, side.y + delay * velocity)

    velocity = jnp.where(jnp.isfinite(velocity), velocity, 0)
    old, rise = jax.jvp(lambda delay: measured(before, delay), (delay,), (jnp.ones_like(delay),))
    new = measured(after, delay)
    # A peak moves with the jump if its quantity rises up to the jump, or jumps up to the peak.
    now = (tally.peak_time >= before.t) | _is_level(tally.peak_time, before.t)
    reached = now & _is_level(old, tally.peak)
    moves = (reached & (rise > 0)) | (now & ~reached & _is_level(new, tally.peak))
    value = jnp.where(reached, old, new)
    # The next step starts from the same value, and must not replace it because of rounding.
    kept = jnp.maximum(tally.peak, value + _ROUNDING * _epsilon(value) * abs(value))
    time = lax.stop_gradient(tally.peak_time) + delay
    return tally._replace(
        peak=jnp.where(moves, value + lax.stop_gradient(kept - value), tally.peak),
        peak_time=jnp.where(moves, time, tally.peak_time),
    )


def _is_level(value: State, other: State) -> Bool[Array, "rows runs"]:
    """Return whether the values differ by no more than a smooth quantity does in an instant."""
    return abs(value - other) <= max(1e-7, 4 * _ROUNDING * _epsilon(value)) * abs(value)


def _epsilon(value: State) -> float:
    return float(jnp.finfo(value.dtype).eps)
