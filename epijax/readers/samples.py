"""A table with a row for each run and a column for each name."""

import math
from collections.abc import Collection
from typing import Literal

import numpy as np

from epijax.errors import InputError
from epijax.readers.sheets.cells import is_comment, plain, require_readable
from epijax.readers.sheets.numbers import Numbers, as_number, may_be_number
from epijax.readers.sheets.sheet import open_sheet

MAX_RUNS = 2_000_000


def read_runs(
    content: bytes,
    known: Collection[str],
    sheet: str | None,
    encoding: str | None,
    decimal: Literal[".", ","] | None,
) -> tuple[dict[str, np.ndarray], list[str]]:
    """Each column by its heading, and notes. The header is the row with most of the `known` names.

    A first column with no heading, which is how pandas and R number their rows, is left out.
    """

    def is_header(cells: Collection[object]) -> float:
        names = [name for name in map(plain, cells) if name]
        return sum(name in known for name in names) / max(len(names), 1)

    table = open_sheet(content, is_header, texts=list(known), sheet=sheet, encoding=encoding)
    places = {name: index for index, name in enumerate(table.names) if name}
    if len(places) < sum(map(bool, table.names)):
        raise InputError(f"row {table.header[0]}: two columns have the same heading; keep one")
    rows = []
    for row in table.rows():
        if is_comment(row[1][0]):
            continue
        rows.append((row[0], table.padded(row)))
        if any(plain(cell) for i, cell in enumerate(row[1]) if i and i not in places.values()):
            raise InputError(f"row {row[0]}: it has a cell under no heading; check its delimiters")
        if len(rows) > MAX_RUNS:
            raise InputError(f"it has more than {MAX_RUNS:,} rows; split it")
    if not rows:
        raise InputError("it has no rows")
    if places.keys() - set(known):  # The caller refuses these headings, so no value is read.
        return {name: np.empty(0) for name in places}, []
    used = [(number, cells[index]) for number, cells in rows for index in places.values()]
    numbers = Numbers(decimal, ()) if decimal else Numbers.infer(used, (), table.delimiter, ())
    columns = {}
    for name, index in places.items():
        values = [_value(cells[index], numbers.decimal, row, name) for row, cells in rows]
        columns[name] = np.array(values)
    return columns, [*table.notes, *filter(None, [numbers.note])]


def _value(cell: object, decimal: str, row: int, name: str) -> float:
    """The number in a cell. Every run needs one for every name, so none may be missing."""
    require_readable(cell)
    if (value := as_number(cell, decimal)) is not None and math.isfinite(value):
        return value
    text = plain(cell)[:60]
    if not text:
        raise InputError(f"row {row}: it has no value for {name}; fill that in, or remove the row")
    remedy = "set decimal if that is why" if may_be_number(cell) else "remove the row"
    raise InputError(f"row {row}: {text!r} under {name} is not a number; correct it, or {remedy}")
