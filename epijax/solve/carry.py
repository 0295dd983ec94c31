"""What a solve of a block of runs needs in order to go on from some time and state.

`integrate.advance` takes a `Carry` and returns the next one. An ordinary solve is the case that
begins with `Carry.initial(block)`.
"""

from dataclasses import replace
from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike

from epijax.dynamics.block import Block
from epijax.dynamics.request import Summaries
from epijax.numerics.moments import moment_ending_at
from epijax.numerics.shapes import Codes, RowMask, Scalar, State
from epijax.solve.jumps.events import EventState


class Carry(NamedTuple):
    """A block of runs at one time, with what has happened to it so far.

    A field that is None begins afresh at `t`. So `carry._replace(summaries=None)` ends a burn-in:
    the model goes on, and its peaks and integrals count from there.

    Attributes:
        t: The time, which all the runs share, and which is not differentiated. None stands for a
            0 that is known when compiling, so that the usual solve pays nothing for this choice.
        y: The compartments. If they are changed between two solves, an event's condition that the
            change turns true need not fire.
        status: Each run's `Status`. Only the runs that are OK go on.
        summaries: The peaks and integrals so far. They fit only a request for the same ones.
        events: The values that events have assigned, and which events have fired or may fire. With
            None, the events that are due at `t` fire, and earlier ones are passed over.
        empty: The compartments that are empty, or only beginning to fill. One that is 0 without
            being marked here has underflowed. With None, they are the ones that are 0.
    """

    t: Scalar | None
    y: State
    status: Codes | None = None
    summaries: Summaries | None = None
    events: EventState | None = None
    empty: RowMask | None = None

    @classmethod
    def initial(cls, block: Block, t: ArrayLike | None = None) -> Self:
        """Return the carry in which the block's initial state holds at `t`, by default at 0."""
        y = block.initial
        return cls(None if t is None else lax.stop_gradient(jnp.asarray(t, y.dtype)), y)

    def continuing(self, block: Block) -> Block:
        """Return the block as a solve from here takes it, with `y` as its initial state.

        A solve with events stops at the very end of its last moment, and leaves the edges of
        schedules within that moment to the next solve. They are moved up to `t`, by a rounding
        error, so that the next solve passes them and gives their times a derivative.
        """
        block = replace(block, initial=self.y)
        if self.t is None or self.events is None:
            return block
        moved = {}
        for name, schedule in block.movable_schedules.items():
            times = schedule.times
            just_before = (times >= moment_ending_at(self.t)) & (times < self.t)
            shift = lax.stop_gradient(jnp.where(just_before, self.t - times, 0))
            moved[name] = replace(schedule, times=times + shift)
        return replace(block, schedules=block.schedules | moved)
