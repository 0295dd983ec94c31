"""From a row for each case to a count for each day."""

import datetime as dt
from collections import Counter
from collections.abc import Sequence
from typing import TypeVar

import numpy as np

from epijax.errors import InputError
from epijax.readers.cases.records import Record
from epijax.readers.dates.spellings import Unit, days_in
from epijax.readers.sheets.cells import plain

Moment = TypeVar("Moment", dt.date, float)


def count_cases(
    cases: Sequence[tuple[Moment, Record]],
    unit: Unit | None,
    span: tuple[Moment, Moment],
    groups: int,
    most: int,
) -> list[tuple[Moment, Record]]:
    """A record for each group and each time from the first case to the last, within `span`."""
    for moment, record in cases:
        if isinstance(moment, float) and not moment.is_integer():
            raise InputError(
                f"row {record.row}: cases are counted by day, but {plain(record.time)!r} is not a "
                "whole number; round the times down"
            )
    counts = Counter((moment, record.group) for moment, record in cases)
    examples = dict(reversed(cases))
    first, last = min(examples), max(examples)
    moment = first
    if not isinstance(moment, dt.date) and not isinstance(span[0], dt.date):
        moment = max(moment, span[0] // 1)
    counted: list[tuple[Moment, Record]] = []
    record = examples[first]
    while moment <= min(last, span[1]):
        record = examples.get(moment, record)
        if moment >= span[0]:
            counted += [
                (moment, record._replace(cells=[counts[moment, group]], group=group))
                for group in range(groups)
            ]
        if len(counted) > most * groups:
            raise InputError(
                f"the cases run from {first} (row {examples[first].row}) to {last} "
                f"(row {examples[last].row}), over the limit of {most:,} times; correct them, or "
                "use data.from and data.to"
            )
        if moment == last:
            break
        moment = _next(moment, unit)
    return counted


def _next(moment: Moment, unit: Unit | None) -> Moment:
    if not isinstance(moment, dt.date):
        return moment + 1
    return moment + dt.timedelta(int(days_in(unit, np.array(moment, "M8[D]"))) if unit else 1)
