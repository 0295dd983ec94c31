"""The tables [control] and [objective] of a spec. docs/control.md says what each key means.

A *spec* is the user's TOML file. These two tables state an optimal control problem, such as: choose
a vaccination rate u(t) in [0, 0.5] to minimise the integral of `I + u**2`, while `I <= capacity`. A
*limit* is such an inequality constraint.

Only the form of each value is checked here. Names are resolved against the model later.
"""

from typing import Annotated, Self

from pydantic import AfterValidator, Field, StrictBool, model_validator

from epijax.errors import InputError
from epijax.spec.schema.base import (
    Bounds,
    NameList,
    Number,
    NumberOrExpression,
    Table,
    whole_number,
)
from epijax.spec.schema.inequality import Inequality
from epijax.spec.schema.optimiser import OptimiserKeys

MAX_CONTROLS = 50
MAX_LIMITS = 50


def _checked_limits(texts: tuple[str, ...]) -> tuple[str, ...] | None:
    """Return the inequalities if each can be parsed, or None for an empty list."""
    if len(texts) > MAX_LIMITS:
        raise InputError(f"there are {len(texts):,} limits; the most is {MAX_LIMITS}")
    for text in texts:
        Inequality.parse(text)
    return texts or None


Limits = Annotated[NameList, AfterValidator(_checked_limits)]


class ControlTable(Table):
    """One entry of [control]: a value that the optimiser chooses, over time unless `constant`.

    Attributes:
        bounds: The least and the greatest value of the control.
        budget: An upper bound on the control's integral over time, summed over any groups.
        constant: Whether the control is one number for all times.
        by: Strata, such as "age". The control then has a value for each of their groups.
    """

    bounds: Bounds
    budget: NumberOrExpression | None = None
    constant: StrictBool = False
    by: NameList | None = None


class ObjectiveTable(OptimiserKeys):
    """[objective]: the cost to minimise, the constraints, and when the optimiser may stop.

    The base class adds the keys `optimiser` and `learning_rate`.

    Attributes:
        running: The cost per unit of time, which is integrated.
        terminal: The cost at the final time.
        subject_to: Limits that must hold at all times, such as "I <= capacity".
        at_end: Limits that must hold at the final time. In a spec the key is `finally`.
        tolerance: The optimality gap that counts as converged, and the violation that a limit is
            allowed.
        iterations: The optimiser's budget of steps from one starting guess.
    """

    running: NumberOrExpression | None = None
    terminal: NumberOrExpression | None = None
    subject_to: Limits | None = None
    at_end: Limits | None = Field(None, alias="finally")
    tolerance: Annotated[Number, Field(gt=0, lt=1)] | None = None
    iterations: Annotated[int, whole_number(1, 10**6)] = 1000

    @property
    def limits(self) -> dict[tuple[str, int], str]:
        """The text of each limit, by its key ("subject_to" or "finally") and its index there."""
        lists = {"subject_to": self.subject_to or (), "finally": self.at_end or ()}
        return {(key, i): text for key, texts in lists.items() for i, text in enumerate(texts)}

    @model_validator(mode="after")
    def _require_a_cost(self) -> Self:
        """Refuse an objective with nothing to minimise."""
        if self.running is None and self.terminal is None:
            raise InputError("give running, terminal or both")
        return self
