"""Events: people moved and values set, at given times or when a condition turns true."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import NamedTuple, Self

from epijax.errors import InputError
from epijax.expressions.expression import COMPARISONS, Expression, quote
from epijax.expressions.formula import Formula
from epijax.expressions.strata import Axes, Strata, Value, in_words
from epijax.model.flows import Transfer


class Comparison(NamedTuple):
    """One comparison of a condition: `high` is above `low`, or unless `strict`, equal to it."""

    high: Formula
    low: Formula
    strict: bool


Logic = int | tuple[str, tuple["Logic", ...]]
"""The position of a `Comparison`, or "and" or "or" of several. With no "not", it can turn true only
when a test does."""


def holds(logic: Logic, tests: Sequence[Value]) -> Value:
    if isinstance(logic, int):
        return tests[logic]
    parts = [holds(part, tests) for part in logic[1]]
    return reduce(lambda a, b: a & b if logic[0] == "and" else a | b, parts)


@dataclass(frozen=True)
class Action:
    """What an event does, all of it computed from the state just before; and on what condition.

    Attributes:
        moving_times: Those of its times that change in steps as the model runs. They are listed
            beside any fixed ones, or are the first, the interval and the last of a series.
        condition_is_time: Whether the condition stands for a time that moves continuously.
    """

    name: str
    moves: tuple[Transfer, ...]
    sets: tuple[tuple[str, Formula], ...]
    once: bool
    tests: tuple[Comparison, ...] = ()
    logic: Logic | None = None
    moving_times: tuple[Formula, ...] = ()
    condition_is_time: bool = False

    @property
    def changed(self) -> list[str]:
        moved = [name for move in self.moves for name in move.changed]
        return [*moved, *(name for name, _ in self.sets)]

    @property
    def compared(self) -> list[Formula]:
        return [side for test in self.tests for side in test[:2]]

    @property
    def formulas(self) -> list[Formula]:
        effects = [*(move.rate for move in self.moves), *(formula for _, formula in self.sets)]
        return [*effects, *self.compared, *self.moving_times]

    def with_formulas(self, change: Callable[[Formula], Formula]) -> Self:
        return replace(
            self,
            moves=tuple(replace(move, rate=change(move.rate)) for move in self.moves),
            sets=tuple((name, change(formula)) for name, formula in self.sets),
            tests=tuple(
                Comparison(change(high), change(low), strict) for high, low, strict in self.tests
            ),
            moving_times=tuple(map(change, self.moving_times)),
        )


class Event(NamedTuple):
    """`times` are listed; or if it `repeats`, they are the first, the interval and the last.

    They are fixed for a run. The action has those that change.
    """

    action: Action
    times: Sequence[Formula] = ()
    repeats: bool = False


def condition_of(
    expression: Expression, strata: Strata, known: Mapping[str, Axes]
) -> tuple[tuple[Comparison, ...], Logic]:
    """Take a condition apart into its comparisons, and the "and" and "or" that join them.

    Each "not" is pushed down into the comparisons by De Morgan's laws.

    Args:
        known: The axes of the names that have any.

    Raises:
        InputError: A side of a comparison has strata.
    """
    comparisons: list[Comparison] = []

    def side(part: Expression) -> Formula:
        formula = Formula.of(part, strata, known)
        if formula.axes:
            raise InputError(
                f"{quote(expression.text)} is {in_words(formula.axes)}, and an event fires for a "
                "whole run; compare a sum, such as sum(I), or give each label an event of its own"
            )
        return formula

    def logic_of(part: Expression, negated: bool) -> Logic:
        """Return the logic of one part, and add its comparisons to the list."""
        function = part.outermost or ""
        if function == "logical_not":
            return logic_of(part.operands()[0], not negated)
        if function in ("logical_and", "logical_or"):
            connective = "and" if (function == "logical_and") != negated else "or"
            return connective, tuple(logic_of(operand, negated) for operand in part.operands())
        if function in COMPARISONS.values():
            left, right = map(side, part.operands())
            high, low = (right, left) if function.startswith("less") else (left, right)
            strict = not function.endswith("equal")
        else:  # A number is true unless it is 0.
            high, low, strict = side(part.then("abs")), Formula.constant(0), True
        comparisons.append(
            Comparison(low, high, not strict) if negated else Comparison(high, low, strict)
        )
        return len(comparisons) - 1

    logic = logic_of(expression, negated=False)
    return tuple(comparisons), logic
