"""All equilibria with infection, found along a curve that passes through them.

Pin one infected compartment at a level and let the others come to rest. What is left is that
compartment's growth rate per head, a function of the level alone, and its zeros are the equilibria,
stable or not. The level is scanned on a log scale, with steps that shrink until each one is either
clear of zero or monotone. A compartment with strata is pinned in total, and its shares come to
rest. With several strains there is a scan for every set of them.
"""

from dataclasses import dataclass
from functools import partial
from itertools import combinations
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from epijax.analysis.settle import pace, settle
from epijax.analysis.structure import Structure
from epijax.analysis.system import Frozen
from epijax.errors import InputError
from epijax.solve.linalg import identity, invert, jacobian, multiply
from epijax.solve.request import select
from epijax.solve.shapes import Count, Counts, Mask, PerRun, RowMask, State

MAX_STRAINS = 4
LOWEST, HIGHEST = 1e-12, 1e3  # The levels scanned, as shares of the population.

_PER_SCAN = 6
_LONGEST, _SHORTEST = 0.4, 1e-11
_MOST_STEPS = 3000
_SEED = 1e-9
_SLACK = 1e-10  # How far below zero a state may be, so that an equilibrium on the edge is crossed.


class Equilibria(NamedTuple):
    """The `states` are in order of rising infection, and padded with NaN.

    `complete` is false where the search lost its way or met a continuum.
    """

    states: Float[Array, "branches rows runs"]
    complete: Mask


class _Point(NamedTuple):
    """A point of the curve. `sign` is that of `growth`, or 0 where that is lost in rounding."""

    level: PerRun
    y: State
    tangent: State
    growth: PerRun
    slope: PerRun
    sign: PerRun
    settled: Mask


class _Walk(NamedTuple):
    here: _Point
    decided: _Point
    step: PerRun
    starts: _Point
    ends: Float[Array, "zeros runs"]
    zeros: Counts
    open_: Mask
    lost: Mask
    steps: Count


def branches(structure: Structure) -> int:
    if (strains := len(structure.strains)) > MAX_STRAINS:
        raise InputError(
            f"endemic: the model has {strains} strains that can circulate apart; the limit is "
            f"{MAX_STRAINS}"
        )
    return _PER_SCAN + 2 ** max(strains, 1) - 2


def equilibria(system: Frozen, start: State, active: Mask) -> Equilibria:
    """`start` is a disease-free state."""
    system, start, structure = system.constant(), lax.stop_gradient(start), system.structure
    scale = jnp.maximum(start[~structure.counters].sum(axis=0), system.block.initial.sum(axis=0))
    scale = jnp.where(scale > 0, scale, 1)
    places = branches(structure)
    sets = [
        chosen
        for size in range(1, len(structure.strains) + 1)
        for chosen in combinations(structure.strains, size)
    ]
    if structure.absorbing or not sets:
        return Equilibria(jnp.full((places, *start.shape), jnp.nan), active)
    sizes = [rows.stop - rows.start for rows in system.block.equations.system.rows.values()]
    owners = np.repeat(np.arange(len(sizes)), sizes)
    entries = [first & structure.entries for first, *_ in sets]
    pins = [own & (owners == owners[own.argmax()]) for own in entries]
    rate = pace(jacobian(system.rates, system.block.initial))
    seeds = [np.any(chosen, axis=0) & ~chosen[0] for chosen in sets]

    def scan(masks: tuple[Bool[Array, " rows"], Bool[Array, " rows"]]) -> Equilibria:
        return _Curve(system, masks[0][:, None], masks[1][:, None], scale, rate).zeros(
            start, active
        )

    found, complete = lax.map(scan, (np.array(pins), np.array(seeds)))
    states = found.reshape(-1, *start.shape)
    if len(sets) > 1:
        alike = (abs(states[:, None] - states) <= 1e-7 * states + 1e-20 * scale).all(axis=2)
        repeated = (alike & np.tri(len(states), k=-1, dtype=bool)[..., None]).any(axis=1)
        states = jnp.where(repeated[:, None], jnp.nan, states)
    order = jnp.argsort(states[:, structure.infected].sum(axis=1), axis=0)
    states = jnp.take_along_axis(states, order[:, None], axis=0)
    return Equilibria(
        states[:places], complete.all(axis=0) & jnp.isnan(states[places:]).all((0, 1))
    )


@dataclass(frozen=True)
class _Curve:
    """`pin` marks the pinned compartment, and `seeds` those of the other strains let in.

    A departure from the level is pulled back at `rate`, which makes the Jacobian regular.
    """

    system: Frozen
    pin: RowMask
    seeds: RowMask
    scale: PerRun
    rate: PerRun

    def zeros(self, start: State, active: Mask) -> Equilibria:
        first = self._point(jnp.log(LOWEST * self.scale), start, active, near=False)
        walk = _Walk(
            here=first,
            decided=first,
            step=jnp.full_like(self.scale, _LONGEST),
            starts=jax.tree.map(lambda a: jnp.stack([a] * _PER_SCAN), first),
            ends=jnp.stack([first.level] * _PER_SCAN),
            zeros=jnp.zeros(active.shape, jnp.int32),
            open_=first.settled,
            lost=~first.settled,
            steps=jnp.int32(0),
        )
        walk = lax.while_loop(
            lambda w: w.open_.any() & (w.steps < _MOST_STEPS), self._advance, walk
        )
        used = jnp.arange(_PER_SCAN)[:, None] < walk.zeros
        states, genuine = lax.map(lambda slot: self._zero(*slot), (walk.starts, walk.ends, used))
        complete = ~walk.lost & ~walk.open_ & (walk.zeros <= _PER_SCAN) & (genuine | ~used).all(0)
        return Equilibria(jnp.where(used[:, None], states, jnp.nan), complete)

    def _pinned(self, size: PerRun, y: State) -> State:
        rates, shares = self.system.rates(y), self._shares(y)
        # People are added to the pinned compartment without changing a conserved total.
        direction = shares - jnp.where(self.pin, 0, self.system.excess(shares))
        rates += jnp.where(self.pin, 0, self.system.anchor(y)) - self._pick(rates) * direction
        rates += self.rate * (size - self._pick(y)) * shares
        return jnp.where(self.system.structure.counters[:, None], 0, rates)

    def _pick(self, y: State) -> PerRun:
        return jnp.where(self.pin, y, 0).sum(axis=0)

    def _shares(self, y: State) -> State:
        alone = self.pin.sum() == 1
        return jnp.where(self.pin, jnp.where(alone, 1, y / self._pick(y)), 0)

    def _point(self, level: PerRun, guess: State, active: Mask, *, near: bool = True) -> _Point:
        size = jnp.exp(level)
        guess = jnp.where(self.seeds, jnp.maximum(guess, _SEED * self.scale), guess)
        guess = jnp.where(self.pin, size * self._shares(guess + 1e-20 * size), guess)
        pinned = partial(self._pinned, size)
        y, settled = settle(pinned, guess, self.scale, active, near=near)
        matrix = jacobian(pinned, y)
        inverse, _ = invert(1e-14 * pace(matrix) * identity(y) - matrix)
        tangent = multiply(inverse, self.rate * size * self._shares(y))
        row = jax.vmap(self._pick, 1)(jacobian(self.system.rates, y)) / size
        growth = self._pick(self.system.rates(y)) / size
        sign = jnp.where(abs(growth) > 1e-13 * abs(row * y).sum(axis=0), jnp.sign(growth), 0)
        return _Point(
            level, y, tangent, growth, (row * tangent).sum(axis=0) - growth, sign, settled
        )

    def _from(self, point: _Point, level: PerRun, active: Mask) -> _Point:
        return self._point(level, point.y + jnp.expm1(level - point.level) * point.tangent, active)

    def _advance(self, walk: _Walk) -> _Walk:
        here, decided, step, starts, ends, count, open_, lost, steps = walk
        new = self._from(here, here.level + step, open_)
        inside = (new.y >= -_SLACK * self.scale).all(axis=0)
        secant = (new.growth - here.growth) / step
        slopes = jnp.stack([here.slope, new.slope, secant])
        clear = jnp.minimum(here.growth * here.sign, new.growth * here.sign) > step * abs(
            slopes
        ).max(0)
        monotone = ((slopes / secant > 0.5) & (slopes / secant < 2)).all(axis=0)
        blurred = (here.sign == 0) | (new.sign == 0)
        last = step <= _SHORTEST
        taken = open_ & new.settled & inside & (clear | monotone | blurred | last)

        crossed = taken & (new.sign * decided.sign < 0)
        slot = crossed & (jnp.arange(_PER_SCAN)[:, None] == count)
        starts = jax.vmap(select, (0, None, 0))(slot, decided, starts)
        flat = (here.sign == 0) & (new.sign == 0) & (step == _LONGEST)
        continuum = taken & flat & (new.level > jnp.log(1e-3 * self.scale))
        # Where the state jumps, the curve has a fold, and what lies on the fold is missed.
        jumped = (
            taken & last & (abs(new.y - here.y) > 1e-4 * abs(here.y) + _SEED * self.scale).any(0)
        )
        stuck = open_ & ~taken & last
        lost |= continuum | jumped | (stuck & ~new.settled)
        finished = taken & (new.level > jnp.log(HIGHEST * self.scale))
        return _Walk(
            here=select(taken, new, here),
            decided=select(taken & (new.sign != 0), new, decided),
            step=jnp.where(taken, jnp.minimum(2 * step, _LONGEST), step / 4),
            starts=starts,
            ends=jnp.where(slot, new.level, ends),
            zeros=count + crossed,
            open_=open_ & ~(lost | stuck | finished),
            lost=lost,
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
            return select(open_, new, point), low, high, going, count + 1

        carry = (start, start.level, end, used, 0)
        point = lax.while_loop(lambda c: c[3].any() & (c[4] < 60), narrow, carry)[0]
        genuine = point.settled & (
            (point.sign == 0) | (abs(point.growth) <= 1e-9 * abs(point.slope))
        )
        return jnp.maximum(point.y, 0), genuine
