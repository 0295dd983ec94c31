"""Finding where, within one step of the solver, a gap passes its threshold.

A *gap* is the difference of the two sides of a comparison, such as `I - 1000` for `I > 1000`. The
comparison is a *test* in an event's condition, or a *switch* within the rates. Both kinds are
searched in the same way, for all comparisons and runs at once:

1. The gap is evaluated on the dense output at five nodes, and a `GapCurve` is laid through them.
2. `GapCurve.turn` finds where it turns, so that a threshold that is only just crossed is seen
   though no node lies beyond it. That brackets the crossing.
3. The bracket is narrowed: by `Upcrossing.root` on the curve, or by `bisect` on the gap itself
   where that may jump.

A *place* `x` is a fraction of the step, from 0 to 1.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from epijax.numerics import quartic
from epijax.numerics.shapes import Count, Time

Gaps = Float[Array, "tests runs"]
TestMask = Bool[Array, "tests runs"]
_Place = Float[Array, "..."] | float

_GRAZING = 4e-3  # A gap grazes zero if it peaks below this fraction of the compared values.


def is_true(gap: Gaps, strict: np.ndarray) -> TestMask:
    """Return whether each test holds: gap > 0 where it is `strict`, and gap >= 0 elsewhere.

    `strict` has the shape (tests, 1).
    """
    return jnp.where(strict, gap > 0, gap >= 0)


class Turn(NamedTuple):
    """The turning point of a `GapCurve`. Its `place` and `value` mean nothing if there is none.

    Attributes:
        doubtful: Whether the turning point is too near the threshold to tell if the gap crosses.
    """

    place: Gaps
    value: Gaps
    doubtful: TestMask


class GapCurve(NamedTuple):
    """The quartic k + a x + b x^2 + c x^3 + d x^4 that follows a gap through one step."""

    k: Gaps
    a: Gaps
    b: Gaps
    c: Gaps
    d: Gaps

    @classmethod
    def through(cls, gaps: Sequence[Gaps]) -> Self:
        """Return the curve through the gaps at the five `quartic.NODES`."""
        return cls(gaps[0], *quartic.coefficients(gaps))

    def derivatives(self, x: _Place) -> tuple[Gaps, Gaps, Gaps]:
        """Return the value at `x`, and the first and second derivatives in `x`."""
        k, a, b, c, d = self
        return (
            k + x * (a + x * (b + x * (c + x * d))),
            a + x * (2 * b + x * (3 * c + x * 4 * d)),
            2 * b + x * (6 * c + x * 12 * d),
        )

    def part(self, low: float, high: float) -> "GapCurve":
        """Return the curve from `low` to `high`, rescaled so that x runs from 0 to 1 over it."""
        value, rate, curvature = self.derivatives(low)
        cubic, length = self.c + 4 * low * self.d, high - low
        return GapCurve(
            value, rate * length, curvature * length**2 / 2, cubic * length**3, self.d * length**4
        )

    def reach(self) -> Gaps:
        """Return a bound on how far the curve moves from its first value within the step."""
        return abs(self.a) + abs(self.b) + abs(self.c) + abs(self.d)

    def turns(self) -> TestMask:
        """Return whether the derivative has opposite signs at 0 and 1."""
        return self.a * self.derivatives(1.0)[1] < 0

    def turn(self, turns: TestMask, clearance: Callable[[Gaps], Gaps]) -> Turn:
        """Return the turning point of each curve that `turns`, by a secant and a Newton step.

        Args:
            clearance: Given a value of the curve, how far the true gap is at least from its
                threshold, once the curve's own error is allowed for.
        """
        x = self.a / jnp.where(turns, self.a - self.derivatives(1.0)[1], 1)
        _, rate, curvature = self.derivatives(x)
        x = _clip(x - jnp.where(turns & (curvature != 0), rate / curvature, 0), 0, 1)
        value, rate, curvature = self.derivatives(x)
        # Newton's method has left about rate^2 / (2 curvature) of the way to the extreme.
        return Turn(x, value, turns & (rate**2 > clearance(value) * abs(curvature)))


class Upcrossing(NamedTuple):
    """Whether a gap rises past zero within a step, and the part of the step over which it rises.

    Attributes:
        found: Whether the gap rises past zero.
        doubtful: Whether the gap turns so near zero that only a shorter step can tell if it
            crosses.
        low, high: The places between which the gap rises.
        curve: The quartic through the gap's values.
    """

    found: TestMask
    doubtful: TestMask
    low: Gaps
    high: Gaps
    curve: GapCurve

    @classmethod
    def search(
        cls,
        gaps: Sequence[Gaps],
        true_at_start: TestMask,
        strict: np.ndarray,
        smooth: Bool[Array, "..."],
        rounding: Gaps,
    ) -> Self:
        """Search a step that is short enough for each gap to turn at most once.

        Args:
            gaps: The gaps at the five `quartic.NODES`.
            true_at_start: Whether each test counts as true at the start, which rounding may blur.
            strict: Whether each test is false at a gap of exactly 0, as a column.
            smooth: Whether the gaps are smooth within the step. It is false for the very short step
                that is taken across a jump, where only the two ends count.
            rounding: The rounding error of the gaps.
        """
        curve, first, last = GapCurve.through(gaps), gaps[0], gaps[-1]
        turns = smooth & curve.turns()

        def clearance(value: Gaps) -> Gaps:
            """Return the distance from zero, less twice the curve's `quartic.error_estimate`."""
            return abs(value) + rounding - abs(curve.d) / 64

        turn = lax.cond(
            turns.any(), lambda: curve.turn(turns, clearance), lambda: Turn(first, first, turns)
        )
        peak = turns & (curve.a > 0) & (turn.value > last)
        trough = turns & (curve.a < 0) & (turn.value < first)
        bottom, top = jnp.where(trough, turn.value, first), jnp.where(peak, turn.value, last)
        was_false = ~true_at_start | (trough & ~is_true(turn.value, strict))
        found = was_false & is_true(top, strict) & (top > bottom)
        low, high = jnp.where(trough, turn.place, 0), jnp.where(peak, turn.place, 1)
        return cls(found, turn.doubtful, low, high, curve)

    def root(self) -> Gaps:
        """Return the place at which the curve rises past zero, or infinity if it does not.

        Each of three iterations solves the parabola that fits the curve there, so that a root near
        a turning point is no harder than any other.
        """
        x = (self.low + self.high) / 2
        for _ in range(3):
            value, rate, curvature = self.curve.derivatives(x)
            discriminant = rate**2 - 2 * value * curvature
            divisor = rate + jnp.sqrt(jnp.where(discriminant > 0, discriminant, 0))
            change = 2 * value / jnp.where(divisor > 0, divisor, abs(value))
            x = _clip(x - change, self.low, self.high)
        return jnp.where(self.found, x, jnp.inf)

    def grazes(self, x: _Place, size: Gaps) -> TestMask:
        """Return whether a gap that crosses at `x` will only just pass zero.

        The gap's peak is judged relative to `size`, the magnitude of the two sides. A small error
        in such a gap moves its crossing far.
        """
        _, rate, curvature = self.curve.derivatives(x)
        return rate**2 < -2 * _GRAZING * curvature * size


def bisect(
    has_crossed: Callable[[Time], Bool[Array, "*runs"]],
    low: Time,
    high: Time,
    halvings: Count | int,
) -> tuple[Time, Time]:
    """Return the bracket after `halvings` bisections, with `has_crossed` true only at `high`."""

    def halve(_: Count, bracket: tuple[Time, Time]) -> tuple[Time, Time]:
        low, high = bracket
        middle = (low + high) / 2
        crossed = has_crossed(middle)
        return jnp.where(crossed, low, middle), jnp.where(crossed, middle, high)

    return lax.fori_loop(0, halvings, halve, (low, high))


def _clip(x: Gaps, low: Gaps | float, high: Gaps | float) -> Gaps:
    """Clip `x`, with NaN as `low`. `jnp.clip` keeps NaN, in several times the instructions."""
    x = jnp.where(x > low, x, low)
    return jnp.where(x < high, x, high)
