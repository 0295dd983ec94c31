"""Choosing the rows of a sheet: comments are dropped, and the user's row filter is applied.

A *sheet* is a file's header and rows of cells. A *comment* is a row that starts with `#`. The
filter is the `where` of the user's *spec* (the TOML input), such as `where = { country = "Peru" }`.

The rows come in *blocks* of a few hundred, so that most work is done on a column of cells at once,
and a file's millions of cells are never all in memory.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, compress, islice
from operator import itemgetter
from typing import Any, Self

import numpy as np

from epijax.errors import InputError
from epijax.readers.sheets.cells import Row, is_comment
from epijax.readers.sheets.numbers import may_be_number
from epijax.readers.sheets.options import Where
from epijax.readers.sheets.sheet import Sheet
from epijax.readers.sheets.where import WhereMatcher

_BLOCK_ROWS = 500  # Few enough to be freed before the garbage collector's slower passes see them.
_FIRST_BLOCK_ROWS = 5000  # Larger, since an array's decimal mark is inferred from the first block.
_BLOCK_CELLS = 500_000  # At most, so that a very wide file has fewer rows in a block.


@dataclass(frozen=True)
class RowBlock:
    """Some rows of a sheet, in order.

    Attributes:
        numbers: Each row's number in the file.
        cells: Each row's cells, with at least one for every heading.
    """

    numbers: list[int]
    cells: list[Sequence[Any]]

    def __len__(self) -> int:
        return len(self.numbers)

    def __iter__(self) -> Iterator[Row]:
        return zip(self.numbers, self.cells, strict=True)

    def column(self, index: int) -> list[Any]:
        """Return each row's cell in the column with this index."""
        return list(map(itemgetter(index), self.cells))

    def cells_under(self, columns: Sequence[int]) -> list[Any]:
        """Return the cells in `columns` as one flat list, row after row."""
        if len(columns) == 1:
            return self.column(columns[0])
        return list(chain.from_iterable(map(itemgetter(*columns), self.cells))) if columns else []

    def values_under(self, columns: Sequence[int], sheet: Sheet) -> list[Any]:
        """Return `cells_under(columns)` for columns of numbers.

        A number that spans merged cells of a workbook is replaced by an `Unreadable`, which raises
        an error if it is used.
        """
        if not sheet.merged:
            return self.cells_under(columns)
        return [sheet.value(row, column) for row in self for column in columns]

    def take(self, kept: Sequence[bool]) -> Self:
        """Return the rows for which `kept` is true."""
        return type(self)(list(compress(self.numbers, kept)), list(compress(self.cells, kept)))


@dataclass
class SkippedRows:
    """A `count` of the rows skipped for one reason, and the `first` row number (0 for none)."""

    count: int = 0
    first: int = 0

    def add(self, number: int) -> None:
        """Count the row with this number."""
        self.count += 1
        self.first = min(self.first or number, number)


def _has_number(cells: Sequence[Any]) -> bool:
    """Return whether any of a row's cells may be a number, which by default makes it data."""
    return any(map(may_be_number, cells))


class RowFilter:
    """One pass over a sheet, keeping the rows that match `where` and are not comments.

    Attributes:
        where: Tests rows against the spec's `where`.
        comments: A count of the comment rows so far.
        kept_count: How many rows have matched so far.
        excluded_count: How many rows `where` has left out so far.
    """

    def __init__(
        self, sheet: Sheet, where: Where, is_data: Callable[[Sequence[Any]], bool] = _has_number
    ) -> None:
        """Prepare to filter the rows under the header of `sheet`.

        `is_data` decides about a kept row that has filled cells beyond the last heading. If it
        returns true, the row is refused, since values may have shifted into the wrong columns, as
        with an unquoted `1,234`. If false, the row passes, as a footnote with commas should.
        """
        self._sheet, self._is_data = sheet, is_data
        self.where = WhereMatcher(sheet, where)
        self.comments = SkippedRows()
        self.kept_count = self.excluded_count = 0

    def rows(self) -> Iterator[Row]:
        """Yield the kept rows one by one."""
        return chain.from_iterable(self.blocks())

    def blocks(
        self, observe: Callable[[RowBlock, np.ndarray], None] | None = None
    ) -> Iterator[RowBlock]:
        """Yield the kept rows in blocks, and raise `InputError` at the end if there were none.

        Args:
            observe: If there is a `where`, this is called with each block before rows are left
                out of it, and with the boolean mask of the rows that match.
        """
        sheet, rows = self._sheet, self._sheet.rows()
        width = len(sheet.header[1])
        most_rows = 1 + _BLOCK_CELLS // width
        size = min(_FIRST_BLOCK_ROWS, most_rows)
        while raw_rows := list(islice(rows, size)):
            block = RowBlock(list(map(itemgetter(0), raw_rows)), list(map(itemgetter(1), raw_rows)))
            all_match_header_width = set(map(len, block.cells)) == {width}
            if not all_match_header_width:
                block = RowBlock(block.numbers, list(map(sheet.padded, block)))
            block = self._matching(self._without_comments(block), observe)
            if not all_match_header_width:
                self._require_no_extra_cells(block)
            if block:
                size = min(_BLOCK_ROWS, most_rows)
                self.kept_count += len(block)
                yield block
        self.where.require_all_seen()
        if not self.kept_count:
            raise InputError(
                "no row meets all of data.where" if self.excluded_count else "it has no rows"
            )

    def _without_comments(self, block: RowBlock) -> RowBlock:
        """Return the block without its comment rows, which are counted in `comments`."""
        first_cells = block.column(0)
        if self._sheet.delimiter and "#" not in "".join(first_cells):
            return block
        commented = list(map(is_comment, first_cells))
        for number in compress(block.numbers, commented):
            self.comments.add(number)
        return block.take([not flag for flag in commented])

    def _matching(
        self, block: RowBlock, observe: Callable[[RowBlock, np.ndarray], None] | None
    ) -> RowBlock:
        """Return the rows of the block that match `where`, and count the others."""
        if not (self.where.columns and block):
            return block
        matches = self.where.matches(block.numbers, block.column)
        if observe:
            observe(block, matches)
        kept = block.take(matches.tolist())
        self.excluded_count += len(block) - len(kept)
        return kept

    def _require_no_extra_cells(self, block: RowBlock) -> None:
        """Raise `InputError` for a row of data with cells beyond the last heading."""
        for number, cells in block:
            if self._sheet.has_extra_cells(cells) and self._is_data(cells):
                raise self._sheet.extra_cells_error((number, cells))
