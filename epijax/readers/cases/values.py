"""The values of a case file's records, and one of them for each time."""

from collections.abc import Sequence
from itertools import islice
from typing import Any

import numpy as np

from epijax.errors import InputError
from epijax.readers.cases.records import Record, Selection
from epijax.readers.sheets.cells import plain
from epijax.readers.sheets.numbers import Numbers, as_number
from epijax.readers.sheets.options import CaseFile

_SENTINELS = (-99, -999, -9999, -99999)
_ROWS_FOR_EVIDENCE = 2000


def numbers_of(selection: Selection, used: Sequence[tuple[int, Any]], data: CaseFile) -> Numbers:
    if data.decimal:
        return Numbers(data.decimal, data.missing)
    rows = islice(selection.sheet.rows(), _ROWS_FOR_EVIDENCE)
    others = (cell for _, cells in rows for cell in cells)
    return Numbers.infer(used, others, selection.sheet.delimiter, data.missing)


def read_values(
    selection: Selection,
    records: Sequence[Record],
    data: CaseFile,
    names: Sequence[str],
    *,
    counts: bool,
) -> tuple[np.ndarray, list[str]]:
    numbers = numbers_of(selection, [(r.row, cell) for r in records for cell in r.cells], data)
    values = np.array(
        [
            [numbers.read(cell, r.row, name) for cell, name in zip(r.cells, names, strict=True)]
            for r in records
        ]
    )
    notes = [numbers.note] if numbers.note else []
    suspect = values < 0 if counts else np.isin(values, _SENTINELS) & (data.negative != "keep")
    if data.negative == "skip":
        notes += [f"{(values < 0).sum():,} negative values are taken as missing"]
        values[values < 0] = np.nan
    elif suspect.any():
        index, column = np.argwhere(suspect)[0]
        value, record = values[index, column], records[index]
        remedy = (
            'cannot be a count; set data.negative = "skip", or use least_squares'
            if counts
            else f'may mean no value; set data.missing = [{value:g}], or data.negative = "keep"'
        )
        raise InputError(
            f"row {record.row}: the negative {value:g} under {names[column]}, "
            f"at {plain(record.time)}, {remedy}"
        )
    if counts and (np.nan_to_num(values) % 1).any():
        notes += ["some values are not whole numbers, so a likelihood for counts may not suit them"]
    for name, column in zip(names, values.T, strict=True):
        if np.isnan(column).all():
            raise InputError(f"the rows kept have no value under {name}")
    return values, notes


def one_row_each(
    places: np.ndarray,
    values: np.ndarray,
    selection: Selection,
    records: Sequence[Record],
    data: CaseFile,
) -> tuple[np.ndarray, np.ndarray]:
    """The distinct `places`, each a time of a group, and their values by (place, series)."""
    distinct, firsts, slots = np.unique(places, return_index=True, return_inverse=True)
    if len(distinct) == len(places):
        return distinct, values[firsts]
    if data.duplicates:
        merged = [_merged(slots, column, data.duplicates) for column in values.T]
        return distinct, np.stack(merged, axis=1)
    again = int(np.argmax(firsts[slots] != np.arange(len(places))))
    first, second = records[firsts[slots[again]]], records[again]
    labels = [
        f'"{name}" = "{plain(a)}"'
        for i, (name, a, b) in enumerate(
            zip(selection.sheet.names, first.whole, second.whole, strict=False)
        )
        if plain(a) != plain(b)
        and i not in selection.time_columns
        and as_number(a, ".") is None
        and as_number(a, ",") is None
    ]
    example = f", as in where = {{ {labels[0]} }}" if labels else ""
    raise InputError(
        f"rows {first.row} and {second.row} are both for {plain(second.time)}; "
        "pick one series with "
        f'data.where{example}, or set data.duplicates to "sum", "mean", "first" or "last"'
    )


def _merged(slots: np.ndarray, values: np.ndarray, how: str) -> np.ndarray:
    """One value for each slot."""
    if how == "sum":  # With a part missing, the sum is not known.
        return np.bincount(slots, values)
    merged = np.full(slots.max() + 1, np.nan)
    known = np.flatnonzero(~np.isnan(values))[:: -1 if how == "last" else 1]
    filled, firsts, counts = np.unique(slots[known], return_index=True, return_counts=True)
    if how == "mean":
        merged[filled] = np.bincount(slots[known], values[known])[filled] / counts
    else:
        merged[filled] = values[known[firsts]]
    return merged
