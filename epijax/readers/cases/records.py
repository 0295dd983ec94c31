"""The part of a case file that a spec selects, in one form for all layouts.

A *record* is one time with a cell for each observed series. It is a row of the long layout, a cell
of the wide layout, or one case of a line list, which has no cells of values. A file may have 20
million, so they are stored as columns and not as an object each.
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
        rows: For each record, the number of the row that it stands in.
        times: For each record, the cell that gives its time.
        labels: For each stratum of the spec's `by`, the records' cells of labels.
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
    """Collects `Records` while a file is read."""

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
