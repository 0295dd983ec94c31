"""The observed series of a case file, on the model's time axis."""

import datetime as dt
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from epijax.errors import InputError
from epijax.readers.cases.groups import By, Groups
from epijax.readers.cases.linelist import count_cases
from epijax.readers.cases.records import Record, Selection, select_records
from epijax.readers.cases.values import numbers_of, one_row_each, read_values
from epijax.readers.dates import spellings
from epijax.readers.dates.column import looks_like_date, read_dates
from epijax.readers.sheets.cells import plain
from epijax.readers.sheets.numbers import as_number
from epijax.readers.sheets.options import CaseFile

MAX_TIMES = 100_000
MAX_VALUES = 20_000_000
_FROM_1900_TO_1904 = dt.date(1904, 1, 1) - dt.date(1899, 12, 30)


@dataclass(frozen=True)
class CaseSeries:
    """What was read.

    Attributes:
        times: Model times, increasing. For a week or a month, that of its first day.
        ends: When each row's week or month ends. For a day or a number, its time.
        unit: What the rows' labels name, if that is longer than a day.
        values: By (series, a label of each stratum, time). NaN is missing.
        origin: The date of t = 0, if the file has dates.
        notes: What was used and skipped, and how it was understood.
    """

    times: np.ndarray
    ends: np.ndarray
    unit: spellings.Unit | None
    values: np.ndarray
    origin: dt.date | None
    notes: tuple[str, ...]


def read_series(
    content: bytes, data: CaseFile, names: Sequence[str], *, counts: bool, by: By | None = None
) -> CaseSeries:
    """`counts` says that the values are to be taken as counts of events."""
    selection = select_records(content, data, names, by or {})
    if not selection.records:
        raise InputError(
            f"no row has a date or a number under {' and '.join(data.time) or 'a date'}"
        )
    cases = data.layout == "linelist"
    groups = Groups(selection.sheet, by or {}, [r.whole for r in selection.records], cases=cases)
    unlabelled = _keep_labelled(selection, groups) if by else 0
    size = math.prod(groups.shape)
    most = min(MAX_TIMES, MAX_VALUES // size)

    moments, unit, how = _moments(selection, data)
    low, high = _span(moments, data)
    every = list(zip(moments, selection.records, strict=True))
    inside = [pair for pair in every if low <= pair[0] <= high]
    kept = count_cases(every, unit, (low, high), size, most) if cases else inside
    if not kept:
        raise InputError(
            f"no row lies between data.from and data.to; "
            f"the times run from {min(moments)} to {max(moments)}"
        )
    records, (first, earliest) = [record for _, record in kept], min(kept, key=lambda pair: pair[0])
    groups.require_all(record.group for record in records)
    last, dated = max(moment for moment, _ in kept), isinstance(first, dt.date)
    origin = _origin(data, first, last, earliest)
    elapsed = [(moment - origin).days if dated else moment - origin for moment, _ in kept]
    times, steps = np.unique(np.array(elapsed, float), return_inverse=True)
    if len(times) > most:
        raise InputError(
            f"it has {len(times):,} times; the limit is {most:,}. Use data.from and data.to."
        )
    values, remarks = read_values(selection, records, data, names, counts=counts)
    slots = np.array([record.group for record in records]) * len(times) + steps
    slots, merged = one_row_each(slots, values, selection, records, data)
    table = np.full((len(names), size * len(times)), np.nan)
    table[:, slots] = merged.T

    empty = int(np.isnan(values).all(axis=1).sum())
    skipped = {
        "by where": selection.elsewhere,
        "with other labels": unlabelled,
        "outside from and to": len(every) - len(inside),
        f"with no time (first: row {next(iter(selection.undated), 0)})": len(selection.undated),
        "with no value": empty,
        f"as no data (first: row {next(iter(selection.remarks), 0)})": len(selection.remarks),
    }
    span = f"{first} to {last}" if dated else f"t = {first:g} to {last:g}"
    notes = (
        f"{len(inside) - empty:,} {'cells' if data.layout == 'wide' else 'rows'} used, {span}"
        + (f" ({how})" if how else ""),
        "skipped: " + (", ".join(f"{n:,} {why}" for why, n in skipped.items() if n) or "none"),
        *selection.sheet.notes,
        *groups.notes(),
        *remarks,
        *([f"each row is one case, counted by {unit or 'day'}"] if cases else []),
    )
    ends = times
    if unit:
        ends = times + spellings.days_in(unit, np.datetime64(origin, "D") + times.astype(int))
    table = table.reshape(len(names), *groups.shape, len(times))
    return CaseSeries(times, ends, unit, table, origin if dated else None, notes)


def _keep_labelled(selection: Selection, groups: Groups) -> int:
    """Give each record its group, and say how many had none."""
    labelled = []
    for record in selection.records:
        if (group := groups.of(record.row, record.whole)) is None:
            selection.other_times.setdefault(record.time, record.row)
        else:
            labelled.append(record._replace(group=group))
    groups.require_all(record.group for record in labelled)
    before, selection.records = len(selection.records), labelled
    return before - len(labelled)


def _span(moments: Sequence[Any], data: CaseFile) -> tuple[Any, Any]:
    """The first and last time to keep."""
    dated = isinstance(moments[0], dt.date)
    for key, value in (("from", data.first), ("to", data.to), ("origin", data.origin)):
        if value is not None and isinstance(value, dt.date) != dated:
            kind = "dates, so give one like 2020-03-17" if dated else "numbers, so give a number"
            raise InputError(f"data.{key}: the file's times are {kind}")
    return (
        min(moments) if data.first is None else data.first,
        max(moments) if data.to is None else data.to,
    )


def _moments(selection: Selection, data: CaseFile) -> tuple[list[Any], spellings.Unit | None, str]:
    """Each record's date or number, what it names, and a note on how it was read."""
    records, sheet, wide = selection.records, selection.sheet, data.layout == "wide"
    used = {record.time: sheet.header[0] if wide else record.row for record in reversed(records)}
    used = dict(reversed(used.items()))
    heading, date_format = " ".join(data.time), data.date_format
    numeric = [cell for cell in used if any(as_number(cell, mark) is not None for mark in ".,")]
    coded = all(re.fullmatch(r"\d{6}|\d{8}", plain(c)) and looks_like_date(c) for c in numeric)
    if not date_format and len(data.time) < 2 and 2 * len(numeric) > len(used) and not coded:
        numbers = numbers_of(selection, [(row, cell) for cell, row in used.items()], data)
        found: dict[Any, Any] = {
            cell: numbers.read(cell, row, heading) for cell, row in used.items()
        }
        wants_dates = any(
            isinstance(value, dt.date) for value in (data.origin, data.first, data.to)
        )
        serial = min(found.values()) > 10_000 and max(found.values()) < 80_000
        if not (serial and (wants_dates or (data.origin is None and "dat" in heading.casefold()))):
            return [found[record.time] for record in records], None, ""
        date_format = "excel"
    found, unit, how = read_dates(used, selection.other_times, data.time, date_format)
    if date_format == "excel" and sheet.from_1904:
        late = {cell: date for cell, date in found.items() if not isinstance(cell, dt.date)}
        found |= {cell: date + _FROM_1900_TO_1904 for cell, date in late.items()}
        how += ", from 1904"
    return [found[record.time] for record in records], unit, how


def _origin(data: CaseFile, first: Any, last: Any, earliest: Record) -> Any:
    origin = data.origin
    if origin is None and isinstance(first, dt.date):
        origin = data.model_origin or first
    if origin is None and first > max(1000, 10 * (last - first)):
        raise InputError(
            f"row {earliest.row}: the times start at {first:g}, far from t = 0; set data.origin to "
            "the start of the model, or data.date_format if they are dates"
        )
    if first < (origin := origin or 0.0) and not data.early_rows:
        raise InputError(
            f"row {earliest.row}: {first} is before t = 0, which is {origin}; move data.origin "
            "back, or leave such rows out with data.from"
        )
    return origin
