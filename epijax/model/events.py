"""Events: people moved and values set, at given times or when a condition turns true.

For example: "on day 30, move 1000 people from S to R", or "when I > 100, set beta to 0.1". An event
takes these forms on its way to a solver:

1. `EventTable` (in `spec`): as it is written in the *spec*, the user's TOML file.
2. `EventFormulas` (here): an `Action`, which says what it does, with formulas for its times.
3. `EventTemplate` (in `dynamics`): a pytree, with static formulas and the times as leaves.
4. `Timetable` (in `dynamics`): with arrays of the times of the runs that are solved together.

A run is one solve with one set of values. When an event takes place in a run, it *fires*. A
`Formula` is parsed arithmetic, and its *axes* are the strata, such as age, that its value has.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from operator import and_, or_
from typing import NamedTuple, Self

from epijax.errors import InputError
from epijax.expressions.expression import COMPARISONS, Expression, quote
from epijax.expressions.formula import Formula
from epijax.expressions.strata import Axes, Strata, Value, describe_axes
from epijax.model.flows import Transfer


class Comparison(NamedTuple):
    """One comparison of a condition: `high > low` if `strict`, and otherwise `high >= low`."""

    high: Formula
    low: Formula
    strict: bool


Logic = int | tuple[str, tuple["Logic", ...]]
"""A tree that combines comparisons into a condition. Its leaves are the comparisons' indices, so
`("and", (0, ("or", (1, 2))))` means "comparison 0 and (comparison 1 or comparison 2)". There is no
"not", so the condition can turn true only when a comparison does."""


def condition_holds(logic: Logic, tests: Sequence[Value]) -> Value:
    """Return a mask of where a condition is true. `tests[i]` is the mask of comparison i."""
    if isinstance(logic, int):
        return tests[logic]
    connective, parts = logic
    return reduce(
        and_ if connective == "and" else or_, [condition_holds(part, tests) for part in parts]
    )


@dataclass(frozen=True)
class Action:
    """What an event does, and on what condition. Its formulas read the state just before it fires.

    Attributes:
        name: The event's name.
        moves: The transfers of people between compartments. A move's `rate` is a number of people.
        sets: The parameters and compartments that the event assigns, each with its new value.
        once: Whether the event fires at most once in a run.
        comparisons: The comparisons in the event's condition.
        logic: How the comparisons are combined, or None if the event has times instead.
        moving_times: The event's times that can jump during a run, because they read a value that a
            schedule or another event changes. They are either further times beside
            `EventFormulas.times`, or the (first, interval, last) of a repeating event.
        condition_is_time: Whether the user gave a time that changes continuously, which was
            rewritten as the condition `t >= time`.
    """

    name: str
    moves: tuple[Transfer, ...]
    sets: tuple[tuple[str, Formula], ...]
    once: bool
    comparisons: tuple[Comparison, ...] = ()
    logic: Logic | None = None
    moving_times: tuple[Formula, ...] = ()
    condition_is_time: bool = False

    @property
    def changed(self) -> list[str]:
        """The names of the compartments and parameters that it changes."""
        moved = [name for move in self.moves for name in move.changed]
        return [*moved, *(name for name, _ in self.sets)]

    @property
    def compared(self) -> list[Formula]:
        """The sides of its comparisons: the high and then the low side of each."""
        return [side for test in self.comparisons for side in (test.high, test.low)]

    @property
    def formulas(self) -> list[Formula]:
        """All its formulas: the amounts, the new values, the sides and the moving times."""
        effects = [*(move.rate for move in self.moves), *(formula for _, formula in self.sets)]
        return [*effects, *self.compared, *self.moving_times]

    def with_formulas(self, change: Callable[[Formula], Formula]) -> Self:
        """Return a copy with `change` applied to each of its formulas."""
        return replace(
            self,
            moves=tuple(replace(move, rate=change(move.rate)) for move in self.moves),
            sets=tuple((name, change(formula)) for name, formula in self.sets),
            comparisons=tuple(
                Comparison(change(high), change(low), strict)
                for high, low, strict in self.comparisons
            ),
            moving_times=tuple(map(change, self.moving_times)),
        )


class EventFormulas(NamedTuple):
    """An action, and the times at which it fires. An event on a condition has no times.

    Attributes:
        times: The times that are known when a run starts. Any others are `action.moving_times`.
        repeats: Whether the times are (first, interval, last), as (0, 7, 70) is for a weekly event.
    """

    action: Action
    times: Sequence[Formula] = ()
    repeats: bool = False


def split_condition(
    expression: Expression, strata: Strata, known: Mapping[str, Axes]
) -> tuple[tuple[Comparison, ...], Logic]:
    """Take a condition apart into its comparisons, and the "and" and "or" that join them.

    `I > 100 and not t > 50` gives the comparisons `I > 100` and `50 >= t`, and the logic
    `("and", (0, 1))`. Each "not" is pushed down into the comparisons by De Morgan's laws.

    Args:
        known: The axes of each name that has strata.

    Raises:
        InputError: A side of a comparison has strata.
    """
    comparisons: list[Comparison] = []

    def side(part: Expression) -> Formula:
        """Return the formula of one side of a comparison, which must be a single number."""
        formula = Formula.from_expression(part, strata, known)
        if formula.axes:
            raise InputError(
                f"{quote(expression.text)} is {describe_axes(formula.axes)}, and an event fires "
                f"for a whole run; compare a sum, such as sum(I), or give each label an event of "
                "its own"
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
