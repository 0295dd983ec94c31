"""The first-order effect on the state, peaks and integrals of a jump in the rates coming later.

If a lockdown starts later by dt, the old rates act for that much longer, and the state gains dt
(old rates - new rates). The solver's step times are not differentiated, so this effect has to be
added by hand. The *summaries* are the peaks and integrals so far, and a `Snapshot` is the model,
the time and the state on one side of the jump.

A `delay` is zero in value, but has the derivative of the jump's time. Adding its effect therefore
gives a solve its derivative in that time, and changes no value by more than rounding. Arrays have
the shape (rows, runs), for a block of runs that are solved side by side.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from epijax.dynamics.request import SolveRequest, Summaries
from epijax.numerics.shapes import PerRun, State, Time
from epijax.solve.recording.summaries import Snapshot

_ROUNDING = 32  # The rounding error of a summarised value, in units of the last place.


def impulse(delay: PerRun, before: State, after: State) -> State:
    """Return delay * (before - after): the gain from keeping the rate `before` for longer.

    A jump that is not finite gains nothing.
    """
    jump = before - after
    return delay * jnp.where(jnp.isfinite(jump), jump, 0)


def with_peak_after(request: SolveRequest, summaries: Summaries, after: Snapshot) -> Summaries:
    """Return the summaries with each peak raised to the value `after` a jump, if that is higher.

    The next step would find the same peak, but only after `delay_summaries` has run, so the peak
    would lack the derivative with respect to the jump's time.
    """
    peak, peak_time = summaries.peak, summaries.peak_time
    if peak is None or peak_time is None:
        return summaries
    value = after.measure(request.peaks)
    higher = (value > peak) & ~_is_close(peak, value) & jnp.isfinite(peak)
    return summaries._replace(
        peak=jnp.where(higher, value, peak), peak_time=jnp.where(higher, after.t, peak_time)
    )


def delay_summaries(
    request: SolveRequest,
    summaries: Summaries,
    before: Snapshot,
    after: Snapshot,
    velocity: State,
    delay: PerRun,
) -> Summaries:
    """Return the summaries with the effect of delaying the jump from `before` to `after`.

    Args:
        velocity: dy/dt just before the jump.
    """
    if summaries.integral is not None:
        gained = impulse(delay, before.measure(request.integrals), after.measure(request.integrals))
        summaries = summaries._replace(integral=summaries.integral + gained)
    peak, peak_time = summaries.peak, summaries.peak_time
    if peak is None or peak_time is None:
        return summaries

    def delayed(side: Snapshot, delay: PerRun) -> State:
        """Return the formulas of `request.peaks` on one `side` of a jump that is `delay` later."""
        return side.block.measure(request.peaks, side.t + delay, side.y + delay * velocity)

    velocity = jnp.where(jnp.isfinite(velocity), velocity, 0)
    old, growth = jax.jvp(lambda delay: delayed(before, delay), (delay,), (jnp.ones_like(delay),))
    new = delayed(after, delay)
    # A peak moves with the jump if its quantity rises up to the jump, or jumps up to the peak.
    peaks_now = (peak_time >= before.t) | _is_close(peak_time, before.t)
    peaks_before = peaks_now & _is_close(old, peak)
    moves = (peaks_before & (growth > 0)) | (peaks_now & ~peaks_before & _is_close(new, peak))
    value = jnp.where(peaks_before, old, new)
    # The next step starts from the same value, and must not replace it because of rounding.
    kept = jnp.maximum(peak, value + _ROUNDING * _epsilon(value) * abs(value))
    time = lax.stop_gradient(peak_time) + delay
    return summaries._replace(
        peak=jnp.where(moves, value + lax.stop_gradient(kept - value), peak),
        peak_time=jnp.where(moves, time, peak_time),
    )


def _is_close(value: State, other: State | Time) -> Bool[Array, "rows runs"]:
    """Return whether the values differ by no more than a smooth quantity does across a jump."""
    return abs(value - other) <= max(1e-7, 4 * _ROUNDING * _epsilon(value)) * abs(value)


def _epsilon(value: State) -> float:
    return float(jnp.finfo(value.dtype).eps)
