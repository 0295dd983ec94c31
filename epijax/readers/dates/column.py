"""Reading a column of dates in the one format that fits all of its cells.

A *format* is a name such as "day_first" or "iso_week", or a `strptime` pattern; `spellings.py`
reads one cell in one format. A *reading* is the date of every cell under one format. Where several
readings fit, the rest of the file and then convention decide, or else the column is refused.

For example, `03/04/2020` fits both "day_first" and "month_first". A `13/04/2020` in another row
settles that the column is day-first, even if that row is otherwise not used. The user can always
give the format, as `date_format` in the *spec* (the TOML input).
"""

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

_DAY_FORMATS = ["day_first", "month_first", "year_first"]
_FORMATS_BY_PERIOD: dict[Period | None, list[str]] = {
    "week": ["iso_week", "mmwr_week"],
    "month": ["month"],
    "quarter": ["quarter"],
    "day": ["day_of_year"],
}
"""The formats to try for a cell like `2020-03`, by the period that the column's heading names."""
_NOTES = {
    "iso_week": "ISO weeks, each dated by its Monday",
    "mmwr_week": "MMWR weeks, each dated by its Sunday",
    "quarter": "quarters of the calendar year, each dated by its first day",
    "day_of_year": "days of the year, with 1 January as day 1",
    "excel": "spreadsheet day numbers",
}
"""What the user is told about dates in these formats."""


def looks_like_date(cell: Any, date_format: str | None = None) -> bool:
    """Return whether a cell is a date in `date_format`, or without one, in any usual format."""
    formats = [date_format] if date_format else _candidate_formats([cell], None)
    return isinstance(cell, dt.date) or any(parse_date(form, cell) for form in formats)


def _candidate_formats(cells: Iterable[Any], named: Period | None) -> list[str]:
    """Return the formats to try, judging by the first cell.

    `named` is the period that the column's heading names, such as "week", or None.
    """
    first = folded_text(next(iter(cells)))
    if re.fullmatch(r"\d{4}\W*[qt][1-4]|[qt][1-4]\W+\d{4}", first):  # `2020-q1`, `q1 2020`
        return ["quarter"]
    if re.fullmatch(r"\d{4}-\d{3}", first):  # `2020-060`
        return ["day_of_year"]
    # The heading decides only for bare numbers, not for a cell like `2020-W03`. A heading of "day"
    # decides only for `2020 60`, as joined from two columns, and not for `2020-03`.
    bare_numbers = r"\d+ \d+" if named == "day" else r"[-/. _\d]+"
    if named in _FORMATS_BY_PERIOD and re.fullmatch(bare_numbers, first):
        return _DAY_FORMATS + _FORMATS_BY_PERIOD[named]
    return _DAY_FORMATS + _FORMATS_BY_PERIOD["week"] + _FORMATS_BY_PERIOD["month"]


def _require_no_short_named_dates(used: Mapping[Any, int]) -> None:
    """Raise `InputError` for a cell like `20-Mar-17`, which every named format reads day first."""
    for cell, row in used.items():
        if re.fullmatch(r"\d\d\W*[^\W\d]{3,}\W*\d\d?", cell_text(cell)):
            raise InputError(
                f"row {row}: year_first is for dates in numbers, not {cell_text(cell)!r}; give "
                'data.date_format as a pattern, such as "%y-%b-%d"'
            )


def read_dates(
    used: Mapping[Any, int],
    others: Collection[Any],
    headings: Sequence[str],
    date_format: str | None,
) -> tuple[dict[Any, dt.date], Unit | None, str]:
    """Return the first day of each cell, the period that the cells name, and a note for the user.

    The period is None for single days. Raises `InputError` if no format fits, or if the formats
    that fit give different dates.

    Args:
        used: The distinct cells to read, each with the number of its first row.
        others: The time cells of the rows that were left out, which only help to settle doubts.
        headings: The headings of the columns of time, which may name a period such as "week".
        date_format: The spec's format, or None to infer it.
    """
    if not date_format and all(isinstance(cell, dt.date) for cell in used):
        date_format = "month" if all(isinstance(cell, Month) for cell in used) else "day_first"
    if not date_format:
        require_calendar_columns(headings)
    if date_format == "year_first":
        _require_no_short_named_dates(used)
    named = named_period(headings)
    formats = [date_format] if date_format else _candidate_formats(used, named)
    readings = {name: {cell: parse_date(name, cell) for cell in used} for name in formats}
    fitting = {name: dates for name, dates in readings.items() if all(dates.values())}
    if not fitting:
        nearest = max(readings.values(), key=lambda dates: sum(map(bool, dates.values())))
        cell = next(cell for cell, date in nearest.items() if date is None)
        raise InputError(
            f"row {used[cell]}: cannot read {cell_text(cell)[:60]!r} as a date"
            f"{' like the others' if any(nearest.values()) else ''}; correct it, or give its "
            'pattern, as in data.date_format = "%d/%m/%Y"'
        )
    # Keep the formats that can read the most cells of the rows that were left out.
    if _disputed_cell(fitting):
        scores = {name: sum(bool(parse_date(name, c)) for c in others) for name in fitting}
        fitting = {
            name: dates for name, dates in fitting.items() if scores[name] == max(scores.values())
        }
    fitting = _conventional_readings(
        fitting, cell_text(next(iter(used))), " ".join(headings).casefold(), named
    )
    if not date_format and (named == "other" or not _disputed_cell(fitting)):
        first_row = next(iter(used.values()))
        require_known_period(
            unit_of(next(iter(fitting))) or "day", headings, [*used, *others], first_row
        )
    if cell := _disputed_cell(fitting):
        choices = " or ".join(f'"{name}" ({dates[cell]})' for name, dates in fitting.items())
        raise InputError(
            f"row {used[cell]}: {cell_text(cell)!r} is ambiguous; set data.date_format to {choices}"
        )
    name, dates = next(iter(fitting.items()))
    order_mattered = not date_format and readings.get("day_first") != readings.get("month_first")
    note = name.replace("_", " ") if order_mattered else ""
    if unit := unit_of(name):
        note = f"{unit}s, each dated by its first day"
    return {cell: date for cell, date in dates.items() if date}, unit, _NOTES.get(name, note)


def _disputed_cell(readings: Mapping[str, Mapping[Any, dt.date | None]]) -> Any:
    """Return a cell on whose date or period the readings disagree, or None if they all agree."""
    first, *rest = readings.values()
    if len(set(map(unit_of, readings))) > 1:
        return next(iter(first))
    return next((cell for cell in first if any(other[cell] != first[cell] for other in rest)), None)


def _conventional_readings(
    fitting: dict[str, Any], sample: str, heading: str, named: Period | None
) -> dict[str, Any]:
    """Return the `fitting` readings, narrowed down by how people usually write dates.

    `17.03.2020` is day-first, and `2020-03` is a month unless it is headed as a week. Weeks are
    MMWR weeks (the US CDC's, from Sunday) if the heading says so. Otherwise they are ISO or MMWR
    weeks, whichever leaves fewer gaps between the dates, and ISO weeks in a tie.

    Args:
        fitting: The date of each cell, by format.
        sample: The text of one cell.
        heading: The headings of the columns of time, in lower case.
        named: The period that those headings name, if any.
    """
    weeks = [name for name in fitting if name.endswith("_week")]
    if "day_first" in fitting and re.match(r"\d\d?\. ?\d\d?\.", sample):
        return {"day_first": fitting["day_first"]}
    if "month" in fitting and weeks and named != "week":
        monthly = named == "month" or re.fullmatch(r"\d{4}-\d\d", sample)
        return {"month": fitting["month"]} if monthly else fitting
    if len(weeks) == 2 and re.search(r"mmwr|cdc|epi.?week", heading):
        weeks = ["mmwr_week"]
    if weeks:

        def gap_count(name: str) -> int:
            """Return how often successive dates in this format are not a week apart."""
            return sum((b - a).days != 7 for a, b in pairwise(sorted(set(fitting[name].values()))))

        best = min(weeks, key=gap_count)
        return {best: fitting[best]}
    return fitting
