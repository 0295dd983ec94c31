"""What formulas do beyond the plain functions of `xp`, which is `numpy` or `jax.numpy`."""

from collections.abc import Callable, Mapping
from types import ModuleType

import numpy as np

from epijax.expressions.response import inverse
from epijax.expressions.strata import Value

Operations = Mapping[str, Callable[..., Value]]

_LONGEST_CHAIN = 16


def _along(values: np.ndarray, axis: int, like: Value) -> np.ndarray:
    return values.reshape(values.shape + (1,) * (like.ndim - axis - values.ndim))


def assemble(xp: ModuleType, base: Value, *rest: Value) -> Value:
    """`base`, with some entries at the flat positions that come last."""
    *entries, positions = rest
    flat = base.reshape(-1, 1)
    rows = xp.stack(xp.broadcast_arrays(*map(xp.atleast_1d, entries)))
    index = np.arange(len(flat))
    index[list(positions)] = len(flat) + np.arange(len(rows))
    table = xp.concatenate([xp.broadcast_to(flat, (len(flat), rows.shape[1])), rows])
    return table[index].reshape(*base.shape[:-1], -1)


def choose(xp: ModuleType, index: Value, *choices: Value) -> Value:
    """For each run, the choice nearest its index.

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
    """For each run, the row nearest its index, from a table that all the runs share."""
    rows = xp.clip(xp.round(xp.atleast_1d(index)).astype("int32"), 0, len(table) - 1)
    return xp.moveaxis(xp.take(table[..., 0], rows, axis=0, mode="clip"), 0, -1)


def spread(xp: ModuleType, x: Value, shape: tuple[int, ...]) -> Value:
    return xp.broadcast_to(x, (*shape, np.shape(x)[-1] if np.ndim(x) else 1))


def place(xp: ModuleType, x: Value, axis: int, index: int, size: int) -> Value:
    """The reverse of picking a label: `x` at that label of a new axis, and 0 at the others."""
    x = xp.expand_dims(xp.atleast_1d(x), axis)
    return xp.where(_along(np.arange(size) == index, axis, x), x, 0.0)


def advance(xp: ModuleType, leaving: Value, axis: int) -> Value:
    """The net change when those `leaving` each label but the last go to the next."""
    moving = leaving[(slice(None),) * axis + (slice(-1),)]
    pads = [[(n, 1 - n) if i == axis else (0, 0) for i in range(leaving.ndim)] for n in (1, 0)]
    return xp.pad(moving, pads[0]) - xp.pad(moving, pads[1])


def generator(xp: ModuleType, rates: Value, axis: int) -> Value:
    """From rates out of each row into each column, the matrix whose product is the net change."""
    index = xp.arange(rates.shape[axis])
    diagonal = _along(index[:, None] == index, axis, rates)
    leaving = xp.where(diagonal, 0.0, rates).sum(axis + 1, keepdims=True)
    return xp.where(diagonal, -leaving, rates.swapaxes(axis, axis + 1))


def matmul(xp: ModuleType, matrix: Value, vector: Value, axis: int) -> Value:
    """The sum of products along `axis`; the axis before it is the matrix's rows."""
    return (matrix * vector).sum(axis)


OPERATIONS: Operations = {
    **{f.__name__: f for f in (assemble, choose, look_up, spread, place)},
    **{f.__name__: f for f in (advance, generator, matmul, inverse)},
    "take": lambda xp, x, axis, index: x[(slice(None),) * axis + (index,)],
    "mod": lambda xp, a, b: a - b * xp.floor(xp.divide(a, b)),
    "whole_power": lambda xp, x, exponent: xp.power(x, exponent),
    "to_number": lambda xp, condition: xp.where(condition, 1.0, 0.0),
    "to_condition": lambda xp, x: xp.not_equal(x, 0),
}
