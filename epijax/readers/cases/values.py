"""Converting the observed cells of a case file to numbers, and placing them by group and time.

A *record* is one time with a cell for each observed series. A *group* is one combination of labels,
such as an age band and a sex. A *slot* is one time of one group. Missing values are NaN.

A *case file* is a table of observed time series, such as daily cases and deaths. `options` are the
`[data]` keys of the user's *spec* (the TOML input).
"""

from collections.abc import Sequence
from functools import lru_cache
from itertools import islice
from typing import Any

import numpy as np

from epijax.errors import InputError
from epijax.readers.cases.records import Records
from epijax.readers.cases.selection import Selection
from epijax.readers.sheets.cells import cell_text, require_readable
from epijax.readers.sheets.numbers import (
    DECIMAL_MARKS,
    NumberFormat,
    is_missing,
    is_number,
    parse_number,
)
from epijax.readers.sheets.options import CaseFile
from epijax.readers.sheets.packed_cells import PackedCells
from epijax.readers.sheets.sheet import Sheet

_SENTINELS = (-99, -999, -9999, -99999)  # Numbers that agencies often write for "no value".
_ROWS_FOR_EVIDENCE = 2000  # The first rows, all of whose cells may settle the decimal mark.


def convert_cells(
    cells: PackedCells, rows: np.ndarray, names: Sequence[str], sheet: Sheet, options: CaseFile
) -> tuple[np.ndarray, NumberFormat]:
    """Return cells as floats of shape (rows, columns), and the number format that was used.

    A missing value becomes NaN. Any other cell that is not a finite number raises `InputError`.

    Args:
        cells: The cells of the first row, then those of the second, and so on.
        rows: The number of each row in the file, for messages.
        names: The heading of each column, for messages.
        sheet: The table that the cells come from, whose other cells may settle the decimal mark.
        options: The spec's `decimal` and `missing` are used.
    """

    def row_of(index: int) -> int:
        """Return the row number of the cell with this index in the flat sequence `cells`."""
        return int(rows[index // len(names)])

    if options.decimal:
        number_format = NumberFormat(options.decimal)
    else:
        evidence_cells = (
            cell for _, row in islice(sheet.rows(), _ROWS_FOR_EVIDENCE) for cell in row
        )
        number_format = NumberFormat.infer(cells.blocks(), row_of, sheet.delimiter, evidence_cells)
    decimal = number_format.decimal
    parsed_markers = (parse_number(marker, decimal) for marker in options.missing)
    marker_values = [value for value in parsed_markers if value is not None]
    means_no_value = lru_cache(lambda cell: is_missing(cell, options.missing, decimal))

    values, start = np.empty(len(cells)), 0
    for block in cells.blocks():
        numbers = number_format.convert(block)
        doubtful = ~np.isfinite(numbers) | np.isin(numbers, marker_values)
        for index in np.flatnonzero(doubtful).tolist():
            if means_no_value(block[index]):
                numbers[index] = np.nan
            elif not np.isfinite(numbers[index]):
                name = names[(start + index) % len(names)]
                raise _no_number_error(block[index], row_of(start + index), name, decimal)
        values[start : start + len(block)] = numbers
        start += len(block)
    return values.reshape(len(rows), len(names)), number_format


def _no_number_error(cell: Any, row: int, name: str, decimal: str) -> InputError:
    """Return the error for a cell under `name` that is neither a number nor marked as missing."""
    require_readable(cell)
    text = cell_text(cell)[:60]
    return InputError(
        f"row {row}: {text!r} under {name} is not a number with {DECIMAL_MARKS[decimal]}; "
        f'correct it, or if it means no value, add it to data.missing = ["{text}"]'
    )


def read_values(
    records: Records, names: Sequence[str], sheet: Sheet, options: CaseFile, *, counts: bool
) -> tuple[np.ndarray, list[str]]:
    """Return the values, with shape (records, series), and notes on how they were read.

    `names` are the headings of the series. With `counts`, the values are counts of events, so a
    negative one is refused unless the spec says to skip it.
    """
    values, number_format = convert_cells(records.values, records.rows, names, sheet, options)
    notes = [number_format.note] if number_format.note else []
    if options.negative == "skip":
        notes.append(f"{(values < 0).sum():,} negative values are taken as missing")
        values[values < 0] = np.nan
    elif counts or options.negative != "keep":
        _require_no_suspect_negative(values, records, names, counts=counts)
    if counts and (np.floor(values) < values).any():
        notes.append(
            "some values are not whole numbers, so a likelihood for counts may not suit them"
        )
    for name, column in zip(names, values.T, strict=True):
        if np.isnan(column).all():
            raise InputError(f"the rows kept have no value under {name}")
    return values, notes


def _require_no_suspect_negative(
    values: np.ndarray, records: Records, names: Sequence[str], *, counts: bool
) -> None:
    """Raise `InputError` for a negative count; or if not `counts`, for a sentinel such as -999."""
    suspect = values < 0 if counts else np.isin(values, _SENTINELS)
    if not suspect.any():
        return
    index, series = divmod(int(suspect.argmax()), len(names))
    value = values[index, series]
    remedy = (
        'cannot be a count; set data.negative = "skip", or use least_squares'
        if counts
        else f'may mean no value; set data.missing = [{value:g}], or data.negative = "keep"'
    )
    raise InputError(
        f"row {records.rows[index]}: the negative {value:g} under {names[series]}, "
        f"at {cell_text(records.times[index])}, {remedy}"
    )


def place_values(
    values: np.ndarray,
    slots: np.ndarray,
    slot_count: int,
    records: Records,
    selection: Selection,
    options: CaseFile,
) -> np.ndarray:
    """Return the values with shape (series, slots), and NaN in any slot that has no record.

    Records that share a slot are merged as the spec's `duplicates` says, or else refused.

    Args:
        values: Shape (records, series).
        slots: Each record's slot, from 0 to `slot_count` - 1. Shape (records,).
        slot_count: The number of groups multiplied by the number of times.
        records: Supplies row numbers and time cells, for messages.
        selection: Supplies the file's table, for messages.
        options: The spec's `duplicates` is used.
    """
    table = np.full((values.shape[1], slot_count), np.nan)
    occupied = np.zeros(slot_count, bool)
    occupied[slots] = True
    if occupied.sum() == len(slots):
        table[:, slots] = values.T
    elif options.duplicates:
        for series, column in enumerate(values.T):
            merged = _merge_duplicates(slots, column, slot_count, options.duplicates)
            table[series, occupied] = merged[occupied]
    else:
        raise _duplicate_error(slots, records, selection)
    return table


def _merge_duplicates(
    slots: np.ndarray, values: np.ndarray, slot_count: int, how: str
) -> np.ndarray:
    """Return the "sum", "mean", "first" or "last" of the values in each slot.

    A sum with a part missing is missing. The other three pass over missing values.
    """
    if how == "sum":
        return np.bincount(slots, values, slot_count)
    merged = np.full(slot_count, np.nan)
    known = np.flatnonzero(~np.isnan(values))[:: -1 if how == "last" else 1]
    filled, firsts, counts = np.unique(slots[known], return_index=True, return_counts=True)
    if how == "mean":
        merged[filled] = np.bincount(slots[known], values[known])[filled] / counts
    else:
        merged[filled] = values[known[firsts]]
    return merged


def _duplicate_error(slots: np.ndarray, records: Records, selection: Selection) -> InputError:
    """Return the error for the first record that repeats the slot of an earlier one.

    If the two rows differ in a column of text, the message suggests a `where` filter on it.
    """
    is_repeat = np.ones(len(slots), bool)
    is_repeat[np.unique(slots, return_index=True)[1]] = False
    repeat = int(is_repeat.argmax())
    original = int((slots == slots[repeat]).argmax())
    first_row, second_row = int(records.rows[original]), int(records.rows[repeat])
    sheet, example = selection.sheet, ""
    columns = zip(sheet.names, sheet.cells_of(first_row), sheet.cells_of(second_row), strict=False)
    for index, (name, first, second) in enumerate(columns):
        differs = cell_text(first) != cell_text(second)
        if differs and index not in selection.time_columns and not is_number(first):
            example = f', as in where = {{ "{name}" = "{cell_text(first)}" }}'
            break
    return InputError(
        f"rows {first_row} and {second_row} are both for {cell_text(records.times[repeat])}; "
        f'pick one series with data.where{example}, or set data.duplicates to "sum", "mean", '
        '"first" or "last"'
    )
