"""Opening a CSV file or a workbook as a *sheet*: a header and the rows of cells under it.

A file does not say what its delimiter, *code page* (text encoding), worksheet or header row is. But
the user's *spec* (the TOML input) names the columns that it needs, such as "date" and "cases". So
each possibility is tried, and the right one is that under which those headings appear.

A *row* is a pair: its row number in the file, from 1, and its cells.
"""

import unicodedata
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import Any

from epijax.errors import InputError, suggest
from epijax.readers.sheets.cells import (
    Row,
    Rows,
    Unreadable,
    cell_text,
    folded_text,
    without_comment_mark,
)
from epijax.readers.sheets.delimited import DELIMITERS, delimited_rows, has_row_names
from epijax.readers.sheets.numbers import may_be_number
from epijax.readers.sheets.workbook import is_workbook, worksheets
from epijax.text import decode_text, has_known_encoding

MAX_PREAMBLE = 200  # The most rows of titles and notes above the header.

# Tried in this order on text that is not Unicode.
_CODE_PAGES = (
    *("cp1252", "cp1250", "cp1251", "cp850", "mac_roman", "cp1253", "cp1254", "cp1256"),
    *("cp932", "gb18030", "cp949", "big5", "iso8859_2", "koi8_r"),
)


@dataclass(frozen=True)
class Sheet:
    """One table in a file of delimited text or in a workbook.

    Attributes:
        header: The row of headings, or `(0, ())` if none has been chosen.
        rows: Starts a pass over the rows under the header, leaving out the empty ones.
        delimiter: What separates the cells of text; None for a workbook.
        merged: For each (row number, column index) that a merged cell covers, other than its
            first, that cell's range and value.
        from_1904: Whether a workbook's day numbers count from 1904, as on old Macs.
        notes: For the user, on how the file was read.
        text: The whole decoded text, which lets pandas read a large file; empty for a workbook.
    """

    header: Row
    rows: Rows
    delimiter: str | None
    merged: Mapping[tuple[int, int], tuple[str, object]] = field(default_factory=dict)
    from_1904: bool = False
    notes: tuple[str, ...] = ()
    text: str = field(default="", repr=False)

    @property
    def names(self) -> list[str]:
        """The text of each heading."""
        return list(map(cell_text, without_comment_mark(self.header[1])))

    def column(self, name: str) -> int:
        """Return the index of the column with this heading, ignoring letter case if need be.

        Raises `InputError` if there is no such column, or more than one.
        """
        names, name = self.names, name.removeprefix("# ")
        exact = [i for i, other in enumerate(names) if other == cell_text(name)]
        found = exact or [
            i for i, other in enumerate(names) if other.casefold() == folded_text(name)
        ]
        if not found:
            raise InputError(f"there is no column {name!r}. {suggest(name, filter(None, names))}")
        if len(found) > 1:
            raise InputError(
                f"row {self.header[0]}: {len(found)} columns are called {name!r}; rename one"
            )
        return found[0]

    def value(self, row: Row, column: int) -> object:
        """Return a row's cell in a column of numbers, or None if the row ends before it.

        A workbook's merged cell may span several rows. A label in it applies to each row, but a
        number cannot be divided among them. So in all but the first of the merged cells, a number
        comes back as `Unreadable`, which raises an error if it is used.
        """
        number, cells = row
        span, shared = self.merged.get((number, column), ("", None))
        if span and may_be_number(shared):
            return Unreadable(
                f"the cells {span} are merged, so it is unclear which of them the value "
                f"{cell_text(shared)} is for; unmerge them, and give each its own"
            )
        return cells[column] if column < len(cells) else None

    def padded(self, row: Row) -> list[Any]:
        """Return a row's cells, with empty ones added until there is one for each heading."""
        return [*row[1], *["" if self.delimiter else None] * (len(self.header[1]) - len(row[1]))]

    def cells_of(self, number: int) -> list[Any]:
        """Return the padded cells of the row with this number. This reads the file again."""
        return self.padded(next(row for row in self.rows() if row[0] == number))

    def has_extra_cells(self, cells: Sequence[object]) -> bool:
        """Return whether a row of delimited text has anything beyond the last heading."""
        return bool(self.delimiter) and any(map(cell_text, cells[len(self.header[1]) :]))

    def extra_cells_error(self, row: Row) -> InputError:
        """Return the error for a row that `has_extra_cells`."""
        return InputError(
            f"row {row[0]}: it has {len(row[1])} cells under {len(self.header[1])} headings; put "
            f"quotes around any number or text with {self.delimiter!r} in it, or give every column "
            "a heading"
        )


def open_sheet(
    content: bytes,
    header_score: Callable[[Sequence[Any]], float],
    *,
    texts: Sequence[str],
    sheet: str | None,
    encoding: str | None,
) -> Sheet:
    """Return the table in a file whose header fits best, or raise `InputError` if it has none.

    Args:
        content: The file's bytes.
        header_score: Rates a row's cells as the header, from 0 up. 1 or more is a full match.
        texts: Headings and labels that the file should hold, by which its code page is found.
        sheet: The worksheet, if the spec names one.
        encoding: The code page, if the spec names one.
    """
    text = "" if is_workbook(content) else read_text(content, texts, encoding)
    readings = (
        sheets_by_worksheet(content, sheet) if is_workbook(content) else sheets_by_delimiter(text)
    )
    candidates = {name: _find_header(whole, header_score) for name, whole in readings.items()}
    full_matches = [name for name, (score, _) in candidates.items() if score >= 1]
    if is_workbook(content) and len(full_matches) > 1:
        raise InputError(
            f"the worksheets {', '.join(full_matches)} all fit; name one with data.sheet"
        )
    _, best = max(candidates.values(), key=lambda pair: min(pair[0], 1), default=(0, None))
    if best is None:
        raise InputError("there is no table in it")
    number, names = best.header
    if best.delimiter and has_row_names(text, best.delimiter, names, best.rows):
        note = "the first column has no heading, and is taken as row names"
        return replace(best, header=(number, ["", *without_comment_mark(names)]), notes=(note,))
    return best


def read_text(content: bytes, texts: Sequence[str], encoding: str | None) -> str:
    """Return a file's text. If its encoding is unknown, prefer one under which `texts` appear."""
    return decode_text(content, encoding or _find_code_page(content, texts))


def sheets_by_delimiter(text: str) -> dict[str, Sheet]:
    """Return a sheet of all the text's rows, with no header yet, for each possible delimiter."""
    return {
        mark: Sheet((0, ()), delimited_rows(text, mark), mark, text=text) for mark in DELIMITERS
    }


def sheets_by_worksheet(content: bytes, name: str | None) -> dict[str, Sheet]:
    """Return a sheet with no header yet for each worksheet, or just for the one called `name`."""
    return {
        title: Sheet((0, ()), found.rows.__iter__, None, found.merged, found.from_1904)
        for title, found in worksheets(content, name).items()
    }


def _find_header(
    headerless: Sheet, header_score: Callable[[Sequence[Any]], float]
) -> tuple[float, Sheet | None]:
    """Return the best score of the first rows as a header, and the table under that row.

    The first full match wins, with a score of 1. The table is None if there are no rows.
    """
    best_score, best_index, header = -1.0, 0, None
    for index, row in enumerate(_first_rows(headerless)):
        # Of rows that score alike, one that is split into several cells is the likelier header.
        score = header_score(without_comment_mark(row[1])) + 1e-6 * min(len(row[1]), 3)
        # A space splits titles too, so it is a delimiter only if the whole header then appears.
        if score < 1 and headerless.delimiter == " ":
            score = -0.5
        if score > best_score:
            best_score, best_index, header = min(score, 1), index, row
        if score >= 1:
            break
    if header is None:
        return best_score, None
    return best_score, replace(
        headerless, header=header, rows=lambda: islice(headerless.rows(), best_index + 1, None)
    )


def _first_rows(headerless: Sheet) -> Iterator[Row]:
    """Yield the early rows that may be the header, stopping at any that cannot be parsed."""
    with suppress(InputError):  # Under the wrong delimiter, the quotes may not pair up.
        yield from islice(headerless.rows(), MAX_PREAMBLE + 1)


def _find_code_page(content: bytes, texts: Sequence[str]) -> str | None:
    """Return the first code page under which all the non-ASCII `texts` appear in the file.

    The result is None if the file is Unicode, if all `texts` are ASCII, or if no code page fits.
    """
    wanted = [folded_text(text) for text in texts if not text.isascii()]
    if wanted and not has_known_encoding(content):
        for name in _CODE_PAGES:
            text = unicodedata.normalize("NFKC", content.decode(name, "replace")).casefold()
            if all(part in text for part in wanted):
                return name
    return None
