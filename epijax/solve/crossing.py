"""When, within a step, a gap first rises past zero."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from epijax.solve import quartic
from epijax.solve.shapes import PerRun

Gaps = Float[Array, "tests runs"]
Sides = Bool[Array, "tests runs"]

_GRAZING = 4e-3  # Of the size of what is compared.


def is_true(gap: Gaps, strict: np.ndarray) -> Sides:
    return jnp.where(strict, gap > 0, gap >= 0)


class Rise(NamedTuple):
    """The part of a step over which the quartic through the gaps rises, and whether past zero.

    A step is short enough for a gap to turn at most once. The turn is found, so a threshold that is
    only just crossed is not missed.
    """

    found: Sides
    low: Gaps
    high: Gaps
    coefficients: list[Gaps]

    @classmethod
    def of(
        cls, gaps: Sequence[Gaps], side: Sides, strict: np.ndarray, smooth: Bool[Array, "*any"]
    ) -> Self:
        """`side` is whether each test counts as true at the start, which rounding may blur."""
        coefficients, first, last = [gaps[0], *quartic.powers(gaps)], gaps[0], gaps[-1]
        start, end = coefficients[1], _at(coefficients, 1.0)[1]
        turns = smooth & (start * end < 0)

        def turn() -> tuple[Gaps, Gaps]:
            x = start / jnp.where(turns, start - end, 1)
            _, slope, bend = _at(coefficients, x)
            x = _clip(x - jnp.where(turns & (bend != 0), slope / bend, 0), 0, 1)
            return x, _at(coefficients, x)[0]

        x, extreme = lax.cond(turns.any(), turn, lambda: (first, first))
        peak, trough = (
            turns & (start > 0) & (extreme > last),
            turns & (start < 0) & (extreme < first),
        )
        bottom, top = jnp.where(trough, extreme, first), jnp.where(peak, extreme, last)
        was_false = ~side | (trough & ~is_true(extreme, strict))
        found = was_false & is_true(top, strict) & (top > bottom)
        return cls(found, jnp.where(trough, x, 0), jnp.where(peak, x, 1), coefficients)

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
