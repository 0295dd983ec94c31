"""From a file's bytes to a header and rows of cells."""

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
from epijax.readers.sheets.delimited import DELIMITERS, has_row_names, split
from epijax.readers.sheets.numbers import may_be_number
from epijax.readers.sheets.workbook import is_workbook, worksheets
from epijax.text import decode, has_known_encoding

MAX_PREAMBLE = 200  # Rows above the header.

_CODE_PAGES = (
    *("cp1252", "cp1250", "cp1251", "cp850", "mac_roman", "cp1253", "cp1254", "cp1256"),
    *("cp932", "gb18030", "cp949", "big5", "iso8859_2", "koi8_r"),
)


@dataclass(frozen=True)
class Sheet:
    """`rows` are those under the header. A workbook has no `delimiter`; see also `Worksheet`."""

    header: Row
    rows: Rows
    delimiter: str | None
    merged: Mapping[tuple[int, int], tuple[str, object]] = field(default_factory=dict)
    from_1904: bool = False
    notes: tuple[str, ...] = ()
    text: str = field(default="", repr=False)

    @property
    def names(self) -> list[str]:
        return list(map(cell_text, without_comment_mark(self.header[1])))

    def column(self, name: str) -> int:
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
        """A cell that should hold a number. Unlike a label, that cannot be shared by merging."""
        number, cells = row
        span, shared = self.merged.get((number, column), ("", None))
        if span and may_be_number(shared):
            return Unreadable(
                f"the cells {span} are merged, so it is unclear which of them the value "
                f"{cell_text(shared)} is for; unmerge them, and give each its own"
            )
        return cells[column] if column < len(cells) else None

    def padded(self, row: Row) -> list[Any]:
        """A row's cells, with one for each heading."""
        return [*row[1], *["" if self.delimiter else None] * (len(self.header[1]) - len(row[1]))]

    def cells_of(self, number: int) -> list[Any]:
        """Return the padded cells of the row with this number. This reads the file again."""
        return self.padded(next(row for row in self.rows() if row[0] == number))

    def has_extra_cells(self, cells: Sequence[object]) -> bool:
        return bool(self.delimiter) and any(map(cell_text, cells[len(self.header[1]) :]))

    def extra_cells_error(self, row: Row) -> InputError:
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
    """The table whose header `is_header` scores highest; 1 or more is a full match.

    The spec names the columns it needs, so the delimiter, the header's row, the worksheet and the
    code page are those under which these, and the other `texts`, appear.
    """
    text = "" if is_workbook(content) else read_text(content, texts, encoding)
    readings = worksheet_readings(content, sheet) if is_workbook(content) else text_readings(text)
    candidates = {name: _below_header(whole, header_score) for name, whole in readings.items()}
    full = [name for name, (score, _) in candidates.items() if score >= 1]
    if is_workbook(content) and len(full) > 1:
        raise InputError(f"the worksheets {', '.join(full)} all fit; name one with data.sheet")
    _, best = max(candidates.values(), key=lambda pair: min(pair[0], 1), default=(0, None))
    if best is None:
        raise InputError("there is no table in it")
    number, names = best.header
    if best.delimiter and has_row_names(text, best.delimiter, names, best.rows):
        note = "the first column has no heading, and is taken as row names"
        return replace(best, header=(number, ["", *without_comment_mark(names)]), notes=(note,))
    return best


def read_text(content: bytes, texts: Sequence[str], encoding: str | None) -> str:
    """In the code page under which `texts` appear, if nothing else says which."""
    return decode(content, encoding or _code_page(content, texts))


def text_readings(text: str) -> dict[str, Sheet]:
    """All the rows under each delimiter, with no header yet."""
    return {mark: Sheet((0, ()), split(text, mark), mark, text=text) for mark in DELIMITERS}


def worksheet_readings(content: bytes, name: str | None) -> dict[str, Sheet]:
    """All the rows of each worksheet, with no header yet."""
    return {
        title: Sheet((0, ()), found.rows.__iter__, None, found.merged, found.from_1904)
        for title, found in worksheets(content, name).items()
    }


def _below_header(
    whole: Sheet, header_score: Callable[[Sequence[Any]], float]
) -> tuple[float, Sheet | None]:
    """Return the best score of the first rows as a header, and the table under that row.

    The first full match wins, with a score of 1. There is no table if `whole` has no rows.
    """
    best_score, best_index, header = -1.0, 0, None
    for index, row in enumerate(_first_rows(whole)):
        # Of rows that score alike, one that is split into several cells is the likelier header.
        score = header_score(without_comment_mark(row[1])) + 1e-6 * min(len(row[1]), 3)
        # A space splits titles too, so it is a delimiter only if the whole header then appears.
        if score < 1 and whole.delimiter == " ":
            score = -0.5
        if score > best_score:
            best_score, best_index, header = min(score, 1), index, row
        if score >= 1:
            break
    if header is None:
        return best_score, None
    return best_score, replace(
        whole, header=header, rows=lambda: islice(whole.rows(), best_index + 1, None)
    )


def _first_rows(whole: Sheet) -> Iterator[Row]:
    """Yield the rows that may be the header, as far as they can be read."""
    with suppress(InputError):  # Under the wrong delimiter, the quotes may not pair up.
        yield from islice(whole.rows(), MAX_PREAMBLE + 1)


def _code_page(content: bytes, texts: Sequence[str]) -> str | None:
    wanted = [folded_text(text) for text in texts if not text.isascii()]
    if wanted and not has_known_encoding(content):
        for name in _CODE_PAGES:
            text = unicodedata.normalize("NFKC", content.decode(name, "replace")).casefold()
            if all(part in text for part in wanted):
                return name
    return None
