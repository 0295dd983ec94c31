"""The tables of a spec that change a run as it goes on: schedules, events and scenarios.

A *spec* is the user's TOML file. A *schedule* gives a parameter's values over time. An *event*
moves people or sets values, at given times or when a condition turns true. A *scenario* is a named
set of values that replace the spec's own. docs/interventions.md says what each key means.
"""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, StrictBool, model_validator

from epijax.errors import InputError
from epijax.spec.schema.base import (
    DOTTED,
    NameList,
    NumberOrExpression,
    Table,
    number_or_expression,
    validate_table,
)
from epijax.spec.schema.fit import DataTable
from epijax.spec.schema.strata import ValueEntry

# The limits that docs/interventions.md lists.
MAX_LISTED_TIMES = 10_000  # In one schedule or one event.
MAX_EVENTS = 100
MAX_SCENARIOS = 1_000

Between = Literal["constant", "linear"]


def _check_count(times: tuple[float | str, ...]) -> None:
    """Raise `InputError` for a list of times that is empty or too long."""
    if not 1 <= len(times) <= MAX_LISTED_TIMES:
        raise InputError(f"give from 1 to {MAX_LISTED_TIMES:,} times, not {len(times):,}")


class ListedSchedule(Table):
    """A schedule that is written out: `values[i]` holds from `times[i]`.

    Attributes:
        between: "linear" joins the values by straight lines. By default they are piecewise
            constant.
    """

    times: tuple[NumberOrExpression, ...]
    values: tuple[ValueEntry, ...]
    between: Between | None = None

    @model_validator(mode="after")
    def _check_lengths(self) -> Self:
        """Refuse a schedule that does not have one value for each time."""
        if len(self.times) != len(self.values):
            raise InputError(
                f"there are {len(self.times)} times but {len(self.values)} values; "
                "values[i] holds from times[i]"
            )
        _check_count(self.times)
        return self


class FileSchedule(DataTable):
    """A schedule whose values are a `column` of a file, such as a daily index of mobility.

    The base class has the keys that say how to read the file, which are those of a fit's [data].
    """

    column: str | None = None
    between: Between | None = None

    @model_validator(mode="after")
    def _check_column(self) -> Self:
        """Require `column` in the "long" layout, in which a file may have many series."""
        if self.column is None and self.layout == "long":
            raise InputError('say which column holds the values, as in column = "workplaces"')
        return self


def _as_schedule(value: Any) -> ListedSchedule | FileSchedule:
    """Return the table as a `FileSchedule` if it has `file`, or else as a `ListedSchedule`."""
    if isinstance(value, ListedSchedule | FileSchedule):
        return value
    in_file = isinstance(value, Mapping) and "file" in value
    return validate_table(FileSchedule, value) if in_file else validate_table(ListedSchedule, value)


class RepeatingTimes(Table):
    """An event's `at = { every = 7, from = 30, to = 100 }`, which means t = 30, 37, ..., 100.

    `first` is the spec's key `from`. Without `to`, the event repeats until the run ends.
    """

    every: NumberOrExpression
    first: Annotated[NumberOrExpression, Field(alias="from")] = 0.0
    to: NumberOrExpression | None = None


def _as_event_times(value: Any) -> RepeatingTimes | tuple[float | str, ...]:
    """Return an event's `at`: times that repeat, or a tuple of one or more times."""
    if isinstance(value, Mapping):
        return validate_table(RepeatingTimes, value)
    times = tuple(map(number_or_expression, value if isinstance(value, list | tuple) else [value]))
    _check_count(times)
    return times


class EventTable(Table):
    """[event.NAME]: a change that is made at an instant.

    Attributes:
        at: The times at which the event fires.
        when: In place of `at`, a condition such as "I > 100". The event fires when it turns true.
        once: Whether the event fires only the first time.
        move: Amounts of people, written like flows: "S -> V: 100".
        set: New values of parameters, constants or compartments.
    """

    at: (
        Annotated[RepeatingTimes | tuple[float | str, ...], BeforeValidator(_as_event_times)] | None
    ) = None
    when: str | None = None
    once: StrictBool = False
    move: NameList = ()
    set: dict[str, ValueEntry] = {}

    @model_validator(mode="after")
    def _check_trigger(self) -> Self:
        """Refuse an event unless it has just one of `at` and `when`."""
        if (self.at is None) == (self.when is None):
            raise InputError('give either at = [TIME, ...] or when = "CONDITION"')
        return self


ScheduleTable = Annotated[ListedSchedule | FileSchedule, BeforeValidator(_as_schedule)]
ScenarioTable = Annotated[dict[str, ValueEntry], DOTTED]
"""One scenario: the parameters, constants and initial values that it sets."""
