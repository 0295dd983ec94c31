"""Reading a *case file*, a table of observed time series, onto the model's time axis.

`read_series` is the entry point. It reads the data of a fit, and the file of a *schedule* (a model
input that varies in time). Its stages are:

1. `layouts.py` selects the *records*, each of which is one time with a cell for every series.
2. `groups.py` gives each record its *group*, which is one label of each *stratum* (a dimension of
   the model, such as age).
3. `times.py` reads the time cells as *moments*: dates or numbers, as the file gives them.
4. `values.py` converts the cells to numbers; or `linelist.py` counts the cases.

A file's *layout* is "long" (a row for each time), "wide" (a column for each time) or "linelist" (a
row for each case). The user's *spec* (the TOML input) may limit the rows with a `where` filter, and
the times with `from` and `to`, which give the *span*. A `Selection` counts the rows left out.
"""

import datetime as dt
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from epijax.errors import InputError
from epijax.readers.cases.groups import By, Groups
from epijax.readers.cases.layouts import select_records
from epijax.readers.cases.linelist import count_cases
from epijax.readers.cases.records import Records
from epijax.readers.cases.selection import Selection
from epijax.readers.cases.times import (
    KeptRange,
    Moment,
    Moments,
    choose_origin,
    model_times,
    read_moments,
    span_to_keep,
    time_count_limit,
)
from epijax.readers.cases.values import place_values, read_values
from epijax.readers.dates.spellings import Unit, days_in
from epijax.readers.sheets.options import CaseFile


@dataclass(frozen=True)
class CaseSeries:
    """The series that were read from a case file.

    Attributes:
        times: Model times, increasing. A week or a month has the time of its first day.
        ends: For each time, when its week or month ends. A day or a number ends at its own time.
        unit: The period that each row names, if that is longer than a day.
        values: Shape (series, one axis for each stratum, times). NaN is missing.
        origin: The date of t = 0, if the file has dates.
        notes: For the user: what was used and skipped, and how it was understood.
    """

    times: np.ndarray
    ends: np.ndarray
    unit: Unit | None
    values: np.ndarray
    origin: dt.date | None
    notes: tuple[str, ...]


class _Table(NamedTuple):
    """The values or counts of the records that are kept.

    Attributes:
        span: The first and last moment that are kept.
        origin: The moment of t = 0.
        times: The distinct model times, increasing.
        values: An array that can be reshaped to (series, groups, times).
        empty_count: How many records have no value for any series.
        notes: How the values were read.
    """

    span: KeptRange
    origin: Moment
    times: np.ndarray
    values: np.ndarray
    empty_count: int
    notes: Sequence[str]


def read_series(
    content: bytes, data: CaseFile, names: Sequence[str], *, counts: bool, by: By | None = None
) -> CaseSeries:
    """Return the series of a case file, or raise `InputError` naming the row that is at fault.

    Args:
        content: The file's bytes.
        data: What the spec says about the file.
        names: The headings of the series to read.
        counts: Whether the values are counts of events, which cannot be negative.
        by: For the heading of each column of labels, its stratum's name and labels; or None.
    """
    records, selection = select_records(content, data, names, by or {})
    if not records:
        raise InputError(
            f"no row has a date or a number under {' and '.join(data.time) or 'a date'}"
        )
    selected_count = len(records)
    groups = Groups(by or {}, records, line_list=data.layout == "linelist")
    records = _with_known_labels(records, groups, selection)

    moments = read_moments(records, selection, data)
    span = span_to_keep(moments, data)
    is_in_span = records.times.spread(
        [span.first <= moment <= span.last for moment in moments.distinct_in(records)]
    )
    if data.layout == "linelist":
        table = _count(records, moments, span, groups, data)
    else:
        records = records.take(is_in_span)
        table = _tabulate(records, moments, groups, selection, data, names, counts=counts)

    within_count, undated, remarks = int(is_in_span.sum()), selection.undated, selection.remarks
    skipped = {
        "by where": selection.excluded_count,
        "with other labels": selected_count - len(is_in_span),
        "outside from and to": len(is_in_span) - within_count,
        f"with no time (first: row {undated.first})": undated.count,
        "with no value": table.empty_count,
        f"as no data (first: row {remarks.first})": remarks.count,
    }
    notes = (
        _note_on_used(within_count - table.empty_count, table.span, moments, data),
        "skipped: " + (", ".join(f"{n:,} {why}" for why, n in skipped.items() if n) or "none"),
        *selection.sheet.notes,
        *groups.notes(),
        *table.notes,
    )
    times = ends = table.times
    if moments.unit:
        ends = times + days_in(moments.unit, np.datetime64(table.origin, "D") + times.astype(int))
    values = table.values.reshape(len(names), *groups.shape, len(times))
    origin = table.origin if isinstance(table.origin, dt.date) else None
    return CaseSeries(times, ends, moments.unit, values, origin, notes)


def _with_known_labels(records: Records, groups: Groups, selection: Selection) -> Records:
    """Return the records whose labels the model has.

    The time cells of the dropped records are added to `selection`, as evidence of the date format.
    """
    in_group = groups.numbers(records) >= 0
    selection.other_times.update(records.times.take(~in_group).cells)
    records = records.take(in_group)
    groups.require_every_label(records)
    return records


def _tabulate(
    records: Records,
    moments: Moments,
    groups: Groups,
    selection: Selection,
    options: CaseFile,
    names: Sequence[str],
    *,
    counts: bool,
) -> _Table:
    """Return the table of the records' values, for the long and the wide layout."""
    if not records:
        raise _empty_span_error(moments)
    groups.require_every_label(records)
    kept_moments = moments.distinct_in(records)
    span = KeptRange(min(kept_moments), max(kept_moments))
    earliest_record = records.times.first_indices()[kept_moments.index(span.first)]
    origin = choose_origin(span, records.rows[earliest_record], options)
    times, positions = np.unique(model_times(kept_moments, origin), return_inverse=True)
    if len(times) > (limit := time_count_limit(groups.size)):
        raise InputError(
            f"it has {len(times):,} times; the limit is {limit:,}. Use data.from and data.to."
        )
    values, notes = read_values(records, names, selection.sheet, options, counts=counts)
    # Each record's index into the flattened (groups, times) array.
    slots = groups.numbers(records) * len(times) + records.times.spread(positions)
    table = place_values(values, slots, groups.size * len(times), records, selection, options)
    return _Table(span, origin, times, table, int(np.isnan(values).all(axis=1).sum()), notes)


def _count(
    cases: Records, moments: Moments, span: KeptRange, groups: Groups, options: CaseFile
) -> _Table:
    """Return the table of the number of cases at each time within `span`, for a line list."""
    timeline, counts, first_row = count_cases(cases, moments, span, groups)
    if not timeline:
        raise _empty_span_error(moments)
    counted_span = KeptRange(timeline[0], timeline[-1])
    origin = choose_origin(counted_span, first_row, options)
    notes = [f"each row is one case, counted by {moments.unit or 'day'}"]
    return _Table(counted_span, origin, model_times(timeline, origin), counts, 0, notes)


def _empty_span_error(moments: Moments) -> InputError:
    """Return the error for when no row lies between the spec's `from` and `to`."""
    every = moments.by_cell.values()
    return InputError(
        "no row lies between data.from and data.to; "
        f"the times run from {min(every)} to {max(every)}"
    )


def _note_on_used(count: int, span: KeptRange, moments: Moments, options: CaseFile) -> str:
    """Return a note such as "14 rows used, 2020-03-01 to 2020-03-14 (day first)"."""
    first, last = span
    extent = f"{first} to {last}" if isinstance(first, dt.date) else f"t = {first:g} to {last:g}"
    how = f" ({moments.note})" if moments.note else ""
    return f"{count:,} {'cells' if options.layout == 'wide' else 'rows'} used, {extent}{how}"
