"""The *summaries* of a solve: peaks and integrals of the continuous solution, step by step.

Within each step, every summarised formula is evaluated on the dense output at five nodes. The
quartic through those values gives the step's peak and integral, however long the step is. Arrays
have the shape (rows, runs), for a block of runs that are solved side by side. A *request* lists the
formulas whose peaks and integrals are wanted, and the *span* is the interval of time that is
solved.

A formula such as `D/(D + R)` is 0/0 at the start. Its NaNs are ignored during a short *grace
period*, which ends at `Summaries.grace_end`. That field is None if no formula can be NaN.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from epijax.dynamics.block import Block
from epijax.dynamics.request import SolveRequest, Summaries
from epijax.expressions.formula import Formula
from epijax.numerics import quartic
from epijax.numerics.moments import relative_rounding
from epijax.numerics.shapes import PerRun, Share, State, Time
from epijax.solve.recording import undefined_start
from epijax.solve.stepping.span import Span

DenseOutput = Callable[[Share], State]
"""Maps a fraction of a step, from 0 to 1, to the state there."""

_SLACK = 10  # `quartic.error_estimate` overstates the true error by about this factor.


class Snapshot(NamedTuple):
    """One point of a solution: the model with the parameters in force, the time and the state."""

    block: Block
    t: Time
    y: State

    def rates(self) -> State:
        return self.block.rates(self.t, self.y)

    def measure(self, formulas: tuple[Formula, ...]) -> Float[Array, "values runs"]:
        """Return the values of the formulas here, stacked as rows."""
        return self.block.measure(formulas, self.t, self.y)


class Samples(NamedTuple):
    """The formulas' values at a step's five `quartic.NODES`. A list is empty if not requested."""

    for_peaks: list[Float[Array, "peaks runs"]]
    for_integrals: list[Float[Array, "integrals runs"]]


def first_summaries(request: SolveRequest, start: Snapshot, span: Span) -> Summaries:
    """Return the summaries at the start of the span.

    The peak of a formula that is NaN there starts at -inf.
    """
    peak = start.measure(request.peaks) if request.peaks else None
    since = None if span.given_start is None else jnp.full_like(start.y[0], span.start)
    grace_end = None
    if undefined_start.may_be_nan(start.block.equations, request.summarised):
        grace = jnp.full_like(start.y[0], undefined_start.GRACE_PERIOD * span.length)
        grace_end = grace if since is None else since + grace
        peak = None if peak is None else jnp.where(jnp.isnan(peak), -jnp.inf, peak)
    peak_time = None if peak is None else jnp.where(jnp.isnan(peak), peak, start.t)
    integral = jnp.zeros_like(start.measure(request.integrals)) if request.integrals else None
    return Summaries(peak, peak_time, integral, grace_end, since)


def sample_step(
    request: SolveRequest, first: Snapshot, last: Snapshot, solution: DenseOutput
) -> Samples:
    """Evaluate the summarised formulas at the nodes of the step from `first` to `last`."""
    if (
        request.differentiation == "reverse"
        and request.summarised
        and not jnp.ndim(first.t + last.t)
    ):
        return _sample_under_vmap(request, first, last, solution)
    times = [first.t + node * (last.t - first.t) for node in quartic.NODES]
    states = [first.y, *map(solution, quartic.NODES[1:-1]), last.y]

    def at_nodes(formulas: tuple[Formula, ...]) -> list[State]:
        if not formulas:
            return []
        return [first.block.measure(formulas, t, y) for t, y in zip(times, states, strict=True)]

    return Samples(at_nodes(request.peaks), at_nodes(request.integrals))


def _sample_under_vmap(
    request: SolveRequest, first: Snapshot, last: Snapshot, solution: DenseOutput
) -> Samples:
    """Do what `sample_step` does by `vmap` over the nodes, so that a gradient compiles faster."""
    nodes = jnp.asarray(quartic.NODES, first.y.dtype)
    times = first.t + nodes * (last.t - first.t)
    states = jnp.concatenate([first.y[None], jax.vmap(solution)(nodes[1:-1]), last.y[None]])

    def at_nodes(formulas: tuple[Formula, ...]) -> list[State]:
        if not formulas:
            return []
        return list(jax.vmap(partial(first.block.measure, formulas))(times, states))

    return Samples(at_nodes(request.peaks), at_nodes(request.integrals))


def add_step(summaries: Summaries, samples: Samples, t0: Time, t1: Time) -> Summaries:
    """Return the summaries at `t1`, from those at `t0` and the samples of the step between.

    A summary whose quantity is NaN after the grace period stays NaN from then on.
    """
    peak, peak_time, integral, grace_end, _ = summaries
    if peak is not None and peak_time is not None:
        values = _with_limit_at_start(summaries, samples.for_peaks, t0)
        # A very short step may cross a jump in the formula, which a quartic would overshoot.
        place, height = quartic.maximum(values, refine=t1 - t0 > 1e-8 * _elapsed(summaries, t1))
        time = jnp.where(place < 1, t0 + place * (t1 - t0), t1)
        replaces = height > peak
        if grace_end is not None:
            has_nan, in_grace = undefined_start.has_nan(values), t1 <= grace_end
            unreliable = has_nan | (jnp.isneginf(peak) & ~undefined_start.is_smooth(values))
            replaces = (replaces | has_nan) & ~(in_grace & unreliable)
            height, time = jnp.where(has_nan, jnp.nan, height), jnp.where(has_nan, jnp.nan, time)
        peak, peak_time = jnp.where(replaces, height, peak), jnp.where(replaces, time, peak_time)
    if integral is not None:
        integral += (t1 - t0) * quartic.mean(integrands(summaries, samples, t0, t1))
    return summaries._replace(peak=peak, peak_time=peak_time, integral=integral)


def integrands(summaries: Summaries, samples: Samples, t0: Time, t1: Time) -> list[State]:
    """Return the values to integrate at a step's nodes: zeros for a NaN in the grace period."""
    if summaries.grace_end is None:
        return samples.for_integrals
    values = _with_limit_at_start(summaries, samples.for_integrals, t0)
    skipped = undefined_start.has_nan(values) & (t1 <= summaries.grace_end)
    return [jnp.where(skipped, 0, value) for value in values]


def with_final_jump(summaries: Summaries, values: State, t: Time) -> Summaries:
    """Return the summaries with each peak raised to its entry of `values`, if that is higher.

    `values` are the formulas just after a jump at `t` that no step follows, such as an import of
    cases at the last time. Peak times are also capped at `t`.
    """
    peak, peak_time = summaries.peak, summaries.peak_time
    assert peak is not None
    assert peak_time is not None
    higher = values > peak + relative_rounding(values) * abs(peak)
    peak_time -= lax.stop_gradient(jnp.maximum(peak_time - t, 0))
    return summaries._replace(
        peak=jnp.where(higher, values, peak), peak_time=jnp.where(higher, t, peak_time)
    )


def needs_error_control(request: SolveRequest, block: Block) -> bool:
    """Return whether a formula other than a bare compartment is summarised, such as `beta*S*I`.

    Steps that suit the compartments may be too long for such a formula.
    """
    compartments = block.equations.system.rows
    return any(formula.bare_name not in compartments for formula in request.summarised)


def relative_error(summaries: Summaries, samples: Samples, t0: Time, t1: Time, y: State) -> PerRun:
    """Return each run's largest error in a step's quartics, relative to their quantities' sizes.

    A quantity's size is its peak or its mean so far, plus its value in the middle of the step.
    """
    mean = None if summaries.integral is None else summaries.integral / _elapsed(summaries, t1)
    least_size = 1e-12 * abs(y).sum(axis=0) + float(jnp.finfo(y.dtype).tiny)
    errors = []
    for values, size in zip(samples, (summaries.peak, mean), strict=True):
        if size is None:
            continue
        values, error_if_nan = _with_limit_at_start(summaries, values, t0), jnp.zeros_like(y[0])
        if summaries.grace_end is not None:
            # Short steps let the compartments fill before the grace period is over.
            error_if_nan = jnp.where(t0 < summaries.grace_end, 1, error_if_nan)
            size = jnp.where(jnp.isneginf(size), 0, size)
        error = quartic.error_estimate(values) / (
            _SLACK * (abs(size) + abs(values[2]) + least_size)
        )
        errors.append(jnp.where(jnp.isnan(error), error_if_nan, jnp.nan_to_num(error)))
    return lax.stop_gradient(jnp.concatenate(errors).max(axis=0))


def _elapsed(summaries: Summaries, t: Time) -> Time:
    """Return the time from the start of the summaries to `t`."""
    return t if summaries.since is None else t - summaries.since


def _with_limit_at_start(summaries: Summaries, values: list[State], t0: Time) -> list[State]:
    """Return a step's values, with a NaN where the summaries begin replaced by its limit."""
    if summaries.grace_end is None:
        return values
    return undefined_start.with_limit_from_right(values, _elapsed(summaries, t0) == 0)
