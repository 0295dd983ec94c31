"""The tables [control] and [objective] of a spec. docs/control.md says what each key means.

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
    """One entry of [control]: a value that the optimiser chooses, over time unless `constant`."""

    bounds: Bounds
    budget: NumberOrExpression | None = None
    constant: StrictBool = False
    by: NameList | None = None


class ObjectiveTable(OptimiserKeys):
    """[objective]: the cost to minimise, the limits to keep, and when the search may stop."""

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
        if self.running is None and self.terminal is None:
            raise InputError("give running, terminal or both")
        return self
