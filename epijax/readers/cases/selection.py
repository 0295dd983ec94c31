"""Filtering the rows of a case file (observed time series), and counting the rows left out.

The user's *spec* (the TOML input) filters rows by their *labels*, as in `where = { country = "Peru"
}`. The file's *layout* is "long" (a row for each time), "wide" (a column for each time) or
"linelist" (a row for each case).

`layouts.py` turns the kept rows into observations. The counts of rows left out are shown to the
user. The times of those rows are kept too, since another country's `13/04/2020` shows that
`03/04/2020` is day-first.
"""

from collections.abc import Iterator, Sequence
from functools import cache
from typing import Any

import numpy as np

from epijax.errors import InputError
from epijax.readers.sheets.cells import Unreadable, cell_text, folded_text
from epijax.readers.sheets.options import CaseFile
from epijax.readers.sheets.row_filter import RowBlock, RowFilter, SkippedRows
from epijax.readers.sheets.sheet import Sheet

_REMARK_WORDS = ("total", "sum", "gesamt", "source", "note")
"""A cell that starts with one of these is no time, even with digits, as in "Total 2020"."""


class Selection:
    """One pass over the rows of a case file.

    Attributes:
        sheet: The file's table.
        time_columns: The columns that together give a row's time; or in the wide layout, those
            that are headed by a time.
        other_times: The distinct time cells of the rows left out by `where`. The caller adds those
            of rows whose labels the model lacks.
        remarks: A count of the rows that are not data: comments, units, footnotes and totals.
        undated: A count of the cases of a line list that have no time.
    """

    def __init__(self, sheet: Sheet, time_columns: Sequence[int], options: CaseFile) -> None:
        self.sheet, self.time_columns, self._layout = sheet, time_columns, options.layout
        self._filter = RowFilter(sheet, options.where, self._has_time)
        self._joined_time = cache(_joined_time)
        self.other_times: set[Any] = set()
        self.remarks = self._filter.comments  # The layouts add the other kinds of remark.
        self.undated = SkippedRows()
        # For `_require_labels_filled_down`:
        self._kept_labels: set[tuple[object, ...]] = set()
        self._previous_row_matched = False
        self._first_blank_label: tuple[int, int] | None = None  # Its row number and column.

    @property
    def excluded_count(self) -> int:
        """How many rows `where` left out."""
        return self._filter.excluded_count

    def blocks(self) -> Iterator[RowBlock]:
        """Yield the rows that match `where` and are not comments, in blocks of many rows."""
        yield from self._filter.blocks(None if self._layout == "wide" else self._note_excluded)
        self._require_labels_filled_down()

    def times_in(self, block: RowBlock) -> list[Any]:
        """Return the time cell of each row, joined from several columns if need be."""
        parts = [block.column(column) for column in self.time_columns]
        return parts[0] if len(parts) == 1 else list(map(self._joined_time, *parts))

    def _has_time(self, cells: Sequence[Any]) -> bool:
        """Return whether a row's time columns may hold a time, so that it is data."""
        return may_be_time(_joined_time(*(cells[column] for column in self.time_columns[:3])))

    def _note_excluded(self, block: RowBlock, matches: np.ndarray) -> None:
        """Record the times of a block's excluded rows, and any sign of labels not filled down.

        `matches` is the boolean mask of the rows that `where` keeps.
        """
        times = self.times_in(block)
        self.other_times.update(map(times.__getitem__, np.flatnonzero(~matches).tolist()))
        if self._layout != "long":
            return
        where_columns, kept = self._filter.where.columns, block.take(matches.tolist())
        self._kept_labels.update(zip(*map(kept.column, where_columns), strict=True))
        follows_match = np.append(self._previous_row_matched, matches[:-1])
        self._previous_row_matched = matches[-1]
        for index in np.flatnonzero(follows_match & ~matches).tolist():
            blank = [i for i in where_columns if not cell_text(block.cells[index][i])]
            if blank and not self._first_blank_label and may_be_time(times[index]):
                self._first_blank_label = block.numbers[index], blank[0]

    def _require_labels_filled_down(self) -> None:
        """Raise `InputError` if the label that `where` wants stands only in its series' first row.

        Here `where` would keep the first row and silently lose the second:

            Peru,2020-03-01,5
            ,2020-03-02,8

        The signs are that just one row was kept for each label, and that the row below a kept row
        has a time but no label.
        """
        if self._first_blank_label and self._filter.kept_count == len(self._kept_labels):
            number, column = self._first_blank_label
            raise InputError(
                f"row {number}: it has nothing under {self.sheet.names[column]}, as if the label "
                "above it held on; data.where needs the label in every row, so fill it down"
            )


def _joined_time(*parts: Any) -> Any:
    """Return one cell for a time that may stand in several columns, such as a year and a week."""
    if len(parts) == 1:
        return parts[0]
    for part in parts:
        if isinstance(part, Unreadable):
            return part
    # pandas may write a year as 2020.0.
    return " ".join(cell_text(part).removesuffix(".0") for part in parts).strip()


def has_digit(cell: Any) -> bool:
    """Return whether there is any digit in a cell's text."""
    return any(map(str.isdigit, cell_text(cell)))


def may_be_time(cell: Any) -> bool:
    """Return whether a cell may be meant as a time: it has a digit, and is no total or note."""
    return has_digit(cell) and not folded_text(cell).startswith(_REMARK_WORDS)
