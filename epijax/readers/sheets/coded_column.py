"""Long columns of times or labels, stored as integer codes.

Such a column may have millions of entries but few distinct cells. With a code for each distinct
cell, an entry takes four bytes, and a cell needs to be interpreted only once. For example, the
column north, south, north is stored as the cells ["north", "south"] and the codes [0, 1, 0].
"""

from array import array
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np


@dataclass(frozen=True)
class CodedColumn:
    """A column whose entry `i` is `cells[codes[i]]`.

    Attributes:
        codes: For each entry, the index of its cell in `cells`. Shape (entries,).
        cells: The distinct cells, in the order in which they first appear in the column.
    """

    codes: np.ndarray
    cells: Sequence[Any]

    def __getitem__(self, index: int) -> Any:
        return self.cells[self.codes[index]]

    def first_indices(self) -> np.ndarray:
        """Return the index of the first entry of each of `cells`."""
        # Codes first appear in increasing order, so their running maximum steps up just there.
        running_maximum = np.maximum.accumulate(self.codes)
        return np.searchsorted(running_maximum, np.arange(len(self.cells), dtype=self.codes.dtype))

    def first_appearances(self) -> Iterator[tuple[int, Any]]:
        """Yield the index of each distinct cell's first entry, together with the cell."""
        return zip(self.first_indices().tolist(), self.cells, strict=True)

    def spread(self, by_cell: Sequence[Any] | np.ndarray) -> np.ndarray:
        """Expand one result for each distinct cell into one result for each entry.

        >>> CodedColumn(np.array([0, 1, 0]), ["north", "south"]).spread([10, 20]).tolist()
        [10, 20, 10]
        """
        return np.asarray(by_cell)[self.codes]

    def take(self, kept: np.ndarray) -> Self:
        """Return the column of the entries for which the boolean mask `kept` is true.

        The cells are coded anew, in the order in which they now first appear.

        >>> column = CodedColumn(np.array([0, 1, 2, 0]), "abc").take(np.arange(4) > 1)
        >>> column.codes.tolist(), column.cells
        ([0, 1], ['c', 'a'])
        """
        codes = self.codes[kept]
        first_indices = np.full(len(self.cells), len(codes))
        np.minimum.at(first_indices, codes, np.arange(len(codes)))
        remaining = codes[np.sort(first_indices[first_indices < len(codes)])]
        new_codes = np.zeros(len(self.cells), codes.dtype)
        new_codes[remaining] = np.arange(len(remaining))
        return type(self)(new_codes[codes], [self.cells[code] for code in remaining.tolist()])


class _Codes(dict[object, int]):
    """The code of each cell. Looking up a new cell gives it the next free code."""

    def __missing__(self, cell: object) -> int:
        self[cell] = len(self)
        return self[cell]


class CodedColumnBuilder:
    """Collects a `CodedColumn` while a file is read, some cells at a time."""

    def __init__(self) -> None:
        self._code_of, self._codes = _Codes(), array("i")

    def extend(self, cells: Iterable[object]) -> None:
        """Append one entry for each of `cells`."""
        self._codes.fromlist(list(map(self._code_of.__getitem__, cells)))

    def extend_coded(self, column: CodedColumn) -> None:
        """Append the entries of another `CodedColumn`, translating its codes to this builder's."""
        codes = np.array([self._code_of[cell] for cell in column.cells], np.intc)
        self._codes.frombytes(column.spread(codes).tobytes())

    def finish(self) -> CodedColumn:
        """Return the column. It shares the builder's buffer, so no more can be appended."""
        return CodedColumn(np.frombuffer(self._codes, np.intc), list(self._code_of))
