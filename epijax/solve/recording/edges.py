"""Orders simultaneous changes of scheduled parameters, so that each time gets a derivative.

Suppose that `beta` falls on day `t1` and `gamma` rises on day `t2`, and a gradient is wanted at t1
= t2. `pass_edges` then applies one change after the other, and lets its caller, the `Recorder`, add
the derivative with respect to each time.

A *schedule* is a parameter that changes at given times, its *edges*, and is one smooth *piece*
between them. An edge is *movable* (it *can move*) if its time is an expression of values that
differ by run. A *block* is the model with several runs, which are on the last axis of every array.

The derivative in the time of an edge is what the rates jump by there. Where several edges coincide,
each one's jump depends on which of the others have passed, so the solution has a corner as a
function of their times. The derivative given is that on the side of the corner where they are in
this order, an infinitesimal time apart:

1. The edges of one schedule keep their order.
2. An edge that is the same in all runs comes before one that can move.
3. Movable edges are sorted by their index in their own schedule, and then by schedule. Edges whose
   times are one and the same expression pass together.

What is passed is a *jump*. That is an edge, or one *stair* of the staircase that stands in for a
linear ramp between two edges that coincide. A jump's *position* is its index within its schedule,
and its *turn* is its rank in the order above, across all schedules.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import zip_longest
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import lax

from epijax.dynamics.block import Block
from epijax.dynamics.schedule import Piece, Schedule
from epijax.numerics.shapes import Count, Counts, Flag, PerRun, Scalar

_Carry = TypeVar("_Carry")
Positions = dict[str, Counts]
"""For each schedule and run, the position of the next jump to be passed."""

# A linear ramp of no length is passed as a staircase. Its levels and their shares of the ramp's
# length are the nodes and weights of Gauss's quadrature, so it has the ramp's mean rates.
_STAIRS = 8
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(_STAIRS)
_STAIR_LEVELS = (_NODES + 1) / 2
_STAIR_STARTS = np.cumsum(_WEIGHTS / 2) - _WEIGHTS / 2

# The turn of a jump that cannot move, or of a run that has no jump left.
_NO_TURN = np.iinfo(np.int32).max
_Identity = tuple[int, int, int]
"""What jumps that move together have in common: (start, end, index of the stair).

Start and end are the ramp's two edges, or the same edge twice. Each is given by its entry of
`Schedule.movers`, which identifies the expression of its time, and is 0 for a fixed time.
"""


class Edge(NamedTuple):
    """One jump in each run, as the block just `before` the jump and just `after` it.

    Attributes:
        delay: Zero, but with the derivative of the edge's time.
    """

    before: Block
    after: Block
    delay: PerRun


def pass_edges(
    block: Block,
    t: Scalar,
    visit: Callable[[_Carry, Edge], _Carry],
    carry: _Carry,
    *,
    reverse: bool,
) -> _Carry:
    """Fold `carry = visit(carry, edge)` over the movable jumps at `t`, in order.

    A run that has no edge left is visited with `before` equal to `after`, and no delay. With
    `reverse`, the loop has a fixed length, so that it can be differentiated in reverse mode.
    """
    identities = {name: _identities(schedule) for name, schedule in block.movable_schedules.items()}
    turns: dict[_Identity | None, int] = {}
    for same_place in zip_longest(*identities.values()):
        for identity in filter(None, same_place):
            turns.setdefault(identity, len(turns))
    jumps_of = {
        name: _Jumps.at_time(
            block.movable_schedules[name], t, [turns.get(key, _NO_TURN) for key in keys]
        )
        for name, keys in identities.items()
    }
    later = block.during(t)

    def block_at(positions: Positions) -> Block:
        """Return the block once each schedule has passed the jumps before its position."""
        pieces = {name: jumps.piece(positions[name]) for name, jumps in jumps_of.items()}
        return replace(later, schedules=later.schedules | pieces)

    def any_left(state: tuple[Positions, _Carry]) -> Flag:
        return jnp.stack([state[0][name] <= jumps.last for name, jumps in jumps_of.items()]).any()

    def pass_one(state: tuple[Positions, _Carry]) -> tuple[Positions, _Carry]:
        """Visit, in each run, the jumps whose turn is next."""
        positions, carry = state
        waiting = {name: jumps.turn(positions[name]) for name, jumps in jumps_of.items()}
        turn = jnp.stack([*waiting.values()]).min(axis=0)
        passed, following, delay = {}, {}, jnp.zeros_like(block.initial[0])
        for name, jumps in jumps_of.items():
            passes = (waiting[name] == turn) & (turn < _NO_TURN)
            delay = jnp.where(passes, jumps.delay(positions[name]), delay)
            passed[name] = positions[name] + passes
            following[name] = jumps.next_movable(passed[name])
        return following, visit(carry, Edge(block_at(positions), block_at(passed), delay))

    state = {name: jumps.next_movable(jumps.first) for name, jumps in jumps_of.items()}, carry
    most = sum(key is not None for keys in set(identities.values()) for key in keys)
    if most == 1:
        return pass_one(state)[1]
    if not reverse:
        return lax.while_loop(any_left, pass_one, state)[1]

    def pass_one_if_any(_: Count, state: tuple[Positions, _Carry]) -> tuple[Positions, _Carry]:
        return lax.cond(any_left(state), pass_one, lambda same: same, state)

    return lax.fori_loop(0, most, pass_one_if_any, state)[1]


def _identities(schedule: Schedule) -> tuple[_Identity | None, ...]:
    """Return the identity of each of the schedule's jumps, or None for one that cannot move."""
    jumps: list[_Identity] = []
    for index, mover in enumerate(schedule.movers):
        jumps.append((mover, mover, 0))
        if schedule.linear and index + 1 < len(schedule.movers):
            jumps += [(mover, schedule.movers[index + 1], stair) for stair in range(1, _STAIRS)]
    return tuple(jump if any(jump[:2]) else None for jump in jumps)


@dataclass(frozen=True)
class _Jumps:
    """The jumps of one schedule at one time: its edges, and the stairs of any ramps between them.

    Attributes:
        turns: The turn of each of the schedule's jumps, of the shape (jumps,).
        stairs: The number of jumps from one edge to the next.
        first, last: The positions of each run's first and last jump at this time, if it has any.
    """

    schedule: Schedule
    turns: np.ndarray
    stairs: int
    first: Counts
    last: Counts

    @classmethod
    def at_time(cls, schedule: Schedule, t: Scalar, turns: list[int]) -> "_Jumps":
        """Return the jumps that the schedule makes at exactly `t`."""
        stairs = _STAIRS if schedule.linear else 1
        earlier = (schedule.times < t).sum(axis=0, dtype=jnp.int32)
        reached = (schedule.times <= t).sum(axis=0, dtype=jnp.int32)
        in_turn = np.array(turns, np.int32)
        return cls(schedule, in_turn, stairs, stairs * earlier, stairs * (reached - 1))

    def next_movable(self, position: Counts) -> Counts:
        """Return the position of the first movable jump from `position` on, or `last + 1`."""
        count = len(self.turns)
        movable = np.append(np.where(self.turns < _NO_TURN, np.arange(count), count), count)
        table = np.minimum.accumulate(movable[::-1])[::-1].astype(np.int32)
        return jnp.minimum(jnp.take(table, position, mode="clip"), self.last + 1)

    def turn(self, position: Counts) -> Counts:
        """Return the turn of the jump at `position`, or `_NO_TURN` if that is past the last."""
        turn = jnp.take(self.turns, position, mode="clip")
        return jnp.where(position <= self.last, turn, _NO_TURN)

    def delay(self, position: Counts) -> PerRun:
        """Return zero, with the derivative of the time of the jump at `position`."""
        time = self.schedule.time(position // self.stairs)
        if self.schedule.linear:
            share = jnp.asarray(_STAIR_STARTS, time.dtype)[position % self.stairs]
            end = self.schedule.time(position // self.stairs + 1)
            time += share * jnp.where(share > 0, end - time, 0)
        return time - lax.stop_gradient(time)

    def piece(self, position: Counts) -> Piece:
        """Return the piece in force when the jumps before `position` have been passed."""
        index = jnp.maximum(position - 1, 0) // self.stairs
        piece = self.schedule.piece_from(index)
        if not self.schedule.linear:
            return piece
        level = jnp.asarray(_STAIR_LEVELS, piece.value.dtype)[(position - 1) % self.stairs]
        rise = level * (self.schedule.value(index + 1) - piece.value)
        on_ramp = (self.first < position) & (position <= self.last)
        return replace(piece, value=piece.value + jnp.where(on_ramp, rise, 0))
