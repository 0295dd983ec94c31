"""When, within a step, a gap first rises past zero."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from epijax.numerics import quartic
from epijax.numerics.shapes import PerRun

Gaps = Float[Array, "tests runs"]
Sides = Bool[Array, "tests runs"]

_GRAZING = 4e-3  # Of the size of what is compared.


def is_true(gap: Gaps, strict: np.ndarray) -> Sides:
    return jnp.where(strict, gap > 0, gap >= 0)


class Rise(NamedTuple):
    """The part of a step over which the quartic through the gaps rises, and whether past zero.

    A step is short enough for a gap to turn at most once. The turn is found, so a threshold that is
    only just crossed is not missed.

    Attributes:
        doubtful: Whether the gap turns too near zero to tell on which side, from so long a step.
    """

    found: Sides
    doubtful: Sides
    low: Gaps
    high: Gaps
    coefficients: list[Gaps]

    @classmethod
    def of(
        cls,
        gaps: Sequence[Gaps],
        side: Sides,
        strict: np.ndarray,
        smooth: Bool[Array, "*any"],
        noise: Gaps,
    ) -> Self:
        """`side` is whether each test counts as true at the start, which rounding may blur.

        `noise` is the rounding error of the gaps.
        """
        coefficients, first, last = [gaps[0], *quartic.powers(gaps)], gaps[0], gaps[-1]
        start, end = coefficients[1], _at(coefficients, 1.0)[1]
        turns = smooth & (start * end < 0)

        def turn() -> tuple[Gaps, Gaps, Sides]:
            x = start / jnp.where(turns, start - end, 1)
            _, slope, bend = _at(coefficients, x)
            x = _clip(x - jnp.where(turns & (bend != 0), slope / bend, 0), 0, 1)
            extreme, slope, bend = _at(coefficients, x)
            # The quartic's own error, and what Newton's method has left of the way to the turn.
            spare = abs(extreme) + noise - abs(coefficients[4]) / 64
            return x, extreme, turns & (slope**2 > spare * abs(bend))

        x, extreme, doubtful = lax.cond(turns.any(), turn, lambda: (first, first, turns))
        peak, trough = (
            turns & (start > 0) & (extreme > last),
            turns & (start < 0) & (extreme < first),
        )
        bottom, top = jnp.where(trough, extreme, first), jnp.where(peak, extreme, last)
        was_false = ~side | (trough & ~is_true(extreme, strict))
        found = was_false & is_true(top, strict) & (top > bottom)
        return cls(found, doubtful, jnp.where(trough, x, 0), jnp.where(peak, x, 1), coefficients)

    def root(self) -> Gaps:
        """As a share of the step. Each iteration solves a parabola, so a near miss is no harder."""
        x = (self.low + self.high) / 2
        for _ in range(3):
            value, slope, bend = _at(self.coefficients, x)
            square = slope**2 - 2 * value * bend
            divisor = slope + jnp.sqrt(jnp.where(square > 0, square, 0))
            x = _clip(
                x - 2 * value / jnp.where(divisor > 0, divisor, abs(value)), self.low, self.high
            )
        return jnp.where(self.found, x, jnp.inf)

    def slope(self, x: Gaps | PerRun) -> Gaps:
        return _at(self.coefficients, x)[1]

    def grazes(self, x: Gaps | PerRun, size: Gaps) -> Sides:
        """Whether it will only just pass zero, so that a small error moves the crossing far."""
        _, slope, bend = _at(self.coefficients, x)
        return slope**2 < -2 * _GRAZING * bend * size


def _clip(x: Gaps, low: Gaps | float, high: Gaps | float) -> Gaps:
    """NaN becomes `low`. Keeping it, as `jnp.clip` does, takes several times the instructions."""
    x = jnp.where(x > low, x, low)
    return jnp.where(x < high, x, high)


def _at(coefficients: Sequence[Gaps], x: Gaps | PerRun | float) -> tuple[Gaps, Gaps, Gaps]:
    """The value and its first two derivatives."""
    k, a, b, c, d = coefficients
    return (
        k + x * (a + x * (b + x * (c + x * d))),
        a + x * (2 * b + x * (3 * c + x * 4 * d)),
        2 * b + x * (6 * c + x * 12 * d),
    )
