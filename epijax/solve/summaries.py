"""Peaks and integrals of the continuous solution, kept up step by step."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from epijax.solve.linalg import combine

if TYPE_CHECKING:
    from epijax.solve.block import Block

Integrand = Callable[[Array, Sequence[Array], Mapping[str, Array]], Sequence[Array]]
"""`integrand(t, y, p)` for one run, with `y` in the order of the model's compartments."""

# Five Gauss-Lobatto nodes integrate degree 7 exactly and pin down a solver's quartic interpolant.
_NODES = (0.5 + 0.5 * np.sqrt([1, 3 / 7, 0, 3 / 7, 1]) * [-1, -1, 0, 1, 1]).tolist()
_WEIGHTS = [1 / 20, 49 / 180, 16 / 45, 49 / 180, 1 / 20]
_TO_POWERS = np.linalg.inv(np.vander(_NODES, increasing=True))[1:, 1:].tolist()


class Tally(NamedTuple):
    """Summaries so far, each of shape (how many were asked for, runs), or None."""

    peak: Array | None
    peak_time: Array | None
    integral: Array | None


@dataclass(frozen=True)
class Summaries:
    """What to keep track of.

    Attributes:
        peaks: Positions of the compartments whose largest value, and its time, are wanted.
        integrand: What to integrate over time, as an ordinary integral whatever the order.
    """

    peaks: tuple[int, ...] = ()
    integrand: Integrand | None = None

    def start(self, block: Block, t0: Array, y0: Array) -> Tally:
        peak = self._peaked(y0) if self.peaks else None
        return Tally(
            peak,
            None if peak is None else jnp.full_like(peak, t0),
            self.integrand and jnp.zeros_like(block.apply(self.integrand, t0, y0)),
        )

    def add_step(
        self,
        tally: Tally,
        block: Block,
        span: tuple[Array, Array],
        ends: tuple[Array, Array],
        solution: Callable[[Array], Array],
    ) -> Tally:
        """Account for the step over `span`, from its two `ends` and the `solution` in between."""
        (t0, t1), (peak, peak_time, integral) = span, tally
        times = [t0 + node * (t1 - t0) for node in _NODES]
        states = [ends[0], *map(solution, times[1:-1]), ends[1]]
        if peak is not None and peak_time is not None:
            place, height = _highest([self._peaked(y) for y in states])
            higher = height > peak
            peak = jnp.where(higher, height, peak)
            peak_time = jnp.where(
                higher, jnp.where(place < 1, t0 + place * (t1 - t0), t1), peak_time
            )
        if integral is not None and self.integrand is not None:
            samples = [block.apply(self.integrand, *at) for at in zip(times, states, strict=True)]
            integral += (t1 - t0) * combine(_WEIGHTS, samples)
        return Tally(peak, peak_time, integral)

    def delay_jump(
        self,
        tally: Tally,
        sides: tuple[Block, Block],
        t: Array,
        y: Array,
        velocity: Array,
        delay: Array,
    ) -> Tally:
        """The first-order effect of a jump between two `sides` coming `delay` later."""
        (before, after), (peak, peak_time, integral) = sides, tally
        if peak is not None and peak_time is not None:
            moved = jnp.where(peak_time == t, delay, 0)
            peak, peak_time = peak + moved * self._peaked(velocity), peak_time + moved
        if integral is not None and self.integrand is not None:
            gap = before.apply(self.integrand, t, y) - after.apply(self.integrand, t, y)
            integral += delay * gap
        return Tally(peak, peak_time, integral)

    def _peaked(self, y: Array) -> Array:
        return jnp.stack([y[row] for row in self.peaks])


def _highest(values: list[Array]) -> tuple[Array, Array]:
    """Where in [0, 1] the quartic through `values` at the nodes is highest, and how high."""
    place, height = jnp.zeros_like(values[0]), values[0]
    for node, value in zip(_NODES[1:], values[1:], strict=True):
        higher = value > height
        place, height = jnp.where(higher, node, place), jnp.where(higher, value, height)

    rises = [value - values[0] for value in values[1:]]
    a, b, c, d = (combine(row, rises) for row in _TO_POWERS)
    # Dividing by anything smaller would overflow in the derivative of Newton's step.
    flat = -(float(jnp.finfo(a.dtype).tiny) ** 0.45)
    x = place
    for _ in range(3):
        x = lax.stop_gradient(x)
        slope = a + x * (2 * b + x * (3 * c + x * 4 * d))
        curvature = 2 * b + x * (6 * c + x * 12 * d)
        concave = curvature < flat
        x = jnp.clip(x - jnp.where(concave, slope, 0) / jnp.where(concave, curvature, -1), 0, 1)
    refined = values[0] + x * (a + x * (b + x * (c + x * d)))
    inside = (refined > height) & (x > 0) & (x < 1)
    return jnp.where(inside, x, place), jnp.where(inside, refined, height)
