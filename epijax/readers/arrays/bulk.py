"""A fast path, through pandas, for a long array file with millions of rows.

A *long* file has a row for each element of an array, with labels and one value: `0-4,north,120`.
The user's *spec* (the TOML input) may filter the rows, with `where = { region = "north" }`.

The fast path handles only *regular* text: each line under the header is one row of data, and each
value is a bare number such as `120` or `1.5e3`. On any other text it raises `IrregularTextError`,
and `long.py` falls back to its slower reader, which handles every case and can name a faulty row.
"""

import io
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np

from epijax.readers.arrays.long_rows import LongRows, LongRowsBuilder
from epijax.readers.sheets.cells import require_within_row_limit
from epijax.readers.sheets.coded_column import CodedColumn
from epijax.readers.sheets.options import Where
from epijax.readers.sheets.sheet import Sheet
from epijax.readers.sheets.where import WhereMatcher

if TYPE_CHECKING:
    import pandas as pd

MIN_CHARACTERS = 5_000_000
"""The shortest text that is read in bulk. Below it, importing pandas costs more than it saves."""
_PIECE_CHARACTERS = 2**24  # pandas parses this much at once, which bounds its use of RAM.


class IrregularTextError(Exception):
    """A signal to fall back to the slower reader. The user never sees it.

    It is raised for:

    - a `#` anywhere, which may start a comment or a spreadsheet's error such as `#REF!`;
    - a `.` anywhere, unless the decimal mark is known to be a point;
    - a value that pandas cannot convert, such as an empty cell, `NA` or `"7,900"`;
    - an empty line among the rows, or a quoted line break, which would shift the row numbers;
    - a row with more cells than the header, or a piece of text whose first row has fewer;
    - a `where` on the column of values.

    Any other short row that has its value is padded with empty cells, as in the slower reader.
    """


def read_in_bulk(
    sheet: Sheet, label_columns: Sequence[int], value_column: int, where: Where, decimal: str | None
) -> LongRows:
    """Return the row numbers, values and labels of the rows that the spec's `where` keeps.

    Args:
        sheet: The file's table, of which the header, the delimiter and the whole text are used.
        label_columns: The index of each column of labels.
        value_column: The index of the column of values.
        where: For some headings, the cells of the rows to keep.
        decimal: The decimal mark, or None if the first rows had only whole numbers. A later number
            with a mark then makes the text irregular, since the mark has yet to be inferred.
    """
    matcher, rows = WhereMatcher(sheet, where), LongRowsBuilder(len(label_columns))
    if value_column in matcher.columns:  # `where` needs the cells' text, but pandas gives floats.
        raise IrregularTextError
    next_row_number = next(sheet.rows())[0]
    for piece in _pieces(sheet.text, next_row_number):
        table = _parse(piece, sheet, value_column, decimal)
        row_numbers = np.arange(next_row_number, next_row_number + len(table), dtype=np.int32)
        next_row_number += len(table)
        require_within_row_limit(next_row_number - 1)
        if matcher.columns:
            cells = {column: table[column].to_numpy() for column in matcher.columns}
            kept = matcher.matches(row_numbers, cells.__getitem__)
            table, row_numbers = table[kept], row_numbers[kept]
        rows.extend(row_numbers, table[value_column].to_numpy())
        for labels, column in zip(rows.labels, label_columns, strict=True):
            codes, distinct = table[column].factorize()
            labels.extend_coded(CodedColumn(codes, list(distinct)))
    matcher.require_all_seen()
    return rows.finish()


def _parse(piece: str, sheet: Sheet, value_column: int, decimal: str | None) -> "pd.DataFrame":
    """Return a piece of text as a table, with floats in `value_column` and text elsewhere."""
    import pandas as pd

    width = len(sheet.header[1])
    # Unless it is known to be the decimal mark, the point in `1.234` may separate thousands.
    if "#" in piece or (decimal != "." and "." in piece):
        raise IrregularTextError
    # Before 3.1, pandas by default drops digits after the 17th, counting any leading zeros.
    is_old = tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1)
    precision = {"float_precision": "round_trip"} if is_old else {}
    try:
        table = pd.read_csv(
            io.BytesIO(piece.encode()),
            sep=sheet.delimiter,
            header=None,
            dtype={i: float if i == value_column else "category" for i in range(width)},
            decimal=decimal or ".",
            na_filter=False,
            skipinitialspace=True,
            low_memory=False,
            **precision,
        )
    except ValueError:
        raise IrregularTextError from None
    # Row numbers are found by counting, so each line must have given exactly one row.
    if table.shape != (piece.count("\n") + 1, width):
        raise IrregularTextError
    return table


def _pieces(text: str, first_line: int) -> Iterator[str]:
    """Yield the text from line `first_line` on, in pieces of whole lines with no final newline."""
    start = 0
    for _ in range(first_line - 1):
        start = text.index("\n", start) + 1
    while start < len(text):
        end = text.find("\n", start + _PIECE_CHARACTERS) + 1 or len(text)
        piece = text[start:end].rstrip("\n") if end == len(text) else text[start : end - 1]
        if piece:
            yield piece
        start = end
