"""The rows that are used from a case file (observed time series), in one form for all layouts.

A *record* is one time with a cell for each observed series, such as `2020-03-01,12,1` for cases and
deaths. It comes from a row of a *long* file (a row for each time), from a cell of a *wide* file (a
column for each time), or from a row of a *line list* (a row for each case, with no values).

A file may have 20 million records, so they are stored column by column. A `CodedColumn` stores each
distinct cell once, with an index for each record. `PackedCells` stores cells as joined text.
"""

from array import array
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from epijax.readers.sheets.coded_column import CodedColumn, CodedColumnBuilder
from epijax.readers.sheets.packed_cells import PackedCells
from epijax.readers.sheets.row_filter import RowBlock


@dataclass(frozen=True)
class Records:
    """The records of a file, in its order.

    Attributes:
        rows: For each record, its row number in the file. Shape (records,).
        times: For each record, the cell that gives its time.
        labels: For each column of labels, such as age group or region, each record's cell.
        values: The cells of every series for the first record, then for the second, and so on.
    """

    rows: np.ndarray
    times: CodedColumn
    labels: Sequence[CodedColumn]
    values: PackedCells

    def __len__(self) -> int:
        return len(self.rows)

    def take(self, kept: np.ndarray) -> Self:
        """Return the records for which the boolean mask `kept` is true."""
        if kept.all():
            return self
        series_count = len(self.values) // len(self)
        return type(self)(
            rows=self.rows[kept],
            times=self.times.take(kept),
            labels=[column.take(kept) for column in self.labels],
            values=self.values.take(np.repeat(kept, series_count)),
        )


class RecordsBuilder:
    """Collects `Records` while a file is read. `label_columns` are indices of its columns."""

    def __init__(self, label_columns: Sequence[int]) -> None:
        self._rows, self._times, self._values = array("i"), CodedColumnBuilder(), PackedCells()
        self._labels = [(column, CodedColumnBuilder()) for column in label_columns]

    def extend(self, block: RowBlock, times: Iterable[Any], values: Sequence[Any]) -> None:
        """Append a record for each row of `block`. `values` are ordered as in `Records.values`."""
        self._rows.fromlist(block.numbers)
        self._times.extend(times)
        self._values.extend(values)
        for column, labels in self._labels:
            labels.extend(block.column(column))

    def finish(self) -> Records:
        """Return all the records that were appended."""
        labels = [builder.finish() for _, builder in self._labels]
        rows = np.frombuffer(self._rows, np.intc)
        return Records(rows, self._times.finish(), labels, self._values)
