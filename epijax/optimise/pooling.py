"""The multipliers of a chain of constraints, each of which is much like the one before.

Of the multipliers m >= 0, those wanted maximise `m @ excess - (m - old) @ G @ (m - old) / 2`, where
`G[i, j]` is `likeness**abs(i - j)`. Summed from the end, with `likeness` as a discount, they are a
weighted isotonic regression, which pooling adjacent violators solves in linear time.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from epijax.numerics.shapes import Count, Scalar
from epijax.optimise.descend import prefer

Chain = Float[Array, " points"]
_Kept = Float[Array, "pools fields"]


def multipliers(excess: Chain, old: Chain, likeness: float) -> tuple[Chain, Scalar]:
    """The multipliers, and the quadratic term above."""
    variance = jnp.full_like(excess, 1 - likeness**2).at[0].set(1)
    news = excess - likeness * jnp.append(0, excess[:-1])
    before = _discounted(old, likeness)
    found = _pooled((variance * before + news)[::-1], variance[::-1], likeness)[::-1]
    return found, (variance * _discounted(found - old, likeness) ** 2).sum() / 2


def _discounted(values: Chain, likeness: float) -> Chain:
    def add(later: Scalar, value: Scalar) -> tuple[Scalar, Scalar]:
        return (total := value + likeness * later), total

    return lax.scan(add, jnp.zeros(()), values, reverse=True)[1]


class _Pool(NamedTuple):
    """A stretch of a curve that rises at its `head`, and then only fades.

    Attributes:
        left: The share of its first value that is left after it.
        before: Where the pool before it is kept.
    """

    pull: Scalar
    weight: Scalar
    left: Scalar
    head: Scalar
    before: Scalar

    @property
    def level(self) -> Scalar:
        return jnp.where(self.pull > 0, self.pull / self.weight, 0)


def _pooled(pulls: Chain, weights: Chain, likeness: float) -> Chain:
    """The rises of the curve nearest `pulls / weights` that never fades faster than `likeness`.

    Each step keeps its pool in a row of its own, so that a batch of chains needs no scatter. The
    first row is an empty pool.
    """
    count = len(pulls)

    def single(place: Count, before: Scalar) -> _Pool:
        return _Pool(pulls[place], weights[place], likeness + 0 * before, 1.0 * place, before)

    def earlier(kept: _Kept, pool: _Pool) -> _Pool:
        return _Pool(*kept[pool.before.astype(jnp.int32)])

    def grow(row: Count, carry: tuple[_Kept, Count, _Pool]) -> tuple[_Kept, Count, _Pool]:
        kept, place, pool = carry
        kept = lax.dynamic_update_index_in_dim(kept, jnp.stack(pool), row, 0)
        last = earlier(kept, pool)
        merged = last._replace(
            pull=last.pull + last.left * pool.pull,
            weight=last.weight + last.left**2 * pool.weight,
            left=last.left * pool.left,
        )
        falls = pool.pull * last.weight < last.left * last.pull * pool.weight
        place += (onward := ~falls & (place < count - 1))
        return kept, place, prefer(falls, merged, prefer(onward, single(place, 1.0 * row), pool))

    first = jnp.zeros((), int)
    start = jnp.zeros((2 * count, len(_Pool._fields))), first, single(first, jnp.zeros(()))
    kept, _, pool = lax.fori_loop(1, 2 * count, grow, start)

    def rise(pool: _Pool, place: Count) -> tuple[_Pool, Scalar]:
        last, at_head = earlier(kept, pool), place == pool.head
        height = jnp.maximum(pool.level - last.left * last.level, 0)
        return prefer(at_head, last, pool), jnp.where(at_head, height, 0)

    return lax.scan(rise, pool, jnp.arange(count), reverse=True)[1]
