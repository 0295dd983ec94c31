"""What a formula says of its value in every run and state: its bounds, and the rows it reads.

A formula is evaluated on `Term`s in place of numbers (abstract interpretation). A product with a
value that is certainly zero reads nothing, so a contact matrix's zeros separate its groups. A
switch that some run or state may throw counts as thrown both ways.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from epijax.expressions.expression import Operation
from epijax.expressions.formula import Formula
from epijax.expressions.operations import OPERATIONS
from epijax.expressions.strata import Value

RowSets = np.ndarray
"""For each entry a set of rows of the state, as the bits of a Python integer."""

_NO_ROWS: RowSets = np.zeros((), object)
_REARRANGING = ("take", "expand_dims", "swapaxes", "spread", "place")
_INCREASING = ("exp", "tanh", "floor", "log", "sqrt")


class Term(NamedTuple):
    """A quantity, laid out by its strata as any other.

    Attributes:
        low: With `high`, bounds that hold in every run and state.
        samples: Values at random states and runs, along the last axis, with each undecided switch
            partly on. Terms whose samples cancel do so everywhere.
        rises: The rows whose growth raises the value; `falls` has those that lower it. Together
            they hold all that it reads. Which of the two holds a row goes by the first sample.
    """

    low: np.ndarray
    high: np.ndarray
    samples: np.ndarray
    rises: RowSets = _NO_ROWS
    falls: RowSets = _NO_ROWS

    @classmethod
    def exactly(cls, value: Value) -> "Term":
        array = np.atleast_1d(np.asarray(value, float))
        return cls(array, array, array)

    @property
    def is_zero(self) -> np.ndarray:
        return (self.low == 0) & (self.high == 0)

    @property
    def reads(self) -> RowSets:
        return _union(self.rises, self.falls)


def evaluate(formula: Formula, scope: Mapping[str, Term]) -> Term:
    stack: list[Term] = []
    with np.errstate(all="ignore"):
        for item in formula.program:
            if isinstance(item, Operation):
                operands = [stack.pop() for _ in range(item.arity)][::-1]
                stack.append(_tidied(_apply(item, operands)))
            else:
                stack.append(scope[item] if isinstance(item, str) else Term.exactly(item))
    return stack[0]


def any_of(choices: Sequence[Term], weights: np.ndarray) -> Term:
    """A term that may be any of the `choices`, whose samples are mixed by positive `weights`."""
    mixed = sum(w * choice.samples for w, choice in zip(weights, choices, strict=True))
    low, high, _, rises, falls = zip(*choices, strict=True)
    bounds = reduce(np.minimum, low), reduce(np.maximum, high)
    return _tidied(Term(*bounds, mixed / weights.sum(axis=0), _union(*rises), _union(*falls)))


def _apply(operation: Operation, operands: list[Term]) -> Term:
    function, _, fixed = operation
    x, last = operands[0], operands[-1]

    def plain(*values: Value) -> Value:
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
            return _multiply(x, _power(last, Term.exactly(-1)))
        case "power":
            return _power(x, last)
        case "whole_power":
            return _power(x, Term.exactly(fixed[0]))
        case "sum":
            return _sum(x, fixed[0])
        case "matmul":
            return _sum(_multiply(x, last), fixed[0])
        case "greater" | "greater_equal":
            return _exceeds(x, last, plain)
        case "less" | "less_equal":
            return _exceeds(last, x, lambda a, b: plain(b, a))
        case "to_condition":
            return _exceeds(_power(x, Term.exactly(2)), Term.exactly(0), np.greater)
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
            positions, weights = _pointed_to(x, len(operands) - 1)
            return any_of([operands[1 + own] for own in positions], weights)
        case "look_up":
            positions, weights = _pointed_to(last, len(x.low))
            rows = x.low[positions]
            mixed = np.moveaxis(rows[..., 0], 0, -1) @ (weights / weights.sum(axis=0))
            return Term(rows.min(axis=0), rows.max(axis=0), mixed)
        case "inverse":  # The value of a parameter that gives an R0.
            return _multiply(last, Term(np.zeros(1), np.full(1, np.inf), np.full(1, 0.1)))
        case "advance":
            axis, size = fixed[0], x.low.shape[fixed[0]]
            leaving = _multiply(x, _mask(np.arange(size) < size - 1, axis, x))
            return _add(_rearranged(leaving, lambda i: np.roll(i, 1, axis)), _negative(leaving))
        case "generator":
            axis, diagonal = fixed[0], np.eye(x.low.shape[fixed[0]])
            moving = _tidied(_multiply(x, _mask(1 - diagonal, axis, x)))
            leaving = _rearranged(_sum(moving, axis + 1), lambda i: np.expand_dims(i, axis + 1))
            arriving = _rearranged(moving, lambda i: i.swapaxes(axis, axis + 1))
            return _add(arriving, _multiply(leaving, _mask(-diagonal, axis, x)))
        case _ if function in _REARRANGING:
            return _rearranged(x, plain)
        case _ if function in _INCREASING:
            return Term(plain(x.low), plain(x.high), plain(x.samples), x.rises, x.falls)
        case "assemble":  # Of values that are known before the run, and so read no rows.
            return Term(*(plain(*parts) for parts in [*zip(*operands, strict=True)][:3]))
    known = reduce(np.logical_and, [own.low == own.high for own in operands])
    value = np.where(known, plain(*(own.low for own in operands)), np.nan)
    reads = _union(*(own.reads for own in operands))
    return Term(value, value, plain(*(own.samples for own in operands)), reads, reads)


def _pointed_to(index: Term, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The positions among `count` that an index may have, and weights by (position, sample).

    The weights depend on the index alone, so that choices which are equal have equal samples.
    """
    first, last = (int(np.clip(np.round(end.item()), 0, count - 1)) for end in index[:2])
    positions = np.arange(first, last + 1)
    return positions, 1.5 + np.sin((1 + positions[:, None]) * (1 + index.samples))


def _tidied(x: Term) -> Term:
    """With bounds that are NaN opened, and every part of the full shape."""
    shape = (*np.broadcast_shapes(*(np.shape(part) for part in x))[:-1], 1)
    low = np.broadcast_to(np.where(np.isnan(x.low), -np.inf, x.low), shape)
    high = np.broadcast_to(np.where(np.isnan(x.high), np.inf, x.high), shape)
    sets = (np.broadcast_to(rows, shape) if rows.ndim else rows for rows in (x.rises, x.falls))
    return Term(low, high, np.where(low == high, low, x.samples), *sets)


def _union(*sets: RowSets) -> RowSets:
    present = [rows for rows in sets if rows.ndim]
    return reduce(np.bitwise_or, present) if present else _NO_ROWS


def _only(mask: np.ndarray, rows: RowSets) -> RowSets:
    return np.where(mask, rows, _NO_ROWS) if rows.ndim and mask.any() else _NO_ROWS


def _chained(x: Term, slope: Term) -> tuple[RowSets, RowSets]:
    """What a function of `x` with this derivative rises and falls with."""
    if not (x.rises.ndim or x.falls.ndim):
        return _NO_ROWS, _NO_ROWS
    down = ~slope.is_zero & ((slope.high <= 0) | (slope.low < 0) & (slope.samples[..., :1] < 0))
    up = ~slope.is_zero & ~down
    return (
        _union(_only(up, x.rises), _only(down, x.falls)),
        _union(_only(up, x.falls), _only(down, x.rises)),
    )


def _negative(x: Term) -> Term:
    return Term(-x.high, -x.low, -x.samples, x.falls, x.rises)


def _add(x: Term, y: Term) -> Term:
    rows = _union(x.rises, y.rises), _union(x.falls, y.falls)
    return Term(x.low + y.low, x.high + y.high, x.samples + y.samples, *rows)


def _multiply(x: Term, y: Term) -> Term:
    corners = [np.where((a == 0) | (b == 0), 0, a * b) for a in x[:2] for b in y[:2]]
    rises, falls = map(_union, _chained(x, y), _chained(y, x))
    bounds = reduce(np.minimum, corners), reduce(np.maximum, corners)
    return _tidied(Term(*bounds, x.samples * y.samples, rises, falls))


def _power(x: Term, exponent: Term) -> Term:
    corners = [(a + 0.0) ** b for a in x[:2] for b in exponent[:2]]  # Adding 0 turns -0 into 0.
    monotone = (x.low >= 0) | (x.low == x.high) & (exponent.low == exponent.high)
    bounds = (np.where(monotone, reduce(f, corners), np.nan) for f in (np.minimum, np.maximum))
    rises, falls = (_union(rows, exponent.reads) for rows in _chained(x, exponent))
    return _tidied(Term(next(bounds), next(bounds), x.samples**exponent.samples, rises, falls))


def _sum(x: Term, axis: int | tuple[int, ...]) -> Term:
    x = _tidied(x)
    sets = (np.bitwise_or.reduce(r, axis, initial=0) if r.ndim else r for r in (x.rises, x.falls))
    return Term(x.low.sum(axis), x.high.sum(axis), x.samples.sum(axis), *sets)


def _exceeds(x: Term, y: Term, compare: Callable[..., np.ndarray]) -> Term:
    """A condition, as 1 where it holds. The samples of it and of its opposite add up to 1."""
    low, high = (1.0 * compare(a, b) for a, b in ((x.low, y.high), (x.high, y.low)))
    gap = _add(x, _negative(y))
    share = 0.5 + 0.4 * np.nan_to_num(gap.samples / (abs(x.samples) + abs(y.samples)))
    return _tidied(
        Term(low, high, share, _only(low < high, gap.rises), _only(low < high, gap.falls))
    )


def _not(x: Term) -> Term:
    return _add(Term.exactly(1), _negative(x))


def _where(condition: Term, x: Term, y: Term) -> Term:
    """The branch that is taken, and where that is undecided, both."""
    on, off = condition.low > 0, condition.high == 0
    x, y = _multiply(x, Term.exactly(~off)), _multiply(y, Term.exactly(~on))
    rises, falls = _chained(condition, _add(x, _negative(y)))
    return Term(
        np.where(on | off, x.low + y.low, np.minimum(x.low, y.low)),
        np.where(on | off, x.high + y.high, np.maximum(x.high, y.high)),
        condition.samples * x.samples + (1 - condition.samples) * y.samples,
        _union(x.rises, y.rises, rises),
        _union(x.falls, y.falls, falls),
    )


def _maximum(x: Term, y: Term) -> Term:
    first, second = (_exceeds(x, y, compare) for compare in (np.greater, np.greater_equal))
    # At a tie either may take over, so the rows of both count.
    either = _where(Term(first.low, second.high, first.samples), x, y)
    return _tidied(either._replace(low=np.maximum(x.low, y.low), high=np.maximum(x.high, y.high)))


def _mask(values: np.ndarray, axis: int, like: Term) -> Term:
    return Term.exactly(values.reshape(values.shape + (1,) * (like.low.ndim - axis - values.ndim)))


def _rearranged(x: Term, move: Callable[[np.ndarray], np.ndarray]) -> Term:
    """`x` with its entries moved as `move` moves their numbers, from 1. A 0 stands for a zero."""
    x = _tidied(x)
    index = move(np.arange(1, x.low.size + 1).reshape(x.low.shape))[..., 0].astype(int)

    def gathered(part: np.ndarray) -> np.ndarray:
        if not part.ndim:
            return part
        table = part.reshape(x.low.size, -1)
        return np.concatenate([np.zeros_like(table[:1]), table])[index]

    return Term(*map(gathered, x))
