"""What a solve of a block of runs needs in order to go on from some time and state.

A *block* is several runs (sets of parameter values) side by side, on the last axis of every array.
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

    Whatever an optional field tracks starts afresh at `t` if that field is None. So
    `carry._replace(summaries=None)` ends a burn-in: the model goes on, and its peaks and integrals
    count from there.

    Attributes:
        t: The time, which all the runs share, and which is not differentiated. None stands for a
            0 that is known when compiling, so that the usual solve pays nothing for this choice.
        y: The compartments. A caller may change them between two solves, but an event is not sure
            to fire if that change makes its condition true.
        status: Each run's `Status`. Only the runs that are OK go on.
        summaries: The peaks and integrals so far. The next solve must ask for the same peaks and
            integrals.
        events: The values that events have assigned, and which events have fired or may fire. With
            None, the events that are due at `t` fire, and earlier ones are passed over.
        empty: The compartments that are empty, or only beginning to fill. A compartment that is 0
            without being marked here has underflowed. None marks every compartment that is 0.
    """

    t: Scalar | None
    y: State
    status: Codes | None = None
    summaries: Summaries | None = None
    events: EventState | None = None
    empty: RowMask | None = None

    @classmethod
    def initial(cls, block: Block, t: ArrayLike | None = None) -> Self:
        """Return the carry that starts from the block's initial state at `t`, by default at 0."""
        y = block.initial
        return cls(None if t is None else lax.stop_gradient(jnp.asarray(t, y.dtype)), y)

    def continuing(self, block: Block) -> Block:
        """Return the block for a solve that starts from this carry, with `y` as its initial state.

        A solve with events that is asked to stop at day 30 stops a few floats later, so that the
        events of day 30 fire. It leaves a scheduled change of a parameter at day 30 to the next
        solve. The time of that change is moved up to `t` here, by those few floats, so that the
        next solve still meets the change and can differentiate with respect to its time.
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
