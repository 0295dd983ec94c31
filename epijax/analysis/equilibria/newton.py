"""Equilibria by Newton's method, for where no scan can vouch for them.

Each function gives the equilibrium that it reaches from one start, or NaN. Both find unstable
equilibria too, and neither proves anything about those that it does not reach.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from epijax.analysis.autonomous import AutonomousSystem
from epijax.analysis.equilibria.pinned import PerPin, Pinned
from epijax.analysis.equilibria.scan import LOWEST
from epijax.numerics.linalg import identity, jacobian, multiply, select_runs
from epijax.numerics.shapes import Count, Mask, Matrix, PerRun, State

_MOST_STEPS = 40
_CLOSE = 1e-10
_MOST_FACTOR = 8  # By which one step may change a level or a row.


class _Iterate(NamedTuple):
    y: State
    level: PerPin
    open_: Mask
    arrived: Mask
    steps: Count


def in_levels(pinned: Pinned, level: PerPin, start: State, active: Mask) -> State:
    """Newton's method in the pinned levels alone, with all else brought to rest at each step."""
    used = pinned.pins.any(axis=1)

    def step(now: _Iterate) -> _Iterate:
        point = pinned.at(now.level, now.y, now.open_, near=False, most=60)
        slope = jnp.where(used & used[:, None], point.slope, identity(now.level))
        change = -_solve(slope, point.growth)
        arrived = point.settled & ((abs(change) < _CLOSE) | (point.sign == 0)).all(axis=0)
        excess = jnp.maximum(change, -_MOST_FACTOR * change).max(axis=0) / (_MOST_FACTOR - 1)
        # Levels that have no state of rest are mostly too high.
        change = jnp.where(point.settled, jnp.log1p(change / jnp.maximum(excess, 1)), -1)
        level = now.level + jnp.where(used, change, 0)
        open_ = now.open_ & ~arrived & (level > jnp.log(LOWEST * pinned.scale)).all(axis=0)
        y = select_runs(now.open_ & point.settled, point.y, now.y)
        return _Iterate(y, level, open_, now.arrived | arrived, now.steps + 1)

    first = _Iterate(start, level, active, jnp.zeros_like(active), jnp.int32(0))
    last = lax.while_loop(_goes_on, step, first)
    return jnp.where(last.arrived, jnp.maximum(last.y, 0), jnp.nan)


def in_state(system: AutonomousSystem, y: State, scale: PerRun, active: Mask) -> State:
    """Newton's method in the whole state, kept positive.

    It is applied to the rates per head of the strains' rows, so that the disease-free state is no
    solution.
    """
    structure = system.structure
    live, per_head = ~structure.counters[:, None], jnp.array(structure.strains).any(axis=0)[:, None]

    def anchored(y: State) -> State:
        return jnp.where(live, system.rates(y) + system.anchor(y), 0)

    def step(now: _Iterate) -> _Iterate:
        y, rates, matrix = now.y, anchored(now.y), jacobian(anchored, now.y)
        balanced = abs(rates) <= 1e-13 * multiply(abs(matrix), y)
        matrix -= identity(y) * jnp.where(per_head, rates / y, 1.0 * ~live)
        change = -_solve(matrix, rates)
        still = abs(change) <= _CLOSE * y
        arrived = now.open_ & ((balanced & still) | (y < LOWEST * scale) & ~per_head).all(axis=0)
        moved = jnp.clip(y + change, y / _MOST_FACTOR, y * _MOST_FACTOR)
        present = (jnp.where(per_head, moved, jnp.inf) > LOWEST * scale).all(axis=0)
        open_ = now.open_ & ~arrived & present
        y = select_runs(open_, moved, y)
        return _Iterate(y, now.level, open_, now.arrived | arrived, now.steps + 1)

    first = _Iterate(y, y[:0], active, jnp.zeros_like(active), jnp.int32(0))
    last = lax.while_loop(_goes_on, step, first)
    return jnp.where(last.arrived, jnp.where(last.y < LOWEST * scale, 0, last.y), jnp.nan)


def _goes_on(now: _Iterate) -> Mask:
    return now.open_.any() & (now.steps < _MOST_STEPS)


def _solve(matrix: Matrix, vector: State) -> State:
    """With pivoting, since the Jacobian at an unstable equilibrium need not be dominant."""
    return jnp.linalg.solve(jnp.moveaxis(matrix, -1, 0), vector.T[..., None])[..., 0].T
