"""From the time cells of a case file to dates or numbers, and from those to the model's time.

A *moment* is a time as the file gives it: a date, or a number. Model time is the number of days, or
of the file's units, since the *origin*, which is the moment of t = 0. With the origin 2020-03-01,
the cell `17/03/2020` is the moment 2020-03-17 and the model time 16.

A *case file* is a table of observed time series, and a *record* is one of its times with the cells
observed then. `options` are the `[data]` keys of the user's *spec* (the TOML input). A spreadsheet
stores a date as a *day number*, such as 43907 for 2020-03-17.
"""

import datetime as dt
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from epijax.errors import InputError
from epijax.readers.cases.records import Records
from epijax.readers.cases.selection import Selection
from epijax.readers.cases.values import convert_cells
from epijax.readers.dates.column import looks_like_date, read_dates
from epijax.readers.dates.spellings import Unit
from epijax.readers.sheets.cells import cell_text
from epijax.readers.sheets.numbers import is_number
from epijax.readers.sheets.options import CaseFile
from epijax.readers.sheets.packed_cells import PackedCells

MAX_TIMES = 100_000
"""The most distinct times that may be kept from a case file."""
MAX_VALUES = 20_000_000
"""The most values of one series, over all its times and labels."""

# Day number 0 is 1899-12-30 in most workbooks, but 1904-01-01 in those from old Macs.
_FROM_1900_TO_1904 = dt.date(1904, 1, 1) - dt.date(1899, 12, 30)
_DAY_NUMBERS = (10_000, 80_000)  # Spreadsheet day numbers that are plausible: 1927 to 2119.

Moment = Any
"""A `datetime.date` or a float. All the moments of one file are of the same type."""


class KeptRange(NamedTuple):
    """The first and the last moment to keep."""

    first: Moment
    last: Moment


@dataclass(frozen=True)
class Moments:
    """What the time cells of a file mean.

    Attributes:
        by_cell: The moment of each distinct time cell. For a week or a month, its first day.
        unit: The period that each cell names, if that is longer than a day.
        note: How the dates were read, if that needs saying.
    """

    by_cell: Mapping[Any, Moment]
    unit: Unit | None = None
    note: str = ""

    def distinct_in(self, records: Records) -> list[Moment]:
        """Return the moment of each distinct time cell, in the order of `records.times.cells`.

        Two cells may have the same moment, as `1/3/2020` and `01/03/2020` do.
        """
        return [self.by_cell[cell] for cell in records.times.cells]


def time_count_limit(group_count: int) -> int:
    """Return how many distinct times a series may have, given its number of groups.

    A group is one combination of labels, such as an age band and a region.
    """
    return min(MAX_TIMES, MAX_VALUES // group_count)


def read_moments(records: Records, selection: Selection, options: CaseFile) -> Moments:
    """Return the moments of the records' time cells, which are all numbers or all dates.

    `selection` supplies the file's table, and the time cells of the rows that were filtered out,
    which help to tell day-first from month-first dates.
    """
    sheet, cells = selection.sheet, records.times.cells
    if options.layout == "wide":
        rows = [sheet.header[0]] * len(cells)
    else:
        rows = records.rows[records.times.first_indices()].tolist()
    heading, date_format = " ".join(options.time), options.date_format
    if not date_format and len(options.time) < 2 and _are_mostly_numbers(cells):
        packed = PackedCells()
        packed.extend(cells)
        # A marker such as 0 or 99 stands for a missing value, and is a real time. Only in a line
        # list, which has no values, does it stand for a missing time.
        markers = [
            marker
            for marker in options.missing
            if options.layout == "linelist" or not is_number(marker)
        ]
        for_times = replace(options, missing=tuple(markers))
        numbers, _ = convert_cells(packed, np.array(rows), [heading], sheet, for_times)
        times = numbers.ravel().tolist()
        if not _are_day_numbers(times, heading, options):
            return Moments(dict(zip(cells, times, strict=True)))
        date_format = "excel"
    first_rows = dict(zip(cells, rows, strict=True))
    dates, unit, note = read_dates(first_rows, selection.other_times, options.time, date_format)
    if date_format == "excel" and sheet.from_1904:
        for cell in cells:
            if not isinstance(cell, dt.date):
                dates[cell] += _FROM_1900_TO_1904
        note += ", from 1904"
    return Moments(dates, unit, note)


def _are_mostly_numbers(cells: Collection[Any]) -> bool:
    """Return whether most cells are numbers. False if every number is a date like `20200317`."""
    numbers = list(filter(is_number, cells))
    are_dates = all(
        re.fullmatch(r"\d{6}|\d{8}", cell_text(cell)) and looks_like_date(cell) for cell in numbers
    )
    return 2 * len(numbers) > len(cells) and not are_dates


def _are_day_numbers(times: Collection[float], heading: str, options: CaseFile) -> bool:
    """Return whether numeric times are a spreadsheet's day numbers, and so stand for dates.

    The times must lie within `_DAY_NUMBERS`. Also, the spec's `origin`, `from` or `to` must be a
    date; or the spec has no `origin`, and the heading has "dat" in it, like "date" or "Datum".
    """
    spec_has_dates = any(
        isinstance(value, dt.date) for value in (options.origin, options.first, options.to)
    )
    headed_as_dates = options.origin is None and "dat" in heading.casefold()
    plausible = min(times) > _DAY_NUMBERS[0] and max(times) < _DAY_NUMBERS[1]
    return plausible and (spec_has_dates or headed_as_dates)


def span_to_keep(moments: Moments, options: CaseFile) -> KeptRange:
    """Return the span from the spec's `from` to its `to`, which default to the file's own ends."""
    every = moments.by_cell.values()
    dated = isinstance(next(iter(every)), dt.date)
    for key, value in (("from", options.first), ("to", options.to), ("origin", options.origin)):
        if value is not None and isinstance(value, dt.date) != dated:
            kind = "dates, so give one like 2020-03-17" if dated else "numbers, so give a number"
            raise InputError(f"data.{key}: the file's times are {kind}")
    return KeptRange(
        min(every) if options.first is None else options.first,
        max(every) if options.to is None else options.to,
    )


def choose_origin(kept: KeptRange, first_row: int, options: CaseFile) -> Moment:
    """Return the moment of t = 0, for data that cover the span `kept` and begin in `first_row`.

    The origin is the spec's `data.origin` if it has one. Otherwise it is 0 for numbers; and for
    dates it is the spec's `time.origin`, or failing that the first date.

    Raises `InputError` if the data begin before the origin, unless `options.early_rows` allows
    that. Numbers that begin far from 0, such as the years 2001 to 2020, also raise it if no origin
    is given.
    """
    first, last = kept
    origin: Moment = options.origin
    if origin is None and isinstance(first, dt.date):
        origin = options.model_origin or first
    if origin is None and first > max(1000, 10 * (last - first)):
        raise InputError(
            f"row {first_row}: the times start at {first:g}, far from t = 0; set data.origin to "
            "the start of the model, or data.date_format if they are dates"
        )
    origin = origin or 0.0
    if first < origin and not options.early_rows:
        raise InputError(
            f"row {first_row}: {first} is before t = 0, which is {origin}; move data.origin "
            "back, or leave such rows out with data.from"
        )
    return origin


def model_times(moments: Collection[Moment], origin: Moment) -> np.ndarray:
    """Return the time since `origin` of each moment, in whole days if they are dates."""
    if isinstance(origin, dt.date):
        return np.array([(moment - origin).days for moment in moments], float)
    return np.array([moment - origin for moment in moments], float)
