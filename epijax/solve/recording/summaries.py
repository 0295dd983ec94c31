"""Peaks and integrals of the continuous solution, kept up step by step."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from epijax.dynamics.block import Block
from epijax.dynamics.request import SolveRequest, Summaries
from epijax.numerics import quartic
from epijax.numerics.moments import rounding
from epijax.numerics.shapes import PerRun, Scalar, Share, State, Time
from epijax.solve.recording import undefined_start

Solution = Callable[[Share], State]
"""The state at a share of the way from one moment to the next. Its weights are then constants."""

_SLACK = 10  # A quartic is much closer than its `roughness`.


class Moment(NamedTuple):
    block: Block
    t: Time
    y: State


class Samples(NamedTuple):
    """What is peaked and what is integrated, at the `quartic.NODES` of a step."""

    peaked: list[State]
    integrated: list[State]


def start(request: SolveRequest, block: Block, t0: Scalar, y0: State, stop: Scalar) -> Summaries:
    """The summaries at `t0`. A quantity that has no value there has the peak -inf so far."""
    peak = block.measure(request.peaks, t0, y0) if request.peaks else None
    opening_end = None
    if undefined_start.is_needed(block.equations, request.watched):
        opening_end = jnp.full_like(y0[0], undefined_start.LENGTH * stop)
        peak = None if peak is None else jnp.where(jnp.isnan(peak), -jnp.inf, peak)
    return Summaries(
        peak,
        None if peak is None else jnp.where(jnp.isnan(peak), peak, t0),
        jnp.zeros_like(block.measure(request.integrals, t0, y0)) if request.integrals else None,
        opening_end,
    )


def sample(request: SolveRequest, first: Moment, last: Moment, solution: Solution) -> Samples:
    if request.differentiation == "reverse" and request.watched and not jnp.ndim(first.t + last.t):
        return _sample_at_once(request, first, last, solution)
    times = [first.t + node * (last.t - first.t) for node in quartic.NODES]
    states = [first.y, *map(solution, quartic.NODES[1:-1]), last.y]
    return Samples(
        *(
            [first.block.measure(formulas, *at) for at in zip(times, states, strict=True)]
            if formulas
            else []
            for formulas in (request.peaks, request.integrals)
        )
    )


def _sample_at_once(
    request: SolveRequest, first: Moment, last: Moment, solution: Solution
) -> Samples:
    """With the nodes along an axis, which leaves far less to compile for a gradient."""
    nodes = jnp.asarray(quartic.NODES, first.y.dtype)
    times = first.t + nodes * (last.t - first.t)
    states = jnp.concatenate([first.y[None], jax.vmap(solution)(nodes[1:-1]), last.y[None]])
    return Samples(
        *(
            list(jax.vmap(partial(first.block.measure, formulas))(times, states))
            if formulas
            else []
            for formulas in (request.peaks, request.integrals)
        )
    )


def add_step(tally: Summaries, samples: Samples, t0: Time, t1: Time) -> Summaries:
    """The summaries at `t1`. One whose quantity is NaN after the opening stays NaN from then on."""
    peak, peak_time, integral, opening_end = tally
    if peak is not None and peak_time is not None:
        values = _from_start(tally, samples.peaked, t0)
        # A step over a switch is all but empty, and a quartic would overshoot its jump.
        place, height = quartic.highest(values, refine=t1 - t0 > 1e-8 * t1)
        time = jnp.where(place < 1, t0 + place * (t1 - t0), t1)
        replaces = height > peak
        if opening_end is not None:
            gap, early = undefined_start.has_gap(values), t1 <= opening_end
            unreliable = gap | (jnp.isneginf(peak) & ~undefined_start.is_smooth(values))
            replaces = (replaces | gap) & ~(early & unreliable)
            height, time = jnp.where(gap, jnp.nan, height), jnp.where(gap, jnp.nan, time)
        peak, peak_time = jnp.where(replaces, height, peak), jnp.where(replaces, time, peak_time)
    if integral is not None:
        integral += (t1 - t0) * quartic.mean(integrand(tally, samples, t0, t1))
    return Summaries(peak, peak_time, integral, opening_end)


def integrand(tally: Summaries, samples: Samples, t0: Time, t1: Time) -> list[State]:
    """The values at a step's nodes that its integrals are taken from."""
    if tally.opening_end is None:
        return samples.integrated
    return undefined_start.integrand(
        _from_start(tally, samples.integrated, t0), t1, tally.opening_end
    )


def _from_start(tally: Summaries, values: list[State], t0: Time) -> list[State]:
    return values if tally.opening_end is None else undefined_start.with_limit_at_start(values, t0)


def reaching(tally: Summaries, values: State, t: Time) -> Summaries:
    """The tally once what is peaked has jumped to `values` at `t`, which ends the peaks' times."""
    assert tally.peak is not None
    assert tally.peak_time is not None
    higher = values > tally.peak + rounding(values) * abs(tally.peak)
    time = tally.peak_time - lax.stop_gradient(jnp.maximum(tally.peak_time - t, 0))
    return tally._replace(
        peak=jnp.where(higher, values, tally.peak), peak_time=jnp.where(higher, t, time)
    )


def needs_refining(request: SolveRequest, block: Block) -> bool:
    """Whether steps that suit the compartments may be too long for what is watched."""
    plain = [(name,) for name in block.equations.system.rows]
    return any(formula.program not in plain for formula in request.watched)


def roughness(tally: Summaries, samples: Samples, t0: Time, t1: Time, y: State) -> PerRun:
    """The relative error of a step's summaries, beside the size that each has had so far."""
    sizes = (tally.peak, None if tally.integral is None else tally.integral / t1)
    floor, errors = 1e-12 * abs(y).sum(axis=0) + float(jnp.finfo(y.dtype).tiny), []
    for values, size in zip(samples, sizes, strict=True):
        if size is None:
            continue
        values, of_gap = _from_start(tally, values, t0), jnp.zeros_like(floor)
        if tally.opening_end is not None:
            # Short steps let the compartments fill before the opening is over.
            of_gap = jnp.where(t0 < tally.opening_end, 1, of_gap)
            size = jnp.where(jnp.isneginf(size), 0, size)
        error = quartic.roughness(values) / (_SLACK * (abs(size) + abs(values[2]) + floor))
        errors.append(jnp.where(jnp.isnan(error), of_gap, jnp.nan_to_num(error)))
    return lax.stop_gradient(jnp.concatenate(errors).max(axis=0))
