"""Updates the Lagrange multipliers of a *chain* of constraints, such as I(t) <= cap at each time.

The augmented Lagrangian of a control problem (`jobs/control/constraints.py`) needs the m >= 0 that
maximise `m @ excess - (m - old) @ G @ (m - old) / 2`, where `G[i, j] = correlation**abs(i - j)`.
Here `excess` is each constraint's violation times the penalty's weight, and `old` has the previous
multipliers. With no correlation this is the usual update, m = max(old + excess, 0).

Let c[i] = m[i] + correlation * c[i + 1] be the multipliers' discounted sums from the end. In c the
quadratic term is a weighted sum of squares, and m >= 0 says that c never decays faster than
`correlation`. That is an isotonic regression, which pooling adjacent violators solves in linear
time.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from epijax.numerics.shapes import Count, Scalar
from epijax.optimise.descend import tree_where

_Chain = Float[Array, " points"]
_Table = Float[Array, "pools fields"]
"""Pools, one to a row."""


def chain_multipliers(excess: _Chain, old: _Chain, correlation: float) -> tuple[_Chain, Scalar]:
    """Return the new multipliers m, and the quadratic term (m - old) @ G @ (m - old) / 2."""
    weights = jnp.full_like(excess, 1 - correlation**2).at[0].set(1)
    innovations = excess - correlation * jnp.append(0, excess[:-1])
    weighted_targets = weights * _discounted_sums(old, correlation) + innovations
    new = _isotonic_jumps(weighted_targets[::-1], weights[::-1], correlation)[::-1]
    return new, (weights * _discounted_sums(new - old, correlation) ** 2).sum() / 2


def _discounted_sums(values: _Chain, discount: float) -> _Chain:
    """Return c, where c[i] = values[i] + discount * c[i + 1]."""

    def add(later: Scalar, value: Scalar) -> tuple[Scalar, Scalar]:
        """Return c[i] from c[i + 1], as both the scan's carry and its output."""
        total = value + discount * later
        return total, total

    return lax.scan(add, jnp.zeros(()), values, reverse=True)[1]


class _Pool(NamedTuple):
    """A stretch of the fitted curve that jumps up at its first point, and then only decays.

    All fields are floats, so that a pool is one row of a table.

    Attributes:
        weighted_target: The numerator of the least-squares value at its first point.
        weight: The denominator.
        decay: The fraction of that value that is left just after the pool.
        first: The index of its first point.
        previous: The row of the table that holds the pool before it.
    """

    weighted_target: Scalar
    weight: Scalar
    decay: Scalar
    first: Scalar
    previous: Scalar

    @property
    def level(self) -> Scalar:
        """The curve at the pool's first point, which is never negative."""
        return jnp.where(self.weighted_target > 0, self.weighted_target / self.weight, 0)


def _isotonic_jumps(weighted_targets: _Chain, weights: _Chain, decay: float) -> _Chain:
    """Fit a curve c to targets by weighted least squares, and return its jumps.

    A *jump* is c[i] - decay * c[i - 1], with c[-1] = 0, and the fit is subject to every jump being
    >= 0. `weighted_targets` are the targets times the `weights`.

    Each step either merges the current pool into the pool before it, if the jump between them would
    be negative, or opens a pool at the next point. Each step writes its pool to a new row of a
    table, so that a batch of chains needs no scatter. The first row is an empty pool.
    """
    count = len(weighted_targets)

    def single_point(index: Count, previous: Scalar) -> _Pool:
        """Return a pool of only the point `index`, which follows the pool in row `previous`."""
        as_array = decay + 0 * previous
        return _Pool(weighted_targets[index], weights[index], as_array, 1.0 * index, previous)

    def pool_before(table: _Table, pool: _Pool) -> _Pool:
        """Return the pool that precedes `pool`."""
        return _Pool(*table[pool.previous.astype(jnp.int32)])

    def merge_or_open(
        row: Count, carry: tuple[_Table, Count, _Pool]
    ) -> tuple[_Table, Count, _Pool]:
        """Write the current pool to `row`, and take one step. `index` is the last point pooled."""
        table, index, pool = carry
        table = lax.dynamic_update_index_in_dim(table, jnp.stack(pool), row, 0)
        last = pool_before(table, pool)
        merged = last._replace(
            weighted_target=last.weighted_target + last.decay * pool.weighted_target,
            weight=last.weight + last.decay**2 * pool.weight,
            decay=last.decay * pool.decay,
        )
        too_low = (
            pool.weighted_target * last.weight < last.decay * last.weighted_target * pool.weight
        )
        opens = ~too_low & (index < count - 1)
        index += opens
        unmerged = tree_where(opens, single_point(index, 1.0 * row), pool)
        return table, index, tree_where(too_low, merged, unmerged)

    zero = jnp.zeros((), int)
    start = jnp.zeros((2 * count, len(_Pool._fields))), zero, single_point(zero, jnp.zeros(()))
    table, _, last_pool = lax.fori_loop(1, 2 * count, merge_or_open, start)

    def jump_at(pool: _Pool, index: Count) -> tuple[_Pool, Scalar]:
        """Return the pool that holds point `index - 1`, and the jump at `index`, in `pool`."""
        last, at_first = pool_before(table, pool), index == pool.first
        height = jnp.maximum(pool.level - last.decay * last.level, 0)
        return tree_where(at_first, last, pool), jnp.where(at_first, height, 0)

    return lax.scan(jump_at, last_pool, jnp.arange(count), reverse=True)[1]
