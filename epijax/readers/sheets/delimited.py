"""Splitting CSV and other delimited text into numbered rows of cells, for `sheet.py`.

A *row* is a pair: its line number in the file, from 1, and its cells as strings. A *comment* is a
line that starts with `#`. For speed, the text is split in *pieces* of many lines, and rows are
numbered in *batches*.
"""

import csv
import io
import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, compress, islice

from epijax.errors import InputError
from epijax.readers.sheets.cells import Row, Rows, is_comment, require_within_row_limit

DELIMITERS = (",", ";", "\t", "|", " ")
"""The delimiters that are tried. If two fit the header equally well, the earlier wins."""
_PIECE_CHARACTERS = 2**14  # Handled at once, so that little is done row by row.


def delimited_rows(text: str, delimiter: str) -> Rows:
    """Return a function that starts a pass over the rows of `text`, leaving out the empty ones."""
    # A batch has about as many rows as fit in one piece of text, judging by the first 64 pieces.
    sample_length = min(len(text) + 1, 64 * _PIECE_CHARACTERS)
    batch_size = 1 + _PIECE_CHARACTERS * text.count("\n", 0, sample_length) // sample_length
    return lambda: chain.from_iterable(_row_batches(text, delimiter, batch_size))


def _line_batches(text: str) -> Iterator[list[str]]:
    """Yield the lines of `text` some at a time, with any quotes taken out of its comments."""
    start = 0
    while start < len(text):
        end = text.find("\n", start + _PIECE_CHARACTERS) + 1 or len(text)
        piece, start = text[start:end], end
        lines = io.StringIO(piece).readlines()
        if "#" in piece:  # A comment may hold a lone quote, which would swallow the lines after it.
            lines = [line.replace('"', "") if _is_comment_line(line) else line for line in lines]
        yield lines


def _is_comment_line(line: str) -> bool:
    """Return whether a line is a comment, whatever the delimiter is."""
    return line.startswith("#") and is_comment(re.split(r"[,;|\s]", line, maxsplit=1)[0])


def _row_batches(text: str, delimiter: str, size: int) -> Iterator[Iterable[Row]]:
    """Yield the rows that are not empty, `size` at a time, each numbered by its first line.

    A quoted cell may span lines. Raises `InputError` at a quote that is never closed.
    """
    lines = chain.from_iterable(_line_batches(text))
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    while True:
        rows: list[list[str]] = []
        start, problem = reader.line_num + 1, None
        try:
            rows.extend(islice(reader, size))
        except csv.Error as error:
            problem = error
        require_within_row_limit(reader.line_num)
        if problem is None and reader.line_num + 1 - start == len(rows):  # One line for each row.
            yield compress(enumerate(rows, start), map(str.strip, map("".join, rows)))
        else:
            for cells in rows:
                joined = "".join(cells)
                if joined.count("\n") > 1 and cells[-1].endswith("\n"):
                    raise InputError(f"row {start}: a quote is opened and never closed")
                yield [(start, cells)] if joined.strip() else []
                start += 1 + joined.count("\n")
        if problem:
            raise InputError(f"row {start}: cannot read it as delimited text ({problem})")
        if len(rows) < size:
            return


def has_row_names(text: str, delimiter: str, header: Sequence[str], rows: Rows) -> bool:
    """Return whether each row starts with a name that has no heading, as R's `write.table` writes.

        "date" "cases"
        "1" "2020-03-01" 5

    Every row must be one cell longer than the `header`, with a distinct first cell. But a last
    column with no heading, or a delimiter inside a number, also makes rows longer. So more evidence
    is needed:

    - Quoted names count if they are whole numbers, or if the delimiter is not a comma.
    - Unquoted names must be whole numbers, which could also be times. They count if the delimiter
      is a space, or the second column looks like the times: dates, or sorted numbers after tabs.

    `rows` starts a pass over the rows under the header.
    """
    names: dict[str, int] = {}
    second_cells, last_is_filled = [], False
    for number, cells in rows():
        if is_comment(cells[0]):
            continue
        if len(cells) != len(header) + 1 or cells[0] in names:
            return False
        names[cells[0]] = number
        second_cells.append(cells[1])
        last_is_filled = last_is_filled or bool(cells[-1].strip())
    if not last_is_filled:
        return False
    first_line = next(
        islice(chain.from_iterable(_line_batches(text)), min(names.values()) - 1, None)
    )
    are_numbers = all(name.isdecimal() for name in names)
    if first_line.startswith('"'):
        return are_numbers or delimiter != ","
    if not are_numbers:
        return False
    # Dates like `17/03/2020`, `2020-03` or `2020-W12`.
    if all(
        re.fullmatch(r"\d{1,4}([-/.])\d\d?\1\d{1,4}|\d{4}-W?\d\d", cell) for cell in second_cells
    ):
        return True
    try:
        times = [float(cell) for cell in second_cells]
    except ValueError:
        return delimiter == " "
    return delimiter == " " or (delimiter == "\t" and times == sorted(times))
