"""The equilibria on the curve that one pin traces out as its level rises.

The level is scanned on a log scale, with steps that shrink until the growth rate over each one is
either clear of zero or monotone. Each change of its sign is then narrowed down.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from epijax.analysis.equilibria.pinned import Pinned
from epijax.numerics.linalg import select_runs
from epijax.numerics.shapes import Count, Counts, Mask, PerRun, State

PER_SCAN = 6
LOWEST = 1e-12  # The first level, as a share of the population.

# As multiples of the population or the initial total, whichever is larger: the least level at
# which a scan ends, that at which any negative growth rate ends it, and that at which it gives up.
_HIGH, _HIGHER, _HIGHEST = 1e3, 1e15, 1e30
_LONGEST, _SHORTEST = 0.4, 1e-11
_MOST_STEPS = 3000
_SLACK = 1e-10  # How far below zero a state may be, so that an equilibrium on the edge is crossed.


class Scanned(NamedTuple):
    """What a scan found.

    Attributes:
        states: The equilibria, padded with NaN.
        complete: Whether the curve was followed to its end without a gap.
        rose: Whether the growth rate rose anywhere, as it does where infection helps itself.
        countless: Whether it met a continuum of equilibria, or more than there is room for.
    """

    states: Float[Array, "zeros rows runs"]
    complete: Mask
    rose: Mask
    countless: Mask


class _Point(NamedTuple):
    """A `Point` of `Pinned`, without the axes of its one pin."""

    level: PerRun
    y: State
    tangent: State
    growth: PerRun
    slope: PerRun
    sign: PerRun
    settled: Mask


class _Walk(NamedTuple):
    """A scan under way.

    Attributes:
        decided: The last point at which the growth rate had a sign.
        starts: With `ends`, the points between which each change of sign lies.
    """

    here: _Point
    decided: _Point
    step: PerRun
    starts: _Point
    ends: Float[Array, "zeros runs"]
    zeros: Counts
    open_: Mask
    lost: Mask
    rose: Mask
    continuum: Mask
    steps: Count


@dataclass(frozen=True)
class Scan:
    """`curve` has one pin. `largest` is each run's population or initial total, if that is more."""

    curve: Pinned
    largest: PerRun

    def zeros(self, start: State, active: Mask) -> Scanned:
        """The equilibria on the curve that begins near the disease-free state `start`."""
        first = self._point(jnp.log(LOWEST * self.curve.scale), start, active, near=False)
        walk = _Walk(
            here=first,
            decided=first,
            step=jnp.full_like(first.level, _LONGEST),
            starts=jax.tree.map(lambda a: jnp.stack([a] * PER_SCAN), first),
            ends=jnp.stack([first.level] * PER_SCAN),
            zeros=jnp.zeros(active.shape, jnp.int32),
            open_=first.settled,
            lost=~first.settled,
            rose=jnp.zeros_like(active),
            continuum=jnp.zeros_like(active),
            steps=jnp.int32(0),
        )
        walk = lax.while_loop(
            lambda walk: walk.open_.any() & (walk.steps < _MOST_STEPS),
            lambda walk: self._advance(walk, first.growth),
            walk,
        )
        used = jnp.arange(PER_SCAN)[:, None] < walk.zeros
        states, genuine = lax.map(lambda slot: self._zero(*slot), (walk.starts, walk.ends, used))
        return Scanned(
            jnp.where((used & genuine)[:, None], states, jnp.nan),
            ~walk.lost & ~walk.open_ & (genuine | ~used).all(axis=0),
            walk.rose,
            walk.continuum | (walk.zeros > PER_SCAN),
        )

    def _point(self, level: PerRun, guess: State, active: Mask, *, near: bool) -> _Point:
        own = self.curve.at(level[None], guess, active, near=near, most=40 if near else 300)
        return _Point(
            level, own.y, own.tangent[0], own.growth[0], own.slope[0, 0], own.sign[0], own.settled
        )

    def _from(self, point: _Point, level: PerRun, active: Mask) -> _Point:
        guess = point.y + jnp.expm1(level - point.level) * point.tangent
        return self._point(level, guess, active, near=True)

    def _advance(self, walk: _Walk, first_growth: PerRun) -> _Walk:
        here, decided, step, starts, ends, count, open_, lost, rose, continuum, steps = walk
        new, scale = self._from(here, here.level + step, open_), self.curve.scale
        inside = (new.y >= -_SLACK * scale).all(axis=0)
        secant = (new.growth - here.growth) / step
        slopes = jnp.stack([here.slope, new.slope, secant])
        margin = jnp.minimum(here.growth * here.sign, new.growth * here.sign)
        clear = margin > step * abs(slopes).max(axis=0)
        monotone = ((slopes / secant > 0.5) & (slopes / secant < 2)).all(axis=0)
        blurred = (here.sign == 0) | (new.sign == 0)
        last = step <= _SHORTEST
        taken = open_ & new.settled & inside & (clear | monotone | blurred | last)

        crossed = taken & (new.sign * decided.sign < 0)
        slot = crossed & (jnp.arange(PER_SCAN)[:, None] == count)
        flat = (here.sign == 0) & (new.sign == 0) & (step == _LONGEST)
        continuum |= taken & flat & (new.level > jnp.log(1e-3 * scale))
        possible = new.y[self.curve.system.structure.entries].sum(axis=0) < scale
        rose |= taken & possible & ~blurred & (new.slope > 1e-6 * abs(new.growth))
        # Where the state jumps, the curve has a fold or a pole, and what lies beyond is missed.
        # Where it only turns negative, as when a closed population is used up, the curve ends.
        jumped = (abs(new.y - here.y) > 1e-4 * abs(here.y) + 1e-9 * scale).any(axis=0)
        stuck = open_ & ~taken & last
        size = jnp.exp(new.level) / self.largest
        lost |= (open_ & last & (jumped | ~new.settled)) | (taken & (size > _HIGHEST))
        # Until the growth rate has begun to change, nothing tells at what size the model saturates.
        change = abs(new.growth - first_growth)
        saturated = (change > 1e-3 * abs(first_growth)) & (new.slope < 0.1 * change)
        finished = taken & (new.growth < 0) & (size > jnp.where(saturated, _HIGH, _HIGHER))
        return _Walk(
            here=select_runs(taken, new, here),
            decided=select_runs(taken & (new.sign != 0), new, decided),
            step=jnp.where(taken, jnp.minimum(2 * step, _LONGEST), step / 4),
            starts=jax.vmap(select_runs, (0, None, 0))(slot, decided, starts),
            ends=jnp.where(slot, new.level, ends),
            zeros=count + crossed,
            open_=open_ & ~(lost | continuum | stuck | finished),
            lost=lost,
            rose=rose,
            continuum=continuum,
            steps=steps + 1,
        )

    def _zero(self, start: _Point, end: PerRun, used: Mask) -> tuple[State, Mask]:
        """The equilibrium between `start` and the level `end`, by Newton's method or bisection."""

        def narrow(
            carry: tuple[_Point, PerRun, PerRun, Mask, int],
        ) -> tuple[_Point, PerRun, PerRun, Mask, int]:
            point, low, high, open_, count = carry
            level = point.level - point.growth / point.slope
            level = jnp.where((level >= low) & (level <= high), level, (low + high) / 2)
            new = self._from(point, level, open_)
            before = new.growth * start.sign > 0
            low, high = jnp.where(before, level, low), jnp.where(before, high, level)
            going = (
                open_ & (abs(level - point.level) > 1e-13) & ((new.sign != 0) | (point.sign != 0))
            )
            return select_runs(open_, new, point), low, high, going, count + 1

        carry = (start, start.level, end, used, 0)
        point = lax.while_loop(lambda c: c[3].any() & (c[4] < 60), narrow, carry)[0]
        genuine = point.settled & (
            (point.sign == 0) | (abs(point.growth) <= 1e-9 * abs(point.slope))
        )
        return jnp.maximum(point.y, 0), genuine
