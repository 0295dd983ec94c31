"""A column of dates is read in the one way that fits all of its cells."""

import datetime as dt
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from itertools import pairwise
from typing import Any

from epijax.errors import InputError
from epijax.readers.dates.numbered_periods import (
    Period,
    named_period,
    require_calendar_columns,
    require_known_period,
)
from epijax.readers.dates.spellings import Unit, parse_date, unit_of
from epijax.readers.sheets.cells import Month, cell_text, folded_text

_DAYS = ["day_first", "month_first", "year_first"]
_NUMBERED: dict[Period | None, list[str]] = {
    "week": ["iso_week", "mmwr_week"],
    "month": ["month"],
    "quarter": ["quarter"],
    "day": ["day_of_year"],
}
"""The readers of a year and a number, by the period that the heading names."""
_NOTES = {
    "iso_week": "ISO weeks, each dated by its Monday",
    "mmwr_week": "MMWR weeks, each dated by its Sunday",
    "quarter": "quarters of the calendar year, each dated by its first day",
    "day_of_year": "days of the year, with 1 January as day 1",
    "excel": "spreadsheet day numbers",
}


def looks_like_date(cell: Any, date_format: str | None = None) -> bool:
    forms = [date_format] if date_format else _forms([cell], None)
    return isinstance(cell, dt.date) or any(parse_date(form, cell) for form in forms)


def _forms(cells: Iterable[Any], named: Period | None) -> list[str]:
    """The readers to try on these cells, whose heading may have `named` a period."""
    first = folded_text(next(iter(cells)))
    if re.fullmatch(r"\d{4}\W*[qt][1-4]|[qt][1-4]\W+\d{4}", first):
        return ["quarter"]
    if re.fullmatch(r"\d{4}-\d{3}", first):
        return ["day_of_year"]
    # A cell like `2020-W03` says itself what it is, and so does `2020-03` under `day`.
    if named in _NUMBERED and re.fullmatch(r"\d+ \d+" if named == "day" else r"[-/. _\d]+", first):
        return _DAYS + _NUMBERED[named]
    return _DAYS + _NUMBERED["week"] + _NUMBERED["month"]


def read_dates(
    used: Mapping[Any, int],
    others: Collection[Any],
    headings: Sequence[str],
    date_format: str | None,
) -> tuple[dict[Any, dt.date], Unit | None, str]:
    """The first day of each `used` cell, what the cells name, and a note on how they were read.

    Both mappings give a cell's first row. The `others`, from rows left out, only settle doubts.
    """
    if not date_format and all(isinstance(cell, dt.date) for cell in used):
        date_format = "month" if all(isinstance(cell, Month) for cell in used) else "day_first"
    if not date_format:
        require_calendar_columns(headings)
    named = named_period(headings)
    forms = [date_format] if date_format else _forms(used, named)
    readings = {name: {cell: parse_date(name, cell) for cell in used} for name in forms}
    fitting = {name: dates for name, dates in readings.items() if all(dates.values())}
    if not fitting:
        nearest = max(readings.values(), key=lambda dates: sum(map(bool, dates.values())))
        cell = next(cell for cell, date in nearest.items() if date is None)
        raise InputError(
            f"row {used[cell]}: cannot read {cell_text(cell)[:60]!r} as a date"
            f"{' like the others' if any(nearest.values()) else ''}; correct it, or give its "
            'pattern, as in data.date_format = "%d/%m/%Y"'
        )
    if _disagree(fitting):
        scores = {name: sum(bool(parse_date(name, c)) for c in others) for name in fitting}
        fitting = {
            name: dates for name, dates in fitting.items() if scores[name] == max(scores.values())
        }
    fitting = _by_convention(
        fitting, cell_text(next(iter(used))), " ".join(headings).casefold(), named
    )
    if not date_format and (named == "other" or not _disagree(fitting)):
        first_row = next(iter(used.values()))
        require_known_period(
            unit_of(next(iter(fitting))) or "day", headings, [*used, *others], first_row
        )
    if cell := _disagree(fitting):
        options = " or ".join(f'"{name}" ({dates[cell]})' for name, dates in fitting.items())
        raise InputError(
            f"row {used[cell]}: {cell_text(cell)!r} is ambiguous; set data.date_format to {options}"
        )
    name, dates = next(iter(fitting.items()))
    order_mattered = not date_format and readings.get("day_first") != readings.get("month_first")
    note = name.replace("_", " ") if order_mattered else ""
    if unit := unit_of(name):
        note = f"{unit}s, each dated by its first day"
    return {cell: date for cell, date in dates.items() if date}, unit, _NOTES.get(name, note)


def _disagree(readings: Mapping[str, Mapping[Any, dt.date | None]]) -> Any:
    """A cell that the readings differ on, if there is one."""
    first, *rest = readings.values()
    if len(set(map(unit_of, readings))) > 1:
        return next(iter(first))
    return next((cell for cell in first if any(other[cell] != first[cell] for other in rest)), None)


def _by_convention(
    fitting: dict[str, Any], sample: str, heading: str, named: Period | None
) -> dict[str, Any]:
    """Leave out readings that fit the digits but that nobody means."""
    weeks = [name for name in fitting if name.endswith("_week")]
    if "day_first" in fitting and re.match(r"\d\d?\. ?\d\d?\.", sample):
        return {"day_first": fitting["day_first"]}
    if "month" in fitting and weeks and named != "week":
        monthly = named == "month" or re.fullmatch(r"\d{4}-\d\d", sample)
        return {"month": fitting["month"]} if monthly else fitting
    if len(weeks) == 2 and re.search(r"mmwr|cdc|epi.?week", heading):
        weeks = ["mmwr_week"]
    if weeks:

        def gaps(name: str) -> int:
            return sum((b - a).days != 7 for a, b in pairwise(sorted(set(fitting[name].values()))))

        return {(best := min(weeks, key=gaps)): fitting[best]}
    return fitting
