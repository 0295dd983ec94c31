"""The functions that formulas can apply, beyond those that NumPy and JAX both have.

`Formula.evaluate` calls each as `function(xp, *operands, *fixed)`, where `xp` is `numpy` or
`jax.numpy`, and `fixed` are static arguments such as an axis. A value has an axis for each of its
strata, such as age, and a last axis of runs (solves with different values), whose length is 1 if
the runs share the value. A *label* is one group of a stratum, and so one index along its axis.
"""

from collections.abc import Callable, Mapping
from types import ModuleType

import numpy as np

from epijax.expressions.r0_response import inverse
from epijax.expressions.strata import Value

Operations = Mapping[str, Callable[..., Value]]

_LONGEST_CHAIN = 16  # Of nested `where`s. More choices than this are stacked.


def _along(values: np.ndarray, axis: int, like: Value) -> np.ndarray:
    """Return `values` reshaped to broadcast against `like`, with their first axis at `axis`."""
    return values.reshape(values.shape + (1,) * (like.ndim - axis - values.ndim))


def assemble(xp: ModuleType, base: Value, *rest: Value) -> Value:
    """Return the array `base`, with some entries replaced by values that may differ between runs.

    It builds an array that the user writes as `[0.1, "2*x", 0.3]`: `base` has the numbers, with the
    shape (*strata, 1), and the value of `2*x` goes at position 1.

    Args:
        rest: The new entries, and then one tuple with their positions in the flattened array.
    """
    *entries, positions = rest
    flat = base.reshape(-1, 1)
    rows = xp.stack(xp.broadcast_arrays(*map(xp.atleast_1d, entries)))
    index = np.arange(len(flat))
    index[list(positions)] = len(flat) + np.arange(len(rows))
    table = xp.concatenate([xp.broadcast_to(flat, (len(flat), rows.shape[1])), rows])
    return table[index].reshape(*base.shape[:-1], -1)


def choose(xp: ModuleType, index: Value, *choices: Value) -> Value:
    """Return `choices[round(index)]` for each run.

    Many choices are stacked and summed under a mask. XLA runs out of memory on a long chain of
    `where`, and inside a solve it takes minutes to compile a gather from the stack.
    """
    if len(choices) > _LONGEST_CHAIN:
        stacked = xp.stack(xp.broadcast_arrays(xp.atleast_1d(index), *choices)[1:])
        positions = _along(np.arange(len(choices)), 0, stacked)
        return xp.where(positions == xp.round(index), stacked, 0.0).sum(axis=0)
    chosen = choices[0]
    for position, choice in enumerate(choices[1:], 1):
        chosen = xp.where(index > position - 0.5, choice, chosen)
    return chosen


def look_up(xp: ModuleType, table: Value, index: Value) -> Value:
    """Return `table[round(index)]` for each run, from a table that all the runs share.

    The table has the shape (rows, *strata, 1), and the result (*strata, runs). The index is
    clipped.
    """
    rows = xp.clip(xp.round(xp.atleast_1d(index)).astype("int32"), 0, len(table) - 1)
    return xp.moveaxis(xp.take(table[..., 0], rows, axis=0, mode="clip"), 0, -1)


def spread(xp: ModuleType, x: Value, shape: tuple[int, ...]) -> Value:
    """Return `x` broadcast to strata of this shape, keeping its axis of runs."""
    return xp.broadcast_to(x, (*shape, np.shape(x)[-1] if np.ndim(x) else 1))


def place(xp: ModuleType, x: Value, axis: int, index: int, size: int) -> Value:
    """Return `x` at `index` of a new axis of `size` labels, with 0 at the other labels."""
    x = xp.expand_dims(xp.atleast_1d(x), axis)
    return xp.where(_along(np.arange(size) == index, axis, x), x, 0.0)


def advance(xp: ModuleType, leaving: Value, axis: int) -> Value:
    """Return each label's net change, when people move on to the next label, as in ageing.

    `leaving` is the flow out of each label, but nobody leaves the last label. So `[3, 5, 9]` gives
    `[-3, -2, 5]`.
    """
    moving = leaving[(slice(None),) * axis + (slice(-1),)]

    def padded(before: int, after: int) -> Value:
        return xp.pad(
            moving, [(before, after) if i == axis else (0, 0) for i in range(moving.ndim)]
        )

    return padded(1, 0) - padded(0, 1)


def generator(xp: ModuleType, rates: Value, axis: int) -> Value:
    """Return the matrix G for which `G @ x` is each label's net change, as in travel.

    G is the transposed generator of the Markov chain that has these rates.

    Args:
        rates: The rates per person, out of each row's label into each column's. The diagonal is not
            read.
        axis: The axis of the rows. The columns are on the next axis.
    """
    index = xp.arange(rates.shape[axis])
    diagonal = _along(index[:, None] == index, axis, rates)
    leaving = xp.where(diagonal, 0.0, rates).sum(axis + 1, keepdims=True)
    return xp.where(diagonal, -leaving, rates.swapaxes(axis, axis + 1))


def matmul(xp: ModuleType, matrix: Value, vector: Value, axis: int) -> Value:
    """Return `matrix @ vector`, where both have the matrix's columns along `axis`."""
    return (matrix * vector).sum(axis)


OPERATIONS: Operations = {
    **{f.__name__: f for f in (assemble, choose, look_up, spread, place)},
    **{f.__name__: f for f in (advance, generator, matmul, inverse)},
    # Picks one label, and drops its axis.
    "take": lambda xp, x, axis, index: x[(slice(None),) * axis + (index,)],
    "mod": lambda xp, a, b: a - b * xp.floor(xp.divide(a, b)),
    "whole_power": lambda xp, x, exponent: xp.power(x, exponent),
    "to_number": lambda xp, condition: xp.where(condition, 1.0, 0.0),
    "to_condition": lambda xp, x: xp.not_equal(x, 0),
}
"""Each function by the name under which a formula applies it."""
