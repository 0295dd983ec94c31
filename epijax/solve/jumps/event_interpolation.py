"""The dense output of a step in which events may have fired, for runs solved side by side."""

import diffrax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from epijax.numerics.shapes import PerRun, Share, State, Time
from epijax.solve.stepping.interpolation import Interpolation


class EventInterpolation(Interpolation):
    """Joins the dense outputs `before` and `after` each run's event, such as a vaccination day.

    After the solution's own rows come the values that events have assigned to parameters, so that
    an output can read them as they were at its time. `Block.unpack` takes the rows apart again.

    Attributes:
        event_time: When each run's event fired, or infinity.
        assigned: The assigned values before and after the event, as rows.
    """

    before: diffrax.AbstractLocalInterpolation
    after: diffrax.AbstractLocalInterpolation
    event_time: PerRun
    assigned: tuple[Float[Array, "assigned runs"], Float[Array, "assigned runs"]]

    def evaluate(self, t0: Time, t1: Time | None = None, left: bool = True) -> State:
        """Return the solution at the time `t0`, which at an event is the state just after it.

        `t1` and `left` belong to diffrax's interface, and are ignored.
        """
        old, new = self.assigned
        before, has_fired = self.before.evaluate(t0), t0 >= self.event_time
        after = lax.cond(has_fired.any(), lambda: self.after.evaluate(t0), lambda: before)
        rows = [jnp.where(has_fired, after, before), jnp.where(has_fired, new, old)]
        return jnp.concatenate(rows)

    def at_share(self, x: Share) -> State:
        return self.evaluate(self.t0 + x * (self.t1 - self.t0))


class CompartmentsOnly(Interpolation):
    """The first `rows` rows of the dense output `whole`, without any integrals that follow."""

    whole: Interpolation
    rows: int

    def at_share(self, x: Share) -> State:
        return self.whole.at_share(x)[: self.rows]
