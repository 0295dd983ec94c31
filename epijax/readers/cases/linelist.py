"""Counting the cases of a line list, which has a row for each case, by day, week or month.

Onsets on 1, 1 and 3 March give the counts 2, 0 and 1 for 1 to 3 March.

A *moment* is a time as the file gives it: a date, or a number. The *unit* is the period that each
date names, such as a week; None means a day. The *span* is the first and last moment that the user
wants. A *group* is one combination of labels, such as an age band and a sex. `series.py` calls this
module in place of reading values.
"""

import datetime as dt
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from epijax.errors import InputError
from epijax.readers.cases.groups import Groups
from epijax.readers.cases.records import Records
from epijax.readers.cases.times import KeptRange, Moment, Moments, time_count_limit
from epijax.readers.dates.spellings import Unit, days_in
from epijax.readers.sheets.cells import cell_text


class CaseCounts(NamedTuple):
    """The cases of a line list, counted.

    Attributes:
        moments: Every day, week or month that is counted, in order. There may be none.
        counts: The number of cases, with shape (groups, moments).
        first_row: For messages, the row number of a case at the first of `moments`, or if there is
            none, of the latest case before it.
    """

    moments: list[Moment]
    counts: np.ndarray
    first_row: int


def count_cases(cases: Records, moments: Moments, span: KeptRange, groups: Groups) -> CaseCounts:
    """Return the number of cases in each group at each time within `span`.

    The times run from the file's first case to its last, cut to `span`. A time with no case counts
    0.

    Args:
        cases: The row number, time cell and labels of each case.
        moments: The moment that each time cell stands for, and their unit.
        span: The first and last moment to count.
        groups: Gives the group of each case.
    """
    cell_moments = moments.distinct_in(cases)
    first_rows: dict[Moment, int] = {}
    for (index, cell), moment in zip(cases.times.first_appearances(), cell_moments, strict=True):
        if isinstance(moment, float) and not moment.is_integer():
            raise InputError(
                f"row {cases.rows[index]}: cases are counted by day, but {cell_text(cell)!r} is "
                "not a whole number; round the times down"
            )
        first_rows.setdefault(moment, int(cases.rows[index]))
    timeline = _timeline(first_rows, moments.unit, span, time_count_limit(groups.size))
    if not timeline:
        return CaseCounts([], np.zeros((groups.size, 0)), 0)

    position_of = {moment: position for position, moment in enumerate(timeline)}
    positions = cases.times.spread([position_of.get(moment, -1) for moment in cell_moments])
    flat_indices = (groups.numbers(cases) * len(timeline) + positions)[positions >= 0]
    counts = np.bincount(flat_indices, minlength=groups.size * len(timeline)).astype(float)
    first_row = first_rows[max(moment for moment in first_rows if moment <= timeline[0])]
    return CaseCounts(timeline, counts.reshape(groups.size, -1), first_row)


def _timeline(
    first_rows: Mapping[Moment, int], unit: Unit | None, span: KeptRange, limit: int
) -> list[Moment]:
    """Return each day or `unit` within `span`, from the first case to the last.

    `first_rows` has the row of the first case at each moment. Raises `InputError` if there are
    more than `limit` times, as happens with a mistyped year.
    """
    first, last = min(first_rows), max(first_rows)
    moment = first if isinstance(first, dt.date) else max(first, span.first // 1)
    timeline = []
    while moment <= min(last, span.last):
        if moment >= span.first:
            timeline.append(moment)
        if len(timeline) > limit:
            raise InputError(
                f"the cases run from {first} (row {first_rows[first]}) to {last} "
                f"(row {first_rows[last]}), over the limit of {limit:,} times; correct them, or "
                "use data.from and data.to"
            )
        if moment == last:  # There may be no later date.
            break
        moment = _next_moment(moment, unit)
    return timeline


def _next_moment(moment: Moment, unit: Unit | None) -> Moment:
    """Return the next number or day, or the first day of the next `unit`."""
    if not isinstance(moment, dt.date):
        return moment + 1
    return moment + dt.timedelta(int(days_in(unit, np.array(moment, "M8[D]"))) if unit else 1)
