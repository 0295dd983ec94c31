"""Finding the block of numbers in a file whose columns the spec does not name."""

from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import islice
from typing import NamedTuple

from epijax.errors import InputError
from epijax.readers.arrays.axis import Stratum
from epijax.readers.arrays.long import open_columns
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
    text_readings,
    worksheet_readings,
)
from epijax.readers.sheets.workbook import is_workbook

MAX_LINES = 200_000
_GLANCE = 12  # How many of a row's first cells are enough to tell what kind of row it is.


class Line(NamedTuple):
    """A row's number, its first few cells, and its length without the empty cells at its end."""

    number: int
    start: Sequence[object]
    width: int


@dataclass(frozen=True)
class NumberBlock:
    """Empty columns on the left are not counted, and nor are those that `where` reads.

    Attributes:
        above: The rows of text before the numbers: titles, headings and units.
        lines: From the first row of numbers to the last. A row of labels may be among them.
        below: The numbers of the rows after them.
    """

    sheet: Sheet
    columns: Sequence[int]
    above: Sequence[Row]
    lines: Sequence[Line]
    below: Sequence[int]

    def rows(self, lines: Sequence[Line]) -> Iterator[Row]:
        """These lines in full."""
        wanted, sheet, columns = {line.number for line in lines}, self.sheet, self.columns
        for row in islice((row for row in sheet.rows() if row[0] in wanted), len(wanted)):
            yield row[0], _pick(row[1], columns)

    def cells(self, line: Line) -> Sequence[object]:
        return next(self.rows([line]))[1]


def find_block(sheet: Sheet, strata: Sequence[Stratum], options: ArrayFile) -> NumberBlock:
    if options.where:
        kept = [sheet.header, *RowFilter(sheet, options.where).rows()]
        sheet = replace(sheet, rows=kept.__iter__)
    unwanted = {sheet.column(name) for name in options.where}
    above: list[Row] = []
    lines: list[Line] = []
    widest = 0
    for number, whole in sheet.rows():
        cells = [c for i, c in enumerate(whole) if i not in unwanted] if unwanted else whole
        if not cells:
            continue
        left = _margin(cells)
        if len(lines) >= MAX_LINES:
            raise InputError(
                f"it has more than {MAX_LINES:,} rows; if each is one entry, name its columns "
                "with labels and value"
            )
        if not is_comment(cells[0]) and (lines or _has_numbers(cells[left:])):
            lines.append(Line(number, cells[: left + _GLANCE], _width(cells)))
        elif not lines:
            above = [*above[-MAX_PREAMBLE:], (number, [*without_comment_mark(whole)])]
        widest = max(widest, len(whole))
    if not lines:
        raise InputError("there is no table of numbers in it")
    below: list[int] = []
    usual = lines[len(lines) // 2].width
    while len(lines) > 1 and not _is_data(lines[-1], strata[0], usual):
        below.insert(0, lines.pop().number)
    while len(lines) > 1 and not _is_data(lines[0], strata[0], usual):
        number = lines.pop(0).number
        above.append(next(row for row in sheet.rows() if row[0] == number))
    margin = min(_margin(line.start) for line in lines)
    lines = [Line(n, [*start[margin:], None], width - margin) for n, start, width in lines]
    columns = [i for i in range(widest) if i not in unwanted][margin:]
    above = [(number, _pick(cells, columns)) for number, cells in above]
    # A labelled row whose values are all missing or mistyped is no heading.
    while above and _is_labelled(above[-1][1], strata):
        number, cells = above.pop()
        lines.insert(0, Line(number, [*cells[:_GLANCE], None], _width(cells)))
    return NumberBlock(sheet, columns, above, lines, below)


def _pick(cells: Sequence[object], columns: Sequence[int]) -> Sequence[object]:
    if columns[-1] - columns[0] == len(columns) - 1:
        return cells[columns[0] : columns[-1] + 1]
    return [cells[i] for i in columns if i < len(cells)]


def _margin(cells: Sequence[object]) -> int:
    return next((i for i, cell in enumerate(cells) if cell_text(cell)), 0)


def _width(cells: Sequence[object]) -> int:
    return next((i for i in range(len(cells), 0, -1) if cell_text(cells[i - 1])), 0)


def is_text(cell: object) -> bool:
    return folded_text(cell) not in MISSING and not may_be_number(cell)


def _has_numbers(cells: Sequence[object]) -> bool:
    """Whether a row is mostly numbers, perhaps after a label."""
    numbers, texts = (sum(map(kind, cells[1:_GLANCE])) for kind in (may_be_number, is_text))
    return numbers >= max(texts, 1) or (not texts and any(map(may_be_number, cells[:1])))


def _is_data(line: Line, stratum: Stratum, usual: int) -> bool:
    """Whether a row at either end is no title or footnote, though those may hold a year."""
    start = line.start[_margin(line.start) :]
    if may_be_number(start[0]) or parse_band(start[0]) or stratum.find(start[0]) is not None:
        return True
    return _has_numbers(start) and (line.width >= usual or not is_text(start[0]))


def _is_labelled(cells: Sequence[object], strata: Sequence[Stratum]) -> bool:
    return (
        len(cells) > 1
        and (parse_band(cells[0]) or strata[0].find(cells[0])) is not None
        and not any(map(parse_band, cells[1:_GLANCE]))
        and all(stratum.find(cell) is None for stratum in strata for cell in cells[1:_GLANCE])
    )


def open_grid(content: bytes, strata: Sequence[Stratum], options: ArrayFile) -> Sheet:
    """All the rows; or with `where`, the table that has its columns."""
    labels = [label for stratum in strata for label in stratum.labels]
    if options.where:
        return open_columns(content, (), options, labels)
    if is_workbook(content):
        sheets = worksheet_readings(content, options.sheet)
        names = [name for name, sheet in sheets.items() if _score(sheet)[0]] or list(sheets)[:1]
        if len(names) != 1:
            shown = ", ".join(names[:8]) + (", ..." if names[8:] else "")
            raise InputError(f"{len(names)} worksheets hold numbers ({shown}); name one with sheet")
        return sheets[names[0]]
    readings = text_readings(read_text(content, labels, options.encoding))
    order = "\t;| ," if options.decimal == "," else "\t;|, "
    scores = {mark: _score(readings[mark]) for mark in order}
    if options.decimal == ",":  # Then `1,5` is one number, not two.
        scores[","] = scores[","][0], False
    return readings[max(scores, key=scores.__getitem__)]


def _score(sheet: Sheet) -> tuple[int, bool]:
    """How many of the first rows are numbers and equally long, and whether they have columns."""
    widths: Counter[int] = Counter()
    with suppress(InputError):  # Under the wrong delimiter, the quotes may not pair up.
        for _, cells in islice(sheet.rows(), 2 * MAX_PREAMBLE):
            left = _margin(cells)
            if len(str(cells[left])) < 200 and _has_numbers(cells[left : left + _GLANCE]):
                widths[len(cells)] += 1
    return max(((count, width > 1) for width, count in widths.items()), default=(0, False))
