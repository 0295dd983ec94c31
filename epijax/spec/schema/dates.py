"""Dates in a spec, turned into times since its origin."""

import datetime as dt
from collections import defaultdict
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from typing import Any

from epijax.errors import InputError, about
from epijax.spec.schema.date_text import DateFinder, names_of_times

_TABLES = (
    *("model", "parameters", "constants", "initial", "define", "grid", "sample", "fuzzy"),
    *("schedule", "event", "scenarios", "time", "control", "objective", "observe", "free", "prior"),
)
_DEEPEST = 24
_LEAST_PACKED_DATE = 10_000_101  # As in 20200321.

Place = tuple[str, ...]
"""The keys that lead to a value, such as ("event", "lock", "at")."""


def as_date(value: Any) -> dt.date:
    if isinstance(value, str):
        with suppress(ValueError):
            return dt.date.fromisoformat(value.strip())
    if isinstance(value, dt.datetime) and value.time() == dt.time():
        return value.date()
    if type(value) is not dt.date:
        shown = repr(value) if isinstance(value, str) else value
        raise InputError(f"expected a date like 2020-03-01, not {shown}")
    return value


def undated(tables: Mapping[str, Any]) -> dict[str, Any]:
    """The tables with a number of days for each date, be it a value or within an expression.

    Raises `InputError` for text that looks like a date and cannot be read as one.
    """
    origin, time_names = origin_of(tables), _time_names(tables)

    def convert(value: Any, place: Place) -> Any:
        days = partial(_days_at, origin=origin, place=place)
        is_time = _holds_time(place) or _name_at(place) in time_names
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
    """The date of t = 0, from [time] or [data]. If both give one, they must agree."""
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


def _days_at(date: dt.date, origin: dt.date | None, place: Place) -> float:
    """Return the days from the origin to a date that stands at `place`, if a date may be there."""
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


def _holds_time(place: Place) -> bool:
    """Whether the value here is a moment, whatever the model. A length of time is none."""
    match place:
        case ("time", "stop") | ("schedule", _, "times"):
            return True
        case ("event", _, "at") | ("event", _, "at", "from" | "to"):
            return True
    return False


def _name_at(place: Place) -> str | None:
    """The name whose value, range or prior stands here, if any."""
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
    """The names that the spec uses as times, directly or through other names."""
    used: set[str] = set()
    terms: dict[str, set[str]] = defaultdict(set)

    def note(value: Any, place: Place) -> None:
        if isinstance(value, str):
            used.update(names_of_times(value, is_time=_holds_time(place)))
            if name := _name_at(place):
                terms[name] |= names_of_times(value, is_time=True)

    _map_values(tables, note)
    pending = list(used)
    while pending:
        further = terms[pending.pop()] - used
        used |= further
        pending += further
    return used


def _map_values(tables: Mapping[str, Any], function: Callable[[Any, Place], Any]) -> dict[str, Any]:
    """The tables, with `function` applied to each single value that may be or hold a date."""

    def visit(value: Any, place: Place, depth: int) -> Any:
        if type(value) is float or (type(value) is int and value < _LEAST_PACKED_DATE):
            return value  # An array may hold millions.
        if depth > _DEEPEST or _is_exempt(place):
            return value
        if isinstance(value, list | tuple):
            return [visit(entry, place, depth + 1) for entry in value]
        if not isinstance(value, Mapping):
            return function(value, place)
        if "file" in value and (depth or place == ("sample",)):
            return value  # A file has an origin of its own.
        return {key: visit(entry, (*place, str(key)), depth + 1) for key, entry in value.items()}

    return {
        name: visit(table, (name,), 0) if name in _TABLES and isinstance(table, Mapping) else table
        for name, table in tables.items()
    }


def _is_exempt(place: Place) -> bool:
    """Whether this place holds the origin itself, a path, a label or prose."""
    match place:
        case ("time", "origin") | ("sample", "from") | ("model", "words"):
            return True
        case ("parameters" | "constants", _, "scenario"):
            return True
    return False
