"""Finding the block of numbers in an array file whose columns are not named by the user.

Such a file is a *grid*: it looks like its matrix or vector, perhaps with titles above and notes
below. The *block* is the rectangle of cells that remains without those:

    Contacts per day      <- `above`
    age,0-19,20+          <- `above`
    0-19,7.9,3.1          <- `lines`
    20+,1.2,5.4           <- `lines`
    Source: a survey      <- `below`

`open_grid` chooses the delimiter or worksheet, and `find_block` the rows and columns. `margins.py`
then tells the labels from the values.

A *stratum* is a dimension of the model, such as age, with *labels* such as "0-19". `options` are
the keys that the user's *spec* (the TOML input) gives for the file; its `where` filters the rows.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import islice
from typing import NamedTuple

from epijax.errors import InputError
from epijax.readers.arrays.axis import Stratum
from epijax.readers.arrays.long import open_by_headings
from epijax.readers.labels.age_bands import parse_band
from epijax.readers.sheets.cells import (
    Row,
    cell_text,
    folded_text,
    is_comment,
    without_comment_mark,
)
from epijax.readers.sheets.numbers import MISSING, may_be_number
from epijax.readers.sheets.options import ArrayFile
from epijax.readers.sheets.row_filter import RowFilter
from epijax.readers.sheets.sheet import (
    MAX_PREAMBLE,
    Sheet,
    read_text,
    sheets_by_delimiter,
    sheets_by_worksheet,
)
from epijax.readers.sheets.workbook import is_workbook

MAX_LINES = 200_000
"""The most rows of numbers in a grid. A file with a row for each element may have far more."""
_CELLS_EXAMINED = 12  # So many of a row's first cells are enough to tell what kind of row it is.


class Line(NamedTuple):
    """A summary of one row of numbers, so that a large file's cells need not all be kept.

    Attributes:
        number: The row's number in the file.
        start: Its first few cells.
        width: Its length without the empty cells at its end.
    """

    number: int
    start: Sequence[object]
    width: int


@dataclass(frozen=True)
class NumberBlock:
    """The part of a sheet that holds an array, with any labels at its edges.

    Attributes:
        sheet: The table that it lies in.
        columns: The indices of its columns in the sheet. Empty columns on the left, and columns
            that the spec's `where` names, are left out of these and of `above` and `lines`.
        above: The rows of text before the numbers: titles, headings and units.
        lines: From the first row of numbers to the last. A row of labels may be among them.
        below: The row numbers of the footnotes after the last line.
    """

    sheet: Sheet
    columns: Sequence[int]
    above: Sequence[Row]
    lines: Sequence[Line]
    below: Sequence[int]

    def rows(self, lines: Sequence[Line]) -> Iterator[Row]:
        """Yield these lines with all their cells in the block's columns. This rereads the file."""
        wanted, sheet, columns = {line.number for line in lines}, self.sheet, self.columns
        for row in islice((row for row in sheet.rows() if row[0] in wanted), len(wanted)):
            yield row[0], _cells_in(row[1], columns)

    def cells(self, line: Line) -> Sequence[object]:
        """Return all the cells of one line, in the block's columns."""
        return next(self.rows([line]))[1]


def find_block(sheet: Sheet, strata: Sequence[Stratum], options: ArrayFile) -> NumberBlock:
    """Return the rows and columns of a sheet that hold the array.

    The labels of the `strata` help to tell a row of data at either end from a title or a note.
    """
    if options.where:
        kept = [sheet.header, *RowFilter(sheet, options.where).rows()]
        sheet = replace(sheet, rows=kept.__iter__)
    where_columns = {sheet.column(name) for name in options.where}
    above: list[Row] = []
    lines: list[Line] = []
    widest = 0
    for number, all_cells in sheet.rows():
        cells = (
            [c for i, c in enumerate(all_cells) if i not in where_columns]
            if where_columns
            else all_cells
        )
        if not cells:
            continue
        left = _leading_blanks(cells)
        if len(lines) >= MAX_LINES:
            raise InputError(
                f"it has more than {MAX_LINES:,} rows; if each is one entry, name its columns "
                "with labels and value"
            )
        if not is_comment(cells[0]) and (lines or _has_numbers(cells[left:])):
            lines.append(Line(number, cells[: left + _CELLS_EXAMINED], _filled_width(cells)))
        elif not lines:
            above = [*above[-MAX_PREAMBLE:], (number, [*without_comment_mark(all_cells)])]
        widest = max(widest, len(all_cells))
    if not lines:
        raise InputError("there is no table of numbers in it")
    # A title or a footnote with a year in it may have passed for a row of numbers.
    below: list[int] = []
    usual_width = lines[len(lines) // 2].width
    while len(lines) > 1 and not _is_data(lines[-1], strata[0], usual_width):
        below.insert(0, lines.pop().number)
    while len(lines) > 1 and not _is_data(lines[0], strata[0], usual_width):
        number = lines.pop(0).number
        above.append(next(row for row in sheet.rows() if row[0] == number))
    # Empty columns on the left are dropped. The None ensures that each line has a first cell.
    blank_column_count = min(_leading_blanks(line.start) for line in lines)
    lines = [
        Line(n, [*start[blank_column_count:], None], width - blank_column_count)
        for n, start, width in lines
    ]
    columns = [i for i in range(widest) if i not in where_columns][blank_column_count:]
    above = [(number, _cells_in(cells, columns)) for number, cells in above]
    # A labelled row whose values are all missing or mistyped is no heading.
    while above and _is_labelled_data(above[-1][1], strata):
        number, cells = above.pop()
        lines.insert(0, Line(number, [*cells[:_CELLS_EXAMINED], None], _filled_width(cells)))
    return NumberBlock(sheet, columns, above, lines, below)


def _cells_in(cells: Sequence[object], columns: Sequence[int]) -> Sequence[object]:
    """Return a row's cells in the sorted `columns`, as far as the row reaches."""
    if columns[-1] - columns[0] == len(columns) - 1:
        return cells[columns[0] : columns[-1] + 1]
    return [cells[i] for i in columns if i < len(cells)]


def _leading_blanks(cells: Sequence[object]) -> int:
    """Return how many empty cells come before the first filled one; 0 if none is filled."""
    return next((i for i, cell in enumerate(cells) if cell_text(cell)), 0)


def _filled_width(cells: Sequence[object]) -> int:
    """Return the length of a row without the empty cells at its end."""
    return next((i for i in range(len(cells), 0, -1) if cell_text(cells[i - 1])), 0)


def is_text(cell: object) -> bool:
    """Return whether a cell is neither a number nor a marker of a missing value."""
    return folded_text(cell) not in MISSING and not may_be_number(cell)


def _has_numbers(cells: Sequence[object]) -> bool:
    """Return whether a row's first cells are mostly numbers, perhaps after a label."""
    numbers, texts = (sum(map(kind, cells[1:_CELLS_EXAMINED])) for kind in (may_be_number, is_text))
    return numbers >= max(texts, 1) or (not texts and any(map(may_be_number, cells[:1])))


def _is_data(line: Line, stratum: Stratum, usual_width: int) -> bool:
    """Return whether a row at either end of the numbers is data, not a title or a footnote.

    `usual_width` is the width of a row in the middle of the block.
    """
    start = line.start[_leading_blanks(line.start) :]
    if may_be_number(start[0]) or parse_band(start[0]) or stratum.find(start[0]) is not None:
        return True
    return _has_numbers(start) and (line.width >= usual_width or not is_text(start[0]))


def _is_labelled_data(cells: Sequence[object], strata: Sequence[Stratum]) -> bool:
    """Return whether a row with no numbers is data all the same, such as `0-19,NA,NA`.

    Such a row starts with a label and has no other labels. A header would have several.
    """
    return (
        len(cells) > 1
        and (parse_band(cells[0]) or strata[0].find(cells[0])) is not None
        and not any(map(parse_band, cells[1:_CELLS_EXAMINED]))
        and all(
            stratum.find(cell) is None for stratum in strata for cell in cells[1:_CELLS_EXAMINED]
        )
    )


def open_grid(content: bytes, strata: Sequence[Stratum], options: ArrayFile) -> Sheet:
    """Return all the rows of a file, under the delimiter or in the worksheet that has numbers.

    If the spec has a `where`, the file must have a header with the columns that `where` names, and
    the result is the table under that header.
    """
    labels = [label for stratum in strata for label in stratum.labels]
    if options.where:
        return open_by_headings(content, (), options, labels)
    if is_workbook(content):
        sheets = sheets_by_worksheet(content, options.sheet)
        names = [name for name, sheet in sheets.items() if _grid_score(sheet)[0]] or list(sheets)[
            :1
        ]
        if len(names) != 1:
            shown = ", ".join(names[:8]) + (", ..." if names[8:] else "")
            raise InputError(f"{len(names)} worksheets hold numbers ({shown}); name one with sheet")
        return sheets[names[0]]
    readings = sheets_by_delimiter(read_text(content, labels, options.encoding))
    # Of delimiters with equal scores, the earlier one wins.
    order = "\t;| ," if options.decimal == "," else "\t;|, "
    scores = {mark: _grid_score(readings[mark]) for mark in order}
    if options.decimal == ",":  # Then `1,5` is one number, not two.
        scores[","] = scores[","][0], False
    return readings[max(scores, key=scores.__getitem__)]


def _grid_score(sheet: Sheet) -> tuple[int, bool]:
    """Return how well a sheet reads as a grid, as a pair in which higher is better.

    The first element is how many of the early rows of numbers have the commonest length. The
    second, which breaks ties, says whether those rows have several cells.
    """
    widths: Counter[int] = Counter()
    with suppress(InputError):  # Under the wrong delimiter, the quotes may not pair up.
        for _, cells in islice(sheet.rows(), 2 * MAX_PREAMBLE):
            left = _leading_blanks(cells)
            # Under the wrong delimiter, the first cell is a whole line, which may be very long.
            if len(str(cells[left])) < 200 and _has_numbers(cells[left : left + _CELLS_EXAMINED]):
                widths[len(cells)] += 1
    return max(((count, width > 1) for width, count in widths.items()), default=(0, False))
