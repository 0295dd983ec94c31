"""The rows of CSV and other delimited text."""

import csv
import io
import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, compress, islice

from epijax.errors import InputError
from epijax.readers.sheets.cells import Row, Rows, is_comment, require_within_row_limit

DELIMITERS = (",", ";", "\t", "|", " ")
_BLOCK = 2**14  # Characters handled at once, so that little is done row by row.


def split(text: str, delimiter: str) -> Rows:
    size = 1 + _BLOCK * text.count("\n", 0, 64 * _BLOCK) // min(len(text) + 1, 64 * _BLOCK)
    return lambda: chain.from_iterable(_blocks(text, delimiter, size))


def _lines(text: str) -> Iterator[list[str]]:
    start = 0
    while start < len(text):
        end = text.find("\n", start + _BLOCK) + 1 or len(text)
        piece, start = text[start:end], end
        lines = io.StringIO(piece).readlines()
        if "#" in piece:  # A comment may hold a lone quote, which would swallow the lines after it.
            lines = [line.replace('"', "") if _is_comment_line(line) else line for line in lines]
        yield lines


def _is_comment_line(line: str) -> bool:
    return line.startswith("#") and is_comment(re.split(r"[,;|\s]", line, maxsplit=1)[0])


def _blocks(text: str, delimiter: str, size: int) -> Iterator[Iterable[Row]]:
    lines = chain.from_iterable(_lines(text))
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    while True:
        rows: list[list[str]] = []
        start, problem = reader.line_num + 1, None
        try:
            rows.extend(islice(reader, size))
        except csv.Error as error:
            problem = error
        require_within_row_limit(reader.line_num)
        if problem is None and reader.line_num + 1 - start == len(rows):
            yield compress(enumerate(rows, start), map(str.strip, map("".join, rows)))
        else:
            for cells in rows:
                whole = "".join(cells)
                if whole.count("\n") > 1 and cells[-1].endswith("\n"):
                    raise InputError(f"row {start}: a quote is opened and never closed")
                yield [(start, cells)] if whole.strip() else []
                start += 1 + whole.count("\n")
        if problem:
            raise InputError(f"row {start}: cannot read it as delimited text ({problem})")
        if len(rows) < size:
            return


def has_row_names(text: str, delimiter: str, header: Sequence[str], rows: Rows) -> bool:
    """Whether each row starts with a name that has no heading, as R's `write.table` has it.

    A last column with no heading, or a delimiter inside a number, also makes rows one cell longer.
    So the names must be distinct, and be quoted or count the rows.
    """
    names: dict[str, int] = {}
    seconds, spilt = [], False
    for number, cells in rows():
        if is_comment(cells[0]):
            continue
        if len(cells) != len(header) + 1 or cells[0] in names:
            return False
        names[cells[0]] = number
        seconds.append(cells[1])
        spilt = spilt or bool(cells[-1].strip())
    if not spilt:
        return False
    line = next(islice(chain.from_iterable(_lines(text)), min(names.values()) - 1, None))
    whole = all(name.isdecimal() for name in names)
    if line.startswith('"'):
        return whole or delimiter != ","
    if not whole:
        return False
    if all(re.fullmatch(r"\d{1,4}([-/.])\d\d?\1\d{1,4}|\d{4}-W?\d\d", cell) for cell in seconds):
        return True
    try:
        times = [float(cell) for cell in seconds]
    except ValueError:
        return delimiter == " "
    return delimiter == " " or (delimiter == "\t" and times == sorted(times))
