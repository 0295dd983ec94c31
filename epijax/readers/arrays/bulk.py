"""Reading millions of regular rows quickly, with pandas. `long` reads any other file itself."""

import io
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from epijax.readers.sheets.cells import require_few_rows
from epijax.readers.sheets.options import Where
from epijax.readers.sheets.sheet import Sheet
from epijax.readers.sheets.where import Filter

LEAST = 5_000_000  # Characters. Below this, importing pandas takes longer than it saves.
_PIECE = 2**24


class UntidyError(Exception):
    """The text has a comment, an empty or uneven row, or a value that is no plain number."""


def tidy_pieces(
    sheet: Sheet,
    coders: Mapping[int, Mapping[object, int]],
    value: int,
    where: Where,
    decimal: str | None,
) -> Iterator[list[np.ndarray]]:
    """For the rows kept: their numbers, their values, and the codes of each column of labels.

    With no `decimal`, the values must be whole.
    """
    import pandas as pd

    width, chosen = len(sheet.header[1]), Filter(sheet, where)
    if value in chosen.columns:
        raise UntidyError
    number = next(sheet.rows())[0]
    for piece in _pieces(sheet.text, number):
        if "#" in piece or (decimal != "." and "." in piece):
            raise UntidyError
        try:
            table = pd.read_csv(
                io.BytesIO(piece.encode()),
                sep=sheet.delimiter,
                header=None,
                dtype={i: float if i == value else "category" for i in range(width)},
                decimal=decimal or ".",
                na_filter=False,
                skipinitialspace=True,
                low_memory=False,
            )
        except ValueError:
            raise UntidyError from None
        if table.shape != (piece.count("\n") + 1, width):
            raise UntidyError
        lines = np.arange(number, number := number + len(table), dtype=np.int32)
        require_few_rows(number - 1)
        kept = np.ones(len(table), bool)
        for column, verdicts in chosen.columns.items():
            kept &= _looked_up(table[column].factorize(), verdicts).astype(bool)
        codes = (_looked_up(table[i][kept].factorize(), coder) for i, coder in coders.items())
        yield [lines[kept], table[value].to_numpy()[kept], *codes]
    chosen.require_all_seen()


def _looked_up(column: tuple[np.ndarray, Sequence[str]], table: Mapping[object, int]) -> np.ndarray:
    codes, cells = column
    return np.array([table[cell] for cell in list(cells)], np.int32)[codes]


def _pieces(text: str, first: int) -> Iterator[str]:
    """Whole lines, from the one with this number."""
    start = 0
    for _ in range(first - 1):
        start = text.index("\n", start) + 1
    while start < len(text):
        end = text.find("\n", start + _PIECE) + 1 or len(text)
        piece = text[start:end]
        if piece := piece.rstrip("\n") if end == len(text) else piece[:-1]:
            yield piece
        start = end
