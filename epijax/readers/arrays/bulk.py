"""A fast path for the millions of rows of a long array file, which pandas splits into cells.

It handles only regular text. At anything else it raises `IrregularTextError`, and `long.py` reads
the file row by row, with the same result.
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
"""For a shorter text, importing pandas takes longer than it saves."""
_PIECE_CHARACTERS = 2**24  # pandas parses this much at once, which bounds its use of RAM.


class IrregularTextError(Exception):
    """The text has a comment, an empty or uneven row, or a value that is no plain number."""


def read_in_bulk(
    sheet: Sheet, label_columns: Sequence[int], value_column: int, where: Where, decimal: str | None
) -> LongRows:
    """Return the labels and values of the rows that `where` keeps.

    `decimal` is the decimal mark, or None if the first rows had only whole numbers. A later number
    with a mark then makes the text irregular, since the mark has yet to be inferred.
    """
    matcher, rows = WhereMatcher(sheet, where), LongRowsBuilder(len(label_columns))
    if value_column in matcher.columns:
        raise IrregularTextError
    next_number = next(sheet.rows())[0]
    for piece in _pieces(sheet.text, next_number):
        table = _parse(piece, sheet, value_column, decimal)
        numbers = np.arange(next_number, next_number + len(table), dtype=np.int32)
        next_number += len(table)
        require_within_row_limit(next_number - 1)
        if matcher.columns:
            cells = {column: table[column].to_numpy() for column in matcher.columns}
            kept = matcher.matches(numbers, cells.__getitem__)
            table, numbers = table[kept], numbers[kept]
        rows.extend(numbers, table[value_column].to_numpy())
        for labels, column in zip(rows.labels, label_columns, strict=True):
            codes, distinct = table[column].factorize()
            labels.extend_coded(CodedColumn(codes, list(distinct)))
    matcher.require_all_seen()
    return rows.finish()


def _parse(piece: str, sheet: Sheet, value_column: int, decimal: str | None) -> "pd.DataFrame":
    """Return some lines as a table, with floats in `value_column` and text in the others."""
    import pandas as pd

    width = len(sheet.header[1])
    if "#" in piece or (decimal != "." and "." in piece):
        raise IrregularTextError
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
        )
    except ValueError:
        raise IrregularTextError from None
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
