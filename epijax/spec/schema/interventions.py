"""The tables of schedules and events. docs/interventions.md says what each key means."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, StrictBool, model_validator

from epijax.errors import InputError
from epijax.spec.schema.base import DOTTED, Names, Table, Text, formula, nested
from epijax.spec.schema.fit import DataTable
from epijax.spec.schema.strata import Given

MAX_EDGES = 10_000
MAX_EVENTS = 100
MAX_SCENARIOS = 1_000

Between = Literal["constant", "linear"]


def _check_count(times: tuple[float | str, ...]) -> None:
    if not 1 <= len(times) <= MAX_EDGES:
        raise InputError(f"give from 1 to {MAX_EDGES:,} times, not {len(times):,}")


class ListedSchedule(Table):
    times: tuple[Text, ...]
    values: tuple[Given, ...]
    between: Between | None = None

    @model_validator(mode="after")
    def _paired(self) -> Self:
        if len(self.times) != len(self.values):
            raise InputError(
                f"there are {len(self.times)} times but {len(self.values)} values; "
                "values[i] holds from times[i]"
            )
        _check_count(self.times)
        return self


class FileSchedule(DataTable):
    column: str | None = None
    between: Between | None = None

    @model_validator(mode="after")
    def _has_column(self) -> Self:
        if self.column is None and self.layout == "long":
            raise InputError('say which column holds the values, as in column = "workplaces"')
        return self


def _schedule(value: Any) -> ListedSchedule | FileSchedule:
    if isinstance(value, ListedSchedule | FileSchedule):
        return value
    in_file = isinstance(value, Mapping) and "file" in value
    return nested(FileSchedule, value) if in_file else nested(ListedSchedule, value)


class Repeats(Table):
    every: Text
    first: Annotated[Text, Field(alias="from")] = 0.0
    to: Text | None = None


def _at(value: Any) -> Repeats | tuple[float | str, ...]:
    if isinstance(value, Mapping):
        return nested(Repeats, value)
    times = tuple(map(formula, value if isinstance(value, list | tuple) else [value]))
    _check_count(times)
    return times


class EventTable(Table):
    at: Annotated[Repeats | tuple[float | str, ...], BeforeValidator(_at)] | None = None
    when: str | None = None
    once: StrictBool = False
    move: Names = ()
    set: dict[str, Given] = {}

    @model_validator(mode="after")
    def _one_trigger(self) -> Self:
        if (self.at is None) == (self.when is None):
            raise InputError('give either at = [TIME, ...] or when = "CONDITION"')
        return self


Schedule = Annotated[ListedSchedule | FileSchedule, BeforeValidator(_schedule)]
Variant = Annotated[dict[str, Given], DOTTED]
