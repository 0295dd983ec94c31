"""Abstract interpretation of formulas: what is true of a value in every run and every state.

A formula is evaluated on `AbstractValue`s in place of numbers. For `beta*S*I` with a positive beta,
the result says that the value lies in [0, inf] and rises with S and I. `flow_links.py` learns a
model's structure from such results.

A *run* is one set of the model's values. A *row* of the state is a compartment, or one stratum of
it, such as an age group. An *entry* is one element of a quantity that has strata.

A product with a value that is certainly zero depends on nothing, so the zeros of a contact matrix
separate its groups. A condition that is true in some runs or states and false in others is
*undecided*, and both its branches count.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from epijax.expressions.formula import Formula
from epijax.expressions.operations import OPERATIONS
from epijax.expressions.postfix import Operation
from epijax.expressions.strata import Value

RowSets = np.ndarray
"""For each entry of an array, a set of rows of the state, as the bits of a Python integer."""

_NO_ROWS: RowSets = np.zeros((), object)  # It has no axes, by which it is quickly recognised.
# Operations that only move, copy or drop entries, and functions that never decrease.
_REARRANGING = ("take", "expand_dims", "swapaxes", "spread", "place")
_INCREASING = ("exp", "tanh", "floor", "log", "sqrt")


class AbstractValue(NamedTuple):
    """What is known of a quantity over all runs and states.

    Each field has an axis for each of the quantity's strata, and then a last one, whose length is 1
    except in `samples`.

    Attributes:
        low: A lower bound that holds in every run and state.
        high: An upper bound, likewise.
        samples: The value in some random runs and states, along the last axis, with each undecided
            condition counted as partly true. Quantities whose samples cancel do so everywhere.
        rises: The rows whose growth raises the value.
        falls: The rows whose growth lowers the value. Where the bounds leave the direction open,
            the first sample decides between `rises` and `falls`.
    """

    low: np.ndarray
    high: np.ndarray
    samples: np.ndarray
    rises: RowSets = _NO_ROWS
    falls: RowSets = _NO_ROWS

    @classmethod
    def exactly(cls, value: Value) -> "AbstractValue":
        """Return the abstract value of a constant."""
        array = np.atleast_1d(np.asarray(value, float))
        return cls(array, array, array)

    @property
    def is_zero(self) -> np.ndarray:
        """Whether each entry is zero in every run and state."""
        return (self.low == 0) & (self.high == 0)

    @property
    def reads(self) -> RowSets:
        """The rows that each entry depends on."""
        return _union(self.rises, self.falls)


def evaluate_abstractly(formula: Formula, scope: Mapping[str, AbstractValue]) -> AbstractValue:
    """Return the abstract value of a formula, given those of the names that it reads."""

    def leaf(item: float | str) -> AbstractValue:
        """Return the abstract value of a name or a number in the formula."""
        return scope[item] if isinstance(item, str) else AbstractValue.exactly(item)

    with np.errstate(all="ignore"):
        return formula.fold(
            leaf, lambda operation, operands: _normalised(_apply(operation, operands))
        )


def one_of_several(choices: Sequence[AbstractValue], weights: np.ndarray) -> AbstractValue:
    """Return a value that may be any of the `choices`. Positive `weights` mix their samples."""
    mixed = sum(w * choice.samples for w, choice in zip(weights, choices, strict=True))
    low, high, _, rises, falls = zip(*choices, strict=True)
    bounds = reduce(np.minimum, low), reduce(np.maximum, high)
    return _normalised(
        AbstractValue(*bounds, mixed / weights.sum(axis=0), _union(*rises), _union(*falls))
    )


def _apply(operation: Operation, operands: list[AbstractValue]) -> AbstractValue:
    """Return the abstract value of one operation of a formula, from those of its operands.

    An `Operation` has the name of a NumPy function or of one in `OPERATIONS`, and `fixed` arguments
    that are no operands, such as an axis.
    """
    function, _, fixed = operation
    x, last = operands[0], operands[-1]

    def concrete(*values: Value) -> Value:
        """Return the operation's result on ordinary arrays."""
        if function in OPERATIONS:
            return OPERATIONS[function](np, *values, *fixed)
        return getattr(np, function)(*values, *fixed)

    match function:
        case "positive" | "to_number" | "frozen":
            return x
        case "negative":
            return _negative(x)
        case "add":
            return _add(x, last)
        case "subtract":
            return _add(x, _negative(last))
        case "multiply":
            return _multiply(x, last)
        case "divide":
            return _multiply(x, _power(last, AbstractValue.exactly(-1)))
        case "power":
            return _power(x, last)
        case "whole_power":
            return _power(x, AbstractValue.exactly(fixed[0]))
        case "sum":
            return _sum(x, fixed[0])
        case "matmul":
            return _sum(_multiply(x, last), fixed[0])
        case "greater" | "greater_equal":
            return _exceeds(x, last, concrete)
        case "less" | "less_equal":
            return _exceeds(last, x, lambda a, b: concrete(b, a))
        case "to_condition":
            return _exceeds(
                _power(x, AbstractValue.exactly(2)), AbstractValue.exactly(0), np.greater
            )
        case "logical_not":
            return _not(x)
        case "logical_and":
            return reduce(_multiply, operands)
        case "logical_or":
            return _not(reduce(_multiply, map(_not, operands)))
        case "where":
            return _where(*operands)
        case "maximum":
            return reduce(_maximum, operands)
        case "minimum":
            return _negative(reduce(_maximum, map(_negative, operands)))
        case "abs":
            return _maximum(x, _negative(x))
        case "choose":
            positions, weights = _possible_positions(x, len(operands) - 1)
            return one_of_several([operands[1 + position] for position in positions], weights)
        case "look_up":
            positions, weights = _possible_positions(last, len(x.low))
            rows = x.low[positions]
            mixed = np.moveaxis(rows[..., 0], 0, -1) @ (weights / weights.sum(axis=0))
            return AbstractValue(rows.min(axis=0), rows.max(axis=0), mixed)
        case "inverse":  # The value of a parameter that gives an R0.
            return _multiply(last, AbstractValue(np.zeros(1), np.full(1, np.inf), np.full(1, 0.1)))
        case "advance":  # The net change when people move on to the next label, as by ageing.
            axis, size = fixed[0], x.low.shape[fixed[0]]
            leaving = _multiply(x, _constant_along(np.arange(size) < size - 1, axis, x))
            return _add(_rearranged(leaving, lambda i: np.roll(i, 1, axis)), _negative(leaving))
        case "generator":  # From rates between labels to the matrix that gives the net change.
            axis, diagonal = fixed[0], np.eye(x.low.shape[fixed[0]])
            moving = _normalised(_multiply(x, _constant_along(1 - diagonal, axis, x)))
            leaving = _rearranged(_sum(moving, axis + 1), lambda i: np.expand_dims(i, axis + 1))
            arriving = _rearranged(moving, lambda i: i.swapaxes(axis, axis + 1))
            return _add(arriving, _multiply(leaving, _constant_along(-diagonal, axis, x)))
        case _ if function in _REARRANGING:
            return _rearranged(x, concrete)
        case _ if function in _INCREASING:
            return AbstractValue(
                concrete(x.low), concrete(x.high), concrete(x.samples), x.rises, x.falls
            )
        case "assemble":  # Of values that are known before the run, and so read no rows.
            return AbstractValue(
                *(concrete(*parts) for parts in [*zip(*operands, strict=True)][:3])
            )
    # Any other function is bounded only where its operands are exact, and may go either way.
    known = reduce(np.logical_and, [each.low == each.high for each in operands])
    value = np.where(known, concrete(*(each.low for each in operands)), np.nan)
    reads = _union(*(each.reads for each in operands))
    return AbstractValue(value, value, concrete(*(each.samples for each in operands)), reads, reads)


def _possible_positions(index: AbstractValue, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the positions below `count` that an index may have, and weights to mix choices by.

    This serves a choice among `count` alternatives, such as a value for each scenario. The weights
    are by (position, sample), and are arbitrary but positive. They depend on the index alone, so
    two choices among equal values by the same index have equal samples.
    """
    first, last = (int(np.clip(np.round(end.item()), 0, count - 1)) for end in index[:2])
    positions = np.arange(first, last + 1)
    return positions, 1.5 + np.sin((1 + positions[:, None]) * (1 + index.samples))


def _normalised(x: AbstractValue) -> AbstractValue:
    """Return `x` with bounds of NaN made infinite, and its fields broadcast to one shape.

    Where `low` equals `high`, the samples are set to that value.
    """
    shape = (*np.broadcast_shapes(*(np.shape(part) for part in x))[:-1], 1)
    low = np.broadcast_to(np.where(np.isnan(x.low), -np.inf, x.low), shape)
    high = np.broadcast_to(np.where(np.isnan(x.high), np.inf, x.high), shape)
    sets = (np.broadcast_to(rows, shape) if rows.ndim else rows for rows in (x.rises, x.falls))
    return AbstractValue(low, high, np.where(low == high, low, x.samples), *sets)


def _union(*sets: RowSets) -> RowSets:
    """Return the union of sets of rows, entry by entry."""
    present = [rows for rows in sets if rows.ndim]
    return reduce(np.bitwise_or, present) if present else _NO_ROWS


def _where_marked(mask: np.ndarray, rows: RowSets) -> RowSets:
    """Return the sets of rows where `mask` holds, and empty sets elsewhere."""
    return np.where(mask, rows, _NO_ROWS) if rows.ndim and mask.any() else _NO_ROWS


def _chain_rule(x: AbstractValue, derivative: AbstractValue) -> tuple[RowSets, RowSets]:
    """Return the rows that f(x) rises with and those that it falls with, given the sign of f'."""
    if not (x.rises.ndim or x.falls.ndim):
        return _NO_ROWS, _NO_ROWS
    down = ~derivative.is_zero & (
        (derivative.high <= 0) | (derivative.low < 0) & (derivative.samples[..., :1] < 0)
    )
    up = ~derivative.is_zero & ~down
    return (
        _union(_where_marked(up, x.rises), _where_marked(down, x.falls)),
        _union(_where_marked(up, x.falls), _where_marked(down, x.rises)),
    )


def _negative(x: AbstractValue) -> AbstractValue:
    """Return the abstract value of `-x`."""
    return AbstractValue(-x.high, -x.low, -x.samples, x.falls, x.rises)


def _add(x: AbstractValue, y: AbstractValue) -> AbstractValue:
    """Return the abstract value of `x + y`."""
    rows = _union(x.rises, y.rises), _union(x.falls, y.falls)
    return AbstractValue(x.low + y.low, x.high + y.high, x.samples + y.samples, *rows)


def _multiply(x: AbstractValue, y: AbstractValue) -> AbstractValue:
    """Return the abstract value of `x * y`, in whose bounds 0 times infinity is 0."""
    corners = [np.where((a == 0) | (b == 0), 0, a * b) for a in x[:2] for b in y[:2]]
    rises, falls = map(_union, _chain_rule(x, y), _chain_rule(y, x))
    bounds = reduce(np.minimum, corners), reduce(np.maximum, corners)
    return _normalised(AbstractValue(*bounds, x.samples * y.samples, rises, falls))


def _power(x: AbstractValue, exponent: AbstractValue) -> AbstractValue:
    """Return the abstract value of `x**exponent`, unbounded if `x` varies and may be negative."""
    corners = [(a + 0.0) ** b for a in x[:2] for b in exponent[:2]]  # Adding 0 turns -0 into 0.
    monotone = (x.low >= 0) | (x.low == x.high) & (exponent.low == exponent.high)
    bounds = (np.where(monotone, reduce(f, corners), np.nan) for f in (np.minimum, np.maximum))
    rises, falls = (_union(rows, exponent.reads) for rows in _chain_rule(x, exponent))
    return _normalised(
        AbstractValue(next(bounds), next(bounds), x.samples**exponent.samples, rises, falls)
    )


def _sum(x: AbstractValue, axis: int | tuple[int, ...]) -> AbstractValue:
    """Return the abstract value of the sum of `x` along `axis`."""
    x = _normalised(x)
    sets = (np.bitwise_or.reduce(r, axis, initial=0) if r.ndim else r for r in (x.rises, x.falls))
    return AbstractValue(x.low.sum(axis), x.high.sum(axis), x.samples.sum(axis), *sets)


def _exceeds(
    x: AbstractValue, y: AbstractValue, compare: Callable[..., np.ndarray]
) -> AbstractValue:
    """Return the condition `compare(x, y)`, which is `>` or `>=`, as 1 if true and 0 if false.

    An undecided condition has samples strictly between 0 and 1. The samples of `x > y` and of
    `x <= y` add up to 1, so that flows which are split by a condition still cancel.
    """
    low, high = (1.0 * compare(a, b) for a, b in ((x.low, y.high), (x.high, y.low)))
    gap = _add(x, _negative(y))
    share = 0.5 + 0.4 * np.nan_to_num(gap.samples / (abs(x.samples) + abs(y.samples)))
    return _normalised(
        AbstractValue(
            low,
            high,
            share,
            _where_marked(low < high, gap.rises),
            _where_marked(low < high, gap.falls),
        )
    )


def _not(x: AbstractValue) -> AbstractValue:
    """Return the opposite of a condition that is given as 1 or 0."""
    return _add(AbstractValue.exactly(1), _negative(x))


def _where(condition: AbstractValue, x: AbstractValue, y: AbstractValue) -> AbstractValue:
    """Return `x` where the condition holds and `y` where it does not; if undecided, both count."""
    on, off = condition.low > 0, condition.high == 0
    x, y = _multiply(x, AbstractValue.exactly(~off)), _multiply(y, AbstractValue.exactly(~on))
    rises, falls = _chain_rule(condition, _add(x, _negative(y)))
    return AbstractValue(
        np.where(on | off, x.low + y.low, np.minimum(x.low, y.low)),
        np.where(on | off, x.high + y.high, np.maximum(x.high, y.high)),
        condition.samples * x.samples + (1 - condition.samples) * y.samples,
        _union(x.rises, y.rises, rises),
        _union(x.falls, y.falls, falls),
    )


def _maximum(x: AbstractValue, y: AbstractValue) -> AbstractValue:
    """Return the abstract value of the larger of `x` and `y`."""
    first, second = (_exceeds(x, y, compare) for compare in (np.greater, np.greater_equal))
    # At a tie either may take over, so the rows of both count.
    either = _where(AbstractValue(first.low, second.high, first.samples), x, y)
    return _normalised(
        either._replace(low=np.maximum(x.low, y.low), high=np.maximum(x.high, y.high))
    )


def _constant_along(values: np.ndarray, axis: int, like: AbstractValue) -> AbstractValue:
    """Return constant `values` whose axes begin at `axis`, shaped to broadcast against `like`."""
    return AbstractValue.exactly(
        values.reshape(values.shape + (1,) * (like.low.ndim - axis - values.ndim))
    )


def _rearranged(x: AbstractValue, move: Callable[[np.ndarray], np.ndarray]) -> AbstractValue:
    """Return `x` with its entries moved, copied or dropped as `move` does to an array.

    `move` is applied to an array of the entries' positions, counted from 1. So where `move` pads
    with 0, the result is exactly zero.
    """
    x = _normalised(x)
    index = move(np.arange(1, x.low.size + 1).reshape(x.low.shape))[..., 0].astype(int)

    def gathered(part: np.ndarray) -> np.ndarray:
        """Return one field of `x` rearranged. `_NO_ROWS` has no axes, and stays as it is."""
        if not part.ndim:
            return part
        table = part.reshape(x.low.size, -1)
        return np.concatenate([np.zeros_like(table[:1]), table])[index]

    return AbstractValue(*map(gathered, x))
