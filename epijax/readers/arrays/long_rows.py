"""The rows of a long array file, stored column by column.

A *long* file has a row for each element of an array: a *label* for each *stratum* (a dimension of
the model, such as age), and a *value*.

    age,region,people
    0-4,north,120
    5-9,north,135

`long.py` collects the rows, or for a large file `bulk.py` does. Their labels are matched with the
model's afterwards.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from epijax.readers.sheets.coded_column import CodedColumn, CodedColumnBuilder


class LongRows(NamedTuple):
    """The rows of a long file that pass the `where` filter of the user's *spec* (the TOML input).

    Attributes:
        numbers: The row number of each row in the file, for messages; [2, 3] above. Shape (rows,).
        values: The value in each row; [120.0, 135.0] above. It is not finite if the cell cannot
            be read as a number. Shape (rows,).
        labels: For each stratum, its column of labels. A `CodedColumn` stores the distinct cells,
            and for each row an index into them.
    """

    numbers: np.ndarray
    values: np.ndarray
    labels: Sequence[CodedColumn]


class LongRowsBuilder:
    """Collects `LongRows` while a file is read, a batch of rows at a time.

    For each batch, the caller calls `extend`, and appends the labels to each builder in `labels`.
    """

    def __init__(self, stratum_count: int) -> None:
        self._numbers: list[np.ndarray] = []
        self._values: list[np.ndarray] = []
        self.labels = [CodedColumnBuilder() for _ in range(stratum_count)]

    def extend(self, numbers: np.ndarray, values: np.ndarray) -> None:
        """Append the row numbers and the values of a batch of rows."""
        self._numbers.append(numbers)
        self._values.append(values)

    def finish(self) -> LongRows:
        """Return all the rows that were appended."""
        labels = [builder.finish() for builder in self.labels]
        return LongRows(np.concatenate(self._numbers), np.concatenate(self._values), labels)
