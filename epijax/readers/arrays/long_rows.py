"""The rows of a long array file, each with its labels and one value, stored as columns.

`long.py` collects them row by row, or `bulk.py` with pandas, before their labels are matched.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from epijax.readers.sheets.coded_column import CodedColumn, CodedColumnBuilder


class LongRows(NamedTuple):
    """The rows that `where` keeps.

    Attributes:
        numbers: Each row's number in the file.
        values: Each row's value, which is not finite if its cell holds no number.
        labels: For each stratum, the rows' cells of labels.
    """

    numbers: np.ndarray
    values: np.ndarray
    labels: Sequence[CodedColumn]


class LongRowsBuilder:
    """Collects `LongRows` while a file is read. The caller extends each of `labels` itself."""

    def __init__(self, stratum_count: int) -> None:
        self._numbers: list[np.ndarray] = []
        self._values: list[np.ndarray] = []
        self.labels = [CodedColumnBuilder() for _ in range(stratum_count)]

    def extend(self, numbers: np.ndarray, values: np.ndarray) -> None:
        """Append some rows' numbers and values."""
        self._numbers.append(numbers)
        self._values.append(values)

    def finish(self) -> LongRows:
        """Return all the rows that were appended."""
        labels = [builder.finish() for builder in self.labels]
        return LongRows(np.concatenate(self._numbers), np.concatenate(self._values), labels)
