"""The dense output of a step in which events may have fired."""

import diffrax
import jax.numpy as jnp
from jax import lax

from epijax.numerics.shapes import PerRun, Share, State, Time
from epijax.solve.stepping.interpolation import Interpolation


class Pieces(Interpolation):
    """One solution up to each run's event and another from it on, each with the values held."""

    before: diffrax.AbstractLocalInterpolation
    after: diffrax.AbstractLocalInterpolation
    moment: PerRun
    held: tuple[State, ...]

    def evaluate(self, t0: Time, t1: Time | None = None, left: bool = True) -> State:
        (old, new), before, past = self.held, self.before.evaluate(t0), t0 >= self.moment
        after = lax.cond(past.any(), lambda: self.after.evaluate(t0), lambda: before)
        return jnp.concatenate([jnp.where(past, after, before), jnp.where(past, new, old)])

    def at(self, x: Share) -> State:
        return self.evaluate(self.t0 + x * (self.t1 - self.t0))


class StateRows(Interpolation):
    """The first rows of a solution, without the integrals that may follow them."""

    whole: Interpolation
    rows: int

    def at(self, x: Share) -> State:
        return self.whole.at(x)[: self.rows]
