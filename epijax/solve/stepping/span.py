"""The interval of time that one solve covers, and the shortest steps that make sense in it."""

import jax.numpy as jnp

from epijax.numerics.moments import end_of_moment, moment_ending_at
from epijax.numerics.shapes import PerRun, Scalar, Time
from epijax.pytree import pytree

_INSTANT = 1e-10  # The length of an instant, as a fraction of the span.


@pytree
class Span:
    """The time from `start` to `stop`, neither of which is differentiated.

    Attributes:
        given_start: The start, or None for a 0 that is known when compiling. The usual solve then
            has no arithmetic for other starts in its program.
    """

    given_start: Scalar | None
    stop: Scalar

    @property
    def start(self) -> Scalar:
        return jnp.zeros_like(self.stop) if self.given_start is None else self.given_start

    @property
    def length(self) -> Scalar:
        return self.stop if self.given_start is None else self.stop - self.given_start

    def first_moment(self, runs: int) -> tuple[PerRun, PerRun]:
        """Return the earliest and the latest time that equal the start up to rounding.

        An event between the two is due at the start. Each time is repeated for all the `runs`.
        """
        start = jnp.full(runs, self.start)
        if self.given_start is None:
            return start, start
        return moment_ending_at(start), end_of_moment(start)

    def shortest_step(self, t: Time, least: Scalar) -> Time:
        """Return the shortest step that floats can resolve at time `t`, or `least` if longer.

        After a negative start, rounding is measured against the time since then too, so that the
        result does not vanish as `t` passes 0.
        """
        size = t if self.given_start is None else jnp.maximum(abs(t), t - self.given_start)
        return jnp.maximum(16 * float(jnp.finfo(t.dtype).eps) * size, least)

    def instant(self, t: Time) -> Time:
        """Return the length of an *instant* at time `t`: the step that is taken across a jump.

        The rates may be discontinuous within so short a step. It is 1e-10 of the span, or twice the
        shortest step if that is longer.
        """
        return 2 * self.shortest_step(t, _INSTANT * self.length / 2)
