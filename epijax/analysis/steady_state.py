"""The state at which a system comes to rest, by pseudo-transient continuation."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from epijax.numerics.linalg import fastest_rate, identity, invert, jacobian, multiply
from epijax.numerics.shapes import Count, Mask, Matrix, PerRun, State

System = Callable[[State], State]

_BALANCE = 1e-12  # Of the net rate of a compartment to the flows through it.
_EMPTY = 1e-30
UNBOUNDED = 1e12


class Rest(NamedTuple):
    y: State
    settled: Mask


class _Search(NamedTuple):
    y: State
    rates: State
    h: PerRun
    growth: PerRun
    settled: Mask
    open_: Mask
    taken: Count


def pace(matrix: Matrix) -> PerRun:
    """A rate to measure time by."""
    rate = fastest_rate(matrix)
    return jnp.where(rate > 0, rate, 1)


def settle(
    system: System,
    y: State,
    scale: PerRun,
    active: Mask,
    *,
    near: bool = False,
    most: int = 300,
    bound: float = UNBOUNDED,
) -> Rest:
    """Follow y' = system(y) with ever longer implicit Euler steps, which end as Newton's method.

    Unlike Newton's method alone, this keeps what the system conserves and is not drawn to a state
    that the system grows away from. It cannot be differentiated.

    Args:
        scale: Each run's population. A run stops, unsettled, beyond `bound` times this.
        near: `y` is close to the answer, which may be negative.
    """

    def advance(search: _Search) -> _Search:
        y, earlier, h, growth, settled, open_, count = search
        rates, matrix = system(y), jacobian(system, y)
        # What is absent stays absent, even if it could invade.
        matrix = jnp.where(((y == 0) & (rates == 0))[:, None], 0, matrix)
        h = jnp.where(count == 0, (1e12 if near else 1e3) / pace(matrix), h)
        balanced = abs(rates) <= _BALANCE * multiply(abs(matrix), abs(y))
        if not near:
            # Births and deaths that cancel leave rounding errors, and nothing in the Jacobian.
            balanced |= abs(rates) <= 1e-15 * pace(matrix) * jnp.minimum(abs(y), scale)
            # A step longer than is needed would turn such errors into a change of the total.
            brisk = (balanced | (abs(rates) <= 1e-4 * abs(earlier))).all(axis=0)
            h = jnp.where(brisk & (count > 0), h / growth, h)
        inverse, pivots = invert(identity(y) / h - matrix)
        moved = y + multiply(inverse, rates)
        emptied = (abs(y) < _EMPTY * scale) & (abs(moved) <= abs(y))
        done = (balanced | emptied).all(axis=0)
        # A negative determinant means that the step outran a growing mode.
        sound = jnp.isfinite(moved).all(axis=0) & (jnp.sign(pivots).prod(axis=0) > 0)
        if not near:
            moved = jnp.where(balanced & (moved < 0) & (moved > -1e-14 * scale), 0, moved)
            sound &= (moved >= -1e-9 * abs(y) - _EMPTY * scale).all(axis=0)
        polishes = (abs(moved - y) <= 1e-6 * abs(y) + _EMPTY * scale).all(axis=0)
        y = jnp.where(open_ & sound & (~done | polishes), jnp.where(emptied, 0, moved), y)
        return _Search(
            y,
            rates,
            jnp.where(sound, jnp.minimum(h * growth, 1e200), h / 8),
            jnp.where(sound, jnp.minimum(growth**2, 1e3), 1.5),
            settled | (open_ & done),
            open_ & ~done & (abs(y).max(axis=0) < bound * scale) & jnp.isfinite(rates).all(axis=0),
            count + 1,
        )

    ones = jnp.ones_like(scale)
    start = _Search(y, y, ones, 1e3 * ones, jnp.zeros_like(active), active, jnp.int32(0))
    end = lax.while_loop(lambda s: s.open_.any() & (s.taken < most), advance, start)
    return Rest(end.y, end.settled)
