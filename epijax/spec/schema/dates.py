"""Turning the dates in a spec into days since its origin, before the spec is validated.

A *spec* is the user's TOML file, here as nested dicts. Its *origin* is the date of t = 0. With the
origin 2020-03-01, `at = 2020-03-21` becomes 20.0 and "t > 2020-03-21" becomes "t > (20)". A *place*
is the path of keys that leads to a value. Whether text like `1/7/24` is a date depends on whether a
time is expected there, which is decided here; `DateFinder` then reads the text.
"""

import datetime as dt
from collections import defaultdict
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from typing import Any

from epijax.errors import InputError, about
from epijax.spec.schema.date_text import DateFinder, names_of_times

_TABLES_WITH_DATES = (
    *("model", "parameters", "constants", "initial", "define", "grid", "sample", "fuzzy"),
    *("schedule", "event", "scenarios", "time", "control", "objective", "observe", "free", "prior"),
)
_MAX_NESTING = 24  # Levels of lists and tables. What lies deeper is left for validation to refuse.
_LEAST_EIGHT_DIGIT_DATE = 10_000_101  # A whole number from here up may be a date, like 20200321.

KeyPath = tuple[str, ...]
"""The keys that lead to a value, such as ("event", "lock", "at")."""


def as_date(value: Any) -> dt.date:
    """Return a date, ISO text or a datetime at midnight as a date; or raise `InputError`."""
    if isinstance(value, str):
        with suppress(ValueError):
            return dt.date.fromisoformat(value.strip())
    if isinstance(value, dt.datetime) and value.time() == dt.time():
        return value.date()
    if type(value) is not dt.date:
        shown = repr(value) if isinstance(value, str) else value
        raise InputError(f"expected a date like 2020-03-01, not {shown}")
    return value


def with_dates_as_days(tables: Mapping[str, Any]) -> dict[str, Any]:
    """Return the tables with days since the origin for each date, also within expressions.

    Raises:
        InputError: Some text looks like a date and cannot be read as one, or there is no origin.
    """
    origin, time_names = origin_of(tables), _time_names(tables)

    def convert(value: Any, place: KeyPath) -> Any:
        """Return one value of the spec with its dates as days."""
        days = partial(_days_at, origin=origin, place=place)
        is_time = _expects_time(place) or _name_at(place) in time_names
        if not (isinstance(value, dt.date | str) or (is_time and type(value) is int)):
            return value
        with about(".".join(place)):
            if isinstance(value, dt.date):
                return days(value)
            # A whole number is only checked, as it may be a date like 20200321.
            converted = DateFinder(origin, is_time).replace(str(value), days)
            return converted if isinstance(value, str) else value

    return _map_values(tables, convert)


def origin_of(tables: Mapping[str, Any]) -> dt.date | None:
    """Return the date of t = 0, from [time] or [data]. If both give one, they must agree."""
    found = {}
    for name in ("time", "data"):
        if isinstance(table := tables.get(name), Mapping) and table.get("origin") is not None:
            origin = table["origin"]
            if name == "data" and isinstance(origin, dt.datetime):
                origin = origin.date()  # The times of day in a case file are dropped too.
            if name == "time" or isinstance(origin, str | dt.date):
                with about(f"{name}.origin"):
                    found[name] = as_date(origin)
    if len(set(found.values())) > 1:
        raise InputError(
            f"time.origin is {found['time']} but data.origin is {found['data']}; give one"
        )
    return next(iter(found.values()), None)


def _days_at(date: dt.date, origin: dt.date | None, place: KeyPath) -> float:
    """Return the days from the origin to a date. A date under [initial] raises `InputError`."""
    if place[0] == "initial":
        day = date.date() if isinstance(date, dt.datetime) else date
        raise InputError(
            f"{day} is a date, and an initial value is an amount; if it is arithmetic, "
            "put spaces between its parts"
        )
    return days_since(origin, date)


def days_since(origin: dt.date | None, date: dt.date) -> float:
    """Return the days from the origin to a date, with any time of day as a fraction.

    Raises:
        InputError: There is no origin.
    """
    moment = date if isinstance(date, dt.datetime) else dt.datetime.combine(date, dt.time())
    if origin is None:
        raise InputError(
            f"{moment.date()} is a date, so say which date t = 0 is, as in [time] "
            f"origin = {moment.date().replace(day=1)}"
        )
    start = dt.datetime.combine(origin, dt.time())
    return (moment.replace(tzinfo=None) - start) / dt.timedelta(days=1)


def _expects_time(place: KeyPath) -> bool:
    """Return whether this place always has a point in time, as an event's `at` has."""
    match place:
        case ("time", "stop") | ("schedule", _, "times"):
            return True
        case ("event", _, "at") | ("event", _, "at", "from" | "to"):
            return True
    return False


def _name_at(place: KeyPath) -> str | None:
    """Return the name whose value, range or prior is at this place: "beta" for `grid.beta`."""
    match place:
        case ("parameters" | "constants" | "define" | "grid" | "fuzzy", name, *_):
            return name
        case ("free" | "prior", name, *_) | ("control", name, "bounds"):
            return name
        case ("sample", "ranges", name, *_) | ("scenarios", _, name, *_):
            return name
        case ("event", _, "set", name, *_) | ("schedule", name, "values", *_):
            return name
    return None


def _time_names(tables: Mapping[str, Any]) -> set[str]:
    """Return the names that the spec uses as times, directly or through other names.

    With `at = "onset"` and `onset = "first + lag"`, all three names are times.
    """
    used: set[str] = set()
    terms_of: dict[str, set[str]] = defaultdict(set)

    def collect(value: Any, place: KeyPath) -> None:
        """Note the names that one expression uses as times, and the names that it adds up."""
        if isinstance(value, str):
            used.update(names_of_times(value, is_time=_expects_time(place)))
            if name := _name_at(place):
                terms_of[name] |= names_of_times(value, is_time=True)

    _map_values(tables, collect)
    pending = list(used)
    while pending:
        further = terms_of[pending.pop()] - used
        used |= further
        pending += further
    return used


def _map_values(
    tables: Mapping[str, Any], function: Callable[[Any, KeyPath], Any]
) -> dict[str, Any]:
    """Return a copy of the tables with `function(value, place)` in place of each single value.

    Values that cannot be or contain a date, such as floats and paths, are left as they are.
    """

    def visit(value: Any, place: KeyPath, depth: int) -> Any:
        """Return a list, a table or a single value with the function applied throughout."""
        if type(value) is float or (type(value) is int and value < _LEAST_EIGHT_DIGIT_DATE):
            return value  # Checked first, since an array may have millions of numbers.
        if depth > _MAX_NESTING or _is_exempt(place):
            return value
        if isinstance(value, list | tuple):
            return [visit(entry, place, depth + 1) for entry in value]
        if not isinstance(value, Mapping):
            return function(value, place)
        if "file" in value and (depth or place == ("sample",)):
            return value  # A file's options, such as its own `origin`, are for the file's reader.
        return {key: visit(entry, (*place, str(key)), depth + 1) for key, entry in value.items()}

    return {
        name: visit(table, (name,), 0)
        if name in _TABLES_WITH_DATES and isinstance(table, Mapping)
        else table
        for name, table in tables.items()
    }


def _is_exempt(place: KeyPath) -> bool:
    """Return whether the value at this place must not be searched for dates.

    Such values are the origin itself, a path, descriptions, a scenario's name and an optimiser.
    """
    match place:
        case ("time", "origin") | ("sample", "from") | ("model", "words"):
            return True
        case ("parameters" | "constants", _, "scenario") | ("objective", "optimiser"):
            return True
    return False
