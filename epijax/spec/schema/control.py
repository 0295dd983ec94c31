"""The tables of a control job. docs/control.md says what each key means."""

from typing import Annotated, Self

from pydantic import AfterValidator, Field, StrictBool, model_validator

from epijax.errors import InputError
from epijax.spec.schema.base import Bounds, Names, Number, Table, Text, whole
from epijax.spec.schema.inequality import Inequality
from epijax.spec.schema.optimiser import OptimiserKeys

MAX_CONTROLS = 50
MAX_LIMITS = 50


def _limits(texts: tuple[str, ...]) -> tuple[str, ...] | None:
    if len(texts) > MAX_LIMITS:
        raise InputError(f"there are {len(texts):,} limits; the most is {MAX_LIMITS}")
    for text in texts:
        Inequality.parse(text)
    return texts or None


Limits = Annotated[Names, AfterValidator(_limits)]


class ControlTable(Table):
    bounds: Bounds
    budget: Text | None = None
    constant: StrictBool = False
    by: Names | None = None


class ObjectiveTable(OptimiserKeys):
    running: Text | None = None
    terminal: Text | None = None
    subject_to: Limits | None = None
    at_end: Limits | None = Field(None, alias="finally")
    tolerance: Annotated[Number, Field(gt=0, lt=1)] | None = None
    iterations: Annotated[int, whole(1, 10**6)] = 1000

    @property
    def limits(self) -> dict[tuple[str, int], str]:
        """By their key and their place in its list."""
        lists = {"subject_to": self.subject_to or (), "finally": self.at_end or ()}
        return {(key, i): text for key, own in lists.items() for i, text in enumerate(own)}

    @model_validator(mode="after")
    def _not_empty(self) -> Self:
        if self.running is None and self.terminal is None:
            raise InputError("give running, terminal or both")
        return self
